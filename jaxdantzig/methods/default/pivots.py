"""Dual simplex pivots on a dense tableau.

Each atom has two variables: its coefficient u, whose multiplier -G^T tau lies in [-cost, cost],
and its correlation r = Gu - gamma, which lies in [-delta, delta] and has the multiplier tau. The
tableau T gives the basic variables (rows) in terms of the others (columns), and -T^T relates their
multipliers. So a row holds a value that is free to move, and a column holds a multiplier that is.

A variable is either idle (`sign` 0: a row's r or a column's u), when what it holds lies within its
range, or active (`sign` +-1: a row's u or a column's r), when what it holds has that sign and its
partner sits at that end of the range. The dual problem has the same form with rows and columns
exchanged, so these pivots on -T^T are the primal simplex method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.support.vectors import choose

# Both are powers of eps, and are measured against the length of the pivot's row. An entry under
# the first is taken for rounding (1e-11 in float64, 1e-5 in float32). One under the second may be
# rounding that earlier pivots left, and is used only in a fresh tableau. Lower powers make the
# pivots safer, and leave more ill-conditioned problems unsolved or factorise more often.
_NEGLIGIBLE = 0.7
_UNSTABLE = 0.5


class Side(NamedTuple):
    """The variables of the rows or of the columns."""

    value: Array
    sign: Array
    slot: Array  # The atom's position in the working set.
    least: Array  # The range. It has no lower end for a positive u, and no upper for a one-sided r.
    most: Array
    slack: Array  # How far the value may lie beyond its bounds.

    @property
    def partner(self) -> Array:
        """Where a row's multiplier, or a column's value, is held."""
        return jnp.where(self.sign > 0, self.most, jnp.where(self.sign < 0, self.least, 0))

    def bounds(self) -> tuple[Array, Array]:
        """The bounds that the state implies. A range of one point fixes no sign."""
        is_idle, is_signed = self.sign == 0, self.least < self.most
        low = jnp.where(is_idle, self.least, jnp.where(is_signed & (self.sign > 0), 0, -jnp.inf))
        high = jnp.where(is_idle, self.most, jnp.where(is_signed & (self.sign < 0), 0, jnp.inf))
        return low - self.slack, high + self.slack

    @property
    def violation(self) -> Array:
        """How far each value lies beyond its bounds, with the sign of the side that it is on."""
        return self.value - jnp.clip(self.value, *self.bounds())

    def pick(self, index: Array | int) -> "Side":
        """One entry of the first axis."""
        return jax.tree.map(lambda field: field[index], self)


class Tableau(NamedTuple):
    """T with its variables, and the pivots so far."""

    T: Array
    rows: Side
    columns: Side
    steps: Array


class Limits(NamedTuple):
    """When pivoting ends."""

    rows: Array  # The violation that is tolerated in a row.
    columns: Array
    infeasible_beyond: Array  # A violation that rounding cannot explain, for a row of length 1.
    steps: Array


def worst_row(tableau: Tableau, tolerance: Array) -> Array:
    """The row to pivot on, by the steepest-edge rule."""
    violation, lengths = (
        jnp.abs(tableau.rows.violation),
        jnp.sqrt(1 + jnp.sum(tableau.T**2, axis=1)),
    )
    return jnp.argmax(jnp.where(violation > tolerance, violation / lengths, -1))


def _pivot(s: Tableau, limits: Limits, is_fresh: Array) -> tuple[Tableau, Array]:
    """Pivot on the worst row. Also says whether to halt instead, with the tableau as it is."""
    T, rows, columns, _ = s
    i, eps = worst_row(s, limits.rows), jnp.finfo(T.dtype).eps
    out, row = rows.pick(i), T[i]
    direction, size, length = jnp.sign(out.violation), jnp.abs(row), jnp.sqrt(1 + jnp.sum(row**2))

    # Harris's ratio test: of the breakpoints within the tolerance, take the largest pivot.
    low, high = columns.bounds()
    room = jnp.where(direction * row < 0, high - columns.value, columns.value - low)
    ratio = jnp.where(size > eps**_NEGLIGIBLE * length, jnp.maximum(room, 0) / size, jnp.inf)
    reach = jnp.min(ratio + limits.columns / size, where=ratio < jnp.inf, initial=jnp.inf)
    j = jnp.argmax(jnp.where((ratio <= reach) & (ratio < jnp.inf), size, -1))
    into, a, t = columns.pick(j), row[j], ratio[j]

    # An active row whose multiplier crosses its whole range only changes sign. A row that no
    # column can move shows that no point is feasible, or else is out by rounding, and is skipped.
    flips = (out.sign != 0) & (t > out.most - out.least)
    swaps = ~flips & (t < jnp.inf)
    is_ray = ~flips & ~swaps & (jnp.abs(out.violation) > limits.infeasible_beyond * length)
    halts = is_ray | (swaps & ~is_fresh & (jnp.abs(a) < eps**_UNSTABLE * length))
    flips, swaps = flips & ~halts, swaps & ~halts
    t = jnp.where(flips, out.most - out.least, jnp.where(swaps, t, 0))
    inverse = jnp.where(swaps, 1 / a, 0)
    move, no_slack = -out.violation * inverse, jnp.zeros_like(t)

    entered = into._replace(
        value=into.partner + move,
        sign=jnp.where(into.sign == 0, -direction * jnp.sign(a), 0),
        slack=no_slack,
    )
    left = out._replace(
        value=out.partner + direction * t, sign=jnp.where(out.sign == 0, direction, 0)
    )
    skipped = out._replace(slack=jnp.where(halts, out.slack, jnp.inf))
    stayed = choose(flips, out._replace(sign=direction), skipped)
    column, is_i, is_j = T[:, j], jnp.arange(len(T)) == i, jnp.arange(len(T)) == j
    rows = rows._replace(value=rows.value + move * column)
    columns = columns._replace(value=columns.value - direction * t * row)
    return Tableau(
        T - jnp.outer(inverse * jnp.where(is_i, a + 1, column), jnp.where(is_j, a - 1, row)),
        choose(is_i, choose(swaps, entered, stayed), rows),
        choose(is_j & swaps, left, columns),
        jnp.where(flips | swaps, s.steps + 1, s.steps),
    ), halts


def dual_simplex(start: Tableau, limits: Limits) -> tuple[Tableau, Array]:
    """Pivot until the rows are within their bounds, and keep the columns within theirs.

    Also says whether it halted at `worst_row`, which has no stable pivot in any column. If that
    happens before any pivot, the row proves the problem infeasible.
    """

    def unfinished(carry: tuple[Tableau, Array]) -> Array:
        s, halted = carry
        return jnp.any(jnp.abs(s.rows.violation) > limits.rows) & (s.steps < limits.steps) & ~halted

    def step(carry: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
        return _pivot(carry[0], limits, carry[0].steps == start.steps)

    return lax.while_loop(unfinished, step, (start, jnp.asarray(False)))
