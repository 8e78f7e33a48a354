"""The product M = XB of a sensing operator and a dictionary: its entries and its column norms."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig._arrays import real_dtype, refuse_if_too_large, with_precision
from jaxdantzig._vectors import squared
from jaxdantzig.operators.algebra import Columns, Product, Scaled
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.basis import Basis
from jaxdantzig.operators.dense import Dense
from jaxdantzig.operators.dictionary import Dictionary
from jaxdantzig.operators.identity import Identity
from jaxdantzig.operators.mask import Mask
from jaxdantzig.operators.random_dct import RandomDCT

CHUNK_ENTRIES = 2**17  # The vectors that are transformed together fit in the cache.
EXACT_ENTRIES = 2**23  # The most entries to transform for exact norms of structured operators.
PROBES = 64


def dense_product(X: Dense, B: Operator) -> Array:
    """M = XB as an array, by transforming the rows of X."""
    refuse_if_too_large((X.shape[0], B.shape[1]), B.result_dtype(X.dtype), "The product XB")
    return B.apply_transpose(X.matrix)


def column_norms(X: Operator, B: Operator, dtype: DTypeLike) -> Array:
    """The norms of the columns of XB, at the precision of `dtype`.

    For each block of B this takes the first that applies: a closed form; an exact sum, if X or
    the block is an array or the sum is cheap; for RandomDCT, the atom's own norm; an estimate
    from random probes. A zero column has norm 0, with derivative 0.
    """
    real = real_dtype(dtype)
    energies = _energies(X, B, real).astype(real)
    zero = energies <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, energies)))


def _energies(X: Operator, B: Operator, real: np.dtype) -> Array:
    """The squared norms."""
    if isinstance(B, Dictionary):
        return jnp.concatenate([_energies(X, block, real) for block in B.blocks])
    if isinstance(B, Scaled):
        return squared(with_precision(B.scalar, real)) * _energies(X, B.operator, real)
    if isinstance(X, Scaled):
        return squared(with_precision(X.scalar, real)) * _energies(X.operator, B, real)
    if isinstance(X, Product) and isinstance(B, Identity):
        return _energies(X.left, X.right, real)
    if isinstance(B, Product) and isinstance(X, Identity):
        return _energies(B.left, B.right, real)
    if (closed := _closed_form(X, B, real)) is not None:
        return closed

    (n, p), q = X.shape, B.shape[1]
    cheap = min(n, q) * p <= EXACT_ENTRIES or min(n, q) <= PROBES
    if isinstance(B, Columns) and not (cheap and q < n):
        return B.selection.take(_energies(X, B.operator, real))
    if isinstance(B, Dense) and (q < n or not isinstance(X, Dense)):
        return _by_columns(X, lambda at: with_precision(B.matrix[:, at].T, real), q)
    if isinstance(X, Dense) and not (cheap and q < n and isinstance(B, Columns)):
        energies = _by_rows(B, lambda at: with_precision(X.matrix[at], real), n)
    elif cheap and q < n:
        energies = _by_columns(X, lambda at: B.apply(jax.nn.one_hot(at, q, dtype=real)), q)
    elif cheap:
        energies = _by_rows(B, lambda at: X.apply_transpose(jax.nn.one_hot(at, n, dtype=real)), n)
    elif isinstance(X, RandomDCT):
        # Over the random signs and rows, the mean of ||X b||^2 is ||b||^2.
        return _energies(Identity(p), B, real)
    else:
        energies = _by_rows(B, lambda at: X.apply_transpose(_probes(at, n, real)), PROBES) / PROBES
    return without_rounding(energies, B)


def _closed_form(X: Operator, B: Operator, real: np.dtype) -> Array | None:
    ones = jnp.ones(X.shape[0], real)
    if isinstance(B, Identity):
        return X.energies(ones)
    if isinstance(X, Identity) and isinstance(B, Basis):
        return ones
    # X^H X is diagonal for these two, so it only weights the samples.
    return B.energies(X.energies(ones)) if isinstance(X, Identity | Mask) else None


def without_rounding(energies: Array, B: Operator) -> Array:
    """Zero the energies that are only a transform's rounding errors.

    For example, rows of X with mean zero cancel the constant atom of a DCT.
    """
    if not isinstance(B, Basis) or isinstance(B, Identity):
        return energies
    noise = (8 * jnp.finfo(energies.dtype).eps) ** 2 * jnp.mean(energies)
    return jnp.where(energies < noise, 0, energies)


def _probes(at: Array, n: int, real: np.dtype) -> Array:
    """Vectors z of random signs, the same on every call: the mean of |z @ m|^2 is ||m||^2."""
    keys = jax.vmap(lambda index: jax.random.fold_in(jax.random.key(0), index))(at)
    return jax.vmap(lambda key: jax.random.rademacher(key, (n,), real))(keys)


def _chunks(count: int, width: int) -> Array:
    """The indices below `count`, and a few beyond it, in rows of equal length."""
    number = -(-count // max(CHUNK_ENTRIES // width, 1))
    return jnp.arange(number * -(-count // number), dtype=jnp.int32).reshape(number, -1)


def _by_rows(B: Operator, rows: Callable[[Array], Array], count: int) -> Array:
    """The sum of |row @ B|^2 over `count` rows."""

    @jax.checkpoint
    def energies(at: Array) -> Array:
        M = B.apply_transpose(rows(jnp.minimum(at, count - 1)))
        return jnp.where((at < count)[:, None], squared(M), 0).sum(0)

    chunks = _chunks(count, max(B.shape))
    zero = jnp.zeros_like(jax.eval_shape(energies, chunks[0]))
    return lax.scan(lambda total, at: (total + energies(at), None), zero, chunks)[0]


def _by_columns(X: Operator, atoms: Callable[[Array], Array], count: int) -> Array:
    """||X atom||^2 for each of `count` atoms."""

    @jax.checkpoint
    def energies(at: Array) -> Array:
        return squared(X.apply(atoms(jnp.minimum(at, count - 1)))).sum(1)

    return lax.map(energies, _chunks(count, max(X.shape))).ravel()[:count]
