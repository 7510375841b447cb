"""What chains with one B′ and one SNR share of their front ends, in one batch."""

from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from torch import Tensor, nn

from dse.nn import Eigenbeams
from dse.nn.combiners import strongest_eigenvectors
from dse.nn.front_end import FrontEnd, Key
from dse.simulation.link import Case

_Result = TypeVar("_Result")


def antennas_and_snr(case: Case) -> tuple[int, float]:
    """Cases that agree in these can have one memo."""
    return case.chain.antennas, case.noise_variance


def in_order_of_stages(case: Case) -> tuple[Hashable, ...]:
    """Sorted by this, chains with the same first stages are neighbours."""
    chain = case.chain
    return (*antennas_and_snr(case), chain.analog, chain.adc, chain.digital, chain.fft_word, chain.fft, chain.group)


class StageMemo:
    """Keeps estimates and matrices. Samples are large, so of those it keeps the last at each place in the list."""

    def __init__(self) -> None:
        self._keys: dict[Hashable, Key] = {}
        self._results: dict[Hashable, object] = {}

    def __call__(self, key: Key, compute: Callable[[], _Result], /) -> _Result:
        kind, *inputs = key
        slot = (kind, inputs[0], len(key)) if kind == "samples" else key  # the first input names the burst
        if slot not in self._results or self._keys[slot] != key:
            self._results[slot] = compute()
            self._keys[slot] = key
        return cast(_Result, self._results[slot])


class SharingFrontEnd(FrontEnd):
    """A front end whose memo holds one decomposition for all numbers of eigenbeams and of their bits."""

    def _matrix_of(self, stage: nn.Module, from_antennas: Tensor | None) -> Tensor:
        if from_antennas is not None or not isinstance(stage, Eigenbeams):
            return super()._matrix_of(stage, from_antennas)
        antennas = self._pilot_channel.shape[-2]
        vectors = self._memo(("eigenvectors",), lambda: strongest_eigenvectors(self._covariance(), antennas))
        return stage.from_eigenvectors(vectors).to(self._pilot_channel.dtype)
