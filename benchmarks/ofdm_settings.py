"""The FR2 scenarios as a plain slice, which other simulators can follow too."""

from typing import Any

from dse.scenario.nested import merged

_PLAIN_SLICE = {
    "tracking": "ideal",
    "ofdm": {"fft": "exact", "carrier_occupancy": None},
    "space": {"q": "1..8", "k": "1..6", "antennas": [48, 56, 64], "fft_bits": "2..8", "group": [3, 4, 6]},
    "power": {"fft_memory_bit_energy_j": 0},
}


def plain_slice(**changes: Any) -> dict[str, Any]:
    """Return the settings for an exact FFT, ideal tracking and power control on the slice, with `changes` on top."""
    return merged(_PLAIN_SLICE, changes)
