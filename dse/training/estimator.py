"""The training recipe: first on the formula for the loss, then through the quantized chain."""

import copy
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn import BEACHES
from dse.nn.denoiser import LearnedEstimator
from dse.scenario import Scenario, load_scenario
from dse.scenario.ofdm import require_flat
from dse.training.batches import TrainingBatch, draw_batch
from dse.training.drops import Drops, split_drops
from dse.training.loop import Course, Values, fit, step_seed
from dse.training.losses import chain_ber, estimation_loss_db

_CHAIN_SHARE = 0.1  # of the steps, at the end
_BATCHES, _BATCH_USERS = 2, 64  # in one step
_FORMULA_SPREAD_DB = 4.0
_CHAIN_SPREAD_DB = 1.0
_MATRIX_RATE = 0.015
_BIAS_RATE = 0.005
_BER_SCALE = 0.01
_CHAIN_WEIGHT = 2.8  # dB of SNR for one unit of ln(1 + BER/1%), near 1%
_VALIDATION_BATCHES = 12


def default_scenarios() -> list[Scenario]:
    """Return the built-in LoS and non-LoS channels, on arrays of three sizes."""
    return [
        load_scenario(name, antennas=antennas, users=[2**power for power in range(7) if 2**power <= antennas / 4])
        for antennas in (256, 64, 16)
        for name in ("los_qpsk", "nlos_qpsk")
    ]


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
            kinds of pilots are always mixed. The last eighth of its drops is held back for validation.
        folder: For the curves and the checkpoint.
        start: Weights to fine-tune, or a new `LearnedEstimator` of another size. It is left unchanged.
        steps: Of the optimizer. The last tenth goes through the quantized chain.
        seed: Of the initial weights and of all samples.

    Raises:
        InputError: An argument or a channel file cannot be used.
    """
    scenarios = [scenarios] if isinstance(scenarios, Scenario) else scenarios
    if not scenarios:
        raise InputError("Training needs at least one scenario.")
    for scenario in scenarios:
        require_flat(scenario, "training", "What is trained on a flat link can then be used with OFDM.")
    if steps < 1:
        raise InputError(f"Training needs at least 1 step, not {steps}.")
    if not 0 <= seed < 2**63:
        raise InputError(f"The seed must be from 0 to 2^63 - 1, not {seed}.")
    estimator = LearnedEstimator(seed=seed) if start is None else copy.deepcopy(start)
    estimator.to(device, torch.float32).requires_grad_().zero_grad()
    generator = torch.Generator().manual_seed(seed)
    enough_users = steps * _BATCHES * _BATCH_USERS // len(scenarios)
    training, held_back = zip(*(split_drops(scenario, enough_users, generator) for scenario in scenarios), strict=True)
    shares = torch.tensor([drops.scenario.antennas for drops in training], dtype=torch.float64)

    def draw(drops: Drops, spread_db: float) -> TrainingBatch:
        return draw_batch(drops, _BATCH_USERS, spread_db, generator, device)

    validation = {
        f"{number} {_label(drops.scenario)}": [draw(drops, _CHAIN_SPREAD_DB) for _ in range(_VALIDATION_BATCHES)]
        for number, drops in enumerate(held_back, 1)
    }
    beaches = {name: _measure(BEACHES(), batches) for name, batches in validation.items()}

    def validated() -> Values:
        values = {}
        for name, batches in validation.items():
            loss_db, ber = _measure(estimator, batches)
            beaches_db, beaches_ber = beaches[name]
            values[f"validation/{name}/gain_over_beaches_db"] = beaches_db - loss_db
            values[f"validation/{name}/ber"] = ber
            values[f"validation/{name}/beaches_ber"] = beaches_ber
        return values

    def loss(step: int) -> tuple[Tensor, Values]:
        generator.manual_seed(step_seed(seed, step))
        through_chain = step > (1 - _CHAIN_SHARE) * steps
        spread_db = _CHAIN_SPREAD_DB if through_chain else _FORMULA_SPREAD_DB
        sources = torch.multinomial(shares, _BATCHES, replacement=True, generator=generator).tolist()
        batches = [draw(training[source], spread_db) for source in sources]
        return (_chain_loss if through_chain else _formula_loss)(estimator, batches)

    # Muon orthogonalizes each matrix's update, and suits only matrices.
    optimizers = [
        torch.optim.Muon([p for p in estimator.parameters() if p.dim() == 2], _MATRIX_RATE, 0.0, momentum=0.9),
        torch.optim.Adam([p for p in estimator.parameters() if p.dim() != 2], _BIAS_RATE),
    ]
    state = list(estimator.parameters())
    settings = [[scenario.model_dump() for scenario in scenarios], seed, [weight.detach().cpu() for weight in state]]
    fit(Course(state, optimizers, steps, loss, validated, settings, final_rate=0.0, max_norm=1.0), folder, progress)
    return estimator.cpu().requires_grad_(False)


def _formula_loss(estimator: nn.Module, batches: Sequence[TrainingBatch]) -> tuple[Tensor, Values]:
    loss = torch.stack([estimation_loss_db(estimator, batch) for batch in batches]).mean()
    return loss, {"training/estimation_loss_db": loss.item()}


def _chain_loss(estimator: nn.Module, batches: Sequence[TrainingBatch]) -> tuple[Tensor, Values]:
    rates = torch.stack([chain_ber(estimator, batch) for batch in batches])
    # The logarithm makes this roughly dB, as the formula is, and keeps a hard batch from drowning an easy one.
    return _CHAIN_WEIGHT * torch.log1p(rates / _BER_SCALE).mean(), {"training/ber": rates.mean().item()}


@torch.no_grad()
def _measure(estimator: nn.Module, batches: Sequence[TrainingBatch]) -> tuple[float, ...]:
    """Return the mean estimation loss in dB, and the mean BER."""
    return tuple(fmean(loss(estimator, batch).item() for batch in batches) for loss in (estimation_loss_db, chain_ber))


def _label(scenario: Scenario) -> str:
    return f"{Path(scenario.channel.file or scenario.channel.model).stem}, {scenario.antennas} antennas"
