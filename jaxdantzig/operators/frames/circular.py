"""One level of a periodic filter bank without decimation, aligned as in PyWavelets.

With a filter h of F taps that lie s apart, coefficient k is sum_j h_j x[k + s (j + 1 - F/2)],
with indices taken modulo the length. The spacing s is traced, so that all levels share one
compiled loop. Each function works along one axis, counted from the end.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.bases.filter_bank import Filters


def split(x: Array, filters: Filters, spacing: Array, axis: int) -> tuple[Array, Array]:
    """The approximation and the detail of x."""
    shifted = _shifts(x, len(filters[0]), spacing, axis)
    return _weighted(filters[0], shifted), _weighted(filters[1], shifted)


def merge(low: Array, high: Array, filters: Filters, spacing: Array, axis: int) -> Array:
    """The adjoint of `split`."""
    low, high = (
        _weighted(taps, _shifts(band, len(taps), -spacing, axis))
        for band, taps in zip((low, high), filters, strict=True)
    )
    return low + high


def correlate_long(x: Array, taps: Array, start: int, axis: int) -> Array:
    """sum_j taps_j x[k + start + j], summed directly so that zeros give exactly zero."""
    length, twice = x.shape[axis], jnp.concatenate([x, x], axis)

    def add(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        tap, at = term
        return total + tap * lax.dynamic_slice_in_dim(twice, at, length, axis), None

    places = (start + jnp.arange(len(taps), dtype=jnp.int32)) % length
    return lax.scan(add, jnp.zeros_like(x), (taps, places))[0]


def _shifts(x: Array, taps: int, spacing: Array, axis: int) -> list[Array]:
    length, twice = x.shape[axis], jnp.concatenate([x, x], axis)
    starts = spacing * np.arange(1 - taps // 2, 1 + taps // 2, dtype=np.int32) % length
    return [
        lax.dynamic_slice_in_dim(twice, start, length, axis, allow_negative_indices=False)
        for start in starts
    ]


def _weighted(taps: tuple[float, ...], shifted: list[Array]) -> Array:
    return functools.reduce(lax.add, (h * x for h, x in zip(taps, shifted, strict=True) if h))
