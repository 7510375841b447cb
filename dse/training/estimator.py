"""The training recipe: first on the formula for the loss, then through the quantized chain."""

import copy
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import BEACHES
from dse.nn.denoiser import LearnedEstimator
from dse.scenario import Scenario, load_scenario
from dse.scenario.ofdm import require_flat
from dse.training.batches import TrainingBatch, draw_batch
from dse.training.course import Course, StepLoss, Values, step_seed
from dse.training.drops import Drops, file_digest, split_drops
from dse.training.loop import fit
from dse.training.losses import chain_ber, estimation_loss_db
from dse.user_code.fingerprint import fingerprint

_CHAIN_SHARE = 0.1  # of the steps, at the end
_BATCHES = 2  # in one step
_BATCH_USERS = 64
_FORMULA_SPREAD_DB = 4.0
_CHAIN_SPREAD_DB = 1.0
_MATRIX_RATE = 0.015
_BIAS_RATE = 0.005
_BER_SCALE = 0.01
_CHAIN_WEIGHT = 2.8  # dB of SNR for one unit of ln(1 + BER/1%), near 1%
_VALIDATION_BATCHES = 12


def default_scenarios() -> list[Scenario]:
    """Return the built-in LoS and non-LoS channels, on arrays of three sizes."""
    scenarios = []
    for antennas in (256, 64, 16):
        loads = [users for users in (1, 2, 4, 8, 16, 32, 64) if users <= antennas / 4]
        scenarios += [load_scenario(name, antennas=antennas, users=loads) for name in ("los_qpsk", "nlos_qpsk")]
    return scenarios


@torch.inference_mode(False)
def train_estimator(
    scenarios: Scenario | Sequence[Scenario],
    folder: Path,
    *,
    start: LearnedEstimator | None = None,
    steps: int,
    seed: int = 0,
    device: torch.device | str = "cpu",
    progress: Callable[[float], object] = lambda share: None,
) -> LearnedEstimator:
    """Train an estimator, and return it frozen, in float32 on the CPU.

    Args:
        scenarios: Where channels come from. Each gives its channel, antennas, loads and power control, and is drawn
            in proportion to its antennas. Its other settings play no part: all modulations, resolutions and both
            kinds of pilots are always mixed. The losses take the gain for 1, as no tracking does.
            The last eighth of its drops is held back for validation.
        folder: For the curves and the checkpoint.
        start: Weights to fine-tune, or a new `LearnedEstimator` of another size. It is left unchanged.
        steps: Of the optimizer. The last tenth goes through the quantized chain.
        seed: Of the initial weights and of all samples.

    Raises:
        InputError: An argument or a channel file cannot be used.
    """
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else scenarios
    _check_arguments(scenarios, steps, seed)
    estimator = LearnedEstimator(seed=seed) if start is None else copy.deepcopy(start)
    estimator.to(device, torch.float32).requires_grad_().zero_grad()
    losses = _Losses(estimator, scenarios, steps, seed, torch.device(device))
    weights = list(estimator.parameters())
    first_weights = [weight.detach().cpu() for weight in weights]
    course = Course(
        weights=weights,
        optimizers=_optimizers(weights),
        steps=steps,
        loss=losses.of_step,
        validate=losses.held_back,
        settings=[[scenario.model_dump() for scenario in scenarios], seed, first_weights],
        recipe=fingerprint([file_digest(drops.source) for drops in losses.training_drops]),
        device=torch.device(device),
        final_rate=0.0,
        max_norm=1.0,
    )
    fit(course, folder, progress)
    return estimator.cpu().requires_grad_(False)


def _check_arguments(scenarios: Sequence[Scenario], steps: int, seed: int) -> None:
    if not scenarios:
        raise InputError("Training needs at least one scenario.")
    for scenario in scenarios:
        require_flat(scenario, "training", "What is trained on a flat link can then be used with OFDM.")
        if scenario.tracking == "common":
            raise InputError("the estimator trains on a BER, which has no tracking. Leave out tracking = 'common'.")
    if steps < 1:
        raise InputError(f"Training needs at least 1 step, not {steps}.")
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed must be from 0 to 2^63 - 1, not {seed}.")


def _optimizers(weights: Sequence[Tensor]) -> list[torch.optim.Optimizer]:
    """Muon orthogonalizes each matrix's update, and suits only matrices."""
    matrices = [weight for weight in weights if weight.dim() == 2]
    biases = [weight for weight in weights if weight.dim() != 2]
    return [
        torch.optim.Muon(matrices, _MATRIX_RATE, weight_decay=0.0, momentum=0.9),
        torch.optim.Adam(biases, _BIAS_RATE),
    ]


class _Score(NamedTuple):
    """An estimator's means over some batches."""

    loss_db: float
    ber: float


class _Losses:
    """An estimator's losses on fresh batches of the training drops, and on fixed batches of those held back."""

    def __init__(
        self, estimator: nn.Module, scenarios: Sequence[Scenario], steps: int, seed: int, device: torch.device
    ) -> None:
        self._estimator = estimator
        self._steps = steps
        self._seed = seed
        self._device = device
        self._generator = torch.Generator().manual_seed(seed)
        enough_users = steps * _BATCHES * _BATCH_USERS // len(scenarios)
        splits = [split_drops(scenario, enough_users, self._generator) for scenario in scenarios]
        self.training_drops = [split.training for split in splits]
        self._shares = torch.tensor([drops.scenario.antennas for drops in self.training_drops], dtype=torch.float64)
        self._validation = {}
        for number, (_, drops) in enumerate(splits, 1):
            batches = [self._draw(drops, _CHAIN_SPREAD_DB) for _ in range(_VALIDATION_BATCHES)]
            self._validation[f"{number} {_label(drops.scenario)}"] = batches
        self._beaches = {name: _score(BEACHES(), batches) for name, batches in self._validation.items()}

    def of_step(self, step: int) -> StepLoss:
        self._generator.manual_seed(step_seed(self._seed, step))
        sources = torch.multinomial(self._shares, _BATCHES, replacement=True, generator=self._generator)
        chosen = [self.training_drops[source] for source in sources.tolist()]
        if step > (1 - _CHAIN_SHARE) * self._steps:
            return _chain_loss(self._estimator, [self._draw(drops, _CHAIN_SPREAD_DB) for drops in chosen])
        return _formula_loss(self._estimator, [self._draw(drops, _FORMULA_SPREAD_DB) for drops in chosen])

    def held_back(self) -> Values:
        values = {}
        for name, batches in self._validation.items():
            own = _score(self._estimator, batches)
            beaches = self._beaches[name]
            values[f"validation/{name}/gain_over_beaches_db"] = beaches.loss_db - own.loss_db
            values[f"validation/{name}/ber"] = own.ber
            values[f"validation/{name}/beaches_ber"] = beaches.ber
        return values

    def _draw(self, drops: Drops, spread_db: float) -> TrainingBatch:
        return draw_batch(drops, _BATCH_USERS, spread_db, self._generator, self._device)


def _formula_loss(estimator: nn.Module, batches: Sequence[TrainingBatch]) -> StepLoss:
    loss = torch.stack([estimation_loss_db(estimator, batch) for batch in batches]).mean()
    return StepLoss(loss, {"training/estimation_loss_db": loss.item()})


def _chain_loss(estimator: nn.Module, batches: Sequence[TrainingBatch]) -> StepLoss:
    rates = torch.stack([chain_ber(estimator, batch) for batch in batches])
    # The logarithm makes this roughly dB, as the formula is, and keeps a hard batch from drowning an easy one.
    loss = _CHAIN_WEIGHT * torch.log1p(rates / _BER_SCALE).mean()
    return StepLoss(loss, {"training/ber": rates.mean().item()})


@torch.no_grad()
def _score(estimator: nn.Module, batches: Sequence[TrainingBatch]) -> _Score:
    return _Score(
        loss_db=fmean(estimation_loss_db(estimator, batch).item() for batch in batches),
        ber=fmean(chain_ber(estimator, batch).item() for batch in batches),
    )


def _label(scenario: Scenario) -> str:
    return f"{Path(scenario.channel.file or scenario.channel.model).stem}, {scenario.antennas} antennas"
