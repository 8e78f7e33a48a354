"""The classes under which the measurements of a mixture are most likely."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdantzig.mixtures.classes import ClassDictionary
from jaxdantzig.operators import Operator
from jaxdantzig.operators.sensing.real_parts import stacked
from jaxdantzig.support.arrays import matmul, refuse_if_too_large

# A sample covariance is too sure of its small directions. This share of the classes' mean
# variance is added in every direction.
_RIDGE = 0.03
_MOST_CANDIDATES = 10**6


@functools.partial(jax.jit, static_argnames="count")
def most_likely(X: Operator, y: Array, classes: ClassDictionary, count: int, sigma: Array) -> Array:
    """The set S of classes that best explains y ~ N(X sum_S mean, X sum_S cov X^T + noise)."""
    total = len(classes.labels)
    if math.comb(total, count) > _MOST_CANDIDATES:
        raise ValueError(
            f"The likelihood rule would try {math.comb(total, count):,} sets of {count} classes. "
            'Lower count, or use rule="residual".'
        )
    means, factors = X.apply(classes.means), X.apply(classes.factors)
    if X.is_complex or jnp.iscomplexobj(y):
        y, means, factors = map(stacked, (y, means, factors))
        sigma = sigma / math.sqrt(2)
    refuse_if_too_large((total, y.size, y.size), sigma.dtype, "The likelihood rule's covariance")
    covariances = matmul(factors.mT, factors)
    # The second term stands in where the examples of each class are all alike.
    variance = jnp.sum(factors**2) / means.size + 1e-4 * jnp.mean(means**2)
    noise = (sigma**2 + _RIDGE * count * variance) * jnp.eye(y.size, dtype=sigma.dtype)

    def deviance(members: Array) -> Array:
        root = jnp.linalg.cholesky(covariances[members].sum(axis=0) + noise)
        white = solve_triangular(root, y - means[members].sum(axis=0), lower=True)
        return jnp.sum(white**2) + 2 * jnp.sum(jnp.log(jnp.diag(root)))

    # One set at a time bounds the memory. Under vmap with a shared X, each is factored once.
    candidates = jnp.asarray(np.array(list(itertools.combinations(range(total), count)), np.int32))
    return candidates[jnp.argmin(lax.map(deviance, candidates))]
