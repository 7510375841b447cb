"""Phrases that the terminal, the figures and the view share."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from dse.portable import shell_words
from dse.receivers.domains import Vector, brief
from dse.report.view import PLUGIN_NAME

if TYPE_CHECKING:  # `--help` loads this module
    from dse.scenario import Scenario

FRONTS_ADDRESS = f"http://localhost:6006/#{PLUGIN_NAME}"  # at TensorBoard's default port
LACKING = "–"  # for a knob that only other designs have
_RESULT_SUFFIXES = (".csv", ".json", ".html", ".png", ".pdf")
_NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?"
_LONG_VECTOR = re.compile(rf"\[((?:{_NUMBER} ){{4,}}{_NUMBER})]")  # five numbers or more, as in [3 3 4 2 2]


def listed(values: Iterable[object]) -> str:
    return ", ".join(map(str, values))


def shortened(text: str) -> str:
    """Give the mean in place of each long vector in a printed design."""

    def mean_text(vector: re.Match[str]) -> str:
        return brief(Vector(map(float, vector[1].split())))

    return _LONG_VECTOR.sub(mean_text, text)


def design_heading(knobs: Iterable[str] = ()) -> str:
    """Return the heading of a column of designs, such as "(q, k, B′, group)". A knob's name may repeat."""
    further = [name for name in dict.fromkeys(knobs) if name not in ("q", "k", "antennas")]
    return f"({listed(['q', 'k', 'B′', *further])})"


def target_value(scenario: "Scenario") -> float:
    """Return the BER, the rate or the coverage that a curve must reach."""
    return scenario.coverage or scenario.target_rate or scenario.target_ber


def metric_name(metric: str) -> str:
    return "BER" if metric == "ber" else metric


def loss_name(scenario: "Scenario") -> str:
    """Name the metric with its target. Losses of different names cannot be compared."""
    from dse.scenario.titles import block_errors_text, scheme_name  # which `--help` need not wait for

    if scenario.mcs is not None and scenario.coverage:
        target = f"{block_errors_text(scenario.coverage)} with {scheme_name(scenario)}"
        return f"SNR loss at {target} (rate {scenario.target_rate:g})"
    if scenario.target_rate is not None:
        served = f" for {100 * scenario.coverage:g}% of the UEs" if scenario.coverage else ""
        return f"SNR loss at a rate of {scenario.target_rate:g}{served}"
    return f"SNR loss at {100 * scenario.target_ber:g}% BER"


def tensorboard_command(run: Path) -> str:
    beside_python = Path(sys.executable).with_name("tensorboard")  # found even where the environment is not active
    program = shell_words(beside_python) if beside_python.exists() else "tensorboard"
    return f"{program} --logdir {shell_words(run / 'tensorboard')}"


def where_to_look(run: Path) -> str:
    """Return a command's last two lines: the run's files, and how to open its Fronts tab."""
    files = sorted(path.name for path in run.iterdir() if path.suffix in _RESULT_SUFFIXES)
    results = f"Results are in {run}: {listed(files)}"
    return f"{results}\nOpen TensorBoard at {FRONTS_ADDRESS} with: {tensorboard_command(run)}"
