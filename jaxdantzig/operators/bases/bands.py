"""What decimated and stationary wavelets share: bands, each the shifts of one atom."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.bases.filter_bank import Filters
from jaxdantzig.operators.bases.wavelet_names import read_wavelet
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.traits import Band as Facts
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, set_fields, static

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


@pytree
class Wavelets(GridOperator):
    """The approximation and then each level's details, coarsest first.

    A subclass gives `period`, `_run`, and `_analyse` and `_synthesise` for real vectors.
    """

    name: str = static()
    filters: Filters = static()
    levels: int = static()
    boundary: str = static(default="periodic")

    _run: ClassVar[Callable[..., Run]]
    _analyse: ClassVar[Any]
    _synthesise: ClassVar[Any]

    def __init__(self, grid: tuple[int, ...], wavelet: Any, levels: int, boundary: str) -> None:
        name, filters = read_wavelet(wavelet)
        if not isinstance(boundary, str) or boundary not in ("periodic", "cut"):
            raise ValueError(f"boundary must be 'periodic' or 'cut', not {boundary!r}.")
        set_fields(self, grid=grid, name=name, filters=filters, levels=levels, boundary=boundary)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), sum(self.band_sizes)

    @property
    def period(self) -> tuple[int, ...]:
        """The grid with zeros around it, on which a band's atoms are circular shifts."""
        raise NotImplementedError

    @property
    def band_order(self) -> list[tuple[int, tuple[int, ...]]]:
        """Each band's level, from 1, and for each axis 0 if it is smooth and 1 if a detail."""
        smooth, *details = (kinds[::-1] for kinds in np.ndindex((2,) * len(self.grid)))
        levels = range(self.levels, 0, -1)
        return [(self.levels, smooth), *((level, kinds) for level in levels for kinds in details)]

    @property
    @cached
    def runs(self) -> list[Band]:
        """The atoms of each band along each axis."""
        return [tuple(self._run(*band, axis) for axis in self.axes) for band in self.band_order]

    @property
    @cached
    def band_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each band as an array, in the order of the coefficients."""
        return tuple(tuple(len(along.starts) for along in band) for band in self.runs)

    def bands(self, is_redundant: bool) -> tuple[Facts, ...]:
        """The bands as `separate` knows them."""
        return tuple(
            Facts(math.prod(grid), False, grid, is_redundant, is_smooth=k == 0)
            for k, grid in enumerate(self.band_shapes)
        )

    @property
    def band_sizes(self) -> list[int]:
        """The number of atoms in each band."""
        return list(map(math.prod, self.band_shapes))

    def apply(self, v: Array) -> Array:
        return by_parts(self._synthesise, v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(self._analyse, u)

    def join(self, arrays: list[Array], power: int = 1) -> Array:
        """The coefficients that are kept of the bands' arrays, scaled, along one last axis."""
        pairs = zip(arrays, self.runs, strict=True)
        kept = (scaled(x[..., *(along.kept for along in band)], band, power) for x, band in pairs)
        return jnp.concatenate([self.flat(x) for x in kept], -1)

    def unjoin(self, c: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
        """The adjoint of `join`, for arrays of the given shapes."""
        arrays, start = [], 0
        for band, kept, whole in zip(self.runs, self.band_shapes, shapes, strict=True):
            x = c[..., start : start + math.prod(kept)].reshape(*c.shape[:-1], *kept)
            arrays.append(embed(scaled(x, band), [along.kept.start for along in band], whole))
            start += math.prod(kept)
        return arrays

    def _split(self, x: Array, split: Callable[..., Any], *more: Any) -> list[Array]:
        """A level's approximation and details, by `split(part, filters, *more, axis)`."""
        parts = [x]
        for axis in self.axes:
            pairs = [split(part, self.filters, *more, axis) for part in parts]
            parts = [pair[kind] for kind in (0, 1) for pair in pairs]
        return parts

    def _merge(self, parts: list[Array], merge: Callable[..., Array], *more: Any) -> Array:
        """The adjoint of `_split`, by `merge(low, high, filters, *more, axis)`."""
        for axis in reversed(self.axes):
            pairs = zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True)
            parts = [merge(low, high, self.filters, *more, axis) for low, high in pairs]
        return parts[0]

    @property
    def _is_cut(self) -> bool:
        return self.boundary == "cut"

    def describe(self) -> str:
        boundary = ", boundary='cut'" if self._is_cut else ""
        return f"{super().describe()}, {self.name!r}, levels={self.levels}{boundary}"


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


def scaled(x: Array, band: Band, power: int = 1) -> Array:
    """A band's array times a power of its atoms' gains."""
    for axis, along in enumerate(band, x.ndim - len(band)):
        if np.any(along.gains != 1):
            shape = [-1 if k == axis else 1 for k in range(x.ndim)]
            x = x * np.reshape(along.gains**power, shape).astype(x.dtype)
    return x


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
