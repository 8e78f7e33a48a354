"""An upper estimate of an operator's spectral norm."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Operator
from jaxdantzig.support.vectors import inner, reciprocal

# After k Lanczos steps from a random start in q dimensions, the largest Ritz value falls short
# by more than a fraction f with probability under 1.65 sqrt(q) exp(-sqrt(f) (2k - 1))
# (Kuczynski and Wozniakowski, 1992): here 3.5e-8 sqrt(q), whatever the spectrum.
_STEPS = 40
_SHORTFALL = 0.05


def spectral_norm(A: Operator, like: Array) -> Array:
    """An estimate of ||A||_2 from above, at most 2.6% too large. `like` is any vector A takes."""
    return jnp.sqrt(largest_eigenvalue(lambda v: A.apply_adjoint(A.apply(v)), like))


def largest_eigenvalue(normal: Callable[[Array], Array], like: Array) -> Array:
    """The square of that estimate, from products with A^H A."""

    def lanczos(
        carry: tuple[Array, Array, Array], _: None
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array]]:
        v, previous, beta = carry
        w = normal(v) - beta * previous
        alpha = inner(v, w)
        w -= alpha * v
        beta = jnp.linalg.norm(w)
        return (w * reciprocal(beta), v, beta), (alpha, beta)

    v = jax.random.normal(jax.random.key(0), like.shape, like.dtype)
    start = (v / jnp.linalg.norm(v), jnp.zeros_like(v), jnp.zeros((), like.real.dtype))
    _, (alphas, betas) = lax.scan(lanczos, start, length=_STEPS)
    tridiagonal = jnp.diag(alphas) + jnp.diag(betas[:-1], 1) + jnp.diag(betas[:-1], -1)
    return jnp.linalg.eigvalsh(tridiagonal)[-1] / (1 - _SHORTFALL)
