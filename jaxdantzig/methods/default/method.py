"""The default method: a first-order warm start, an exact polish and a matrix-free last resort."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Algorithm, Goal, Progress
from jaxdantzig.methods.default import native
from jaxdantzig.methods.default.lasso import lasso_start
from jaxdantzig.methods.default.polish import Polished, capacity, largest_support, polish
from jaxdantzig.methods.default.restarted import restarted_poa
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.support.pytree import pytree, static
from jaxdantzig.support.vectors import choose, phase, scaled, squared

# The warm start hands over at this certificate, or after this many steps. A longer one picks a
# better working set. In single precision it meets the default tolerance more surely than a polish.
_HANDOVER = {64: (0.02, 600), 32: (1e-3, 5000)}
# With up to this many slots the simplex method is cheap even from zero, and compiles sooner alone.
_SMALL = 512


@pytree
class Default(Algorithm):
    """The method behind `method=None`; docs/method.md describes it.

    Args:
        rough: The tolerance is loose, so that most problems need no code for the polish.
    """

    rough: bool = static(default=False)

    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Solve from `start`."""
        if problem.design.is_unitary and not problem.may_be_infeasible:
            return _soft_threshold(problem, start, goal)
        if not native.takes(problem.design, problem.y.dtype):
            return self._in_jax(problem, Progress.at(problem.terms, start), goal)
        progress, reason = native.run(problem, start, goal)
        if native.serves(problem.design, problem.y.dtype):
            return progress, reason
        go_on = functools.partial(self._in_jax, problem, progress, goal)
        return lax.cond(reason == native.OUTGROWN, go_on, lambda: (progress, reason))

    def _in_jax(self, problem: Problem, progress: Progress, goal: Goal) -> tuple[Progress, Array]:
        is_infeasible = jnp.asarray(False)
        if problem.terms.penalties:
            progress = progress.best(restarted_poa(problem, progress, goal, jnp.asarray(False)))
        elif _simplex_suffices(problem):
            progress, is_infeasible, _ = polish(problem, progress, goal)
        elif self.rough and not problem.may_be_infeasible:
            near = lasso_start(problem, progress, goal)
            progress = progress.best(restarted_poa(problem, near, goal, jnp.asarray(False)))
        else:
            progress, is_infeasible, _ = _warm_start_and_polish(problem, progress, goal)
        spent = progress.steps >= goal.max_steps
        reason = jnp.where(spent, Status.MAX_STEPS, Status.PRECISION_LIMIT)
        return progress, jnp.where(is_infeasible, Status.INFEASIBLE, reason).astype(jnp.int32)


def _soft_threshold(problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
    """The solution where G is diagonal, which counts as one step."""
    terms, inverse, may_step = problem.terms, squared(problem.design.norms), goal.max_steps > 0
    u = scaled(terms.shrink(terms.gamma, terms.delta), inverse)
    u, tau = choose(may_step, (u, scaled(phase(u), -terms.cost * inverse)), start[:2])
    reason = jnp.where(may_step, Status.PRECISION_LIMIT, Status.MAX_STEPS).astype(jnp.int32)
    return Progress.at(terms, Point(u, tau, *problem.design.gram_pair(u, tau)), may_step), reason


def _simplex_suffices(problem: Problem) -> bool:
    """Whether the data is real, and a working set that is cheap to solve holds any support."""
    design, dtype = problem.design, problem.gamma.dtype
    size = capacity(design, dtype)
    holds_any = dtype.kind == "f" and size >= largest_support(design, dtype)
    return holds_any and (design.is_gram or size <= _SMALL)


class _Stage(NamedTuple):
    result: Polished
    goal: Goal  # For POA.
    is_first: Array


def _warm_start_and_polish(problem: Problem, start: Progress, goal: Goal) -> Polished:
    """POA runs before the polish and after it. As the body of one loop, it is compiled once."""
    handover, steps = _HANDOVER[jnp.finfo(problem.y.dtype).bits]
    # The lasso needs a G that is positive semidefinite, and POA one that is well scaled.
    near, steps = (
        (start, 0) if problem.design.is_gram else (lasso_start(problem, start, goal), steps)
    )

    def stage(s: _Stage) -> _Stage:
        progress = restarted_poa(problem, s.result.progress, s.goal, s.result.is_exhausted)
        result = lax.cond(
            s.is_first & goal.is_open(progress),
            lambda: polish(problem, progress, goal),
            lambda: s.result._replace(progress=progress),
        )
        settled = result.is_exhausted & (result.progress.error <= default_tol(problem.y.dtype))
        goes_on = s.is_first & ~settled & ~result.is_infeasible
        return _Stage(result, Goal(goal.tol, jnp.where(goes_on, goal.max_steps, 0)), no)

    no = jnp.asarray(False)
    aim = Goal(jnp.maximum(goal.tol, handover), jnp.minimum(goal.max_steps, near.steps + steps))
    result = lax.while_loop(
        lambda s: s.is_first | s.goal.is_open(s.result.progress),
        stage,
        _Stage(Polished(near, no, no), aim, ~no),
    ).result
    return result._replace(
        progress=choose(result.is_infeasible, result.progress, start.best(result.progress))
    )
