"""The estimators for a dictionary with a `TotalVariation` or an `Analysis` block.

Such a block has no atoms to prune, and its selector flattens the signal at any delta that the noise
allows. So the estimate is penalised least squares with the selector's objective. It is reweighted
once, to spare the edges that neighbours or other channels bear out.
"""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.penalised import Iteration, Penalised
from jaxdantzig.problem.analysis import Penalty, joined
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.separation import soundness
from jaxdantzig.separation.estimators.atoms import Selector
from jaxdantzig.separation.estimators.base import Estimator, assemble, for_solver
from jaxdantzig.separation.findings import with_findings
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit import edges
from jaxdantzig.separation.refit.risk import TRIAL_TOL, choose_penalty, penalty_unit
from jaxdantzig.separation.refit.thresholds import (
    EXACT_ATOMS,
    WORK,
)
from jaxdantzig.separation.result import Separation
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
from jaxdantzig.support.vectors import scaled


class _Fits(NamedTuple):
    octave: Array  # The penalty, above its unit.
    sigma: Array
    roots: Array  # The joined c, tau and nu of the plain fit, and those of the reweighted one.
    error: Array
    delta: Array  # The least that the fit meets, or a typical one for a selector that takes steps.
    outcome: Outcome  # The fit as a feasible point of the selector.


class PenalisedFit(Estimator):
    """The reweighted fit at the penalty of least risk."""

    @functools.partial(jax.jit, static_argnums=(0, 3))
    def __call__(self, given: Inputs, options: Options, settings: Settings) -> Separation:
        inputs, sigma, joint = for_solver(given), options.sigma, settings.joint
        assert inputs.weights is not None
        work = functools.partial(_fit, joint=joint, is_last=settings.refit == "auto")
        if joint:  # The channels must be in sight of each other.
            fixed, own = lax.stop_gradient((inputs, options))
            design = Design.build(fixed.X, fixed.B, fixed.column_norms, fixed.y.dtype)
            assert fixed.weights is not None
            bounds = fixed.positive, fixed.one_sided
            found = work(
                Problem.build(design, fixed.y, 0 * own.goal.tol, fixed.weights, *bounds), own
            )
        else:
            design, found = on_problem(inputs, work, options)
        live, factors = live_design(inputs, design), None
        penalty = penalty_unit(live, inputs.y, inputs.weights, sigma) * 2**found.octave
        for root in found.roots:
            data = Data(live, inputs.y, penalty, inputs.weights, factors)
            coef = differentiable_saddle(squared_residual, data, root, found.error)
            coef = coef[: inputs.B.shape[1]]
            factors = edges.reweighting(inputs.B, coef, joint)
        solution = to_solution(inputs, design, found.delta, found.outcome)
        parts = assemble(
            given, coef, found.sigma if sigma is None else sigma, found.delta, solution
        )
        if settings.error_bars:
            std = edges.standard_errors(
                *lax.stop_gradient((given.unified(), live, parts)), settings
            )
            parts = dataclasses.replace(parts, std=std)
        return with_findings(parts, soundness.large_residual(inputs, parts, sigma))


class AnalysisSelector(Estimator):
    """The selector itself. Unless delta is given, the penalised fit shows one."""

    def check(self, inputs: Inputs, settings: Settings) -> None:
        if settings.refit != "none":
            raise ValueError(
                f"refit={settings.refit!r} needs atoms, and a TotalVariation or Analysis block has "
                "none: its coefficients are the samples, so least squares on them would be y again"
            )
        Selector().check(inputs, settings)

    @functools.partial(jax.jit, static_argnums=(0, 3))
    def __call__(self, given: Inputs, options: Options, settings: Settings) -> Separation:
        sigma, delta = options.sigma, options.delta
        if delta is None:
            sigma, delta = operator.attrgetter("sigma", "delta")(
                PenalisedFit()(given, options, settings)
            )
        inputs = for_solver(given, options.scales)
        design, outcome = on_problem(inputs, _select, options._replace(delta=delta))
        solution = to_solution(inputs, design, delta, outcome)
        # A typical correlation with the noise is half of sigma, once a fit has taken its share.
        return assemble(
            given, solution.coef, 2 * delta if sigma is None else sigma, delta, solution
        )


def _select(problem: Problem, options: Options) -> Outcome:
    """The rough default method stops where a trial would."""

    def run(problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        aim = goal._replace(tol=jnp.maximum(goal.tol, TRIAL_TOL)) if options.is_rough else goal
        progress, reason = options.method.run(problem, start, aim)
        return progress, jnp.where(progress.error <= aim.tol, Status.ROUGH, reason)

    assert options.delta is not None
    return run_and_judge(run, problem.at(options.delta), problem.origin(), options.goal)[0]


def _fit(problem: Problem, options: Options, joint: bool, is_last: bool) -> _Fits:
    (design, y, weights, terms), sigma = problem, options.sigma
    valid = is_valid(problem if sigma is None else problem.at(sigma))
    goal = guarded(options.goal, valid)
    lasso = Penalised.build(problem, 0 if sigma is None else sigma * len(y) ** 0.5)
    unit = penalty_unit(design, y, weights, sigma)
    octave, sigma, last = choose_penalty(lasso, unit, sigma, goal.max_steps)
    # The derivative is the optimum's, so a small problem goes on until that is reached.
    spare = 2 * WORK // len(weights) if len(weights) <= EXACT_ATOMS else 0

    def refit(carry: tuple[Iteration, tuple[Array, ...]], tol: Array) -> tuple[Any, Array]:
        last, factors = carry
        penalties = tuple(map(Penalty.reweighted, terms.penalties, factors))
        here = lasso._replace(problem=problem._replace(terms=terms._replace(penalties=penalties)))
        last = here.solve(unit * 2**octave, last, goal._replace(tol=tol), spare=spare)
        c = scaled(last.z.u, terms.inverse_norms)
        dual = jnp.concatenate([0 * c, *map(joined, last.z.duals[1:])])
        return (last, edges.reweighting(design.B, c, joint)), jnp.append(
            c, scaled(dual, problem.dual_units())
        )

    # The plain fit only gives the weights.
    tols = jnp.array([TRIAL_TOL, TRIAL_TOL / 4], unit.dtype)
    ones = tuple(jnp.ones_like(penalty.radius) for penalty in terms.penalties)
    (last, _), roots = lax.scan(refit, (last, ones), tols)

    point = problem.origin()._replace(u=last.z.u, Gu=problem.forward(last.z.u))
    activity = terms.primal_activity(point.Gu)
    # At the largest correlation the fit is feasible. The selector does better at a typical one.
    is_largest = is_last or terms.positive is not None
    delta = jnp.max(activity) if is_largest else jnp.sqrt(jnp.mean(activity**2))
    problem = problem.at(jnp.where(valid, delta, jnp.nan))
    reason = jnp.where(last.error > tols[1], Status.MAX_STEPS, Status.ROUGH)
    progress, valid = Progress.at(problem.terms, point, last.steps), is_valid(problem)
    outcome = judge(problem, progress, reason, options.goal.tol, valid)
    return _Fits(
        octave, sigma, jnp.where(valid, roots, jnp.nan), last.error, problem.delta, outcome
    )
