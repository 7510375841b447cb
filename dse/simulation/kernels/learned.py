"""`dse.nn.LearnedEstimator` with one UE in each lane. That class explains the method and its constants.

Complex arrays are [antenna or beam, real/imaginary, lane], and real ones [beam or feature, lane]. Spectra are in
bit-reversed order, and powers in the natural one. Both are in units of the noise.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch

from dse.nn.denoiser import CONTEXT, LOWEST_NOISE, NEIGHBOURS
from dse.nn.wiener import ENVELOPE_TERMS, focus, orthonormal_polynomials, positions
from dse.simulation.kernels.compiling import Array, helper, inlined, kernel
from dse.simulation.kernels.fourier import bit_reversal, transform
from dse.simulation.kernels.functions import exp, log
from dse.simulation.kernels.lanes import (
    Complex,
    add_scaled,
    complex_zero,
    conjugate,
    energy,
    get,
    get_lanes,
    product,
    put,
    put_lanes,
    scaled,
    times,
)
from dse.simulation.kernels.network import Network, features, filter_patches, two_layers
from dse.simulation.kernels.rows import lanes_to_rows, rows_to_lanes
from dse.simulation.kernels.simd import NARROW, Vector, clamp, full, if_less, maximum, square_root

_TINY = 16 * np.sqrt(np.finfo(np.float32).tiny)
_EULER = 0.5772


class Aperture(NamedTuple):
    """The tables for one number of antennas."""

    chirp: Array  # [antenna], from `dse.nn.wiener.focus`
    polynomials: Array  # [antenna, term], of a path's envelope
    twiddles: Array  # [beam]
    places: Array  # [beam]: where it is in a spectrum


class _Survey(NamedTuple):
    """What a spectrum shows as a whole."""

    strongest: Vector  # the index of its strongest beam
    flatness: Vector  # how surely it is white and above the noise, from 0 to 1
    flat_gain: Vector  # its Wiener gain if so


class _Peak(NamedTuple):
    """The plane wave of a spectrum's peak."""

    wave: Complex  # at the first antenna
    turn: Complex  # from each antenna to the next
    power_around: Vector  # the mean over the peak's `NEIGHBOURS`


@lru_cache(256)
def aperture(antennas: int, beams: int) -> Aperture:
    """Return the tables for so many antennas, and their oversampled DFT."""
    like = torch.empty(antennas, dtype=torch.complex64, device="cpu")
    return Aperture(
        chirp=focus(like).numpy(),
        polynomials=orthonormal_polynomials(positions(like)).T.contiguous().numpy(),
        twiddles=np.exp(-2j * np.pi * np.arange(beams) / beams).astype(np.complex64),
        places=bit_reversal(beams),
    )


@inlined
def _pad(spectrum: Array, antennas: int, beams: int) -> None:
    """Write zeros behind the antennas, for the oversampled DFT."""
    for index in range(2 * antennas, 2 * beams):
        put(spectrum, index, full(0.0, NARROW))


@helper
def _survey(spectrum: Array, places: Array, power: Array) -> _Survey:
    """Write the beams' `power`, and return what `dse.nn.denoiser._flatness` and the search for the peak find in it."""
    beams = len(places)
    total = sum_of_logs = peak = strongest = full(0.0, NARROW)
    for beam in range(beams):
        value = energy(get_lanes(spectrum, places[beam]))
        put(power, beam, value)
        strongest = if_less(peak, value, np.float32(beam), strongest)
        peak = maximum(peak, value)
        total = total + value
    for beam in range(0, beams, 2):  # two beams share a logarithm
        sum_of_logs = sum_of_logs + log((get(power, beam) + 1e-3) * (get(power, beam + 1) + 1e-3))
    mean = maximum(total / beams, 1.0)
    floor = sum_of_logs / beams + _EULER
    white = (0.15 - (log(mean) - floor)) / 0.08
    above_noise = (floor - 0.6) / 0.2
    flatness = clamp(white, 0.0, 1.0) * clamp(above_noise, 0.0, 1.0)
    return _Survey(strongest, flatness, 1.0 - 1.0 / mean)


@inlined
def _place(beam: int, beams: int, lane: int) -> int:
    """Return the flat index in [beam, lane]. The beams, a power of two, form a circle."""
    return (beam & (beams - 1)) * NARROW + lane


@helper
def _fit_peak(power: Array, beams: int, antennas: int, strongest: Vector) -> _Peak:
    """Find the peak between the beams, by a parabola through three magnitudes. Each lane has its own beam."""
    by_lane = features(6).reshape(-1, NARROW)
    wave = by_lane[0:2]
    turn = by_lane[2:4]
    power_around = by_lane[4]
    peak_beams = by_lane[5]
    put(peak_beams, 0, strongest)
    nearest, furthest = NEIGHBOURS
    for lane in range(NARROW):
        beam = int(peak_beams[lane])
        left = np.sqrt(max(power[_place(beam - 1, beams, lane)], _TINY))
        peak = np.sqrt(max(power[_place(beam, beams, lane)], _TINY))
        right = np.sqrt(max(power[_place(beam + 1, beams, lane)], _TINY))
        curvature = (peak - left) + (peak - right) + 1e-4 * peak
        offset = (right - left) / (2 * curvature)
        phase_step = 2 * np.pi / beams * (beam + offset)
        first_phase = phase_step * (1 - antennas) / 2
        wave[0, lane] = np.cos(first_phase)
        wave[1, lane] = np.sin(first_phase)
        turn[0, lane] = np.cos(phase_step)
        turn[1, lane] = np.sin(phase_step)
        total = 0.0
        for distance in range(nearest, furthest):
            total += power[_place(beam - distance, beams, lane)]
            total += power[_place(beam + distance, beams, lane)]
        power_around[lane] = total / (2 * (furthest - nearest))
    return _Peak(get_lanes(wave, 0), get_lanes(turn, 0), get(power_around, 0))


@helper
def _take_out_path(
    focused: Array, power: Array, strongest: Vector, context: Array, network: Network, tables: Aperture, rest: Array
) -> None:
    """Write y − d to `rest` [antenna], for the estimate y in `focused` and its gated strongest path d.

    The path is a plane wave times an envelope, which is a sum of polynomials.
    """
    antennas = len(tables.chirp)
    polynomials = tables.polynomials
    peak = _fit_peak(power, len(tables.places), antennas, strongest)
    terms = features(2 * ENVELOPE_TERMS)
    inputs = features(ENVELOPE_TERMS + 1 + CONTEXT)

    # Fit the envelope's terms. Meanwhile `rest` keeps the wave.
    wave = peak.wave
    for antenna in range(antennas):
        put_lanes(rest, antenna, wave)
        envelope = product(get_lanes(focused, antenna), conjugate(wave))
        for term in range(ENVELOPE_TERMS):
            put_lanes(terms, term, add_scaled(get_lanes(terms, term), envelope, polynomials[antenna, term]))
        wave = product(wave, peak.turn)

    # Scale each term by its gate.
    for term in range(ENVELOPE_TERMS):
        strength = log(energy(get_lanes(terms, term)) * antennas + 0.5)
        put(inputs, term, strength * 0.5)
    put(inputs, ENVELOPE_TERMS, log(peak.power_around + 0.5))
    for index in range(CONTEXT):
        put(inputs, ENVELOPE_TERMS + 1 + index, get(context, index))
    logits = two_layers(network.gate_in, network.gate_out, inputs)
    for term in range(ENVELOPE_TERMS):
        strength = get(inputs, term) * 2.0
        gate = 1.0 / (exp(1.0 - get(logits, term) - strength) + 1.0)
        put_lanes(terms, term, scaled(get_lanes(terms, term), gate))

    for antenna in range(antennas):
        envelope = complex_zero()
        for term in range(ENVELOPE_TERMS):
            envelope = add_scaled(envelope, get_lanes(terms, term), polynomials[antenna, term])
        path = product(envelope, get_lanes(rest, antenna))
        put_lanes(rest, antenna, add_scaled(get_lanes(focused, antenna), path, -1.0))


@helper
def _filter(
    spectrum: Array, rest: Array, context: Array, network: Network, places: Array, levels: Array, room: Array
) -> None:
    """Replace `rest` = F(y − d) by a·F(y − d) + b·Fd, with the network's gains a and b. `spectrum` is Fy.

    `levels` is room for the network's input and output [patch, rest/path, beam], and `room` for its features.
    """
    patch = network.patch
    for beam in range(len(places)):
        of_rest = get_lanes(rest, places[beam])
        at = 2 * beam - (beam & (patch - 1))  # its place in `levels`
        put(levels, at, log(energy(of_rest) + 0.5))
        of_path = add_scaled(get_lanes(spectrum, places[beam]), of_rest, -1.0)
        put(levels, at + patch, log(energy(of_path) + 0.5))
    # The head's padding spills into the next patch, whose levels have been read by then.
    filter_patches(network, levels, len(places) // patch, context, room[0], room[1])
    for beam in range(len(places)):
        of_rest = get_lanes(rest, places[beam])
        at = 2 * beam - (beam & (patch - 1))
        of_path = add_scaled(get_lanes(spectrum, places[beam]), of_rest, -1.0)
        rest_power = energy(of_rest) + 0.5
        rest_gain = rest_power / (rest_power + exp(1.0 - get(levels, at)))
        path_gain = get(levels, at + patch) / square_root(energy(of_path) + 0.5) + 1.0
        put_lanes(rest, places[beam], add_scaled(scaled(of_rest, rest_gain), of_path, path_gain))


@inlined
def _put_context(context: Array, power: Vector, variance: Vector, antennas: int, beams: int) -> None:
    """Write the noise level, the SNR, and the array's size and share of the DFT, as `LearnedEstimator._context`."""
    zero = full(0.0, NARROW)
    put(context, 0, clamp(log(variance), -7.0, 5.0) * 0.5)
    put(context, 1, log(power / variance + 0.5) * 0.5)
    put(context, 2, zero + 4 / np.sqrt(antennas))
    put(context, 3, zero + (8 * antennas / beams - 4))


@kernel
def estimate_learned(rows: Array, first: int, error_variance: float, network: Network, tables: Aperture) -> None:
    """Apply the estimator in place: y becomes F⁻¹(a·F(y − d) + b·Fd), with its strongest path d.

    Args:
        rows: The least-squares estimate, with the active antennas from `first` on.
        error_variance: Its E0.
    """
    antennas = len(tables.chirp)
    beams = len(tables.places)
    skip = first % NARROW  # where `rows_to_lanes` puts the first antenna
    given = features(2 * (antennas + 2 * NARROW))
    focused = features(2 * antennas)
    context = features(CONTEXT)
    spectrum = features(2 * beams)
    rest = features(2 * beams)
    levels = features(2 * beams)  # at first the beams' powers
    room = features(2 * (beams // network.patch * network.width + NARROW)).reshape(2, -1)
    inverse_twiddles = np.conj(tables.twiddles)
    for row in range(0, len(rows), NARROW):
        rows_to_lanes(rows, row, first, first + antennas, given)
        power = full(0.0, NARROW)
        for antenna in range(antennas):
            power = power + energy(get_lanes(given, skip + antenna))
        power = power / antennas
        variance = maximum(power * LOWEST_NOISE + _TINY, error_variance)
        unit = square_root(variance * antennas)  # the noise on a beam
        _put_context(context, power, variance, antennas, beams)

        per_unit = 1.0 / unit
        for antenna in range(antennas):
            estimate = conjugate(get_lanes(given, skip + antenna))  # rows are conjugate
            value = times(scaled(estimate, per_unit), tables.chirp[antenna])
            put_lanes(focused, antenna, value)
            put_lanes(spectrum, antenna, value)
        _pad(spectrum, antennas, beams)
        transform(spectrum, tables.twiddles, forward=True)
        survey = _survey(spectrum, tables.places, levels)
        _take_out_path(focused, levels, survey.strongest, context, network, tables, rest)
        _pad(rest, antennas, beams)
        transform(rest, tables.twiddles, forward=True)
        _filter(spectrum, rest, context, network, tables.places, levels, room)
        transform(rest, inverse_twiddles, forward=False)

        # A flat spectrum takes one Wiener gain instead, and beyond the trained SNRs the whole correction fades.
        fading = error_variance / variance
        of_filtered = (1.0 - survey.flatness) * unit * fading / beams
        of_given = 1.0 - fading + survey.flatness * survey.flat_gain * fading
        for antenna in range(antennas):
            filtered = times(get_lanes(rest, antenna), tables.chirp[antenna].conjugate())
            kept = scaled(get_lanes(given, skip + antenna), of_given)
            put_lanes(given, skip + antenna, add_scaled(kept, conjugate(filtered), of_filtered))
        lanes_to_rows(given, rows, row, first, first + antennas)
