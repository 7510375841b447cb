"""Many OFDM front ends on one batch. Designs share their first stages, and each later one takes all its inputs at once.

The stages are `dse.nn`'s own. They broadcast over leading axes, so they take a stack [input, R, ...] as it is.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dse.environment.wideband import WidebandBatch
from dse.nn import OFDMUplink
from dse.nn.combiners import Draw
from dse.nn.front_end import Key, Passed, is_combiner
from dse.nn.signals import Burst, Signal, Stage
from dse.simulation.memo import SharingFrontEnd, StageMemo


class _Step(NamedTuple):
    """Some consecutive stages. Steps with equal keys do the same to any input."""

    key: Hashable
    stages: Sequence[Stage]


class _Route(NamedTuple):
    """A burst behind one front end's ADCs, and the steps that remain."""

    start: Passed
    digital: _Step
    fft: _Step
    quantizer: _Step


class _RoutedFrontEnd(SharingFrontEnd):
    def route(self, burst: Burst) -> _Route:
        hardware = self.hardware
        quantizer = self.waveform.behind_the_fft(burst)
        last = _Step((*_keys(quantizer), self.waveform.has_exact_fft), quantizer)
        if self._commutes_with_the_fft():
            nothing = _Step((), [])
            return _Route(self._transformed(burst), nothing, nothing, last)

        digital = [self._stage(burst, placed) for placed in self.digital]
        key: Key = (tuple(hardware.analog), tuple(hardware.digital))  # earlier stages set a combiner's matrix
        if not all(is_combiner(stage) for stage in hardware.digital):
            key = (*key, hardware.adc)  # a user's stage is promised one design at a time
        fft = self._fft(burst)
        return _Route(self._converted(burst), _Step(key, digital), _Step(_keys(fft), fft), last)


def _keys(stages: Sequence[Stage]) -> Key:
    return tuple(stage.key for stage in stages)


class Estimate(NamedTuple):
    """A least-squares estimate, or with perfect knowledge the groups' channels."""

    key: Key  # equal keys name equal values
    values: Tensor  # [R, S/G, ports, U]


class FrontEnds:
    """Runs any designs with one B′ and one SNR on a batch. The designs of one call have equally many last ports.

    Args:
        uplink: Any of the designs.
    """

    def __init__(self, uplink: OFDMUplink, noise_variance: float, batch: WidebandBatch, draw: Draw) -> None:
        self._noise_variance = noise_variance
        self._batch = batch
        self._draw = draw
        self._memo = StageMemo()
        self._active = uplink._select(batch.frame, noise_variance)

    def data(self, uplinks: Sequence[OFDMUplink]) -> list[Tensor]:
        """Return each design's data behind the FFT's quantizer: [R, S, ports, T]."""
        active = self._active
        routes = []
        for front_end in map(self._front_end, uplinks):
            burst = front_end.waveform.data(active.channel, active.signal, self._noise_variance, active.noise)
            routes.append(front_end.route(burst))
        return [passed.signal.samples for passed in _follow(routes)]

    def estimates(self, uplinks: Sequence[OFDMUplink]) -> list[Estimate]:
        """Return what each design's estimator gets. All have one size of group, and one estimator."""
        active = self._active
        first = uplinks[0]
        front_ends = [self._front_end(uplink) for uplink in uplinks]
        waveform = front_ends[0].waveform
        arguments = (active.pilot_channel, self._noise_variance, active.pilot_noise)
        if first.estimator is None:
            return _behind_linear_stages(front_ends, waveform.true_estimate(active.pilot_channel))
        if first.pilots != "quantized":
            ideal = self._memo(("ideal", first.group), partial(waveform.ideal_estimate, *arguments))
            return _behind_linear_stages(front_ends, ideal)

        pilots = self._memo(("pilots", first.group), partial(waveform.pilots, *arguments))
        received = _follow([front_end.route(pilots.burst) for front_end in front_ends])
        despread = pilots.despread(torch.stack([passed.signal.samples for passed in received]))
        return [Estimate(passed.key, values) for passed, values in zip(received, despread, strict=True)]

    def _front_end(self, uplink: OFDMUplink) -> _RoutedFrontEnd:
        hardware = uplink._hardware()
        has_combiner = any(is_combiner(stage) for stage in [*hardware.analog, *hardware.digital])
        frame = self._batch.frame_for_combiners if has_combiner else self._batch.frame
        channel = self._active.pilot_channel
        return _RoutedFrontEnd(hardware, uplink._waveform(frame), channel, self._noise_variance, self._draw, self._memo)


def _behind_linear_stages(front_ends: Sequence[_RoutedFrontEnd], on_antennas: Tensor) -> list[Estimate]:
    keys = [front_end.estimate_key(quantized=False) for front_end in front_ends]
    distinct = dict(zip(keys, front_ends, strict=True))
    values = {key: front_end.linear_part(on_antennas) for key, front_end in distinct.items()}
    return [Estimate(key, values[key]) for key in keys]


def _follow(routes: Sequence[_Route]) -> list[Passed]:
    """Return the burst at the end of each route."""
    passed = [route.start for route in routes]
    passed = _take([route.digital for route in routes], passed)
    passed = _take([route.fft for route in routes], passed)
    return _take([route.quantizer for route in routes], passed)


def _take(steps: Sequence[_Step], inputs: Sequence[Passed]) -> list[Passed]:
    """Return each input behind its own step. Each distinct step runs once, on all its distinct inputs."""
    waiting: dict[Hashable, dict[Key, Signal]] = defaultdict(dict)
    for step, (key, signal) in zip(steps, inputs, strict=True):
        waiting[step.key][(*key, step.key)] = signal

    outputs: dict[Key, Signal] = {}
    for step in {step.key: step for step in steps}.values():
        signals = waiting[step.key]
        results = _together(step.stages, list(signals.values()))
        outputs.update(zip(signals, results, strict=True))

    keys = [(*passed.key, step.key) for step, passed in zip(steps, inputs, strict=True)]
    return [Passed(key, outputs[key]) for key in keys]


def _together(stages: Sequence[Stage], signals: list[Signal]) -> list[Signal]:
    """Pass signals of one shape through the stages."""
    if not stages:
        return signals
    if len(signals) == 1:
        return [_through(stages, signals[0])]

    stack = Signal(*map(torch.stack, zip(*signals, strict=True)))
    output = _through(stages, stack)
    # A combiner gives one channel and one variance for all its inputs.
    channels = output.channel.expand(*stack.channel.shape[:-2], -1, -1)
    variances = output.variance.expand(*stack.variance.shape[:-1], -1)
    return [Signal(*parts) for parts in zip(output.samples, channels, variances, strict=True)]


def _through(stages: Sequence[Stage], signal: Signal) -> Signal:
    for stage in stages:
        signal = stage.apply(signal)
    return signal
