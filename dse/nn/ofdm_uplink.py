"""The whole chain for OFDM: a flat receiver for each group of subcarriers, behind ADCs in time and an FFT."""

import math
from typing import Any

import torch
from torch import Tensor

from dse.nn import ofdm
from dse.nn._arguments import Scalar, as_real, check_matrix, is_infinite
from dse.nn.adc import ADC
from dse.nn.fixed_fft import FixedPointFFT
from dse.nn.frame import Frame
from dse.nn.uplink import (
    Active,
    Transmission,
    Uplink,
    check_count,
    checked_batch,
    drawing,
    noise_variance_at,
    receive,
)
from dse.nn.waveforms import FixedFFT, OFDMWaveform


class OFDMUplink(Uplink):
    """An `Uplink` on S of the N bins of an OFDM carrier, whose cyclic prefix is long enough.

    The ADCs convert the unitary inverse FFT of all bins. The FFT is exact or has words of `fft_word` bits, and its
    outputs are quantized to `fft_bits`. Each `group` of neighbouring subcarriers then shares one estimate and one
    matrix. The estimator and the equalizer or detector find the groups on axis −3, so flat ones work unchanged.

    Args:
        q, k, antennas, parts: As for `Uplink`. Stages and a module in place of the ADC get the time samples
            [..., ports, T·N].
        fft_size: N.
        fft_bits: w. An `nn.Parameter` is learned.
        group: G, which divides S.
        blocker_db: Gaussian power on the unused bins, relative to all UEs together.
        fft_word: b, for a `FixedPointFFT` whose full scale is 4σ of the strongest bins. An `nn.Parameter` is learned.
            If it is not given, the FFT is exact, and in a study the design's.
        carrier_size: M, the points of the carrier's FFT, if the N bins are a slice of it. The stages that the slice
            lacks add their noise to the words. By default it is N, and in a study the scenario's.

    Shapes:
        channel [..., S, B, U] at any scale, symbols [..., S, U, T], snr_db [...] or a number -> [..., S, U, T].
        `noise` [..., S, B, T] and `pilot_noise` [..., S, B, P] are CN(0, 1), drawn from `generator` if not given. The
        noise on unused bins and in the FFT, and the turns of quantized pilots, are drawn from it. P is `pilot_symbols`,
        by default U, and G·P must reach U.

    A subclass's `estimate` maps a channel [..., S, B′, U] to [..., S/G, ports, U], and its `convert` returns the
    quantized subcarriers [..., S, ports, T]. There a tensor N0 is [..., 1].

    Example:
        >>> generator = torch.Generator().manual_seed(0)
        >>> channel = torch.randn(1, 32, 2, dtype=torch.cfloat, generator=generator).expand(12, -1, -1)
        >>> uplink = OFDMUplink(q=5, k=4, fft_size=16, fft_bits=5, group=4)
        >>> uplink(channel, torch.ones(12, 2, 3, dtype=torch.cfloat), 20.0, generator=generator).real.round().unique()
        tensor([1.])
    """

    carrier_size: float | None = None  # an instance gets it only where it is given, as in `Uplink`

    def __init__(
        self,
        q: Scalar = math.inf,
        k: Scalar = math.inf,
        antennas: Scalar | None = None,
        *,
        fft_size: int,
        fft_bits: Scalar = math.inf,
        group: int = 1,
        pilot_symbols: int | None = None,
        blocker_db: float | None = None,
        fft_word: Scalar | None = None,
        carrier_size: float | None = None,
        **parts: Any,
    ) -> None:
        super().__init__(q, k, antennas, **parts)
        check_count("fft_size", fft_size)
        check_count("group", group)
        if pilot_symbols is not None:
            check_count("pilot_symbols", pilot_symbols)
        self.fft_size = fft_size
        self.group = group
        self.pilot_symbols = pilot_symbols
        self.blocker_db = blocker_db
        self.fft = ADC(fft_bits)  # the quantizer behind it, which has the ADC's rule for its step
        if fft_word is not None:
            self.set_fft_word(fft_word)
        if carrier_size is not None:
            if not fft_size <= carrier_size < math.inf:
                raise ValueError(f"carrier_size must be finite and at least fft_size, {fft_size}, got {carrier_size}")
            self.carrier_size = carrier_size

    @property
    def fixed_fft(self) -> FixedPointFFT | None:
        """The FFT, or None if no word was given."""
        return self._modules.get("fixed_fft")  # type: ignore[return-value]

    def set_fft_word(self, bits: Scalar) -> None:
        self._modules["fixed_fft"] = FixedPointFFT(bits)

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
        return ofdm.output_by_subcarrier(receive(self, transmission).output, self.group)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, fft_size={self.fft_size}, group={self.group}"

    def _select(self, frame: Frame, noise_variance: Scalar) -> Active:
        window = self.selection.window(frame.channel.shape[-2])
        channel = self.selection(frame.channel)
        return Active(
            channel=channel,
            pilot_channel=self.selection(frame.pilot_channel),
            signal=channel @ frame.transmitted,
            noise=frame.noise[..., window, :],
            pilot_noise=frame.pilot_noise[..., window, :],
        )

    def _waveform(self, frame: Frame) -> OFDMWaveform:
        assert isinstance(frame, ofdm.OFDMFrame)
        subcarriers, antennas, heard = frame.channel.shape[-3:]
        window = self.selection.window(antennas)
        covariance = frame.carrier_covariance
        return OFDMWaveform(
            fft_size=self.fft_size,
            group=self.group,
            blocker=ofdm.blocker_power(self.blocker_db, heard - self.unserved_users, subcarriers, self.fft_size),
            quantizer=self.fft,
            impairments=self.impairments,
            unused_noise=frame.unused_noise[..., window, :],
            unused_pilot_noise=frame.unused_pilot_noise[..., window, :],
            pilot_turns=frame.pilot_turns,
            carrier_covariance=None if covariance is None else covariance[..., window, window],
            fixed_fft=self._fixed_fft_for(antennas, window),
        )

    def _fixed_fft_for(self, antennas: int, window: slice) -> FixedFFT | None:
        module = self.fixed_fft
        if module is None or is_infinite(module.bits):
            return None
        return FixedFFT(module, self.carrier_size or self.fft_size, antennas, window.start or 0)

    def _is_plain(self) -> bool:
        return False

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
        self._check_shapes(channel, symbols)
        batch = checked_batch(channel, symbols, snr_db, pilot_channel, axes=3)
        draw = drawing(batch, channel, generator)
        subcarriers, antennas, users = channel.shape[-3:]
        unused = self.fft_size - subcarriers
        data_symbols = symbols.shape[-1]
        pilot_symbols = self.pilot_symbols or (users if pilot_noise is None else pilot_noise.shape[-1])
        converted_pilots = pilot_symbols if self.pilots == "quantized" else 0

        def unit_noise(given: Tensor | None, columns: int) -> Tensor:
            shape = (subcarriers, antennas, columns)
            if given is None:
                return draw("noise", shape)
            if given.shape[-3:] != shape:
                raise ValueError(f"a noise must have shape {['...', *shape]}, got {list(given.shape)}")
            return given

        def controlled(raw: Tensor) -> Tensor:
            stacked = self.power_control(raw.flatten(-3, -2))
            return stacked.unflatten(-2, (subcarriers, antennas)).expand(*batch, -1, -1, -1)

        during_data = controlled(channel)
        frame = ofdm.OFDMFrame(
            channel=during_data,
            pilot_channel=during_data if pilot_channel is None else controlled(pilot_channel),
            transmitted=symbols.to(channel.dtype),
            noise=unit_noise(noise, data_symbols),
            pilot_noise=unit_noise(pilot_noise, pilot_symbols),
            unused_noise=draw("unused noise", (unused, antennas, data_symbols)),
            unused_pilot_noise=draw("unused pilot noise", (unused, antennas, converted_pilots)),
            pilot_turns=ofdm.quarter_turns(draw("turns", (subcarriers, 1, converted_pilots))),
        )
        variance = noise_variance_at(snr_db, users - self.unserved_users)
        if isinstance(variance, Tensor):
            variance = as_real(variance, channel).expand(batch)[..., None]
        return Transmission(frame, variance, draw)

    def _check_shapes(self, channel: Tensor, symbols: Tensor) -> None:
        check_matrix("channel", channel, "subcarriers, antennas, users")
        check_matrix("symbols", symbols, "subcarriers, users, time")
        if min(channel.dim(), symbols.dim()) < 3 or symbols.shape[-3:-1] != (channel.shape[-3], channel.shape[-1]):
            raise ValueError(
                "channel must be [..., subcarriers, antennas, users] and symbols [..., subcarriers, users, time], got "
                f"{list(channel.shape)} and {list(symbols.shape)}"
            )
        subcarriers = channel.shape[-3]
        if subcarriers > self.fft_size or subcarriers % self.group:
            raise ValueError(f"{subcarriers} subcarriers do not fit {self.fft_size} bins in groups of {self.group}")
