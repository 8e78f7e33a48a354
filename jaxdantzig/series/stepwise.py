"""The choice of atoms on a working set: the Dantzig selector admits them, and stepwise prunes.

Both work on a swept Gram matrix (Goodnight, 1979). For the chosen atoms it holds minus their
covariance and their coefficients, and for the others, their Gram matrix and their correlations with
the residual, given the chosen ones and the smooth parts.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.solver.gram import solve_gram

# The selector's delta is this share of the threshold for an event. Less admits more atoms that are
# significant only together, such as the steps of a sawtooth, and leaves more to prune.
_LENIENCE = 0.5
_SELECTOR = {"tol": 0.01, "max_steps": 200, "one_sided": True}  # Only its support is used.
# A move must lower the deviance by this much. Less follows rounding, and more leaves a step that
# is nearly as good in the place of the best.
_LEAST_GAIN = 0.02
# The worth of entering an admitted atom, and of ejecting a barred one.
_FIRST, _SECOND = 1e34, 1e30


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
    most: Array  # How many atoms may be chosen.


class _Walk(NamedTuple):
    table: Table
    admitted: Array  # The selector's atoms that have yet to enter.
    moves: Array
    goes_on: Array
    is_crowded: Array


def selected(table: Table, prices: Prices, first: int) -> Array:
    """The support of the Dantzig selector among the atoms from `first` on, given the chosen."""
    gram, pull = table.matrix[first:, first:], table.vector[first:]
    cost, positive, least = (v[first:] for v in prices[:3])
    is_fit = (jnp.diagonal(gram) > least) & jnp.isfinite(cost)
    scale = jnp.where(is_fit, lax.rsqrt(jnp.diagonal(gram)), 0)
    gram = jnp.where(jnp.eye(len(pull), dtype=bool), 1, gram * jnp.outer(scale, scale))
    sigma = jnp.sqrt(jnp.maximum(table.misfit / prices.dof, prices.floor))
    delta = jnp.where(is_fit, _LENIENCE * jnp.sqrt(cost), 1)
    solution = solve_gram(gram, scale * pull / sigma, delta, positive=positive, **_SELECTOR)  # type: ignore[arg-type]
    return jnp.pad(jnp.abs(solution.coef) > 0, (first, 0))


def stepwise(table: Table, prices: Prices, admitted: Array) -> tuple[Table, Array]:
    """Enter the admitted atoms, and then add, drop and exchange atoms while that pays.

    The flag says whether one more would have paid, had there been a place for it.
    """

    def move(s: _Walk) -> _Walk:
        chosen, (adding, dropping) = s.table.chosen, _worths(s.table, prices)
        is_open = s.admitted & (jnp.diagonal(s.table.matrix) > prices.least_energy)
        entering = jnp.where(is_open, _FIRST * (2 + jnp.tanh(adding / 1e3)), adding)
        is_full = jnp.sum(chosen) >= prices.most
        worth = jnp.where(chosen, dropping, jnp.where(is_full, -jnp.inf, entering))
        k = jnp.argmax(worth)
        pays = worth[k] > _LEAST_GAIN
        table = _swept(s.table, k, pays)
        return _Walk(
            table, s.admitted & ~table.chosen, s.moves + 1, pays, is_full & (jnp.max(adding) > 0)
        )

    first = _Walk(table, admitted, jnp.int32(0), jnp.asarray(True), jnp.asarray(False))
    last = lax.while_loop(lambda s: s.goes_on & (s.moves < 2 * len(admitted)), move, first)
    return last.table, last.is_crowded


def _worths(table: Table, prices: Prices) -> tuple[Array, Array]:
    """How far adding each atom, and dropping each, would shorten the description."""
    matrix, vector, chosen, misfit = table
    pivots = jnp.diagonal(matrix)

    def fall(squares: Array, before: Array) -> Array:
        """That of the deviance, by the variance halfway through the move."""
        return squares / jnp.maximum((before - squares / 2) / prices.dof, prices.floor)

    def gains(energy: Array, pull: Array, before: Array) -> Array:
        cost, positive, least, size = (jnp.broadcast_to(v, pull.shape) for v in prices[:4])
        is_fit = (energy > least) & (jnp.where(positive, pull, jnp.abs(pull)) > size * energy)
        return jnp.where(is_fit, fall(pull**2 / energy, before) - cost, -jnp.inf)

    rise = vector**2 / jnp.abs(pivots)
    loss, ratios = fall(rise, misfit + rise), matrix / pivots[:, None]
    # An exchange is a drop that the next move makes up for.
    instead = gains(
        pivots[None] - ratios * matrix,
        vector[None] - ratios * vector[:, None],
        (misfit + rise)[:, None],
    )
    dropping = prices.cost - loss + jnp.max(jnp.where(chosen[None], 0, instead.clip(0)), axis=1)
    is_barred = jnp.where(prices.positive, vector, jnp.abs(vector)) < prices.least_size
    adding = jnp.where(chosen, -jnp.inf, gains(pivots, vector, misfit))
    return adding, jnp.where(is_barred, _SECOND / (1 + loss), dropping)


def _swept(table: Table, k: Array, is_made: Array) -> Table:
    """The table after atom k has entered or left, if that move is made."""
    matrix, vector, chosen, misfit = table
    is_k, row = (jnp.arange(len(vector)) == k) & is_made, matrix[k]
    inverse = jnp.where(is_made, 1 / row[k], 0)
    edge = jnp.where(is_k, -inverse, row * jnp.abs(inverse))
    rest = jnp.where(is_k[None], edge[:, None], matrix - jnp.outer(row, row) * inverse)
    return Table(
        jnp.where(is_k[:, None], edge[None], rest),
        jnp.where(is_k, vector * jnp.abs(inverse), vector - row * vector[k] * inverse),
        chosen ^ is_k,
        misfit - vector[k] ** 2 * inverse,
    )
