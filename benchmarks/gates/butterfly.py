"""The FFT's butterfly: its words on a built-in channel, and the energy that our formula gives it."""

from typing import NamedTuple

import torch
from torch import Tensor

from benchmarks.gates.simulation import Stimulus, Words
from dse import load_scenario
from dse.channels import draw_channels
from dse.nn import ADC, QAM, OFDMPower, PowerControl, received_variance
from dse.nn.fixed_fft import FixedPointFFT, input_gain, integer_twiddles, to_words
from dse.nn.ofdm import to_time
from dse.nn.uplink import noise_variance_at

_STAGES = 6
_POINTS = 4**_STAGES
_SUBCARRIERS = 3168
_SPACING_HZ = 120e3
_USERS = 4
_SNR_DB = 2.0
_GUARD_BITS = 3  # by which the words are wider than the ADCs'
_CYCLES = 5  # successive butterflies of each stage


class Carrier(NamedTuple):
    """One OFDM symbol at the strongest antenna of one drop for each stretch, in double precision."""

    samples: Tensor  # [stretches, 1, points]
    variance: Tensor  # [stretches], in time
    bin_variance: Tensor  # [stretches], of the used bins
    starts: Tensor  # [stretches, stages]: the first butterfly of each burst


class _Stage(NamedTuple):
    """All its butterflies, block after block."""

    words: Tensor  # [stretches, butterflies, 4]
    twiddles: Tensor  # [stretches, butterflies, 3]
    result: Tensor  # [stretches, butterflies, 4]


def draw_carrier(stretches: int, generator: torch.Generator) -> Carrier:
    scenario = load_scenario(
        "nlos_qpsk",
        antennas=16,
        space={"antennas": [16]},
        channel={"carrier_ghz": 28},
        ofdm={"fft_size": _POINTS, "subcarriers": _SUBCARRIERS, "spacing_hz": _SPACING_HZ},
        users=_USERS,
    )
    raw = draw_channels(scenario, stretches, _USERS, generator=generator).to(torch.complex128)
    channel = PowerControl()(raw.flatten(1, 2)).view_as(raw)
    noise_variance = float(noise_variance_at(_SNR_DB, _USERS))
    bin_variance, strongest = received_variance(channel, noise_variance).mean(1).max(-1)
    at_antenna = channel[torch.arange(stretches), :, strongest].unsqueeze(-2)
    symbols = QAM(16).random((stretches, _SUBCARRIERS, _USERS, 1), generator=generator).to(raw.dtype)
    signal = to_time(at_antenna @ symbols, raw.new_zeros(stretches, _POINTS - _SUBCARRIERS, 1, 1))
    noise = torch.randn(signal.shape, dtype=raw.dtype, generator=generator)
    return Carrier(
        samples=signal + noise_variance**0.5 * noise,
        variance=noise_variance + (bin_variance - noise_variance) * _SUBCARRIERS / _POINTS,
        bin_variance=bin_variance,
        starts=torch.randint(_POINTS // 4 - _CYCLES, (stretches, _STAGES), generator=generator),
    )


def stimulus(carrier: Carrier, bits: int) -> Stimulus:
    """Return one burst from each stage of the carrier's FFT."""
    converted = ADC(bits - _GUARD_BITS)(carrier.samples, carrier.variance)[:, 0]
    words = to_words(converted * input_gain(bits, carrier.bin_variance)[:, None], bits)
    stages = _stages(words, bits)
    return Stimulus(
        inputs={
            "words": _bursts([stage.words for stage in stages], carrier.starts),
            "twiddles": _bursts([stage.twiddles for stage in stages], carrier.starts),
        },
        outputs={"result": _bursts([stage.result for stage in stages], carrier.starts)},
    )


def _stages(words: Tensor, bits: int) -> list[_Stage]:
    """Return the words inside the FFT, which the module does not show. They must end in its output."""
    table = torch.view_as_complex(integer_twiddles(_POINTS, bits).double())
    legs = torch.arange(4)
    dft = torch.tensor([1, -1j, -1, 1j], dtype=table.dtype)[legs.outer(legs) % 4]
    blocks = words.unsqueeze(1)  # [stretches, blocks, length]
    stages = []
    for _ in range(_STAGES):
        count, length = blocks.shape[1:]
        inputs = blocks.unflatten(-1, (4, -1)).mT
        twiddles = table[count * torch.arange(length // 4).outer(legs)].expand_as(inputs)
        result = to_words(inputs @ dft * twiddles / 2**bits, bits)
        stages.append(_Stage(inputs.flatten(1, 2), twiddles[..., 1:].flatten(1, 2), result.flatten(1, 2)))
        blocks = result.permute(0, 3, 1, 2).flatten(1, 2)
    if not torch.equal(blocks.squeeze(-1), FixedPointFFT(bits)(words)):
        raise SystemExit(f"with {bits} bits, the butterflies do not give the output of FixedPointFFT")
    return stages


def _bursts(stages: list[Tensor], starts: Tensor) -> Words:
    values = torch.stack(stages, 1)
    butterflies = starts[..., None] + torch.arange(_CYCLES)
    chosen = values.take_along_dim(butterflies[..., None], dim=2)
    return torch.view_as_real(chosen).flatten(-2).long().numpy()


def formula_energy(bits: int) -> float:
    """Return the joules of one butterfly: those of a transform, over its butterflies."""
    power = OFDMPower(sampling_rate_hz=_POINTS * _SPACING_HZ, spacing_hz=_SPACING_HZ, used=1, guard_bits=0)
    transform = float(power.fft(bits, bits, 1)) / _SPACING_HZ
    return transform / (_STAGES * _POINTS // 4)
