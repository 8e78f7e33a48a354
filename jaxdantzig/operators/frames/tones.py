"""Sinusoids between the DFT's bins."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import as_count
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.bases.fft import times
from jaxdantzig.support.arrays import by_parts, is_concrete
from jaxdantzig.support.pytree import pytree, set_fields, static
from jaxdantzig.support.scalars import require_in_range

# Frequencies to each bin of the DFT. A tone is then within 0.22 dB of its best pair of atoms; a
# finer grid has longer transforms and more nearly parallel atoms.
FINENESS = 4


@pytree
class Tones(Operator):
    """Steady sinusoids of any frequency. `separate` fits their frequencies and reports them.

    The atoms are cos(2 pi f t) and then sin(2 pi f t), scaled to norm 1, at the times
    t = j - p // 2 and on a grid of frequencies four times as fine as the DFT's. They are real.

    Args:
        p: The signal's length.
        band: The lowest and the highest frequency, in the unit of `rate`. By default all, from 0
            to rate / 2. In complex data it holds the frequencies of either sign.
        rate: Samples a second, for frequencies in Hz. By default they are in cycles a sample.
        max_tones: The most tones that `separate` takes off the grid. Any others stay on it.

    >>> Tones(360, band=(40, 170), rate=360).shape
    (360, 1042)
    """

    p: int = static()
    band: tuple[float, float] = static()
    rate: float = static()
    max_tones: int = static()

    def __init__(
        self, p: int, band: Any = None, rate: float | None = None, *, max_tones: int = 16
    ) -> None:
        if np.ndim(p):
            raise ValueError(f"Tones is for signals, so p must be a length, not {p!r}.")
        if not is_concrete((band, rate)):
            raise TypeError("band and rate must be numbers that jit does not trace.")
        require_in_range(rate, "rate", above=0)
        set_fields(
            self,
            p=as_count(p, "p"),
            band=_read_band(band, rate),
            rate=1.0 if rate is None else float(rate),
            max_tones=as_count(max_tones, "max_tones"),
        )

    @property
    def period(self) -> int:
        """The grid's frequencies are whole numbers of cycles in this many samples."""
        return FINENESS * self.p

    @property
    def cosines(self) -> range:
        """The cycles in a period of each cosine. A band between two of them gets the nearest."""
        low, high = (round(edge / self.rate * self.period, 6) for edge in self.band)
        inside = range(math.ceil(low), math.floor(high) + 1)
        return inside or range(round((low + high) / 2), round((low + high) / 2) + 1)

    @property
    def sines(self) -> range:
        """The same for the sines, without those that vanish at every sample."""
        start = max(self.cosines.start, 1)
        stop = min(self.cosines.stop, self.period // 2) if self.p > 1 else start
        return range(start, max(start, stop))

    @property
    def shape(self) -> tuple[int, int]:
        return self.p, len(self.cosines) + len(self.sines)

    def lengths(self) -> np.ndarray:
        """The norms of the sinusoids of amplitude 1, in the order of the atoms."""
        cycles, signs = self._cycles_and_signs()
        # The sum of cos(2 a t) over the samples is a Dirichlet kernel, turned if p is even.
        angle = 2 * np.pi * cycles / self.period
        ends = 2 * cycles % self.period == 0
        kernel = np.sin(self.p * angle) / np.where(ends, 1, np.sin(angle))
        kernel = np.where(ends, self.p, kernel * np.cos(angle * (1 - self.p % 2)))
        return np.sqrt((self.p + signs * kernel) / 2)

    def apply(self, v: Array) -> Array:
        return by_parts(self._synthesise, v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(self._analyse, u)

    def energies(self, w: Array) -> Array:
        cycles, signs = self._cycles_and_signs()
        doubled = np.minimum(2 * cycles, self.period - 2 * cycles)
        kernel = times(self._spectrum(w).real[doubled], signs.astype(w.dtype))
        total = jnp.sum(w)
        # What is left of a sum that cancels is the rounding of its terms.
        sums = jnp.where(total + kernel > 8 * jnp.finfo(w.dtype).eps * total, total + kernel, 0)
        return times(sums, (0.5 / self.lengths() ** 2).astype(w.dtype))

    def _cycles_and_signs(self) -> tuple[np.ndarray, np.ndarray]:
        runs = [np.arange(run.start, run.stop) for run in (self.cosines, self.sines)]
        return np.concatenate(runs), np.repeat([1.0, -1.0], [len(run) for run in runs])

    def _synthesise(self, v: Array) -> Array:
        cycles, signs = self._cycles_and_signs()
        # `irfft` counts each frequency twice, but for 0 and the highest.
        share = np.where(2 * cycles % self.period == 0, 1, 0.5)
        v = times(v, (signs * share * self.period / self.lengths()).astype(v.dtype))

        def placed(part: Array, run: range) -> Array:
            widths = (run.start, self.period // 2 + 1 - run.stop)
            return jnp.pad(part, [(0, 0)] * (v.ndim - 1) + [widths])

        count, half = len(self.cosines), self.p // 2
        spectrum = lax.complex(
            placed(v[..., :count], self.cosines), placed(v[..., count:], self.sines)
        )
        wave = jnp.fft.irfft(spectrum, self.period)
        return jnp.concatenate([wave[..., self.period - half :], wave[..., : self.p - half]], -1)

    def _spectrum(self, u: Array) -> Array:
        half, rest = self.p // 2, jnp.zeros((*u.shape[:-1], self.period - self.p), u.dtype)
        return jnp.fft.rfft(jnp.concatenate([u[..., half:], rest, u[..., :half]], -1))

    def _analyse(self, u: Array) -> Array:
        spectrum, cosines, sines = self._spectrum(u), self.cosines, self.sines
        parts = (
            spectrum.real[..., cosines.start : cosines.stop],
            -spectrum.imag[..., sines.start : sines.stop],
        )
        return times(jnp.concatenate(parts, -1), (1 / self.lengths()).astype(u.dtype))

    def describe(self) -> str:
        return f"{self.p}, band=({self.band[0]:g}, {self.band[1]:g}), rate={self.rate:g}"


def _read_band(band: Any, rate: float | None) -> tuple[float, float]:
    highest = 0.5 if rate is None else float(rate) / 2
    if band is None:
        return 0.0, highest
    if np.shape(band) != (2,):
        raise ValueError(f"band must be a pair of frequencies (low, high), not {band!r}.")
    for edge in band:
        require_in_range(edge, "each end of band", at_least=0)
    low, high = map(float, band)
    if low > high:
        raise ValueError(f"band must be (low, high), but {low:g} is above {high:g}.")
    if high > highest:
        hint = " Give rate for a band in Hz." if rate is None else ""
        raise ValueError(
            f"band ends at {high:g}, above {highest:g}, which is half the sampling rate.{hint}"
        )
    return low, high
