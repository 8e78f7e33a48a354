"""Ridge regression by conjugate gradients on the normal equations (CGLS), preconditioned by Jacobi.

The loop's first pass finds the residual of the start, so the design's products are compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.problem.design import Design
from jaxdantzig.support.vectors import inner, reciprocal, scaled


class Effort(NamedTuple):
    """Stop after so many steps, or at a gradient of a share of the first one, or of a length."""

    max_steps: ArrayLike
    rtol: ArrayLike = 0
    atol: ArrayLike = 0


class Iterate(NamedTuple):
    """With A = M D^-1: u, the residual y - A u, and A^H times that for every atom."""

    u: Array
    residual: Array
    correlation: Array


class _State(NamedTuple):
    iterate: Iterate
    gradient: Array  # Its negative, on the support.
    direction: Array
    square: Array  # The gradient's length in the preconditioner's metric, squared.
    target: Array
    steps: Array


def cgls(
    design: Design,
    y: Array,
    start: Array,
    support: Array,
    ridge: Array,
    effort: Effort,
    shift: ArrayLike = 0,
    diagonal: ArrayLike = 1,
) -> Iterate:
    """Solve (A^H A + ridge) u = A^H y + shift on the support. `diagonal` is that of A^H A."""
    start, inverse = jnp.where(support, start, 0), 1 / (diagonal + ridge)

    def step(s: _State) -> _State:
        is_first, (u, residual, correlation) = s.steps < 0, s.iterate
        image = design.measure(s.direction).astype(y.dtype)
        image = jnp.where(is_first, image - y, image)
        back, held = design.correlate(image), scaled(s.direction, ridge)
        curvature = inner(image, image) + inner(s.direction, held)
        length = jnp.where(is_first, 1, s.square * reciprocal(curvature))
        gradient = jnp.where(support, s.gradient - scaled(back + held, length), 0)
        descent = scaled(gradient, inverse)
        square = inner(gradient, descent)
        share = effort.rtol**2 + effort.atol**2 * reciprocal(inner(gradient, gradient))
        return _State(
            Iterate(
                u + scaled(s.direction, length),
                residual - scaled(image, length),
                correlation - scaled(back, length),
            ),
            gradient,
            descent + scaled(s.direction, square * reciprocal(s.square)),
            square,
            jnp.where(is_first, share * square, s.target),
            s.steps + 1,
        )

    def is_unfinished(s: _State) -> Array:
        return (s.steps < 0) | ((s.square > s.target) & (s.steps < effort.max_steps))

    zeros, zero = jnp.zeros_like(start), jnp.zeros((), ridge.dtype)
    empty = Iterate(zeros, jnp.zeros_like(y), zeros)
    first = _State(empty, zeros + shift, start, zero, zero, jnp.int32(-1))
    return lax.while_loop(is_unfinished, step, first).iterate
