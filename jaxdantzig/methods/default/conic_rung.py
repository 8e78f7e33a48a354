"""The exact method for complex data: second-order steps on a working set of one capacity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default.interior import Interior, interior_point
from jaxdantzig.methods.default.newton import newton
from jaxdantzig.methods.default.search import Rung, Search
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Problem, Terms
from jaxdantzig.problem.working_set import (
    atoms_in_use,
    block_point,
    extend,
    most_needed,
    restrict,
    scores,
    unit_atoms,
)
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import choose

_MAX_ROUNDS = 6
_MAX_ROUNDS_ON_TOP = 40
# The interior-point method pauses at these certificates, for Newton's method to try a finish.
_PAUSES = {64: (1e-6, 1e-8, 1e-10, 1e-11), 32: (3e-4, 1e-5, 1e-5)}
_NEAR = 0.3  # The certificate up to which a point is worth starting from.


class _Attempt(NamedTuple):
    interior: Interior
    is_warm: Array
    sparse: Progress  # The best Newton iterate, and the Newton steps so far.
    attempts: Array


def _solve_block(gram: Array, terms: Terms, pair: Array, tol: Array, limit: Array) -> Progress:
    pauses = jnp.array(_PAUSES[jnp.finfo(gram.dtype).bits], tol.dtype)
    centre = Interior.centre(terms)

    def attempt(s: _Attempt) -> _Attempt:
        budget, pause = limit - s.sparse.steps, pauses[s.attempts]
        interior = interior_point(gram, terms, s.interior, pause, budget)
        found = newton(gram, terms, block_point(interior.x.v, gram), budget - interior.steps)
        sparse = s.sparse.best(found._replace(steps=s.sparse.steps + found.steps))
        misled = s.is_warm & interior.stalled & (interior.error > tol)
        interior = choose(misled, centre._replace(steps=interior.steps), interior)
        return _Attempt(interior, s.is_warm & ~misled, sparse, s.attempts + 1)

    given = Progress.at(terms, block_point(pair, gram))
    is_warm = (given.error < _NEAR) & jnp.all(terms.delta > terms.floor)
    start = choose(is_warm, Interior.near(terms, given.point, given.error), centre)
    interior, _, sparse, _ = lax.while_loop(
        lambda s: (s.sparse.error > tol) & ~s.interior.stalled & (s.attempts < len(pauses)),
        attempt,
        _Attempt(start, is_warm, given._replace(error=centre.error), jnp.int32(0)),
    )
    # An interior point has no zeros, so it is used only where no sparse point will do.
    dense = Progress(block_point(interior.x.v, gram), interior.error, sparse.steps)
    result = choose(sparse.error <= tol, sparse, sparse.best(dense))
    return result._replace(steps=sparse.steps + interior.steps)


class _Round(NamedTuple):
    search: Search
    visits: Array
    stuck: Array
    rounds: Array


def conic_rung(problem: Problem, search: Search, goal: Goal, rung: Rung) -> Search:
    """Solve on the most needed atoms, and again while others turn out to be needed."""
    size, is_top = rung
    holds_all = size == len(problem.gamma)
    tol = jnp.minimum(goal.tol, default_tol(goal.tol.dtype))

    def unfinished(s: _Round) -> Array:
        in_use = jnp.sum(atoms_in_use(problem, s.search.point))
        fits = (is_top & (size >= 4 * len(problem.y))) | holds_all | (in_use <= 0.94 * size)
        rounds = _MAX_ROUNDS_ON_TOP if is_top else _MAX_ROUNDS
        return s.search.is_open(goal) & fits & ~s.stuck & (s.rounds < rounds)

    def round_(s: _Round) -> _Round:
        need = scores(problem.terms, s.search.point)
        # An interior point's tiny entries are told from real ones by the room in their constraints.
        in_use = atoms_in_use(problem, s.search.point) & (need > -0.1)
        indices = most_needed(need, in_use, s.visits, size)
        atoms, scale = unit_atoms(problem, indices)
        gram = matmul(atoms.conj(), atoms.T)
        spent = s.search.best.steps
        pair = jnp.stack([v[indices] * scale for v in s.search.point[:2]])
        terms = restrict(problem.terms, indices, scale)
        block = _solve_block(gram, terms, pair, tol, goal.max_steps - spent)
        point = extend(problem, indices, atoms, scale, jnp.stack(block.point[:2]))
        latest = Progress.at(problem.terms, point, spent + block.steps)
        best = s.search.best.best(latest)
        stuck = ~(latest.error > 10 * block.error) | holds_all
        settled = stuck & (best.error <= default_tol(tol.dtype))
        search = Search(best, point, s.search.level, settled)
        return _Round(search, s.visits + (need > -tol), stuck, s.rounds + 1)

    first = _Round(search, jnp.zeros_like(problem.weights), jnp.asarray(False), jnp.int32(0))
    # XLA hoists a loop's constants, as large as the block, out of a loop that takes no step.
    run = lambda: lax.while_loop(unfinished, round_, first).search  # noqa: E731
    return lax.cond(unfinished(first), run, lambda: search)
