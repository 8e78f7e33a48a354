"""What the driver runs: an algorithm with a loop of its own."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.problem.certificate import active_set, certificate
from jaxdantzig.problem.problem import Point, Problem, Terms
from jaxdantzig.support.polling import reported
from jaxdantzig.support.vectors import choose


class Progress(NamedTuple):
    """A point, its certificate and the steps spent so far."""

    point: Point
    error: Array
    steps: Array
    active: Array | None = None  # The supports of u and tau, if their zeros need not be exact.

    @classmethod
    def at(cls, terms: Terms, point: Point, steps: Array | int = 0) -> "Progress":
        """Certify a point."""
        return cls(point, certificate(terms, point), jnp.asarray(steps, jnp.int32))

    def best(self, later: "Progress") -> "Progress":
        """The better of two points, with the later step count."""
        return choose(later.error < self.error, later, self._replace(steps=later.steps))

    def with_active_set(self, terms: Terms) -> "Progress":
        """The result of a method whose zeros are only small. The derivative must tell them."""
        return self._replace(active=active_set(terms, self.point))


class Goal(NamedTuple):
    """When to stop."""

    tol: Array
    max_steps: Array

    def is_open(self, progress: Progress) -> Array:
        """Whether there is work left, and steps left to do it with."""
        error, (u, tau) = progress.error, progress.point[:2]
        if u.shape == tau.shape:  # The samples of an analysis block have no support.
            error = reported(error, u)
        return (error > self.tol) & (progress.steps < self.max_steps)


class Algorithm(abc.ABC):
    """An algorithm for the Dantzig selector. Subclasses are pytrees."""

    takes_complex: ClassVar[bool] = True
    takes_positive: ClassVar[bool] = True
    takes_analysis: ClassVar[bool] = True

    @property
    def name(self) -> str:
        """What the user calls it."""
        return type(self).__name__

    @abc.abstractmethod
    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Iterate from `start`; take no step where the goal is not open.

        Returns the result, and the `Status` that applies if its certificate falls short.
        """
