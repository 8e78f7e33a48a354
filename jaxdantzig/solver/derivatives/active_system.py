"""The Jacobian of the optimality conditions on the active sets, and how to invert it.

    K = [ bend[0] P    G[J, I]   ]
        [ G[I, J]      bend[1] P ]

P takes the part of each entry that is across its direction, so it is zero for real data.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdantzig.problem.design import Design
from jaxdantzig.problem.working_set import capacities
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import largest, reciprocal

_MAX_STEPS = 20_000


class ActiveSystem(NamedTuple):
    """Row 0 of each array is for u on J, and row 1 for tau on I."""

    design: Design
    direction: Array  # Zero off the active sets.
    bend: Array

    def apply(self, v: Array) -> Array:
        """K v, for a v that is zero off the active sets."""
        product = self.design.gram(v[::-1])
        if jnp.iscomplexobj(v):
            product += self.bend * 1j * self.direction * (self.direction.conj() * v).imag
        return jnp.where(self.direction != 0, product, 0)


def _dense(system: ActiveSystem, b: Array, size: int) -> tuple[Array, Array]:
    """K^-1 b where neither active set exceeds `size`, and whether that solves the system."""
    sides, q = jnp.arange(2)[:, None], b.shape[1]
    indices = largest(system.direction != 0, size)
    direction, bend = system.direction[sides, indices], system.bend[sides, indices]
    atoms = system.design.atoms(jnp.where(direction != 0, indices, q).ravel(), b.dtype)
    gram = matmul(atoms[:size].conj(), atoms[size:].T)
    # In coordinates along and across each direction, P is diagonal.
    C = direction[0].conj()[:, None] * gram * direction[1][None]
    f = direction.conj() * b[sides, indices]
    if jnp.iscomplexobj(b):
        C = jnp.block([[C.real, -C.imag], [C.imag, C.real]])
        f = jnp.concatenate([f.real, f.imag], axis=1)
        bend = jnp.concatenate([jnp.zeros_like(bend), bend], axis=1)
    else:
        bend = jnp.zeros_like(bend)

    def apply(x: Array) -> Array:
        return bend * x + jnp.stack([matmul(C, x[1]), matmul(x[0], C)])

    # The shift keeps a degenerate K regular, and refinement takes its bias out again.
    eps = jnp.finfo(C.dtype).eps
    shift = eps**0.7 * jnp.maximum(jnp.max(jnp.abs(C)), eps)
    factors, _, order = lax.linalg.lu(
        jnp.block([[jnp.diag(bend[0] + shift), C], [C.T, jnp.diag(bend[1] - shift)]])
    )

    # `lu_solve` would work the permutation out again, in a slow loop, at each call.
    def refine(_: int, x: Array) -> Array:
        misfit = (f - apply(x)).ravel()[order]
        half = solve_triangular(factors, misfit, lower=True, unit_diagonal=True)
        return x + solve_triangular(factors, half).reshape(f.shape)

    x = lax.fori_loop(0, 3, refine, jnp.zeros_like(f))
    solved = jnp.max(jnp.abs(f - apply(x))) <= eps**0.4 * jnp.max(jnp.abs(f))
    if jnp.iscomplexobj(b):
        x = lax.complex(x[:, :size], x[:, size:])
    return jnp.zeros_like(b).at[sides, indices].set(direction * x), solved


def _matrix_free(system: ActiveSystem, b: Array, max_steps: Array) -> Array:
    """K^-1 b by conjugate gradients on K^2, or NaN if they fail."""
    eps = jnp.finfo(b.dtype).eps
    found = conjugate_gradients(
        lambda v: system.apply(system.apply(v)),
        system.apply(b),
        system.direction != 0,
        eps**0.8,
        max_steps,
    )
    return jnp.where(found.residual < eps**0.4, found.x, jnp.nan)


def solve_active_system(system: ActiveSystem, b: Array) -> Array:
    """K^-1 b: by a dense block where one fits, else matrix-free.

    Where K is singular this is the least-squares solution of least norm, and where the
    matrix-free iteration fails to find that, it is NaN.
    """
    active = system.direction != 0
    scale = jnp.max(jnp.abs(jnp.where(active, b, 0)))
    b = jnp.where(active, b, 0) * reciprocal(scale)
    needed = jnp.max(jnp.sum(active, axis=1))
    # Each active set alone is smaller than the working set that holds both.
    q = b.shape[1]
    sizes = [
        size if size == q else 3 * size // 4
        for size in capacities(system.design, jnp.iscomplexobj(b))
    ]
    # A very sparse solution is found so fast that even the lowest rung's block would show.
    sizes = [size // 3 for size in sizes[:1] if size > 64] + sizes
    x, solved = lax.switch(
        sum((needed > size).astype(jnp.int32) for size in sizes) if sizes else 0,
        [functools.partial(_dense, size=size) for size in sizes]
        + [lambda _, b: (jnp.zeros_like(b), jnp.asarray(False))],
        system,
        b,
    )
    # Under `vmap` both branches run, so the limit on the steps is needed too.
    steps = jnp.where(solved, 0, _MAX_STEPS)
    return scale * lax.cond(solved, lambda: x, lambda: _matrix_free(system, b, steps))
