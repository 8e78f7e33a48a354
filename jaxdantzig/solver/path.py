"""`path`: certified solutions for many deltas, each started from the one before."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.methods.base import Goal
from jaxdantzig.methods.default import native
from jaxdantzig.methods.default.method import Default
from jaxdantzig.problem.problem import Point, Problem, primal_activity
from jaxdantzig.problem.solution import Status
from jaxdantzig.solver.driver import (
    Outcome,
    guarded,
    is_valid,
    judge,
    live_design,
    on_problem,
    run_and_judge,
    to_solution,
)
from jaxdantzig.solver.inputs import Inputs, read_goal, read_inputs, read_non_negative
from jaxdantzig.solver.reporting import report
from jaxdantzig.support import summary
from jaxdantzig.support.arrays import refuse_if_too_large
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.scalars import require_in_range
from jaxdantzig.support.vectors import choose

# The least feasible delta is found to this relative error, by paths of at least this many deltas.
# A finer one takes more rounds, and ends nearer to where the coefficients are ill conditioned.
_RESOLUTION, _LEAST_SECTIONS, _MOST_ROUNDS = 1e-3, 16, 8


@pytree
class Path:
    """Solutions along `deltas`. The other fields are those of `Solution`, with a row for each
    delta, but for `column_norms`, which they share."""

    deltas: Array
    coef: Array
    dual: Array
    converged: Array
    status: Array
    error: Array
    steps: Array
    column_norms: Array

    def __repr__(self) -> str:
        return summary.summary(
            self,
            lambda: {
                "deltas": summary.numbers(self.deltas),
                "status": summary.statuses(self.status, Status),
                "error": summary.numbers(self.error),
                "atoms": summary.support(self.coef),
            },
        )


def path(
    X: Any,
    y: Any,
    deltas: Any = None,
    *,
    dictionary: Any = None,
    num: int = 50,
    min_ratio: ArrayLike = 0.01,
    weights: Any = None,
    positive: Any = False,
    one_sided: bool = False,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    column_norms: Any = None,
) -> Path:
    """Solve for each of `deltas`, in any order. The rows of the result follow that order.

    Without `deltas`, the grid has `num` values that fall geometrically from delta_max to
    `min_ratio * delta_max`, or to the least feasible delta if that is larger. `max_steps` holds for
    each delta. The other arguments are those of `solve`.
    """
    inputs = read_inputs(X, y, dictionary, weights, column_norms, positive, one_sided)
    result = path_of_inputs(inputs, deltas, num, min_ratio, tol, max_steps)
    report(inputs, result.status, result.error)
    return result


def path_of_inputs(
    inputs: Inputs, deltas: Any, num: int, min_ratio: ArrayLike, tol: Any, max_steps: Any
) -> Path:
    """`path`, once the data is read, and without its report."""
    if deltas is None:
        require_in_range(num, "num", at_least=1)
        require_in_range(min_ratio, "min_ratio", above=0, at_most=1)
        num = operator.index(num)
    else:
        deltas = read_non_negative(deltas, "deltas")
        if deltas.size == 0 or deltas.size != max(deltas.shape, default=1):
            raise ValueError(
                f"deltas must be a vector of one or more values, but has shape {deltas.shape}"
            )
        num = deltas.size
    refuse_if_too_large((2 * num, inputs.B.shape[1]), inputs.dtype, f"a path of {num} deltas")
    return _path(inputs, deltas, min_ratio, read_goal(tol, max_steps, inputs), num)


def _given(problem: Problem, options: tuple[Array, Goal]) -> Outcome:
    is_native = native.serves(problem.design, problem.y.dtype)
    return (_at_once if is_native else _in_turn)(problem, *options)


class _Bracket(NamedTuple):
    """The least feasible delta, as a share of delta_max, is between `low` and `high`."""

    low: Array
    high: Array
    rounds: Array
    is_done: Array
    grid: Array
    outcomes: Outcome


def _automatic(
    problem: Problem, options: tuple[Array, Array, Goal]
) -> tuple[Array, Array, Outcome]:
    """The grid's shares of delta_max, that delta_max, and the outcomes.

    If the grid runs into infeasible deltas, further paths divide the bracket around the least
    feasible one, and a last path ends there. As the body of one loop they are compiled once.
    """
    exponents, min_ratio, goal = options
    if not problem.may_be_infeasible:
        grid = min_ratio**exponents
        return grid, problem.delta_max, _given(problem, (grid * problem.delta_max, goal))
    num, size = len(exponents), max(len(exponents), _LEAST_SECTIONS)
    whole = jnp.pad(exponents, (0, size - num), "edge")
    sections = jnp.linspace(0, 1, size, dtype=exponents.dtype)

    def solve(grid: Array) -> Outcome:
        return _given(problem, (grid * problem.delta_max, goal))

    def divide(b: _Bracket) -> _Bracket:
        is_first = b.rounds == 0
        is_last = ~is_first & ((b.high <= b.low * (1 + _RESOLUTION)) | (b.rounds == _MOST_ROUNDS))
        # The margin is for rounding, which another route to the same delta does differently.
        end = jnp.where(is_first, min_ratio, jnp.minimum(b.high * (1 + _RESOLUTION), 1))
        grid = jnp.where(is_first | is_last, end**whole, b.high * (b.low / b.high) ** sections)
        outcomes = solve(grid)
        # Near the end a delta may be neither solved nor refuted. The grid then stays above it.
        is_infeasible = outcomes.status == Status.INFEASIBLE
        is_solved = outcomes.status == Status.CONVERGED
        low = jnp.max(jnp.where(is_infeasible, grid, b.low))
        high = jnp.min(jnp.where(is_solved & (grid > low), grid, b.high))
        low = jnp.max(jnp.where(~is_solved & (grid < high), grid, low))
        is_done = is_last | (is_first & ~jnp.any(is_infeasible))
        return _Bracket(low, high, b.rounds + 1, is_done, grid, outcomes)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, whole))
    start = _Bracket(
        min_ratio, jnp.ones_like(min_ratio), jnp.int32(0), jnp.bool(False), whole, blank
    )
    end = lax.while_loop(lambda b: ~b.is_done, divide, start)
    return end.grid[:num], problem.delta_max, jax.tree.map(lambda rows: rows[:num], end.outcomes)


def _at_once(problem: Problem, deltas: Array, goal: Goal) -> Outcome:
    """The native engine keeps its basis from one delta to the next."""
    found = native.solve(problem, deltas, None, guarded(goal, is_valid(problem)))

    def certified(row: tuple[Array, native.Found]) -> Outcome:
        here = problem.at(row[0])
        return judge(here, *native.certify(here, row[1]), goal.tol, is_valid(here))

    if problem.design.matrix is None:
        # Side by side, the products with a sparse matrix would each hold a copy of its entries.
        return lax.map(certified, (deltas, found))
    return jax.vmap(certified)((deltas, found))


def _in_turn(problem: Problem, deltas: Array, goal: Goal) -> Outcome:
    order = jnp.argsort(-deltas)

    def solve_next(start: Point, delta: Array) -> tuple[Point, Outcome]:
        outcome, point = run_and_judge(Default().run, problem.at(delta), start, goal)
        # A ray, whether or not it proves infeasibility, is no start for the next delta.
        is_ray = (outcome.status == Status.INFEASIBLE) | (outcome.status == Status.PRECISION_LIMIT)
        return choose(is_ray & problem.may_be_infeasible, start, point), outcome

    outcomes = lax.scan(solve_next, problem.origin(), deltas[order])[1]
    return jax.tree.map(lambda rows: rows.at[order].set(rows), outcomes)


@eager_jit(Inputs.longest, "num")
@local
def _path(inputs: Inputs, deltas: Array | None, min_ratio: Array, goal: Goal, num: int) -> Path:
    inputs, real = inputs.unified(), goal.tol.dtype
    if deltas is None:
        options = jnp.linspace(0, 1, num, dtype=real), jnp.asarray(min_ratio, real), goal
        design, (shares, top, outcomes) = on_problem(inputs, _automatic, options)
        # The default grid moves with the data, and with `min_ratio` where it ends there.
        gamma = live_design(inputs, design).correlate(inputs.y)
        plain = options[1] ** options[0]
        is_plain = shares[-1] < plain[-1] * (1 + _RESOLUTION / 2)
        moving = jnp.where(is_plain, plain, shares)
        moving *= jnp.max(primal_activity(gamma, inputs.one_sided))
        grid = shares * top + (moving - lax.stop_gradient(moving))
    else:
        grid = deltas.reshape(num).astype(real)
        design, outcomes = on_problem(inputs, _given, (grid, goal))
    each = jax.vmap(functools.partial(to_solution, inputs, design))(grid, outcomes)
    return Path(
        grid,
        each.coef,
        each.dual,
        each.converged,
        each.status,
        each.error,
        each.steps,
        each.column_norms[0],
    )
