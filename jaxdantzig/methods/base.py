"""What a method is."""

import abc
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.problem.certificate import certificate
from jaxdantzig.problem.problem import Point, Problem, Terms
from jaxdantzig.support.polling import reported
from jaxdantzig.support.vectors import choose


class Progress(NamedTuple):
    """A point, its certificate and the steps spent so far."""

    point: Point
    error: Array
    steps: Array

    @classmethod
    def at(cls, terms: Terms, point: Point, steps: Array | int = 0) -> "Progress":
        """Certify a point."""
        return cls(point, certificate(terms, point), jnp.asarray(steps, jnp.int32))

    def best(self, later: "Progress") -> "Progress":
        """The better of two points, with the later step count."""
        return choose(later.error < self.error, later, self._replace(steps=later.steps))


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


class Method(abc.ABC):
    """An algorithm for the Dantzig selector. Subclasses are pytrees."""

    real_only: ClassVar[bool] = False

    @abc.abstractmethod
    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Iterate from `start`; take no step where the goal is not open.

        Returns the result, and the `Status` that applies if its certificate falls short.
        """
