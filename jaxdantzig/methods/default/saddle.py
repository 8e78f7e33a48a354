"""The linear system of a Newton step on a complex subproblem.

    S du + G dtau = f[0]
   -G du + C^-1 dtau = f[1]

S (a stiffness) and C (a compliance) act on each complex entry alone, with one factor along a
given direction and another across it. So the system is linear over the reals only.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxdantzig.support.arrays import matmul

# Rounding can make the normal matrix indefinite, so its diagonal is raised by this many eps, and by
# more until it factorises. A larger shift is a less accurate step.
_LEAST_SHIFT, _GROWTH, _MOST_SHIFT = 4, 8, 4096


class Saddle(NamedTuple):
    """The Cholesky factor of S + G C G, in coordinates along and across the directions."""

    direction: Array
    root: Array  # The square root of C.
    coupling: Array  # sqrt(C) G.
    factor: Array

    @classmethod
    def build(cls, gram: Array, direction: Array, along: Array, across: Array) -> "Saddle":
        """Factorise. Row 0 of the last three arguments describes S, and row 1 describes C."""
        direction = jnp.where(direction == 0, 1, direction)
        R = direction[1].conj()[:, None] * gram * direction[0][None]
        stiffness, compliance = jnp.concatenate([along, across], axis=1)
        root = jnp.sqrt(compliance)
        coupling = root[:, None] * jnp.block([[R.real, -R.imag], [R.imag, R.real]])
        normal = matmul(coupling.T, coupling)
        rounding = jnp.finfo(root.dtype).eps * jnp.diagonal(normal)

        def factorise(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            shifted = normal + jnp.diag(stiffness + carry[0] * rounding)
            return _GROWTH * carry[0], lax.linalg.cholesky(shifted, symmetrize_input=False)

        _, factor = lax.while_loop(
            lambda carry: jnp.isnan(carry[1][-1, -1]) & (carry[0] <= _MOST_SHIFT),
            factorise,
            (jnp.asarray(_LEAST_SHIFT, root.dtype), jnp.full_like(normal, jnp.nan)),
        )
        return cls(direction, root, coupling, factor)

    def solve(self, f: Array) -> Array:
        """The stacked (du, dtau)."""
        rotated = self.direction.conj() * f
        f_u, f_tau = jnp.concatenate([rotated.real, rotated.imag], axis=1)
        f_tau *= self.root
        du = cho_solve((self.factor, True), f_u - matmul(f_tau, self.coupling))
        dtau = self.root * (f_tau + matmul(self.coupling, du))
        return self.direction * lax.complex(*jnp.split(jnp.stack([du, dtau]), 2, axis=1))
