"""The solve of one `separate`, and the first fit on its atoms.

Where sigma is unknown, the solves that find it and the last one are the passes of one loop, so that
the method is compiled once.
"""

import functools
from collections.abc import Callable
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
from jaxdantzig.separation.options import Options
from jaxdantzig.separation.refit import posterior, thresholds
from jaxdantzig.separation.refit.default import Start
from jaxdantzig.separation.refit.prune import Pruned
from jaxdantzig.solver.driver import Outcome, run_and_judge
from jaxdantzig.support.vectors import choose, reciprocal

# A certificate that finds the atoms for a refit. Less takes more steps, and seldom finds others.
ROUGH_TOL = 0.3
# The most first-order steps before the default refit of a large problem, and as many again for each
# factor of e by which delta_max / delta exceeds this. More cost time, and gain little.
_ROUGH_STEPS, _USUAL_RANGE = 100, 1000


class Plan(NamedTuple):
    """What an estimator asks of the selection."""

    fit: Callable[[Problem, Array, Array], Pruned]
    learns: bool  # Whether a learned fit can go on from any point.
    half_spectrum: bool
    is_weighted: bool


class Selection(NamedTuple):
    """A solve, the column norms, noise level and delta that it had, and the first fit."""

    norms: Array
    sigma: Array
    delta: Array
    outcome: Outcome
    fit: Pruned
    start: Start  # For the learned fit.


def select(problem: Problem, options: Options, plan: Plan) -> Selection:
    """Solve and fit. With `half_spectrum`, on one atom of each conjugate pair if that pays."""
    norms, own = problem.design.norms, thresholds.for_refit(problem, options, plan.learns)
    if plan.half_spectrum and problem.design.matrix is None and not problem.design.is_unitary:
        problem, own = to_half_spectrum(problem), to_half_spectrum(own)
    run = options.method.run
    if options.is_rough:
        run = functools.partial(_rough_solve, own=own, plan=plan)

    def solve_and_fit(sigma: Array, start: Point, guess: Array | None) -> tuple[Selection, Point]:
        """The fit starts from `guess`, unless that is NaN."""
        factor = thresholds.universal_factor(thresholds.dictionary_size(problem))
        delta = sigma * factor if options.delta is None else options.delta
        delta = jnp.where(jnp.isfinite(sigma) & (sigma >= 0), delta, jnp.nan)
        outcome, point = run_and_judge(run, problem.at(delta), start, options.goal)
        u, is_valid = outcome.pair[0], ~jnp.isnan(outcome.error)
        first = u if guess is None else jnp.where(is_valid & ~jnp.isnan(guess), guess, u)
        fit = plan.fit(own.at(delta), first, jnp.where(is_valid, sigma, jnp.nan))
        fit = fit._replace(u=jnp.where(is_valid, fit.u, jnp.nan))
        onward = Start(u, sigma, ~fit.is_sparse & is_valid)
        return Selection(problem.design.norms, sigma, delta, outcome, fit, onward), point

    if options.sigma is None:
        found = _with_noise_search(solve_and_fit, own)
    else:
        found = solve_and_fit(options.sigma, problem.origin(), None)[0]
    if not isinstance(problem.design.B, HalfSpectrum):
        return found
    return found._replace(
        norms=norms,
        outcome=found.outcome._replace(pair=whole(problem, found.outcome.pair)),
        fit=found.fit._replace(u=whole(problem, found.fit.u)),
        start=found.start._replace(u=whole(problem, found.start.u)),
    )


def _rough_solve(
    problem: Problem, start: Point, goal: Goal, own: Problem, plan: Plan
) -> tuple[Progress, Array]:
    """Stop once the atoms are found, at the costs of the refit's `own` problem."""
    design, dtype, own = problem.design, problem.y.dtype, own.at(problem.delta)
    aim = goal._replace(tol=jnp.full_like(problem.delta, ROUGH_TOL))
    # Only the lasso can keep signs beside complex atoms.
    needs_lasso = dtype.kind == "c" and problem.terms.positive is not None
    if native.serves(design, dtype) and not needs_lasso:
        # Under its floor, the certificate passes points with too few atoms. So the native engine
        # aims lower in proportion, as far as float32 can reach. In JAX the lasso start sees to it.
        tol = ROUGH_TOL * problem.delta * reciprocal(problem.terms.floor)
        aim = goal._replace(tol=jnp.clip(tol, ROUGH_TOL / 100, ROUGH_TOL))
    is_large = not (design.is_unitary or native.takes(design, dtype) or posterior.is_small(design))
    if plan.learns and is_large:
        aim = aim._replace(max_steps=jnp.minimum(goal.max_steps, _step_limit(own, plan)))
    if needs_lasso or (plan.learns and is_large and not plan.is_weighted):
        # The method's warm start is feasible and has the atoms, so the rest is never compiled.
        progress = lasso_start(own, Progress.at(own.terms, start), aim, is_last=True)
        reason = jnp.int32(Status.MAX_STEPS)
    else:
        progress, reason = Default(rough=True).run(own, start, aim)
    goes_on = (progress.steps < goal.max_steps) & (plan.learns or needs_lasso)
    reason = jnp.where((progress.error <= ROUGH_TOL) | goes_on, Status.ROUGH, reason)
    if own.terms.cost is not problem.terms.cost:
        # What is reported is the certificate of the problem as it was put.
        progress = Progress.at(problem.terms, progress.point, progress.steps)
    return progress, reason


def _step_limit(problem: Problem, plan: Plan) -> Array:
    """The limit on the steps before the default refit of a large problem."""
    lowest = jnp.maximum(problem.delta, thresholds.resolution(problem))
    stages = 1 + jnp.log(jnp.fmax(problem.delta_max * reciprocal(lowest) / _USUAL_RANGE, 1))
    steps = jnp.maximum(_ROUGH_STEPS * stages, thresholds.WORK // len(problem.gamma))
    # Under unequal weights the lasso is far from the selector, which fills gaps several dB better.
    is_unequal = plan.is_weighted and jnp.ptp(lax.optimization_barrier(problem.weights)) > 0
    return jnp.where(is_unequal, jnp.iinfo(jnp.int32).max, steps.astype(jnp.int32))


class _Pass(NamedTuple):
    last: Selection
    point: Point
    search: NoiseSearch
    is_done: Array


def _with_noise_search(
    solve_and_fit: Callable[[Array, Point, Array], tuple[Selection, Point]], problem: Problem
) -> Selection:
    origin = problem.origin()

    def pass_(s: _Pass) -> _Pass:
        # A point from a lower level has too many atoms to be a good start.
        start = choose(s.search.sigma <= s.last.sigma, s.point, origin)
        if problem.design.matrix is None:
            # Under the certificate's floor the last pair would pass as it is, and no atom join.
            start = start._replace(tau=origin.tau, Gtau=origin.Gtau)
        # The model that gave the estimate may have atoms that the selector alone would miss.
        guess = jnp.where(s.search.is_over, s.search.best.u, jnp.nan)
        last, point = solve_and_fit(s.search.sigma, start, guess)
        other = Start(*s.search.alternative[:2], s.search.has_alternative)
        last = last._replace(start=choose(other.needs_learning, other, last.start))
        return _Pass(last, point, s.search.after(problem, last.fit), s.search.is_over)

    zero, count, no = jnp.zeros_like(problem.delta), jnp.int32(0), jnp.asarray(False)
    outcome = Outcome(jnp.stack(origin[:2]), count, zero, count)
    empty = Pruned(origin.u, zero, no, zero), Start(origin.u, zero, no)
    nothing = Selection(problem.design.norms, zero, zero, outcome, *empty)
    first = _Pass(nothing, origin, NoiseSearch.begin(problem), no)
    return lax.while_loop(lambda s: ~s.is_done, pass_, first).last
