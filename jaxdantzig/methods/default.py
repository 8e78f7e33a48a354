"""The default method: a first-order approach, an exact finish, and a matrix-free last resort."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig._pytree import pytree, static
from jaxdantzig.methods.base import Goal, Method, Progress
from jaxdantzig.methods.conic_rung import conic_rung
from jaxdantzig.methods.lasso import lasso_start
from jaxdantzig.methods.restarted import restarted_poa
from jaxdantzig.methods.simplex_rung import Workspace, simplex_rung
from jaxdantzig.methods.working_set import Search, capacities
from jaxdantzig.problem import Point, Problem
from jaxdantzig.solution import Status

# The first-order approach hands over at this certificate, or after this many steps.
_HANDOVER = 0.02
_APPROACH_STEPS = 600

Workspaces = tuple[Workspace, ...]


def _ladder(problem: Problem) -> tuple[int, ...]:
    return capacities(problem.design, jnp.iscomplexobj(problem.gamma))


def _needs_no_approach(problem: Problem) -> bool:
    """Whether the exact method does best from nothing, and has room for any support."""
    (n, q), ladder = problem.design.shape, _ladder(problem)
    if jnp.iscomplexobj(problem.gamma):
        return ladder == (q,) and q <= 128
    return bool(ladder) and ladder[-1] >= min(q, 2 * n)


def kept_workspaces(problem: Problem) -> Workspaces | None:
    """Workspaces that save pivots when they are carried from one delta to the next."""
    if jnp.iscomplexobj(problem.gamma) or not _needs_no_approach(problem):
        return None
    return tuple(Workspace.unfilled(problem, size) for size in _ladder(problem))


@pytree
class Default(Method):
    """The method behind `method=None`; docs/methods.md describes it.

    Args:
        rough: Leave out the parts that only a tight tolerance needs, which saves compile time.
    """

    rough: bool = static(default=False)

    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Solve from `start`."""
        return self.resume(problem, start, goal, None)[:2]

    def resume(
        self, problem: Problem, start: Point, goal: Goal, kept: Workspaces | None
    ) -> tuple[Progress, Array, Workspaces | None]:
        """`run`, with the workspaces of an earlier solve on the same design and measurements."""
        progress, ladder = Progress.at(problem.terms, start), _ladder(problem)
        direct = _needs_no_approach(problem)
        if self.rough:
            ladder = ladder[:1] if direct and not jnp.iscomplexobj(problem.gamma) else ()
        if not ladder:
            approach = lasso_start(problem, progress, goal)
            progress = restarted_poa(problem, approach, progress.best(approach), goal)
        elif direct:
            level = jnp.maximum(problem.delta, 0.25 * jnp.max(jnp.abs(start.Gu - problem.gamma)))
            search, kept = _climb(problem, progress, level, goal, ladder, kept)
            rest, best = _rest(search, goal), search.best
            approach = lasso_start(problem, best, rest) if self.rough else best
            progress = restarted_poa(problem, approach, best.best(approach), rest)
        else:
            progress = _approach_and_finish(problem, progress, goal, ladder)
        reason = jnp.where(
            progress.steps >= goal.max_steps, Status.MAX_STEPS, Status.PRECISION_LIMIT
        )
        return progress, reason, kept


def _rest(search: Search, goal: Goal) -> Goal:
    """The goal that is left after the exact methods."""
    return goal._replace(max_steps=jnp.where(search.settled, 0, goal.max_steps))


def _approach_and_finish(
    problem: Problem, start: Progress, goal: Goal, ladder: tuple[int, ...]
) -> Progress:
    approach = lasso_start(problem, start, goal)
    near = Goal(
        jnp.maximum(goal.tol, _HANDOVER),
        jnp.minimum(goal.max_steps, approach.steps + _APPROACH_STEPS),
    )

    # Two passes of one loop compile POA once: to the handover, and after the exact methods.
    def stage(index: Array, carry: tuple[Progress, Goal]) -> tuple[Progress, Goal]:
        progress = restarted_poa(problem, carry[0], carry[0], carry[1])
        finish = goal._replace(max_steps=jnp.where(index == 0, goal.max_steps, 0))
        search, _ = _climb(problem, progress, problem.delta, finish, ladder, None)
        return search.best, _rest(search, goal)

    return start.best(lax.fori_loop(0, 2, stage, (approach, near))[0])


def _climb(
    problem: Problem,
    start: Progress,
    level: Array,
    goal: Goal,
    ladder: tuple[int, ...],
    kept: Workspaces | None,
) -> tuple[Search, Workspaces | None]:
    """Run the exact method at each capacity in turn. A rung that is not needed takes no step."""
    search = Search(start, start.point, level, jnp.asarray(False))
    spaces = []
    for rung, size in enumerate(ladder):
        is_top = size == _ladder(problem)[-1]
        if jnp.iscomplexobj(problem.gamma):
            search = conic_rung(problem, search, goal, size, is_top)
        else:
            search, space = simplex_rung(problem, search, goal, size, is_top, kept and kept[rung])
            spaces.append(space)
    return search, None if kept is None else tuple(spaces)
