"""Statistics and a picture that show whether a channel file was read as it was meant."""

from typing import NamedTuple

import numpy as np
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
    beams = (_cumulative_shares(drops) < _ENERGY_SHARE).sum(axis=1) + 1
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
    beam_map, concentration = figure.subplots(1, 2, width_ratios=(3, 2))

    shares = drops[0].beam_shares[:_PLOTTED_USERS]
    relative = np.maximum(shares / shares.max(axis=1, keepdims=True), 10 ** (_FLOOR_DB / 10))
    sines = np.fft.fftshift(np.fft.fftfreq(file.antennas, d=0.5))
    half_beam = 1 / file.antennas
    image = beam_map.imshow(
        10 * np.log10(relative),
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(sines[0] - half_beam, sines[-1] + half_beam, -0.5, len(shares) - 0.5),
        vmin=_FLOOR_DB,
        vmax=0,
    )
    beam_map.set(title=f"Drop {drops[0].number}", xlabel="Beam (sine of the angle at λ/2 spacing)", ylabel="UE")
    beam_map.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.colorbar(image, label="dB relative to the UE's strongest beam")

    beams = np.arange(1, file.antennas + 1)
    low, median, high = np.percentile(_cumulative_shares(drops), (10, 50, 90), axis=0)
    concentration.plot(beams, median, label="Median UE")
    concentration.fill_between(beams, low, high, alpha=0.25, label="10th to 90th percentile")
    concentration.axhline(_ENERGY_SHARE, color="gray", linestyle=":", label=f"{_ENERGY_SHARE:.0%}")
    concentration.set(
        title="Sparsity", xscale="log", xlabel="Strongest beams", ylabel="Share of energy", ylim=(0, 1.02)
    )
    concentration.legend()
    return figure


def _sample_drops(file: ChannelFile) -> list[_Drop]:
    """Evenly spaced drops, and evenly spaced UEs of a drop too large to take whole."""
    ends = np.cumsum(file.users_by_drop)
    occupied = np.flatnonzero(file.users_by_drop)
    max_users = max(_SAMPLE_ENTRIES // file.antennas, 1)
    max_drops = min(max(max_users // file.users, 1), _MAX_SAMPLE_DROPS)
    drops = []
    for number in occupied[spaced(len(occupied), max_drops)]:
        present = file.users_by_drop[number]
        indices = ends[number] - present + spaced(present, max_users)
        vectors = file.read(1, indices.tolist()).numpy()[..., 0]
        power = np.abs(np.fft.fftshift(np.fft.fft(vectors, norm="ortho"), axes=1)) ** 2
        drops.append(_Drop(int(number), 10 * np.log10(power.mean(axis=1)), power / power.sum(axis=1, keepdims=True)))
    return drops


def _cumulative_shares(drops: list[_Drop]) -> NDArray[np.float64]:
    shares = np.concatenate([drop.beam_shares for drop in drops])
    return np.sort(shares, axis=1)[:, ::-1].cumsum(axis=1)
