"""How the energy of an equalizer's row and of an FFT's butterfly grows with their widths, at gate level.

Only ratios are printed. A 180 nm library without a layout says nothing about a modern chip's watts.
"""

import itertools
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from benchmarks.common import Options, show
from benchmarks.gates import butterfly, equalizer
from benchmarks.gates.library import Library
from benchmarks.gates.netlist import synthesize
from benchmarks.gates.simulation import Energy, Floats, simulate
from benchmarks.gates.tools import LIBERTY, require_tools

STRETCHES = 8
ROW_WIDTHS = tuple(itertools.product((1, 2, 4, 7), (1, 3, 6)))  # (q, k)
REFERENCE = (7, 3)  # the widest design behind the paper's fit
BUTTERFLY_WIDTHS = (5, 6, 7, 8, 10, 12)


class Measured(NamedTuple):
    widths: tuple[int, ...]
    cells: int
    energy: Energy
    formula: float


def run(options: Options) -> None:
    require_tools()
    library = Library(LIBERTY)
    generator = torch.Generator().manual_seed(0)
    link = equalizer.draw_link(STRETCHES, generator)
    carrier = butterfly.draw_carrier(STRETCHES, generator)
    print(f"Each ratio is the netlist's energy over the formula's, relative to the row with (q, k) = {REFERENCE}.")
    print(f"± is a 95% interval from {STRETCHES} independent stretches of the stimulus.\n", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        rows = {(q, k): _measure_row(link, q, k, library, Path(folder)) for q, k in ROW_WIDTHS}
        _report("equalizer row", ["q", "k"], list(rows.values()), rows[REFERENCE])
        butterflies = [_measure_butterfly(carrier, bits, library, Path(folder)) for bits in BUTTERFLY_WIDTHS]
        _report("butterfly", ["b"], butterflies, rows[REFERENCE])
    print("Every netlist gave the words of dse's modules in every cycle.")


def _measure_row(link: equalizer.FlatLink, q: int, k: int, library: Library, folder: Path) -> Measured:
    netlist = synthesize("equalizer_row", {"Q": q, "K": k, "ANTENNAS": equalizer.ANTENNAS}, library, folder)
    energy = simulate(netlist, equalizer.stimulus(link, q, k), folder)
    return Measured((q, k), len(netlist.gates), energy, equalizer.formula_energy(q, k))


def _measure_butterfly(carrier: butterfly.Carrier, bits: int, library: Library, folder: Path) -> Measured:
    netlist = synthesize("butterfly", {"B": bits}, library, folder)
    energy = simulate(netlist, butterfly.stimulus(carrier, bits), folder)
    return Measured((bits,), len(netlist.gates), energy, butterfly.formula_energy(bits))


def _report(title: str, knobs: list[str], blocks: Sequence[Measured], reference: Measured) -> None:
    ratios = [_ratios(block, reference) for block in blocks]
    show([f"{title}: {', '.join(knobs)}", "cells", "with glitches", "without", "glitches' share"], ratios)

    widths = [block.widths for block in blocks]
    formula = _exponents(widths, np.array([block.formula for block in blocks]))
    with_glitches = _exponents(widths, np.array([block.energy.with_glitches for block in blocks]))
    settled = _exponents(widths, np.array([block.energy.settled for block in blocks]))
    exponents = [
        [knob, f"{formula[index]:.2f}", _interval(with_glitches[index]), _interval(settled[index])]
        for index, knob in enumerate(knobs)
    ]
    show(["exponent of", "formula", "with glitches", "without"], exponents)


def _ratios(block: Measured, reference: Measured) -> list[str]:
    predicted = block.formula / reference.formula
    with_glitches = block.energy.with_glitches / reference.energy.with_glitches
    settled = block.energy.settled / reference.energy.settled
    glitch_share = 1 - block.energy.settled.sum() / block.energy.with_glitches.sum()
    return [
        ", ".join(map(str, block.widths)),
        f"{block.cells:,}",
        _interval(with_glitches / predicted),
        _interval(settled / predicted),
        f"{glitch_share:.0%}",
    ]


def _exponents(widths: Sequence[tuple[int, ...]], energies: Floats) -> Floats:
    """Fit a product of powers of the widths to energies [blocks, ...], and return the exponents [knobs, ...]."""
    regressors = np.column_stack([np.log(widths), np.ones(len(widths))])
    coefficients = np.linalg.pinv(regressors) @ np.log(energies)
    return coefficients[:-1]


def _interval(per_stretch: Floats) -> str:
    half_width = stats.t.ppf(0.975, len(per_stretch) - 1) * stats.sem(per_stretch)
    return f"{per_stretch.mean():.2f} ± {half_width:.2f}"
