"""What the rungs of the ladder of capacities hand to one another."""

from typing import NamedTuple

from jax import Array

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.problem.problem import Point


class Rung(NamedTuple):
    """A capacity, and whether it is the largest."""

    size: int
    is_top: bool


class Search(NamedTuple):
    """What one rung of the ladder hands to the next."""

    best: Progress
    point: Point  # The latest point, which picks the next working set.
    level: Array  # The delta to solve for next, on the way down to the problem's.
    settled: Array  # The optimum is found, and only rounding keeps it from the tolerance.

    def is_open(self, goal: Goal) -> Array:
        """Whether another round may help."""
        return goal.is_open(self.best) & ~self.settled
