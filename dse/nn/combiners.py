"""Combiners: one matrix for the whole carrier, which maps antennas to fewer ports."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, check_bits, check_matrix, energy, is_infinite, smallest_divisor
from dse.nn._transforms import RealModule
from dse.nn.adc import ADC
from dse.nn.operations import COMPLEX_PRODUCT, fft_macs

# (name, shape) -> CN(0, 1) values [..., *shape], one set for each realization. Each use has its own name.
Draw = Callable[[str, Sequence[int]], Tensor]
COVARIANCE_SAMPLES = 4096
_LEAST_DEGREES = 256  # from which the cube of a Gaussian is within 1e-4 of the gamma distribution


def whole_number(name: str, value: float) -> int:
    """Return a count as an int. It sets a shape, so it cannot be learned."""
    if isinstance(value, Tensor | bool) or not (value >= 1 and value % 1 == 0):
        raise ValueError(f"{name} must be a whole number from 1, got {value}")
    return int(value)


class Combiner(RealModule):
    """The base of a stage that maps its inputs to `ports` outputs. A subclass defines `matrix`.

    Pilots and data both pass it. All later steps treat the ports as antennas with white noise of N0, so rows that
    are far from orthogonal cost SNR. A digital one with an attribute `bits` is priced as an equalizer of that width,
    and `matrix` must then round each row to so many bits.

    Shapes:
        covariance [..., B′, B′], N0 [...] or a number -> [..., ports, B′], with rows of unit norm.

    Example:
        >>> class Sum(Combiner):
        ...     def matrix(self, covariance, noise_variance):
        ...         return torch.ones_like(covariance[..., :1, :])
        >>> Sum(ports=1)(torch.eye(4, dtype=torch.cfloat), 1.0).real
        tensor([[0.5000, 0.5000, 0.5000, 0.5000]])
    """

    combines = True  # tells a combiner from a plain stage, also through a wrapper
    needs_covariance = True  # whether hardware must form it. If not, `macs` counts all that is measured in its place.
    wants_double = False  # whether it gets the covariance in complex128, and not in the channel's precision

    def __init__(self, ports: int) -> None:
        super().__init__()
        self.ports = whole_number("ports", ports)

    def matrix(self, covariance: Tensor, noise_variance: Scalar) -> Tensor:
        """Return [..., ports, B′] at any scale, from the sample covariance of the inputs during the pilots."""
        raise NotImplementedError(f"{type(self).__name__} must define matrix(covariance, noise_variance)")

    def forward(self, covariance: Tensor, noise_variance: Scalar) -> Tensor:
        check_matrix("covariance", covariance, "antennas, antennas")
        matrix = self.matrix(covariance, noise_variance)
        shape = (self.ports, covariance.shape[-1])
        if matrix.shape[-2:] != shape:
            raise ValueError(f"matrix must return the shape [..., {shape[0]}, {shape[1]}], got {list(matrix.shape)}")
        return _with_unit_rows(matrix.to(covariance.device, covariance.dtype).expand(*covariance.shape[:-2], *shape))


def _with_unit_rows(matrix: Tensor) -> Tensor:
    squared_norms = energy(matrix).sum(-1, keepdim=True)
    return matrix / squared_norms.clamp(min=smallest_divisor(squared_norms)).sqrt()


class Eigenbeams(Combiner):
    """The strongest eigenvectors of the covariance, mixed by a unitary inverse DFT into ports of about equal power.

    Args:
        bits: c. Each row passes the midrise quantizer with the step δ_c times the RMS of its real and imaginary
            parts. An `nn.Parameter` is learned.

    Example:
        >>> wave = torch.tensor([[1], [1j], [-1], [-1j]])
        >>> covariance = wave @ wave.mH + torch.eye(4)
        >>> (Eigenbeams(1)(covariance, 1.0) @ wave).abs().round()
        tensor([[2.]])
    """

    wants_double = True  # beside a strong interferer, single precision would lose the weak UEs' eigenvectors

    def __init__(self, ports: int, bits: Scalar = math.inf) -> None:
        super().__init__(ports)
        self.bits = check_bits(bits)

    def matrix(self, covariance: Tensor, noise_variance: Scalar) -> Tensor:
        return self._mixed(strongest_eigenvectors(covariance, self.ports))

    def from_eigenvectors(self, vectors: Tensor) -> Tensor:
        """Return what calling it does, given `ports` or more of the covariance's `strongest_eigenvectors`."""
        return _with_unit_rows(self._mixed(vectors[..., : self.ports]))

    def _mixed(self, beams: Tensor) -> Tensor:
        mixed = torch.fft.ifft(beams.mH, dim=-2, norm="ortho")
        if is_infinite(self.bits):
            return mixed
        return ADC(self.bits, per_antenna=True)(mixed)

    def macs(self, antennas: int) -> int:
        """Return the real multiply-accumulates for one matrix, once the covariance is known."""
        tridiagonal_form = 2 * antennas**3 // 3
        vectors = self.ports * antennas**2
        return COMPLEX_PRODUCT * (tridiagonal_form + vectors) + antennas * fft_macs(self.ports)


def strongest_eigenvectors(covariance: Tensor, count: int) -> Tensor:
    """Return them as columns [..., B′, count], the strongest first."""
    antennas = covariance.shape[-1]
    if count > antennas:
        raise ValueError(f"{antennas} antennas have no {count} eigenbeams")
    vectors = torch.linalg.eigh(covariance).eigenvectors.flip(-1)[..., :count]
    # Each library gives an eigenvector another phase. A real, positive first entry is the same on all.
    first = vectors[..., :1, :]
    return vectors * torch.where(first == 0, 1, first).sgn().conj()


def covariance_macs(antennas: int, samples: int) -> int:
    """Return the real multiply-accumulates for one half of a sample covariance."""
    return COMPLEX_PRODUCT * samples * antennas * (antennas + 1) // 2


def sample_covariance(covariance: Tensor, samples: int, draw: Draw) -> Tensor:
    """Return the mean of y·yᴴ over so many vectors y ~ CN(0, covariance), drawn from the Wishart law."""
    colouring = torch.linalg.cholesky_ex(covariance).L
    factor = colouring @ _wishart_factor(covariance.shape[-1], samples, draw).to(covariance.dtype)
    return factor @ factor.mH / samples


def _wishart_factor(size: int, samples: int, draw: Draw) -> Tensor:
    """Return A, for which A·Aᴴ is distributed as the sum of z·zᴴ over white vectors z."""
    if samples < size + _LEAST_DEGREES:
        return draw("covariance", (size, samples))
    # Bartlett's decomposition: Gaussian below the diagonal, and on it the roots of gamma variables.
    normal = draw("covariance", (size, size))
    gaussian = math.sqrt(2) * normal.real.diagonal(dim1=-2, dim2=-1)
    degrees = samples - torch.arange(size, device=normal.device, dtype=gaussian.dtype)
    gamma = degrees * (1 - 1 / (9 * degrees) + gaussian / (3 * degrees.sqrt())) ** 3  # Wilson and Hilferty
    return normal.tril(-1) + torch.diag_embed(gamma.sqrt())
