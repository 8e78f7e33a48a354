"""Orthogonal and biorthogonal wavelets with periodic boundaries."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.bases import filter_bank
from jaxdantzig.operators.bases.filter_bank import Filters
from jaxdantzig.operators.bases.wavelet_names import is_orthonormal, read_wavelet
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, set_fields, static

_DEFAULT_LEVELS = 5


@pytree
class Wavelet(GridOperator):
    """The inverse of `pywt.wavedec(x, wavelet, "periodization", levels)`, concatenated.

    `wavelet` is the name of a discrete wavelet of PyWavelets, or a `pywt.Wavelet`. The
    coefficients run from the approximation through the details, coarsest first. If `p` is an
    image's shape they follow `pywt.wavedec2`: the approximation, then the horizontal, vertical
    and diagonal details of each level, each in row-major order.

    A side that 2^levels does not divide is extended to the next multiple, and the atoms are cut
    back to `p`. There are then a few more atoms than samples, and those at the end are shorter.
    """

    name: str = static()
    filters: Filters = static()
    levels: int = static()

    def __init__(self, p: Size, wavelet: Any, levels: int = _DEFAULT_LEVELS) -> None:
        grid, levels = as_grid(p), as_count(levels, "levels")
        _require_room(grid, levels)
        name, filters = read_wavelet(wavelet)
        set_fields(self, grid=grid, name=name, filters=filters, levels=levels)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), math.prod(self._period)

    @property
    def has_unit_atoms(self) -> bool:
        return self._period == self.grid and is_orthonormal(self.filters)

    @property
    def shift_bands(self) -> tuple[int, ...]:
        if self._period != self.grid:
            return ()
        sizes = [self.shape[0] >> level * len(self.grid) for level in range(self.levels, 0, -1)]
        return (sizes[0], *(size for size in sizes for _ in range(2 ** len(self.grid) - 1)))

    def apply(self, v: Array) -> Array:
        return by_parts(self._synthesise, v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(self._analyse, u)

    def energies(self, w: Array) -> Array:
        # The atoms of a band are shifts of one atom, so its square acts as a filter on w.
        details: list[Array] = []
        for level in range(1, self.levels + 1):
            bands = [self._extended(w)]
            for axis in self.axes:
                pairs = [filter_bank.energies(band, self.filters, level, axis) for band in bands]
                bands = [pair[kind] for kind in (0, 1) for pair in pairs]
            details = bands[1:] + details
        return self._join([bands[0], *details])

    @jax.jit
    def _analyse(self, x: Array) -> Array:
        smooth = self._extended(x)
        details: list[Array] = []
        for _ in range(self.levels):
            bands = [smooth]
            for axis in self.axes:
                pairs = [filter_bank.split(band, self.filters, axis) for band in bands]
                bands = [pair[kind] for kind in (0, 1) for pair in pairs]
            smooth, details = bands[0], bands[1:] + details
        return self._join([smooth, *details])

    @jax.jit
    def _synthesise(self, c: Array) -> Array:
        batch, smooth = c.shape[:-1], None
        for level in range(self.levels, 0, -1):
            grid = tuple(side >> level for side in self._period)
            size = math.prod(grid)
            bands = [
                c[..., k * size : (k + 1) * size].reshape(*batch, *grid)
                for k in range(2 ** len(grid))
            ]
            if smooth is not None:
                bands[0] = smooth
            for axis in reversed(self.axes):
                half = len(bands) // 2
                pairs = zip(bands[:half], bands[half:], strict=True)
                bands = [filter_bank.merge(low, high, self.filters, axis) for low, high in pairs]
            smooth = bands[0]
        return self.flat(bands[0][(..., *map(slice, self.grid))])

    def _join(self, bands: list[Array]) -> Array:
        return jnp.concatenate([self.flat(band) for band in bands], -1)

    @property
    def _period(self) -> tuple[int, ...]:
        """The grid, with each side raised to a multiple of 2^levels."""
        return tuple(side + -side % 2**self.levels for side in self.grid)

    def _extended(self, x: Array) -> Array:
        """x on the grid, with zeros up to the period."""
        if self._period == self.grid:
            return self.on_grid(x)
        ends = [(0, period - side) for period, side in zip(self._period, self.grid, strict=True)]
        return jnp.pad(self.on_grid(x), [(0, 0)] * (x.ndim - 1) + ends)

    def describe(self) -> str:
        return f"{super().describe()}, {self.name!r}, levels={self.levels}"


@pytree
class Haar(Wavelet):
    """The Haar basis of steps: `Wavelet(p, "haar", levels)`."""

    def __init__(self, p: Size, levels: int = _DEFAULT_LEVELS) -> None:
        super().__init__(p, "haar", levels)

    def describe(self) -> str:
        return f"{GridOperator.describe(self)}, levels={self.levels}"


def _require_room(grid: tuple[int, ...], levels: int) -> None:
    most = max((max(grid) - 1).bit_length(), _DEFAULT_LEVELS)
    if levels > most:
        raise ValueError(
            f"levels={levels} is too many for a length of {max(grid)}. Use levels={most} or fewer."
        )
