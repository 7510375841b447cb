"""Any receiver's straight-through chain on numbered blocks, with a metric that has a gradient."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from dse.environment.importance import WEIGHT_UNIT
from dse.nn import PooledEqualizer, TunedEqualizer, bit_information, fitted_response
from dse.nn._arguments import energy
from dse.nn.tuned import coordinate_descent
from dse.nn.uplink import noise_variance_at, receive
from dse.receivers.design import Design
from dse.receivers.domains import NO_KNOBS
from dse.receivers.live import LiveAssembly
from dse.receivers.whole_chain import call_whole_chain
from dse.simulation.kernels.descent import fast_descent
from dse.simulation.link import Link
from dse.simulation.metrics import Metric, label_bits, metric_of
from dse.statistics.experiment import Experiment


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
        for module in nn.ModuleDict(self.assembly.modules).train(training).modules():
            descends = isinstance(module, TunedEqualizer | PooledEqualizer) and module.descent is coordinate_descent
            if descends and experiment.placement.backend == "kernels":
                module.descent = fast_descent  # type: ignore[assignment]

    def lost_share(self, batch: Any, snr_db: float) -> Tensor:
        """Return the smooth metric of a flat or a wideband batch, as a multiple of its target."""
        link = self._link
        chain = self._chain
        variance = float(noise_variance_at(snr_db, link.users))
        if chain.uplink:
            whole = link.modules[chain.uplink]
            output = call_whole_chain(whole, batch.frame, variance)
            linear = bool(whole.ends_in_a_matrix)
        else:
            output = receive(link.uplink(chain), batch.frame, variance).output
            linear = True
        output = batch.watched_outputs(output)
        levels = batch.sent_levels(chain.group)
        if linear and output.is_complex():
            gain, variances = fitted_response(output, link.metric.qam.from_levels(levels))
            shares = link.metric.expected(gain[..., 0], variances[..., 0])
        else:
            shares = _cross_entropy(link.metric, output, levels, hard=link.scenario.metric == "ber")
        shares = shares.mean(-2) if chain.group else shares
        return batch.weighted_sums(shares).sum() / (WEIGHT_UNIT * shares.numel() * link.metric.target)


def _cross_entropy(metric: Metric, output: Tensor, levels: Tensor, *, hard: bool) -> Tensor:
    """The SINR would reward a `tanh` that adds no information. With `hard` decisions, the thresholds are fixed."""
    qam = metric.qam
    if output.is_complex():
        gain, _ = fitted_response(output, sent := qam.from_levels(levels))
        if hard:
            gain = gain.abs() + 0j if qam.levels == 2 else gain.new_ones(())
        output = qam.llrs(output, energy(output - gain * sent).mean(-1, keepdim=True) + 1e-7 * energy(gain), gain=gain)
    missing = 1 - bit_information(output.flatten(-2), label_bits(qam, levels).flatten(-2))
    return missing / 4 if hard else missing  # near 1%, it is about four times the BER
