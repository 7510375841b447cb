"""Map a Verilog module to the library's cells with Yosys, and give each net its delay and its energy."""

import json
import shutil
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import NamedTuple

from benchmarks.gates.library import Library
from benchmarks.gates.tools import LIBERTY, run_tool

_CONSTANTS = {"0": "1'b0", "1": "1'b1"}


class Gate(NamedTuple):
    net: str  # that it drives
    expression: str  # in Verilog
    delay_ns: float


class Netlist(NamedTuple):
    ports: dict[str, list[str]]  # the nets of each, the lowest bit first
    gates: list[Gate]
    toggle_energy: dict[str, float]  # of each net that can toggle


class _Cell(NamedTuple):
    kind: str
    inputs: dict[str, str]  # the net on each pin
    outputs: dict[str, str]


def synthesize(module: str, parameters: dict[str, int], library: Library, folder: Path) -> Netlist:
    """Return the netlist of the combinational module in the file `<module>.v` beside this one."""
    shutil.copy(Path(__file__).with_name(f"{module}.v"), folder)
    run_tool(["yosys", "-q", "-p", _script(module, parameters)], folder)
    (mapped,) = json.loads((folder / "netlist.json").read_text(encoding="utf-8"))["modules"].values()
    ports = {name: [_net(bit) for bit in port["bits"]] for name, port in mapped["ports"].items()}
    cells = [_cell(cell["type"], cell["connections"], library) for cell in mapped["cells"].values()]
    return _priced(ports, cells, library)


def _script(module: str, parameters: dict[str, int]) -> str:
    settings = " ".join(f"-set {name} {value}" for name, value in parameters.items())
    steps = [
        f"read_verilog {module}.v",
        f"chparam {settings} {module}",
        f"hierarchy -top {module}",
        "proc; flatten; opt_expr; opt_clean",
        "alumacc; maccmap",  # each sum of many terms becomes one carry-save tree and one adder
        "techmap; opt_expr; opt_clean",
        f"abc -liberty {LIBERTY} -script +strash;dch;map,-a;topo",  # for the least area
        "opt_clean -purge",
        "write_json netlist.json",
    ]
    return "; ".join(steps)


def _net(bit: int | str) -> str:
    return _CONSTANTS[bit] if isinstance(bit, str) else f"n{bit}"


def _cell(kind: str, connections: dict[str, list[int | str]], library: Library) -> _Cell:
    cell = _Cell(kind, inputs={}, outputs={})
    for pin, (bit,) in connections.items():
        side = cell.outputs if library.is_output(kind, pin) else cell.inputs
        side[pin] = _net(bit)
    return cell


def _priced(ports: dict[str, list[str]], cells: list[_Cell], library: Library) -> Netlist:
    loads: dict[str, float] = defaultdict(float)
    for cell in cells:
        for pin, net in cell.inputs.items():
            loads[net] += library.capacitance(cell.kind, pin)
    energy = defaultdict(float, {net: library.load_energy(load) for net, load in loads.items()})
    delay = cache(library.delay)  # few loads differ
    internal_energy = cache(library.internal_energy)
    gates = []
    for cell in cells:
        for pin, net in cell.outputs.items():
            expression = library.expression(cell.kind, pin, cell.inputs)
            gates.append(Gate(net, expression, delay(cell.kind, pin, loads[net])))
            energy[net] += internal_energy(cell.kind, pin, loads[net])
    return Netlist(ports, gates, {net: value for net, value in energy.items() if net not in _CONSTANTS.values()})
