"""What every form of prune-and-refit agrees on."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Problem

# An atom joins at this multiple of the level under which it would leave, so that none can cycle.
ADD_MARGIN = 1.1
MAX_ROUNDS = 12


def universal_factor(q: int) -> float:
    """sqrt(2 ln q): the largest of q standard normal values rarely exceeds it."""
    return math.sqrt(2 * math.log(max(q, 2)))


def least_threshold(problem: Problem) -> Array:
    """The level of rounding, which stands in for the noise where there is none."""
    return default_tol(problem.y.dtype) * problem.terms.floor


def strongest(problem: Problem, u: Array) -> Array:
    """The support of u, cut to its n / 2 largest atoms so that the fit is well determined.

    A threshold makes the cut, so that it never parts a conjugate pair.
    """
    size, most = jnp.abs(u), max(len(problem.y) // 2, 1)

    def bisect(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bounds
        middle = jnp.sqrt(low) * jnp.sqrt(high)
        too_many = jnp.sum(size > middle) > most
        return jnp.where(too_many, middle, low), jnp.where(too_many, high, middle)

    over, top = jnp.count_nonzero(size) > most, jnp.max(size)
    _, cut = lax.fori_loop(0, jnp.where(over, 14, 0), bisect, (top * jnp.finfo(top.dtype).eps, top))
    return size > jnp.where(over, cut, 0)
