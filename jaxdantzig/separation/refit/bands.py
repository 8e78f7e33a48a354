"""The atoms of a dictionary in bands, and averages over neighbours within a band."""

import functools
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.operators import Gabor, Operator, StationaryWavelet, Wavelet
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.support.vectors import pad

# Passes of the filter [1, 2, 1] / 4 over a band, shared among its axes. More average out the noise,
# and blur the edges of what is there.
_PASSES = 4


class Band(NamedTuple):
    """Consecutive atoms of one kind."""

    size: int
    is_complex: bool
    # Their shape as an array, if atoms next to each other in it are near in time and frequency.
    grid: tuple[int, ...] = ()
    is_redundant: bool = False


class Run(NamedTuple):
    """Consecutive bands that take the same kind of prior, and so are treated in one piece."""

    bands: tuple[Band, ...]

    @property
    def size(self) -> int:
        """The number of atoms."""
        return sum(band.size for band in self.bands)

    @property
    def is_redundant(self) -> bool:
        """Whether the atoms are a frame's."""
        return self.bands[0].is_redundant

    @property
    def has_neighbours(self) -> bool:
        """Whether any band has a grid."""
        return any(band.grid for band in self.bands)

    def membership(self, like: Array) -> Array:
        """A row for each atom, with a 1 in the column of its band."""
        count = len(self.bands)
        return jax.nn.one_hot(self.per_atom(range(count), jnp.int32), count, dtype=like.dtype)

    def per_atom(self, values: Iterable[Any], dtype: DTypeLike) -> Array:
        """A value for each band as one for each atom."""
        pairs = zip(self.bands, values, strict=True)
        return jnp.concatenate([jnp.full(band.size, value, dtype) for band, value in pairs])

    def pooled(self, values: Array, own: bool = True) -> Array:
        """Weighted means along the last axis over each atom's neighbours, and its `own` value.

        Beyond a band's edge the values count as 0. A band with no grid has no neighbours.
        """
        pieces, start = [], 0
        for grid, bands in itertools.groupby(self.bands, lambda band: band.grid):
            stop = start + sum(band.size for band in bands)
            pieces.append(_pooled(values[..., start:stop], grid, own))
            start = stop
        return jnp.concatenate(pieces, -1)


def _pooled(values: Array, grid: tuple[int, ...], own: bool) -> Array:
    x = values.reshape(-1, *grid)
    passes = max(_PASSES // len(grid), 1) if grid else 0
    for axis in [*range(1, x.ndim)] * passes:
        x = x / 2 + (pad(x, axis, 1, -1) + pad(x, axis, -1, 1)) / 4
    middle = (math.comb(2 * passes, passes) / 4**passes) ** len(grid)
    return x.reshape(values.shape) - (0 if own else middle * values)


def runs_of(B: Operator) -> list[Run]:
    """The runs of a dictionary, in the order of its coefficients."""
    blocks = leaves(B.whole if isinstance(B, HalfSpectrum) else B)
    bands = [band for block in blocks for band in _bands(block, isinstance(B, HalfSpectrum))]
    return [Run(tuple(run)) for _, run in itertools.groupby(bands, lambda band: band.is_redundant)]


def _bands(block: Operator, is_half_spectrum: bool) -> list[Band]:
    if isinstance(block, Gabor):
        count, bins, *others = block.layout
        grid = (count, bins // 2 + 1 if is_half_spectrum else bins, *others)
        return [Band(math.prod(grid), True, grid, True)]
    if isinstance(block, StationaryWavelet | Wavelet):
        is_redundant = isinstance(block, StationaryWavelet)
        return [Band(math.prod(grid), False, grid, is_redundant) for grid in block.band_shapes]
    return [Band(block.shape[1], block.is_complex)]


def least_norm(B: Operator, coef: Array) -> tuple[Array, Array]:
    """The coefficients with those of stationary wavelets spread evenly over their shifts.

    The selector turns a smooth band into a few spikes, whose variances would be no guide. Also
    returns how many shifts of each atom overlap, which independent draws must make up for.
    """
    blocks = leaves(B.whole if isinstance(B, HalfSpectrum) else B)
    sizes = [
        sum(band.size for band in _bands(block, isinstance(B, HalfSpectrum))) for block in blocks
    ]
    pieces = zip(blocks, jnp.split(coef, np.cumsum(sizes[:-1], dtype=int)), strict=True)
    spread, counts = zip(*itertools.starmap(_spread, pieces), strict=True)
    return jnp.concatenate(spread), jnp.concatenate(counts)


def _spread(block: Operator, coef: Array) -> tuple[Array, Array]:
    if not isinstance(block, StationaryWavelet):
        return coef, jnp.ones(len(coef), coef.real.dtype)
    overlap = overlaps(block, coef.real.dtype)
    return block.apply_adjoint(block.apply(coef)) / overlap, overlap


def overlaps(block: Operator, dtype: DTypeLike) -> Array:
    """How many times a wavelet counts in B B^H, beside one of a basis. For other atoms it is 1."""
    if isinstance(block, Wavelet) and block.boundary == "cut":
        along = ([np.broadcast_to(r.gains, len(r.starts)) for r in band] for band in block.runs)
        return jnp.asarray(
            np.concatenate([functools.reduce(np.kron, a) for a in along]) ** 2, dtype
        )
    if not isinstance(block, StationaryWavelet):
        return jnp.ones(block.shape[1], dtype)
    bands = zip(block.band_sizes, block.band_order, strict=True)
    counts = [jnp.full(size, 2 ** (len(block.grid) * level), dtype) for size, (level, _) in bands]
    # An atom that was cut has been scaled up to norm 1.
    return jnp.concatenate(counts) / (block.shares.astype(dtype) if block.boundary == "cut" else 1)
