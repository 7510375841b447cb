"""The layers of `dse.nn.LearnedEstimator`, with one UE in each lane. Features are [feature, lane]."""

from typing import NamedTuple

import numpy as np
import torch
from torch import nn

from dse.nn.denoiser import DILATIONS, LearnedEstimator
from dse.simulation.kernels.compiling import Array, aligned, helper, inlined
from dse.simulation.kernels.functions import exp
from dse.simulation.kernels.lanes import get, put
from dse.simulation.kernels.simd import NARROW, Vector, full, multiply_add

_OUTPUTS = 8  # that are summed at a time
_FourSums = tuple[Vector, Vector, Vector, Vector]  # of neighbouring outputs


class Network(NamedTuple):
    """Each layer is [1 + input, output]: the bias and then the weights, padded with zeros to whole `_OUTPUTS`."""

    gate_in: Array
    gate_out: Array
    embedding: Array
    summary_in: Array
    summary_out: Array
    convolutions: Array  # [layer, …]
    head: Array
    width: int  # features for each patch
    patch: int  # beams in a patch

    @classmethod
    def of(cls, estimator: LearnedEstimator) -> "Network":
        return cls(
            gate_in=_packed(estimator.gate[0]),
            gate_out=_packed(estimator.gate[2]),
            embedding=_packed(estimator.embedding),
            summary_in=_packed(estimator.summary[0]),
            summary_out=_packed(estimator.summary[2]),
            convolutions=np.stack([_packed(layer) for layer in estimator.convolutions]),
            head=_packed(estimator.head),
            width=estimator.width,
            patch=estimator.patch,
        )


def _packed(layer: nn.Module) -> Array:
    assert isinstance(layer, nn.Linear)
    table = torch.cat([layer.bias[None], layer.weight.T]).numpy(force=True)
    padding = -layer.out_features % _OUTPUTS
    return np.ascontiguousarray(np.pad(table, ((0, 0), (0, padding))))


@helper
def features(count: int) -> Array:
    """Return zeros [feature, lane] as a flat array, with room for a layer's padding."""
    return aligned((count + _OUTPUTS) * NARROW, np.float32)


@inlined
def _silu(value: Vector) -> Vector:
    """Return x/(1 + e^−x)."""
    return value / (exp(0.0 - value) + 1.0)


@inlined
def _add_to_four(sums: _FourSums, value: Vector, layer: Array, row: int | np.uint64, column: np.uint64) -> _FourSums:
    """Add one input times its weights to the sums of the four outputs from `column` on."""
    return (
        multiply_add(value, layer[row, column], sums[0]),
        multiply_add(value, layer[row, column + np.uint64(1)], sums[1]),
        multiply_add(value, layer[row, column + np.uint64(2)], sums[2]),
        multiply_add(value, layer[row, column + np.uint64(3)], sums[3]),
    )


@helper
def _linear(layer: Array, inputs: Array, at: int, out: Array, out_at: int) -> None:
    """Write bias + weights·inputs, padding included. The inputs start at the feature `at`, the outputs at `out_at`."""
    zero = full(0.0, NARROW)
    zeros = (zero, zero, zero, zero)
    one = full(1.0, NARROW)  # the bias's input
    for first in range(0, layer.shape[1], _OUTPUTS):
        low_column = np.uint64(first)
        high_column = np.uint64(first + 4)
        low = _add_to_four(zeros, one, layer, 0, low_column)
        high = _add_to_four(zeros, one, layer, 0, high_column)
        for row in range(1, len(layer)):
            value = get(inputs, at + row - 1)
            low = _add_to_four(low, value, layer, np.uint64(row), low_column)
            high = _add_to_four(high, value, layer, np.uint64(row), high_column)
        for index in range(4):
            put(out, out_at + first + index, low[index])
            put(out, out_at + first + 4 + index, high[index])


@helper
def two_layers(first: Array, second: Array, inputs: Array) -> Array:
    """Return the features second(silu(first(inputs)))."""
    hidden = features(first.shape[1])
    out = features(second.shape[1])
    _linear(first, inputs, 0, hidden, 0)
    for index in range(first.shape[1]):
        put(hidden, index, _silu(get(hidden, index)))
    _linear(second, hidden, 0, out, 0)
    return out


@helper
def _add_summary(network: Network, hidden: Array, patches: int, context: Array) -> None:
    """Add to each patch of `hidden` [patch, feature] what the summary makes of the context and of their mean silu."""
    width = network.width
    inputs = features(len(network.summary_in))
    for index in range(width):
        total = full(0.0, NARROW)
        for patch in range(patches):
            total = total + _silu(get(hidden, patch * width + index))
        put(inputs, index, total / patches)
    context_size = len(network.summary_in) - 1 - width
    for index in range(context_size):
        put(inputs, width + index, get(context, index))
    summary = two_layers(network.summary_in, network.summary_out, inputs)
    for patch in range(patches):
        for index in range(width):
            at = patch * width + index
            put(hidden, at, get(hidden, at) + get(summary, index))


@helper
def filter_patches(network: Network, levels: Array, patches: int, context: Array, hidden: Array, active: Array) -> None:
    """Run the embedding, the dilated circular convolutions and the head of `LearnedEstimator._filter`.

    Args:
        levels: The log powers [patch, rest/path, beam]. They are replaced by the head's output.
        patches: Their number, a power of two.
        hidden, active: Room for the features [patch, feature], before and after the silu.
    """
    width = network.width
    size = 2 * network.patch
    around = features(3 * width)  # a patch between its two neighbours
    change = features(width)
    for patch in range(patches):
        _linear(network.embedding, levels, patch * size, hidden, patch * width)
    for layer in range(len(network.convolutions) + 1):
        for index in range(patches * width):
            put(active, index, _silu(get(hidden, index)))
        if layer == len(network.convolutions):  # the head needs only the activation
            break
        weights = network.convolutions[layer]
        distance = DILATIONS[layer % len(DILATIONS)]
        for patch in range(patches):
            for side in range(3):
                neighbour = (patch + (side - 1) * distance) & (patches - 1)  # around the circle
                for index in range(width):
                    put(around, side * width + index, get(active, neighbour * width + index))
            _linear(weights, around, 0, change, 0)
            for index in range(width):
                at = patch * width + index
                put(hidden, at, get(hidden, at) + get(change, index))
        if layer == 0:
            _add_summary(network, hidden, patches, context)
    for patch in range(patches):
        _linear(network.head, active, patch * width, levels, patch * size)
