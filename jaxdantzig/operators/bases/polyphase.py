"""All the levels of a 1-D wavelet transform as one product, by its polyphase matrix.

The atoms repeat after 2^levels samples. So each block of as many outputs is a window of the input
times one small matrix. That takes more arithmetic than a filter bank, and a tenth of its code.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.bases.bands import Run
from jaxdantzig.operators.selection import take
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import pad, times


class Polyphase(NamedTuple):
    """A linear map. An index beyond the input stands for a zero."""

    windows: np.ndarray  # For each block, the indices of its inputs.
    matrix: np.ndarray
    order: np.ndarray  # For each output, its place among those of the blocks.

    def __call__(self, v: Array) -> Array:
        """The map, on the last axis."""
        v = pad(v, -1, 0, 1) if self.windows.max() == v.shape[-1] else v
        blocks = matmul(take(v, self.windows), jnp.asarray(self.matrix, v.dtype))
        return take(
            blocks.reshape(*v.shape[:-1], self.windows.shape[0] * blocks.shape[-1]), self.order
        )


class Transform(NamedTuple):
    """The two maps, and the gain of each atom."""

    analysis: Polyphase
    synthesis: Polyphase
    gains: np.ndarray

    def analyse(self, x: Array) -> Array:
        """The products of x with the atoms."""
        return self._gained(self.analysis(x))

    def synthesise(self, c: Array) -> Array:
        """The sum of the atoms."""
        return self.synthesis(self._gained(c))

    def _gained(self, c: Array) -> Array:
        return times(c, self.gains.astype(c.dtype)) if np.any(self.gains != 1) else c


def polyphase(runs: list[Run], p: int, period: int | None) -> Transform:
    """The transform of p samples by these bands, whose atoms wrap around at `period` if given."""
    size, q = runs[0].starts.step, sum(len(run.starts) for run in runs)
    first = min(run.starts.start for run in runs)
    atoms = [(run, k) for run in runs for k in range(size // run.starts.step)]
    starts = [run.starts.start + k * run.starts.step - first for run, k in atoms]
    width = max(start + len(run.taps) for start, (run, _) in zip(starts, atoms, strict=True))
    matrix = np.zeros((width, size))
    for column, (start, (run, _)) in enumerate(zip(starts, atoms, strict=True)):
        matrix[start : start + len(run.taps), column] = run.taps

    places, column = [], 0
    for run in runs:
        block, within = np.divmod(np.arange(len(run.starts)), size // run.starts.step)
        places.append(block * size + column + within)
        column += size // run.starts.step
    order = np.concatenate(places)
    count = order.max() // size + 1
    samples = first + size * np.arange(count)[:, None] + np.arange(width)
    samples = samples if period is None else samples % period
    analysis = np.where((samples >= 0) & (samples < p), samples, p), matrix, order

    # Sample r of a block is row r - first + lag * size of the matrix of the block `lag` before it.
    lags = np.arange(first // size, -(-(first + width) // size))
    rows = np.arange(size) - first + size * lags[:, None]
    pieces = np.where(((rows >= 0) & (rows < width))[..., None], matrix[rows % width], 0)
    lag, columns = np.nonzero(pieces.any(axis=1))
    blocks = np.arange(-(-p // size))[:, None] - lags[lag]
    blocks = blocks if period is None else blocks % count
    atom_at = np.full((count + 1) * size, q)
    atom_at[order] = np.arange(q)
    windows = atom_at[np.where((blocks >= 0) & (blocks < count), blocks, count) * size + columns]
    synthesis = windows, pieces[lag, :, columns], np.arange(p)

    gains = np.concatenate([np.broadcast_to(run.gains, len(run.starts)) for run in runs])
    forth, back = (
        Polyphase(w.astype(np.int32), m, o.astype(np.int32)) for w, m, o in (analysis, synthesis)
    )
    return Transform(forth, back, gains)
