"""One level of a periodic two-channel filter bank, aligned as in PyWavelets.

With a filter h of F taps, coefficient k is sum_j h_j x[(2k + j + 1 - F/2) mod length].
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig._arrays import matmul

Filters = tuple[tuple[float, ...], tuple[float, ...]]


def _correlate(x: Array, taps: np.ndarray, stride: int, start: int) -> Array:
    """out[k, c] = sum_j taps[j, c] x[(stride k + start + j) mod length], along the last axis."""
    length = x.shape[-1]
    at = (
        stride * jnp.arange(length // stride)[:, None] + start + jnp.arange(len(taps))[None]
    ) % length
    return matmul(x[..., at], jnp.asarray(taps, x.dtype))


def split(x: Array, filters: Filters, axis: int) -> tuple[Array, Array]:
    """The approximation and the detail of x along an axis."""
    taps = np.transpose(filters)
    out = _correlate(x.swapaxes(axis, -1), taps, 2, 1 - len(taps) // 2)
    return out[..., 0].swapaxes(axis, -1), out[..., 1].swapaxes(axis, -1)


def merge(low: Array, high: Array, filters: Filters, axis: int) -> Array:
    """The inverse of `split`."""
    import jax

    shape = list(low.shape)
    shape[axis] *= 2
    like = jax.ShapeDtypeStruct(tuple(shape), low.dtype)
    return jax.linear_transpose(lambda x: split(x, filters, axis), like)((low, high))[0]


def energies(w: Array, filters: Filters, level: int, axis: int) -> tuple[Array, Array]:
    """The sums of w against the squares of the approximation and detail atoms of a level."""
    atoms = np.array(filters)
    for _ in range(level - 1):
        spaced = np.zeros((2, 2 * atoms.shape[1] - 1))
        spaced[:, ::2] = atoms
        atoms = np.array([np.convolve(atom, filters[0]) for atom in spaced])
    length = w.shape[axis]
    wrapped = np.zeros((min(length, atoms.shape[1]), 2))
    np.add.at(wrapped, np.arange(atoms.shape[1]) % length, atoms.T)
    start = (1 - len(filters[0]) // 2) * (2**level - 1)
    out = _correlate(w.swapaxes(axis, -1), wrapped**2, 2**level, start)
    return out[..., 0].swapaxes(axis, -1), out[..., 1].swapaxes(axis, -1)
