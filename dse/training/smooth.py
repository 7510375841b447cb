"""Any receiver's straight-through chain on numbered blocks, with a metric that has a gradient."""

from collections.abc import Mapping

from torch import Tensor, nn

from dse.environment.importance import WEIGHT_UNIT
from dse.environment.samples import Samples
from dse.nn import QAM, PooledEqualizer, TunedEqualizer, bit_information, fitted_response
from dse.nn._arguments import energy
from dse.nn.tuned import coordinate_descent
from dse.nn.uplink import noise_variance_at
from dse.receivers.design import Design
from dse.receivers.domains import NO_KNOBS
from dse.receivers.live import LiveAssembly
from dse.scenario.definition import Tracking
from dse.simulation.kernels.descent import fast_descent
from dse.simulation.link import Case, Link
from dse.simulation.metrics import MissingInformation, Outage, label_bits, metric_of
from dse.simulation.running import Output, run_chain
from dse.simulation.symbol_llrs import told_gain
from dse.simulation.tracking import ROUNDING
from dse.statistics.experiment import Experiment

_CROSS_ENTROPY_PER_ERROR = 4  # near a BER of 1%


class SmoothChain:
    """One design at one load, for one backward pass. `tensors` take the place of some of its knobs' values."""

    def __init__(
        self,
        experiment: Experiment,
        design: Design,
        users: int,
        tensors: Mapping[str, Tensor] = NO_KNOBS,
        *,
        training: bool = False,
    ) -> None:
        device = experiment.placement.device
        metric = metric_of(experiment.scenario)
        metric.qam.to(device)
        self.assembly = LiveAssembly(experiment.assembly, device, tensors)
        self._chain = self.assembly.chain(design, users)
        self._link = Link(experiment.scenario, users, metric, self.assembly.modules, device)
        modules = nn.ModuleDict(self.assembly.modules).train(training)
        if experiment.placement.backend == "kernels":
            _use_descent_kernel(modules)

    def lost_share(self, batch: Samples, snr_db: float) -> Tensor:
        """Return the smooth metric of a batch, as a multiple of its target."""
        link = self._link
        case = Case(self._chain, float(noise_variance_at(snr_db, link.users)))
        shares = self._share_of_each_ue(run_chain(link, case, batch))
        return batch.weighted_sums(shares).sum() / (WEIGHT_UNIT * shares.numel() * link.metric.target)

    def _share_of_each_ue(self, output: Output) -> Tensor:
        """Return [R, UE]. As in the metric, a UE's information is the mean over its groups, and its outage follows."""
        metric = self._link.metric
        if not output.is_linear:
            return self._share_by_cross_entropy(output)
        if isinstance(metric, Outage) and self._chain.group:
            information = metric.measured_information(output.values, output.levels)
            return metric.expected_at_information(self._over_groups(information))
        gain, variance = fitted_response(output.values, metric.qam.from_levels(output.levels))
        return self._over_groups(metric.expected(gain[..., 0], variance[..., 0]))

    def _share_by_cross_entropy(self, output: Output) -> Tensor:
        """The SINR would reward a `tanh` that adds no information."""
        metric = self._link.metric
        if not isinstance(metric, MissingInformation):
            cross_entropy = _cross_entropy(metric.qam, output, tracking=None)
            return self._over_groups(cross_entropy / _CROSS_ENTROPY_PER_ERROR)
        tracking = metric.tracking_of(output.levels[..., 0, 0])
        missing = self._over_groups(_cross_entropy(metric.qam, output, tracking))
        return metric.expected_at_information(1 - missing) if isinstance(metric, Outage) else missing

    def _over_groups(self, values: Tensor) -> Tensor:
        return values.mean(-2) if self._chain.group else values


def _use_descent_kernel(modules: nn.Module) -> None:
    for module in modules.modules():
        if isinstance(module, TunedEqualizer | PooledEqualizer) and module.descent is coordinate_descent:
            module.descent = fast_descent


def _cross_entropy(qam: QAM, output: Output, tracking: Tracking | None) -> Tensor:
    """Return the bits that are missing in each coded bit. A `tracking` of None stands for hard decisions."""
    llrs = output.values
    if output.values.is_complex():
        sent = qam.from_levels(output.levels)
        gain = told_gain(output.values, sent, tracking) if tracking else _gain_of_decisions(qam, output.values, sent)
        variance = energy(output.values - gain * sent).mean(-1, keepdim=True) + ROUNDING * energy(gain)
        llrs = qam.llrs(output.values, variance, gain=gain)
    return 1 - bit_information(llrs.flatten(-2), label_bits(qam, output.levels).flatten(-2))


def _gain_of_decisions(qam: QAM, estimates: Tensor, sent: Tensor) -> Tensor:
    """QPSK's decisions hold for a gain of any size. All others take it for 1."""
    if qam.levels > 2:
        return estimates.new_ones(())
    gain, _ = fitted_response(estimates, sent)
    return gain.abs() + 0j
