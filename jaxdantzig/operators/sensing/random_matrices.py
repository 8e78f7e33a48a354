"""Dense random sensing matrices with unit columns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.operators.arguments import as_count, require_key
from jaxdantzig.support.arrays import refuse_if_too_large
from jaxdantzig.support.vectors import squared


def gaussian_sensing(key: Array, n: int, p: int, *, dtype: DTypeLike = float) -> Array:
    """An n x p array of independent normal entries, with each column scaled to unit norm.

    `dtype` is real or complex; the default is JAX's default float.
    """
    return _gaussian(key, *_checked(key, n, p, dtype))


def bernoulli_sensing(key: Array, n: int, p: int, *, dtype: DTypeLike = float) -> Array:
    """An n x p array of independent entries +-1 / sqrt(n), so that its columns have unit norm."""
    return _bernoulli(key, *_checked(key, n, p, dtype))


def _checked(key: Array, n: int, p: int, dtype: DTypeLike) -> tuple[tuple[int, int], np.dtype]:
    require_key(key)
    shape, dtype = (as_count(n, "n"), as_count(p, "p")), jax.dtypes.canonicalize_dtype(dtype)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be a real or complex floating-point type, not {dtype}.")
    refuse_if_too_large(shape, dtype, "The sensing matrix")
    return shape, dtype


@functools.partial(jax.jit, static_argnums=(1, 2))
def _gaussian(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    X = jax.random.normal(key, shape, dtype)
    return X / jnp.sqrt(squared(X).sum(0, keepdims=True))


@functools.partial(jax.jit, static_argnums=(1, 2))
def _bernoulli(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    entry = jnp.asarray(shape[0] ** -0.5, dtype)
    return jnp.where(jax.random.bits(key, shape, jnp.uint8) & 1, entry, -entry)
