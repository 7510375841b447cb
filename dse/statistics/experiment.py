"""A scenario and a receiver made ready to measure: the channels opened, the device checked, the workers started."""

import copy
import logging
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from typing import Any, Self

from dse.channels.sources import open_source
from dse.compute.settings import Compute
from dse.compute.workers import Workers
from dse.environment.block_layout import Stream
from dse.environment.user_environment import Environment, UserEnvironment
from dse.errors import InputError
from dse.nn.combiners import COVARIANCE_SAMPLES
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import PAPER, receiver_of
from dse.receivers.chain import Chain
from dse.receivers.design import Design, design_space
from dse.receivers.lattice import representatives
from dse.receivers.receiver import Receiver
from dse.receivers.results import Result
from dse.scenario import Scenario
from dse.simulation.accelerators import offer_for
from dse.simulation.kernels.status import KERNELS_ENABLED, compilation_notice
from dse.simulation.simulator import Placement, Simulator
from dse.statistics.counter import ErrorCounter
from dse.statistics.evaluator import Evaluator
from dse.statistics.ideal import HopelessLoadError
from dse.statistics.recount import counts_hold
from dse.statistics.store import SumStore

_log = logging.getLogger(__name__)


def _checked_environment(environment: Environment | None, scenario: Scenario) -> UserEnvironment | None:
    if environment is None:
        return None
    checked = UserEnvironment(environment, scenario)
    if scenario.evaluator == "analytic":
        raise InputError(f"the analytic estimate cannot follow {checked.label}. Use the bit-true evaluator.")
    return checked


def _warn_of_unused_pilots(scenario: Scenario) -> None:
    if scenario.estimator == "perfect" and (scenario.pilots == "quantized" or scenario.pilot_symbols):
        _log.warning("Warning: the perfect estimator uses no pilots, so pilots and pilot_symbols do not act on it.")


def _warn_of_unused_covariance(scenario: Scenario, receiver: Receiver) -> None:
    may_combine = receiver.analog or receiver.digital or receiver.uplink
    if scenario.covariance_samples != COVARIANCE_SAMPLES and not may_combine:
        _log.warning("Warning: receiver '%s' has no combiner, so covariance_samples does not act on it.", receiver.name)


class Experiment:
    """Makes evaluators. Use it in a `with` block, which stops the workers that it has started.

    Args:
        workers: Returns those of another experiment, to be shared. By default they start when first needed.
    """

    def __init__(
        self,
        scenario: Scenario,
        receiver: Receiver | None = None,
        compute: Compute | None = None,
        workers: Callable[[], Workers] | None = None,
        environment: Environment | None = None,
    ) -> None:
        self._compute = compute or Compute()
        self._cleanup = ExitStack()
        self.has_named_loads = "users" in scenario.model_fields_set
        self.scenario, self.source = open_source(scenario)
        self.receiver = receiver_of(self.scenario, receiver)
        self.has_own_receiver = receiver is not None
        self.environment = _checked_environment(environment, self.scenario)
        self.assembly = Assembly(self.receiver, self.scenario, self.environment)
        self.placement = self._place()
        self.workers = workers or cache(self._start_workers)
        _warn_of_unused_pilots(scenario)
        _warn_of_unused_covariance(scenario, self.receiver)

    def _place(self) -> Placement:
        """Return the device, and the backend that runs there."""
        device = self._compute.checked_device()
        backend = self._compute.backend
        if backend == "kernels" and self.receiver.uplink:
            raise InputError("a whole chain runs its own forward, which the kernels cannot. Use --backend auto.")
        if backend == "kernels" and not KERNELS_ENABLED:
            raise InputError("the kernels cannot run while NUMBA_DISABLE_JIT is set. Unset it, or use --backend auto.")
        in_kernels = backend != "torch" and device.type == "cpu" and KERNELS_ENABLED
        return Placement(device, "kernels" if in_kernels else "torch")

    def _start_workers(self) -> Workers:
        notice = None if self._compute.scheduler else compilation_notice()  # a cluster compiles on its own hosts
        if notice:
            _log.info(notice)
        workers = self._compute.start_workers()
        self._cleanup.callback(workers.close)
        return workers

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def changed(self, **settings: Any) -> "Experiment":
        """Return it with settings changed that neither its channels nor its modules depend on."""
        other = copy.copy(self)
        other.scenario = self.scenario.replace(**settings)
        return other

    def with_receiver(self, receiver: Receiver | str) -> "Experiment":
        """Return it for another receiver, or a built-in one's name or file, whose chains its evaluators can count.

        Parts that a `Receiver` does not give are the scenario's, unless that is the receiver it is compared with.
        """
        if isinstance(receiver, str):
            other = self.changed(receiver=receiver)
            other.receiver = receiver_of(other.scenario, None)
        else:
            base = self.scenario.receiver if self.has_own_receiver else PAPER.name
            other = self.changed(receiver=base)
            other.receiver = receiver_of(other.scenario, receiver)
        other.assembly = Assembly(other.receiver, other.scenario, self.environment)
        other.assembly.modules = self.assembly.modules
        other.placement = other._place()
        return other

    def designs(self, users: int | None = None) -> list[Design]:
        """Return the grid of a load, by default the highest. Only a vector with one element for each UE differs."""
        return design_space(self.scenario, self.receiver.knobs, users or self.scenario.users[-1])

    def representatives(self, users: int) -> list[Design]:
        """Return designs of a load that have all the receiver's modules between them."""
        return representatives(self.scenario, self.receiver, users)

    def most_power_w(self, users: int) -> float:
        """Return the largest finite power of those."""
        powers_w = (self.assembly.power(design, users).total_w for design in self.representatives(users))
        return max(filter(math.isfinite, powers_w), default=math.inf)

    def build(self, designs: Sequence[Design], loads: Sequence[int] = ()) -> None:
        """Build and try the designs and their power, so that mistakes show early. By default at every load."""
        for users in loads or self.scenario.users[::-1]:
            for design in designs:
                chain = self.assembly.chain(design, users)
                self.assembly.power(design, users)
                if self.scenario.evaluator == "analytic":
                    self._check_has_estimate(chain)

    def _check_has_estimate(self, chain: Chain) -> None:
        if offer_for(chain, self.assembly.modules) != "counts":
            raise InputError(
                "the analytic estimate knows only dse.nn.ADC with one gain control before a linear equalizer, "
                f"and not the stages, ADC or detector of receiver '{self.receiver.name}'. Use the bit-true evaluator."
            )

    def evaluator(self, users: int, counts: Path | None = None, stream: Stream = Stream.MAIN) -> Evaluator:
        """Return a load's evaluator, which keeps its sums in the file `counts`."""
        simulator = Simulator(self.scenario, self.source, users, stream, self.placement, self.environment)
        store = SumStore(counts, stream.name.lower(), users) if counts else None
        counter = ErrorCounter(simulator, self.workers(), self.assembly.modules, store)
        return Evaluator(self.assembly, counter)

    def counts_hold(self, counts: Path) -> bool:
        """Tell whether today's code gives the counts in that file. Build all designs first."""
        if not counts.exists():
            return True
        return all(counts_hold(self.evaluator(users, counts).counter) for users in self.scenario.users)

    def serves(self, users: int) -> bool:
        """Tell whether the ideal receiver reaches the target at a load."""
        try:
            self.evaluator(users).ideal.check()
        except HopelessLoadError:
            return False
        return True

    def hopeless_loads(self) -> list[int]:
        """Return the highest default loads that even the ideal receiver fails at. A named one is refused."""
        hopeless: list[int] = []
        for users in self.scenario.users[::-1]:
            try:
                self.evaluator(users).ideal.check()
            except HopelessLoadError as error:
                if self.has_named_loads or users == self.scenario.users[0]:
                    raise
                _log.warning("U = %d is left out: %s.", users, error.finding)
                hopeless.append(users)
            else:
                break
        return hopeless


def warn_if_imprecise(rows: Iterable[Result], scenario: Scenario) -> None:
    widths_db = [row.loss_ci_db for row in rows if row.status == "imprecise"]
    if not widths_db:
        return
    cause = "their curves are nearly flat at the target, or have a step near it"
    if scenario.channel.file:
        cause = f"the channel file has too few drops, or {cause}"
    _log.warning(
        "%d designs are less precise than asked (up to ±%.2g dB) because %s. Their status is 'imprecise'.",
        len(widths_db),
        max(widths_db),
        cause,
    )
