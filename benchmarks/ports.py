"""Where should a wideband receiver beamform? The cheapest design of each kind within 0.5 dB, by `descent`.

On the built-in channels it goes beyond the default spaces, which follow its results there. Elsewhere it keeps to them.
It keeps its counts under `--grids`, and goes on from them. Its rows go to ports.csv, from which `ports_report` makes
the tables and the figure.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from benchmarks import ports_report
from benchmarks.common import Options
from benchmarks.descent import Axes, Descent, Judge, Price, Sample, measured_losses
from benchmarks.ports_report import BUILT_IN, DIGITAL, FILES, PREPROCESSING, RF, SIONNA, Row
from dse import Design, Receiver, Scenario, load_scenario
from dse.environment.block_layout import Stream
from dse.receivers.assembly import Assembly
from dse.receivers.builtin import receiver_of
from dse.receivers.chain import Chain
from dse.receivers.design import design_axes, listed_values
from dse.scenario.ofdm import group_fault
from dse.statistics.experiment import Experiment
from examples import hybrid

BUDGET_DB = 0.5
_SAMPLES = {"rate": Sample(screening=24, deciding=96), "coverage": Sample(screening=64, deciding=256)}
_PRICES: dict[str, dict[str, Any]] = {
    DIGITAL: {},
    PREPROCESSING: {"pilot_interval_s": 125e-6},  # the UEs stand still, so it changes no loss
    RF: {"power": {"model": "rf_80mw"}},
}
_PORTS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 24, 28, 32, 40, 48)
_GROUPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
_ANTENNAS_WITH_RF = 56  # to start from, where the better estimator lets some go
_SIONNA_DROPS = 288


class Kind(NamedTuple):
    """A receiver, or a part of its space that a descent does not leave."""

    receiver: str
    knobs: Axes
    start: dict[int, tuple[Any, ...]]  # by load: q, k, fft_bits, fft_word, and then its knobs
    only_with_rf: bool = False


_PAPER = Kind("paper", {}, {1: (3, 3, 4, 5), 2: (3, 4, 4, 6), 4: (4, 4, 4, 6), 8: (4, 4, 5, 7)})
_DELAY = Kind("delay", {}, {1: (2, 3, 3, 5), 2: (3, 3, 4, 5), 4: (3, 3, 4, 5), 8: (3, 4, 4, 6)})
_EIGENBEAMS = Kind(
    "ports",
    {"combiner": ["eigenbeams"], "ports": _PORTS, "combiner_bits": range(1, 6)},
    {
        1: (2, 5, 6, 7, "eigenbeams", 3, 3),
        2: (3, 5, 6, 7, "eigenbeams", 5, 2),
        4: (3, 5, 6, 7, "eigenbeams", 8, 2),
        8: (3, 5, 6, 7, "eigenbeams", 14, 2),
    },
)
_BEAMSPACE = Kind(
    "ports",
    {"combiner": ["beamspace"], "ports": _PORTS, "combiner_bits": [2]},
    {
        1: (3, 5, 6, 7, "beamspace", 5, 2),
        2: (3, 5, 6, 7, "beamspace", 8, 2),
        4: (3, 5, 6, 7, "beamspace", 12, 2),
        8: (4, 5, 6, 8, "beamspace", 18, 2),
    },
)
_HYBRID = Kind(
    "hybrid",
    {"chains": _PORTS, "phase_bits": [4]},
    {1: (4, 4, 4, 6, 2, 4), 2: (4, 4, 5, 7, 4, 4), 4: (5, 5, 5, 7, 7, 4), 8: (5, 5, 6, 7, 12, 4)},
)
_COARSE_HYBRID = Kind(
    "hybrid",
    {"chains": _PORTS, "phase_bits": [1, 2]},
    {1: (6, 6, 7, 9, 2, 2), 2: (6, 6, 7, 9, 4, 2), 4: (6, 6, 7, 9, 8, 2), 8: (6, 6, 7, 9, 14, 2)},
    only_with_rf=True,  # elsewhere a shifter's bits are free
)


class Case(NamedTuple):
    channels: str
    scenario: Scenario  # at one load
    kinds: Sequence[Kind]
    prices: Sequence[str]


class Found(NamedTuple):
    design: Design
    chain: Chain
    price: Price
    descent: Descent


def _axes(kind: Kind, scenario: Scenario) -> Axes:
    """They reach beyond every default space, and are the same for all receivers."""
    return {
        "q": range(1, 10),
        "k": range(1, 10),
        "antennas": range(32, 65, 2),
        "fft_bits": range(1, 11),
        "group": [group for group in _GROUPS if not group_fault(scenario, group)],
        "fft_word": range(3, 13),
        **kind.knobs,
    }


def _default_axes(kind: Kind, scenario: Scenario) -> Axes:
    """Return that part of the receiver's default space which is of this kind."""
    scenario = scenario.replace(receiver=kind.receiver)
    domains = design_axes(scenario, receiver_of(scenario).knobs)
    of_the_kind = {knob: values for knob, values in kind.knobs.items() if len(values) == 1}
    return {knob: listed_values(domain) for knob, domain in domains.items()} | of_the_kind


def _start(kind: Kind, scenario: Scenario, axes: Axes) -> Design:
    (users,) = scenario.users
    values = dict(zip(["q", "k", "fft_bits", "fft_word", *kind.knobs], kind.start[users], strict=True))
    values["antennas"] = scenario.antennas
    values["group"] = _group_to_start_from(kind, scenario)
    return Design(**{knob: _nearest(values[knob], axis) for knob, axis in axes.items()})


def _nearest(value: Any, axis: Sequence[Any]) -> Any:
    return value if value in axis else min(axis, key=lambda other: abs(other - value))


def _group_to_start_from(kind: Kind, scenario: Scenario) -> int:
    if scenario.name == "fr2_los":
        return 12 if kind is _PAPER else 6
    return 6 if kind is _PAPER else 3


def _assembly(kind: Kind, scenario: Scenario, price: str) -> Assembly:
    """The hybrid receiver gets the estimator of `delay`. Its analog network counts as RF."""
    given: Receiver | None = None
    name = kind.receiver
    if name == "hybrid":
        name = "delay"
        given = hybrid.receiver if price == RF else dataclasses.replace(hybrid.receiver, power={"combiner": lambda: 0})
    scenario = scenario.replace(receiver=name, **_PRICES[price])
    return Assembly(receiver_of(scenario, given), scenario)


def _total_w(assembly: Assembly, users: int, design: Design) -> float:
    return assembly.power(design, users).total_w


def _search(case: Case, experiment: Experiment, judge: Judge) -> dict[tuple[str, str], Found]:
    """Return the cheapest design of each receiver at each price."""
    scenario = experiment.scenario
    (users,) = scenario.users
    found: dict[tuple[str, str], Found] = {}
    for kind in case.kinds:
        simulated = _assembly(kind, scenario, DIGITAL)
        simulated.modules = experiment.assembly.modules
        axes = _axes(kind, scenario) if case.channels == BUILT_IN else _default_axes(kind, scenario)
        descent = Descent(judge, axes, partial(simulated.chain, users=users))
        start = _start(kind, scenario, axes)
        for name in case.prices:
            if kind.only_with_rf and name != RF:
                continue
            price = cache(partial(_total_w, _assembly(kind, scenario, name), users))
            rival = found.get((kind.receiver, name))
            if name == RF and kind.receiver in ("delay", "ports"):
                start = start._replace(antennas=_ANTENNAS_WITH_RF)
            if design := descent.cheapest(start, price, rival.price(rival.design) if rival else math.inf):
                found[kind.receiver, name] = Found(design, simulated.chain(design, users), price, descent)
                start = design
    return found


def measure(case: Case, folder: Path) -> list[Row]:
    """Search, and then measure the winners' losses on blocks that had no part in choosing them."""
    (users,) = case.scenario.users
    sample = _SAMPLES[case.scenario.metric]
    counts = folder / f"{case.channels}_{case.scenario.name}.sqlite"
    rows = []
    with Experiment(case.scenario) as experiment, experiment.evaluator(users, counts) as evaluator:
        judge = Judge(evaluator, BUDGET_DB, sample)
        found = _search(case, experiment, judge)
        with experiment.evaluator(users, counts, Stream.CONFIRM) as fresh:
            losses = measured_losses(fresh, [one.chain for one in found.values()], BUDGET_DB, judge.sample)
        for (receiver, price), one in found.items():
            loss = losses[one.chain]
            row = Row(
                channels=case.channels,
                scenario=case.scenario.name,
                users=users,
                price=price,
                receiver=receiver,
                design=str(one.design).strip("()").replace(" ", ""),
                power_w=round(one.price(one.design), 4),
                power_share_ci=round(one.descent.relative_width(one.design, one.price, loss.width_db), 3),
                loss_db=round(loss.value_db, 3),
                loss_ci_db=round(loss.width_db, 3),
            )
            rows.append(row)
    return rows


def _save_38901(path: Path, *, los: bool, users: int = 8) -> None:
    """Write paths of Sionna's urban microcell at 28 GHz, for outdoor UEs and a panel of 8 × 8."""
    from sionna.phy import config
    from sionna.phy.channel import gen_single_sector_topology
    from sionna.phy.channel.tr38901 import PanelArray, UMi

    config.seed = 0
    carrier_hz = 28e9
    phone, station = (PanelArray(side, side, "single", "V", "omni", carrier_hz) for side in (1, 8))
    model = UMi(carrier_hz, "low", phone, station, "uplink")
    drops = []
    for _ in range(_SIONNA_DROPS // 16):
        model.set_topology(*gen_single_sector_topology(16, users, "umi", indoor_probability=0.0), los=los)
        drops.append(model(1, 1.0))
    gains, delays = (torch.cat(parts).numpy() for parts in zip(*drops, strict=True))
    np.savez(path, a=gains, tau=delays)


def _loads(name: str, **channel: str) -> Iterator[Scenario]:
    for users in load_scenario(name).users:
        yield load_scenario(name, users=users, channel=channel)


def cases(options: Options, folder: Path) -> Iterator[Case]:
    all_kinds = (_PAPER, _DELAY, _EIGENBEAMS, _BEAMSPACE, _COARSE_HYBRID, _HYBRID)
    on_files = (_PAPER, _EIGENBEAMS, _BEAMSPACE)
    for sight in ("nlos", "los"):
        for scenario in _loads(f"fr2_{sight}"):
            yield Case(BUILT_IN, scenario, all_kinds, (DIGITAL, RF))
        if options.channels:
            for scenario in _loads(
                f"fr2_{sight}", file=options.channels.format(sight), axes="antennas,users,paths,drops"
            ):
                yield Case(FILES, scenario, on_files, (DIGITAL, PREPROCESSING))
        if find_spec("sionna"):
            path = folder / f"umi_{sight}.npz"
            if not path.exists():
                _save_38901(path, los=sight == "los")
            for scenario in _loads(f"fr2_{sight}", file=str(path), axes="sionna"):
                yield Case(SIONNA, scenario, on_files, (DIGITAL, PREPROCESSING))
    for scenario in _loads("fr2_cell"):
        yield Case(BUILT_IN, scenario, all_kinds, (DIGITAL, RF))


def run(options: Options) -> None:
    folder = options.grids / "ports"
    folder.mkdir(parents=True, exist_ok=True)
    for case in cases(options, folder):
        ports_report.keep(measure(case, folder))
    ports_report.run(options)
