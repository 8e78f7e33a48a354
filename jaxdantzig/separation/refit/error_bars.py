"""Standard errors of a fit, from draws of its posterior."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.design import Design
from jaxdantzig.separation.refit import posterior
from jaxdantzig.separation.refit.default import Fit
from jaxdantzig.separation.refit.posterior import Factorised, Gaussians, Iterative
from jaxdantzig.separation.result import StandardErrors, split
from jaxdantzig.support.vectors import squared

# The standard errors are off by about 1 / sqrt(2 draws): 2% where draws are cheap, and 12% where
# each takes a solve.
_BATCHES, _CHEAP_DRAWS_IN_A_BATCH = 32, 32


def standard_errors(design: Design, y: Array, fit: Fit) -> StandardErrors:
    """The posterior standard deviations. For least squares they are the usual standard errors."""
    design, y, fit = lax.stop_gradient((design, y, fit))
    ridge = jnp.maximum(fit.variance_ridge, jnp.finfo(y.dtype).eps ** 1.5)
    prior = Gaussians(0 * fit.u, jnp.where(fit.u != 0, 1 / ridge, 0), jnp.ones_like(fit.sigma))
    is_small = posterior.is_small(design)
    solver = Factorised.build(design, y) if is_small else Iterative(design, y)
    draw = solver.sampler(prior)

    def squares(error: Array) -> StandardErrors:
        coef = error * design.inverse_norms
        # The draws of complex atoms are complex, even for real data, and all of their size counts.
        components = split(design.B, coef, is_real=False)
        signal = functools.reduce(jnp.add, components.values())
        return jax.tree.map(squared, StandardErrors(components, signal, coef))

    def add(total: StandardErrors, key: Array) -> tuple[StandardErrors, None]:
        keys = jax.random.split(key, _CHEAP_DRAWS_IN_A_BATCH if is_small else 1)
        batch = jax.vmap(lambda key: squares(draw(key)))(keys)
        return jax.tree.map(lambda old, new: old + new.mean(0), total, batch), None

    keys = jax.random.split(jax.random.key(0), _BATCHES)
    total = lax.scan(add, squares(0 * fit.u), keys)[0]
    return jax.tree.map(lambda v: fit.sigma * jnp.sqrt(v / len(keys)), total)
