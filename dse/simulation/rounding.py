"""The built-in equalizers as the accelerators see them: an L-MMSE matrix, and a rule that rounds its rows."""

import math
from typing import NamedTuple

import torch

from dse.nn import FLMMSE, PooledEqualizer, TunedEqualizer

BuiltinEqualizer = FLMMSE | TunedEqualizer | PooledEqualizer


class Rounding(NamedTuple):
    """How an L-MMSE matrix becomes an equalizer's matrix.

    A row's step is its size times a relative step. A pool gives some rows more bits than others, so it has a
    relative step for each width.
    """

    bits: int  # that every row has at least, or 0 for no quantization
    by_rms: bool  # a row's size is its RMS value, and not its peak
    relative_steps: tuple[float, ...]  # at `bits`, and at each further width that a row may get
    gain: float = 1.0  # on the unbiased rows
    sweeps: int = 0  # of coordinate descent
    spare_bits: int = 0  # that a pool gives out
    order: int = 0  # of the QAM by whose BER the pool gives them out

    @property
    def most_bits(self) -> int:
        """The width of the widest row that the rule can make."""
        further_widths = len(self.relative_steps) - 1
        return self.bits + min(self.spare_bits, further_widths)

    @property
    def ranking(self) -> "Rounding | None":
        """A key that is equal for the pools that give out their bits in the same order. None without a pool."""
        if not self.spare_bits:
            return None
        return self._replace(gain=1.0, spare_bits=0)


UNROUNDED = Rounding(bits=0, by_rms=False, relative_steps=(1.0,))


def rounding_of(module: BuiltinEqualizer) -> Rounding:
    """Return the rule by which a built-in equalizer rounds its matrix."""
    if isinstance(module, FLMMSE):
        return _plain_rounding(module)
    if module.bits == math.inf:
        return UNROUNDED._replace(gain=float(module.gain))
    if isinstance(module, TunedEqualizer):
        return _tuned_rounding(module)
    return _pooled_rounding(module)


def _plain_rounding(module: FLMMSE) -> Rounding:
    if module.bits == math.inf:
        return UNROUNDED
    bits = int(module.bits)
    return Rounding(bits=bits, by_rms=False, relative_steps=(2.0 ** (1 - bits),))


def _tuned_rounding(module: TunedEqualizer) -> Rounding:
    return Rounding(
        bits=int(module.bits),
        by_rms=True,
        relative_steps=(float(module.relative_step()),),
        gain=float(module.gain),
        sweeps=module.sweeps,
    )


def _pooled_rounding(module: PooledEqualizer) -> Rounding:
    in_double = torch.empty(0, dtype=torch.float64, device="cpu")
    steps_by_width = tuple(module.relative_steps(in_double).tolist())
    bits = int(module.bits)
    equal_widths = Rounding(
        bits=bits,
        by_rms=module.clipping is not None,
        relative_steps=steps_by_width[bits - 1 : bits],
        gain=float(module.gain),
        sweeps=module.sweeps,
    )
    if not module.has_a_choice:
        return equal_widths
    return equal_widths._replace(
        bits=1, relative_steps=steps_by_width, spare_bits=module.spare_bits, order=module.order
    )
