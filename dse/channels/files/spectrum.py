"""What a sample of frequency responses says about its bins: which carry the channel, and in which order they lie."""

import numpy as np

from dse.channels.files.lines import power_shares
from dse.channels.files.stored import Array

_WEAK = 0.01  # of the usual bin's power
_SMOOTH = 0.5  # the likeness of neighbours above which a response is smooth enough for a break to show
_ENOUGH_VALUES = 8  # in a bin. With fewer, a deep fade looks like a break.
_LEAST_SEAM = 1e-3  # a smaller jump in the band changes no result


class Spectrum:
    """Judges responses [UE, bin, antenna].

    Attributes:
        levels: Each bin's power, relative to that of the usual bin.
        has_signal: For each bin, whether it holds the channel. Guard bins hold zeros, a constant or noise.
        is_smooth: Whether neighbouring bins are alike as a rule.
    """

    def __init__(self, responses: Array) -> None:
        self._repeats = (responses[:, 1:] == responses[:, :-1]).all(axis=(0, 2))
        self._is_filler = filler_bins(responses)
        responses = np.where(self._is_filler[:, None], 0, responses)
        norms = np.linalg.norm(responses, axis=2, keepdims=True)
        self._directions = responses / np.where(norms > 0, norms, 1)
        cosines = (self._directions[:, 1:] * self._directions[:, :-1].conj()).sum(axis=2)
        self._turns = np.angle(cosines[:, ~self._repeats].sum(axis=1))  # from bin to bin, by each UE's mean delay

        bins = np.arange(responses.shape[1])
        likeness = self._likeness(bins[:-1], bins[1:])
        usual = np.quantile(likeness, 0.75)
        self.is_smooth = bool(usual > _SMOOTH)
        breaks_show = self.is_smooth and responses[:, 0].size >= _ENOUGH_VALUES
        self._breaks = (likeness < usual / 2) & breaks_show
        breaks_around = np.pad(self._breaks, 1, constant_values=True)
        is_noise = breaks_around[:-1] & breaks_around[1:]
        self._is_channel = ~(self._is_filler | is_noise)

        self.levels = _levels(responses, self._is_channel)
        self.has_signal = self._is_channel & (self.levels > _WEAK)

    def nearest_with_signal(self, index: int) -> int:
        bins = np.flatnonzero(self.has_signal)
        return int(bins[np.abs(bins - index).argmin()]) if len(bins) else index

    def extent(self, used: slice) -> slice:
        """Widen the `used` bins for as long as the channel goes on beside them."""
        ends = self._breaks | ~self._is_channel[:-1] | ~self._is_channel[1:]
        if not self._repeats[used.start : used.stop - 1].any():
            ends |= self._repeats  # padding with the band's last value
        steps = np.flatnonzero(ends)  # step n leads from bin n to bin n + 1
        start = max(steps[steps < used.start], default=-1) + 1
        stop = min(steps[steps >= used.stop - 1], default=len(ends)) + 1
        return slice(int(start), int(stop))

    def sign_of_fft_order(self) -> str | None:
        """Say what shows that the edges of the band lie in the middle of the axis, or return None."""
        length = len(self.has_signal)
        bins = np.flatnonzero(self.has_signal)
        middle = (length + 1) // 2
        if len(bins) < 4 or not bins[0] < middle <= bins[-1]:
            return None
        # Each bin with signal and the next one, round the circle.
        following = np.append(bins[1:], bins[0] + length)
        distances = following - bins
        across_middle = int(np.searchsorted(bins, middle)) - 1
        empty_in_middle = distances[across_middle] - 1
        empty_at_ends = distances[-1] - 1
        if empty_in_middle > max(empty_at_ends, 1):  # one alone is a null at DC
            return f"the {empty_in_middle} in the middle carry no signal, as guard bins do"
        jumps = (1 - self._likeness(bins, following)) / distances**2
        largest_other = np.delete(jumps, across_middle).max()
        if empty_at_ends < length // 8 + 2 and jumps[across_middle] > 2 * largest_other + _LEAST_SEAM:
            return "the response jumps in the middle, and its last bin leads smoothly to its first"
        return None

    def _likeness(self, bins: Array, later: Array) -> Array:
        """For each pair of bins: 1 if they differ only by each UE's delay, and about 0 if they are unrelated."""
        length = self._directions.shape[1]
        cosines = (self._directions[:, later % length] * self._directions[:, bins].conj()).sum(axis=2)
        likeness: Array = (cosines * np.exp(-1j * self._turns[:, None] * (later - bins))).real.mean(axis=0)
        return likeness


def filler_bins(responses: Array) -> Array:
    """For each bin, whether it is all zero, or holds one constant where other bins tell the UEs apart."""
    is_constant: Array = (responses == responses[:1, :, :1]).all(axis=(0, 2))
    if len(responses) > 1 and not is_constant.all():
        return is_constant
    return np.asarray(~responses.any(axis=(0, 2)))


def _levels(responses: Array, is_channel: Array) -> Array:
    """Each UE counts alike, whatever its path loss, and whatever lies in the other bins."""
    if not is_channel.any():
        return np.zeros(len(is_channel))
    shares = power_shares(responses)
    in_channel = shares[:, is_channel].sum(axis=1)
    heard = in_channel > 0
    levels: Array = (shares[heard] / in_channel[heard, None]).sum(axis=0)
    return levels / np.quantile(levels[is_channel], 0.75, method="higher")
