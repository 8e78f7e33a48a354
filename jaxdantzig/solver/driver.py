"""The one driver around every method: build the problem, run, judge, attach derivatives."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Problem
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.solver.derivatives.optimum import differentiable_norms, differentiable_optimum
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.lanes import prepared_once
from jaxdantzig.support.vectors import reciprocal

Result = TypeVar("Result")


class Outcome(NamedTuple):
    """A judged solve, without derivatives."""

    pair: Array  # u and tau, stacked.
    status: Array
    error: Array
    steps: Array


def _build_design(shared: tuple[Any, ...]) -> Design:
    X, B, norms, like = shared
    return Design.build(X, B, norms, like.dtype)


def on_problem(
    inputs: Inputs, work: Callable[[Problem, Any], Result], options: Any
) -> tuple[Design, Result]:
    """Run `work(problem, options)` on unified inputs, out of sight of differentiation.

    `work` sets the problem's delta, and must close over no array.
    """

    def run(design: Design, own: tuple[Array, Array, Any]) -> Result:
        y, weights, options = own
        return work(Problem.build(design, y, jnp.zeros((), weights.dtype), weights), options)

    (X, B, y, weights, norms), options = lax.stop_gradient((inputs, options))
    # Where X is a constant of the caller's jit, XLA would transform it at compile time, slowly.
    X, B = lax.optimization_barrier((X, B))
    shared = (X, B, norms, jnp.zeros((), y.dtype))
    # Under `vmap`, `run` is traced twice, and `jit` makes the second time free.
    design, result = prepared_once(_build_design, jax.jit(run))(shared, (y, weights, options))
    return design._replace(X=X, B=B), result


def is_valid(problem: Problem) -> Array:
    """Whether the data is finite and has the right signs."""
    # Where these are constants, XLA would check them at compile time, slowly.
    per_atom = lax.optimization_barrier(jnp.stack([problem.weights, problem.design.norms]))
    return (
        jnp.all(jnp.isfinite(problem.gamma))
        & jnp.all(jnp.isfinite(problem.y))
        & jnp.all(jnp.isfinite(per_atom) & (per_atom >= 0))
        & jnp.isfinite(problem.delta)
        & (problem.delta >= 0)
    )


def guarded(goal: Goal, valid: Array) -> Goal:
    """A goal that allows no step on invalid data."""
    return goal._replace(max_steps=jnp.where(valid, goal.max_steps, 0))


def judge(problem: Problem, progress: Progress, reason: Array, tol: Array, valid: Array) -> Outcome:
    """The outcome of a method's run. Only the certificate can make it converged."""
    u, tau = progress.point[:2]
    converged = progress.error <= tol
    # Where the objective is 0, the dual that proves it is 0.
    tau = jnp.where(converged & ~jnp.any(problem.terms.cost * u != 0), 0, tau)
    status = jnp.where(valid, jnp.where(converged, Status.CONVERGED, reason), Status.INVALID_INPUT)
    return Outcome(
        jnp.where(valid, jnp.stack([u, tau]), jnp.nan),
        status.astype(jnp.int32),
        jnp.where(valid, progress.error, jnp.nan),
        progress.steps,
    )


def live_design(inputs: Inputs, design: Design) -> Design:
    """The design of `on_problem` as a differentiable function of the inputs."""
    norms = inputs.column_norms
    if norms is None:
        norms = differentiable_norms((inputs.X, inputs.B), design.norms)
    return Design(inputs.X, inputs.B, None, norms, reciprocal(norms))


def to_solution(inputs: Inputs, design: Design, delta: Array, outcome: Outcome) -> Solution:
    """The `Solution` of an outcome, differentiable in the inputs and delta."""
    assert inputs.weights is not None  # The inputs are unified.
    live = live_design(inputs, design)
    u, tau = differentiable_optimum(live, inputs.y, delta, inputs.weights, outcome.pair, design)
    converged = outcome.status == Status.CONVERGED
    coef = u * live.inverse_norms
    return Solution(coef, tau, converged, outcome.status, outcome.error, outcome.steps, live.norms)
