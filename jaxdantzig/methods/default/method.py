"""The default method: a first-order approach, an exact finish, and a matrix-free last resort."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Method, Progress
from jaxdantzig.methods.default import native
from jaxdantzig.methods.default.conic_rung import conic_rung
from jaxdantzig.methods.default.lasso import lasso_start
from jaxdantzig.methods.default.restarted import restarted_poa
from jaxdantzig.methods.default.rough_rung import rough_rung
from jaxdantzig.methods.default.search import Rung, Search
from jaxdantzig.methods.default.simplex_rung import Workspace, simplex_rung
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.problem.working_set import capacities
from jaxdantzig.support.pytree import pytree, static

# The first-order approach hands over at this certificate, or after this many steps. In single
# precision it reaches the default tolerance itself, and more surely than a factorisation does.
_APPROACH = {64: (0.02, 600), 32: (1e-3, 5000)}
_SMALL = 512

Workspaces = tuple[Workspace, ...]


def _ladder(problem: Problem) -> list[Rung]:
    sizes = capacities(problem.design, jnp.iscomplexobj(problem.gamma))
    return [Rung(size, size == sizes[-1]) for size in sizes]


def _needs_no_approach(problem: Problem) -> bool:
    """Whether the exact method does best from nothing, and has room for any support."""
    (n, q), ladder = problem.design.shape, _ladder(problem)
    if jnp.iscomplexobj(problem.gamma):
        return ladder == [(q, True)] and q <= 128
    return bool(ladder) and ladder[-1].size >= min(q, 2 * n)


def kept_workspaces(problem: Problem) -> Workspaces | None:
    """Workspaces that save pivots when they are carried from one delta to the next."""
    if jnp.iscomplexobj(problem.gamma) or not _needs_no_approach(problem):
        return None
    return tuple(Workspace.unfilled(problem, rung.size) for rung in _ladder(problem))


@pytree
class Default(Method):
    """The method behind `method=None`; docs/methods.md describes it.

    Both options are known before compiling, and keep what is not needed out of the program.

    Args:
        rough: The tolerance is loose.
        warm: The start is an earlier solution.
    """

    rough: bool = static(default=False)
    warm: bool = static(default=False)

    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Solve from `start`."""
        if native.serves(problem.design, problem.y.dtype):
            return native.run(problem, start, goal)
        return self.resume(problem, start, goal, None)[:2]

    def resume(
        self, problem: Problem, start: Point, goal: Goal, kept: Workspaces | None
    ) -> tuple[Progress, Array, Workspaces | None]:
        """`run`, with the workspaces of an earlier solve on the same design and measurements."""
        progress, ladder = Progress.at(problem.terms, start), _ladder(problem)
        if self.rough:
            progress = _roughly(problem, progress, goal, ladder)
        elif not ladder:
            progress = _matrix_free(problem, progress, progress, goal)
        elif _needs_no_approach(problem):
            search = _search_from(problem, progress, 0.15)
            search, kept = _climb(problem, search, goal, ladder, kept, self.warm)
            gram, best = problem.design.gram, search.best
            progress = restarted_poa(gram, problem.terms, best, best, _rest(search, goal))
        else:
            progress = _approach_and_finish(problem, progress, goal, ladder)
        spent = progress.steps >= goal.max_steps
        return progress, jnp.where(spent, Status.MAX_STEPS, Status.PRECISION_LIMIT), kept


def _search_from(problem: Problem, start: Progress, fraction: float) -> Search:
    """A search whose first delta is a fraction of the start's largest residual correlation."""
    misfit = jnp.max(jnp.abs(start.point.Gu - problem.gamma))
    return Search(
        start, start.point, jnp.maximum(problem.delta, fraction * misfit), jnp.asarray(False)
    )


def _matrix_free(problem: Problem, start: Progress, best: Progress, goal: Goal) -> Progress:
    approach = lasso_start(problem.design.gram, problem.terms, start, goal)
    return restarted_poa(problem.design.gram, problem.terms, approach, best.best(approach), goal)


def _roughly(problem: Problem, start: Progress, goal: Goal, ladder: list[Rung]) -> Progress:
    """Reach a loose tolerance, by as little compiled code as will do it fast."""
    search = _search_from(problem, start, 0.25)
    if ladder and not jnp.iscomplexobj(problem.gamma):
        top = ladder[-1]
        if problem.design.matrix is not None and top.size > 2.6 * ladder[0].size:
            search = rough_rung(problem, search, goal, ladder[0].size)
        # The simplex method does not mind how hard a problem is, and on a small one it is cheap.
        if top.size <= _SMALL and _needs_no_approach(problem):
            return _climb(problem, search, goal, [top], None, False)[0].best
    return _matrix_free(problem, search.best, search.best, goal)


def _rest(search: Search, goal: Goal) -> Goal:
    """The goal that is left after the exact methods."""
    return goal._replace(max_steps=jnp.where(search.settled, 0, goal.max_steps))


def _approach_and_finish(
    problem: Problem, start: Progress, goal: Goal, ladder: list[Rung]
) -> Progress:
    gram, terms = problem.design.gram, problem.terms
    approach = lasso_start(gram, terms, start, goal)
    handover, steps = _APPROACH[jnp.finfo(problem.y.dtype).bits]
    near = Goal(
        jnp.maximum(goal.tol, handover), jnp.minimum(goal.max_steps, approach.steps + steps)
    )

    # Two passes of one loop compile POA once: to the handover, and after the exact methods.
    def stage(index: Array, carry: tuple[Progress, Goal]) -> tuple[Progress, Goal]:
        progress = restarted_poa(gram, terms, carry[0], carry[0], carry[1])
        finish = goal._replace(max_steps=jnp.where(index == 0, goal.max_steps, 0))
        search, _ = _climb(problem, _search_from(problem, progress, 0), finish, ladder, None, False)
        return search.best, _rest(search, goal)

    return start.best(lax.fori_loop(0, 2, stage, (approach, near))[0])


def _climb(
    problem: Problem,
    search: Search,
    goal: Goal,
    ladder: list[Rung],
    kept: Workspaces | None,
    warm: bool,
) -> tuple[Search, Workspaces | None]:
    """Run the exact method at each capacity in turn. A rung that is not needed takes no step."""
    spaces = []
    for index, rung in enumerate(ladder):
        if jnp.iscomplexobj(problem.gamma):
            search = conic_rung(problem, search, goal, rung)
        else:
            space = None if kept is None else kept[index]
            search, space = simplex_rung(problem, search, goal, rung, space, warm or index > 0)
            spaces += [] if space is None else [space]
    return search, tuple(spaces) or None
