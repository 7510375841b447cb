"""`dse.nn.LearnedEstimator` with one UE in each lane. Spectra are in bit-reversed order, and powers in the natural."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from dse.nn.denoiser import CONTEXT, LOWEST_NOISE, NEIGHBOURS
from dse.nn.wiener import ENVELOPE_TERMS, focus, orthonormal_polynomials, positions
from dse.simulation.kernels.compiling import Array, helper, inlined, kernel
from dse.simulation.kernels.fourier import bit_reversal, transform
from dse.simulation.kernels.functions import exp, log
from dse.simulation.kernels.lanes import add_scaled, energy, get, get_lanes, product, put, put_lanes, scaled, times
from dse.simulation.kernels.network import Network, features, filter_patches, two_layers
from dse.simulation.kernels.rows import lanes_to_rows, rows_to_lanes
from dse.simulation.kernels.simd import NARROW, clamp, full, if_less, maximum, square_root

_TINY = 16 * np.sqrt(np.finfo(np.float32).tiny)


class Aperture(NamedTuple):
    """The tables for one number of antennas."""

    chirp: Array
    polynomials: Array  # [antenna, term]
    twiddles: Array
    places: Array  # of each beam in a spectrum


@lru_cache(256)
def aperture(antennas: int, beams: int) -> Aperture:
    like = torch.empty(antennas, dtype=torch.complex64, device="cpu")
    polynomials = orthonormal_polynomials(positions(like)).T.contiguous().numpy()
    twiddles = np.exp(-2j * np.pi * np.arange(beams) / beams).astype(np.complex64)
    return Aperture(focus(like).numpy(), polynomials, twiddles, bit_reversal(beams))


@inlined
def _pad(spectrum: Array, antennas: int, beams: int) -> None:
    for index in range(2 * antennas, 2 * beams):
        put(spectrum, index, full(0.0, NARROW))


@helper
def _survey(spectrum: Array, places: Array, power: Array) -> tuple[Any, Any, Any]:
    """Write the beams' `power`. Return the strongest beam, and `_flatness`."""
    total = logs = peak = strongest = full(0.0, NARROW)
    for beam in range(len(places)):
        value = energy(get_lanes(spectrum, places[beam]))
        put(power, beam, value)
        strongest = if_less(peak, value, np.float32(beam), strongest)
        peak = maximum(peak, value)
        total = total + value
    for beam in range(0, len(places), 2):
        logs = logs + log((get(power, beam) + 1e-3) * (get(power, beam + 1) + 1e-3))
    mean = maximum(total / len(places), 1.0)
    floor = logs / len(places) + 0.5772
    white = (0.15 - (log(mean) - floor)) / 0.08
    above_noise = (floor - 0.6) / 0.2
    return strongest, clamp(white, 0.0, 1.0) * clamp(above_noise, 0.0, 1.0), 1.0 - 1.0 / mean


@helper
def _around_peak(power: Array, beams: int, antennas: int, strongest: Any) -> tuple[Any, Any, Any]:
    """Return the wave at the first antenna, its turn to the next, and the mean power of the peak's neighbours."""
    out = features(6).reshape(-1, NARROW)
    put(out, 5, strongest)
    for lane in range(NARROW):
        beam = int(out[5, lane])
        total = 0.0
        left = np.sqrt(max(power[((beam - 1) & (beams - 1)) * NARROW + lane], _TINY))
        peak = np.sqrt(max(power[beam * NARROW + lane], _TINY))
        right = np.sqrt(max(power[((beam + 1) & (beams - 1)) * NARROW + lane], _TINY))
        step = 2 * np.pi / beams * (beam + (right - left) / (2 * ((peak - left) + (peak - right) + 1e-4 * peak)))
        out[0, lane], out[1, lane] = np.cos(step * (1 - antennas) / 2), np.sin(step * (1 - antennas) / 2)
        out[2, lane], out[3, lane] = np.cos(step), np.sin(step)
        for distance in range(NEIGHBOURS[0], NEIGHBOURS[1]):
            total += power[((beam - distance) & (beams - 1)) * NARROW + lane]
            total += power[((beam + distance) & (beams - 1)) * NARROW + lane]
        out[4, lane] = total / (2 * (NEIGHBOURS[1] - NEIGHBOURS[0]))
    return get_lanes(out, 0), get_lanes(out, 1), get(out, 4)


@helper
def _take_out_path(
    focused: Array, power: Array, strongest: Any, context: Array, network: Network, tables: Aperture, rest: Array
) -> None:
    antennas = len(tables.chirp)
    polynomials = tables.polynomials
    zero = full(0.0, NARROW)
    wave, turn, around = _around_peak(power, len(tables.places), antennas, strongest)
    terms = features(2 * ENVELOPE_TERMS)
    inputs = features(ENVELOPE_TERMS + 1 + CONTEXT)
    for antenna in range(antennas):
        put_lanes(rest, antenna, wave)
        envelope = product(get_lanes(focused, antenna), (wave[0], 0.0 - wave[1]))
        for term in range(ENVELOPE_TERMS):
            put_lanes(terms, term, add_scaled(get_lanes(terms, term), envelope, polynomials[antenna, term]))
        wave = product(wave, turn)
    for term in range(ENVELOPE_TERMS):
        put(inputs, term, log(energy(get_lanes(terms, term)) * antennas + 0.5) * 0.5)
    put(inputs, ENVELOPE_TERMS, log(around + 0.5))
    for index in range(CONTEXT):
        put(inputs, ENVELOPE_TERMS + 1 + index, get(context, index))
    logits = two_layers(network.gate_in, network.gate_out, inputs)
    for term in range(ENVELOPE_TERMS):
        gain = 1.0 / (exp(1.0 - get(logits, term) - get(inputs, term) * 2.0) + 1.0)
        put_lanes(terms, term, scaled(get_lanes(terms, term), gain))
    for antenna in range(antennas):
        envelope = zero, zero
        for term in range(ENVELOPE_TERMS):
            envelope = add_scaled(envelope, get_lanes(terms, term), polynomials[antenna, term])
        path = product(envelope, get_lanes(rest, antenna))
        put_lanes(rest, antenna, add_scaled(get_lanes(focused, antenna), path, -1.0))


@helper
def _filter(
    spectrum: Array, rest: Array, context: Array, network: Network, places: Array, levels: Array, room: Array
) -> None:
    """Leave the filtered spectrum in `rest`."""
    patch = network.patch
    for beam in range(len(places)):
        own = get_lanes(rest, places[beam])
        at = 2 * beam - (beam & (patch - 1))
        put(levels, at, log(energy(own) + 0.5))
        put(levels, at + patch, log(energy(add_scaled(get_lanes(spectrum, places[beam]), own, -1.0)) + 0.5))
    # The head's padding spills into the next patch, whose levels have been read by then.
    filter_patches(network, levels, len(places) // patch, context, room[0], room[1])
    for beam in range(len(places)):
        own = get_lanes(rest, places[beam])
        at = 2 * beam - (beam & (patch - 1))
        path = add_scaled(get_lanes(spectrum, places[beam]), own, -1.0)
        power = energy(own) + 0.5
        rest_gain = power / (power + exp(1.0 - get(levels, at)))
        path_gain = get(levels, at + patch) / square_root(energy(path) + 0.5) + 1.0
        put_lanes(rest, places[beam], add_scaled(scaled(own, rest_gain), path, path_gain))


@kernel
def estimate_learned(rows: Array, first: int, stated: float, network: Network, tables: Aperture) -> None:
    """Apply the estimator in place to the antennas from `first`."""
    antennas = len(tables.chirp)
    beams = len(tables.places)
    skip = first % NARROW
    zero = full(0.0, NARROW)
    given = features(2 * (antennas + 2 * NARROW))
    focused = features(2 * antennas)
    context = features(CONTEXT)
    spectrum = features(2 * beams)
    rest = features(2 * beams)
    levels = features(2 * beams)
    room = features(2 * (beams // network.patch * network.width + NARROW)).reshape(2, -1)
    inverse_twiddles = np.conj(tables.twiddles)
    for row in range(0, len(rows), NARROW):
        rows_to_lanes(rows, row, first, first + antennas, given)
        power = zero
        for antenna in range(antennas):
            power = power + energy(get_lanes(given, skip + antenna))
        power = power / antennas
        variance = maximum(power * LOWEST_NOISE + _TINY, stated)
        unit = square_root(variance * antennas)
        put(context, 0, clamp(log(variance), -7.0, 5.0) * 0.5)
        put(context, 1, log(power / variance + 0.5) * 0.5)
        put(context, 2, zero + 4 / np.sqrt(antennas))
        put(context, 3, zero + (8 * antennas / beams - 4))
        inverse = 1.0 / unit
        for antenna in range(antennas):
            real, imag = get_lanes(given, skip + antenna)
            value = times((real * inverse, (0.0 - imag) * inverse), tables.chirp[antenna])  # rows are conjugate
            put_lanes(focused, antenna, value)
            put_lanes(spectrum, antenna, value)
        _pad(spectrum, antennas, beams)
        transform(spectrum, tables.twiddles, True)
        strongest, flat, flat_gain = _survey(spectrum, tables.places, levels)
        _take_out_path(focused, levels, strongest, context, network, tables, rest)
        _pad(rest, antennas, beams)
        transform(rest, tables.twiddles, True)
        _filter(spectrum, rest, context, network, tables.places, levels, room)
        transform(rest, inverse_twiddles, False)
        fading = stated / variance
        of_filtered = (1.0 - flat) * unit * fading / beams
        of_given = 1.0 - fading + flat * flat_gain * fading
        for antenna in range(antennas):
            real, imag = times(get_lanes(rest, antenna), tables.chirp[antenna].conjugate())
            kept = scaled(get_lanes(given, skip + antenna), of_given)
            put_lanes(given, skip + antenna, add_scaled(kept, (real, 0.0 - imag), of_filtered))
        lanes_to_rows(given, rows, row, first, first + antennas)
