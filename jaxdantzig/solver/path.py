"""`path`: certified solutions for many deltas, each started from the one before."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.methods.base import Goal
from jaxdantzig.methods.default.method import Default, Workspaces, kept_workspaces
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.solver.driver import (
    Outcome,
    guarded,
    is_valid,
    judge,
    live_design,
    on_problem,
    to_solution,
)
from jaxdantzig.solver.inputs import Inputs, read_goal, read_inputs, read_non_negative
from jaxdantzig.solver.reporting import report
from jaxdantzig.support import summary
from jaxdantzig.support.arrays import refuse_if_too_large
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.scalars import require_in_range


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
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    column_norms: Any = None,
) -> Path:
    """Solve for each of `deltas`, in any order. The rows of the result follow that order.

    Without `deltas`, the grid has `num` values that fall geometrically from delta_max to
    `min_ratio * delta_max`. `max_steps` holds for each delta. The other arguments are those of
    `solve`.
    """
    inputs = read_inputs(X, y, dictionary, weights, column_norms)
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
    result = _path(inputs, deltas, min_ratio, read_goal(tol, max_steps, inputs), num)
    report(inputs, result.status, result.error)
    return result


def _work(problem: Problem, options: tuple[Array, Array, Goal]) -> tuple[Array, Outcome]:
    grid, is_relative, goal = options
    deltas = grid * jnp.where(is_relative, problem.delta_max, 1)
    order = jnp.argsort(-deltas)

    def solve_next(
        index: Array, carry: tuple[Point, Workspaces | None, Outcome]
    ) -> tuple[Point, Workspaces | None, Outcome]:
        start, kept, outcomes = carry
        here = problem.at(deltas[order[index]])
        valid = is_valid(here)
        progress, reason, kept = Default().resume(here, start, guarded(goal, valid), kept)
        outcome = judge(here, progress, reason, goal.tol, valid)
        outcomes = jax.tree.map(lambda rows, row: rows.at[order[index]].set(row), outcomes, outcome)
        return progress.point, kept, outcomes

    counts = jnp.zeros(len(deltas), jnp.int32)
    pairs = jnp.zeros((len(deltas), 2, len(problem.gamma)), problem.gamma.dtype)
    blank = Outcome(pairs, counts, jnp.zeros_like(deltas), counts)
    first = (problem.origin(), kept_workspaces(problem), blank)
    return deltas, lax.fori_loop(0, len(deltas), solve_next, first)[2]


@functools.partial(jax.jit, static_argnames="num")
def _path(inputs: Inputs, deltas: Array | None, min_ratio: Array, goal: Goal, num: int) -> Path:
    inputs, real = inputs.unified(), goal.tol.dtype
    if deltas is None:
        grid = jnp.asarray(min_ratio, real) ** jnp.linspace(0, 1, num, dtype=real)
    else:
        grid = deltas.reshape(num).astype(real)
    design, (used, outcomes) = on_problem(inputs, _work, (grid, jnp.asarray(deltas is None), goal))
    if deltas is None:
        # The default grid moves with the data, and so does its derivative.
        moving = grid * jnp.max(jnp.abs(live_design(inputs, design).correlate(inputs.y)))
        grid = used + (moving - lax.stop_gradient(moving))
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
