"""`gradient="support"`: a smooth stand-in for the derivative, to learn with.

While the selector's support is small, it is held, and with it the residual's correlations. That is
the derivative of the lasso. A support of more than half the measurements is the mark of a failed
recovery: it lacks true atoms, which would get no gradient, and it is nearly singular, so that a few
such examples outweigh a batch. There it takes in the atoms of a lasso that is stopped early, while
it still has many candidates, and a ridge bounds the inverse.

The derivative in delta always holds the selector's own support. On the wider one, a smaller
delta would always seem better.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.spectral_norm import largest_eigenvalue
from jaxdantzig.problem.design import Design
from jaxdantzig.solver.derivatives.implicit import implicit_root
from jaxdantzig.solver.derivatives.least_squares import invert_on_support
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import inner, reciprocal, scaled, soft_threshold

# Fewer steps, or a larger share of a column's mean energy as the ridge, make the gradient smoother
# and less like the solution's own.
_STEPS, _RIDGE = 30, 0.15
_LEAST_WEIGHT = 0.1  # As a share of the mean. Less follows the weights, and slows the other atoms.


class _Fit(NamedTuple):
    """A fit on the `atoms` marked 1, whose slope with the ridge stays at `correlations`."""

    design: Design
    y: Array
    atoms: Array
    ridge: Array
    correlations: Array


def differentiable_on_support(inputs: Inputs, design: Design, delta: Array, u: Array) -> Array:
    """Return u, with the derivative of a fit whose correlations are held as shares of delta."""
    data, held, bound, found = lax.stop_gradient((inputs, design, delta, u))
    own, no_ridge = (found != 0).astype(bound.dtype), jnp.zeros_like(held.norms)
    is_saturated = 2 * jnp.sum(own) > design.shape[0]
    atoms, ridge = lax.cond(
        is_saturated, lambda: _widened(data, held, bound, own), lambda: (own, no_ridge)
    )
    # The fits keep the present D as their unit, so a change of D acts as one of the bounds.
    stretch = 1 + (design.norms - held.norms) * held.inverse_norms
    growth = 1 + (delta - bound) * reciprocal(bound)
    correlations = held.correlate(data.y - held.measure(found))
    slopes = scaled(correlations, jnp.where(is_saturated, 1, growth) * stretch)
    live = design._replace(norms=held.norms, inverse_norms=held.inverse_norms)
    by_data = _Fit(live, inputs.y, atoms, ridge, slopes - scaled(found, ridge))
    by_delta = _Fit(held, data.y, own * is_saturated, no_ridge, scaled(correlations, growth))
    first, second = (
        implicit_root(_conditions, _invert, fit, found, lax.stop_gradient(fit))
        for fit in (by_data, by_delta)
    )
    return _with_derivative_of(found, scaled(first + second - found, stretch))


def _conditions(fit: _Fit, u: Array) -> Array:
    slope = fit.design.correlate(fit.design.measure(u) - fit.y) + scaled(u, fit.ridge)
    return jnp.where(fit.atoms != 0, slope + fit.correlations, 0)


def _invert(fit: _Fit, _: Array, b: Array) -> Array:
    return invert_on_support((fit.design, fit.ridge), fit.atoms, b)


def _widened(inputs: Inputs, design: Design, delta: Array, atoms: Array) -> tuple[Array, Array]:
    """More atoms, by steps of FISTA from zero, and a ridge.

    Both are for v = u / unit, in which every atom costs the same, as it does the selector.
    """
    assert inputs.weights is not None  # The inputs are unified.
    gamma, mean = design.correlate(inputs.y), jnp.mean(inputs.weights)
    unit = design.norms / jnp.where(mean > 0, jnp.maximum(inputs.weights / mean, _LEAST_WEIGHT), 1)
    unit *= reciprocal(jnp.sqrt(jnp.mean(unit**2)))

    def gram(v: Array) -> Array:
        return scaled(design.gram(scaled(v, unit)), unit)

    size = reciprocal(largest_eigenvalue(gram, gamma))

    def step(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        v, ahead = carry
        new = soft_threshold(ahead + scaled(scaled(gamma, unit) - gram(ahead), size), size * delta)
        if inputs.positive is not None:
            new = jnp.where(inputs.positive & (new.real < 0), 0, new)
        return (new, new + scaled(new - v, k / (k + 3))), None

    zero = jnp.zeros_like(gamma)
    early = lax.scan(step, (zero, zero), jnp.arange(_STEPS, dtype=size.dtype))[0][0]
    # Hutchinson's estimate. It is near 1, unless the user has given other column norms.
    signs = jax.random.rademacher(jax.random.key(0), gamma.shape).astype(gamma.dtype)
    energy = inner(signs, gram(signs)) / len(gamma)
    return jnp.where(early != 0, 1, atoms), _RIDGE * energy * reciprocal(unit**2)


@jax.custom_jvp
def _with_derivative_of(value: Array, other: Array) -> Array:
    """`value`. Without a derivative, nothing that leads to `other` is computed."""
    return value


@_with_derivative_of.defjvp
def _tangent_of_other(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _with_derivative_of(*primals), tangents[1]
