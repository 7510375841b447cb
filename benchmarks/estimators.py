"""The learned estimator's gain over BEACHES, also where it was not trained."""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.common import Options, show
from dse import Receiver, Result, Scenario, evaluate_designs, load_estimator, load_scenario
from dse.nn import WienerEstimator

_LOADS = (1, 4, 16)
_RIVALS = (
    Receiver("learned", estimator=lambda: load_estimator()),
    Receiver("wiener", estimator=lambda: WienerEstimator()),
)


def _save_38901(path: Path, los: bool, drops: int = 64, users: int = 16) -> None:
    """Write narrowband channels of Sionna's urban microcell at 28 GHz, for a row of 256 antennas."""
    from sionna.phy import config
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import PanelArray, UMi

    config.seed = 0
    carrier_hz = 28e9
    channels = []
    phone, station = (PanelArray(1, columns, "single", "V", "omni", carrier_hz) for columns in (1, 256))
    model = UMi(carrier_hz, "low", phone, station, "uplink")
    for _ in range(drops):
        model.set_topology(*gen_single_sector_topology(1, users, "umi", indoor_probability=0.0), los=los)
        channels.append(model(1, 1.0)[0].sum(-2).reshape(256, users))
    np.save(path, torch.stack(channels).numpy())


def _channels(options: Options, folder: Path) -> Iterator[tuple[str, Scenario]]:
    for kind in ("los", "nlos"):
        changes: dict[str, dict[str, Any]] = {
            "built-in": {},
            "built-in, 64 antennas": {"antennas": 64},
            "built-in, 16 × 16": {"channel": {"array_rows": 16}},
        }
        if options.channels:
            changes["files"] = {"channel": options.channel(kind)}
            changes["files, 16 × 16"] = {"channel": {"file": options.channels.format(f"{kind}_16x16")}}
        _save_38901(path := folder / f"{kind}.npy", kind == "los")
        changes["38.901 UMi"] = {"channel": {"file": str(path), "axes": "drops,antennas,users"}}
        yield from ((f"{name}, {kind}", load_scenario(f"{kind}_qpsk", **change)) for name, change in changes.items())
    yield "Rayleigh", load_scenario("nlos_qpsk", channel={"model": "rayleigh"})


def _gains(scenario: Scenario, bits: float) -> list[str]:
    """Return the gain at each load with its half-width, and after it the untrained rival's."""
    scenario = scenario.replace(users=_LOADS, precision_db=0.1)
    designs = [(bits, math.inf, scenario.antennas)]
    beaches, learned, wiener = (evaluate_designs(scenario, designs, receiver=own) for own in (None, *_RIVALS))
    return list(map(_cell, beaches, learned, wiener))


def _cell(old: Result, new: Result, rival: Result) -> str:
    if failing := [name for name, row in (("BEACHES", old), ("learned", new)) if row.status == "unreachable"]:
        return f"{' and '.join(failing)} unreachable"
    return (
        f"{old.loss_db - new.loss_db:.2f} ± {old.loss_ci_db + new.loss_ci_db:.2f} ({old.loss_db - rival.loss_db:.2f})"
    )


def run(options: Options) -> None:
    loads = [f"U = {users}" for users in _LOADS]
    with tempfile.TemporaryDirectory() as folder:
        table = [[name, *_gains(scenario, math.inf)] for name, scenario in _channels(options, Path(folder))]
    show(["gain/dB, no quantization (Wiener's)", *loads], table)
    table = [
        [f"{name}, q = {bits}", *_gains(load_scenario(name, pilots="quantized"), bits)]
        for name in ("los_qpsk", "nlos_qpsk", "los_16qam", "nlos_16qam")
        for bits in (1, 2)
    ]
    show(["the same with quantized pilots", *loads], table)
