"""The quick way to a loose certificate: the lasso and restarted POA on a working set."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default.lasso import lasso_start
from jaxdantzig.methods.default.restarted import restarted_poa
from jaxdantzig.methods.default.search import Search
from jaxdantzig.problem.certificate import violations
from jaxdantzig.problem.problem import Problem
from jaxdantzig.problem.working_set import block_point, extend, lowered, most_needed, restrict
from jaxdantzig.support.arrays import matmul

_MAX_ROUNDS = 20
_STEPS_IN_A_ROUND = 600


class _Round(NamedTuple):
    search: Search
    need: Array
    visits: Array
    stuck: Array
    rounds: Array


def rough_rung(problem: Problem, search: Search, goal: Goal, size: int) -> Search:
    """Follow the lasso down to the problem's delta, and go on with POA from there."""
    one = jnp.ones_like(problem.delta)

    def round_(s: _Round) -> _Round:
        best, point, level, _ = s.search
        terms, is_final = problem.at(level).terms, level == problem.delta
        indices = most_needed(s.need, (point.u != 0) | (point.tau != 0), s.visits, size)
        atoms = problem.design.atoms(indices, point.u.dtype)
        gram, block = matmul(atoms, atoms.T), restrict(terms, indices, one)
        product = functools.partial(matmul, gram)

        pair = jnp.stack([point.u[indices], point.tau[indices]])
        aim = Goal(0.5 * goal.tol, jnp.minimum(goal.max_steps, best.steps + _STEPS_IN_A_ROUND))
        found = lasso_start(
            product, block, Progress.at(block, block_point(pair, gram), best.steps), aim
        )
        found = restarted_poa(
            product, block, found, found, aim._replace(max_steps=is_final * aim.max_steps)
        )
        point = extend(problem, indices, atoms, one, jnp.stack(found.point[:2]))
        best = best.best(Progress.at(problem.terms, point, found.steps))

        primal, dual = violations(terms, point)
        need = jnp.maximum(primal, jnp.where(is_final, dual, jnp.minimum(dual, 0)))
        worst = jnp.max(primal)
        lower = lowered(problem, level, jnp.where(worst > 0.1, 0.2, 0.02))
        search = Search(best, point, jnp.where(worst < 1, lower, level), s.search.settled)
        stuck = (found.steps >= aim.max_steps) | (jnp.count_nonzero(point.u) > 0.9 * size)
        return _Round(search, need, s.visits + (is_final & (need > 0)), stuck, s.rounds + 1)

    need = violations(problem.at(search.level).terms, search.point)[0]
    first = _Round(search, need, jnp.zeros_like(need), jnp.asarray(False), jnp.int32(0))
    last = lax.while_loop(
        lambda s: s.search.is_open(goal) & ~s.stuck & (s.rounds < _MAX_ROUNDS), round_, first
    )
    return last.search
