"""The implicit function theorem as a differentiation rule."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxdantzig.support.arrays import usual_promotion


@usual_promotion()
def sparse_jvp(function: Callable[[Any], Array], primals: Any, tangents: Any) -> Array:
    """The tangent of `function`, with no work spent on the leaves whose tangent is zero."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    dots = structure.flatten_up_to(tangents)
    moving = [i for i, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

    def of_moving(*values: Array) -> Array:
        replaced = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(replaced.get(i, v) for i, v in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [dots[i] for i in moving])[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def implicit_root(
    conditions: Callable[[Any, Array], Array],
    invert: Callable[[Any, Array, Array], Array],
    parameters: Any,
    root: Array,
    context: Any,
) -> Array:
    """Return `root`, with the derivative that keeps `conditions(parameters, root)` at zero.

    The Jacobian of the conditions in the root must be symmetric over the reals, and
    `invert(context, root, b)` must apply its inverse. Without a derivative, this is free.
    """
    return root


@functools.partial(implicit_root.defjvp, symbolic_zeros=True)
@usual_promotion()
def _implicit_root_jvp(
    conditions: Callable[[Any, Array], Array],
    invert: Callable[[Any, Array, Array], Array],
    primals: tuple[Any, Array, Any],
    tangents: tuple[Any, Any, Any],
) -> tuple[Array, Array]:
    parameters, found, context = primals
    # Through the rule again, so that derivatives of higher order see the root move.
    root = implicit_root(conditions, invert, parameters, found, context)
    drift = sparse_jvp(lambda moved: conditions(moved, root), parameters, tangents[0])

    def jacobian(v: Array) -> Array:
        return jax.jvp(lambda moved: conditions(parameters, moved), (root,), (v,))[1]

    is_complex = jnp.iscomplexobj(root)

    def split(v: Array) -> Array:
        return jnp.stack([v.real, v.imag]) if is_complex else v

    def join(v: Array) -> Array:
        return lax.complex(v[0], v[1]) if is_complex else v

    tangent = lax.custom_linear_solve(
        lambda v: split(jacobian(join(v))),
        split(-drift),
        lambda _, b: split(invert(context, found, join(b))),
        symmetric=True,
    )
    return root, join(tangent)
