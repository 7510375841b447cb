"""One k for each rank of the UEs' gains. For 16 UEs that is 6^16 choices, which no grid can hold."""

from torch import Tensor, nn

import dse
from dse.nn import FLMMSE


class RankedWidths(nn.Module):
    """FL-MMSE, in which the weakest UE gets the first of the widths and the strongest the last."""

    def __init__(self, widths: Tensor) -> None:
        super().__init__()
        self.widths = widths

    def forward(self, estimate: Tensor, noise_variance: float) -> Tensor:
        users = len(self.widths)
        interferers = estimate.shape[-1] - users
        gains = estimate[..., :users].abs().square().sum(-2)
        weakest_first = gains.argsort(-1)
        ranks = weakest_first.argsort(-1)  # each UE's place in that order
        ranks = nn.functional.pad(ranks, (0, interferers))  # their rows are dropped later, so any width will do
        equalizer = FLMMSE(self.widths[ranks][..., None])
        return equalizer(estimate, noise_variance)


# The power model takes each UE's row at its own width.
receiver = dse.Receiver(
    "widths by rank",
    knobs={"k": dse.Range(1, 6, step=1, size="users")},
    equalizer=lambda k: RankedWidths(k),
)
scenario = dse.load_scenario("nlos_qpsk", users=16)


def main(scenario: dse.Scenario, budget_db: float = 0.5) -> list[dse.Result]:
    rows = []
    for name, own in (("one k for all", None), ("one k for each rank", receiver)):
        best = dse.tune_design(scenario, scenario.users[0], budget_db, receiver=own).best
        if best is None:
            raise SystemExit(f"{name}: no design is within {budget_db} dB")
        print(f"{name}: {best.design}, {best.power_w:.3f} W, {best.loss_db:.3f} ± {best.loss_ci_db:.3f} dB")
        rows.append(best)
    return rows


if __name__ == "__main__":
    main(scenario)
