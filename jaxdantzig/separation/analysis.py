"""`separate` for a dictionary with a `TotalVariation` or an `Analysis` block.

Such a block has no atoms to prune, and its selector flattens the signal at any delta that the noise
allows. So the estimate is penalised least squares with the selector's objective. Stein's unbiased
risk estimate chooses the penalty, or generalised cross-validation where sigma is unknown, with the
degrees of freedom from one random probe. Total variation is then reweighted once, to spare edges.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Method, Progress
from jaxdantzig.methods.default.method import Default
from jaxdantzig.methods.penalised import Fit, Iterate, Penalised
from jaxdantzig.operators.analysis import TotalVariation, analysis_blocks
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.analysis import build_penalties, joined, moduli
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.solver.derivatives.analysis import Data, differentiable_saddle, squared_residual
from jaxdantzig.solver.driver import (
    Outcome,
    guarded,
    is_valid,
    judge,
    live_design,
    on_problem,
    run_and_judge,
    to_solution,
)
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import choose, inner, reciprocal, safe_sqrt, scaled, squared

# Penalties are tried an octave apart, at most this far from the first. The choice is rounded to a
# share of an octave, so that it stands still as the data moves a little.
_OCTAVES, _DIVISIONS = 24, 4
# The octaves around the best that are tried, in turn, with sigma and without. More take longer, and
# get past more chance dips in the risk.
_NEIGHBOURS = (1, -1), (-1, -2, -3, 1, 2, 3)
# With sigma, the walk down ends once an octave gains less than this share of the risk. The penalty
# then hardly matters, and lower ones take many steps.
_LEAST_GAIN = 0.03
_NEAR_INTERPOLATION = 1 / 3  # The share of the degrees of freedom that is left to the residual.
_FEW = 12  # Under this many degrees of freedom, a fit or its residual says nothing of sigma.
# The errors at which a trial, the final fits and a rough selector stop, and the steps of a trial.
# Lower errors take more steps, for a surer choice and a slightly better signal. Without sigma the
# trials are as exact as the final fits.
_TRIAL_TOL, _FIT_TOL, _ROUGH_TOL, _TRIAL_STEPS = 0.04, 0.01, 0.03, 1000
# A weight halves where the differences nearby are this many times their mean, after this many
# passes of pooling. Less of either sharpens cartoons more, and makes photographs look like them.
_EDGE, _POOLING = 6.0, 3
_USUAL_DELTA = 0.5  # Over sigma. It gives sigma where only delta is known.


class Estimate(NamedTuple):
    """What `separate` makes its result from."""

    coef: Array
    sigma: Array
    delta: Array
    solution: Solution


class _Trials(NamedTuple):
    fit: Fit
    risks: Array  # For each octave, with infinity where it has not been tried.
    place: Array  # The next to try, or -1.
    best: tuple[Iterate, Array]  # The fit of the least risk, and the variance of its residual.


class _Fits(NamedTuple):
    octave: Array  # The penalty, above `_unit`.
    sigma: Array
    roots: Array  # The joined c, tau and nu of the plain fit, and those of the reweighted one.
    fit: Fit


def _unit(design: Design, y: Array, weights: Array, sigma: Array | None) -> Array:
    """The penalty at which a block's shrinkage of a sample is sigma, or else the size of y."""
    size = safe_sqrt(jnp.mean(squared(y)))
    level = size if sigma is None else jnp.maximum(sigma, jnp.finfo(size.dtype).eps ** 0.75 * size)
    activities = [
        p.typical_activity for p in build_penalties(design, weights, weights.astype(y.dtype))
    ]
    unit = level * reciprocal(jnp.mean(jnp.stack(activities)))
    return jnp.where(unit == 0, 1, unit)


def _probe(y: Array) -> Array:
    """Random signs of modulus 1, which are complex if y truly is."""
    real, imaginary = jax.random.rademacher(jax.random.key(0), (2, len(y)), y.real.dtype)
    if not jnp.iscomplexobj(y):
        return real
    return jnp.where(jnp.any(y.imag != 0), lax.complex(real, imaginary) * 0.5**0.5, real)


def _choose_penalty(
    lasso: Penalised, unit: Array, sigma: Array | None, max_steps: Array
) -> tuple[Array, Array, Fit]:
    """Walk down the estimated risk to its least. Returns the octave, sigma and the last fit."""
    y, z, probe = lasso.problem.y, lasso.start(), _probe(lasso.problem.y)
    n = jnp.asarray(measurement_count(lasso.problem.design.X), unit.dtype)
    first = jnp.zeros_like(unit)
    if sigma is None:
        # At first, all the roughness of the back-projection passes for noise.
        guess = lasso.cost(z.u) * reciprocal(inner(lasso.activities(), lasso.activities()) * unit)
        first = jnp.round(jnp.log2(jnp.maximum(guess, jnp.finfo(unit.dtype).eps)))

    tol = jnp.asarray(_FIT_TOL if sigma is None else _TRIAL_TOL, unit.dtype)
    offsets = jnp.array(_NEIGHBOURS[sigma is None], jnp.int32)

    def attempt(s: _Trials) -> _Trials:
        goal = Goal(tol, jnp.minimum(s.fit.steps + _TRIAL_STEPS, max_steps))
        penalty = unit * 2 ** (first + s.place - _OCTAVES)
        fit = lasso.solve(penalty, s.fit, goal, probe)
        assert fit.tangent is not None
        residual = y - lasso.measure(fit.z.u)
        squares, dof = inner(residual, residual), inner(probe, lasso.measure(fit.tangent.u))
        left = jnp.maximum(n - dof, 1)
        if sigma is None:
            # Near interpolation the risk is a ratio of two small numbers, which a rough fit has
            # wrong. Its dual gives each of them again, and the less favourable counts.
            again = n - len(y) - penalty * inner(probe, fit.tangent.duals[0])
            worst = jnp.sum(squared(scaled(fit.z.duals[0], penalty))), jnp.clip(again, 1, left)
            is_near = worst[1] < _NEAR_INTERPOLATION * n
            squares, left = choose(
                is_near, (jnp.maximum(squares, worst[0]), worst[1]), (squares, left)
            )
            # `left` is counted short by its error, or chance would favour fits that leave little.
            sure = left - jnp.sqrt(_FEW * left)
            risk = jnp.where(sure > 0, squares / sure**2, jnp.finfo(n.dtype).max / (4 + s.place))
        else:
            risk = squares + 2 * sigma**2 * dof
        risks = s.risks.at[s.place].set(risk)
        best = jnp.argmin(risks).astype(jnp.int32)
        # Where nothing is fitted yet the risk is level, and says nothing about what lies below.
        below = jnp.where((sigma is None) & (dof < _FEW), s.place - 1, best)
        near = jnp.clip(jnp.append(below, best + offsets), 0, 2 * _OCTAVES)
        place = jnp.select(list(jnp.isinf(risks[near]) & jnp.isfinite(risk)), list(near), -1)
        if sigma is not None:
            is_level = (s.place < _OCTAVES) & (risk > (1 - _LEAST_GAIN) * risks[s.place + 1])
            place = jnp.where(is_level, -1, place)
        return _Trials(fit, risks, place, choose(best == s.place, (fit.z, squares / left), s.best))

    blank = jnp.full(2 * _OCTAVES + 1, jnp.inf, unit.dtype)
    start = Fit(z, jax.tree.map(jnp.zeros_like, z), blank[0], jnp.int32(0))
    fit, risks, _, (z, variance) = lax.while_loop(
        lambda s: s.place >= 0, attempt, _Trials(start, blank, jnp.int32(_OCTAVES), (z, blank[0]))
    )
    # The vertex of the parabola through three risks in a row.
    best = jnp.argmin(risks)
    best += jnp.isinf(risks[best - 1]).astype(best.dtype)
    below, least, above = risks[jnp.clip(best + jnp.arange(-1, 2), 0, 2 * _OCTAVES)]
    bend = jnp.maximum(below + above - 2 * least, jnp.finfo(unit.dtype).tiny)
    vertex = jnp.clip(jnp.nan_to_num((below - above) / 2 / bend), -1, 1)
    octave = (
        first + best.astype(unit.dtype) - _OCTAVES + jnp.round(_DIVISIONS * vertex) / _DIVISIONS
    )
    sigma = jnp.sqrt(variance) if sigma is None else sigma
    return octave, sigma, fit._replace(z=z, tangent=None)


def _reweighted(B: Operator, weights: Array, c: Array) -> Array:
    """The weights, with those of total variation lower where c has edges nearby."""
    for block, start in analysis_blocks(B):
        if isinstance(block, TotalVariation):
            span = slice(start, start + block.shape[1])
            sizes = moduli(block.analyse(c[span]))
            for _ in range(_POOLING):
                sizes = block.pooled(sizes)
            factors = 1 / (1 + sizes * reciprocal(_EDGE * jnp.mean(sizes)))
            weights = weights.at[span].set(weights[span] * factors / jnp.mean(factors))
    return weights


def _fit(problem: Problem, sigma: Array | None, goals: Goal) -> _Fits:
    """`goals` has two tolerances: for the plain fit, which only gives weights, and the last."""
    design, y, weights, terms = problem
    lasso = Penalised.build(problem, 0 if sigma is None else sigma * len(y) ** 0.5)
    unit = _unit(design, y, weights, sigma)
    octave, sigma, fit = _choose_penalty(lasso, unit, sigma, goals.max_steps)

    def refit(carry: tuple[Fit, Array], tol: Array) -> tuple[tuple[Fit, Array], Array]:
        fit, own = carry
        penalties = tuple(p.weighted(own) for p in terms.penalties)
        here = lasso._replace(problem=problem._replace(terms=terms._replace(penalties=penalties)))
        fit = here.solve(unit * 2**octave, fit, goals._replace(tol=tol))
        c = scaled(fit.z.u, terms.inverse_norms)
        dual = scaled(jnp.concatenate([0 * c, *map(joined, fit.z.duals[1:])]), problem.dual_units())
        return (fit, _reweighted(design.B, weights, c)), jnp.concatenate([c, dual])

    (fit, _), roots = lax.scan(refit, (fit, weights), goals.tol)
    return _Fits(octave, sigma, roots, fit)


def _is_rough(method: Method) -> bool:
    return isinstance(method, Default) and method.rough


def _select(problem: Problem, start: Point, method: Method, goal: Goal) -> Outcome:
    """The selector. The rough default method stops early."""

    def run(problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        aim = goal._replace(tol=jnp.maximum(goal.tol, _ROUGH_TOL)) if _is_rough(method) else goal
        progress, reason = method.run(problem, start, aim)
        return progress, jnp.where(progress.error <= aim.tol, Status.ROUGH, reason)

    return run_and_judge(run, problem, start, goal)[0]


def _at_delta(problem: Problem, options: tuple[Array, Method, Goal]) -> Outcome:
    delta, method, goal = options
    return _select(problem.at(delta), problem.origin(), method, goal)


def _from_fit(
    problem: Problem, options: tuple[Array | None, Method, Goal]
) -> tuple[_Fits, Array, Outcome]:
    """The fits, the delta that they suggest, and the selector's outcome at that delta."""
    sigma, method, goal = options
    valid = is_valid(problem if sigma is None else problem.at(sigma))
    tols = jnp.array([_TRIAL_TOL, _FIT_TOL], goal.tol.dtype)
    tols = tols if _is_rough(method) else jnp.minimum(goal.tol, tols)
    found = _fit(problem, sigma, guarded(goal._replace(tol=tols), valid))
    u, origin = found.fit.z.u, problem.origin()
    start = origin._replace(u=u, Gu=problem.forward(u))
    activity = problem.terms.primal_activity(start.Gu)
    # At the largest correlation the fit is feasible. The selector does better at a typical one.
    is_largest = _is_rough(method) or problem.terms.positive is not None
    delta = jnp.max(activity) if is_largest else jnp.sqrt(jnp.mean(activity**2))
    problem = problem.at(jnp.where(valid, delta, jnp.nan))
    if _is_rough(method):
        progress = Progress.at(problem.terms, start, found.fit.steps)
        outcome = judge(problem, progress, jnp.asarray(Status.ROUGH), goal.tol, is_valid(problem))
    else:
        outcome = _select(problem, start, method, goal)
    is_short = valid & (found.fit.error > _FIT_TOL)
    status = jnp.where(is_short, Status.MAX_STEPS, outcome.status).astype(jnp.int32)
    roots = jnp.where(is_valid(problem), found.roots, jnp.nan)
    return found._replace(roots=roots), problem.delta, outcome._replace(status=status)


@functools.partial(jax.jit, static_argnames="refit")
def estimate(
    inputs: Inputs,
    sigma: Array | None,
    delta: Array | None,
    method: Method,
    goal: Goal,
    refit: bool,
) -> Estimate:
    """The coefficients of one channel, with their derivative at the chosen penalty.

    They are the selector's if delta is given or `refit` is off. With `Default(rough=True)` and no
    delta the selector takes no step: its solution is the fit, as a feasible point.
    """
    inputs = inputs.unified()
    if delta is not None:
        design, outcome = on_problem(inputs, _at_delta, (delta, method, goal))
        solution = to_solution(inputs, design, delta, outcome)
        return Estimate(
            solution.coef, delta / _USUAL_DELTA if sigma is None else sigma, delta, solution
        )

    design, (found, chosen, outcome) = on_problem(inputs, _from_fit, (sigma, method, goal))
    assert inputs.weights is not None  # The inputs are unified.
    live, weights, q = live_design(inputs, design), inputs.weights, inputs.B.shape[1]
    penalty = _unit(live, inputs.y, weights, sigma) * 2**found.octave
    for root in found.roots:
        data = Data(live, inputs.y, penalty, weights)
        coef = differentiable_saddle(squared_residual, data, root, found.fit.error)[:q]
        weights = _reweighted(inputs.B, inputs.weights, coef)
    solution = to_solution(inputs, design, chosen, outcome)
    coef = coef if refit else solution.coef
    return Estimate(coef, found.sigma if sigma is None else sigma, chosen, solution)
