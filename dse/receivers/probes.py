"""What a converter or a plain stage does to known signals."""

import copy
import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from dse.errors import InputError
from dse.nn._arguments import energy
from dse.nn.impairments import NO_IMPAIRMENTS, behind_gain_control
from dse.receivers.user_modules import UserModule

_SAMPLES = 256
_WAVE_SHARE = 0.9  # of the power, in the probe that comes from one direction
_LINEAR_TOLERANCE = 1e-4


def level_changes_db(stage: nn.Module, ports: int) -> list[float]:
    """Return by how much the strongest port's power changes: for white noise, and for a plane wave."""
    changes = []
    for samples in _probes(ports):
        ratio = _strongest_power(_output(stage, samples)) / _strongest_power(samples)
        changes.append(10 * math.log10(max(ratio, 1e-30)))
    return changes


def bussgang_gain(stage: nn.Module, ports: int) -> complex:
    """Return the part of each port's output that follows its input, as their mean gain for white noise."""
    samples = _white(ports)
    return complex((_output(stage, samples) * samples.conj()).sum() / energy(samples).sum())


def is_one_matrix(stage: UserModule, ports: int) -> bool:
    """Tell whether a stage multiplies every sample by one matrix, whatever its parameters are trained to."""
    disturbed = copy.deepcopy(stage)
    generator = torch.Generator().manual_seed(1)
    for weight in disturbed.parameters():
        if weight.is_floating_point() or weight.is_complex():
            weight.data += 0.1 * torch.randn(weight.shape, dtype=weight.dtype, device="cpu", generator=generator)
    try:
        return _equals_its_matrix(stage, ports) and _equals_its_matrix(disturbed, ports)
    except InputError:  # such as NaN for a sample of zero
        return False


def _equals_its_matrix(stage: nn.Module, ports: int) -> bool:
    matrix = _output(stage, torch.eye(ports, dtype=torch.complex64, device="cpu")[None])
    for scale in (1.0, 100.0):  # a limiter is linear for the first
        samples = scale * _white(ports)
        expected = matrix @ samples
        if (_output(stage, samples) - expected).norm() > _LINEAR_TOLERANCE * expected.norm():
            return False
    return True


def _probes(ports: int) -> Iterator[Tensor]:
    white = _white(ports)
    yield white
    wave = white[:, :1].roll(1, -1)  # from broadside
    yield math.sqrt(_WAVE_SHARE) * wave + math.sqrt(1 - _WAVE_SHARE) * white


def _white(ports: int) -> Tensor:
    generator = torch.Generator().manual_seed(0)
    samples = torch.randn(1, ports, _SAMPLES, dtype=torch.complex64, device="cpu", generator=generator)
    return samples / energy(samples).mean(-1, keepdim=True).sqrt()


@torch.no_grad()
def _output(stage: nn.Module, samples: Tensor) -> Tensor:
    variance = torch.ones(samples.shape[:-1], dtype=torch.float32, device="cpu")
    with torch.random.fork_rng(devices=[]):
        output = behind_gain_control(stage, samples, variance, NO_IMPAIRMENTS)
    if isinstance(stage, UserModule):
        stage.forget()
    return output


def _strongest_power(samples: Tensor) -> float:
    return float(energy(samples).mean(-1).max())
