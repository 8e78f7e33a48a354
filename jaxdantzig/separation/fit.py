"""The compiled part of `separate`: solve, refit, and split the signal."""

import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Method
from jaxdantzig.methods.default.method import Default
from jaxdantzig.operators.halves import Halved, can_halve
from jaxdantzig.problem.halves import halve, whole
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.separation.noise import Model, differentiable_level
from jaxdantzig.separation.refit import default
from jaxdantzig.separation.refit.paper import back_projected, paper_refit
from jaxdantzig.separation.refit.rules import Fit, Mode, Request, plain_fit, universal_factor
from jaxdantzig.separation.result import Separation, block_sizes, split
from jaxdantzig.separation.search import Plan, is_rough, search
from jaxdantzig.separation.soundness import explains_y, keeps_up, stays_in_sight
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from jaxdantzig.solver.driver import Outcome, live_design, on_problem, to_solution
from jaxdantzig.solver.inputs import Inputs

Refit = Literal["auto", "prune", "paper", "none"]


class Options(NamedTuple):
    """The arguments of `separate` that are not data."""

    sigma: Array | None
    delta: Array | None
    method: Method
    goal: Goal


class _Found(NamedTuple):
    share: Array  # delta over sigma sqrt(2 ln q).
    outcome: Outcome
    fit: Fit
    model: Model | None


def _no_refit(problem: Problem, point: Point, request: Request) -> Fit:
    return plain_fit(problem, point.u)


_REFITS = {"auto": default.refit, "prune": default.refit, "paper": paper_refit, "none": _no_refit}


def _search(
    problem: Problem, plan: Plan, sigma: Array | None, delta: Array | None, halves: bool
) -> _Found:
    """`search`, on one atom for each conjugate pair where that is all that the work needs."""
    halves = halves and is_rough(plan.method) and problem.design.matrix is None
    half = halve(problem) if halves else problem
    last, model = search(half, plan, sigma, delta)
    outcome, fit = last.outcome, last.fit
    if isinstance(B := half.design.B, Halved):
        outcome = outcome._replace(pair=whole(half, outcome.pair))
        fit = fit._replace(u=whole(half, fit.u), ridge=B.mirror(fit.ridge))
        model = None if model is None else model._replace(u=whole(half, model.u))
    return _Found(last.share, outcome, fit, model)


def _work(
    problem: Problem, options: Options, refit: Refit, chooses_delta: bool, halves: bool
) -> _Found:
    (sigma, delta, method, goal), q = options, len(problem.gamma)
    mode = Mode.PRUNE if refit == "prune" else Mode.AUTO
    plan = Plan(method, goal, _REFITS[refit], mode, q, chooses_delta, delta is None)
    if (sigma is not None and not chooses_delta) or (
        is_rough(method) and plan.refit is default.refit
    ):
        return _search(problem, plan, sigma, delta, halves)
    # The levels come from the default method and refit, whatever is asked for at the end.
    usual = plan._replace(method=Default(rough=True), refit=default.refit, mode=Mode.AUTO)
    found = _search(problem, usual, sigma, delta, halves)
    sigma = sigma if found.model is None else found.model.sigma
    assert sigma is not None
    delta = found.share * sigma * universal_factor(q)
    last = _search(problem, plan._replace(chooses_delta=False), sigma, delta, False)
    return last._replace(share=found.share * last.share, model=found.model)


def _paired(inputs: Inputs) -> Inputs:
    """The inputs with the same weight and norm for the two atoms of each conjugate pair."""
    B = Halved(inputs.B)
    weights, norms = jax.tree.map(
        lambda v: B.mirror(B.keep(v)), (inputs.weights, inputs.column_norms)
    )
    return inputs._replace(weights=weights, column_norms=norms)


@functools.partial(jax.jit, static_argnames=("refit", "choose_delta"))
def fit_and_split(
    inputs: Inputs, options: Options, refit: Refit, choose_delta: bool = False
) -> Separation:
    """`separate` on checked arguments."""
    y, factor = inputs.y, universal_factor(inputs.B.shape[1])
    is_real = not jnp.iscomplexobj(y) and not inputs.X.is_complex
    halves = is_real and is_rough(options.method) and can_halve(inputs.B)
    inputs = (_paired(inputs) if halves else inputs).unified()
    if options.sigma is None and options.delta is not None:
        options = options._replace(sigma=options.delta / factor)
    work = functools.partial(_work, refit=refit, chooses_delta=choose_delta, halves=halves)
    design, (share, outcome, fit, model) = on_problem(inputs, work, options)

    # Without a ridge the column norms are mere units, and need no derivative.
    plain = design._replace(X=inputs.X, B=inputs.B, matrix=None)
    sigma = options.sigma if model is None else differentiable_level(plain, inputs.y, model)
    assert sigma is not None
    delta = share * sigma * factor if options.delta is None else options.delta
    solution = to_solution(inputs, design, delta, outcome)
    if refit == "none":
        coef = solution.coef
    else:
        live = live_design(inputs, design) if refit == "auto" else plain
        data = back_projected(live, inputs.y) if refit == "paper" else (live, inputs.y)
        coef = differentiable_fit(*data, fit.u, fit.ridge) * live.inverse_norms.astype(fit.u.dtype)

    components = split(inputs.B, coef, is_real)
    signal = functools.reduce(jnp.add, components.values())
    measured = inputs.X.apply(signal.reshape(-1))
    residual = y.astype(measured.dtype) - measured
    refit_ok = jnp.asarray(True) if refit == "none" else explains_y(residual, y)
    if refit in ("prune", "paper"):
        moves = lax.stop_gradient((inputs.X, inputs.B, solution.coef, coef, sigma))
        refit_ok &= fit.has_gap | stays_in_sight(*moves)
    if refit == "prune":
        selectors = inputs.y - inputs.X.apply(inputs.B.apply(solution.coef))
        refit_ok &= keeps_up(*lax.stop_gradient((residual, selectors, sigma, inputs.y)))
    found = (components, signal, coef, sigma, delta, solution, residual, refit_ok)
    return Separation(*found, _block_sizes=block_sizes(inputs.B))
