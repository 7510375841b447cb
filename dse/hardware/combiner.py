"""A digital combiner's coefficients as integers, from the matrices that its module returns."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from dse.hardware.datapath import as_complex
from dse.limits import MAX_BITS
from dse.nn.quantizers import midrise_levels

ROUNDING_ERROR_DB = -30.0  # on a port, over N0. As noise, that loses 0.004 dB.
_TOLERANCE = 1e-6  # relative, of a code that is recovered from single precision


class Coefficients(NamedTuple):
    """Matrices as scale·codes. The codes are odd, as the equalizer's are."""

    codes: Tensor  # [drops, ports, inputs, 2]
    scale: Tensor  # [drops, ports], real

    @property
    def matrix(self) -> Tensor:
        return self.scale[..., None] * as_complex(self.codes)


class CoefficientWidth(NamedTuple):
    bits: int
    error_db: float | None = None  # a bound on the error over N0, where the export and not the module has rounded


def own_bits(module: nn.Module) -> int | None:
    """Return the largest of a module's `bits`, rounded as when it is used, or None if it does not round."""
    bits = getattr(module, "bits", None)
    if bits is None:
        return None
    widest = float(torch.as_tensor(bits).max())
    return None if math.isinf(widest) else max(1, round(widest))


def recovered(matrices: Tensor, bits: int) -> Coefficients | None:
    """Return the codes of matrices whose rows are odd multiples of one step each, within `bits`. Otherwise None."""
    parts = _parts(matrices)
    units = [_unit_of(row, bits) for row in parts.flatten(0, 1)]
    if None in units:
        return None
    scale = torch.tensor(units, dtype=torch.float64).view(parts.shape[:2])
    codes = (parts / scale[..., None, None]).round()
    return Coefficients(codes.long(), scale)


def _unit_of(row: Tensor, bits: int) -> float | None:
    """Return what the code 1 stands for. The row's smallest part is some odd code, and each is tried."""
    sizes = row.abs().flatten()
    if not sizes.min() > 0:
        return None
    ratios = sizes / sizes.min()
    below = math.ceil(2**bits / float(ratios.max()))
    smallest_codes = torch.arange(1, below, 2, dtype=torch.float64)
    candidates = smallest_codes[:, None] * ratios
    codes = candidates.round()
    is_whole = (candidates - codes).abs() <= _TOLERANCE * codes
    fitting = smallest_codes[(is_whole & (codes % 2 == 1)).all(1)]
    return float(sizes.min() / fitting[0]) if len(fitting) else None


def rounded(matrices: Tensor, bits: int) -> Coefficients:
    """Return each row through the midrise quantizer, with Δ = 2^(1−bits) times its largest part."""
    parts = _parts(matrices)
    half = 2 ** (bits - 1)
    step = parts.abs().amax((-2, -1)) / half
    levels = midrise_levels((parts / step[..., None, None]).nan_to_num(0), half)
    return Coefficients((2 * levels).long(), step / 2)


def sufficient_width(matrices: Tensor, input_power: Tensor) -> CoefficientWidth:
    """Return the least width at which `rounded` keeps the error on every port within `ROUNDING_ERROR_DB`.

    `input_power` [drops] is the sum over the inputs, over N0. By Cauchy and Schwarz, a row's squared error times that
    bounds the error's power for signals from any direction.
    """
    for bits in range(1, MAX_BITS + 1):
        squared_error = (rounded(matrices, bits).matrix - matrices).abs().square().sum(-1)
        error_db = float(10 * (squared_error * input_power[:, None]).max().log10())
        if error_db <= ROUNDING_ERROR_DB:
            break
    return CoefficientWidth(bits, error_db)


def _parts(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices.to(torch.complex128).resolve_conj())
