"""The bands of a wavelet transform: along each axis, the shifts of one atom."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.bases.filter_bank import Filters, cascade

T = TypeVar("T")

# A cut atom is left out if less than this share of its energy lies on the signal. A lower share
# keeps the frame tighter, and admits atoms that single precision cannot tell from zero.
LEAST_SHARE = 1e-8


class Run(NamedTuple):
    """The atoms of a band along one axis."""

    taps: np.ndarray
    starts: range  # The sample on which each atom's first tap falls.
    kept: slice  # Which of the transform's coefficients these atoms are.


Band = tuple[Run, ...]


def cached(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Keep the results of a method of an operator that holds no arrays."""
    of_structure = functools.lru_cache(maxsize=64)(lambda tree: method(tree.unflatten([])))
    return functools.wraps(method)(lambda self: of_structure(jax.tree.structure(self)))


def read_boundary(boundary: Any) -> str:
    """One of the two boundaries of a wavelet."""
    if not isinstance(boundary, str) or boundary not in ("periodic", "cut"):
        raise ValueError(f"boundary must be 'periodic' or 'cut', not {boundary!r}.")
    return boundary


def describe(levels: int, boundary: str) -> str:
    """The end of a wavelet's repr."""
    return f"levels={levels}" + ("" if boundary == "periodic" else f", boundary={boundary!r}")


def band_order(levels: int, axes: int) -> list[tuple[int, tuple[int, ...]]]:
    """Each band's level, from 1, and for each axis 0 if it is smooth and 1 if a detail."""
    smooth, *details = (kinds[::-1] for kinds in np.ndindex((2,) * axes))
    return [(levels, smooth), *((j, kinds) for j in range(levels, 0, -1) for kinds in details)]


def run(filters: Filters, level: int, kind: int, starts: range, side: int | None) -> Run:
    """The atoms at `starts`: all, or those that show on a signal of length `side`."""
    taps, kept = cascade(filters, level)[kind], slice(0, len(starts))
    if side is not None:
        before, at = np.append(0, np.cumsum(taps**2)), np.arange(len(starts)) * starts.step
        first, last = (np.clip(end - starts.start - at, 0, len(taps)) for end in (0, side))
        shown = np.flatnonzero(before[last] - before[first] >= LEAST_SHARE * before[-1])
        kept = slice(int(shown[0]), int(shown[-1]) + 1)
    return Run(taps, starts[kept], kept)


def band_shape(band: Band) -> tuple[int, ...]:
    """The number of atoms along each axis."""
    return tuple(len(along.starts) for along in band)


def join(arrays: list[Array], bands: list[Band]) -> Array:
    """The coefficients that are kept of the bands' arrays, along one last axis."""
    kept = (x[(..., *(r.kept for r in band))] for x, band in zip(arrays, bands, strict=True))
    return jnp.concatenate([lax.collapse(x, x.ndim - len(bands[0])) for x in kept], -1)


def unjoin(c: Array, bands: list[Band], shapes: list[tuple[int, ...]]) -> list[Array]:
    """The adjoint of `join`, for arrays of the given shapes."""
    stops = np.cumsum([math.prod(band_shape(band)) for band in bands]).tolist()
    arrays = []
    for band, shape, start, stop in zip(bands, shapes, [0, *stops], stops, strict=False):
        x = c[..., start:stop].reshape(*c.shape[:-1], *band_shape(band))
        arrays.append(embed(x, [along.kept.start for along in band], shape))
    return arrays


def embed(x: Array, leads: list[int], shape: tuple[int, ...]) -> Array:
    """x among zeros, so that its last axes have `shape` and it starts at `leads`."""
    sides = x.shape[-len(shape) :]
    if sides == shape:
        return x
    ends = [(a, whole - a - side) for a, whole, side in zip(leads, shape, sides, strict=True)]
    return jnp.pad(x, [(0, 0)] * (x.ndim - len(shape)) + ends)


def crop(x: Array, leads: list[int], shape: tuple[int, ...]) -> Array:
    """The adjoint of `embed`, for an x that had `shape`."""
    return x[(..., *(slice(a, a + side) for a, side in zip(leads, shape, strict=True)))]
