"""The solve of one `separate`, and the first fit on its atoms.

Where sigma is unknown, the solves that find it and the last one are the passes of one loop, so that
the method is compiled once.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default import native
from jaxdantzig.methods.default.lasso import lasso_start
from jaxdantzig.methods.default.method import Default
from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.half_spectrum import to_half_spectrum, whole
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.separation.noise import NoiseSearch
from jaxdantzig.separation.options import Options, Refit
from jaxdantzig.separation.refit import posterior, thresholds
from jaxdantzig.separation.refit.default import Start
from jaxdantzig.separation.refit.paper import paper_refit
from jaxdantzig.separation.refit.prune import Pruned, prune
from jaxdantzig.solver.driver import Outcome, Run, run_and_judge
from jaxdantzig.support.vectors import choose, reciprocal

_ROUGH_TOL = 0.3  # A certificate that finds the atoms for a refit.
# Under its floor, the certificate passes points with too few atoms. So the native engine aims lower
# in proportion, down to this, which float32 can reach. In JAX the lasso start sees to it.
_LEAST_ROUGH_TOL = 0.003
# The most first-order steps before the default refit. A sparse signal seldom needs them all, and
# any other gains little from more. But it gets up to this many steps times atoms, and as many steps
# again for each factor of e by which delta_max / delta exceeds this, as the penalty must fall far.
_ROUGH_STEPS, _ROUGH_WORK, _USUAL_RANGE = 100, 2**20, 1000


class Selection(NamedTuple):
    """A solve, the column norms, noise level and delta that it had, and the first fit."""

    norms: Array
    sigma: Array
    delta: Array
    outcome: Outcome
    fit: Pruned
    start: Start  # For the learned fit.


def select(
    problem: Problem, options: Options, *, refit: Refit, half_spectrum: bool, is_weighted: bool
) -> Selection:
    """Solve and fit. With `half_spectrum`, on one atom of each conjugate pair if that pays."""
    norms = problem.design.norms
    rough = functools.partial(_rough_solve, can_learn=refit == "auto", is_weighted=is_weighted)
    run = rough if options.is_rough else options.method.run
    if half_spectrum and problem.design.matrix is None:
        problem = to_half_spectrum(problem)
    if options.sigma is None:
        found = _with_noise_search(run, problem, options)
    else:
        problem, outcome, _ = _solve(run, problem, options, problem.origin())
        fit = _first_fit(problem, outcome.pair[0], options.sigma, refit)
        start = _start(outcome, options.sigma, fit)
        found = Selection(norms, options.sigma, problem.delta, outcome, fit, start)
    if not isinstance(problem.design.B, HalfSpectrum):
        return found
    return found._replace(
        norms=norms,
        outcome=found.outcome._replace(pair=whole(problem, found.outcome.pair)),
        fit=found.fit._replace(u=whole(problem, found.fit.u)),
        start=found.start._replace(u=whole(problem, found.start.u)),
    )


def _solve(
    run: Run, problem: Problem, options: Options, start: Point
) -> tuple[Problem, Outcome, Point]:
    """The problem at the delta of these options, its outcome, and the point to go on from."""
    sigma = options.sigma
    assert sigma is not None
    factor = thresholds.universal_factor(thresholds.dictionary_size(problem))
    delta = sigma * factor if options.delta is None else options.delta
    problem = problem.at(jnp.where(jnp.isfinite(sigma) & (sigma >= 0), delta, jnp.nan))
    return problem, *run_and_judge(run, problem, start, options.goal)


def _first_fit(problem: Problem, u: Array, sigma: Array, refit: Refit) -> Pruned:
    """The fit from u. Where that is NaN, as for invalid data, no work is done."""
    valid, unknown = ~jnp.isnan(u[0]), jnp.full_like(sigma, jnp.nan)
    if refit in ("auto", "prune"):
        fit = prune(problem, u, jnp.where(valid, sigma, unknown), insist=refit == "prune")
    else:
        u = paper_refit(problem, u, valid) if refit == "paper" else u
        fit = Pruned(u, unknown, jnp.asarray(False))
    return fit._replace(u=jnp.where(valid, fit.u, jnp.nan))


def _start(outcome: Outcome, sigma: Array, fit: Pruned) -> Start:
    return Start(outcome.pair[0], sigma, ~fit.is_sparse & ~jnp.isnan(outcome.error))


def _rough_solve(
    problem: Problem, start: Point, goal: Goal, can_learn: bool, is_weighted: bool
) -> tuple[Progress, Array]:
    """Stop once the atoms are found. A refit that `can_learn` goes on from any point."""
    design, dtype = problem.design, problem.y.dtype
    aim = goal._replace(tol=jnp.full_like(problem.delta, _ROUGH_TOL))
    if native.serves(design, dtype):
        tol = _ROUGH_TOL * problem.delta * reciprocal(problem.terms.floor)
        aim = goal._replace(tol=jnp.clip(tol, _LEAST_ROUGH_TOL, _ROUGH_TOL))
    is_brief = can_learn and not native.takes(design, dtype) and not posterior.is_small(design)
    if is_brief:
        aim = aim._replace(max_steps=jnp.minimum(goal.max_steps, _step_limit(problem)))
    if is_brief and not is_weighted:
        # The method's warm start is feasible and has the atoms, so the rest is never compiled.
        progress = lasso_start(problem, Progress.at(problem.terms, start), aim, is_last=True)
        reason = jnp.int32(Status.MAX_STEPS)
    else:
        progress, reason = Default(rough=True).run(problem, start, aim)
    will_do = (progress.error <= _ROUGH_TOL) | ((progress.steps < goal.max_steps) & can_learn)
    return progress, jnp.where(will_do, Status.ROUGH, reason)


def _step_limit(problem: Problem) -> Array:
    """The limit on the steps before the default refit of a large problem."""
    lowest = jnp.maximum(problem.delta, thresholds.resolution(problem))
    stages = 1 + jnp.log(jnp.fmax(problem.delta_max * reciprocal(lowest) / _USUAL_RANGE, 1))
    steps = jnp.maximum(_ROUGH_STEPS * stages, _ROUGH_WORK // len(problem.gamma)).astype(jnp.int32)
    # Under unequal weights the lasso is far from the selector, which fills gaps several dB better.
    return jnp.where(jnp.ptp(problem.weights) > 0, jnp.iinfo(jnp.int32).max, steps)


class _Pass(NamedTuple):
    last: Selection
    point: Point
    search: NoiseSearch
    is_done: Array


def _with_noise_search(run: Run, problem: Problem, options: Options) -> Selection:
    origin = problem.origin()

    def pass_(s: _Pass) -> _Pass:
        # A point from a lower level has too many atoms to be a good start.
        start = choose(s.search.sigma <= s.last.sigma, s.point, origin)
        if problem.design.matrix is None:
            # Under the certificate's floor the last pair would pass as it is, and no atom join.
            start = start._replace(tau=origin.tau, Gtau=origin.Gtau)
        sigma, is_last = s.search.sigma, s.search.is_over
        here, outcome, point = _solve(run, problem, options._replace(sigma=sigma), start)
        # The model that gave the estimate may have atoms that the selector alone would miss.
        u = jnp.where(is_last & ~jnp.isnan(outcome.error), s.search.best.u, outcome.pair[0])
        fit = _first_fit(here, u, sigma, "auto")
        rival = Start(s.search.rival.u, s.search.rival.sigma, s.search.has_rival)
        onward = choose(rival.is_due, rival, _start(outcome, sigma, fit))
        last = Selection(problem.design.norms, sigma, here.delta, outcome, fit, onward)
        return _Pass(last, point, s.search.after(problem, fit), is_last)

    zero, count, no = jnp.zeros_like(problem.delta), jnp.int32(0), jnp.asarray(False)
    outcome = Outcome(jnp.stack(origin[:2]), count, zero, count)
    empty = Pruned(origin.u, zero, no), Start(origin.u, zero, no)
    nothing = Selection(problem.design.norms, zero, zero, outcome, *empty)
    first = _Pass(nothing, origin, NoiseSearch.begin(problem), no)
    return lax.while_loop(lambda s: ~s.is_done, pass_, first).last
