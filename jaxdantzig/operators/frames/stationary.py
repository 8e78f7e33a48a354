"""Undecimated wavelets with periodic or cut boundaries."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.bases import bands
from jaxdantzig.operators.bases.filter_bank import cascade, first_sample, wrapped
from jaxdantzig.operators.frames import circular
from jaxdantzig.operators.frames.frame import Frame
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.vectors import times

# A cut atom is left out if less than this share of its energy lies on the signal along an axis.
# A lower share follows a smooth signal more closely to its ends, with more atoms.
_LEAST_SHARE = 1e-8


@pytree
class StationaryWavelet(bands.Wavelets, Frame):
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

    def __init__(
        self, p: Size, wavelet: Any = "sym4", levels: int = 3, *, boundary: str = "periodic"
    ) -> None:
        grid, levels = as_grid(p), as_count(levels, "levels")
        # Taps that lie a whole period apart fall on one sample, and a detail's then cancel.
        most = (min(grid) - 1).bit_length()
        if levels > most:
            advice = f"Use levels={most} or fewer." if most else "Leave out an axis of length 1."
            raise ValueError(f"levels={levels} is too many for a side of {min(grid)}. {advice}")
        super().__init__(grid, wavelet, levels, boundary)

    @property
    def period(self) -> tuple[int, ...]:
        zeros = (len(self.filters[0]) - 1) * (2**self.levels - 1) if self._is_cut else 0
        return tuple(side + zeros for side in self.grid)

    @property
    def frequencies(self) -> np.ndarray:
        """The middle of each atom's band of frequencies, in cycles per sample."""
        middles = [np.linalg.norm(np.add(k, 0.5)) / 2 ** (j + 1) for j, k in self.band_order]
        return np.repeat(middles, self.band_sizes)

    @property
    def shares(self) -> np.ndarray:
        """For each atom, the share of its energy that was on the signal before it was cut."""
        each = ([np.broadcast_to(r.shares, len(r.starts)) for r in band] for band in self.runs)
        return np.concatenate([functools.reduce(np.kron, along) for along in each])

    @property
    def traits(self) -> Traits:
        own = self.bands(is_redundant=True)
        return Traits(own, is_normalised=True, constant=self._constant, spread=self._spread)

    def _overlaps(self, dtype: DTypeLike) -> Array:
        """How many times each atom counts in B B^H, beside one of a basis."""
        pairs = zip(self.band_sizes, self.band_order, strict=True)
        counts = [jnp.full(size, 2 ** (len(self.grid) * j), dtype) for size, (j, _) in pairs]
        # An atom that was cut has been scaled up to norm 1.
        return jnp.concatenate(counts) / (self.shares.astype(dtype) if self._is_cut else 1)

    def _constant(self, ones: Array) -> Array:
        return self.frame_constant(ones, self._overlaps(ones.dtype))

    def _spread(self, coef: Array) -> tuple[Array, Array]:
        overlaps = self._overlaps(coef.real.dtype)
        return self.apply_adjoint(self.apply(coef)) / overlaps, overlaps

    def _run(self, level: int, kinds: tuple[int, ...], axis: int) -> bands.Run:
        first = first_sample(self.filters, level) - self._leads[axis]
        starts = range(first, first + self.period[axis])
        side = self.grid[axis] if self._is_cut else None
        run = bands.run(cascade(self.filters, level)[kinds[axis]], starts, side, _LEAST_SHARE)
        norm = np.linalg.norm(wrapped(run.taps, min(len(run.taps), len(starts))))
        return run._replace(gains=1 / (norm * np.sqrt(run.shares)))

    @jax.jit
    def energies(self, w: Array) -> Array:
        # The atoms of a band are shifts of one atom, so its square acts as a filter on w.
        start = first_sample(self.filters, self.levels)
        offsets = [first_sample(self.filters, level) - start for level, _ in self.band_order]
        squares: list[Any] = []
        for runs, side in zip(zip(*self.runs, strict=True), self.period, strict=True):
            support = min(side, len(runs[0].taps))
            atoms = [wrapped(run.taps, support, at) for run, at in zip(runs, offsets, strict=True)]
            squares.append(np.square(atoms).astype(w.dtype))

        def band(x: Array, squares: list[Array]) -> tuple[Array, Array]:
            filtered = x
            for axis, square in zip(self.axes, squares, strict=True):
                filtered = circular.correlate_long(filtered, square, start, axis)
            return x, filtered

        return self.join(list(lax.scan(band, self._embedded(w), squares)[1]), power=2)

    @jax.jit
    def _analyse(self, x: Array) -> Array:
        def level(smooth: Array, spacing: Array) -> tuple[Array, Array]:
            smooth, *details = self._split(smooth, circular.split, spacing)
            return smooth, jnp.concatenate([self.flat(part) for part in details], -1)

        smooth, details = lax.scan(level, self._embedded(x), self._spacings, reverse=True)
        if self._is_cut:
            rows = details.reshape(*details.shape[:-1], -1, *self.period)
            each = (jnp.unstack(row, axis=x.ndim - 1) for row in rows)
            return self.join([smooth, *itertools.chain(*each)])
        details = lax.collapse(jnp.moveaxis(details, 0, -2), x.ndim - 1)
        return self._scaled(jnp.concatenate([self.flat(smooth), details], -1))

    @jax.jit
    def _synthesise(self, c: Array) -> Array:
        def level(smooth: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
            spacing, details = step
            parts = [smooth, *map(self._on_period, jnp.split(details, 2 ** len(self.grid) - 1, -1))]
            return self._merge(parts, circular.merge, spacing), None

        if self._is_cut:
            whole = self.unjoin(c, [self.period] * len(self.runs))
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
    def _leads(self) -> list[int]:
        """Where the grid starts in the period."""
        lead = len(self.filters[0]) // 2 * (2**self.levels - 1) if self._is_cut else 0
        return [lead] * len(self.grid)

    @property
    def _spacings(self) -> Array:
        """The distance between a filter's taps at each level, coarsest first."""
        return jnp.asarray(2 ** np.arange(self.levels, dtype=np.int32)[::-1])
