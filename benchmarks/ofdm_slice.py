"""Does a slice stand for the whole carrier, and what memory does a whole carrier take?"""

from benchmarks.common import Options, show
from benchmarks.release import TODAY, run_python
from dse import evaluate_designs, load_scenario

_WHOLE = {"fft_size": 4096, "subcarriers": 3168}
_CASES = [
    ("fr2_nlos", 1, ["3,3,64,fft_bits=3,group=6", "2,3,56,fft_bits=2,group=4"]),
    ("fr2_nlos", 8, ["4,5,64,fft_bits=5,group=4", "4,4,56,fft_bits=4,group=6"]),
    ("fr2_los", 4, ["4,4,64,fft_bits=4,group=12", "3,3,56,fft_bits=3,group=6"]),
]


def run(options: Options) -> None:
    table = []
    for name, users, designs in _CASES:
        scenario = load_scenario(name, users=users, unreachable_db=6)
        both = [evaluate_designs(one, designs) for one in (scenario, scenario.replace(ofdm=_WHOLE, precision_db=0.05))]
        for rows in zip(*both, strict=True):
            losses = [f"{row.loss_db:.3f} ± {row.loss_ci_db:.3f}" for row in rows]
            ideals = [f"{row.ideal_snr_db:.2f} ± {row.snr_ci_db - row.loss_ci_db:.2f}" for row in rows]
            table.append([name, users, rows[0].design, *losses, *ideals])
    show(["scenario", "U", "design", "loss: slice", "whole", "ideal SNR: slice", "whole"], table)

    words = "-m dse evaluate --scenario fr2_nlos --antennas 256 --users 16 --design 5,5,256,fft_bits=5,group=4"
    settings = ["channel.array_rows=16", "space.group=4", *(f"ofdm.{key}={value}" for key, value in _WHOLE.items())]
    usage = run_python(TODAY, [*words.split(), *(f"--set={setting}" for setting in settings)])
    print(f"{usage.output}\nThe whole carrier, 256 × 16: {usage.cpu_s:.0f} s of CPU time, {usage.megabytes:.0f} MB")
