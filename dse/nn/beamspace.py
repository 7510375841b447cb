"""The combiner that takes the strongest beams of the array's DFT, and what that DFT costs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from dse.nn._arguments import Scalar, real_dtype
from dse.nn.combiners import COVARIANCE_SAMPLES, Combiner, whole_number
from dse.nn.operations import SQUARED_MAGNITUDE


class Operations(NamedTuple):
    """Real ones, for each sample in time."""

    additions: int
    multiplications: int


class Beamspace(Combiner):
    """The strongest beams of the array's DFT, the strongest first. On a panel the DFT has two dimensions.

    With R rows, the DFT has R × ⌈B′/R⌉ points. Its beams are orthogonal if R divides B′, also where the active
    antennas start inside a column. Otherwise it is padded with fewer than R zeros, and they are nearly so.

    Args:
        rows: Of the panel, whose antennas are numbered column by column. By default a study gives its
            `channel.array_rows`, and elsewhere the array is a line.
        antennas: B, of which the inputs are the middle B′. That tells where they cut a column. By default a study
            gives its own, and elsewhere the inputs start with a whole column.

    Example:
        >>> wave = torch.tensor([[1], [1j], [-1], [-1j]])
        >>> covariance = wave @ wave.mH + torch.eye(4)
        >>> (Beamspace(2)(covariance, 1.0) @ wave).abs().round()
        tensor([[2.],
                [0.]])
    """

    needs_covariance = False
    wants_double = True  # beside a strong interferer, single precision would lose the weak beams' powers

    def __init__(self, ports: int, rows: int | None = None, antennas: int | None = None) -> None:
        super().__init__(ports)
        self.rows = None if rows is None else whole_number("rows", rows)
        self.antennas = None if antennas is None else whole_number("antennas", antennas)
        if self.rows and self.antennas and self.antennas % self.rows:
            raise ValueError(f"{rows} rows do not divide the {antennas} antennas")

    def matrix(self, covariance: Tensor, noise_variance: Scalar) -> Tensor:
        inputs = covariance.shape[-1]
        if self.ports > inputs:
            raise ValueError(f"{inputs} antennas have no {self.ports} beams")
        beams = self._beams(covariance)
        powers = ((beams @ covariance.detach()) * beams.conj()).real.sum(-1)
        return beams[powers.topk(self.ports).indices]

    def operations(self, antennas: int) -> Operations:
        """Return those of the whole DFT. Any beam may be among the strongest, so a circuit can leave none out."""
        return _in_two_dimensions(*self._points(antennas))

    def macs(self, antennas: int, samples: int = COVARIANCE_SAMPLES) -> int:
        """Return the real multiply-accumulates for the powers of the beams, which the DFT gives anyway."""
        return SQUARED_MAGNITUDE * math.prod(self._points(antennas)) * samples

    def _points(self, inputs: int) -> tuple[int, int]:
        """Return the DFT's numbers of rows and of columns."""
        rows = min(self.rows or 1, inputs)
        return rows, math.ceil(inputs / rows)

    def _beams(self, covariance: Tensor) -> Tensor:
        """Return the DFT's rows [beams, B′]."""
        inputs = covariance.shape[-1]
        antennas = self.antennas or inputs
        if inputs > antennas:
            raise ValueError(f"an array of {antennas} antennas cannot give {inputs} inputs")
        rows, columns = self._points(inputs)
        antenna = (antennas - inputs) // 2 + torch.arange(inputs, device=covariance.device)
        beam = torch.arange(rows * columns, device=covariance.device)
        vertical = torch.outer(beam, antenna) % rows
        horizontal = torch.outer(beam // rows, antenna // rows) % columns
        dtype = real_dtype(covariance)
        turns = vertical.to(dtype) / rows + horizontal.to(dtype) / columns
        return torch.polar(torch.ones_like(turns), -2 * math.pi * turns)


def dft_operations(length: int) -> Operations:
    """Return the operations of a fast complex DFT, in which the factors ±1 and ±j cost nothing.

    Example:
        >>> dft_operations(8)
        Operations(additions=52, multiplications=4)
    """
    if length == 1:
        return Operations(0, 0)
    prime = next(factor for factor in range(2, length + 1) if length % factor == 0)
    prime_power = math.gcd(length, prime**length)
    if prime_power < length:  # coprime lengths need no twiddles (Good and Thomas)
        return _in_two_dimensions(prime_power, length // prime_power)
    if prime == 2:
        return _split_radix(length)
    if prime == length:  # the sums and differences of mirrored inputs meet real cosines and sines
        pairs = length // 2
        return Operations(additions=4 * pairs**2 + 8 * pairs, multiplications=4 * pairs**2)
    rest = length // prime
    twiddles = (prime - 1) * (rest - 1)
    stages = _in_two_dimensions(prime, rest)
    return Operations(stages.additions + 2 * twiddles, stages.multiplications + 4 * twiddles)


def _split_radix(length: int) -> Operations:
    """The counts for a power of two, by Sorensen, Heideman and Burrus (1986)."""
    stages = length.bit_length() - 1
    sign = (-1) ** stages
    additions = (24 * length * stages - 16 * length + 18 - 2 * sign) // 9
    multiplications = (12 * length * stages - 38 * length + 54 + 2 * sign) // 9
    return Operations(additions, multiplications)


def _in_two_dimensions(rows: int, columns: int) -> Operations:
    of_a_column = dft_operations(rows)
    of_a_row = dft_operations(columns)
    additions = columns * of_a_column.additions + rows * of_a_row.additions
    multiplications = columns * of_a_column.multiplications + rows * of_a_row.multiplications
    return Operations(additions, multiplications)
