"""Power models, in watts. They take numbers or tensors; tensors are rounded and get gradients."""

import math
from typing import Any

import torch

from dse.nn._arguments import Scalar, is_infinite
from dse.nn._transforms import RealModule
from dse.nn.quantizers import round_through


def _shape(value: Scalar) -> tuple[int, ...]:
    return () if isinstance(value, int | float) else tuple(value.shape)


def _is_one_for_each(bits: Scalar, count: Scalar, *others: Scalar) -> bool:
    if isinstance(count, torch.Tensor) or any(_shape(other) for other in others):
        return False
    return _shape(bits) == (count,) and count > 1


class ADCPower(RealModule):
    """P_ADC = FoM·2^q·2B′·f_s, with Walden's figure of merit in joules for each conversion step.

    A vector of B′ widths is one for each antenna, and gives their total. `q[:, None]` sweeps over them.

    Example:
        >>> round(ADCPower()(7, 256), 2)
        9.28
    """

    def __init__(self, *, figure_of_merit_j: float = 70.8e-15, sampling_rate_hz: float = 2e9) -> None:
        super().__init__()
        self.figure_of_merit_j = figure_of_merit_j
        self.sampling_rate_hz = sampling_rate_hz

    def forward(self, q: Scalar, antennas: Scalar) -> Scalar:
        converters = 2 * round_through(antennas, high=math.inf)
        watts: Any = self.figure_of_merit_j * self.sampling_rate_hz * 2.0 ** round_through(q) * converters
        return watts.mean(-1) if _is_one_for_each(q, antennas) else watts


class EqualizerPower(RealModule):
    """P_EQ = (slope·k + offset)·q/7·B′/256·U/16·f_s/(2 GS/s), a fit to the 28 nm PPAC equalizer.

    Example:
        >>> round(EqualizerPower()(7, 6, 256, 16), 2)
        14.16
    """

    def __init__(self, *, slope_w: float = 2.44, offset_w: float = -0.48, sampling_rate_hz: float = 2e9) -> None:
        super().__init__()
        self.slope_w = slope_w
        self.offset_w = offset_w
        self.sampling_rate_hz = sampling_rate_hz

    def forward(self, q: Scalar, k: Scalar, antennas: Scalar, users: int) -> Scalar:
        if _is_one_for_each(k, users, q, antennas):
            raise ValueError(
                f"{users} values of k may be one for each UE, or a sweep: k[:, None] gives the sweep's powers, "
                "and their mean is the power with one for each UE"
            )
        watts = self._watts(round_through(q), round_through(k), round_through(antennas, high=math.inf), users)
        return watts.mean(-1) if _is_one_for_each(q, antennas, k) else watts

    def _watts(self, q: Scalar, k: Scalar, antennas: Scalar, users: int) -> Any:
        size = antennas / 256 * users / 16
        speed = q / 7 * self.sampling_rate_hz / 2e9
        return (self.slope_w * k + self.offset_w) * size * speed


class PowerModel(RealModule):
    """P = P_ADC + P_EQ + B′·(RF power of one chain) + overhead. The paper leaves out the last two.

    Example:
        >>> round(PowerModel()(7, 6, 256, 16), 1)
        23.4
    """

    def __init__(
        self,
        adc: ADCPower | None = None,
        equalizer: EqualizerPower | None = None,
        *,
        rf_chain_w: float = 0.0,
        overhead_w: float = 0.0,
    ) -> None:
        super().__init__()
        self.adc = ADCPower() if adc is None else adc
        self.equalizer = EqualizerPower() if equalizer is None else equalizer
        self.rf_chain_w = rf_chain_w
        self.overhead_w = overhead_w

    def forward(self, q: Scalar, k: Scalar, antennas: Scalar, users: int) -> Scalar:
        # Beside a batch of k, q is a batch too, whatever its length.
        adc = self.adc(q, torch.as_tensor(antennas) if _shape(k) else antennas)
        return adc + self.equalizer(q, k, antennas, users) + self.radio(antennas)

    def radio(self, antennas: Scalar) -> Scalar:
        return self.rf_chain_w * round_through(antennas, high=math.inf) + self.overhead_w


class OFDMPower(RealModule):
    """What OFDM adds to the paper's receiver: an FFT behind each antenna, and a memory for the groups' matrices.

    Both are estimates. The equalizer then takes words of `fft_bits`, and runs for the share `used` of the time.

    Args:
        used: S/N, the share of the bins that carry data.
        mac_energy_j: Of a real multiply-accumulate with 8 bits. It grows with the square of the width.
        guard_bits: By which the FFT's words are wider than its input and its output, unless `fft_word` is given.
        bit_energy_j: Of reading one bit of the matrices' memory.
        fft_memory_bit_energy_j: Of one bit to or from the FFT's own memory, which counts within `fft`.

    Example:
        >>> power = OFDMPower(sampling_rate_hz=491.52e6, spacing_hz=120e3, used=0.75)
        >>> round(power.fft(4, 5, 64), 3), round(power.memory(4, 64, 8, 4), 3)
        (0.374, 0.038)
    """

    fft_memory_bit_energy_j = 0.0  # an instance gets it only where it differs, as in `Uplink`

    def __init__(
        self,
        *,
        sampling_rate_hz: float,
        spacing_hz: float,
        used: float,
        mac_energy_j: float = 0.66e-12,
        guard_bits: int = 3,
        bit_energy_j: float = 0.1e-12,
        fft_memory_bit_energy_j: float = 0.0,
    ) -> None:
        super().__init__()
        self.sampling_rate_hz = sampling_rate_hz
        self.spacing_hz = spacing_hz
        self.used = used
        self.mac_energy_j = mac_energy_j
        self.guard_bits = guard_bits
        self.bit_energy_j = bit_energy_j
        if isinstance(fft_memory_bit_energy_j, torch.Tensor) or fft_memory_bit_energy_j:
            self.fft_memory_bit_energy_j = fft_memory_bit_energy_j

    def fft(self, q: Scalar, fft_bits: Scalar, antennas: Scalar, fft_word: Scalar | None = None) -> Scalar:
        """Return the watts of B′ FFTs with the carrier's M = f_s/spacing points, and words of b bits.

        Each sample takes 1.5·log2 M multiply-accumulates, and 4·b·⌈log2(M)/4⌉ bits to and from the memory.
        """
        word = self._word(q, fft_bits) if fft_word is None else round_through(fft_word)
        ports = round_through(antennas, high=math.inf)
        levels = math.log2(self.sampling_rate_hz / self.spacing_hz)
        watts = ports * (self.sampling_rate_hz * 1.5 * levels) * self.mac_energy_j * (word / 8) ** 2
        if is_infinite(word):
            return watts
        passes = math.ceil(round(levels, 9) / 4)  # through the memory
        return watts + ports * self.sampling_rate_hz * 4 * passes * self.fft_memory_bit_energy_j * word

    def _word(self, q: Scalar, fft_bits: Scalar) -> Scalar:
        q = round_through(q)
        w = round_through(fft_bits)
        if isinstance(q, torch.Tensor) or isinstance(w, torch.Tensor):
            return torch.maximum(torch.as_tensor(q), torch.as_tensor(w)) + self.guard_bits
        return max(q, w) + self.guard_bits

    def memory(self, k: Scalar, antennas: Scalar, users: int, group: int) -> Scalar:
        """Return the watts of reading 2·k·B′·U bits for each group and OFDM symbol."""
        bits = 2 * round_through(k) * round_through(antennas, high=math.inf) * users
        return bits * self.sampling_rate_hz * self.used / group * self.bit_energy_j

    def forward(
        self,
        q: Scalar,
        k: Scalar,
        antennas: Scalar,
        users: int,
        fft_bits: Scalar,
        group: int,
        fft_word: Scalar | None = None,
    ) -> Scalar:
        return self.fft(q, fft_bits, antennas, fft_word) + self.memory(k, antennas, users, group)
