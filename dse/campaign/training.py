"""`train_receiver`: any receiver's parameters, trained through the quantized chain."""

import logging
import math
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import torch

from dse.campaign.locking import locked
from dse.campaign.manifest import short_hash
from dse.campaign.progress import progress_bar
from dse.compute.settings import Compute
from dse.environment.user_environment import Environment
from dse.errors import InputError
from dse.receivers.receiver import Receiver
from dse.scenario import Scenario, load_scenario
from dse.statistics.experiment import Experiment
from dse.training.loop import fit
from dse.training.receiver import HELD_BACK, GivenDesigns, receiver_course

_log = logging.getLogger(__name__)
_Named = str | Path | Scenario
_WORSE_RATIO = 1.05  # of the last validation to the first, from which there is a warning


@dataclass(frozen=True)
class Training:
    """A finished training.

    Attributes:
        path: The folder with its curves and its checkpoint.
        held_back: By step, a ratio: the smooth metric on held-back samples over its target. At 1 the target is just
            met, and lower is better.
    """

    path: Path
    held_back: dict[int, float]


@torch.inference_mode(False)
def train_receiver(
    scenario: _Named | Sequence[_Named],
    receiver: Receiver,
    *,
    steps: int,
    designs: Sequence[str | Sequence[float]] | None = None,
    learning_rate: float = 0.01,
    environment: Environment | None = None,
    out: str | Path | None = None,
    compute: Compute | None = None,
    progress: bool | Callable[[float], object] = True,
) -> Training:
    """Train in place every parameter that the receiver's modules depend on, with Adam. The same call resumes.

    Each step takes one design at one load, near its threshold, on a block that no result is measured on.
    A checkpoint is taken up only with the same settings, code, attributes, channels and first weights.

    Args:
        scenario: One, or several that take turns. The last eighth of a channel file's drops is held back.
        receiver: Its functions return the same modules in each call, or new ones around the same parameters.
        designs: To train on. By default they are the space's with all antennas that may stand on a front.
        learning_rate: At the start. It falls to a tenth.
        out: For TensorBoard's curves and the checkpoint, by default `runs/train-<receiver>-<hash of the settings>`.
        progress: True shows a bar. A function is called with each further share of the work.
    """
    named = [scenario] if isinstance(scenario, _Named) else scenario
    scenarios = [load_scenario(one) for one in named]
    _check_arguments(scenarios, receiver, steps, designs, learning_rate)
    path = Path(out or _default_folder(scenarios, receiver, steps, designs, learning_rate)).expanduser()
    with ExitStack() as stack:
        experiments = [
            stack.enter_context(Experiment(one, receiver, compute, environment=environment)) for one in scenarios
        ]
        bar = stack.enter_context(progress_bar(f"training {receiver.name}", progress is True))
        course = receiver_course(experiments, designs, steps, learning_rate)
        with locked(path):
            curves = fit(course, path, progress if callable(progress) else bar.advance)
    held_back = {step: values[HELD_BACK] for step, values in curves.items()}
    if held_back[steps] > _WORSE_RATIO * held_back[0]:
        _log.warning(
            "Warning: receiver '%s' has become worse on held-back samples. Try a lower learning_rate.", receiver.name
        )
    return Training(path, held_back)


def _check_arguments(
    scenarios: Sequence[Scenario], receiver: Receiver, steps: int, designs: GivenDesigns | None, learning_rate: float
) -> None:
    if not isinstance(receiver, Receiver):
        raise InputError(f"receiver must be a dse.Receiver, not {receiver!r:.60}.")
    if isinstance(steps, bool) or not isinstance(steps, int) or steps < 1:
        raise InputError(f"training needs a whole number of steps from 1, not {steps!r}.")
    if not 0 < learning_rate < math.inf:
        raise InputError(f"the learning rate must be above 0, not {learning_rate}.")
    lacks_designs = designs is not None and (isinstance(designs, str) or len(designs) == 0)
    if not scenarios or lacks_designs:
        raise InputError("training needs at least one scenario, and `designs` must be a list of at least one.")
    if any(one.evaluator != "bit-true" for one in scenarios):
        raise InputError("training runs the bit-true chain, so it cannot take the analytic evaluator.")


def _default_folder(
    scenarios: Sequence[Scenario], receiver: Receiver, steps: int, designs: GivenDesigns | None, learning_rate: float
) -> str:
    settings = [receiver.name, steps, learning_rate, str(designs), [one.model_dump() for one in scenarios]]
    name = re.sub(r"[^\w-]+", "_", receiver.name, flags=re.ASCII)[:60]
    return f"runs/train-{name}-{short_hash(settings)}"
