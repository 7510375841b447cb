"""How often the 95% intervals cover a high-precision value with OFDM, on a narrower slice and a panel of 4 × 8."""

from benchmarks.common import Options
from benchmarks.coverage import cover
from benchmarks.ofdm_settings import plain_slice

_SMALL = plain_slice(
    antennas=32,
    precision_db=0.1,
    channel={"array_rows": 4},
    ofdm={"fft_size": 64, "subcarriers": 48},
    space={"antennas": [32]},
)
_BER = _SMALL | {"modulation": "qpsk", "target_rate": None}


def run(options: Options) -> None:
    cover(
        [
            ("fr2_nlos", 4, _SMALL, ["4,4,32,fft_bits=4,group=4", "5,4,28,fft_bits=5,group=6"]),
            ("fr2_los", 2, _SMALL, ["3,3,32,fft_bits=3,group=4", "4,4,28,fft_bits=4,group=12"]),
            ("fr2_nlos", 1, _BER, ["2,3,32,fft_bits=3,group=4", "3,3,28,fft_bits=3,group=6"]),
        ]
    )
