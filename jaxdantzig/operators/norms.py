"""The product M = XB of a sensing operator and a dictionary: its entries and its column norms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.operators.algebra import Adjoint, Columns, Product, Scaled
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.bases.bands import Wavelets
from jaxdantzig.operators.bases.fourier import Fourier
from jaxdantzig.operators.bases.identity import Identity
from jaxdantzig.operators.blurred_norms import blurred_energies
from jaxdantzig.operators.convolution import Convolution, weighted_shifts
from jaxdantzig.operators.dense import Dense
from jaxdantzig.operators.dictionary import Dictionary
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.probes import PROBES, by_signs, by_sinusoids
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.operators.sensing.mask import Mask
from jaxdantzig.operators.sensing.random_dct import RandomDCT
from jaxdantzig.support.arrays import real_dtype, refuse_if_too_large, with_precision
from jaxdantzig.support.vectors import safe_sqrt, squared

CHUNK_ENTRIES = 2**17  # Vectors with this many entries in all are transformed inside the cache.
WHOLE_ENTRIES = 2**19  # Up to this many entries, a loop over chunks costs more than it saves.
EXACT_ENTRIES = 2**23  # The most entries to transform for exact norms of structured operators.


def product_and_norms(
    X: Dense, B: Operator, uninitialised: Callable[..., Array] = jnp.zeros
) -> tuple[Array, Array]:
    """M = XB, by transforming the rows of X, and its column norms, summed on the way.

    `uninitialised(shape, dtype)` gives the array that chunks of M are written into.
    """
    n, q, dtype = X.shape[0], B.shape[1], B.result_dtype(X.dtype)
    refuse_if_too_large((n, q), dtype, "The product XB")
    size = chunk_size(n, max(B.shape))

    def add_chunk(index: Array, done: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = B.apply_transpose(lax.dynamic_slice_in_dim(X.matrix, size * index, size))
        M = lax.dynamic_update_slice_in_dim(done[0], rows.astype(dtype), size * index, 0)
        return M, done[1] + squared(rows).sum(0)

    # Every chunk would read a large array in B once more.
    if size == n or any(leaf.size > CHUNK_ENTRIES for leaf in jax.tree.leaves(B)):
        M = B.apply_transpose(X.matrix)
        energies = squared(M).sum(0)
    else:
        first = uninitialised((n, q), dtype), jnp.zeros(q, real_dtype(dtype))
        M, energies = lax.fori_loop(0, n // size, add_chunk, first)
    return M, _root(_without_rounding(energies, B))


def column_norms(X: Operator, B: Operator, dtype: DTypeLike) -> Array:
    """The norms of the columns of XB, at the precision of `dtype`.

    For each block of B this takes the first that applies: a closed form; an exact sum, if X or
    the block is an array or the sum is cheap; for RandomDCT, the atom's own norm; an estimate
    from random probes. A zero column has norm 0, with derivative 0.
    """
    real = real_dtype(dtype)
    return _root(_energies(X, B, real).astype(real))


def _root(energies: Array) -> Array:
    return safe_sqrt(jnp.maximum(energies, 0))  # An FFT can round a zero to just below it.


def _energies(X: Operator, B: Operator, real: np.dtype) -> Array:
    """The squared norms."""
    if isinstance(X, Scaled):
        return squared(with_precision(X.scalar, real)) * _energies(X.operator, B, real)
    if isinstance(X, Product) and isinstance(X.left, Gaps) and isinstance(X.right, Dense):
        return _energies(Dense(jnp.where(X.left.seen[:, None], X.right.matrix, 0)), B, real)
    if isinstance(X, Dense) and isinstance(B, Identity):
        return squared(with_precision(X.matrix, real)).sum(0)
    if isinstance(X, Dense):
        return _summed(B, X.matrix, lambda rows: with_precision(rows, real), max(B.shape))
    if isinstance(B, Dictionary):
        return jnp.concatenate([_energies(X, block, real) for block in B.blocks])
    if isinstance(B, Scaled):
        return squared(with_precision(B.scalar, real)) * _energies(X, B.operator, real)
    if isinstance(X, Product) and isinstance(B, Identity):
        return _energies(X.left, X.right, real)
    if isinstance(B, Product) and isinstance(X, Identity):
        return _energies(B.left, B.right, real)
    closed = _closed_form(X, B, real)
    return _without_closed_form(X, B, real) if closed is None else closed


def _closed_form(X: Operator, B: Operator, real: np.dtype) -> Array | None:
    if isinstance(X, Identity) and isinstance(B, GridOperator) and B.has_unit_atoms:
        return jnp.ones(B.shape[1], real)
    # A selection's X^H X is diagonal, so it only weights the rows of the factors that follow.
    weights, factors = jnp.ones(X.shape[0], real), _factors(X)
    while factors and isinstance(factors[0], Identity | Mask | Gaps):
        weights = factors.pop(0).energies(weights)  # type: ignore[assignment]
    match factors, B:
        case ([], only) | ([only], Identity()):
            return only.energies(weights)
        case [Fourier() as F] | [Adjoint(operator=Fourier() as F)], Wavelets() as W:
            if F.grid == W.grid == W.period:
                return _in_k_space(X, W, real)
        case [Convolution() as blur], Wavelets() as W if blur.grid == W.grid:
            if blur.boundary == "periodic" and W.grid == W.period:
                return _under_periodic_blur(blur, W, weights)
            return blurred_energies(blur, W, real) if X is blur else None
    return None


def _in_k_space(X: Operator, B: Wavelets, real: np.dtype) -> Array:
    """A circular shift changes no modulus of the DFT, so one atom of each band speaks for all."""
    found = lax.map(lambda first: squared(_column(X, B, real, first)).sum(), _band_starts(B))
    bands = [jnp.full(size, found[band]) for band, size in enumerate(B.band_sizes)]
    return _without_rounding(jnp.concatenate(bands), B)


def _under_periodic_blur(X: Convolution, B: Wavelets, w: Array) -> Array:
    """The blurred atoms of a band are shifts of one, so its square filters the row weights w."""

    def band(first: Array) -> Array:
        square = X.on_grid(squared(_column(X, B, w.dtype, first)))
        centred = jnp.roll(square, [(side - 1) // 2 for side in X.grid], X.axes)
        return weighted_shifts(X.on_grid(w), centred.astype(w.dtype), "periodic")

    found = lax.map(band, _band_starts(B))
    strides = [[slice(None, None, run.starts.step) for run in runs] for runs in B.runs]
    return jnp.concatenate([found[b, *every].ravel() for b, every in enumerate(strides)])


def _without_closed_form(X: Operator, B: Operator, real: np.dtype) -> Array:
    (n, p), q = X.shape, B.shape[1]
    cheap = min(n, q) * p <= EXACT_ENTRIES or min(n, q) <= PROBES
    width = max(n, p, q)

    def measured(atoms: Array, build: Callable[[Array], Array]) -> Array:
        def job(chunk: Array) -> tuple[None, Array]:
            return None, squared(X.apply(build(chunk))).sum(1)

        return _without_rounding(_in_chunks(job, atoms, width)[1], B)

    def sensed(count: int, build: Callable[[Array], Array]) -> Array:
        return _summed(B, jnp.arange(count), lambda at: X.apply_transpose(build(at)), width)

    if isinstance(B, Dense):
        return measured(B.matrix.T, lambda atoms: with_precision(atoms, real))
    if cheap and q < n:
        return measured(jnp.arange(q), lambda at: B.apply(jax.nn.one_hot(at, q, dtype=real)))
    if cheap:
        return sensed(n, lambda at: jax.nn.one_hot(at, n, dtype=real))
    if isinstance(X, RandomDCT):
        # Over the random signs and rows, the mean of ||X b||^2 is ||b||^2.
        return _energies(Identity(p), B, real)
    rough = by_signs(sensed, n, real)
    if isinstance(B, GridOperator) and not isinstance(B, Identity | Convolution | Wavelets):
        return rough  # Its atoms are not shifts of a few.
    sizes = B.band_sizes if isinstance(B, Wavelets) else [q]
    return by_sinusoids(sensed, functools.partial(_column, X, B, real), sizes, rough)


def _column(X: Operator, B: Operator, real: np.dtype, index: Array) -> Array:
    return X.apply(B.apply(jax.nn.one_hot(index, B.shape[1], dtype=real)))


def _band_starts(B: Wavelets) -> np.ndarray:
    return np.cumsum([0, *B.band_sizes[:-1]], dtype=np.int32)


def _factors(X: Operator) -> list[Operator]:
    return _factors(X.left) + _factors(X.right) if isinstance(X, Product) else [X]


def _summed(B: Operator, items: Array, rows: Callable[[Array], Array], width: int) -> Array:
    """The sum of |row @ B|^2 over the rows made from `items`."""

    def job(chunk: Array) -> tuple[Array, None]:
        return squared(B.apply_transpose(rows(chunk))).sum(0), None

    return _without_rounding(_in_chunks(job, items, width)[0], B)


def _without_rounding(energies: Array, B: Operator) -> Array:
    """Zero the energies that are only a transform's rounding errors.

    For example, rows of X with mean zero cancel the constant atom of a DCT.
    """
    if isinstance(B, Dictionary):
        parts = zip(B.split(energies).values(), B.blocks, strict=True)
        return jnp.concatenate([_without_rounding(part, block) for part, block in parts])
    while isinstance(B, Scaled | Columns):
        B = B.operator
    if not isinstance(B, GridOperator) or isinstance(B, Identity):
        return energies
    noise = (8 * jnp.finfo(energies.dtype).eps) ** 2 * jnp.mean(energies)
    return jnp.where(energies < noise, 0, energies)


def chunk_size(count: int, width: int) -> int:
    """How many of `count` vectors of that width to transform at a time."""
    if count * width <= WHOLE_ENTRIES:
        return count
    return max(d for d in range(1, max(CHUNK_ENTRIES // width, 1) + 1) if count % d == 0)


def _in_chunks(
    job: Callable[[Array], tuple[Any, Any]], items: Array, width: int
) -> tuple[Any, Any]:
    """Run `job` on equal chunks of items, each of which makes a vector of `width` entries.

    Its first results are summed and its second ones joined; either may be None. Reverse mode
    recomputes each chunk, so its memory is bounded too.
    """
    count, size = len(items), chunk_size(len(items), width)
    if size == count:
        return job(items)
    chunks = items.reshape(-1, size, *items.shape[1:])
    job = jax.checkpoint(job, prevent_cse=False)

    def step(total: Any, chunk: Array) -> tuple[Any, Any]:
        term, part = job(chunk)
        return jax.tree.map(jnp.add, total, term), part

    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(job, chunks[0])[0])
    total, parts = lax.scan(step, zero, chunks)
    return total, jax.tree.map(lambda part: part.reshape(count, *part.shape[2:]), parts)
