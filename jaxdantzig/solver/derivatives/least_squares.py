"""Derivatives of a least-squares fit on atoms, and with a ridge, that stay as they are."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.design import Design
from jaxdantzig.solver.derivatives.implicit import implicit_root
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import inner, reciprocal, scaled

_MAX_STEPS = 20_000
# Powers of eps: the ridge that keeps dependent atoms finite, the relative residual to aim for,
# and the one above which a derivative is NaN.
_LEAST_RIDGE, _AIM, _FAILURE = 0.85, 0.7, 0.4
# A direction is null if its curvature is under this many least ridges, and so many are taken out.
_NULL, _MOST_DEFLATIONS = 2, 4


class _Deflation(NamedTuple):
    b: Array
    x: Array
    attempts: Array
    goes_on: Array


def _conditions(parameters: tuple[Design, Array, Array], u: Array) -> Array:
    design, y, ridge = parameters
    return jnp.where(u != 0, design.correlate(design.measure(u) - y) + ridge.astype(u.dtype) * u, 0)


def invert_on_support(context: tuple[Design, Array], u: Array, b: Array) -> Array:
    """The pseudo-inverse, which holds the rank where atoms are dependent, as twins are.

    If b has a part that no x can give, x is that part over the least ridge. It is then taken out
    of b, and the system solved again.
    """
    (design, ridge), eps = context, jnp.finfo(u.dtype).eps
    least = eps**_LEAST_RIDGE
    scale = lax.rsqrt(1 + ridge)  # Jacobi's, as a ridge may span many orders.

    def apply(v: Array) -> Array:
        v = scaled(v, scale)
        return scaled(design.gram(v) + scaled(v, ridge + least), scale)

    def attempt(s: _Deflation) -> _Deflation:
        solved = conjugate_gradients(apply, scaled(s.b, scale), u != 0, eps**_AIM, _MAX_STEPS)
        x = scaled(solved.x, scale)
        size = jnp.linalg.norm(x)
        direction = scaled(x, reciprocal(size))
        along = inner(direction, s.b)
        is_null = (along < _NULL * least * size) & (s.attempts < _MOST_DEFLATIONS)
        x = jnp.where(solved.residual <= eps**_FAILURE, x, jnp.nan)
        return _Deflation(s.b - scaled(direction, along), x, s.attempts + 1, is_null)

    first = _Deflation(b, jnp.zeros_like(b), jnp.int32(0), jnp.asarray(True))
    return lax.while_loop(lambda s: s.goes_on, attempt, first).x


def differentiable_fit(design: Design, y: Array, u: Array, ridge: Array) -> Array:
    """Return u, with its derivative in the design and y.

    On its support, u must minimise ||M D^-1 u - y||^2 + sum ridge |u|^2.
    """
    context = lax.stop_gradient((design, ridge))
    return implicit_root(_conditions, invert_on_support, (design, y, context[1]), u, context)
