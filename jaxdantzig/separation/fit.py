"""The compiled part of `separate`: solve, refit, and split the signal."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Method, Progress
from jaxdantzig.methods.default.method import Default
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.separation.noise import Model, fit_with_unknown_noise, residual_level
from jaxdantzig.separation.refit.paper import back_projected, paper_refit
from jaxdantzig.separation.refit.prune import prune_and_refit
from jaxdantzig.separation.refit.rules import universal_factor
from jaxdantzig.separation.result import Separation, block_sizes, split
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from jaxdantzig.solver.driver import Outcome, guarded, is_valid, judge, on_problem, to_solution
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import choose

Refit = Literal["auto", "prune", "paper", "none"]

_ROUGH_TOL = 0.3  # A certificate that finds the atoms for prune-and-refit.


class Options(NamedTuple):
    sigma: Array | None
    delta: Array | None
    method: Method
    goal: Goal

    def levels(self, q: int) -> tuple[Array, Array]:
        """sigma and delta, where at least one is known."""
        factor = universal_factor(q)
        if self.sigma is None:
            assert self.delta is not None
            return self.delta / factor, self.delta
        return self.sigma, self.sigma * factor if self.delta is None else self.delta


class _Fitted(NamedTuple):
    point: Point
    outcome: Outcome
    u: Array


def _fit(problem: Problem, options: Options, refit: Refit, start: Point) -> _Fitted:
    (sigma, delta), (_, _, method, goal) = options.levels(len(problem.gamma)), options
    problem = problem.at(delta)
    valid = is_valid(problem) & jnp.isfinite(sigma) & (sigma >= 0)
    rough = isinstance(method, Default) and method.rough
    aim = goal._replace(tol=jnp.asarray(_ROUGH_TOL, delta.dtype)) if rough else goal
    progress, reason = method.run(problem, start, guarded(aim, valid))
    reason = jnp.where(progress.error <= aim.tol, Status.ROUGH, reason)
    u = progress.point.u
    if refit in ("auto", "prune"):
        threshold = jnp.where(valid, sigma * universal_factor(len(u)), jnp.nan)
        u = prune_and_refit(problem, progress.point, threshold)
    elif refit == "paper":
        u = paper_refit(problem.design, problem.y, u)
    outcome = judge(problem, progress, reason, goal.tol, valid)
    return _Fitted(progress.point, outcome, jnp.where(valid, u, jnp.nan))


def _work(problem: Problem, options: Options, refit: Refit) -> tuple[Outcome, Array, Model | None]:
    origin, model = problem.origin(), None
    if options.sigma is None and options.delta is None:
        search = options._replace(method=Default(rough=True))

        def fit(sigma: Array, last: _Fitted) -> tuple[_Fitted, Array]:
            # The search ends by going back up, and a saturated point is no start for that.
            rises = jnp.max(jnp.abs(last.point.Gu - problem.gamma)) < sigma * universal_factor(
                len(last.u)
            )
            fitted = _fit(
                problem, search._replace(sigma=sigma), "prune", choose(rises, origin, last.point)
            )
            return fitted, fitted.u

        progress = Progress.at(problem.terms, origin)
        blank = judge(problem, progress, progress.steps, options.goal.tol, jnp.asarray(True))
        model, fitted = fit_with_unknown_noise(problem, fit, _Fitted(origin, blank, origin.u))
        if isinstance(options.method, Default) and options.method.rough:
            return fitted.outcome, fitted.u, model
        options = options._replace(sigma=model.sigma)
    fitted = _fit(problem, options, refit, origin)
    return fitted.outcome, fitted.u, model


@functools.partial(jax.jit, static_argnames=("refit", "choose_delta"))
def fit_and_split(
    inputs: Inputs, options: Options, refit: Refit, choose_delta: bool = False
) -> Separation:
    y = inputs.y
    is_real = not jnp.iscomplexobj(inputs.y) and not inputs.X.is_complex
    inputs = inputs.unified()
    design, (outcome, u, model) = on_problem(inputs, functools.partial(_work, refit=refit), options)
    # In a least-squares fit the column norms are mere units, and need no derivative.
    live = design._replace(X=inputs.X, B=inputs.B, matrix=None)
    if model is not None:
        level = residual_level(live, inputs.y, differentiable_fit(live, inputs.y, model.u))
        options = options._replace(sigma=model.sigma + (level - lax.stop_gradient(level)))
    sigma, delta = options.levels(len(u))
    solution = to_solution(inputs, design, delta, outcome)
    if refit == "none":
        coef = solution.coef
    else:
        fit = back_projected(live, inputs.y) if refit == "paper" else (live, inputs.y)
        coef = differentiable_fit(*fit, u) * design.inverse_norms
    components = split(inputs.B, coef, is_real)
    signal = functools.reduce(jnp.add, components.values())
    measured = inputs.X.apply(signal.reshape(-1))
    residual = y.astype(jnp.result_type(y.dtype, measured.dtype)) - measured
    refit_ok = jnp.all(jnp.isfinite(u))
    found = (components, signal, coef, sigma, delta, solution, residual, refit_ok)
    return Separation(*found, _block_sizes=block_sizes(inputs.B))
