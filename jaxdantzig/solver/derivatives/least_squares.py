"""Derivatives of a least-squares fit on atoms that stay as they are."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.design import Design
from jaxdantzig.solver.derivatives.implicit import implicit_root
from jaxdantzig.support.conjugate_gradients import conjugate_gradients

_MAX_STEPS = 20_000


def _conditions(parameters: tuple[Design, Array], u: Array) -> Array:
    design, y = parameters
    return jnp.where(u != 0, design.correlate(design.measure(u) - y), 0)


def _invert(design: Design, u: Array, b: Array) -> Array:
    # The ridge keeps the iteration finite where the atoms depend on one another.
    eps = jnp.finfo(u.dtype).eps
    ridge = eps**0.85
    return conjugate_gradients(
        lambda v: design.gram(v) + ridge * v, b, u != 0, eps**0.7, _MAX_STEPS
    ).x


def differentiable_fit(design: Design, y: Array, u: Array) -> Array:
    """Return u, which minimises ||M D^-1 u - y|| on its support, with its derivative."""
    return implicit_root(_conditions, _invert, (design, y), u, lax.stop_gradient(design))
