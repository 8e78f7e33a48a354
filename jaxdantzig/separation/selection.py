"""The solve of one `separate`, and the first fit on its atoms.

Where sigma is unknown, the solves that find it and the last one are the passes of one loop, so that
the method is compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal
from jaxdantzig.methods.default import native
from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.half_spectrum import to_half_spectrum, whole
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.separation.noise import NoiseSearch
from jaxdantzig.separation.options import Options, Refit
from jaxdantzig.separation.refit import posterior, thresholds
from jaxdantzig.separation.refit.paper import paper_refit
from jaxdantzig.separation.refit.prune import Pruned, prune
from jaxdantzig.solver.driver import Outcome, guarded, is_valid, judge
from jaxdantzig.support.vectors import choose, reciprocal

_ROUGH_TOL = 0.3  # A certificate that finds the atoms for a refit.
# Under its floor, the certificate passes points with too few atoms. So the native engine aims lower
# in proportion, down to this, which float32 can reach. In JAX the lasso start sees to it.
_LEAST_ROUGH_TOL = 0.003
# The most first-order steps before the default refit. A sparse signal seldom needs them all, and
# any other gains little from more. But it gets up to this many steps times atoms, and as many steps
# again for each factor of e by which delta_max over delta exceeds this, as the lasso must fall far.
_ROUGH_STEPS, _ROUGH_WORK, _USUAL_RANGE = 100, 2**20, 1000


class Selection(NamedTuple):
    """A solve, the noise level and the delta that it had, and the first fit."""

    sigma: Array
    delta: Array
    outcome: Outcome
    fit: Pruned


def select(problem: Problem, options: Options, *, refit: Refit, half_spectrum: bool) -> Selection:
    """Solve and fit. With `half_spectrum`, on one atom of each conjugate pair if that pays."""
    if half_spectrum and problem.design.matrix is None:
        problem = to_half_spectrum(problem)
    if options.sigma is None:
        found = _with_noise_search(problem, options)
    else:
        found, _ = _attempt(problem, options, refit, problem.origin())
    if not isinstance(problem.design.B, HalfSpectrum):
        return found
    return found._replace(
        outcome=found.outcome._replace(pair=whole(problem, found.outcome.pair)),
        fit=found.fit._replace(u=whole(problem, found.fit.u)),
    )


def _attempt(
    problem: Problem, options: Options, refit: Refit, start: Point
) -> tuple[Selection, Point]:
    sigma, goal = options.sigma, options.goal
    assert sigma is not None
    factor = thresholds.universal_factor(thresholds.dictionary_size(problem))
    problem = problem.at(sigma * factor if options.delta is None else options.delta)
    valid = is_valid(problem) & jnp.isfinite(sigma) & (sigma >= 0)
    aim = _rough_goal(problem, goal, refit) if options.is_rough else goal
    progress, reason = options.method.run(problem, start, guarded(aim, valid))
    if options.is_rough:
        # The default refit can go on from any point, so only the user's own limit is a failure.
        will_do = (progress.steps < goal.max_steps) & (refit == "auto")
        reason = jnp.where((progress.error <= _ROUGH_TOL) | will_do, Status.ROUGH, reason)
    outcome = judge(problem, progress, reason, goal.tol, valid)

    u, unknown = progress.point.u, jnp.full_like(sigma, jnp.nan)
    if refit in ("auto", "prune"):
        fit = prune(problem, u, jnp.where(valid, sigma, unknown), insist=refit == "prune")
    else:
        u = paper_refit(problem, u, valid) if refit == "paper" else u
        fit = Pruned(u, unknown, jnp.asarray(False))
    fit = fit._replace(u=jnp.where(valid, fit.u, jnp.nan))
    return Selection(sigma, problem.delta, outcome, fit), progress.point


def _rough_goal(problem: Problem, goal: Goal, refit: Refit) -> Goal:
    if native.serves(problem.design, problem.y.dtype):
        tol = _ROUGH_TOL * problem.delta * reciprocal(problem.terms.floor)
        return goal._replace(tol=jnp.clip(tol, _LEAST_ROUGH_TOL, _ROUGH_TOL))
    goal = goal._replace(tol=jnp.full_like(problem.delta, _ROUGH_TOL))
    takes_pivots = native.takes(problem.design, problem.y.dtype) or posterior.is_small(
        problem.design
    )
    if refit != "auto" or takes_pivots:
        return goal
    lowest = jnp.maximum(problem.delta, thresholds.resolution(problem))
    stages = 1 + jnp.log(jnp.fmax(problem.delta_max * reciprocal(lowest) / _USUAL_RANGE, 1))
    steps = jnp.maximum(_ROUGH_STEPS * stages, _ROUGH_WORK // len(problem.gamma)).astype(jnp.int32)
    # Unequal weights slow the solve several times over, and leave an early point far from y.
    steps = jnp.where(jnp.ptp(problem.weights) > 0, goal.max_steps, steps)
    return goal._replace(max_steps=jnp.minimum(goal.max_steps, steps))


class _Pass(NamedTuple):
    last: Selection
    point: Point
    search: NoiseSearch
    is_done: Array


def _with_noise_search(problem: Problem, options: Options) -> Selection:
    origin = problem.origin()

    def pass_(s: _Pass) -> _Pass:
        # A point from a lower level has too many atoms to be a good start.
        start = choose(s.search.sigma <= s.last.sigma, s.point, origin)
        if problem.design.matrix is None:
            # Under the certificate's floor the last pair would pass as it is, and no atom join.
            start = start._replace(tau=origin.tau, Gtau=origin.Gtau)
        last, point = _attempt(problem, options._replace(sigma=s.search.sigma), "auto", start)
        return _Pass(last, point, s.search.after(problem, *last.fit[:2]), s.search.is_over)

    zero, count, no = jnp.zeros_like(problem.delta), jnp.int32(0), jnp.asarray(False)
    outcome = Outcome(jnp.stack(origin[:2]), count, zero, count)
    nothing = Selection(zero, zero, outcome, Pruned(origin.u, zero, no))
    first = _Pass(nothing, origin, NoiseSearch.begin(problem), no)
    return lax.while_loop(lambda s: ~s.is_done, pass_, first).last
