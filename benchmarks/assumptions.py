"""What each assumption costs one design, as they are dropped one after another on the way to `fr2_cell`."""

from typing import Any

from benchmarks.common import Options, show
from dse import evaluate_designs, load_scenario

_USERS = 4
_DESIGN = "5,5,64,fft_bits=6,group=6"
_WORD = 7
_MEAN_RATE_PRECISION_DB = 0.04
# Each assumption, with the change to `fr2_cell` that makes it. They are dropped in this order.
_ASSUMPTIONS: dict[str, dict[str, Any]] = {
    "Pilots bypass the quantizers": {"pilots": "ideal"},
    "Four pilot symbols, and not two": {"pilot_symbols": 4},
    "Power control on the slice": {"ofdm": {"carrier_occupancy": None}},
    "Each group's true gain, and not each UE's": {"tracking": "ideal"},
    "An exact FFT without memory": {
        "ofdm": {"fft": "exact"},
        "space": {"fft_word": None},
        "power": {"fft_memory_bit_energy_j": 0},
    },
    "ADCs without back-off or lost bits": {"impairments": {"gain_error_db": 0, "lost_bits": 0}},
    "UEs stand still, and preprocessing is free": {"channel": {"speed_kmh": 0}, "pilot_interval_s": None},
    "The mean rate, and not 10% block errors": {"coverage": None, "snr_step_db": 1},
}


def run(options: Options) -> None:
    cell = load_scenario("fr2_cell", users=_USERS)
    changes = list(_ASSUMPTIONS.values())
    table = []
    for dropped, name in enumerate(["None", *_ASSUMPTIONS]):
        scenario = cell
        for change in changes[dropped:]:
            scenario = scenario.replace(**change)
        if not scenario.coverage:
            scenario = scenario.replace(precision_db=_MEAN_RATE_PRECISION_DB)
        assert scenario.ofdm
        design = f"{_DESIGN},fft_word={_WORD}" if scenario.ofdm.fft == "fixed" else _DESIGN
        (row,) = evaluate_designs(scenario, [design])
        snr = f"{row.snr_db:.2f} ± {row.snr_ci_db:.2f}"
        loss = f"{row.loss_db:.2f} ± {row.loss_ci_db:.2f}"
        table.append([name, snr, loss, f"{row.power_w:.3f}"])
    show(["dropped", "SNR/dB", "loss/dB", "power/W"], table)
