"""Made-up runs that are awkward to show. The view's tests share them, since a browser takes seconds for each page."""

import random
from dataclasses import replace
from types import SimpleNamespace

from dse import Range
from dse.campaign.manifest import Manifest
from dse.receivers.domains import Vector
from helpers.made_up_runs import stored

MARKUP = "</script><b>$\\x$ &amp;"
FORMULA = "=1+1,a &x=%2#<b>"


def awkward_runs(folder):
    """Return them in the order of their folders' names, which is the tab's."""
    own = {"knobs": {"law": [MARKUP, "plain"]}, "own_w": {"expander": 0.004}, "receiver": "mine"}
    return SimpleNamespace(
        poor=stored(folder / "0 poor", shift_db=2, users=[4], knobs={"law": ["@x"]}),
        one=stored(folder / "<i>one", description=MARKUP, power={"overhead_w": 0.25}, **own),
        formula=stored(folder / FORMULA, knobs={"law": ['-"x"\x01']}, receiver="\x01" + MARKUP),
        crowded=stored(folder / "crowded", _crowded, users=[4]),
        halves=stored(folder / "halves", _near_halves, users=[4]),
        loads=stored(folder / "loads", users=[*range(1, 21)], space={"q": [2, 4], "k": [4], "antennas": [32]}),
        ports=with_nine_knobs(folder / "ports", target_rate=None),  # a page has one metric
        strict=stored(folder / "strict", target_ber=0.001, users=[4]),
        vectors=_with_vectors(folder / "vectors"),
    )


def with_nine_knobs(path, **settings):
    """The link, knobs and power parts are those of `--scenario fr2_nlos --receiver ports`. Its last row is pruned."""
    of_ofdm = {"fft_bits": [5, 4], "group": [6], "fft_word": [7, 6]}
    of_ports = {"combiner": ["eigenbeams", "beamspace"], "ports": [16, 13], "combiner_bits": [2]}

    def priced(row):
        knobs = row.knobs
        fft_w = 1e-4 * knobs["ports"] * knobs["fft_word"] * (knobs["fft_bits"] + 4)
        combiner_w = 0.03 if knobs["combiner"] == "eigenbeams" else 0.01
        parts_w = {"fft": fft_w, "fft_memory": 0.05, "preprocessing": 0.02, "combiner": combiner_w}
        return replace(row, power_w=row.power_w + sum(parts_w.values()), power_parts_w=parts_w)

    def edit(run):
        grid = [priced(row) for row in run.grid]
        grid[-1] = replace(grid[-1], status="pruned", loss_db=1.5, loss_ci_db=0.3)
        return replace(run, grid=grid, trials=[], validation=[])

    return stored(
        path,
        edit,
        base="fr2_nlos",
        receiver="ports",
        antennas=64,
        users=[1, 2, 4, 8],
        space={"q": [3, 4], "k": [3, 4], "antennas": [64]},
        knobs=of_ofdm | of_ports,
        **settings,
    )


def _crowded(run):
    """The search has every other design of a front whose designs are three pixels apart."""
    rows = [replace(row, loss_db=0.56 - 0.012 * i, power_w=1 + 0.001 * i) for i, row in enumerate(run.grid[:10])]
    return replace(run, grid=rows, trials=rows[::2])


def _near_halves(run):
    """Numbers that six digits would carry over a half, and exact halves, which Python rounds to even."""
    numbers = [(2.0004999, 1.2345001), (1.0625, 2.0625), (0.50149996, 4.0014996), (0.1875, 8.0005001)]
    rows = [
        replace(row, loss_db=loss, loss_ci_db=loss / 4, power_w=watts, adc_power_w=0.3125, eq_power_w=watts - 0.3125)
        for row, (loss, watts) in zip(run.grid, numbers, strict=False)
    ]
    return replace(run, grid=rows, trials=[], validation=[])


def _with_vectors(path):
    """Its grid has equal elements. Its one trial has not, and is the cheapest within 0.5 dB."""
    draw = random.Random(0).choice
    q, k = Vector(draw([2, 3, 4]) for _ in range(256)), Vector(draw([2.25, 3.0]) for _ in range(16))

    def edit(run):
        grid = [replace(row, q=Vector([row.q] * 256), k=Vector([row.k] * 16)) for row in run.grid]
        return replace(run, grid=grid, trials=[replace(grid[0], q=q, k=k, loss_db=0.4, power_w=0.3)])

    run, manifest = stored(path, edit, users=[16]), Manifest.read(path)
    manifest.receiver.knobs = {"q": Range(1, 6, step=1, size=256), "k": Range(1, 6, size="users")}
    manifest.write(path)
    return run
