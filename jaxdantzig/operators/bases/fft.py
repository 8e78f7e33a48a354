"""The complex FFT and the phase factors that the trigonometric bases are built from."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.support.vectors import times

TABLE_ENTRIES = 2**13  # The largest table of phases that is stored whole in a program.
LONG_TRANSFORM = 2**16  # From this length on, an FFT no longer fits in the cache.


def turn(z: Array, angles: float | np.ndarray) -> Array:
    """z_k exp(i k angles), where k counts along the axis of z that precedes those of `angles`.

    The phases come from tables, as sines and cosines would be evaluated at every step of a loop.
    Where one table would be long, z turns by a coarse one and then by a fine one.
    """
    axis = z.ndim - 1 - np.ndim(angles)
    count = z.shape[axis]

    def table(k: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.multiply.outer(k, angles)).astype(z.dtype)

    if count * np.size(angles) <= TABLE_ENTRIES:
        return times(z, table(np.arange(count)))
    step = _balanced_factor(count)
    segments = z.reshape(*z.shape[:axis], count // step, step, *np.shape(angles))
    coarse = times(segments, table(np.arange(0, count, step)[:, None]))
    return times(coarse, table(np.arange(step))).reshape(z.shape)


def _balanced_factor(count: int) -> int:
    return max(d for d in range(1, math.isqrt(count) + 1) if count % d == 0)


def holds_conjugates(indices: np.ndarray | None, layout: tuple[int, ...], bins: range) -> bool:
    """Whether some sinusoids, or all, include their conjugates. The axes `bins` are frequencies."""
    if indices is None:
        return True
    places = enumerate(np.unravel_index(indices, layout))
    negated = tuple(-k if axis in bins else k for axis, k in places)
    partners = np.ravel_multi_index(negated, layout, mode="wrap")
    return np.array_equal(np.sort(partners), np.sort(indices))


def fft(z: Array, *, inverse: bool = False) -> Array:
    """`jnp.fft.fft` or `ifft` along the last axis.

    XLA runs one long transform on one core and plans it anew on every call. So a long one, of
    length ab, is split as Cooley and Tukey do: b transforms of length a, then a of length b.
    """
    transform = jnp.fft.ifft if inverse else jnp.fft.fft
    length = z.shape[-1]
    a = _balanced_factor(length)
    if length < LONG_TRANSFORM or a < 16:
        return transform(z)
    b = length // a
    inner = transform(z.reshape(*z.shape[:-1], a, b).mT).mT
    angles = (2 if inverse else -2) * np.pi / length * np.arange(b)
    return transform(turn(inner, angles)).mT.reshape(z.shape)
