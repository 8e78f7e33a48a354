"""Undecimated wavelets with periodic or cut boundaries."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.bases import bands
from jaxdantzig.operators.bases.fft import times
from jaxdantzig.operators.bases.filter_bank import Filters, cascade
from jaxdantzig.operators.bases.wavelet_names import read_wavelet
from jaxdantzig.operators.frames import circular
from jaxdantzig.operators.frames.frame import Frame
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, set_fields, static

# A cut atom is left out if less than this share of its energy lies on the signal along an axis.
# A lower share follows a smooth signal more closely to its ends, with more atoms.
_LEAST_SHARE = 1e-8


@pytree
class StationaryWavelet(Frame):
    """The atoms of a wavelet basis at every circular shift, each of norm 1.

    `StationaryWavelet(p, wavelet, levels).H @ x` is `pywt.swt(x, wavelet, levels,
    trim_approx=True)`, concatenated, for an orthogonal wavelet whose atoms are shorter than x:
    the approximation, then the details, coarsest first, each as large as x. An image's bands
    follow `pywt.swt2`. Unlike those functions, it takes any length.

    With `boundary="cut"` no atom wraps around. There is one at every shift that more than barely
    reaches the signal, and those that cross an end are cut off there, and scaled back to norm 1.

    >>> StationaryWavelet(101, "sym4", levels=3).shape
    (101, 404)
    """

    name: str = static()
    filters: Filters = static()
    levels: int = static()
    boundary: str = static(default="periodic")

    def __init__(
        self, p: Size, wavelet: Any = "sym4", levels: int = 3, *, boundary: str = "periodic"
    ) -> None:
        grid, levels = as_grid(p), as_count(levels, "levels")
        # Taps that lie a whole period apart fall on one sample, and a detail's then cancel.
        most = (min(grid) - 1).bit_length()
        if levels > most:
            advice = f"Use levels={most} or fewer." if most else "Leave out an axis of length 1."
            raise ValueError(f"levels={levels} is too many for a side of {min(grid)}. {advice}")
        name, filters = read_wavelet(wavelet)
        set_fields(self, grid=grid, name=name, filters=filters, levels=levels)
        set_fields(self, boundary=bands.read_boundary(boundary))

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), sum(self._sizes)

    @property
    @bands.cached
    def band_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shape of each band as an array, in the order of the coefficients."""
        return tuple(map(bands.band_shape, self.runs))

    @property
    @bands.cached
    def runs(self) -> list[bands.Band]:
        """The atoms of each band along each axis."""

        def along(level: int, kinds: tuple[int, ...], axis: int) -> bands.Run:
            first = (1 - len(self.filters[0]) // 2) * (2**level - 1) - self._leads[axis]
            starts = range(first, first + self.period[axis])
            side = self.grid[axis] if self._is_cut else None
            run = bands.run(cascade(self.filters, level)[kinds[axis]], starts, side, _LEAST_SHARE)
            atom = circular.atoms(self.filters, self.levels, len(starts))[0][level - 1, kinds[axis]]
            return run._replace(gains=1 / (np.linalg.norm(atom) * np.sqrt(run.shares)))

        return [tuple(along(*band, axis) for axis in self.axes) for band in self._order]

    @property
    def period(self) -> tuple[int, ...]:
        """The grid with zeros around it, on which the atoms are circular shifts."""
        zeros = (len(self.filters[0]) - 1) * (2**self.levels - 1) if self._is_cut else 0
        return tuple(side + zeros for side in self.grid)

    @property
    def frequencies(self) -> np.ndarray:
        """The middle of each atom's band of frequencies, in cycles per sample."""
        middles = [np.linalg.norm(np.add(kinds, 0.5)) / 2 ** (j + 1) for j, kinds in self._order]
        return np.repeat(middles, self._sizes)

    @property
    def shares(self) -> np.ndarray:
        """For each atom, the share of its energy that was on the signal before it was cut."""
        each = ([np.broadcast_to(r.shares, len(r.starts)) for r in band] for band in self.runs)
        return np.concatenate([functools.reduce(np.kron, along) for along in each])

    @property
    def shift_bands(self) -> tuple[int, ...]:
        return () if self._is_cut else self._sizes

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
        return bands.join(list(lax.scan(band, self._embedded(w), squares)[1]), self.runs, power=2)

    @jax.jit
    def _analyse(self, x: Array) -> Array:
        def level(smooth: Array, spacing: Array) -> tuple[Array, Array]:
            parts = [smooth]
            for axis in self.axes:
                pairs = [circular.split(part, self.filters, spacing, axis) for part in parts]
                parts = [pair[kind] for kind in (0, 1) for pair in pairs]
            return parts[0], jnp.concatenate([self.flat(part) for part in parts[1:]], -1)

        smooth, details = lax.scan(level, self._embedded(x), self._spacings, reverse=True)
        if self._is_cut:
            rows = details.reshape(*details.shape[:-1], -1, *self.period)
            each = (jnp.unstack(row, axis=x.ndim - 1) for row in rows)
            return bands.join([smooth, *itertools.chain(*each)], self.runs)
        details = lax.collapse(jnp.moveaxis(details, 0, -2), x.ndim - 1)
        return self._scaled(jnp.concatenate([self.flat(smooth), details], -1))

    @jax.jit
    def _synthesise(self, c: Array) -> Array:
        def level(smooth: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            spacing, details = step
            parts = [smooth, *map(self._on_period, jnp.split(details, 2 ** len(self.grid) - 1, -1))]
            for axis in reversed(self.axes):
                pairs = zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True)
                parts = [circular.merge(*pair, self.filters, spacing, axis) for pair in pairs]
            return parts[0], None

        if self._is_cut:
            whole = bands.unjoin(c, self.runs, [self.period] * len(self._order))
            c = jnp.concatenate([self.flat(band) for band in whole], -1)
        else:
            c = self._scaled(c)
        smooth, details = jnp.split(c, [math.prod(self.period)], -1)
        details = jnp.moveaxis(details.reshape(*c.shape[:-1], self.levels, -1), -2, 0)
        x = lax.scan(level, self._on_period(smooth), (self._spacings, details))[0]
        return self.flat(bands.crop(x, self._leads, self.grid))

    def _embedded(self, x: Array) -> Array:
        return bands.embed(self.on_grid(x), self._leads, self.period)

    def _on_period(self, v: Array) -> Array:
        return v.reshape(*v.shape[:-1], *self.period)

    def _scaled(self, c: Array) -> Array:
        """Periodic coefficients, times what scales each atom to norm 1."""
        gains = np.array([math.prod(run.gains for run in band) for band in self.runs], c.dtype)
        return times(c, jnp.repeat(gains, self.shape[0]))

    @property
    def _is_cut(self) -> bool:
        return self.boundary == "cut"

    @property
    def _leads(self) -> list[int]:
        """Where the grid starts in the period."""
        lead = len(self.filters[0]) // 2 * (2**self.levels - 1) if self._is_cut else 0
        return [lead] * len(self.grid)

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.band_shapes))

    @property
    def _spacings(self) -> Array:
        """The distance between a filter's taps at each level, coarsest first."""
        return jnp.asarray(2 ** np.arange(self.levels, dtype=np.int32)[::-1])

    @property
    def _order(self) -> list[tuple[int, tuple[int, ...]]]:
        return bands.band_order(self.levels, len(self.grid))

    def _atoms(self) -> list[tuple[np.ndarray, int]]:
        """For each axis, the bands' atoms before they are scaled, and where they start."""
        found = []
        for axis, side in enumerate(self.period):
            atoms, start = circular.atoms(self.filters, self.levels, side)
            found.append((np.array([atoms[j - 1, kinds[axis]] for j, kinds in self._order]), start))
        return found

    def describe(self) -> str:
        return f"{super().describe()}, {self.name!r}, {bands.describe(self.levels, self.boundary)}"
