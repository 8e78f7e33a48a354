"""Undecimated wavelets with periodic boundaries."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.bases.fft import times
from jaxdantzig.operators.bases.filter_bank import Filters
from jaxdantzig.operators.bases.wavelet_names import read_wavelet
from jaxdantzig.operators.frames import circular
from jaxdantzig.operators.frames.frame import Frame
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, set_fields, static


@pytree
class StationaryWavelet(Frame):
    """The atoms of a wavelet basis at every circular shift, each of norm 1.

    `StationaryWavelet(p, wavelet, levels).H @ x` is `pywt.swt(x, wavelet, levels,
    trim_approx=True)`, concatenated, for an orthogonal wavelet whose atoms are shorter than x:
    the approximation, then the details, coarsest first, each as large as x. An image's bands
    follow `pywt.swt2`. Unlike those functions, it takes any length.

    >>> StationaryWavelet(101, "sym4", levels=3).shape
    (101, 404)
    """

    name: str = static()
    filters: Filters = static()
    levels: int = static()

    def __init__(self, p: Size, wavelet: Any = "sym4", levels: int = 3) -> None:
        grid, levels = as_grid(p), as_count(levels, "levels")
        # Taps that lie a whole period apart fall on one sample, and a detail's then cancel.
        most = (min(grid) - 1).bit_length()
        if levels > most:
            advice = f"Use levels={most} or fewer." if most else "Leave out an axis of length 1."
            raise ValueError(f"levels={levels} is too many for a side of {min(grid)}. {advice}")
        name, filters = read_wavelet(wavelet)
        set_fields(self, grid=grid, name=name, filters=filters, levels=levels)

    @property
    def shape(self) -> tuple[int, int]:
        p = math.prod(self.grid)
        return p, p * len(self._bands)

    @property
    def frequencies(self) -> np.ndarray:
        """The middle of each atom's band of frequencies, in cycles per sample."""
        middles = [np.linalg.norm(kinds + 0.5) / 2 ** (level + 2) for level, kinds in self._bands]
        return np.repeat(middles, self.shape[0])

    @property
    def shift_bands(self) -> tuple[int, ...]:
        return (self.shape[0],) * len(self._bands)

    def apply(self, v: Array) -> Array:
        return by_parts(self._synthesise, v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(self._analyse, u)

    @jax.jit
    def energies(self, w: Array) -> Array:
        # The atoms of a band are shifts of one atom, so its square acts as a filter on w.
        atoms = self._atoms()

        def band(x: Array, squares: list[Array]) -> tuple[Array, Array]:
            filtered = x
            for axis, square, (_, start) in zip(self.axes, squares, atoms, strict=True):
                filtered = circular.correlate_long(filtered, square, start, axis)
            return x, filtered

        squares = [(each**2).astype(w.dtype) for each, _ in atoms]
        return lax.scan(band, self.on_grid(w), squares)[1].ravel() * self._gains(w) ** 2

    @jax.jit
    def _analyse(self, x: Array) -> Array:
        def level(smooth: Array, spacing: Array) -> tuple[Array, Array]:
            bands = [smooth]
            for axis in self.axes:
                pairs = [circular.split(band, self.filters, spacing, axis) for band in bands]
                bands = [pair[kind] for kind in (0, 1) for pair in pairs]
            return bands[0], jnp.concatenate([self.flat(band) for band in bands[1:]], -1)

        smooth, details = lax.scan(level, self.on_grid(x), self._spacings, reverse=True)
        details = lax.collapse(jnp.moveaxis(details, 0, -2), x.ndim - 1)
        return times(jnp.concatenate([self.flat(smooth), details], -1), self._gains(x))

    @jax.jit
    def _synthesise(self, c: Array) -> Array:
        def level(smooth: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            spacing, details = step
            bands = [smooth, *map(self.on_grid, jnp.split(details, 2 ** len(self.grid) - 1, -1))]
            for axis in reversed(self.axes):
                pairs = zip(bands[: len(bands) // 2], bands[len(bands) // 2 :], strict=True)
                bands = [circular.merge(*pair, self.filters, spacing, axis) for pair in pairs]
            return bands[0], None

        smooth, details = jnp.split(times(c, self._gains(c)), [self.shape[0]], -1)
        details = jnp.moveaxis(details.reshape(*c.shape[:-1], self.levels, -1), -2, 0)
        return self.flat(lax.scan(level, self.on_grid(smooth), (self._spacings, details))[0])

    @property
    def _spacings(self) -> Array:
        """The distance between a filter's taps at each level, coarsest first."""
        return jnp.asarray(2 ** np.arange(self.levels, dtype=np.int32)[::-1])

    @property
    def _bands(self) -> list[tuple[int, np.ndarray]]:
        """Each band's level, from 0, and for each axis 0 if it is smooth and 1 if a detail."""
        kinds = [np.array(kind[::-1]) for kind in np.ndindex((2,) * len(self.grid))]
        details = [(level, kind) for level in reversed(range(self.levels)) for kind in kinds[1:]]
        return [(self.levels - 1, kinds[0]), *details]

    def _atoms(self) -> list[tuple[np.ndarray, int]]:
        """For each axis, the bands' atoms before they are scaled, and where they start."""
        found = []
        for axis, side in enumerate(self.grid):
            atoms, start = circular.atoms(self.filters, self.levels, side)
            found.append((np.array([atoms[j, kinds[axis]] for j, kinds in self._bands]), start))
        return found

    def _gains(self, like: Array) -> Array:
        """What scales each atom to norm 1."""
        norms = functools.reduce(np.multiply, (np.linalg.norm(a, axis=1) for a, _ in self._atoms()))
        return jnp.repeat((1 / norms).astype(like.dtype), self.shape[0])

    def describe(self) -> str:
        return f"{super().describe()}, {self.name!r}, levels={self.levels}"
