"""The exact method on a complex subproblem: interior-point steps, and then Newton's method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default.interior import Interior, interior_point
from jaxdantzig.methods.default.native import Found
from jaxdantzig.methods.default.newton import newton
from jaxdantzig.problem.problem import Terms
from jaxdantzig.problem.solution import Status
from jaxdantzig.problem.working_set import subproblem_point
from jaxdantzig.support.vectors import choose

# The interior-point method pauses at these certificates, for Newton's method to try a polish.
# Earlier pauses save steps where that works, and waste them where it does not.
_PAUSES = {64: (1e-6, 1e-8, 1e-10, 1e-11), 32: (3e-4, 1e-5, 1e-5)}
_NEAR = 0.3  # From a worse certificate, a start at the centre takes fewer steps.


class _Attempt(NamedTuple):
    interior: Interior
    is_warm: Array
    sparse: Progress  # The best Newton iterate, and the Newton steps so far.
    attempts: Array


def conic(gram: Array, terms: Terms, start: Array, goal: Goal) -> Found:
    """Solve a subproblem, from the stacked (u, tau) if that is near."""
    tol, centre = goal.tol, Interior.centre(terms)
    pauses = jnp.array(_PAUSES[jnp.finfo(gram.dtype).bits], tol.dtype)

    def attempt(s: _Attempt) -> _Attempt:
        budget, pause = goal.max_steps - s.sparse.steps, pauses[s.attempts]
        interior = interior_point(gram, terms, s.interior, pause, budget)
        found = newton(gram, terms, subproblem_point(interior.best, gram), budget - interior.steps)
        sparse = s.sparse.best(found._replace(steps=s.sparse.steps + found.steps))
        misled = s.is_warm & interior.stalled & (interior.error > tol)
        interior = choose(misled, centre._replace(steps=interior.steps), interior)
        return _Attempt(interior, s.is_warm & ~misled, sparse, s.attempts + 1)

    given = Progress.at(terms, subproblem_point(start, gram))
    is_warm = (given.error < _NEAR) & jnp.all(terms.delta > terms.floor)
    first = choose(is_warm, Interior.near(terms, given.point, given.error), centre)
    interior, _, sparse, _ = lax.while_loop(
        lambda s: (s.sparse.error > tol) & ~s.interior.stalled & (s.attempts < len(pauses)),
        attempt,
        _Attempt(first, is_warm, given._replace(error=centre.error), jnp.int32(0)),
    )
    # Where the free atoms suffice, the costs set no scale for Newton's method, and none is needed.
    alone = jnp.zeros_like(start).at[0].set(jnp.where(terms.cost == 0, interior.best[0], 0))
    free = Progress.at(terms, subproblem_point(alone, gram), sparse.steps)
    sparse = choose(free.error <= tol, free, sparse)
    # An interior point has no zeros, so it is used only where no sparse point will do.
    is_dense = (sparse.error > tol) & (interior.error < sparse.error)
    pair = jnp.where(is_dense, interior.best, jnp.stack(sparse.point[:2]))
    return Found(pair, sparse.steps + interior.steps, jnp.int32(Status.PRECISION_LIMIT))
