"""The cheapest OFDM design within a budget, by a local descent that takes a few seconds.

All designs are simulated at one SNR: the ideal receiver's plus the budget. A few blocks tell what one step of each knob
does to the loss. The steps' sum predicts the loss of other designs, and the cheapest that is predicted to meet the
budget is tried on more blocks. That corrects the prediction, until no cheaper neighbour is left to try.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import combinations, product
from typing import Any, NamedTuple

from dse import Design
from dse.receivers.chain import Chain
from dse.statistics.evaluator import Evaluator
from dse.statistics.jackknife import Interval, half_width
from dse.statistics.thresholds import Crossing

Axes = Mapping[str, Sequence[Any]]  # each knob's values, in order
Price = Callable[[Design], float]
_LEAST_GAIN = 0.01  # of the power, for which another design is tried
_MOST_KNOBS = 4  # that change in one move
_MOST_LOSS_DB = 3.0


class Sample(NamedTuple):
    """Numbers of blocks."""

    screening: int
    deciding: int


class Step(NamedTuple):
    """Of one knob, from the value at `place` to the next."""

    knob: str
    place: int


class Move(NamedTuple):
    knob: str
    value: Any
    loss_db: float  # that it adds


class Judge:
    """One load's losses from one SNR. They are on the right side of the budget, and rough far from it."""

    def __init__(self, evaluator: Evaluator, budget_db: float, sample: Sample) -> None:
        replications = evaluator.counter.layout.replications
        self.budget_db = budget_db
        self.sample = sample._replace(deciding=math.ceil(sample.deciding / replications) * replications)
        self._evaluator = evaluator
        ideal = _ideal_crossing(evaluator, self.sample)
        step_db = evaluator.snr_grid.step_db
        self._snr_point = round((ideal.snr_db + budget_db) / step_db, 3)
        around = [(evaluator.ideal.chain, ideal.snr_point + offset) for offset in (0, 1)]
        below, above = evaluator.snr_grid.margins(evaluator.counter.shares(around, self.sample.deciding).mean(1))
        self._slope = (above - below) / step_db

    def losses_db(self, chains: Sequence[Chain], blocks: int) -> list[float]:
        shares = self._evaluator.counter.shares([(chain, self._snr_point) for chain in chains], blocks)
        margins_db = self._evaluator.snr_grid.margins(shares.mean(1))
        return (self.budget_db - margins_db / self._slope).tolist()


def _ideal_crossing(evaluator: Evaluator, sample: Sample) -> Crossing:
    chain = evaluator.ideal.chain
    source = partial(evaluator.counter.shares, blocks=sample.deciding)
    start_db = evaluator.ideal.on(sample.screening).snr_db
    crossing = evaluator.snr_grid.find(source, {chain: start_db}, start_db + 2 * _MOST_LOSS_DB)[chain]
    assert isinstance(crossing, Crossing)
    return crossing


def measured_losses(
    evaluator: Evaluator, chains: Sequence[Chain], budget_db: float, sample: Sample
) -> dict[Chain, Interval]:
    """Return the losses of chains near the budget from their own thresholds, paired with the ideal receiver's."""
    ideal = _ideal_crossing(evaluator, sample)
    source = partial(evaluator.counter.shares, blocks=sample.deciding)
    starts_db = dict.fromkeys(chains, ideal.snr_db + budget_db)
    losses = {}
    for chain, threshold in evaluator.snr_grid.find(source, starts_db, ideal.snr_db + _MOST_LOSS_DB).items():
        losses[chain] = Interval(math.inf, math.inf)
        if isinstance(threshold, Crossing):
            paired = threshold.jackknife - ideal.jackknife
            losses[chain] = Interval(float(paired[0]), float(half_width(paired)))
    return losses


class Descent:
    """Searches one space at one load. What it learns serves each further price."""

    def __init__(self, judge: Judge, axes: Axes, chain_of: Callable[[Design], Chain]) -> None:
        self._judge = judge
        self._axes = axes
        self._chain_of = chain_of
        self._steps_db: dict[Step, float] = {}
        self._decided_db: dict[Design, float] = {}
        self._anchor: Design | None = None  # from whose loss the others' are predicted
        self._anchor_db = 0.0

    def cheapest(self, start: Design, price: Price, ceiling_w: float = math.inf) -> Design | None:
        """Return the cheapest design that was found within the budget and under the ceiling."""
        budget_db = self._judge.budget_db
        if self._anchor is None:
            self._screen_around(start)
            self._anchor = start
            (self._anchor_db,) = self._judge.losses_db([self._chain_of(start)], self._judge.sample.screening)
        self._walk_to(start)
        candidate = start
        while True:
            within = [design for design, loss_db in self._decided_db.items() if loss_db <= budget_db]
            best = min((design for design in within if price(design) < ceiling_w), key=price, default=None)
            to_beat_w = price(best) if best else ceiling_w
            candidate = self._predicted_cheapest(candidate, price, budget_db)
            if candidate in self._decided_db or price(candidate) > (1 - _LEAST_GAIN) * to_beat_w:
                return best
            if self._predicted_db(candidate) > budget_db:  # far from the budget, one large loss masks what steps gain
                self._steps_db.clear()
            self._decide(candidate)

    def relative_width(self, design: Design, price: Price, width_db: float) -> float:
        """Return the share of the power by which the cheapest design is predicted to move with so much loss."""
        own_db = self._decided_db[design]
        losses_db = self._around(design)

        def least_w(budget_db: float) -> float:
            within = [other for other, loss_db in losses_db.items() if loss_db <= budget_db]
            return min(map(price, within), default=math.inf)

        looser = price(design) / least_w(own_db + width_db)
        tighter = least_w(own_db - width_db) / price(design)
        return (math.sqrt(looser * tighter) if tighter < math.inf else looser) - 1

    def _decide(self, design: Design) -> None:
        (loss_db,) = self._judge.losses_db([self._chain_of(design)], self._judge.sample.deciding)
        self._decided_db[design] = loss_db
        self._anchor = design
        self._anchor_db = loss_db

    def _predicted_cheapest(self, centre: Design, price: Price, budget_db: float) -> Design:
        """Move until no neighbour is better. Outside the budget, better is a lower loss."""
        visited = set()
        while centre not in visited:
            visited.add(centre)
            losses_db = self._around(centre)
            within = [design for design, loss_db in losses_db.items() if loss_db <= budget_db]
            if within:
                centre = min(within, key=lambda design: (price(design), losses_db[design]))
            else:
                centre = min(losses_db, key=losses_db.__getitem__)
        return centre

    def _walk_to(self, goal: Design) -> None:
        """Screen the steps between the anchor and the goal."""
        assert self._anchor
        design = self._anchor
        while design != goal:
            self._screen_around(design)
            for knob, values in self._axes.items():
                place = self._place(design, knob)
                way = self._place(goal, knob) - place
                design = design._replace(**{knob: values[place + max(-1, min(way, 1))]})

    def _predicted_db(self, design: Design) -> float:
        assert self._anchor
        loss_db = self._anchor_db
        for knob in self._axes:
            anchor = self._place(self._anchor, knob)
            place = self._place(design, knob)
            loss_db += sum(self._steps_db[Step(knob, step)] for step in range(anchor, place))
            loss_db -= sum(self._steps_db[Step(knob, step)] for step in range(place, anchor))
        return loss_db

    def _screen_around(self, centre: Design) -> None:
        """Measure those steps from the centre that are not yet known from elsewhere."""
        pairs = {}
        for knob, values in self._axes.items():
            place = self._place(centre, knob)
            for lower in (place - 1, place):
                if 0 <= lower < len(values) - 1 and Step(knob, lower) not in self._steps_db:
                    pairs[Step(knob, lower)] = [centre._replace(**{knob: value}) for value in values[lower : lower + 2]]
        if not pairs:
            return
        designs = list({design: None for pair in pairs.values() for design in pair})
        losses_db = self._judge.losses_db([self._chain_of(design) for design in designs], self._judge.sample.screening)
        loss_of = dict(zip(designs, losses_db, strict=True))
        for step, (lower_design, upper_design) in pairs.items():
            self._steps_db[step] = loss_of[upper_design] - loss_of[lower_design]

    def _around(self, centre: Design) -> dict[Design, float]:
        """Return the losses of the designs that are one step away in a few knobs: as decided, or else as predicted."""
        self._screen_around(centre)
        moves = {knob: list(self._moves(centre, knob)) for knob in self._axes}
        values = centre._asdict()
        centre_db = self._predicted_db(centre)
        losses_db = {}
        for count in range(_MOST_KNOBS + 1):
            for knobs in combinations(moves, count):
                for chosen in product(*(moves[knob] for knob in knobs)):
                    design = Design(**values | {move.knob: move.value for move in chosen})
                    losses_db[design] = self._decided_db.get(design, centre_db + sum(move.loss_db for move in chosen))
        return losses_db

    def _moves(self, centre: Design, knob: str) -> Iterator[Move]:
        values = self._axes[knob]
        place = self._place(centre, knob)
        if place > 0:
            yield Move(knob, values[place - 1], -self._steps_db[Step(knob, place - 1)])
        if place < len(values) - 1:
            yield Move(knob, values[place + 1], self._steps_db[Step(knob, place)])

    def _place(self, design: Design, knob: str) -> int:
        return self._axes[knob].index(design.value_of(knob))
