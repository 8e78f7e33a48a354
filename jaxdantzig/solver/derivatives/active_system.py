"""The Jacobian of the optimality conditions on the active sets, and how to invert it.

    K = [ bend[0] P    G[I, J]^H ]
        [ G[I, J]      bend[1] P ]

P takes the part of each entry that is across its direction, so it is zero for real data.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdantzig.problem.design import Design
from jaxdantzig.problem.working_set import balancing
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import largest, reciprocal, scaled

_MAX_STEPS = 20_000
# The largest active set that is factorised, real or complex. That is exact, but costs its cube.
_MOST_ATOMS = {False: 1536, True: 960}
# Shapes are static, so K is padded to one of a few sizes, this factor apart. Each is compiled.
_SIZES, _RATIO, _LEAST_SIZE = 3, 2.5, 32
# Powers of eps: the shift that keeps a degenerate K regular, the residual that conjugate gradients
# aim for, and the one that counts as a solution.
_SHIFT, _AIM, _SOLVED = 0.7, 0.8, 0.4
_REFINEMENTS = 3


class ActiveSystem(NamedTuple):
    """Row 0 of each array is for u on J, and row 1 for tau on I."""

    design: Design
    direction: Array  # Zero off the active sets.
    bend: Array

    def apply(self, v: Array) -> Array:
        """K v, for a v that is zero off the active sets."""
        product = jnp.stack(self.design.gram_pair(v[0], v[1])[::-1])
        if jnp.iscomplexobj(v):
            product += scaled(1j * self.direction, self.bend * (self.direction.conj() * v).imag)
        return jnp.where(self.direction != 0, product, 0)


def _sizes(design: Design, is_complex: bool) -> list[int]:
    """The sizes that K is padded to, rising. An active set has at most n atoms, or 2n complex."""
    n, q = design.shape
    most = min(q, _MOST_ATOMS[is_complex], (1 + is_complex) * n + _LEAST_SIZE)
    smaller = [int(most / _RATIO**k) for k in range(_SIZES - 1, 0, -1)]
    return [size for size in smaller if size >= _LEAST_SIZE] + [most]


def _coupling(design: Design, atoms: Array, count: Array, dtype: jnp.dtype) -> Array:
    """G[I, J]^H for the stacked J and I, at the cost of its first `count` rows."""
    size = atoms.shape[1]
    chunk = design.chunk(size)

    def fill(step: Array, submatrix: Array) -> Array:
        rows = design.gram_columns(
            lax.dynamic_slice_in_dim(atoms[0], step * chunk, chunk), atoms[1], dtype
        )
        return lax.dynamic_update_slice_in_dim(submatrix, rows.conj(), step * chunk, 0)

    return lax.fori_loop(jnp.int32(0), -(-count // chunk), fill, jnp.zeros((size, size), dtype))


def _factorised(
    submatrix: Array, direction: Array, bend: Array, b: Array, *, size: int, balance: bool
) -> tuple[Array, Array]:
    """K^-1 b where neither active set exceeds `size`, and whether that solves the system."""
    padding, direction, bend = b.shape[1] - size, direction[:, :size], bend[:, :size]
    # In coordinates along and across each direction, P is diagonal.
    C = direction[0].conj()[:, None] * submatrix[:size, :size] * direction[1][None]
    f = direction.conj() * b[:, :size]
    if jnp.iscomplexobj(b):
        C = jnp.block([[C.real, -C.imag], [C.imag, C.real]])
        f = jnp.concatenate([f.real, f.imag], axis=1)
        bend = jnp.concatenate([jnp.zeros_like(bend), bend], axis=1)
    else:
        bend = jnp.zeros_like(bend)
    scales = balancing(C.T) if balance else jnp.ones_like(f)
    C, f = C / jnp.outer(*scales), (f / scales).ravel()

    eps = jnp.finfo(C.dtype).eps
    K = jnp.block([[jnp.diag(bend[0]), C], [C.T, jnp.diag(bend[1])]])
    shift = eps**_SHIFT * jnp.maximum(jnp.max(jnp.abs(C)), eps)
    factors, _, order = lax.linalg.lu(K + jnp.diag(jnp.repeat(jnp.stack([shift, -shift]), len(C))))

    # Refinement takes the shift's bias out again.
    def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, residual = carry
        half = solve_triangular(factors, residual[order], lower=True, unit_diagonal=True)
        x += solve_triangular(factors, half)
        return x, f - matmul(K, x)

    x, residual = lax.fori_loop(0, _REFINEMENTS, refine, (jnp.zeros_like(f), f))
    solved = jnp.max(jnp.abs(residual)) <= eps**_SOLVED * jnp.max(jnp.abs(f))
    x = x.reshape(2, -1) / scales
    if jnp.iscomplexobj(b):
        x = lax.complex(x[:, :size], x[:, size:])
    return jnp.pad(direction * x, [(0, 0), (0, padding)]), solved


def _dense(system: ActiveSystem, b: Array) -> tuple[Array, Array]:
    """K^-1 b by a factorisation, and whether the active sets fit one that solves the system."""
    design, active, sides = system.design, system.direction != 0, jnp.arange(2)[:, None]
    sizes, counts = _sizes(design, jnp.iscomplexobj(b)), jnp.sum(active, axis=1, dtype=jnp.int32)
    choice = jnp.sum(jnp.max(counts) > jnp.array(sizes, jnp.int32))
    indices = largest(active, sizes[-1])
    count = jnp.where(choice < len(sizes), counts[0], 0)
    x, solved = lax.switch(
        choice,
        [functools.partial(_factorised, size=size, balance=design.is_gram) for size in sizes]
        + [lambda *operands: (jnp.zeros_like(operands[-1]), jnp.asarray(False))],
        _coupling(design, indices, count, b.dtype),
        *(v[sides, indices] for v in (system.direction, system.bend, b)),
    )
    return jnp.zeros_like(b).at[sides, indices].set(x), solved


def _matrix_free(system: ActiveSystem, b: Array, max_steps: Array) -> Array:
    """K^-1 b by conjugate gradients on K^2, or NaN if they fail."""
    eps = jnp.finfo(b.dtype).eps
    found = conjugate_gradients(
        lambda v: system.apply(system.apply(v)),
        system.apply(b),
        system.direction != 0,
        eps**_AIM,
        max_steps,
    )
    return jnp.where(found.residual < eps**_SOLVED, found.x, jnp.nan)


def solve_active_system(system: ActiveSystem, b: Array) -> Array:
    """K^-1 b: by a dense submatrix where one fits, else matrix-free.

    Where K is singular this is the least-squares solution of least norm, and where the
    matrix-free iteration fails to find that, it is NaN.
    """
    b = jnp.where(system.direction != 0, b, 0)
    scale = jnp.max(jnp.abs(b))
    b = scaled(b, reciprocal(scale))
    x, solved = _dense(system, b)
    # Under `vmap` both branches run, so the limit on the steps is needed too.
    steps = jnp.where(solved, 0, _MAX_STEPS)
    return scaled(lax.cond(solved, lambda: x, lambda: _matrix_free(system, b, steps)), scale)
