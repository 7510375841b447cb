"""The error of interpolating a control's mean between its anchors, against simulating each B′ on the same blocks."""

import numpy as np

from benchmarks.common import Options, show
from dse import Design, load_scenario
from dse.statistics.anchors import Anchors
from dse.statistics.control import CONTROL_BITS
from dse.statistics.experiment import Experiment
from dse.statistics.jackknife import half_width, leave_one_out

_CASES = [
    ("nlos_qpsk", 1, 256),
    ("nlos_qpsk", 16, 256),
    ("los_qpsk", 2, 256),
    ("los_16qam", 16, 256),
    ("los_16qam", 64, 256),
    ("los_16qam", 8, 128),
]


def run(options: Options) -> None:
    table = []
    for name, users, antennas in _CASES:
        with Experiment(load_scenario(name, users=users, antennas=antennas)) as experiment:
            evaluator = experiment.evaluator(users)
            anchors = Anchors(evaluator.counter.simulator, evaluator.rules)
            counter = evaluator.counter
            counts = np.linspace(anchors.ladder[1] + 1, antennas - 1, 8).round().astype(int).tolist()
            controls = [experiment.assembly.chain(Design(*CONTROL_BITS, count), users) for count in counts]
            around = [anchors.around(control) for control in controls]
            snr_point = round(evaluator.ideal.snr_db + 1)
            points = [(controls[4], snr_point + 1), *((chain, snr_point) for chain in (*around[0], *controls))]
            shares = counter.shares(points, 24_576 if users <= 2 else 8192)
        blended = anchors.blend(shares[None, 1:4], [list(weights.values()) for weights in around])
        exact, interpolated = (evaluator.snr_grid.margins(leave_one_out(part)) for part in (shares[4:], blended))
        errors = (exact - interpolated) / (evaluator.snr_grid.margins(shares[0].mean()) - exact[4, 0])
        halves = [errors[:4].mean(0), errors[4:].mean(0)]
        table.append(
            [
                f"{name}, U = {users}, B = {antennas}",
                *(f"{half[0]:+.4f} ± {half_width(half):.4f}" for half in halves),
                f"{np.sum(np.abs(errors[:, 0]) > half_width(errors))} of {len(errors)}",
            ]
        )
    show(["error of the loss in dB", "lower four B′", "upper four", "B′ whose interval misses zero"], table)
