"""The grid that a search of a large space is checked against."""

from collections.abc import Sequence

from dse.receivers.assembly import Assembly
from dse.receivers.design import Design
from dse.receivers.lattice import Lattice
from dse.receivers.results import Result
from dse.search.pareto import pareto_front
from dse.search.problem import distinct

_COARSE_DESIGNS = 1000  # at most


def around_and_coarse(lattice: Lattice, trials: Sequence[Result], assembly: Assembly) -> list[Design]:
    """Return one load's front, every design that is one step in one knob from it, and a coarse grid of the space."""
    front = [lattice.point(row.design) for row in pareto_front(trials)]
    around = [step for point in front for step in lattice.steps(point)]
    designs = map(lattice.design, [*front, *around, *lattice.coarse(_COARSE_DESIGNS)])
    return distinct(designs, assembly, trials[0].users)
