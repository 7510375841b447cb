"""The layers of `dse.nn.LearnedEstimator`, with one UE in each lane. Features are [feature, lane]."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from dse.nn.denoiser import DILATIONS, LearnedEstimator
from dse.simulation.kernels.compiling import Array, aligned, helper, inlined
from dse.simulation.kernels.functions import exp
from dse.simulation.kernels.lanes import get, put
from dse.simulation.kernels.simd import NARROW, full, multiply_add

_OUTPUTS = 8  # that are summed at a time


class Network(NamedTuple):
    """Each layer is [1 + input, output]: the bias and then the weights, padded with zeros to whole `_OUTPUTS`."""

    gate_in: Array
    gate_out: Array
    embedding: Array
    summary_in: Array
    summary_out: Array
    convolutions: Array  # [layer, …]
    head: Array
    width: int
    patch: int

    @classmethod
    def of(cls, estimator: LearnedEstimator) -> "Network":
        def packed(layer: nn.Module) -> Array:
            assert isinstance(layer, nn.Linear)
            table = torch.cat([layer.bias[None], layer.weight.T]).numpy(force=True)
            return np.ascontiguousarray(np.pad(table, ((0, 0), (0, -layer.out_features % _OUTPUTS))))

        gate = estimator.gate
        summary = estimator.summary
        first = map(packed, (gate[0], gate[2], estimator.embedding, summary[0], summary[2]))
        convolutions = np.stack([packed(layer) for layer in estimator.convolutions])
        return cls._make([*first, convolutions, packed(estimator.head), estimator.width, estimator.patch])


@helper
def features(count: int) -> Array:
    """Return zeros, with room for a layer's padding."""
    return aligned((count + _OUTPUTS) * NARROW, np.float32)


@inlined
def _silu(value: Any) -> Any:
    return value / (exp(0.0 - value) + 1.0)


@inlined
def _four(sums: Any, value: Any, layer: Array, row: Any, column: Any) -> Any:
    return (
        multiply_add(value, layer[row, column], sums[0]),
        multiply_add(value, layer[row, column + np.uint64(1)], sums[1]),
        multiply_add(value, layer[row, column + np.uint64(2)], sums[2]),
        multiply_add(value, layer[row, column + np.uint64(3)], sums[3]),
    )


@helper
def _linear(layer: Array, inputs: Array, at: int, out: Array, out_at: int) -> None:
    zero = full(0.0, NARROW)
    one = full(1.0, NARROW)
    for first in range(0, layer.shape[1], _OUTPUTS):
        left = np.uint64(first)
        right = np.uint64(first + 4)
        low = _four((zero, zero, zero, zero), one, layer, 0, left)
        high = _four((zero, zero, zero, zero), one, layer, 0, right)
        for row in range(1, len(layer)):
            value = get(inputs, at + row - 1)
            low = _four(low, value, layer, np.uint64(row), left)
            high = _four(high, value, layer, np.uint64(row), right)
        for index in range(4):
            put(out, out_at + first + index, low[index])
            put(out, out_at + first + 4 + index, high[index])


@helper
def two_layers(first: Array, second: Array, inputs: Array) -> Array:
    hidden = features(first.shape[1])
    out = features(second.shape[1])
    _linear(first, inputs, 0, hidden, 0)
    for index in range(first.shape[1]):
        put(hidden, index, _silu(get(hidden, index)))
    _linear(second, hidden, 0, out, 0)
    return out


@helper
def _add_summary(network: Network, hidden: Array, patches: int, context: Array) -> None:
    width = network.width
    inputs = features(len(network.summary_in))
    for index in range(width):
        total = full(0.0, NARROW)
        for patch in range(patches):
            total = total + _silu(get(hidden, patch * width + index))
        put(inputs, index, total / patches)
    for index in range(len(network.summary_in) - 1 - width):
        put(inputs, width + index, get(context, index))
    summary = two_layers(network.summary_in, network.summary_out, inputs)
    for patch in range(patches):
        for index in range(width):
            put(hidden, patch * width + index, get(hidden, patch * width + index) + get(summary, index))


@helper
def filter_patches(network: Network, levels: Array, patches: int, context: Array, hidden: Array, active: Array) -> None:
    """Replace `levels` [patch, rest/path, beam] by the head's output. The last two arguments are room."""
    width = network.width
    size = 2 * network.patch
    around = features(3 * width)
    change = features(width)
    for patch in range(patches):
        _linear(network.embedding, levels, patch * size, hidden, patch * width)
    for layer in range(len(network.convolutions) + 1):
        for index in range(patches * width):
            put(active, index, _silu(get(hidden, index)))
        if layer == len(network.convolutions):
            break
        weights = network.convolutions[layer]
        distance = DILATIONS[layer % len(DILATIONS)]
        for patch in range(patches):
            for side in range(3):
                neighbour = (patch + (side - 1) * distance) & (patches - 1)
                for index in range(width):
                    put(around, side * width + index, get(active, neighbour * width + index))
            _linear(weights, around, 0, change, 0)
            for index in range(width):
                put(hidden, patch * width + index, get(hidden, patch * width + index) + get(change, index))
        if layer == 0:
            _add_summary(network, hidden, patches, context)
    for patch in range(patches):
        _linear(network.head, active, patch * width, levels, patch * size)
