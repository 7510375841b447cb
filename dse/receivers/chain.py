"""`Chain`: what a design simulates."""

from collections.abc import Sequence
from typing import Final, NamedTuple

PERFECT: Final = "perfect"  # in place of an estimator's key: the true channel
OPAQUE = "#"  # starts the key of a module that is known only by its fingerprint
_STAGE_LISTS = ("analog", "digital")
_BETWEEN_STAGES = ">"


class Chain(NamedTuple):
    """A design's antennas, and the keys of its modules. Equal chains give equal counts.

    A built-in module's key spells out its numbers, and a user's holds its fingerprint. So no count outlives a change.
    """

    antennas: int
    estimator: str = ""
    equalizer: str = ""  # or the detector in its place
    adc: str = ""
    uplink: str = ""  # a whole chain, in place of all other modules
    fft: str = ""  # with OFDM, the quantizer behind it
    group: int = 0  # with OFDM
    analog: tuple[str, ...] = ()
    digital: tuple[str, ...] = ()
    fft_word: int = 0  # of a fixed-point FFT. Zero is an exact one.

    @property
    def stages(self) -> tuple[str, ...]:
        return self.analog + self.digital

    @property
    def keys(self) -> tuple[str, ...]:
        """The keys of all its modules. Those of absent ones are empty."""
        return (self.estimator, self.equalizer, self.adc, self.uplink, self.fft, *self.analog, *self.digital)

    @property
    def last_quantizer(self) -> str:
        """The one whose codes the equalizer gets."""
        return self.fft or self.adc

    @property
    def has_model(self) -> bool:
        """Whether the analytic estimate is known to follow it, and its errors to be smooth in B′ and in the SNR."""
        if self.group or self.analog or self.digital:
            return False
        return OPAQUE not in self.estimator + self.equalizer + self.adc + self.uplink

    @property
    def stored(self) -> tuple[int | str, ...]:
        """Its values as digests and stored counts have them. What it lacks is left out, so older runs keep theirs."""
        values: list[int | str] = [self.antennas, self.estimator, self.equalizer, self.adc, self.uplink]
        if self.group:
            values += [self.fft, self.group]
        for name in _STAGE_LISTS:
            if keys := getattr(self, name):
                values.append(f"{name}={_BETWEEN_STAGES.join(keys)}")
        if self.fft_word:
            values.append(f"fft_word={self.fft_word}")
        return tuple(values)

    @classmethod
    def from_stored(cls, antennas: int, words: Sequence[str]) -> "Chain":
        """Undo `stored`, whose values behind the first are given as text."""
        estimator, equalizer, adc, uplink, *waveform = [word for word in words if "=" not in word]
        fft, group = waveform or ("", "0")
        named = dict(word.split("=", 1) for word in words if "=" in word)
        analog = _stage_keys(named.get("analog"))
        digital = _stage_keys(named.get("digital"))
        fft_word = int(named.get("fft_word", 0))
        return cls(antennas, estimator, equalizer, adc, uplink, fft, int(group), analog, digital, fft_word)


def _stage_keys(text: str | None) -> tuple[str, ...]:
    return tuple(text.split(_BETWEEN_STAGES)) if text else ()
