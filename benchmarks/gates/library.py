"""What a Liberty file tells about combinational cells: their function, delay and energy. Units are ns, pF and pJ."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from statistics import fmean

import numpy as np

SLEW_NS = 0.1  # every table is read at this input transition

_STATEMENT = re.compile(
    r"""
    (?P<kind>\w+) \s* \( (?P<name>[^()]*) \) \s* \{
    | (?P<key>\w+) \s* [:(] (?P<value>[^;{}]*?) \)? \s* ;
    | \}
    """,
    re.VERBOSE,
)


@dataclass
class Group:
    """A block `kind (name) { ... }` of the file."""

    kind: str
    name: str
    attributes: dict[str, str] = field(default_factory=dict)
    groups: list["Group"] = field(default_factory=list)

    def all(self, kind: str) -> list["Group"]:
        return [group for group in self.groups if group.kind == kind]

    def numbers(self, key: str) -> list[float]:
        return [float(number) for number in re.findall(r"[-+.\de]+", self.attributes[key])]


class Library:
    def __init__(self, path: Path) -> None:
        library = _parse(path.read_text(encoding="ascii"))
        self.volts = float(library.attributes["nom_voltage"])
        self._pins = {(cell.name, pin.name): pin for cell in library.all("cell") for pin in cell.all("pin")}

    def is_output(self, cell: str, pin: str) -> bool:
        return self._pins[cell, pin].attributes["direction"] == "output"

    def capacitance(self, cell: str, pin: str) -> float:
        return float(self._pins[cell, pin].attributes["capacitance"])

    def expression(self, cell: str, pin: str, inputs: dict[str, str]) -> str:
        """Return an output's function in Verilog, with the given names in place of the input pins."""
        function = self._pins[cell, pin].attributes["function"]
        in_verilog = re.sub(r" *\+ *", "|", function).replace(" ", "&").replace("!", "~")
        return re.sub(r"\w+", lambda name: inputs[name[0]], in_verilog)

    def delay(self, cell: str, pin: str, load: float) -> float:
        """Return an output's delay, as the mean over the inputs and both edges."""
        return _mean_at(load, self._pins[cell, pin].all("timing"), ("cell_rise", "cell_fall"))

    def internal_energy(self, cell: str, pin: str, load: float) -> float:
        """Return what the cell itself takes when an output toggles, as the mean over the inputs and both edges."""
        return _mean_at(load, self._pins[cell, pin].all("internal_power"), ("rise_power", "fall_power"))

    def load_energy(self, load: float) -> float:
        """Return ½·C·V², the mean of a rising and a falling edge."""
        return load * self.volts**2 / 2


def _parse(text: str) -> Group:
    root = Group("file", "")
    open_groups = [root]
    for statement in _STATEMENT.finditer(re.sub(r"/\*.*?\*/", "", text, flags=re.DOTALL)):
        if statement["kind"]:
            group = Group(statement["kind"], statement["name"])
            open_groups[-1].groups.append(group)
            open_groups.append(group)
        elif statement["key"]:
            open_groups[-1].attributes[statement["key"]] = statement["value"].strip(' "')
        else:
            open_groups.pop()
    return root.groups[0]


def _mean_at(load: float, arcs: list[Group], kinds: tuple[str, ...]) -> float:
    return fmean(_look_up(table, load) for arc in arcs for table in arc.groups if table.kind in kinds)


def _look_up(table: Group, load: float) -> float:
    """Interpolate a table over (load, slew). Beyond its loads, continue its first or last segment."""
    loads = table.numbers("index_1")
    slews = table.numbers("index_2")
    rows = np.reshape(table.numbers("values"), (len(loads), len(slews)))
    upper = int(np.clip(np.searchsorted(loads, load), 1, len(loads) - 1))
    below = np.interp(SLEW_NS, slews, rows[upper - 1])
    above = np.interp(SLEW_NS, slews, rows[upper])
    share = (load - loads[upper - 1]) / (loads[upper] - loads[upper - 1])
    return float(below + share * (above - below))
