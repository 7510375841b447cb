"""The sum of spherical waves over an array: nearly all the cost of drawing an mmMAGIC channel."""

import numpy as np
import torch
from torch import Tensor

from dse.simulation.kernels.simd import (
    NARROW,
    Array,
    floor,
    full,
    kernel,
    load,
    maximum,
    multiply_add,
    square_root,
    store,
)


@kernel
def _sum_waves(sources: Array, amplitude: Array, turns: Array, element: Array, out: Array) -> None:
    for row in range(len(sources)):
        for first in range(0, len(element), NARROW):
            position = load(element, first, NARROW)
            real = imag = full(0.0, NARROW)
            for path in range(sources.shape[1]):
                along, centre = sources[row, path, 0], sources[row, path, 1]
                gap = position * (position - (along + along))
                phase = turns[row, path] - gap / (square_root(maximum(gap + centre * centre, 0.0)) + centre)
                # Taylor series for half the angle, within ±π/2, then the double-angle formulas.
                x = (phase - floor(phase + 0.5)) * np.pi
                square = x * x
                sine, cosine = full(-1 / 39916800, NARROW), full(-1 / 3628800, NARROW)
                for odd, even in (
                    (1 / 362880, 1 / 40320),
                    (-1 / 5040, -1 / 720),
                    (1 / 120, 1 / 24),
                    (-1 / 6, -1 / 2),
                    (1.0, 1.0),
                ):
                    sine, cosine = multiply_add(sine, square, odd), multiply_add(cosine, square, even)
                sine = sine * x
                real = multiply_add(cosine * cosine - sine * sine, amplitude[row, path], real)
                imag = multiply_add(sine * cosine, amplitude[row, path] + amplitude[row, path], imag)
            store(out, 2 * row * len(element) + first, real)
            store(out, (2 * row + 1) * len(element) + first, imag)


def fast_sum_of_waves(sources: Tensor, amplitude: Tensor, turns: Tensor, element: Tensor) -> Tensor:
    """Stand in for `dse.channels.mmmagic.sum_of_waves` on the CPU."""
    padded = np.pad(element.numpy(), (0, -len(element) % NARROW))
    out = np.empty((len(sources), 2, len(padded)), np.float32)
    _sum_waves(sources.numpy(), amplitude.numpy(), turns.numpy(), padded, out)
    return torch.complex(*torch.from_numpy(out[..., : len(element)]).unbind(1))
