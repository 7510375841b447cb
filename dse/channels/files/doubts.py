"""Warnings about UEs that no receiver could tell apart, or that are not the independent samples they seem."""

from collections.abc import Iterator

import numpy as np

from dse.channels.files import correlation
from dse.channels.files.channel_file import ChannelFile
from dse.channels.files.correlation import coherence, spaced
from dse.channels.files.stored import Array

_MAX_PAIRS = 512
_WIDEBAND_PAIRS = 32  # each is read with all its subcarriers
_COLLINEAR = 1 - 1e-9


def doubts_about_users(file: ChannelFile, *, wideband: bool) -> Iterator[str]:
    if len(file.repeats):
        yield (
            f"{file.name_repeats()}. Copies in one realization cannot be separated, and other copies make "
            "confidence intervals too narrow. Remove them, or set them to zero."
        )
    flat_pairs = min(_MAX_PAIRS, correlation.SAMPLE_ENTRIES // (2 * file.antennas))
    indices = spaced(file.count(2), _WIDEBAND_PAIRS if wideband else flat_pairs)
    if len(indices) < 2 or file.antennas < 2:
        return
    first, second = np.unstack(file.read(2, indices.tolist()).numpy(), axis=2)
    are_distinct = (first != second).any(axis=1)
    if not are_distinct.any():
        return

    near = coherence(first, second)[are_distinct]
    distant = np.roll(second, len(second) // 2, axis=0)
    far = coherence(first, distant)
    scaled_copies = np.count_nonzero(near > _COLLINEAR)
    if _is_clearly_above(near, far, file.antennas):
        yield (
            f"consecutive UEs are neighbours: their channels overlap by {near.mean():.0%}, and those of distant "
            f"ones by {far.mean():.0%}. Served together they are hard to separate. {_how_to_mix(file)}"
        )
    elif scaled_copies:
        yield (
            f"in {scaled_copies} of {len(near)} pairs of consecutive UEs that were checked, one is a duplicate of the "
            "other but for a factor. They cannot be separated, and cause an error floor. Remove one of each pair."
        )


def _is_clearly_above(near: Array, far: Array, antennas: int) -> bool:
    standard_error = np.sqrt((near.var() + far.var() + 1 / antennas**2) / len(near))
    margin = 0.02 + 3 * standard_error
    return bool(near.mean() > 1.5 * far.mean() + margin)


def _how_to_mix(file: ChannelFile) -> str:
    advice = []
    if not file.shuffled:
        advice.append(
            "--shuffle-users (channel.user_order = 'shuffled') groups the UEs of each drop in a random order."
        )
    if file.drops > 1:
        advice.append("To mix UEs of different drops, also call the drops 'users' in --axes.")
    return " ".join(advice)
