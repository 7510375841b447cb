"""Warnings about UEs that no receiver could tell apart, or that are not the independent samples they seem."""

from collections.abc import Iterator

import numpy as np

from dse.channels.files import correlation
from dse.channels.files.channel_file import ChannelFile
from dse.channels.files.correlation import coherence, spaced

_MAX_PAIRS = 512
_COLLINEAR = 1 - 1e-9


def doubts_about_users(file: ChannelFile) -> Iterator[str]:
    if len(file.repeats):
        yield (
            f"{file.name_repeats()}. Copies in one realization cannot be separated, and other copies make "
            "confidence intervals too narrow. Remove them, or set them to zero."
        )
    pairs = min(_MAX_PAIRS, correlation.SAMPLE_ENTRIES // (2 * file.antennas))
    indices = spaced(file.count(2), pairs if file._band is None else 32)
    if len(indices) < 2 or file.antennas < 2:
        return
    first, second = np.unstack(file.read(2, indices.tolist()).numpy(), axis=2)
    distinct = (first != second).any(axis=1)
    near = coherence(first, second)[distinct]
    far = coherence(first, np.roll(second, len(second) // 2, axis=0))
    if not len(near):
        return
    margin = 0.02 + 3 * np.sqrt((near.var() + far.var() + 1 / file.antennas**2) / len(near))
    if near.mean() > 1.5 * far.mean() + margin:
        shuffle = "--shuffle-users (channel.user_order = 'shuffled') groups the UEs of each drop in a random order."
        merge = "To mix UEs of different drops, also call the drops 'users' in --axes."
        advice = [shuffle] * (not file.shuffled) + [merge] * (file.drops > 1)
        yield (
            f"consecutive UEs are neighbours: their channels overlap by {near.mean():.0%}, and those of distant "
            f"ones by {far.mean():.0%}. Served together they are hard to separate. {' '.join(advice)}"
        )
    elif scaled := int((near > _COLLINEAR).sum()):
        yield (
            f"in {scaled} of {len(near)} pairs of consecutive UEs that were checked, one is a duplicate of the other "
            "but for a factor. They cannot be separated, and cause an error floor. Remove one of each pair."
        )
