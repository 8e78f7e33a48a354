"""`certificate`: the solver's own test of optimality, for a point from anywhere."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxdantzig.operators.analysis import analysis_blocks
from jaxdantzig.problem.certificate import residuals, whole_objective
from jaxdantzig.problem.problem import Problem
from jaxdantzig.solver.driver import is_valid, on_problem
from jaxdantzig.solver.inputs import Inputs, read_inputs, read_scalar
from jaxdantzig.solver.reporting import report
from jaxdantzig.solver.solve import solve_inputs
from jaxdantzig.support.arrays import as_array
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local
from jaxdantzig.support.vectors import reciprocal


class Certificate(NamedTuple):
    """How far a point is from proving that it is optimal.

    Attributes:
        error: The largest of the next three, as in `Solution.error`. `solve` stops at 1e-6 in
            float64 and at 1e-3 in float32. It is infinite for a point that is not finite.
        primal: The relative infeasibility of the coefficients.
        dual: That of the dual vector.
        gap: The relative difference between the primal and the dual objective.
        objective: The weighted l1 norm of the coefficients.
    """

    error: Array
    primal: Array
    dual: Array
    gap: Array
    objective: Array


def certificate(
    X: Any,
    y: Any,
    delta: ArrayLike,
    coef: Any,
    dual: Any = None,
    *,
    dictionary: Any = None,
    weights: Any = None,
    positive: Any = False,
    one_sided: bool = False,
    column_norms: Any = None,
) -> Certificate:
    """Judge `coef` and `dual` on the problem that `solve` has for the other arguments.

    `dual` is tau in the Lagrangian sum(weights * |c|) + Re<tau, Ac - gamma> - delta ||tau||_1: the
    multiplier of Ac - gamma <= delta, less that of gamma - Ac <= delta. Without it, the problem is
    solved for one. The result has no derivative. Traced data that is out of range gives NaN.

    >>> found = certificate([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], 1.0, [2.0, 0.0], [-1.0, 0.0])
    >>> bool(found.error < 1e-6), float(found.objective)
    (True, 2.0)
    """
    given = as_array(coef, "coef"), None if dual is None else as_array(dual, "dual")
    if any(map(jnp.iscomplexobj, given)):
        y = as_array(y, "y")
        y = y.astype(jnp.promote_types(y.dtype, jnp.complex64))
    inputs = read_inputs(X, y, dictionary, weights, column_norms, positive, one_sided)
    inputs.require_finite()
    bound, q = read_scalar(delta, "delta", inputs), inputs.B.shape[1]
    coef, dual = _vector(given[0], "coef", q), given[1]
    if dual is None:
        solution = solve_inputs(inputs, bound, None, None, None, None)
        report(inputs, solution.status, solution.error)
        dual = solution.dual
    rows = q + sum(block.W.shape[0] for block, _ in analysis_blocks(inputs.B))
    return _certificate(inputs, bound, coef, _vector(dual, "dual", rows))


def _vector(array: Array, name: str, size: int) -> Array:
    if array.size != size or max(array.shape, default=1) != size:
        raise ValueError(
            f"{name} has shape {array.shape}, but must be a vector of {size} entries, as in the "
            "result of `solve`"
        )
    return array.reshape(size)


def _work(problem: Problem, options: tuple[Array, Array, Array]) -> Certificate:
    problem = problem.at(options[0])
    terms, (c, tau) = problem.terms, (v.astype(problem.y.dtype) for v in options[1:])
    tau, q = tau / problem.dual_units(), len(c)
    # Another solver keeps to the signs only within its tolerance. What crosses 0 is infeasibility.
    kept_c, kept_tau = terms.allowed(c), tau.at[:q].set(terms.allowed_dual(tau)[:q])
    point = problem.point(kept_c, kept_tau)
    # A zero column has no coordinate in u, and a cost of 1. Its coefficient still has a price.
    point = point._replace(u=jnp.where(problem.scales == 0, problem.weights * kept_c, point.u))
    primal, dual, gap = residuals(terms, point)
    parts = jnp.stack([jnp.max(primal), jnp.max(dual), gap])
    crossed = jnp.stack([_share(c, kept_c), _share(tau, kept_tau), jnp.zeros_like(gap)])
    parts = jnp.maximum(parts, crossed)
    parts = jnp.where(jnp.isnan(parts), jnp.inf, parts)
    found = jnp.max(parts), *parts, whole_objective(terms, point)
    return Certificate(*(jnp.where(is_valid(problem), value, jnp.nan) for value in found))


def _share(given: Array, kept: Array) -> Array:
    return jnp.max(jnp.abs(given - kept)) * reciprocal(jnp.max(jnp.abs(given)))


@eager_jit(Inputs.longest)
@local
def _certificate(inputs: Inputs, delta: Array, coef: Array, dual: Array) -> Certificate:
    return on_problem(inputs.unified(), _work, (delta, coef, dual))[1]
