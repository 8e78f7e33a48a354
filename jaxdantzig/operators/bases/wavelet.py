"""Orthogonal and biorthogonal wavelets with periodic or cut boundaries."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.bases import bands, filter_bank
from jaxdantzig.operators.bases.filter_bank import Filters
from jaxdantzig.operators.bases.wavelet_names import is_orthonormal, read_wavelet
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, set_fields, static

_DEFAULT_LEVELS = 5
# A cut atom is left out if less than this share of its energy lies on the signal along an axis.
# Lower shares follow a smooth signal more closely to its ends, and take the solver more steps.
_LEAST_IN_APPROXIMATION, _LEAST_IN_DETAIL = 1e-6, 1e-2
# A smooth signal needs every cut atom of the approximation. At its usual cost the selector would
# rather build the ends from spikes, so an atom with less than this share on the signal gets this
# norm along that axis. A larger norm is surer of that, and spreads the costs more widely.
_WHOLE_SHARE, _END_NORM = 0.999, 16


@pytree
class Wavelet(GridOperator):
    """The inverse of `pywt.wavedec(x, wavelet, "periodization", levels)`, concatenated.

    `wavelet` is the name of a discrete wavelet of PyWavelets, or a `pywt.Wavelet`. The
    coefficients run from the approximation through the details, coarsest first. If `p` is an
    image's shape they follow `pywt.wavedec2`: the approximation, then the horizontal, vertical
    and diagonal details of each level, each in row-major order.

    A side that 2^levels does not divide is extended to the next multiple, and the atoms are cut
    back to `p`. There are then a few more atoms than samples, and those at the end are shorter.

    With `boundary="cut"` no atom wraps around. They are those of `mode="zero"`, cut off at both
    ends of the signal, without the ones that barely reach it. The approximation's cut atoms are
    scaled to norm 16, which makes them cheap, so that a baseline leaves no spikes at its ends.
    """

    name: str = static()
    filters: Filters = static()
    levels: int = static()
    boundary: str = static(default="periodic")

    def __init__(
        self, p: Size, wavelet: Any, levels: int = _DEFAULT_LEVELS, *, boundary: str = "periodic"
    ) -> None:
        grid, levels = as_grid(p), as_count(levels, "levels")
        _require_room(grid, levels)
        name, filters = read_wavelet(wavelet)
        set_fields(self, grid=grid, name=name, filters=filters, levels=levels)
        set_fields(self, boundary=bands.read_boundary(boundary))

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.grid), sum(map(math.prod, self.band_shapes))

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
            first = (1 - len(self.filters[0]) // 2) * (2**level - 1) - self._leads(level)[axis]
            starts = range(first, first + self._sides(level, 2**level)[axis], 2**level)
            side = self.grid[axis] if self._is_cut else None
            taps = filter_bank.cascade(self.filters, level)[kinds[axis]]
            least = _LEAST_IN_DETAIL if any(kinds) else _LEAST_IN_APPROXIMATION
            run = bands.run(taps, starts, side, least)
            if any(kinds):
                return run
            norms = np.linalg.norm(run.taps) * np.sqrt(run.shares)
            return run._replace(gains=np.where(run.shares < _WHOLE_SHARE, _END_NORM / norms, 1))

        return [tuple(along(*band, axis) for axis in self.axes) for band in self._order]

    @property
    def period(self) -> tuple[int, ...]:
        """The grid with zeros around it, on which the coarsest atoms are circular shifts."""
        return self._sides(self.levels, 2**self.levels)

    @property
    def has_unit_atoms(self) -> bool:
        return self.period == self.grid and is_orthonormal(self.filters)

    @property
    def shift_bands(self) -> tuple[int, ...]:
        return tuple(map(math.prod, self.band_shapes)) if self.period == self.grid else ()

    def apply(self, v: Array) -> Array:
        return by_parts(self._synthesise, v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(self._analyse, u)

    def energies(self, w: Array) -> Array:
        # The atoms of a band are shifts of one atom, so its square acts as a filter on w.
        details: list[Array] = []
        for level in range(1, self.levels + 1):
            parts = [bands.embed(self.on_grid(w), self._leads(level), self._sides(level, 2**level))]
            for axis in self.axes:
                pairs = [filter_bank.energies(part, self.filters, level, axis) for part in parts]
                parts = [pair[kind] for kind in (0, 1) for pair in pairs]
            details = parts[1:] + details
        return bands.join([parts[0], *details], self.runs, power=2)

    @jax.jit
    def _analyse(self, x: Array) -> Array:
        smooth = self.on_grid(x)
        details: list[Array] = []
        for level in range(1, self.levels + 1):
            parts = [bands.embed(smooth, self._leads(1), self._sides(level, 2))]
            for axis in self.axes:
                pairs = [filter_bank.split(part, self.filters, axis) for part in parts]
                parts = [pair[kind] for kind in (0, 1) for pair in pairs]
            smooth, details = parts[0], parts[1:] + details
        return bands.join([smooth, *details], self.runs)

    @jax.jit
    def _synthesise(self, c: Array) -> Array:
        smooth, *details = bands.unjoin(c, self.runs, [self._sides(j) for j, _ in self._order])
        for level in range(self.levels, 0, -1):
            parts = [smooth, *(details.pop(0) for _ in range(2 ** len(self.grid) - 1))]
            for axis in reversed(self.axes):
                half = len(parts) // 2
                pairs = zip(parts[:half], parts[half:], strict=True)
                parts = [filter_bank.merge(low, high, self.filters, axis) for low, high in pairs]
            sides = self._sides(level - 1) if level > 1 else self.grid
            smooth = bands.crop(parts[0], self._leads(1), sides)
        return self.flat(smooth)

    @property
    def _is_cut(self) -> bool:
        return self.boundary == "cut"

    @property
    def _order(self) -> list[tuple[int, tuple[int, ...]]]:
        return bands.band_order(self.levels, len(self.grid))

    def _leads(self, level: int) -> list[int]:
        """The zeros before each axis, and the least after it, that keep a level from wrapping."""
        lead = (len(self.filters[0]) // 2 - 1) * (2**level - 1) if self._is_cut else 0
        return [lead] * len(self.grid)

    def _sides(self, level: int, times: int = 1) -> tuple[int, ...]:
        """The shape of a level's bands before any atom is left out, or a multiple of it."""
        unit, zeros = 2 ** (level if self._is_cut else self.levels), 2 * self._leads(level)[0]
        return tuple(
            times * ((side + zeros + -(side + zeros) % unit) >> level) for side in self.grid
        )

    def describe(self) -> str:
        return f"{super().describe()}, {self.name!r}, {bands.describe(self.levels, self.boundary)}"


@pytree
class Haar(Wavelet):
    """The Haar basis of steps: `Wavelet(p, "haar", levels)`."""

    def __init__(
        self, p: Size, levels: int = _DEFAULT_LEVELS, *, boundary: str = "periodic"
    ) -> None:
        super().__init__(p, "haar", levels, boundary=boundary)

    def describe(self) -> str:
        return f"{GridOperator.describe(self)}, {bands.describe(self.levels, self.boundary)}"


def _require_room(grid: tuple[int, ...], levels: int) -> None:
    most = max((max(grid) - 1).bit_length(), _DEFAULT_LEVELS)
    if levels > most:
        raise ValueError(
            f"levels={levels} is too many for a length of {max(grid)}. Use levels={most} or fewer."
        )
