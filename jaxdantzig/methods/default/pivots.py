"""Dual simplex pivots on a dense tableau.

Each atom has two variables: its coefficient u, whose multiplier lies in [-cost, cost], and its
correlation r = Gu - gamma, which lies in [-delta, delta] and has the multiplier tau. The tableau
T gives the basic variables (rows) in terms of the others (columns), and -T^T relates their
multipliers. So a row holds a value that is free to move, and a column holds a multiplier that is.

A variable is either idle (`sign` 0: a row's r or a column's u), when what it holds lies within
+-radius, or active (`sign` +-1: a row's u or a column's r), when what it holds has that sign and
its partner sits at sign * radius. The dual problem has the same form with rows and columns
exchanged, so these pivots on -T^T are the primal simplex method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.deferred import Updates, pick
from jaxdantzig.support.vectors import top_index


class Side(NamedTuple):
    """The variables of the rows or of the columns. All fields are floats, so that they stack."""

    value: Array
    low: Array
    high: Array
    radius: Array
    sign: Array
    slot: Array  # The atom's place in the working set.

    @classmethod
    def bounded(cls, value: Array, radius: Array, sign: Array, slot: Array) -> "Side":
        """Variables with the bounds that their state implies. A radius of 0 fixes no sign."""
        low = jnp.where(sign == 0, -radius, jnp.where((sign > 0) & (radius > 0), 0, -jnp.inf))
        high = jnp.where(sign == 0, radius, jnp.where((sign < 0) & (radius > 0), 0, jnp.inf))
        return cls(value, low, high, radius, sign, slot)

    @property
    def excess(self) -> Array:
        """How far each value lies beyond its bounds, with the sign of the side that it is on."""
        return self.value - jnp.clip(self.value, self.low, self.high)


class _Pivoting(NamedTuple):
    rows: Array  # A stacked Side: one array is one kernel to update.
    columns: Array
    lengths: Array  # 1 + the squared norm of each row of T, for the steepest-edge rule.
    leaving: Array  # The row to pivot on next, or K when every row is feasible.
    steps: Array


def _choose_row(rows: Array, lengths: Array, tolerance: Array) -> Array:
    excess = jnp.abs(Side(*rows).excess)
    return top_index(jnp.where(excess > tolerance, (excess * (1 / tolerance)) ** 2 / lengths, 0))


def _pivot(
    T: Array, updates: Updates, s: _Pivoting, tolerances: tuple[Array, Array]
) -> tuple[Updates, _Pivoting]:
    i, columns, index = s.leaving, Side(*s.columns), jnp.arange(len(T), dtype=jnp.int32)
    out = Side(*pick(s.rows, i, 1))
    way = jnp.sign(out.excess)
    row = updates.row(T, i)
    length = 1 + matmul(row, row)

    # Harris's ratio test: of the columns that block within the tolerance, take the largest pivot.
    size = jnp.abs(row)
    usable = size > (1e-11 if T.dtype == jnp.float64 else 1e-5) * jnp.sqrt(length)
    rising = way * row < 0
    room = jnp.where(rising, columns.high - columns.value, columns.value - columns.low)
    ratio = jnp.where(usable, jnp.maximum(room, 0) / size, jnp.inf)
    reach = jnp.min(jnp.where(usable, ratio + tolerances[1] / size, jnp.inf))
    j = top_index(jnp.where(usable & (ratio <= reach), size, 1e-30))
    into, a, t = Side(*pick(s.columns, j, 1)), pick(row, j), pick(ratio, j)

    # An active row whose multiplier crosses its whole range only changes sign. A row that no
    # column can move is out by rounding alone, and is let be.
    flips = (out.sign != 0) & (t > 2 * out.radius)
    swaps = ~flips & jnp.isfinite(t)
    t = jnp.where(flips, 2 * out.radius, jnp.where(swaps, t, 0))
    inverse = jnp.where(swaps, 1 / a, 0)
    move = -out.excess * inverse

    entered = Side.bounded(
        into.sign * into.radius + move,
        into.radius,
        jnp.where(into.sign == 0, -way * jnp.sign(a), 0),
        into.slot,
    )
    left = Side.bounded(
        out.sign * out.radius + way * t, out.radius, jnp.where(out.sign == 0, way, 0), out.slot
    )
    flipped = Side.bounded(out.value, out.radius, way, out.slot)
    let_be = out._replace(low=out.low - jnp.inf, high=out.high + jnp.inf)
    new_row = jnp.where(
        swaps, jnp.stack(entered), jnp.where(flips, jnp.stack(flipped), jnp.stack(let_be))
    )

    column = updates.column(T, j)
    is_value = (jnp.arange(len(s.rows)) == 0)[:, None]
    rows = jnp.where(is_value, s.rows + move * column[None], s.rows)
    rows = jnp.where(index[None] == i, new_row[:, None], rows)
    stacked = jnp.where(is_value, s.columns - way * t * row[None], s.columns)
    stacked = jnp.where(swaps & (index[None] == j), jnp.stack(left)[:, None], stacked)

    factor = column * inverse
    updates = updates.subtract(factor + inverse * (index == i), row - (index == j))
    # Goldfarb and Reid's recurrence, written with the new tableau's product with the old row.
    lengths = s.lengths - factor * (2 * updates.times(T, row) + factor * (length - 2 - 2 * a))
    lengths = jnp.maximum(jnp.where(swaps & (index == i), length * inverse**2, lengths), 1)
    leaving = _choose_row(rows, lengths, tolerances[0])
    return updates, _Pivoting(rows, stacked, lengths, leaving, s.steps + 1)


def dual_simplex(
    T: Array, rows: Side, columns: Side, tolerances: tuple[Array, Array], steps: Array, limit: Array
) -> tuple[Array, Side, Side, Array]:
    """Pivot until the rows are within their bounds, keeping the columns within theirs.

    `tolerances` are for the rows and the columns. `steps` counts up to `limit` at the most.
    """

    def unfinished(s: _Pivoting) -> Array:
        return (s.leaving < len(T)) & (s.steps < limit)

    def batch(carry: tuple[Array, _Pivoting]) -> tuple[Array, _Pivoting]:
        T, s = carry
        lengths = 1 + matmul(T * T, jnp.ones_like(s.lengths))
        s = s._replace(lengths=lengths, leaving=_choose_row(s.rows, lengths, tolerances[0]))
        updates, s = lax.while_loop(
            lambda c: c[0].has_room & unfinished(c[1]),
            lambda c: _pivot(T, *c, tolerances),
            (Updates.none(T), s),
        )
        return updates.applied(T), s

    leaving = jnp.where(jnp.any(jnp.abs(rows.excess) > tolerances[0]), 0, len(T)).astype(jnp.int32)
    first = _Pivoting(
        jnp.stack(rows), jnp.stack(columns), jnp.ones_like(rows.value), leaving, steps
    )
    T, s = lax.while_loop(lambda c: unfinished(c[1]), batch, (T, first))
    return T, Side(*s.rows), Side(*s.columns), s.steps
