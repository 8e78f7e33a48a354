"""The bands of a wavelet transform: along each axis, the shifts of one atom."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")


class Run(NamedTuple):
    """The atoms of a band along one axis."""

    taps: np.ndarray
    starts: range  # The sample on which each atom's first tap falls.
    kept: slice  # Which of the transform's coefficients these atoms are.
    shares: Any = 1.0  # Of each atom's energy, what lies on the signal.
    gains: Any = 1.0  # What each atom's taps are multiplied by.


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


def run(taps: np.ndarray, starts: range, side: int | None, least: float) -> Run:
    """The atoms at `starts`: all, or those with the `least` share on a signal of length `side`."""
    if side is None:
        return Run(taps, starts, slice(0, len(starts)))
    at = np.arange(starts.start, starts.stop, starts.step)
    first, last = (np.clip(end - at, 0, len(taps)) for end in (0, side))
    before = np.append(0, np.cumsum(taps**2)) / (taps @ taps)
    after = np.append(np.cumsum(taps[::-1] ** 2)[::-1], 0) / (taps @ taps)
    # Sums from the nearer end of the atom, so that a small share keeps its digits.
    shares = np.where(before[last] < 0.5, before[last] - before[first], after[first] - after[last])
    least = min(least, shares.max())
    shown = np.flatnonzero(shares >= least)
    kept = slice(int(shown[0]), int(shown[-1]) + 1)
    # Within a very short signal an atom may show nothing, though its neighbours do.
    return Run(taps, starts[kept], kept, np.maximum(shares[kept], least))


def band_shape(band: Band) -> tuple[int, ...]:
    """The number of atoms along each axis."""
    return tuple(len(along.starts) for along in band)


def scaled(x: Array, band: Band, power: int = 1) -> Array:
    """A band's array times a power of its atoms' gains."""
    for axis, along in enumerate(band, x.ndim - len(band)):
        if np.any(along.gains != 1):
            shape = [-1 if k == axis else 1 for k in range(x.ndim)]
            x = x * np.reshape(along.gains**power, shape).astype(x.dtype)
    return x


def join(arrays: list[Array], bands: list[Band], power: int = 1) -> Array:
    """The coefficients that are kept of the bands' arrays, scaled, along one last axis."""
    kept = (
        scaled(x[(..., *(along.kept for along in band))], band, power)
        for x, band in zip(arrays, bands, strict=True)
    )
    return jnp.concatenate([lax.collapse(x, x.ndim - len(bands[0])) for x in kept], -1)


def unjoin(c: Array, bands: list[Band], shapes: list[tuple[int, ...]]) -> list[Array]:
    """The adjoint of `join`, for arrays of the given shapes."""
    stops = np.cumsum([math.prod(band_shape(band)) for band in bands]).tolist()
    arrays = []
    for band, shape, start, stop in zip(bands, shapes, [0, *stops], stops, strict=False):
        x = c[..., start:stop].reshape(*c.shape[:-1], *band_shape(band))
        arrays.append(embed(scaled(x, band), [along.kept.start for along in band], shape))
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
