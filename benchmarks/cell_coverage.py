"""How often the 95% intervals cover a high-precision value with moving UEs and with `mcs`, on 16 or 32 antennas."""

from typing import Any

from benchmarks.common import Options
from benchmarks.coverage import cover

_NARROW: dict[str, Any] = {
    "antennas": 16,
    "ofdm": {"fft_size": 32, "subcarriers": 24},
    "space": {"antennas": [16]},
    "channel": {"array_rows": 4, "speed_kmh": 30},
}
_MEAN_RATE = _NARROW | {"coverage": None, "snr_step_db": 1, "precision_db": 0.3}
_FLAT = {
    "antennas": 32,
    "mcs": 7,
    "tracking": "none",
    "channel": {"speed_kmh": 10},
    "pilot_interval_s": 125e-6,
    "precision_db": 0.2,
}
_DESIGNS = ["5,5,16,fft_bits=6,group=6,fft_word=7"]


def run(options: Options) -> None:
    cover([("nlos_qpsk", 4, _FLAT, [(3, 3, 32), (5, 4, 29)])], fine_db=0.04)
    cover([("fr2_cell", 2, _MEAN_RATE, _DESIGNS)], fine_db=0.02)
