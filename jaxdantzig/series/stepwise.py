"""Stepwise regression on a working set, by the sweep operator (Goodnight, 1979).

Sweeping the Gram matrix on the chosen atoms leaves, for those, minus their covariance and their
coefficients, and for the others, their Gram matrix and their correlations given the chosen ones.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.solver.gram import solve_gram

# A move must lower the deviance by this much. Less follows rounding, and more leaves a step that
# is nearly as good in the place of the best.
_LEAST_GAIN = 0.02
# The selector's delta is this share of the threshold for an event. Less admits more atoms that are
# significant only together, such as the steps of a sawtooth, and leaves more to prune.
_LENIENCE = 0.5


class Table(NamedTuple):
    """The swept matrix and vector, the atoms that it is swept on, and the sum of squares."""

    matrix: Array
    vector: Array
    chosen: Array
    misfit: Array


class Prices(NamedTuple):
    """What an atom must do to be chosen."""

    cost: Array  # The fall in the deviance that it must bring.
    positive: Array
    least_energy: Array  # With less left of its squared norm, rounding decides its correlation.
    least_size: Array
    dof: Array
    floor: Array  # The least variance of the noise.


def selected(table: Table, prices: Prices, room: int) -> Array:
    """The support of the Dantzig selector among the atoms after the first `room`, given those."""
    gram, pull = table.matrix[room:, room:], table.vector[room:]
    cost, positive, least = (v[room:] for v in prices[:3])
    is_fit = (jnp.diagonal(gram) > least) & jnp.isfinite(cost)
    scale = jnp.where(is_fit, lax.rsqrt(jnp.diagonal(gram)), 0)
    gram = jnp.where(jnp.eye(len(pull), dtype=bool), 1, gram * jnp.outer(scale, scale))
    sigma = jnp.sqrt(jnp.maximum(table.misfit / prices.dof, prices.floor))
    delta = jnp.where(is_fit, _LENIENCE * jnp.sqrt(cost), 1)
    solution = solve_gram(
        gram,
        scale * pull / sigma,
        delta,
        positive=positive,
        one_sided=True,
        tol=0.01,
        max_steps=200,
    )
    return jnp.pad(jnp.abs(solution.coef) > 0, (room, 0))


def stepwise(table: Table, prices: Prices, room: int) -> tuple[Table, Array]:
    """Add, drop and exchange atoms while that pays, and say whether any more wanted a place."""
    index = jnp.arange(len(table.vector))

    def gains(energy: Array, pull: Array, variance: Array) -> Array:
        """What adding each atom of the last axis would bring, less its cost."""
        cost, positive, least, size = (jnp.broadcast_to(v, pull.shape) for v in prices[:4])
        is_fit = (energy > least) & (jnp.where(positive, pull, jnp.abs(pull)) > size * energy)
        return jnp.where(is_fit, pull**2 / (energy * variance) - cost, -jnp.inf)

    def move(state: tuple[Table, Array, Array, Array]) -> tuple[Table, Array, Array, Array]:
        (matrix, vector, chosen, misfit), count, _, _, wanted = state
        variance, pivots = jnp.maximum(misfit / prices.dof, prices.floor), jnp.diagonal(matrix)
        adding = jnp.where(chosen, -jnp.inf, gains(pivots, vector, variance))
        dropping = prices.cost + vector**2 / (pivots * variance)
        # An exchange is a drop that the next move makes up for.
        ratios = matrix / pivots[:, None]
        instead = gains(
            pivots[None] - ratios * matrix, vector[None] - ratios * vector[:, None], variance
        )
        dropping += jnp.max(jnp.where(chosen[None], 0, instead.clip(0)), axis=1)
        is_wrong = jnp.where(prices.positive, vector, jnp.abs(vector)) < prices.least_size
        dropping = jnp.where(
            is_wrong, 1e30 / (1 + vector**2 / jnp.abs(pivots * variance)), dropping
        )
        is_open = wanted & (pivots > prices.least_energy)
        adding = jnp.where(is_open, 1e34 * (1 + jnp.tanh(adding / 1e3) / 2), adding)
        is_full = jnp.sum(chosen) >= room
        worth = jnp.where(chosen, dropping, jnp.where(is_full, -jnp.inf, adding))
        k = jnp.argmax(worth)
        pays = worth[k] > _LEAST_GAIN

        is_k, row, inverse = (index == k) & pays, matrix[k], jnp.where(pays, 1 / pivots[k], 0)
        edge = jnp.where(is_k, -inverse, row * jnp.abs(inverse))
        swept = jnp.where(is_k[None], edge[:, None], matrix - jnp.outer(row, row) * inverse)
        table = Table(
            jnp.where(is_k[:, None], edge[None], swept),
            jnp.where(is_k, vector * jnp.abs(inverse), vector - row * vector[k] * inverse),
            chosen ^ is_k,
            misfit - vector[k] ** 2 * inverse,
        )
        return table, count + 1, pays, is_full & (jnp.max(adding) > 0), wanted & ~is_k

    first = (
        table,
        jnp.int32(0),
        jnp.asarray(True),
        jnp.asarray(False),
        selected(table, prices, room),
    )
    table, _, _, is_crowded, _ = lax.while_loop(
        lambda s: s[2] & (s[1] < 2 * len(index)), move, first
    )
    return table, is_crowded
