"""Statistics and a picture that show whether a channel file was read as it was meant."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from dse.channels.files import ChannelFile
from dse.channels.files.correlation import spaced

_SAMPLE_ENTRIES = 2**21
_MAX_SAMPLE_DROPS = 256
_ENERGY_SHARE = 0.9
_PLOTTED_USERS = 64
_FLOOR_DB = -40.0


class _Drop(NamedTuple):
    number: int
    gains_db: NDArray[np.float64]
    beam_shares: NDArray[np.float64]  # [UEs, beams]; each row sums to 1


def gain_statistics(file: ChannelFile) -> str:
    """Summarize the UEs' gains and their sparsity in beamspace, on a sample if the file is large."""
    drops = _sample_drops(file)
    gains_db = np.concatenate([drop.gains_db for drop in drops])
    spreads_db = [np.ptp(drop.gains_db) for drop in drops]
    beams = np.count_nonzero(_cumulative_shares(drops) < _ENERGY_SHARE, axis=1) + 1
    total = file.count(1)
    scope = f"all {total:,}" if len(gains_db) == total else f"a sample of {len(gains_db):,} of {total:,}"
    lines = [
        f"Statistics of {scope} UEs",
        f"Gain per UE (mean |h|^2 over the antennas): min {gains_db.min():.1f} dB, "
        f"median {np.median(gains_db):.1f} dB, max {gains_db.max():.1f} dB",
        f"Spread within a drop (strongest to weakest UE): median {np.median(spreads_db):.1f} dB, "
        f"max {max(spreads_db):.1f} dB",
        f"Beams holding {_ENERGY_SHARE:.0%} of a UE's energy: median {np.median(beams):g} of {file.antennas}",
    ]
    return "\n  ".join(lines)


def beamspace_figure(file: ChannelFile) -> Figure:
    """Plot the first drop in beamspace, and how much of a UE's energy its strongest beams hold."""
    drops = _sample_drops(file)
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    figure.suptitle(f"{file.path.name}, read as {file.axes}", parse_math=False)
    beam_map, sparsity = figure.subplots(1, 2, width_ratios=(3, 2))
    _plot_beam_map(figure, beam_map, drops[0])
    _plot_sparsity(sparsity, drops)
    return figure


def _plot_beam_map(figure: Figure, axes: Axes, drop: _Drop) -> None:
    shares = drop.beam_shares[:_PLOTTED_USERS]
    users, beams = shares.shape
    relative = shares / shares.max(axis=1, keepdims=True)
    relative_db = 10 * np.log10(np.maximum(relative, 10 ** (_FLOOR_DB / 10)))
    sines = np.fft.fftshift(np.fft.fftfreq(beams, d=0.5))
    half_beam = 1 / beams
    image = axes.imshow(
        relative_db,
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(sines[0] - half_beam, sines[-1] + half_beam, -0.5, users - 0.5),
        vmin=_FLOOR_DB,
        vmax=0,
    )
    axes.set(title=f"Drop {drop.number}", xlabel="Beam (sine of the angle at λ/2 spacing)", ylabel="UE")
    axes.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(image, label="dB relative to the UE's strongest beam")


def _plot_sparsity(axes: Axes, drops: list[_Drop]) -> None:
    low, median, high = np.percentile(_cumulative_shares(drops), (10, 50, 90), axis=0)
    beams = np.arange(1, len(median) + 1)
    axes.plot(beams, median, label="Median UE")
    axes.fill_between(beams, low, high, alpha=0.25, label="10th to 90th percentile")
    axes.axhline(_ENERGY_SHARE, color="gray", linestyle=":", label=f"{_ENERGY_SHARE:.0%}")
    axes.set(title="Sparsity", xscale="log", xlabel="Strongest beams", ylabel="Share of energy", ylim=(0, 1.02))
    axes.legend()


def _sample_drops(file: ChannelFile) -> list[_Drop]:
    """Evenly spaced drops, and evenly spaced UEs of a drop too large to take whole."""
    firsts = np.cumsum(file.users_by_drop) - file.users_by_drop
    occupied = np.flatnonzero(file.users_by_drop)
    max_users = max(_SAMPLE_ENTRIES // file.antennas, 1)
    max_drops = min(max(max_users // file.users, 1), _MAX_SAMPLE_DROPS)
    drops = []
    for number in occupied[spaced(len(occupied), max_drops)]:
        ues = firsts[number] + spaced(file.users_by_drop[number], max_users)
        vectors = file.read(1, ues.tolist()).numpy()[..., 0]
        beams = np.fft.fftshift(np.fft.fft(vectors, norm="ortho"), axes=1)
        power = np.abs(beams) ** 2
        gains_db = 10 * np.log10(power.mean(axis=1))
        drops.append(_Drop(int(number), gains_db, power / power.sum(axis=1, keepdims=True)))
    return drops


def _cumulative_shares(drops: list[_Drop]) -> NDArray[np.float64]:
    """Return [UEs, n]: the share of each UE's energy in its n + 1 strongest beams."""
    shares = np.concatenate([drop.beam_shares for drop in drops])
    strongest_first = np.sort(shares, axis=1)[:, ::-1]
    return strongest_first.cumsum(axis=1)
