"""A simplex tableau on a working set whose atoms come and go. See `pivots` for its form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal
from jaxdantzig.methods.default.pivots import Side, dual_simplex
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Terms
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import choose

_MAX_PHASES = 8


class Basis(NamedTuple):
    """T, and the signs and slots of its rows and columns, stacked in that order."""

    T: Array
    sign: Array
    slot: Array

    @classmethod
    def at_zero(cls, gram: Array) -> "Basis":
        """The basis of u = tau = 0, in which every r is basic."""
        slot = jnp.tile(jnp.arange(len(gram), dtype=jnp.int32), (2, 1))
        return cls(gram, jnp.zeros(slot.shape, gram.dtype), slot)

    @classmethod
    def through(cls, gram: Array, pair: Array) -> "Basis":
        """The basis that is active where u and tau are not zero, if that is a vertex."""
        size, (in_J, in_I) = len(gram), pair != 0
        J, I = (jnp.nonzero(mask, size=size, fill_value=size)[0] for mask in (in_J, in_I))  # noqa: E741
        zero = cls.at_zero(gram)
        # The k-th active u takes the row of the k-th active r, which takes its column.
        slot = jnp.stack(
            [
                zero.slot[0].at[I].set(J.astype(jnp.int32), mode="drop"),
                zero.slot[1].at[J].set(I.astype(jnp.int32), mode="drop"),
            ]
        )
        sign = jnp.sign(pair)[jnp.arange(2)[:, None], slot] * jnp.stack([in_I, in_J])
        minus_one = -jnp.eye(size, dtype=gram.dtype)
        basic = jnp.where(in_I[None], gram[:, slot[0]], minus_one)
        T = -jnp.linalg.solve(basic, jnp.where(in_J[None], minus_one[:, slot[1]], gram))
        regular = jnp.all(jnp.abs(T) < jnp.finfo(T.dtype).eps ** -0.5)
        return choose(regular & (jnp.sum(in_J) == jnp.sum(in_I)), cls(T, sign, slot), zero)

    def by_slot(self, values: Array) -> Array:
        """Put the values of the active rows (u) and of the active columns (tau) in slot order."""
        sides = jnp.arange(2)[:, None]
        return jnp.zeros_like(values).at[sides, self.slot].add(values * (self.sign != 0))

    def in_use(self) -> Array:
        """The slots whose atom has an active variable."""
        return jnp.any(self.by_slot(jnp.ones_like(self.sign)) > 0, axis=0)

    def exchange(self, slots: Array, gram_rows: Array) -> "Basis":
        """Put new atoms, with these rows of G, in idle slots. Slots out of range are skipped."""
        idle, size = self.sign == 0, len(self.T)
        # Where each idle slot has its row and its column.
        places = jnp.full((2, size + 1), size, jnp.int32)
        places = places.at[jnp.arange(2)[:, None], jnp.where(idle, self.slot, size + 1)].set(
            jnp.arange(size, dtype=jnp.int32)[None], mode="drop"
        )
        row, column = places[:, slots]
        at_rows, at_columns = gram_rows[:, self.slot[0]], gram_rows[:, self.slot[1]]
        # A new u moves every r by its row of G. The active r must stay, so the basis makes up
        # for them. A new r is its row of G times u, and the basic u are rows of T.
        made_up = matmul(self.T, (at_columns * ~idle[1:]).T)
        T = self.T.at[:, column].set((at_rows * idle[:1]).T - made_up, mode="drop")
        new_rows = at_columns * idle[1:] + matmul(at_rows * ~idle[:1], T)
        return self._replace(T=T.at[row].set(new_rows, mode="drop"))


class _Phase(NamedTuple):
    basis: Basis
    values: Array
    transposed: Array  # Whether the basis is that of the dual problem.
    done: Array
    phases: Array
    steps: Array


def _refine(
    basis: Basis, values: Array, gram: Array, radius: Array, offsets: Array, turn: Array
) -> Array:
    """Correct the free values of both sides against G, so that T's rounding does not add up.

    Each side obeys r = turn * G u - offset, where u stands for its own active values, and r for
    its idle ones and for the bounds at which the other side's active variables hold it.
    """
    active, sides = basis.sign != 0, jnp.arange(2)[:, None]
    fixed = (basis.sign * radius)[::-1]

    def correct(_: int, values: Array) -> Array:
        u, tau = basis.by_slot(values)
        r = turn * jnp.stack([matmul(gram, u), matmul(gram, tau)]) - offsets
        drift = jnp.where(active[::-1], r[sides, basis.slot[::-1]] - fixed, 0)
        made_up = jnp.stack([-matmul(basis.T, drift[0]), matmul(drift[1], basis.T)])
        return jnp.where(active, values, r[sides, basis.slot]) + made_up

    return lax.fori_loop(0, 2, correct, values)


def optimise(
    basis: Basis, gram: Array, terms: Terms, goal: Goal, slack: Array, steps: Array
) -> tuple[Basis, Array, Array]:
    """Solve a block's problem from any basis. Returns it, the stacked (u, tau) and the steps.

    Dual pivots mend the primal constraints while violated dual ones are relaxed; primal pivots
    then mend those, and so on until neither side is violated by more than the fraction `slack`.
    """
    tol, limit = jnp.minimum(goal.tol, default_tol(gram.dtype)), goal.max_steps
    enough = slack * jnp.min(jnp.stack([terms.delta, terms.cost]), axis=1)
    eps, delta_max = jnp.finfo(gram.dtype).eps, jnp.max(jnp.abs(terms.gamma))
    primal_tolerance = jnp.maximum(
        0.01 * tol * jnp.min(jnp.maximum(terms.delta, terms.floor)), 2 * eps * delta_max
    )

    def tolerances(pair: Array) -> Array:
        dual = jnp.maximum(1e-3 * tol * jnp.min(terms.cost), 4 * eps * jnp.max(jnp.abs(pair)))
        return jnp.stack([primal_tolerance, dual])

    def phase(s: _Phase) -> _Phase:
        basis, transposed = s.basis, s.transposed
        oriented = lambda pair: jnp.where(transposed, pair[::-1], pair)  # noqa: E731
        is_u = oriented(jnp.array([[True], [False]])) == (basis.sign != 0)
        radius = jnp.where(is_u, terms.cost[basis.slot], terms.delta[basis.slot])
        offsets = oriented(jnp.stack([terms.gamma, jnp.zeros_like(terms.gamma)]))
        turn = oriented(jnp.array([[1], [-1]], gram.dtype))
        values = _refine(basis, s.values, gram, radius, offsets, turn)
        both = Side.bounded(values, radius, basis.sign, basis.slot.astype(values.dtype))

        tolerance = oriented(tolerances(oriented(values)[1] * (oriented(basis.sign)[1] != 0)))
        worst = jnp.max(jnp.abs(both.excess), axis=1)
        spent = (s.phases >= _MAX_PHASES) | (s.steps >= limit) | ~jnp.isfinite(jnp.sum(worst))
        allowed = jnp.maximum(tolerance, oriented(enough))
        done = ~transposed & (jnp.all(worst <= allowed) | spent)

        rows, columns = (Side(*(field[side] for field in both)) for side in (0, 1))
        columns = columns._replace(
            low=columns.low + 2 * jnp.minimum(columns.excess, 0),
            high=columns.high + 2 * jnp.maximum(columns.excess, 0),
        )
        # The pivots' own rounding grows with the distance that they cover: leave that part to
        # the next phase, which starts from refined values.
        row_tolerance = jnp.maximum(allowed[0], eps**0.6 * worst[0])
        end = jnp.where(done | spent, 0, jnp.minimum(limit, s.steps + 20 * len(gram)))
        T, rows, columns, steps = dual_simplex(
            basis.T, rows, columns, (row_tolerance, tolerance[1]), s.steps, end
        )
        order = choose(done, (rows, columns), (columns, rows))
        both = Side(*(jnp.stack(fields) for fields in zip(*order, strict=True)))
        basis = Basis(jnp.where(done, T, -T.T), both.sign, both.slot.astype(jnp.int32))
        return _Phase(basis, both.value, transposed == done, done, s.phases + 1, steps)

    no = jnp.asarray(False)
    first = _Phase(basis, jnp.zeros_like(basis.sign), no, no, jnp.int32(0), steps)
    last = lax.while_loop(lambda s: ~s.done, phase, first)
    pair = last.basis.by_slot(last.values)
    # A degenerate vertex has basic variables that are zero but for rounding.
    noise = jnp.array([4, 1], pair.dtype) * tolerances(pair[1])
    return last.basis, jnp.where(jnp.abs(pair) > noise[:, None], pair, 0), last.steps
