"""The exact squared norms of wavelets under a convolution."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.bases.bands import Run, Wavelets, scaled
from jaxdantzig.operators.bases.filter_bank import wrapped
from jaxdantzig.operators.convolution import Convolution, convolve, extend
from jaxdantzig.support.arrays import matmul, with_precision
from jaxdantzig.support.vectors import squared

# The most entries in the atoms near the ends of an axis, or in their Gram matrices. More would
# serve longer kernels, and take longer than the solve.
MOST_ENTRIES = 2**25
_CHUNK_ENTRIES = 2**17


class _Axis(NamedTuple):
    """An axis with its middle taken out, where the atoms of a band have one norm under X."""

    side: int
    taps: np.ndarray  # Each band's atom, on the shortened period.
    atoms: np.ndarray  # A band and a start for each atom that is left.
    stand_ins: list[np.ndarray]  # For each band and each of its atoms, one of those.

    def map(self, function: Callable[[Array], Array], width: int, real: np.dtype) -> list[Array]:
        """For each band, the function of its atoms that are left."""

        def of_atom(atom: Array) -> Array:
            at = (jnp.arange(self.side, dtype=atom.dtype) - atom[1]) % self.taps.shape[1]
            return function(jnp.asarray(self.taps, real)[atom[0], at])

        batch = max(_CHUNK_ENTRIES // (self.side * width), 1)
        found = lax.map(jax.checkpoint(of_atom), self.atoms, batch_size=batch)
        return jnp.split(found, np.cumsum(np.bincount(self.atoms[:, 0]))[:-1])


def _shortened(runs: tuple[Run, ...], side: int, period: int, taps: int) -> _Axis:
    stride, longest = runs[0].starts.step, len(runs[0].taps)
    removed = max(side - longest - taps - 2 * stride, 0) // stride * stride
    shapes, atoms, stand_ins = [], [], []
    for band, run in enumerate(runs):
        shapes.append(wrapped(run.taps, period - removed))
        starts, dropped = np.array(run.starts), removed // run.starts.step
        atoms += [(band, start) for start in starts[: len(starts) - dropped]]
        every, inner = np.arange(len(starts)), np.searchsorted(starts, taps // 2)
        stand_ins.append(np.where(every < inner, every, np.maximum(every - dropped, inner)))
    return _Axis(side - removed, np.array(shapes), np.array(atoms, np.int32), stand_ins)


def blurred_energies(X: Convolution, B: Wavelets, real: np.dtype) -> Array | None:
    """The energies for any boundaries, or None for a volume or too long a kernel.

    In an image an atom is a product a b^T, and the kernel a sum of products f_r g_r^T. So the
    energy is sum_rs <f_r * a, f_s * a> <g_r * b, g_s * b>, from one Gram matrix for each a and b.
    """
    kernel = with_precision(X.kernel, real)
    along = zip(zip(*B.runs, strict=True), B.grid, B.period, kernel.shape, strict=True)
    axes = [_shortened(*axis) for axis in along]
    gram_size = kernel.shape[1] ** 2 if kernel.ndim > 1 else 1
    if kernel.ndim > 2 or any(len(a.atoms) * max(a.side, gram_size) > MOST_ENTRIES for a in axes):
        return None
    if kernel.ndim == 1:
        bands = axes[0].map(lambda a: squared(convolve(a, kernel, X.boundary)).sum(), 1, real)
    else:
        # Any unitary matrix splits the kernel. With its singular vectors the terms cancel least.
        right = jnp.linalg.svd(lax.stop_gradient(kernel))[2]
        filters = matmul(kernel, right.conj().T), right.T
        grams = [_grams(*pair, X.boundary, real) for pair in zip(axes, filters, strict=True)]
        bands = [matmul(a, b.T).real for a, b in zip(*grams, strict=True)]
    stand_ins = zip(*(axis.stand_ins for axis in axes), strict=True)
    whole = [band[np.ix_(*at)] for band, at in zip(bands, stand_ins, strict=True)]
    return jnp.concatenate([scaled(*pair, 2).ravel() for pair in zip(whole, B.runs, strict=True)])


def _grams(axis: _Axis, filters: Array, boundary: str, real: np.dtype) -> list[Array]:
    """For each atom, the flat Gram matrix of its convolutions with the columns of `filters`."""
    taps = len(filters)
    windows = np.add.outer(np.arange(axis.side), np.arange(taps)[::-1])

    def gram(atom: Array) -> Array:
        blurred = matmul(extend(atom, [(taps // 2, (taps - 1) // 2)], boundary)[windows], filters)
        return matmul(blurred.conj().T, blurred).ravel()

    return axis.map(gram, taps, real)
