"""Orthogonal and biorthogonal wavelets with periodic or cut boundaries."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.bases import bands, filter_bank
from jaxdantzig.operators.bases.polyphase import Transform, polyphase
from jaxdantzig.operators.bases.wavelet_names import is_orthonormal
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.pytree import pytree

_DEFAULT_LEVELS = 5
# A cut atom is left out if less than this share of its energy lies on the signal along an axis.
# Lower shares follow a smooth signal more closely to its ends, and take the solver more steps.
_LEAST_IN_APPROXIMATION, _LEAST_IN_DETAIL = 1e-6, 1e-2
# A smooth signal needs every cut atom of the approximation. At its usual cost the selector would
# rather build the ends from spikes, so an atom with less than this share on the signal gets this
# norm along that axis. A larger norm is surer of that, and spreads the costs more widely.
_WHOLE_SHARE, _END_NORM = 0.999, 16
# Up to this many multiplications for a vector, and entries in a batch, a 1-D transform is a product
# with its polyphase matrix. That compiles sooner than the filter bank, and beyond them is slower.
POLYPHASE_WORK, POLYPHASE_ENTRIES = 3 * 2**19, 2**15
# Up to this side, a level of an image is a product with two matrices, for the same trade.
MATRIX_SIDE = 128


@pytree
class Wavelet(bands.Wavelets):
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

    def __init__(
        self, p: Size, wavelet: Any, levels: int = _DEFAULT_LEVELS, *, boundary: str = "periodic"
    ) -> None:
        grid, levels = as_grid(p), as_count(levels, "levels")
        most = max((max(grid) - 1).bit_length(), _DEFAULT_LEVELS)
        if levels > most:
            advice = f"Use levels={most} or fewer."
            raise ValueError(f"levels={levels} is too many for a length of {max(grid)}. {advice}")
        super().__init__(grid, wavelet, levels, boundary)

    @property
    def period(self) -> tuple[int, ...]:
        return self._sides(self.levels, 2**self.levels)

    @property
    def has_unit_atoms(self) -> bool:
        return self.period == self.grid and is_orthonormal(self.filters)

    @property
    def is_unitary(self) -> bool:
        return self.has_unit_atoms and not self._is_cut

    @property
    def traits(self) -> Traits:
        own = self.bands(is_redundant=False)
        return Traits(own, is_normalised=True, constant=self._constant)

    def _constant(self, ones: Array) -> Array:
        if not self._is_cut:
            return self.frame_constant(ones)
        along = ([np.broadcast_to(r.gains, len(r.starts)) for r in band] for band in self.runs)
        gains = np.concatenate([functools.reduce(np.kron, band) for band in along])
        return self.frame_constant(ones, jnp.asarray(gains**2, ones.dtype))

    def _run(self, level: int, kinds: tuple[int, ...], axis: int) -> bands.Run:
        first = filter_bank.first_sample(self.filters, level) - self._leads(level)[axis]
        starts = range(first, first + self._sides(level, 2**level)[axis], 2**level)
        side = self.grid[axis] if self._is_cut else None
        taps = filter_bank.cascade(self.filters, level)[kinds[axis]]
        if any(kinds):
            return bands.run(taps, starts, side, _LEAST_IN_DETAIL)
        run = bands.run(taps, starts, side, _LEAST_IN_APPROXIMATION)
        norms = np.linalg.norm(run.taps) * np.sqrt(run.shares)
        return run._replace(gains=np.where(run.shares < _WHOLE_SHARE, _END_NORM / norms, 1))

    def energies(self, w: Array) -> Array:
        # The atoms of a band are shifts of one atom, so its square acts as a filter on w.
        details: list[Array] = []
        for level in range(1, self.levels + 1):
            x = bands.embed(self.on_grid(w), self._leads(level), self._sides(level, 2**level))
            smooth, *coarser = self._split(x, filter_bank.energies, level)
            details = coarser + details
        return self.join([smooth, *details], power=2)

    def _is_short(self, v: Array) -> bool:
        work = (self.period[0] + 2**self.levels) * len(self.filters[0]) * 2**self.levels
        return len(self.grid) == 1 and work <= POLYPHASE_WORK and v.size <= POLYPHASE_ENTRIES

    def _is_small_image(self, level: int) -> bool:
        return len(self.grid) == 2 and max(self._sides(level, 2)) <= MATRIX_SIDE

    @bands.cached
    def _polyphase(self) -> Transform:
        period = None if self._is_cut else self.period[0]
        return polyphase([run for (run,) in self.runs], self.grid[0], period)

    @jax.jit
    def _analyse(self, x: Array) -> Array:
        if self._is_short(x):
            return self._polyphase().analyse(x)
        smooth = self.on_grid(x)
        details: list[Array] = []
        for level in range(1, self.levels + 1):
            x = bands.embed(smooth, self._leads(1), self._sides(level, 2))
            if self._is_small_image(level):
                smooth, *coarser = filter_bank.split_image(x, self.filters)
            else:
                smooth, *coarser = self._split(x, filter_bank.split)
            details = coarser + details
        return self.join([smooth, *details])

    @jax.jit
    def _synthesise(self, c: Array) -> Array:
        if self._is_short(c):
            return self._polyphase().synthesise(c)
        smooth, *details = self.unjoin(c, [self._sides(level) for level, _ in self.band_order])
        for level in range(self.levels, 0, -1):
            parts = [smooth, *(details.pop(0) for _ in range(2 ** len(self.grid) - 1))]
            sides = self._sides(level - 1) if level > 1 else self.grid
            if self._is_small_image(level):
                smooth = filter_bank.merge_image(parts, self.filters)
            else:
                smooth = self._merge(parts, filter_bank.merge)
            smooth = bands.crop(smooth, self._leads(1), sides)
        return self.flat(smooth)

    def _leads(self, level: int) -> list[int]:
        """The zeros before each axis, and the least after it, that keep a level from wrapping."""
        lead = -filter_bank.first_sample(self.filters, level) if self._is_cut else 0
        return [lead] * len(self.grid)

    def _sides(self, level: int, times: int = 1) -> tuple[int, ...]:
        """The shape of a level's bands before any atom is left out, or a multiple of it."""
        unit, zeros = 2 ** (level if self._is_cut else self.levels), 2 * self._leads(level)[0]
        return tuple(
            times * ((side + zeros + -(side + zeros) % unit) >> level) for side in self.grid
        )


@pytree
class Haar(Wavelet):
    """The Haar basis of steps: `Wavelet(p, "haar", levels)`."""

    def __init__(
        self, p: Size, levels: int = _DEFAULT_LEVELS, *, boundary: str = "periodic"
    ) -> None:
        super().__init__(p, "haar", levels, boundary=boundary)

    def describe(self) -> str:
        return super().describe().replace(" 'haar',", "")
