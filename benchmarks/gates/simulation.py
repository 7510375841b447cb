"""Simulate a netlist with Icarus Verilog, check its outputs, and add up the energy of its toggles."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from benchmarks.gates.netlist import Netlist
from benchmarks.gates.tools import run_tool

Words = NDArray[np.int64]
Floats = NDArray[np.float64]
Bits = NDArray[np.bool_]

_CYCLE_NS = 1000  # far longer than any path


class Stimulus(NamedTuple):
    """Each port's words, as [stretches, bursts, cycles, words]. Word 0 has a port's lowest bits.

    Stretches are independent of each other. A burst's first cycle only sets the state, and is not priced.
    """

    inputs: dict[str, Words]
    outputs: dict[str, Words]  # that the netlist must give


class Energy(NamedTuple):
    """The mean energy of a cycle in each stretch."""

    with_glitches: Floats  # of all toggles, with the cells' delays
    settled: Floats  # of the changes from one cycle's final state to the next


def simulate(netlist: Netlist, stimulus: Stimulus, folder: Path) -> Energy:
    input_nets = [net for port in stimulus.inputs for net in netlist.ports[port]]
    output_nets = [net for port in stimulus.outputs for net in netlist.ports[port]]
    input_bits = _bits(stimulus.inputs, netlist)
    cycles = input_bits.shape[:-1]
    vectors = input_bits.reshape(-1, len(input_nets))

    np.savetxt(folder / "vectors.txt", vectors, fmt="%d", delimiter="")
    (folder / "bench.v").write_text(_bench(netlist, input_nets, output_nets, len(vectors)), encoding="ascii")
    run_tool(["iverilog", "-o", "bench.vvp", "bench.v"], folder)
    lines = run_tool(["vvp", "-n", "bench.vvp"], folder).splitlines()
    energies, outputs, states = zip(*(line.split() for line in lines), strict=True)

    _check(_parsed(outputs, cycles), _bits(stimulus.outputs, netlist))
    with_glitches = np.array(energies, dtype=float).reshape(cycles)[..., 1:]
    changes = np.diff(_parsed(states, cycles), axis=-2)
    settled = changes @ np.array(list(netlist.toggle_energy.values()))
    return Energy(with_glitches.mean((1, 2)), settled.mean((1, 2)))


def _bits(ports: dict[str, Words], netlist: Netlist) -> Bits:
    """Return the ports' bits side by side, in two's complement: [stretches, bursts, cycles, nets]."""
    parts = []
    for port, words in ports.items():
        width = len(netlist.ports[port]) // words.shape[-1]
        bits = (words[..., None] >> np.arange(width)) & 1
        parts.append(bits.reshape(*words.shape[:-1], -1))
    return np.concatenate(parts, axis=-1).astype(bool)


def _parsed(lines: tuple[str, ...], cycles: tuple[int, ...]) -> Bits:
    characters = np.frombuffer("".join(lines).encode("ascii"), dtype="S1").reshape(*cycles, -1)
    if not np.isin(characters, [b"0", b"1"]).all():
        raise SystemExit("a net of the netlist has no defined value")
    return characters == b"1"


def _check(outputs: Bits, expected: Bits) -> None:
    is_wrong = (outputs != expected).any(-1)
    if is_wrong.any():
        raise SystemExit(f"the netlist's output differs from dse's in {is_wrong.sum()} of {is_wrong.size} cycles")


def _bench(netlist: Netlist, input_nets: list[str], output_nets: list[str], count: int) -> str:
    """Return Verilog that prints a line for each cycle: its energy, the outputs, and all nets' final values."""
    wires = [f"wire {gate.net};" for gate in netlist.gates]
    # Such a delay is inertial: a pulse that is shorter does not pass the cell.
    gates = [f"assign #{gate.delay_ns:.3f} {gate.net} = {gate.expression};" for gate in netlist.gates]
    meters = [f"always @({net}) energy = energy + {energy:.6f};" for net, energy in netlist.toggle_energy.items()]
    body = "\n".join([*wires, *gates, *meters])
    return f"""`timescale 1ns/1ps
module bench;
reg [{len(input_nets) - 1}:0] vectors [0:{count - 1}];
reg {", ".join(input_nets)};
real energy;
integer cycle;
{body}
initial begin
    $readmemb("vectors.txt", vectors);
    for (cycle = 0; cycle < {count}; cycle = cycle + 1) begin
        energy = 0;
        {_joined(input_nets)} = vectors[cycle];
        #{_CYCLE_NS} $display("%f %b %b", energy, {_joined(output_nets)}, {_joined(list(netlist.toggle_energy))});
    end
end
endmodule
"""


def _joined(nets: list[str]) -> str:
    return "{" + ",\n".join(nets) + "}"
