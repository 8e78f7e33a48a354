"""The complex FFT and the phase factors that the trigonometric bases are built from."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

TABLE_ENTRIES = 2**13  # The largest table of phases that is stored whole in a program.
LONG_TRANSFORM = 2**16  # From this length on, an FFT no longer fits in the cache.


def phases(count: int, angles: float | np.ndarray, dtype: DTypeLike) -> Array:
    """exp(i k angles) for k below `count`, along a new first axis.

    They come from tables, as sines and cosines would be evaluated at every step of a loop. A long
    table is the outer product of two short ones, which keeps large constants out of the program.
    """
    dtype = jnp.result_type(dtype, complex)

    def table(k: np.ndarray) -> Array:
        return jnp.asarray(np.exp(1j * np.multiply.outer(k, angles)).astype(dtype))

    if count * np.size(angles) <= TABLE_ENTRIES:
        return table(np.arange(count))
    step = 1 << (count.bit_length() // 2)
    product = table(np.arange(0, count, step)[:, None]) * table(np.arange(step)[None])
    return product.reshape(-1, *np.shape(angles))[:count]


def times(v: Array, factors: Array) -> Array:
    """v times factors that have only its trailing axes."""
    return v * jnp.broadcast_to(factors, v.shape)


def fft(z: Array, *, inverse: bool = False) -> Array:
    """`jnp.fft.fft` or `ifft` along the last axis.

    XLA runs one long transform on one core and plans it anew on every call. So a long one, of
    length ab, is split as Cooley and Tukey do: b transforms of length a, then a of length b.
    """
    transform = jnp.fft.ifft if inverse else jnp.fft.fft
    length = z.shape[-1]
    a = max(d for d in range(1, math.isqrt(length) + 1) if length % d == 0)
    if length < LONG_TRANSFORM or a < 16:
        return transform(z)
    b = length // a
    inner = transform(z.reshape(*z.shape[:-1], a, b).mT).mT
    angles = (2 if inverse else -2) * np.pi / length * np.arange(b)
    return transform(times(inner, phases(a, angles, inner.dtype))).mT.reshape(z.shape)
