"""The whole chain, from transmitted symbols to their estimates."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn

from dse.nn._arguments import Scalar, added_axes, as_real, check_matrix, is_infinite, share_batch
from dse.nn._values import widened
from dse.nn.adc import ADC
from dse.nn.array import AntennaSelection, PowerControl
from dse.nn.equalizers import FLMMSE
from dse.nn.estimators import BEACHES, LSEstimator, PilotMode, least_squares
from dse.nn.frame import Frame
from dse.nn.impairments import NO_IMPAIRMENTS, ADCImpairments, digitize, input_noise

EstimatorName = Literal["beaches", "ls", "perfect"]
Stage = Literal["select", "estimate", "convert", "demodulate", "matrix"]
Runner = Callable[[Stage, Callable[[], Any]], Any]  # returns a stage's result, and may know it already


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


class Active(NamedTuple):
    """A frame on the active antennas. A flat one has lost its axis of subcarriers."""

    channel: Tensor
    pilot_channel: Tensor
    signal: Tensor  # H·s
    noise: Tensor
    pilot_noise: Tensor
    wideband: tuple[Tensor, ...] = ()  # what an `OFDMFrame` adds


class Reception(NamedTuple):
    """One pass through the chain."""

    active: Active
    estimate: Tensor
    matrix: Tensor | None  # a detector has none
    output: Tensor


def receive(
    uplink: "Uplink", frame: Frame, noise_variance: Scalar, run: Runner = lambda _, stage: stage()
) -> Reception:
    """The chain's stages in their order. `Uplink` runs them for one design, and the simulator for many."""
    active = run("select", lambda: uplink._select(frame, noise_variance))
    estimate = run("estimate", lambda: uplink._estimate(active, noise_variance))
    converted = run("convert", lambda: uplink._convert(active, noise_variance))
    samples = run("demodulate", lambda: uplink._demodulate(active, converted, noise_variance))
    if uplink.detects:
        return Reception(active, estimate, None, uplink.equalizer(samples, estimate, noise_variance))
    matrix = run("matrix", lambda: uplink.equalizer(estimate, noise_variance))
    return Reception(active, estimate, matrix, matrix @ samples)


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

    Shapes:
        channel [..., B, U] at any scale, symbols [..., U, T], snr_db [...] or a number -> [..., U, T].
        `noise` [..., B, T] and `pilot_noise` [..., B, P] are CN(0, 1), drawn from `generator` if not given.
        P is the number of pilot symbols: at least U, and U by default. `pilot_channel` is H while they are sent, if
        that is not `channel`. The power control acts on each of the two.

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> channel = torch.randn(64, 2, dtype=torch.cfloat, generator=generator)
        >>> symbols = torch.ones(2, 5, dtype=torch.cfloat)
        >>> Uplink(q=4, k=3, antennas=60)(channel, symbols, 20.0, generator=generator).real.round().unique()
        tensor([1.])
    """

    impairments = NO_IMPAIRMENTS
    detects = False  # whether `equalizer` holds a detector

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

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "pilots" and value not in ("ideal", "quantized"):
            raise ValueError(f"pilots must be 'ideal' or 'quantized', got {value!r}")
        super().__setattr__(name, value)

    @property
    def unset(self) -> frozenset[str]:
        """Which of "antennas", "pilots" and "power_control" were neither given nor changed afterwards."""
        control = self.power_control
        selection = self.selection
        at_default = {
            "antennas": type(selection) is AntennaSelection and selection.active is None,
            "pilots": self.pilots == "ideal",
            "power_control": type(control) is PowerControl and control.ratio == PowerControl().ratio,
        }
        return frozenset(name for name, default in at_default.items() if default and self._omitted.get(name, True))

    def _select(self, frame: Frame, noise_variance: Scalar) -> Active:
        window = self.selection.window(frame.channel.shape[-2])
        channel = self.selection(frame.channel.squeeze(-3))
        earlier = channel if frame.pilot_channel is frame.channel else self.selection(frame.pilot_channel.squeeze(-3))
        sweep = noise_variance.shape if isinstance(noise_variance, Tensor) else ()
        return Active(
            share_batch(channel, sweep),  # so that every part gets one variance for each matrix
            share_batch(earlier, sweep),
            channel @ frame.transmitted.squeeze(-3),
            frame.noise.squeeze(-3)[..., window, :],
            frame.pilot_noise.squeeze(-3)[..., window, :],
        )

    def _estimate(self, active: Active, noise_variance: Scalar) -> Tensor:
        return self.estimate(active.pilot_channel, noise_variance, active.pilot_noise)

    def _convert(self, active: Active, noise_variance: Scalar) -> Tensor:
        return self.convert(active.channel, active.signal, noise_variance, active.noise)

    def _demodulate(self, active: Active, converted: Tensor, noise_variance: Scalar) -> Tensor:
        return converted

    def _least_squares(self, channel: Tensor, noise_variance: Scalar, pilot_noise: Tensor) -> Tensor:
        adc = self.adc if self.pilots == "quantized" else None
        return least_squares(channel, noise_variance, pilot_noise, adc, self.impairments)

    def estimate(self, channel: Tensor, noise_variance: Scalar, pilot_noise: Tensor) -> Tensor:
        """Return the receiver's estimate of a normalized channel on the active antennas."""
        if self.estimator is None:
            return channel
        estimate = self._least_squares(channel, noise_variance, pilot_noise)
        return self.estimator(estimate, noise_variance / pilot_noise.shape[-1])

    def convert(self, channel: Tensor, signal: Tensor, noise_variance: Scalar, noise: Tensor) -> Tensor:
        """Return the ADCs' output for the signal H·s on the active antennas."""
        if isinstance(noise_variance, Tensor) and noise_variance.dim():
            channel = share_batch(share_batch(channel, signal.shape[:-2]), noise.shape[:-2])
        received = signal + input_noise(self.adc, channel, noise_variance, self.impairments).sqrt() * noise
        return digitize(self.adc, received, channel, noise_variance, self.impairments)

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
        frame, noise_variance = self._frame(channel, symbols, snr_db, generator, noise, pilot_noise, pilot_channel)
        return receive(self, frame, noise_variance).output

    def _frame(
        self,
        channel: Tensor,
        symbols: Tensor,
        snr_db: Scalar,
        generator: torch.Generator | None,
        noise: Tensor | None,
        pilot_noise: Tensor | None,
        pilot_channel: Tensor | None,
    ) -> tuple[Frame, Scalar]:
        """Return the frame and the N0 that the arguments of `forward` stand for."""
        check_matrix("channel", channel, "antennas, users")
        check_matrix("symbols", symbols, "users, time")
        antennas, users = channel.shape[-2:]
        vectors = symbols.shape[-1]
        if symbols.shape[-2] != users:
            raise ValueError(f"the channel has {users} users, but symbols has shape {list(symbols.shape)}")
        batch = checked_batch(channel, symbols, snr_db, pilot_channel, axes=2)

        def unit_noise(name: str, given: Tensor | None, columns: int) -> Tensor:
            if given is None:
                shape = (*batch, antennas, columns)
                given = torch.randn(shape, dtype=channel.dtype, device=channel.device, generator=generator)
            elif given.shape[-2:] != (antennas, columns):
                raise ValueError(f"{name} must have shape [..., {antennas}, {columns}], got {list(given.shape)}")
            return given.unsqueeze(-3)

        variance = noise_variance_at(snr_db, users)
        controlled = self.power_control(channel).unsqueeze(-3)
        transmitted = symbols.to(channel.dtype).unsqueeze(-3)
        pilot_symbols = users if pilot_noise is None else max(users, *pilot_noise.shape[-1:])
        pilot_noise = unit_noise("pilot_noise", pilot_noise, pilot_symbols)
        earlier = controlled if pilot_channel is None else self.power_control(pilot_channel).unsqueeze(-3)
        frame = Frame(controlled, earlier, transmitted, unit_noise("noise", noise, vectors), pilot_noise)
        return frame, as_real(variance, channel) if isinstance(variance, Tensor) else variance

    def extra_repr(self) -> str:
        return f"pilots={self.pilots!r}"
