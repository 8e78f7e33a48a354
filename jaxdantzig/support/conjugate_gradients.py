"""Conjugate gradients on the rows and columns that a mask picks from a Hermitian operator."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.support.vectors import inner, reciprocal, scaled


class Solved(NamedTuple):
    """x, the operator applied to it on every row, the steps taken and the relative residual."""

    x: Array
    product: Array
    steps: Array
    residual: Array


def conjugate_gradients(
    apply: Callable[[Array], Array], b: Array, mask: Array, rtol: ArrayLike, max_steps: ArrayLike
) -> Solved:
    """Solve apply(x) = b on the mask, from x = 0, for a positive semidefinite operator.

    A singular but consistent system gets its solution of least norm.
    """
    # The iteration squares its vectors, so a tiny right-hand side would underflow unscaled.
    b = jnp.where(mask, b, 0)
    scale = jnp.max(jnp.abs(b))
    b = scaled(b, reciprocal(scale))
    size = inner(b, b)

    def step(carry: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
        (x, product, steps, square), residual, direction = carry
        image = apply(direction)
        length = square * reciprocal(inner(direction, image))
        residual -= scaled(jnp.where(mask, image, 0), length)
        new_square = inner(residual, residual)
        solved = Solved(
            x + scaled(direction, length), product + scaled(image, length), steps + 1, new_square
        )
        return solved, residual, residual + scaled(direction, new_square / square)

    (x, product, steps, square), _, _ = lax.while_loop(
        lambda carry: (carry[0].residual > rtol**2 * size) & (carry[0].steps < max_steps),
        step,
        (Solved(jnp.zeros_like(b), jnp.zeros_like(b), jnp.int32(0), size), b, b),
    )
    return Solved(
        scaled(x, scale), scaled(product, scale), steps, jnp.sqrt(square * reciprocal(size))
    )
