"""The atoms of a dictionary in bands, and averages over neighbours within a band."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.operators import Gabor, Operator, StationaryWavelet, Wavelet
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.halves import Halved

# Passes of the filter [1, 2, 1] / 4 over a band, shared among its axes. More average out the noise,
# and blur the edges of what is there.
_PASSES = 4


class Run(NamedTuple):
    """Consecutive bands that are treated alike, and so in one piece."""

    sizes: tuple[int, ...]
    is_complex: tuple[bool, ...]
    # The shape of each band, if atoms next to each other in it are near in time and frequency.
    grid: tuple[int, ...]

    def membership(self, like: Array) -> Array:
        """A row for each atom, with a 1 in the column of its band."""
        stops, atoms = np.cumsum(self.sizes), jnp.arange(sum(self.sizes))[:, None]
        return ((stops[None] - self.sizes <= atoms) & (atoms < stops[None])).astype(like.dtype)

    def pooled(self, values: Array) -> Array:
        """Weighted means over each atom's neighbours. Those beyond the band's edge count as 0."""
        x, zero = values.reshape(-1, *self.grid), jnp.zeros((), values.dtype)
        for axis in [*range(1, x.ndim)] * max(_PASSES // len(self.grid), 1):
            before, after = (
                lax.pad(x, zero, [(s, -s, 0) if k == axis else (0, 0, 0) for k in range(x.ndim)])
                for s in (1, -1)
            )
            x = x / 2 + (before + after) / 4
        return x.reshape(values.shape)


def runs_of(B: Operator) -> list[Run]:
    """The runs of a dictionary, in the order of its coefficients."""
    blocks = leaves(B.whole if isinstance(B, Halved) else B)
    bands = [band for block in blocks for band in _bands(block, isinstance(B, Halved))]
    groups = ((grid, list(run)) for grid, run in itertools.groupby(bands, lambda band: band[2]))
    return [
        Run(tuple(band[0] for band in run), tuple(band[1] for band in run), grid)
        for grid, run in groups
    ]


def _bands(block: Operator, is_halved: bool) -> Iterator[tuple[int, bool, tuple[int, ...]]]:
    if isinstance(block, Gabor):
        count, bins, *others = block.layout
        grid = (count, bins // 2 + 1 if is_halved else bins, *others)
        yield math.prod(grid), True, grid
    elif isinstance(block, StationaryWavelet | Wavelet):
        yield from ((math.prod(grid), False, grid) for grid in block.band_shapes)
    else:
        yield block.shape[1], block.is_complex, ()


def least_norm(B: Operator, coef: Array) -> tuple[Array, Array]:
    """The coefficients with those of stationary wavelets spread evenly over their shifts.

    The selector turns a smooth band into a few spikes, whose variances would be no guide. Also
    returns how many shifts of each atom overlap, which independent draws must make up for.
    """
    blocks = leaves(B.whole if isinstance(B, Halved) else B)
    sizes = [sum(band[0] for band in _bands(block, isinstance(B, Halved))) for block in blocks]
    pieces = zip(blocks, jnp.split(coef, np.cumsum(sizes[:-1], dtype=int)), strict=True)
    spread, counts = zip(*itertools.starmap(_spread, pieces), strict=True)
    return jnp.concatenate(spread), jnp.concatenate(counts)


def _spread(block: Operator, coef: Array) -> tuple[Array, Array]:
    if not isinstance(block, StationaryWavelet):
        return coef, jnp.ones(len(coef), coef.real.dtype)
    overlap = overlaps(block, coef.real.dtype)
    return block.apply_adjoint(block.apply(coef)) / overlap, overlap


def overlaps(block: Operator, dtype: DTypeLike) -> Array:
    """How many stationary wavelets stand for each one of a basis. For other atoms it is 1."""
    if not isinstance(block, StationaryWavelet):
        return jnp.ones(block.shape[1], dtype)
    dimensions = len(block.grid)
    levels = [block.levels, *np.repeat(np.arange(block.levels, 0, -1), 2**dimensions - 1)]
    bands = zip(block.band_shapes, levels, strict=True)
    return jnp.concatenate([jnp.full(math.prod(s), 2 ** (dimensions * j), dtype) for s, j in bands])
