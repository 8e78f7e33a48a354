"""Sinusoids between the DFT's bins."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import as_count
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.frames.clock import ACCURACY, Clock
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.arrays import by_parts, is_concrete, require_finite
from jaxdantzig.support.pytree import pytree, set_fields, static
from jaxdantzig.support.scalars import require_in_range
from jaxdantzig.support.units import refuse_astropy_time, refuse_units
from jaxdantzig.support.vectors import pad, times

# Frequencies to each bin of the DFT. A tone is then within 0.22 dB of its best pair of atoms; a
# finer grid has longer transforms and more nearly parallel atoms.
FINENESS = 4
# The span of uneven times is rounded up to one of this many steps in an octave, so that series of
# like spans share a compiled program. Fewer steps would make the grid needlessly fine.
_SPANS = 8
# The most cycles over the span of uneven times. The transforms then hold about a gigabyte.
_MOST_CYCLES = 2**21
MAX_TONES = 16


@pytree
class Tones(Operator):
    """Steady sinusoids of any frequency. `separate` fits their frequencies and reports them.

    The atoms are cos(2 pi f t) and then sin(2 pi f t), scaled to norm 1, at the times
    t = j - p // 2 and on a grid of frequencies four times as fine as the DFT's. They are real.

    With `times`, t is the time from the middle of their span, and there are about four frequencies
    to each cycle over the span. The atoms have norms near 1, and the last is a constant.

    Args:
        p: The signal's length, if it is evenly sampled.
        band: The lowest and the highest frequency, in the unit of `rate`. By default all, from 0
            to rate / 2. In complex data it holds the frequencies of either sign.
        rate: Samples a second, for frequencies in Hz. By default they are in cycles a sample.
        max_tones: The most tones that `separate` takes off the grid. Any others stay on it.
        times: The time of each sample, in any order, in place of `p` and `rate`. They need a
            `band`, and the frequencies are in cycles for each unit of time.

    >>> Tones(360, band=(40, 170), rate=360).shape
    (360, 1042)
    """

    p: int = static()
    band: tuple[float, float] = static()
    rate: float = static()
    max_tones: int = static()

    def __new__(
        cls,
        p: int | None = None,
        band: Any = None,
        rate: float | None = None,
        *,
        max_tones: int = MAX_TONES,
        times: Any = None,
    ) -> "Tones":
        return super().__new__(cls if times is None else UnevenTones)

    def __init__(
        self,
        p: int | None = None,
        band: Any = None,
        rate: float | None = None,
        *,
        max_tones: int = MAX_TONES,
        times: Any = None,
    ) -> None:
        if p is None:
            raise TypeError("Tones needs the signal's length p, or the times of its samples.")
        if np.ndim(p):
            raise ValueError(
                "Tones is for signals, so p must be a length. Give sampling times as times=."
            )
        if not is_concrete((band, rate)):
            raise TypeError("band and rate must be numbers that jit does not trace.")
        refuse_units(rate, "rate")
        require_in_range(rate, "rate", above=0)
        highest = 0.5 if rate is None else float(rate) / 2
        low, high = (0.0, highest) if band is None else _read_band(band)
        if high > highest:
            hint = " Give rate for a band in Hz." if rate is None else ""
            raise ValueError(
                f"band ends at {high:g}, above {highest:g}, which is half the sampling rate.{hint}"
            )
        set_fields(
            self,
            p=as_count(p, "p"),
            band=(low, high),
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

    @property
    def traits(self) -> Traits:
        return super().traits._replace(kind="tones")

    @property
    def is_even(self) -> bool:
        """Whether the samples are evenly spaced."""
        return True

    @property
    def bin_width(self) -> float | Array:
        """The frequency of one cycle over the duration."""
        return self.rate / self.p

    @property
    def clock(self) -> Clock:
        """The times of the samples."""
        return Clock.at((np.arange(self.p) - self.p // 2) / self.period)

    def cycles_and_signs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each atom's cycles in a period, and 1 for a cosine or -1 for a sine."""
        runs = [np.arange(run.start, run.stop) for run in (self.cosines, self.sines)]
        return np.concatenate(runs), np.repeat([1.0, -1.0], [len(run) for run in runs])

    def spectrum(self, u: Array, cycles: np.ndarray) -> Array:
        """sum_t u_t exp(-2 pi i f t) for a real u, at any whole numbers of cycles in a period."""
        cycles = self._folded(cycles)
        found = self._spectrum(u, np.abs(cycles).max() + 1)[..., np.abs(cycles).astype(np.int32)]
        return lax.complex(found.real, times(found.imag, np.sign(cycles).astype(u.dtype)))

    def lengths(self) -> np.ndarray:
        """The norms of the sinusoids of amplitude 1, in the order of the atoms."""
        cycles, signs = self.cycles_and_signs()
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
        cycles, signs = self.cycles_and_signs()
        kernel = times(self.spectrum(w, 2 * cycles).real, signs.astype(w.dtype))
        total = jnp.sum(w)
        # What is left of a sum that cancels is the rounding of its terms.
        rounding = max(32 * float(jnp.finfo(w.dtype).eps), ACCURACY)
        sums = jnp.where(total + kernel > rounding * total, total + kernel, 0)
        return times(sums, (0.5 / self.lengths() ** 2).astype(w.dtype))

    def _folded(self, cycles: np.ndarray) -> np.ndarray:
        """The cycles nearest to 0 that give the same samples."""
        return (cycles + self.period // 2) % self.period - self.period // 2

    def _synthesise(self, v: Array) -> Array:
        cycles, signs = self.cycles_and_signs()
        # `irfft` counts each frequency twice, but for 0 and the highest.
        share = np.where(2 * cycles % self.period == 0, 1, 0.5)
        v = times(v, (signs * share * self.period / self.lengths()).astype(v.dtype))

        def placed(part: Array, run: range) -> Array:
            return pad(part, -1, run.start, self.period // 2 + 1 - run.stop)

        count, half = len(self.cosines), self.p // 2
        spectrum = lax.complex(
            placed(v[..., :count], self.cosines), placed(v[..., count:], self.sines)
        )
        wave = jnp.fft.irfft(spectrum, self.period)
        return jnp.concatenate([wave[..., self.period - half :], wave[..., : self.p - half]], -1)

    def _spectrum(self, u: Array, count: int) -> Array:
        half, rest = self.p // 2, jnp.zeros((*u.shape[:-1], self.period - self.p), u.dtype)
        return jnp.fft.rfft(jnp.concatenate([u[..., half:], rest, u[..., :half]], -1))[..., :count]

    def _analyse(self, u: Array) -> Array:
        spectrum, cosines, sines = self._spectrum(u, self.cosines.stop), self.cosines, self.sines
        parts = (
            spectrum.real[..., cosines.start : cosines.stop],
            -spectrum.imag[..., sines.start : sines.stop],
        )
        return times(jnp.concatenate(parts, -1), (1 / self.lengths()).astype(u.dtype))

    def describe(self) -> str:
        return f"{self.p}, band=({self.band[0]:g}, {self.band[1]:g}), rate={self.rate:g}"


@pytree
class UnevenTones(Tones):
    """What `Tones(times=t, band=band)` makes. Its rate is p over the rounded span of the times."""

    ticks: Array
    rest: Array

    def __init__(
        self,
        p: Any = None,
        band: Any = None,
        rate: Any = None,
        *,
        max_tones: int = MAX_TONES,
        times: Any,
    ) -> None:
        if not is_concrete((band, times)):
            raise TypeError("times and band must not be traced. Pass the Tones itself through jit.")
        if band is None or rate is not None:
            raise ValueError(
                "With times, give band=(low, high) in cycles for each unit of time, and no rate: "
                "uneven samples have no highest frequency of their own."
            )
        band = _read_band(band)
        elapsed = _read_times(times, band[1])
        if p is not None and as_count(p, "p") != len(elapsed):
            raise ValueError(f"p is {p}, but there are {len(elapsed)} times. Leave p out.")
        span = 2 ** (math.ceil(_SPANS * math.log2(elapsed.max())) / _SPANS)
        if span * band[1] > _MOST_CYCLES:
            raise ValueError(
                f"band ends at {band[1]:g}, which is {elapsed.max() * band[1]:.3g} cycles over the "
                f"span of times, and the limit is about {_MOST_CYCLES:.3g}. Do their units agree?"
            )
        with jax.ensure_compile_time_eval():
            clock = Clock.at((elapsed - elapsed.max() / 2) / (FINENESS * span))
            ticks, rest = map(jnp.asarray, clock)
        set_fields(self, p=len(elapsed), band=band, rate=len(elapsed) / span)
        set_fields(self, max_tones=as_count(max_tones, "max_tones"), ticks=ticks, rest=rest)

    @property
    def cosines(self) -> range:
        run = super().cosines
        return range(max(run.start, 1), max(run.stop, 2))

    @property
    def sines(self) -> range:
        return self.cosines

    @property
    def shape(self) -> tuple[int, int]:
        return self.p, 2 * len(self.cosines) + 1

    @property
    def is_even(self) -> bool:
        return False

    @property
    def clock(self) -> Clock:
        return Clock(self.ticks, self.rest)

    def cycles_and_signs(self) -> tuple[np.ndarray, np.ndarray]:
        cycles, signs = super().cycles_and_signs()
        return np.append(cycles, 0), np.append(signs, 1)

    def lengths(self) -> np.ndarray:
        """The norms that the sinusoids have on average over their phase."""
        return np.sqrt(np.append(np.full(self.shape[1] - 1, self.p / 2), self.p))

    def _folded(self, cycles: np.ndarray) -> np.ndarray:
        return cycles

    def _synthesise(self, v: Array) -> Array:
        count = len(self.cosines)
        spectrum = pad(lax.complex(v[..., :count], -v[..., count:-1]), -1, self.cosines.start, 0)
        return (math.sqrt(2) * self.clock.synthesise(spectrum) + v[..., -1:]) / math.sqrt(self.p)

    def _spectrum(self, u: Array, count: int) -> Array:
        return self.clock.analyse(u, int(count))

    def _analyse(self, u: Array) -> Array:
        spectrum = math.sqrt(2) * self._spectrum(u, self.cosines.stop)[..., self.cosines.start :]
        parts = spectrum.real, -spectrum.imag, u.sum(-1, keepdims=True)
        return jnp.concatenate(parts, -1) / math.sqrt(self.p)

    def describe(self) -> str:
        return f"{self.p} times, band=({self.band[0]:g}, {self.band[1]:g})"


def _read_band(band: Any) -> tuple[float, float]:
    refuse_units(band, "band")
    if np.shape(band) != (2,):
        raise ValueError(f"band must be a pair of frequencies (low, high), not {band!r}.")
    for edge in band:
        require_in_range(edge, "each end of band", at_least=0)
    low, high = map(float, band)
    if low > high:
        raise ValueError(f"band must be (low, high), but {low:g} is above {high:g}.")
    return low, high


def _read_times(given: Any, highest: float) -> np.ndarray:
    """The time since the earliest, in float64 whatever JAX's precision."""
    refuse_astropy_time(given, "times")
    stamps = np.asarray(given)
    if stamps.dtype.kind not in "iuf":
        raise TypeError(
            f"times must be real numbers, but their dtype is {stamps.dtype}. Give dates as numbers "
            "in the band's unit, such as (t - t.min()) / np.timedelta64(1, 'D') for days."
        )
    if np.ma.is_masked(given):
        raise ValueError("times has masked entries. Leave those samples out.")
    if stamps.ndim != 1:
        raise ValueError(f"times must be a vector, but its shape is {stamps.shape}.")
    require_finite(stamps, "times")
    if not stamps.size or stamps.min() == stamps.max():
        raise ValueError("times must hold at least two different times.")
    if stamps.dtype.kind == "f" and (step := np.spacing(np.abs(stamps).max())) * highest > 0.01:
        warnings.warn(
            f"times are {stamps.dtype}, so rounded to {step:.3g}, which is {step * highest:.2g} "
            "cycles at the top of the band. Pass the original times as a NumPy array of float64.",
            stacklevel=3,
        )
    stamps = stamps.astype(np.longdouble)  # Counts of nanoseconds do not fit in float64.
    return (stamps - stamps.min()).astype(float)
