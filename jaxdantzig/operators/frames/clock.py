"""Times in fixed point, and the non-uniform FFT at them.

The transform interpolates from a lattice twice as fine as the highest frequency needs, with a
Kaiser-Bessel kernel, and divides each frequency by the kernel's own transform.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.support.vectors import times

_BITS = 32
# The kernel's half-width in cells. Each cell gains two digits, and this many give twelve.
_REACH = 7
_SHAPE = 1.5 * math.pi
ACCURACY = 1e-11


class Clock(NamedTuple):
    """Times as (ticks + rest) / 2^32 of a period, in which each frequency has whole cycles.

    A product of integers wraps at whole cycles without rounding, so phases keep their precision
    in float32, however many cycles have passed.
    """

    ticks: Array
    rest: Array

    @classmethod
    def at(cls, periods: np.ndarray) -> "Clock":
        """The clock of times within a quarter of a period of 0."""
        ticks = np.floor(periods * 2.0**_BITS)
        return cls(ticks.astype(np.int32), periods * 2.0**_BITS - ticks)  # type: ignore[arg-type]

    def turns(self, cycles: Array, dtype: DTypeLike) -> Array:
        """The phases in turns, with a row for each number of cycles in a period."""
        whole = (cycles[:, None] * self.ticks[None]).astype(dtype)
        return (whole + cycles.astype(dtype)[:, None] * self.rest.astype(dtype)[None]) / 2.0**_BITS

    def synthesise(self, spectrum: Array) -> Array:
        """Re sum_k spectrum_k exp(2 pi i k t) at each time t, for k from 0."""
        count, dtype = spectrum.shape[-1], spectrum.real.dtype
        size, cells, weights = self._kernel(count, dtype)
        # `irfft` counts each frequency twice, but for 0.
        factors = size * np.where(np.arange(count), 0.5, 1) / _transform(count, size)
        lattice = jnp.fft.irfft(times(spectrum, factors.astype(spectrum.dtype)), size)
        return times(lattice[..., cells], weights).sum(-1)

    def analyse(self, u: Array, count: int) -> Array:
        """sum_t u_t exp(-2 pi i k t) for a real u, and for `count` values of k from 0."""
        size, cells, weights = self._kernel(count, u.dtype)
        spread = times(jnp.broadcast_to(u[..., None], u.shape + cells.shape[1:]), weights)
        lattice = jnp.zeros((*u.shape[:-1], size), u.dtype).at[..., cells].add(spread)
        spectrum = jnp.fft.rfft(lattice)[..., :count]
        return times(spectrum, (1 / _transform(count, size)).astype(spectrum.dtype))

    def _kernel(self, count: int, dtype: DTypeLike) -> tuple[int, Array, Array]:
        """The lattice's size, and the cells around each time with their weights."""
        shift = _BITS - (4 * count - 1).bit_length()
        size, steps = 2 ** (_BITS - shift), np.arange(1 - _REACH, _REACH + 1, dtype=np.int32)
        within = ((self.ticks & (2**shift - 1)).astype(dtype) + self.rest.astype(dtype)) / 2**shift
        squares = (within[:, None] - steps.astype(dtype)[None]) ** 2
        root = jnp.sqrt(jnp.maximum(_REACH**2 - squares, 1))
        # This is exp(shape (root - reach)) / root, without the difference's cancellation.
        weights = jnp.exp(-_SHAPE * squares / (root + _REACH)) / root
        return size, ((self.ticks >> shift)[:, None] + steps[None]) & (size - 1), weights


def _transform(count: int, size: int) -> np.ndarray:
    """The kernel's Fourier transform."""
    roots = np.sqrt(_SHAPE**2 - (2 * np.pi * np.arange(count) / size) ** 2)
    return 2 * np.pi * np.exp(-_SHAPE * _REACH) * np.i0(_REACH * roots)
