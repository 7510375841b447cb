"""The rate metric's losses beside those of a 5G LDPC code at 10% block errors."""

import math

import torch

from benchmarks.common import Options, show
from dse import Design, evaluate_designs, load_scenario
from dse.nn import Uplink
from dse.simulation.metrics import MissingInformation
from examples.ldpc import CodedLink

_CODEWORDS = 192
_REALIZATIONS = 768
_IDEAL = Design(math.inf, math.inf, 256)
_DESIGNS = [
    *((5, 5, 256), (4, 4, 240), (4, 3, 256), (3, 4, 256)),
    *((3, 3, 256), (3, 3, 208), (2, 3, 256), (2, 2, 256)),
]
_CASES = [("los_16qam", 16, 0.75), ("los_16qam", 16, 0.5), ("nlos_qpsk", 8, 0.75), ("nlos_qpsk", 8, 0.5)]


def _information(link: CodedLink, snr_db: float) -> float:
    """Return the ideal receiver's rate metric on the link's own channels and pilots."""
    metric = MissingInformation(link.qam, 0.5)
    generator = torch.Generator().manual_seed(2)
    missing = []
    for channel, pilot_noise in zip(link.channels.split(16), link.pilot_noise.split(16), strict=True):
        levels = torch.randint(link.qam.levels, (len(channel), channel.shape[-1], 64, 2), generator=generator)
        estimates = Uplink()(
            channel, link.qam.from_levels(levels), snr_db, generator=generator, pilot_noise=pilot_noise
        )
        missing.append(metric.count(estimates, levels) / (64 * link.qam.bits_per_symbol * metric.resolution))
    return 1 - float(torch.cat(missing).mean())


def run(options: Options) -> None:
    for name, users, code_rate in _CASES:
        scenario = load_scenario(name, users=users, target_rate=code_rate + 0.06)
        link = CodedLink(scenario, code_rate, _CODEWORDS, _REALIZATIONS)
        ideal_db = link.threshold_db(Uplink(), evaluate_designs(scenario, [_IDEAL])[0].snr_db)
        rate = round(_information(link, ideal_db), 2)
        table = []
        for row in evaluate_designs(scenario.replace(target_rate=rate), _DESIGNS):
            loss_db = link.threshold_db(Uplink(*row.design), ideal_db + row.loss_db) - ideal_db
            gap_db = loss_db - row.loss_db
            allowed_db = 0.05 + 0.1 * abs(row.loss_db)
            cells = [f"{row.loss_db:.2f} ± {row.loss_ci_db:.2f}", f"{loss_db:.2f}", f"{gap_db:+.2f}"]
            table.append([row.design, *cells, "yes" if abs(gap_db) <= allowed_db else "NO"])
        header = [f"{name}, U = {users}", f"target_rate {rate}", f"code rate {code_rate}", "gap"]
        show([*header, "within 0.05 dB + 10%"], table)
