"""One level of a periodic two-channel filter bank, aligned as in PyWavelets.

With a filter h of F taps, coefficient k is sum_j h_j x[(2k + j + 1 - F/2) mod length]. Each
function works along one axis, counted from the end, as a sum of shifted slices that XLA fuses
into a single loop. For a small image a matrix on either side compiles much sooner.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.selection import take

CONSTANT_INDICES = 2**16  # Up to this many indices, a constant compiles faster than a formula.

Filters = tuple[tuple[float, ...], tuple[float, ...]]


def split(x: Array, filters: Filters, axis: int) -> tuple[Array, Array]:
    """The approximation and the detail of x."""
    length, width = x.shape[axis], len(filters[0])
    wide = _periodic(x, 1 - width // 2, length + width - 2, axis)
    shifted = [lax.slice_in_dim(wide, j, j + length - 1, 2, axis) for j in range(width)]
    low, high = (_sum(h * part for h, part in zip(f, shifted, strict=True)) for f in filters)
    return low, high


def merge(low: Array, high: Array, filters: Filters, axis: int) -> Array:
    """The inverse of `split`: sample 2i + r gets h_(2j + r) times coefficient i + reach - j."""
    # A zero on each side makes the offset F/2 - 1 even, and then it is 2 * reach.
    taps = np.pad(filters, [(0, 0), (1, 1)]) if len(filters[0]) % 4 == 0 else np.array(filters)
    length, reach = low.shape[axis], taps.shape[1] // 4
    pair = [2 if k == axis else 1 for k in range(-low.ndim - 1, 0)]
    terms = []
    for band, h in zip((low, high), taps.astype(low.dtype), strict=True):
        wide = jnp.expand_dims(_periodic(band, -reach, length + 2 * reach, axis), axis)
        for start, both in enumerate(h.reshape(-1, *pair)[::-1]):
            terms.append(lax.slice_in_dim(wide, start, start + length, axis=axis - 1) * both)
    shape = list(low.shape)
    shape[axis] *= 2
    return _sum(terms).reshape(shape)


def split_image(x: Array, filters: Filters) -> list[Array]:
    """The approximation and the three details of an image, by a matrix on either side."""
    (down, across), (rows, columns) = _matrices(x, filters), (side // 2 for side in x.shape[-2:])
    both = jnp.einsum("ik,...kl,jl->...ij", down, x, across, precision=lax.Precision.HIGHEST)
    return [both[..., i : i + rows, j : j + columns] for j in (0, columns) for i in (0, rows)]


def merge_image(parts: list[Array], filters: Filters) -> Array:
    """The adjoint of `split_image`."""
    both = jnp.concatenate([jnp.concatenate(parts[k : k + 2], -2) for k in (0, 2)], -1)
    down, across = _matrices(both, filters)
    return jnp.einsum("ik,...ij,jl->...kl", down, both, across, precision=lax.Precision.HIGHEST)


def _matrices(image: Array, filters: Filters) -> list[np.ndarray]:
    """`split` along each axis, with the rows of the approximation first."""
    first = first_sample(filters, 1)
    return [
        np.array(
            [wrapped(np.array(h), side, first + k) for h in filters for k in range(0, side, 2)],
            image.dtype,
        )
        for side in image.shape[-2:]
    ]


def energies(w: Array, filters: Filters, level: int, axis: int) -> tuple[Array, Array]:
    """The sums of w against the squares of the approximation and detail atoms of a level.

    The sums are direct, so an atom whose samples all have weight zero gets exactly zero.
    """
    w = w.swapaxes(axis, -1)
    length, stride = w.shape[-1], 2**level
    atoms = cascade(filters, level)
    support = min(length, atoms.shape[1] + -atoms.shape[1] % stride)  # In whole strides.
    squares = np.array([wrapped(atom, support) ** 2 for atom in atoms], w.dtype)
    wide = _periodic(w, first_sample(filters, level), length + support - stride, -1)
    segments = wide.reshape(*w.shape[:-1], -1, stride)

    def filtered(square: np.ndarray) -> Array:
        pieces = enumerate(square.reshape(-1, *[1] * w.ndim, stride))
        total = _sum(segments[..., k : k + length // stride, :] * piece for k, piece in pieces)
        return total.sum(-1).swapaxes(axis, -1)

    return filtered(squares[0]), filtered(squares[1])


def cascade(filters: Filters, level: int) -> np.ndarray:
    """A level's two atoms, from their first sample to their last."""
    atoms = np.array(filters)
    for _ in range(level - 1):
        spaced = np.zeros((2, 2 * atoms.shape[1] - 1))
        spaced[:, ::2] = atoms
        atoms = np.array([np.convolve(atom, filters[0]) for atom in spaced])
    return atoms


def first_sample(filters: Filters, level: int) -> int:
    """Where the atoms of a level's first coefficients begin."""
    return (1 - len(filters[0]) // 2) * (2**level - 1)


def wrapped(atom: np.ndarray, period: int, start: int = 0) -> np.ndarray:
    """One period of an atom that begins at `start` and wraps around."""
    return np.bincount((start + np.arange(len(atom))) % period, atom, period)


def _periodic(x: Array, start: int, count: int, axis: int) -> Array:
    """`count` samples of the periodic extension of x, from `start`."""
    length = x.shape[axis]
    if (start, count) == (0, length):
        return x
    # A gather: XLA's loops over a concatenation compile and run far slower.
    arange: Any = np.arange if count <= CONSTANT_INDICES else jnp.arange
    return take(x, (arange(count, dtype=np.int32) + start) % length, axis)


def _sum(terms: Iterable[Array]) -> Array:
    return functools.reduce(lax.add, terms)
