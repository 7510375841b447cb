"""The whole chain, from transmitted symbols to their estimates."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from dse.nn._arguments import Scalar, added_axes, as_real, check_matrix, is_infinite, share_batch
from dse.nn._values import widened
from dse.nn.adc import ADC
from dse.nn.array import AntennaSelection, PowerControl
from dse.nn.combiners import COVARIANCE_SAMPLES, Draw
from dse.nn.equalizers import FLMMSE
from dse.nn.estimators import BEACHES, LSEstimator, PilotMode
from dse.nn.frame import Frame
from dse.nn.front_end import FrontEnd, Hardware, Key, Memo, without_memo
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments
from dse.nn.signals import Waveform
from dse.nn.waveforms import FlatWaveform

EstimatorName = Literal["beaches", "ls", "perfect"]
Stages = nn.Module | Iterable[nn.Module]

# A subclass's `estimate` and `convert` call ours with tensors alone. This takes the rest of the pass past them.
_FRONT_END: ContextVar[FrontEnd | None] = ContextVar("front end", default=None)


class _NotGiven(str):
    """A default that can be told from the same word, given."""


_BEACHES: Any = _NotGiven("beaches")


def named_estimator(name: str) -> nn.Module | None:
    """Return the module of that name, or None for perfect knowledge."""
    named = {"beaches": BEACHES(), "ls": LSEstimator(), "perfect": None}
    if name not in named:
        raise ValueError(f"estimator must be a module or one of {', '.join(named)}, got {name!r}")
    return named[name]


def noise_variance_at(snr_db: Scalar, users: int) -> Scalar:
    """Return N0 = U/SNR, for unit symbol energy and a channel with mean |H_bu|² = 1."""
    return users * 10.0 ** (-widened(snr_db) / 10)


def checked_batch(channel: Tensor, symbols: Tensor, snr_db: Scalar, earlier: Tensor | None, *, axes: int) -> torch.Size:
    """Return the batch that the arguments of `forward` form, given how many `axes` one realization has."""
    if earlier is not None and earlier.shape != channel.shape:
        raise ValueError(f"pilot_channel must have shape {list(channel.shape)}, got {list(earlier.shape)}")
    snr_batch = snr_db.shape if isinstance(snr_db, Tensor) else ()
    batch = torch.broadcast_shapes(channel.shape[:-axes], symbols.shape[:-axes])
    if added_axes(snr_batch, batch) is None:
        raise ValueError(f"snr_db of shape {list(snr_batch)} does not fit the batch {list(batch)}")
    return torch.broadcast_shapes(batch, snr_batch)


def drawing(batch: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Draw:
    """Return what draws fresh values for each realization of a batch."""

    def draw(name: str, shape: Sequence[int]) -> Tensor:
        if 0 in shape:
            return like.new_zeros((*batch, *shape))
        return torch.randn((*batch, *shape), dtype=like.dtype, device=like.device, generator=generator)

    return draw


class Transmission(NamedTuple):
    """All that one pass through the chain starts from."""

    frame: Frame
    noise_variance: Scalar
    draw: Draw  # for what only some front ends need


class Active(NamedTuple):
    """A frame on the active antennas. A flat one has lost its axis of subcarriers."""

    channel: Tensor
    pilot_channel: Tensor
    signal: Tensor  # H·s
    noise: Tensor
    pilot_noise: Tensor


class Reception(NamedTuple):
    """One pass through the chain."""

    active: Active
    front_end: FrontEnd
    estimate: Tensor | None  # None where the matrix was given
    matrix: Tensor | None  # a detector has none
    output: Tensor


def receive(
    uplink: "Uplink", transmission: Transmission, memo: Memo = without_memo, matrix: Tensor | None = None
) -> Reception:
    """Run the chain: select, the front end, estimate, and then matrix or detect.

    `Uplink` does that for one design. The simulator does it for many, which share work through the `memo`, and may
    have the equalizer's `matrix` already.
    """
    frame, noise_variance, draw = transmission
    active = memo(("select",), lambda: uplink._select(frame, noise_variance))
    waveform = uplink._waveform(frame)
    front_end = FrontEnd(uplink._hardware(), waveform, active.pilot_channel, noise_variance, draw, memo)
    estimate = None
    key: Key = (uplink.estimator, *front_end.estimate_key(quantized=uplink._quantizes_pilots()))
    if matrix is None:
        estimate = memo(("estimate", *key), lambda: uplink._call_estimate(front_end, active, noise_variance))
    samples = waveform.in_groups(uplink._call_convert(front_end, active, noise_variance))
    if uplink.detects:
        assert estimate is not None
        return Reception(active, front_end, estimate, None, _detect(uplink, samples, estimate, noise_variance))
    if matrix is None:
        assert estimate is not None
        matrix = memo(("matrix", uplink.equalizer, *key), lambda: _equalize(uplink, estimate, noise_variance))
    return Reception(active, front_end, estimate, matrix, matrix @ samples)


def _as_one_group(estimator: nn.Module, raw: Tensor, error_variance: Scalar) -> Tensor:
    """Give a flat link's estimate an axis of groups, lest the estimator take the realizations for them."""
    if isinstance(error_variance, Tensor) and error_variance.dim():
        error_variance = error_variance.unsqueeze(-1)
    return estimator(raw.unsqueeze(-3), error_variance).squeeze(-3)


def _equalize(uplink: "Uplink", estimate: Tensor, noise_variance: Scalar) -> Tensor:
    if not uplink.solves_in_double:
        return uplink.equalizer(estimate, noise_variance)
    return uplink.equalizer(estimate.to(torch.complex128), noise_variance).to(estimate.dtype)


def _detect(uplink: "Uplink", samples: Tensor, estimate: Tensor, noise_variance: Scalar) -> Tensor:
    if not uplink.solves_in_double:
        return uplink.equalizer(samples, estimate, noise_variance)
    llrs = uplink.equalizer(samples.to(torch.complex128), estimate.to(torch.complex128), noise_variance)
    return llrs.to(samples.real.dtype)


class Uplink(nn.Module):
    """Power control, antenna selection, noise, ADCs, channel estimation and equalization.

    ŝ = Vᴴ·Q_q(H·s + n) on the B′ active antennas. The forward pass is bit-true, and straight-through
    gradients reach the channel, the symbols, the SNR and every parameter.

    Args:
        q, k, antennas: The design. Give an `nn.Parameter` for any that should be learned.
        estimator: "beaches", "ls", "perfect", or a module (LS estimate, E0) -> estimate. If it is not given, it is
            BEACHES, and in a study the scenario's.
        equalizer: A module (estimate, N0) -> Vᴴ, in place of `FLMMSE(k)`.
        adc: A module (samples, variance) -> samples, in place of `ADC(q)`. The variance is the strongest
            antenna's [...], or each antenna's [..., B′] if the module has `per_antenna = True`.
        pilots: "ideal" pilots, the default, bypass the ADCs. "quantized" ones pass through them.
        power_control: A module channel -> channel, in place of the paper's ±3 dB. The SNR is defined for a
            result with mean |H_bu|² = 1.
        impairments: Of the converters.
        detector: In the equalizer's place, a module (samples, estimate, N0) -> the output, LLRs [..., U, T, bits].
        analog, digital: A stage or a list of stages, before and behind the ADCs. A stage is a `Combiner`, or a plain
            module that is called as `adc` is. Ideal pilots and perfect knowledge pass the combiners, and those plain
            stages that have `is_linear = True`.
        covariance_samples: The number of time samples that the combiners' covariance is measured on.
        pilot_symbols: P, at least U. By default it is the length of `pilot_noise`, or else U.

    Shapes:
        channel [..., B, U] at any scale, symbols [..., U, T], snr_db [...] or a number -> [..., U, T].
        `noise` [..., B, T] and `pilot_noise` [..., B, P] are CN(0, 1), drawn from `generator` if not given.
        `pilot_channel` is H while the pilots are sent, if that is not `channel`. The power control acts on each of
        the two.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> channel = torch.randn(64, 2, dtype=torch.cfloat, generator=generator)
        >>> symbols = torch.ones(2, 5, dtype=torch.cfloat)
        >>> Uplink(q=4, k=3, antennas=60)(channel, symbols, 20.0, generator=generator).real.round().unique()
        tensor([1.])
    """

    # An instance gets these only where they differ. Stored counts are keyed by a digest of its attributes, so a new
    # attribute on every instance would discard them.
    detects = False  # whether `equalizer` holds a detector
    covariance_samples = COVARIANCE_SAMPLES
    _pilot_symbols: int | None = None
    unserved_users = 0  # the channel's last columns, which do not count in the SNR
    solves_in_double = False  # whether the equalizer gets complex128, as strong interferers need
    impairments = NO_IMPAIRMENTS

    def __init__(
        self,
        q: Scalar = math.inf,
        k: Scalar = math.inf,
        antennas: Scalar | None = None,
        *,
        estimator: EstimatorName | nn.Module = _BEACHES,
        equalizer: nn.Module | None = None,
        adc: nn.Module | None = None,
        pilots: PilotMode | None = None,
        power_control: nn.Module | None = None,
        impairments: ADCImpairments = NO_IMPAIRMENTS,
        detector: nn.Module | None = None,
        analog: Stages = (),
        digital: Stages = (),
        covariance_samples: int = COVARIANCE_SAMPLES,
        pilot_symbols: int | None = None,
    ) -> None:
        super().__init__()
        if detector is not None:
            if equalizer is not None:
                raise ValueError("a detector takes the equalizer's place: give one of them")
            equalizer = detector
            self.detects = True
        if (adc is not None and not is_infinite(q)) or (equalizer is not None and not is_infinite(k)):
            raise ValueError("an adc or equalizer module has its own bits: give the module or q / k, not both")
        self._omitted = {"pilots": pilots is None, "power_control": power_control is None}
        self.pilots: PilotMode = "ideal" if pilots is None else pilots
        self.power_control = PowerControl() if power_control is None else power_control
        self.impairments = impairments
        self.selection = AntennaSelection(antennas)
        self.adc = ADC(q) if adc is None else adc
        self.estimator = named_estimator(estimator) if isinstance(estimator, str) else estimator
        self._default_estimator = [self.estimator] if estimator is _BEACHES else []  # a scenario may replace it
        self.equalizer = FLMMSE(k) if equalizer is None else equalizer
        self._set_stages("analog_stages", analog)
        self._set_stages("digital_stages", digital)
        if covariance_samples != COVARIANCE_SAMPLES:
            self.covariance_samples = covariance_samples
        if pilot_symbols is not None:
            check_count("pilot_symbols", pilot_symbols)
            self._pilot_symbols = pilot_symbols

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "pilots" and value not in ("ideal", "quantized"):
            raise ValueError(f"pilots must be 'ideal' or 'quantized', got {value!r}")
        if name == "covariance_samples":
            check_count(name, value)
        if name in ("analog_stages", "digital_stages"):
            self._set_stages(name, value)
        else:
            super().__setattr__(name, value)

    def _set_stages(self, place: str, stages: Stages) -> None:
        is_one = isinstance(stages, nn.Module) and not isinstance(stages, nn.ModuleList)
        modules = nn.ModuleList([stages] if is_one else stages)  # type: ignore[arg-type,list-item]
        if modules:
            self._modules[place] = modules
        else:
            self._modules.pop(place, None)

    @property
    def analog_stages(self) -> Sequence[nn.Module]:
        """The stages before the ADCs."""
        return self._modules.get("analog_stages", ())  # type: ignore[return-value]

    @property
    def digital_stages(self) -> Sequence[nn.Module]:
        """The stages behind the ADCs."""
        return self._modules.get("digital_stages", ())  # type: ignore[return-value]

    @property
    def unset(self) -> frozenset[str]:
        """Which of "antennas", "pilots" and "power_control" were neither given nor changed afterwards."""
        at_default = {
            "antennas": type(self.selection) is AntennaSelection and self.selection.active is None,
            "pilots": self.pilots == "ideal",
            "power_control": type(self.power_control) is PowerControl
            and self.power_control.ratio == PowerControl().ratio,
        }
        return frozenset(name for name, default in at_default.items() if default and self._omitted.get(name, True))

    def forward(
        self,
        channel: Tensor,
        symbols: Tensor,
        snr_db: Scalar,
        *,
        generator: torch.Generator | None = None,
        noise: Tensor | None = None,
        pilot_noise: Tensor | None = None,
        pilot_channel: Tensor | None = None,
    ) -> Tensor:
        transmission = self._transmission(channel, symbols, snr_db, generator, noise, pilot_noise, pilot_channel)
        return receive(self, transmission).output

    def estimate(self, channel: Tensor, noise_variance: Scalar, pilot_noise: Tensor) -> Tensor:
        """Return the receiver's estimate on the last ports, of a normalized channel on the active antennas."""
        return self._estimate(self._front_end_for(channel, noise_variance), channel, noise_variance, pilot_noise)

    def convert(self, channel: Tensor, signal: Tensor, noise_variance: Scalar, noise: Tensor) -> Tensor:
        """Return the front end's output for the signal H·s on the active antennas."""
        return self._front_end_for(channel, noise_variance).convert(channel, signal, noise_variance, noise)

    def extra_repr(self) -> str:
        return f"pilots={self.pilots!r}"

    # The steps of `receive`

    def _select(self, frame: Frame, noise_variance: Scalar) -> Active:
        window = self.selection.window(frame.channel.shape[-2])
        channel = self.selection(frame.channel.squeeze(-3))
        pilot_channel = self.selection(frame.pilot_channel.squeeze(-3))
        sweep = noise_variance.shape if isinstance(noise_variance, Tensor) else ()
        return Active(
            channel=share_batch(channel, sweep),  # so that every part gets one variance for each matrix
            pilot_channel=share_batch(pilot_channel, sweep),
            signal=channel @ frame.transmitted.squeeze(-3),
            noise=frame.noise.squeeze(-3)[..., window, :],
            pilot_noise=frame.pilot_noise.squeeze(-3)[..., window, :],
        )

    def _waveform(self, frame: Frame) -> Waveform:
        return FlatWaveform()

    def _hardware(self) -> Hardware:
        return Hardware(
            list(self.analog_stages), self.adc, list(self.digital_stages), self.impairments, self.covariance_samples
        )

    def _quantizes_pilots(self) -> bool:
        return self.pilots == "quantized" and self.estimator is not None

    def _estimate(self, front_end: FrontEnd, channel: Tensor, noise_variance: Scalar, pilot_noise: Tensor) -> Tensor:
        waveform = front_end.waveform
        if self.estimator is None:
            return front_end.linear_part(waveform.true_estimate(channel))
        raw = front_end.least_squares(channel, noise_variance, pilot_noise, quantized=self._quantizes_pilots())
        error_variance = noise_variance / waveform.pilot_length(pilot_noise)
        if isinstance(waveform, FlatWaveform) and getattr(self.estimator, "across_subcarriers", False):
            return _as_one_group(self.estimator, raw, error_variance)
        return self.estimator(raw, error_variance)

    # A subclass may override `estimate` and `convert`, and call ours from there.

    def _call_estimate(self, front_end: FrontEnd, active: Active, noise_variance: Scalar) -> Tensor:
        arguments = (active.pilot_channel, noise_variance, active.pilot_noise)
        if not overrides(self, "estimate"):
            return self._estimate(front_end, *arguments)
        if self._is_plain():
            return self.estimate(*arguments)
        with _passing_on(front_end):
            return self.estimate(*arguments)

    def _call_convert(self, front_end: FrontEnd, active: Active, noise_variance: Scalar) -> Tensor:
        arguments = (active.channel, active.signal, noise_variance, active.noise)
        if not overrides(self, "convert"):
            return front_end.convert(*arguments)
        if self._is_plain():
            return self.convert(*arguments)
        with _passing_on(front_end):
            return self.convert(*arguments)

    def _is_plain(self) -> bool:
        """Tell whether the arguments of `estimate` and `convert` hold all that the front end needs."""
        return not self.analog_stages and not self.digital_stages

    def _front_end_for(self, channel: Tensor, noise_variance: Scalar) -> FrontEnd:
        """Return the front end of the pass that is under way. Outside one, a link is flat."""
        front_end = None if self._is_plain() else _FRONT_END.get()
        if front_end is not None:
            return front_end
        draw = drawing(channel.shape[:-2], channel, None)
        return FrontEnd(self._hardware(), FlatWaveform(), channel, noise_variance, draw)

    # From the arguments of `forward` to a frame

    def _transmission(
        self,
        channel: Tensor,
        symbols: Tensor,
        snr_db: Scalar,
        generator: torch.Generator | None,
        noise: Tensor | None,
        pilot_noise: Tensor | None,
        pilot_channel: Tensor | None,
    ) -> Transmission:
        check_matrix("channel", channel, "antennas, users")
        check_matrix("symbols", symbols, "users, time")
        antennas, users = channel.shape[-2:]
        if symbols.shape[-2] != users:
            raise ValueError(f"the channel has {users} users, but symbols has shape {list(symbols.shape)}")
        draw = drawing(checked_batch(channel, symbols, snr_db, pilot_channel, axes=2), channel, generator)

        def unit_noise(name: str, given: Tensor | None, columns: int) -> Tensor:
            if given is None:
                given = draw(name, (antennas, columns))
            elif given.shape[-2:] != (antennas, columns):
                raise ValueError(f"{name} must have shape [..., {antennas}, {columns}], got {list(given.shape)}")
            return given.unsqueeze(-3)

        during_data = self.power_control(channel).unsqueeze(-3)
        pilot_noise = unit_noise("pilot_noise", pilot_noise, self._pilot_length(users, pilot_noise))
        during_pilots = during_data if pilot_channel is None else self.power_control(pilot_channel).unsqueeze(-3)
        frame = Frame(
            channel=during_data,
            pilot_channel=during_pilots,
            transmitted=symbols.to(channel.dtype).unsqueeze(-3),
            noise=unit_noise("noise", noise, symbols.shape[-1]),
            pilot_noise=pilot_noise,
        )
        variance = noise_variance_at(snr_db, users - self.unserved_users)
        if isinstance(variance, Tensor):
            variance = as_real(variance, channel)
        return Transmission(frame, variance, draw)

    def _pilot_length(self, users: int, pilot_noise: Tensor | None) -> int:
        if self._pilot_symbols is None:
            return users if pilot_noise is None else max(users, *pilot_noise.shape[-1:])
        if self._pilot_symbols < users:
            raise ValueError(f"{self._pilot_symbols} pilot symbols cannot tell {users} UEs apart")
        return self._pilot_symbols


def check_count(name: str, value: object) -> None:
    if not (isinstance(value, int) and value >= 1):
        raise ValueError(f"{name} must be a whole number from 1, got {value}")


_OWN_METHODS = {"estimate": Uplink.estimate, "convert": Uplink.convert}


def overrides(uplink: Uplink, method: str) -> bool:
    """Tell whether a subclass or the instance has its own "estimate" or "convert"."""
    return method in vars(uplink) or getattr(type(uplink), method) is not _OWN_METHODS[method]


@contextmanager
def _passing_on(front_end: FrontEnd) -> Iterator[None]:
    token = _FRONT_END.set(front_end)
    try:
        yield
    finally:
        _FRONT_END.reset(token)
