"""The one driver around every method: build the problem, run, judge, attach derivatives."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default import native
from jaxdantzig.operators import Dense, Identity
from jaxdantzig.operators.analysis import analysis_blocks
from jaxdantzig.problem.certificate import proves_infeasible, whole_objective
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.problem.target import Target
from jaxdantzig.solver.derivatives.analysis import Data, bounded_correlations, differentiable_saddle
from jaxdantzig.solver.derivatives.optimum import differentiable_norms, differentiable_optimum
from jaxdantzig.solver.derivatives.surrogate import differentiable_on_support
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.solver.staging import staged
from jaxdantzig.support.vectors import reciprocal, scaled

Result = TypeVar("Result")
Gradient = Literal["exact", "support"]
Run = Callable[[Problem, Point, Goal], tuple[Progress, Array]]

# The lanes that run together hold about this many bytes. More lanes keep the cores evenly busy,
# and fewer keep their matrices in the cache. A shared design is prepared anew for each group.
_GROUP_BYTES, _SHARED_GROUP_BYTES = 2**23, 2**26
_VECTORS_IN_A_LANE = 16


class Outcome(NamedTuple):
    """A judged solve, without derivatives."""

    pair: Array  # u and tau, stacked.
    status: Array
    error: Array
    steps: Array
    nu: Array | None = None  # With analysis blocks. `pair` then has c in the place of u.
    active: Array | None = None  # As in `Progress`.


def on_problem(
    inputs: Inputs, work: Callable[[Problem, Any], Result], options: Any
) -> tuple[Design, Result]:
    """Run `work(problem, options)` on unified inputs, out of sight of differentiation.

    `work` sets the problem's delta, and must close over no array. It may branch on
    `problem.design.target`, if its results have the same shapes for every target.
    """
    kind, dtype = inputs.design_type, inputs.y.dtype

    def prepare(target: Target, shared: tuple[Any, ...]) -> Design:
        X, B, norms = shared
        target = Target(target.is_cpu) if analysis_blocks(B) else target
        return kind.build(X, B, norms, dtype, target)

    def run(design: Design, own: tuple[Any, ...]) -> tuple[Array, Result]:
        y, weights, signs, options = own
        problem = Problem.build(design, y, jnp.zeros((), weights.dtype), weights, *signs)
        return design.norms, work(problem, options)

    (X, B, y, weights, given, *signs), options = lax.stop_gradient((inputs, options))
    # Where X is a constant of the caller's jit, XLA would transform it at compile time, slowly.
    X, B = lax.optimization_barrier((X, B))
    shapes = jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), (X, B, given))

    def lanes(target: Target, is_shared: bool) -> int | None:
        return _lanes(jax.eval_shape(prepare, target, shapes), dtype, is_shared)

    norms, result = staged(prepare, run, (X, B, given), (y, weights, signs, options), lanes)
    matrix = X.matrix if isinstance(X, Dense) and isinstance(B, Identity) else None
    return kind(X, B, matrix, norms, reciprocal(norms)), result


def _lanes(design: Design, dtype: DTypeLike, is_shared: bool) -> int | None:
    """How many lanes of a `vmap` run together. Only the native engine spreads them over cores."""
    if not design.target.is_cpu:
        return None
    if not native.serves(design, dtype):
        return 1
    n, q = design.shape
    own = _VECTORS_IN_A_LANE * (n + q) + (0 if is_shared or design.matrix is None else n * q)
    if design.matrix is None:
        own += sum(leaf.size for leaf in jax.tree.leaves((design.X, design.B)))
    room = _SHARED_GROUP_BYTES if is_shared else _GROUP_BYTES
    return max(room // (own * jnp.dtype(dtype).itemsize), 1)


def is_valid(problem: Problem) -> Array:
    """Whether the data is finite and has the right signs."""
    # Where these are constants, XLA would check them at compile time, slowly.
    per_atom = lax.optimization_barrier(jnp.stack([problem.weights, problem.design.norms]))
    return (
        jnp.all(jnp.isfinite(problem.gamma))
        & jnp.all(
            jnp.array([jnp.isfinite(p.typical_activity) for p in problem.terms.penalties], bool)
        )
        & jnp.all(jnp.isfinite(problem.y))
        & problem.design.is_finite()
        & jnp.all(jnp.isfinite(per_atom) & (per_atom >= 0))
        & jnp.all(jnp.isfinite(problem.delta) & (problem.delta >= 0))
    )


def guarded(goal: Goal, valid: Array) -> Goal:
    """A goal that allows no step on invalid data."""
    return goal._replace(max_steps=jnp.where(valid, goal.max_steps, 0))


def run_and_judge(run: Run, problem: Problem, start: Point, goal: Goal) -> tuple[Outcome, Point]:
    """The outcome of a method's `run`, and the point from which another could go on."""
    valid = is_valid(problem)
    progress, reason = run(problem, start, guarded(goal, valid))
    return judge(problem, progress, reason, goal.tol, valid), progress.point


def judge(problem: Problem, progress: Progress, reason: Array, tol: Array, valid: Array) -> Outcome:
    """The outcome of a method's run. Only a certificate can make it converged, or infeasible."""
    (u, tau), error = progress.point[:2], progress.error
    converged = error <= tol
    # Where the objective is 0, the dual that proves it is 0.
    is_free = whole_objective(problem.terms, progress.point) == 0
    tau = jnp.where(converged & is_free, 0, tau)
    status, nu = jnp.where(converged, Status.CONVERGED, reason), None
    if problem.terms.penalties:
        u, dual = problem.coef(progress.point), scaled(tau, problem.dual_units())
        tau, nu = dual[: len(u)], jnp.where(valid, dual[len(u) :], jnp.nan)
    elif problem.may_be_infeasible:
        proven = proves_infeasible(problem.terms, progress.point, problem.design.gram_norms())
        infeasible = (status == Status.INFEASIBLE) & proven
        status = jnp.where((status == Status.INFEASIBLE) & ~proven, Status.PRECISION_LIMIT, status)
        u, error = jnp.where(infeasible, jnp.nan, u), jnp.where(infeasible, jnp.inf, error)
    return Outcome(
        jnp.where(valid, jnp.stack([u, tau]), jnp.nan),
        jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32),
        jnp.where(valid, error, jnp.nan),
        progress.steps,
        nu,
        progress.active,
    )


def live_design(inputs: Inputs, design: Design) -> Design:
    """The design of `on_problem` as a differentiable function of the inputs."""
    norms = inputs.column_norms
    if norms is None:
        norms = differentiable_norms((inputs.X, inputs.B), design.norms)
    return inputs.design_type(inputs.X, inputs.B, None, norms, reciprocal(norms))


def to_solution(
    inputs: Inputs, design: Design, delta: Array, outcome: Outcome, gradient: Gradient = "exact"
) -> Solution:
    """The `Solution` of an outcome, differentiable in the inputs and delta."""
    assert inputs.weights is not None  # The inputs are unified.
    live = live_design(inputs, design)
    summary = outcome.status == Status.CONVERGED, outcome.status, outcome.error, outcome.steps
    if outcome.nu is not None:
        data, root = (
            Data(live, inputs.y, delta, inputs.weights),
            jnp.append(outcome.pair, outcome.nu),
        )
        root = differentiable_saddle(bounded_correlations, data, root, outcome.error)
        coef, dual = jnp.split(root, [len(live.norms)])
        return Solution(coef, dual, *summary, live.norms)
    # An infeasible program's NaN must not reach the derivatives of the others in a path.
    infeasible = outcome.status == Status.INFEASIBLE
    is_fixed = infeasible
    if outcome.active is not None:
        is_fixed |= ~outcome.active & jnp.isfinite(outcome.pair)
    pair = jnp.where(is_fixed, 0, outcome.pair)
    if gradient == "support":
        pair = pair.at[0].set(differentiable_on_support(inputs, live, delta, pair[0]))
    else:
        pair = differentiable_optimum(live, inputs.y, delta, inputs.weights, pair, design)
    u, tau = jnp.where(is_fixed, outcome.pair, pair)
    return Solution(u * live.inverse_norms, tau, *summary, live.norms)
