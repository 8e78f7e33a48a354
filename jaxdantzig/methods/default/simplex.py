"""The simplex method on a real subproblem, from any basis. `pivots` describes the tableau.

A basis is given by the signs of u and tau, stacked, with as many active entries in one as in the
other. Each phase factorises it afresh. Dual pivots then restore primal feasibility while the bounds
of violated dual constraints are shifted. Once it holds, primal pivots restore dual feasibility.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default.native import Found
from jaxdantzig.methods.default.pivots import Limits, Side, Tableau, dual_simplex, worst_row
from jaxdantzig.problem.problem import Terms
from jaxdantzig.problem.solution import Status
from jaxdantzig.problem.working_set import subproblem_point
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import choose

# Most subproblems need three phases. More of them, or longer ones, help ill-conditioned ones, and
# delay the end where rounding makes the pivots cycle.
_MAX_PHASES = 40
_PIVOTS_FOR_AN_ATOM = 10
# The shares of the tolerance by which primal and dual constraints may be violated. Smaller ones
# give more digits, and take more pivots among ties.
_SHARES = (1e-2, 1e-3)
# Powers of eps. A tableau with entries over 1 / eps^_SINGULAR has too few digits left to use.
# The pivots of one phase leave rounding of eps^_DRIFT times the violation that they started from.
_SINGULAR = 0.85
_DRIFT = 0.6
_REFINEMENTS = 3


class _Phase(NamedTuple):
    signs: Array
    best: Progress
    ray: Array  # Zero, unless the subproblem is infeasible.
    done: Array
    phases: Array


def _signs_near(pair: Array) -> Array:
    """A basis of the largest entries of u and tau. For a vertex it is the vertex's."""
    ranks = jnp.argsort(jnp.argsort(-jnp.abs(pair), axis=1), axis=1)
    return jnp.where(ranks < jnp.min(jnp.count_nonzero(pair, axis=1)), jnp.sign(pair), 0)


def _by_slot(both: Side, values: Array) -> Array:
    """The `values` of the active rows (u) and the active columns (tau), in the atoms' order."""
    active = jnp.where(both.sign != 0, values, 0)
    return jnp.zeros_like(values).at[jnp.arange(2)[:, None], both.slot].add(active)


def _factorise(gram: Array, terms: Terms, signs: Array) -> tuple[Array, Side]:
    """T, and its rows and columns stacked, without their values."""
    size, sides = len(gram), jnp.arange(2)[:, None]
    # The k-th active u takes the row of the k-th active r, which takes its column.
    is_active, order = signs[::-1] != 0, jnp.argsort(signs == 0, axis=1)
    slot = jnp.where(
        is_active, order[sides, jnp.cumsum(is_active, axis=1) - 1], jnp.arange(size)[None]
    )
    minus_one = -jnp.eye(size, dtype=gram.dtype)
    basic = jnp.where(is_active[0][None], gram[:, slot[0]], minus_one)
    others = jnp.where(is_active[1][None], minus_one[:, slot[1]], gram)

    is_u = is_active == (sides == 0)
    most = jnp.where(is_u, terms.cost[slot], terms.delta[slot])
    least = -most
    if terms.positive is not None:
        least = jnp.where(is_u & terms.positive[slot], -jnp.inf, least)
    if terms.one_sided is not None:
        most = jnp.where(~is_u & terms.one_sided[slot], jnp.inf, most)
    sign, zero = jnp.where(is_active, signs[sides, slot], 0), jnp.zeros_like(most)
    return -jnp.linalg.solve(basic, others), Side(zero, sign, slot, least, most, zero)


def _with_values(both: Side, T: Array, gram: Array, gamma: Array) -> Side:
    """Solve for the values with T, and refine them against G."""
    active, sides = both.sign != 0, jnp.arange(2)[:, None]

    def correct(_: int, values: Array) -> Array:
        point = subproblem_point(_by_slot(both, values), gram)
        r = jnp.stack([point.Gu - gamma, -point.Gtau])
        drift = jnp.where(active[::-1], r[sides, both.slot[::-1]] - both.partner[::-1], 0)
        made_up = jnp.stack([-matmul(T, drift[0]), matmul(drift[1], T)])
        return jnp.where(active, values, r[sides, both.slot]) + made_up

    return both._replace(value=lax.fori_loop(0, _REFINEMENTS, correct, both.value))


def _ray(s: Tableau, tolerance: Array) -> Array:
    """The direction in which tau moves as the multiplier of the worst row grows."""
    i = worst_row(s, tolerance)
    out, moves = s.rows.pick(i), jnp.where(s.columns.sign != 0, -s.T[i], 0)
    # A move toward zero would have stopped it, so any that is left is rounding.
    moves = jnp.sign(out.violation) * moves
    moves = jnp.where((moves * s.columns.sign < 0) & (s.columns.most > 0), 0, moves)
    tau = jnp.zeros_like(moves).at[s.columns.slot].add(moves)
    return tau.at[out.slot].add(jnp.where(out.sign == 0, jnp.sign(out.violation), 0))


def simplex(
    gram: Array, terms: Terms, start: Array, goal: Goal, may_be_infeasible: bool
) -> tuple[Found, Array]:
    """Solve a subproblem from near the stacked (u, tau). Also returns the last basis."""
    eps, delta_max = jnp.finfo(gram.dtype).eps, jnp.max(jnp.abs(terms.gamma))
    sizes = jnp.stack([jnp.min(jnp.maximum(terms.delta, terms.floor)), jnp.min(terms.cost)])
    wanted = goal.tol * jnp.array(_SHARES, sizes.dtype) * sizes
    infeasible_beyond = (
        eps**_DRIFT * delta_max if may_be_infeasible else jnp.full_like(delta_max, jnp.inf)
    )

    def phase(s: _Phase) -> _Phase:
        T, both = _factorise(gram, terms, s.signs)
        both = _with_values(both, T, gram, terms.gamma)
        pair, steps = _by_slot(both, both.value), s.best.steps
        rounding = 2 * eps * jnp.stack([delta_max, 2 * jnp.max(jnp.abs(pair[1]))])
        tolerance = jnp.maximum(wanted, rounding)
        # A degenerate vertex has active variables that are zero but for rounding.
        pair = jnp.where(
            jnp.abs(pair) > jnp.stack([4 * tolerance[0], tolerance[1]])[:, None], pair, 0
        )
        pair = jnp.stack([terms.allowed(pair[0]), terms.allowed_dual(pair[1])])
        best = s.best.best(Progress.at(terms, subproblem_point(pair, gram), steps))

        worst = jnp.max(jnp.abs(both.violation), axis=1)
        is_regular = jnp.all(jnp.abs(T) < eps**-_SINGULAR)
        # Rows that were passed over must not keep the columns from their turn.
        is_dual = (worst[0] <= tolerance[0]) | (
            (worst[1] > tolerance[1]) & (s.phases % 2 == 1) & (worst[0] < eps**_DRIFT * delta_max)
        )
        own = jnp.where(is_dual, 1, 0)
        rows, columns = both.pick(own), both.pick(1 - own)
        end = jnp.minimum(goal.max_steps, steps + _PIVOTS_FOR_AN_ATOM * len(gram))
        limits = Limits(
            jnp.maximum(tolerance[own], eps**_DRIFT * worst[own]),
            tolerance[1 - own],
            jnp.where(is_dual, jnp.inf, infeasible_beyond),
            jnp.where(is_regular & (s.phases < _MAX_PHASES), end, 0),
        )
        relaxed = columns._replace(slack=2 * jnp.abs(columns.violation))
        last, halted = dual_simplex(
            Tableau(jnp.where(is_dual, -T.T, T), rows, relaxed, steps), limits
        )

        moved = last.steps > steps
        ray = jnp.where(halted & ~moved, _ray(last, limits.rows), 0) if may_be_infeasible else s.ray
        both = Side(*map(jnp.stack, zip(last.rows, last.columns, strict=True)))
        signs = _by_slot(both, both.sign)
        signs = jnp.where(is_regular, jnp.where(is_dual, signs[::-1], signs), 0)
        # A start that is no basis gives way to the basis of zero.
        done = ~moved & (is_regular | (s.phases > 0))
        return _Phase(signs, best._replace(steps=last.steps), ray, done, s.phases + 1)

    zero = jnp.zeros_like(start)
    nothing = Progress(
        subproblem_point(zero, gram), jnp.full_like(delta_max, jnp.inf), jnp.int32(0)
    )
    first = _Phase(_signs_near(start), nothing, zero[0], jnp.asarray(False), jnp.int32(0))
    signs, best, ray, _, _ = lax.while_loop(lambda s: ~s.done, phase, first)
    found = Found(jnp.stack(best.point[:2]), best.steps, jnp.int32(Status.PRECISION_LIMIT))
    refuted = Found(zero.at[1].set(ray), best.steps, jnp.int32(Status.INFEASIBLE))
    return choose(jnp.any(ray != 0), refuted, found), signs
