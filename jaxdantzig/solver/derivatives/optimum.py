"""Derivatives of the Dantzig selector's solution and of the column norms.

On the support J of u and the support I of tau, an optimum obeys

    G tau + cost u / |u| = 0  on J,        G u - gamma - delta tau / |tau| = 0  on I,

and a small change in the data leaves J and I as they are.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Dense, Identity, Operator
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.target import Target
from jaxdantzig.solver.derivatives.active_system import ActiveSystem, solve_active_system
from jaxdantzig.solver.derivatives.implicit import implicit_root, sparse_jvp
from jaxdantzig.solver.staging import staged
from jaxdantzig.support.vectors import phase, reciprocal, safe_sqrt, squared


@jax.custom_jvp
def differentiable_norms(factors: tuple[Operator, Operator], norms: Array) -> Array:
    """Return `norms`, which are those of the columns of X B, with their derivative."""
    return norms


@functools.partial(differentiable_norms.defjvp, symbolic_zeros=True)
def _norms_jvp(primals: tuple[Any, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    factors, norms = primals

    def compute(moved: tuple[Operator, Operator]) -> Array:
        X, B = moved
        if isinstance(X, Dense) and isinstance(B, Identity):
            # With no loop over the rows, the gradient joins the outer products of `_conditions`.
            return safe_sqrt(squared(X.matrix).sum(0)).astype(norms.dtype)
        return Design.build(X, B, None, norms.dtype).norms

    return differentiable_norms(factors, norms), sparse_jvp(compute, factors, tangents[0])


def _radius(design: Design, delta: Array, weights: Array) -> Array:
    """The factors of u / |u| and tau / |tau| in the conditions."""
    return jnp.stack([weights * design.inverse_norms, jnp.broadcast_to(-delta, weights.shape)])


def _conditions(parameters: tuple[Design, Array, Array, Array], pair: Array) -> Array:
    design, y, delta, weights = parameters
    # A vector at a time: the gradient in a matrix is then a sum of outer products, which XLA fuses.
    primal = design.correlate(design.measure(pair[0]) - y)
    correlations = jnp.stack([design.gram_adjoint(pair[1]), primal])
    return jnp.where(pair != 0, correlations + _radius(design, delta, weights) * phase(pair), 0)


def _invert(context: tuple[Design, Array, Array], pair: Array, b: Array) -> Array:
    design, delta, weights = context
    # In units that make u and tau alike in size, G and the phases' terms are comparable.
    sizes = jnp.max(jnp.abs(pair), axis=1)
    ratio = jnp.where(jnp.all(sizes > 0), jnp.sqrt(sizes[0]) * reciprocal(jnp.sqrt(sizes[1])), 1)
    unit = jnp.stack([ratio, 1 / ratio])[:, None]
    bend = unit**2 * _radius(design, delta, weights) * reciprocal(jnp.abs(pair))
    system = ActiveSystem(design, phase(pair), bend)
    return unit * staged(_as_it_is, solve_active_system, system, unit * b, _lanes)


def _as_it_is(_: Target, system: ActiveSystem) -> ActiveSystem:
    return system


def _lanes(target: Target, is_shared: bool) -> int | None:
    """Right-hand sides share a factorisation. Whole systems each take a branch of their own."""
    return 1 if target.is_cpu and not is_shared else None


def differentiable_optimum(
    live: Design, y: Array, delta: Array, weights: Array, pair: Array, design: Design
) -> Array:
    """Return the optimal `pair` of u and tau, with its derivative in the first four arguments.

    `design` equals `live`, has no derivative, and may hold M.
    """
    context = (design, *lax.stop_gradient((delta, weights)))
    return implicit_root(_conditions, _invert, (live, y, delta, weights), pair, context)
