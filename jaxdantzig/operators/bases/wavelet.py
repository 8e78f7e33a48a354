"""Orthogonal wavelet bases with periodic boundaries."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pywt
from jax import Array

from jaxdantzig.operators.arguments import Size, as_count, as_grid
from jaxdantzig.operators.bases import filter_bank
from jaxdantzig.operators.bases.basis import Basis
from jaxdantzig.operators.bases.filter_bank import Filters
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, set_fields, static


@pytree
class Wavelet(Basis):
    """The inverse of `pywt.wavedec(x, wavelet, "periodization", levels)`, concatenated.

    `wavelet` is the name of an orthogonal PyWavelets filter, or a `pywt.Wavelet`. The
    coefficients run from the approximation through the details, coarsest first. If `p` is an
    image's shape they follow `pywt.wavedec2`: the approximation, then the horizontal, vertical
    and diagonal details of each level, each in row-major order.
    """

    name: str = static()
    filters: Filters = static()
    levels: int = static()

    def __init__(self, p: Size, wavelet: Any, levels: int = 5) -> None:
        grid, levels = as_grid(p), as_count(levels, "levels")
        _require_divisible(grid, levels)
        name, filters = _orthogonal_filters(wavelet)
        set_fields(self, grid=grid, name=name, filters=filters, levels=levels)

    def apply(self, v: Array) -> Array:
        return by_parts(self._synthesise, v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(self._analyse, u)

    def energies(self, w: Array) -> Array:
        # The atoms of a band are shifts of one atom, so its square acts as a filter on w.
        details: list[Array] = []
        for level in range(1, self.levels + 1):
            bands = [self.on_grid(w)]
            for axis in self.axes:
                pairs = [filter_bank.energies(band, self.filters, level, axis) for band in bands]
                bands = [pair[kind] for kind in (0, 1) for pair in pairs]
            details = bands[1:] + details
        return self._join([bands[0], *details])

    @jax.jit
    def _analyse(self, x: Array) -> Array:
        smooth = self.on_grid(x)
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
            grid = tuple(side >> level for side in self.grid)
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
        return bands[0].reshape(c.shape)

    def _join(self, bands: list[Array]) -> Array:
        batch = bands[0].shape[: -len(self.grid)]
        flat = [band.reshape(*batch, math.prod(band.shape[len(batch) :])) for band in bands]
        return jnp.concatenate(flat, -1)

    def describe(self) -> str:
        return f"{super().describe()}, {self.name!r}, levels={self.levels}"


@pytree
class Haar(Wavelet):
    """The Haar basis of steps: `Wavelet(p, "haar", levels)`."""

    def __init__(self, p: Size, levels: int = 5) -> None:
        super().__init__(p, "haar", levels)

    def describe(self) -> str:
        return f"{Basis.describe(self)}, levels={self.levels}"


def _require_divisible(grid: tuple[int, ...], levels: int) -> None:
    common = math.gcd(*grid)
    most = (common & -common).bit_length() - 1
    if levels <= most:
        return
    fewer = f"levels={most}{' or fewer' if most > 1 else ''}"
    if levels > 30:
        raise ValueError(f"levels={levels} is too many. Use {fewer if most else 'an even p'}.")
    block = 2**levels
    side = next(side for side in grid if side % block)
    below = side // block * block
    lengths = f"{below} or {below + block}" if below else str(block)
    raise ValueError(
        f"p must be a multiple of 2^levels = {block} along every axis for levels={levels}, "
        f"but {side} is not. Use a length of {lengths}{', or ' + fewer if most else ''}."
    )


def _orthogonal_filters(wavelet: Any) -> tuple[str, Filters]:
    advice = "Use 'haar' or one of the db, sym and coif families, such as 'sym4'."
    if isinstance(wavelet, str) and wavelet.lower() in pywt.wavelist(kind="discrete"):
        wavelet = pywt.Wavelet(wavelet)
    if not isinstance(wavelet, pywt.Wavelet):
        raise ValueError(f"wavelet {wavelet!r} is not a discrete wavelet of PyWavelets. {advice}")
    # PyWavelets' own flag will not do: it calls dmey orthogonal, which is off by 2e-3.
    low, high = np.array(wavelet.rec_lo), np.array(wavelet.rec_hi)
    shifts = np.arange(1 - len(low), len(low))
    defects = [
        (np.correlate(a, b, "full") - (a is b) * (shifts == 0))[shifts % 2 == 0]
        for a, b in ((low, low), (high, high), (low, high))
    ]
    if not np.max(np.abs(defects)) < 1e-9:
        raise ValueError(f"wavelet {wavelet.name!r} is not orthogonal. {advice}")
    return wavelet.name, (tuple(wavelet.rec_lo), tuple(wavelet.rec_hi))
