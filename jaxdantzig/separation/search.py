"""The solves and refits of one `separate`: for sigma, for delta, and the last one.

They are the passes of one loop, so that the method and the refit are compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Method
from jaxdantzig.methods.default import native
from jaxdantzig.methods.default.method import Default
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.separation.noise import Model, NoiseSearch
from jaxdantzig.separation.refit.rules import (
    Fit,
    Mode,
    Request,
    least_threshold,
    plain_fit,
    universal_factor,
)
from jaxdantzig.separation.risk import DeltaSearch
from jaxdantzig.solver.driver import Outcome, guarded, is_valid, judge
from jaxdantzig.support.vectors import choose, reciprocal

_ROUGH_TOL = 0.3  # A certificate that finds the atoms for a refit.
# Under its floor, the certificate passes points with too few atoms. So the native engine aims lower
# in proportion, down to this, which float32 can reach. In JAX the lasso start sees to it.
_LEAST_ROUGH_TOL = 0.003
# Noise alone can make a positive program infeasible at the usual delta, which then rises by this
# factor, up to this many times. Noise cannot explain more.
_RELIEF, _RELIEFS = 1.15, 3


class Plan(NamedTuple):
    """What is known before compiling, apart from the arrays in `method` and `goal`."""

    method: Method
    goal: Goal
    refit: Callable[[Problem, Point, Request], Fit]
    mode: Mode  # Of the last refit.
    q: int  # The atoms of the whole dictionary.
    chooses_delta: bool
    may_raise_delta: bool


class Attempt(NamedTuple):
    """A solve and its refit."""

    delta: Array
    share: Array  # By how much a search or a relief changed delta.
    point: Point
    outcome: Outcome
    fit: Fit


class _Pass(NamedTuple):
    last: Attempt
    noise: NoiseSearch | None
    risk: DeltaSearch | None
    best: tuple[Point, Array] | None  # The point and the steps at the best delta.
    reliefs: Array
    is_done: Array


def is_rough(method: Method) -> bool:
    """Whether the solve stops as soon as it has found the atoms."""
    return isinstance(method, Default) and method.rough


def _count(problem: Problem) -> Array:
    return jnp.asarray(measurement_count(problem.design.X)).astype(problem.delta.dtype)


def _rough_aim(problem: Problem) -> Array:
    if not native.serves(problem.design, problem.y.dtype):
        return jnp.full_like(problem.delta, _ROUGH_TOL)
    aim = _ROUGH_TOL * problem.delta * reciprocal(problem.terms.floor)
    return jnp.clip(aim, _LEAST_ROUGH_TOL, _ROUGH_TOL)


def _attempt(
    problem: Problem, plan: Plan, sigma: Array, start: Point, mode: Array, is_draft: Array
) -> Attempt:
    valid, goal = is_valid(problem) & jnp.isfinite(sigma) & (sigma >= 0), plan.goal
    aim = goal._replace(tol=_rough_aim(problem)) if is_rough(plan.method) else goal
    progress, reason = plan.method.run(problem, start, guarded(aim, valid))
    enough = _ROUGH_TOL if is_rough(plan.method) else goal.tol
    reason = jnp.where(progress.error <= enough, Status.ROUGH, reason)
    outcome = judge(problem, progress, reason, goal.tol, valid)

    valid &= outcome.status != Status.INFEASIBLE
    threshold = jnp.maximum(sigma * universal_factor(plan.q), least_threshold(problem))
    # With y = 0 and no noise, any threshold will do.
    threshold = jnp.where(valid, jnp.where(threshold > 0, threshold, 1), jnp.nan)
    request = Request(mode, threshold, sigma, _count(problem), is_draft)
    fit = plan.refit(problem, progress.point, request)
    fit = fit._replace(
        u=jnp.where(valid, fit.u, jnp.nan), misfit=jnp.where(valid, fit.misfit, jnp.nan)
    )
    return Attempt(problem.delta, jnp.ones_like(sigma), progress.point, outcome, fit)


def _is_open(search: NoiseSearch | DeltaSearch | None) -> Array:
    return jnp.asarray(False) if search is None else ~search.is_over


def _pass(
    problem: Problem, plan: Plan, sigma: Array | None, delta: Array | None, s: _Pass
) -> _Pass:
    noise, risk, best, n = s.noise, s.risk, s.best, _count(problem)
    for_noise = _is_open(noise)
    for_delta = ~for_noise & _is_open(risk)
    is_last = ~for_noise & ~for_delta
    sigma = sigma if noise is None else noise.sigma
    assert sigma is not None
    delta = sigma * universal_factor(plan.q) if delta is None else delta
    share = _RELIEF ** s.reliefs.astype(delta.dtype) * (1 if risk is None else risk.share)
    delta = share * delta

    # A point from a lower delta has too many atoms to be a good start.
    is_warm = (delta <= s.last.delta) & (s.last.outcome.status != Status.INFEASIBLE)
    start = choose(is_warm, s.last.point, problem.origin())
    if is_rough(plan.method) and problem.design.matrix is None:
        # Under the certificate's floor the last pair would pass as it is, and no atom would join.
        start = start._replace(tau=jnp.zeros_like(start.tau), Gtau=jnp.zeros_like(start.tau))
    mode = jnp.where(for_noise, Mode.PRUNE, jnp.where(for_delta, Mode.AUTO, plan.mode))
    if risk is not None and best is not None:
        mode = jnp.where((risk.level > 0) & (mode == Mode.AUTO), Mode.SHRINK, mode)
        start = choose(is_last & (s.reliefs == 0), best[0], start)
    last = _attempt(problem.at(delta), plan, sigma, start, mode.astype(jnp.int32), ~is_last)
    last = last._replace(share=share)

    status, steps = last.outcome.status, last.outcome.steps
    if noise is not None:
        noise = choose(for_noise, noise.after(problem, last.point, last.fit, n, plan.q), noise)
    if risk is not None and best is not None:
        misfit = jnp.where(status <= Status.STOP_RULE, last.fit.misfit, jnp.nan)
        following, is_best = risk.after(last.fit._replace(misfit=misfit), n, plan.q)
        last = last._replace(outcome=last.outcome._replace(steps=steps + best[1]))
        risk = choose(for_delta, following, risk)
        best = choose(for_delta & is_best, (last.point, last.outcome.steps), best)
    is_relieved = is_last & (status == Status.INFEASIBLE) & (s.reliefs < _RELIEFS)
    is_relieved &= plan.may_raise_delta
    return _Pass(
        last, noise, risk, best, s.reliefs + is_relieved.astype(jnp.int32), is_last & ~is_relieved
    )


def search(
    problem: Problem, plan: Plan, sigma: Array | None, delta: Array | None
) -> tuple[Attempt, Model | None]:
    """The last solve and refit, and the model behind sigma if that was estimated."""
    origin, zero, no = problem.origin(), jnp.int32(0), jnp.asarray(False)
    if (
        sigma is not None
        and not plan.chooses_delta
        and not (plan.may_raise_delta and problem.may_be_infeasible)
    ):
        delta = sigma * universal_factor(plan.q) if delta is None else delta
        return _attempt(problem.at(delta), plan, sigma, origin, jnp.int32(plan.mode), no), None

    level = jnp.zeros_like(problem.delta)
    outcome = Outcome(jnp.stack(origin[:2]), zero, level, zero)
    first = _Pass(
        Attempt(level, level, origin, outcome, plain_fit(problem, origin.u)),
        NoiseSearch.begin(problem, _count(problem), plan.q) if sigma is None else None,
        DeltaSearch.begin(level) if plan.chooses_delta else None,
        (origin, zero) if plan.chooses_delta else None,
        zero,
        no,
    )
    s = lax.while_loop(lambda s: ~s.is_done, lambda s: _pass(problem, plan, sigma, delta, s), first)
    return s.last, None if s.noise is None else s.noise.best
