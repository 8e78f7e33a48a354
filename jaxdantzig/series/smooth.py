"""The smooth parts as sums of modes with independent Gaussian coefficients.

The logarithm of each mode's variance, over that of the noise, is linear in a few parameters, so a
part's spectrum is a power law whose level and slope are learned. The modes depend on no data. They
are tabulated on the host, where the phase of a late sample is exact.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# The most modes of a trend, harmonics of a season, and modes for its drift. More of them
# follow faster changes, and the time of a fit grows with the square of their sum.
_TREND_MODES, _HARMONICS, _DRIFT_MODES = 128, 84, 96
_BASELINE_MODES = 20  # The fewest under peaks, however wide those may be.
_SAMPLES_PER_MODE = 3  # What changes faster than this is left to the noise.
_DRIFTING_HARMONICS = 6  # The higher ones keep their amplitude and phase.
_PIVOT = 4.0  # The mode of a trend at which its level is stated.


class Parameter(NamedTuple):
    """A parameter of a spectrum: the mean of its normal prior, which is its start, and the sd."""

    mean: float
    sd: float
    is_level: bool = False
    is_trend: bool = False


# An integrated random walk has the slope 4, and a random walk 2. Wider priors follow rough and very
# smooth parts better, and let a trend pass for steps.
_TREND = Parameter(4.0, 12.0, is_level=True, is_trend=True), Parameter(4.5, 0.7)
_PATTERN = Parameter(6.0, 12.0, is_level=True), Parameter(2.0, 2.0)
_DRIFT = Parameter(0.0, 12.0, is_level=True), Parameter(2.0, 1.5), Parameter(2.5, 0.7)


class Modes(NamedTuple):
    """Modes, one in each row, and their prior."""

    shapes: np.ndarray
    features: np.ndarray  # log variance = features @ parameters.
    is_free: np.ndarray  # These have a flat prior.
    frequencies: np.ndarray  # In radians for each sample.
    parameters: np.ndarray  # A row for each `Parameter`.


def _modes(shapes: np.ndarray, features: Sequence, frequencies: np.ndarray, prior: tuple) -> Modes:
    columns = np.stack(np.broadcast_arrays(*features), axis=-1)
    return Modes(shapes, columns, np.zeros(len(shapes), bool), frequencies, np.array(prior, float))


def polynomials(n: int, count: int) -> Modes:
    """A constant, and for a count of 2 a line, with flat priors."""
    shapes = np.polynomial.legendre.legvander(np.linspace(-1, 1, n), 1).T[:count]
    return Modes(
        shapes, np.zeros((count, 0)), np.ones(count, bool), np.zeros(count), np.zeros((0, 4))
    )


def trend(n: int, widest: float = 0.0) -> Modes:
    """The modes of a free beam, which are those of an integrated random walk less its line.

    They are all straight at the ends, so four polynomials join the first four. A baseline
    changes more slowly than the `widest` peak on it, or it could swallow the peaks.
    """
    slow = max(int(n / widest), _BASELINE_MODES) if widest else n
    k = np.arange(1, min(n // _SAMPLES_PER_MODE, _TREND_MODES, slow) + 1)
    x, beta = (np.arange(n) + 0.5) / n, np.pi * (k[:, None] + 0.5)
    ends = np.exp(-beta * x) - (-1.0) ** k[:, None] * np.exp(-beta * (1 - x))
    beam = np.sqrt(2) * np.cos(beta * x + np.pi / 4) + ends
    curves = np.polynomial.legendre.legvander(2 * x - 1, 5).T[2:] * np.sqrt([[5], [7], [9], [11]])
    k = np.r_[1:5, k] + 0.5
    return _modes(np.r_[curves, beam], (1.0, -np.log(k / _PIVOT)), np.pi * k / n, _TREND)


def harmonics(period: float, shorter: Sequence[float]) -> np.ndarray:
    """The harmonics of a period, but for those that a shorter period has too."""
    numbers = np.arange(1, math.floor(period / 2) + 1)
    for other in shorter:
        own = numbers * other / period
        numbers = numbers[(np.abs(own - np.round(own)) > 1e-9) | (own > _HARMONICS)]
    return numbers[:_HARMONICS]


def _waves(n: int, period: float, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cosine and the sine of each harmonic, and the number of each. Nyquist's has no sine."""
    number, lag = np.repeat(numbers, 2), np.tile([0, np.pi / 2], len(numbers))
    number, lag = (v[(2 * number != period) | (lag == 0)] for v in (number, lag))
    angles = np.outer(2 * np.pi * number / period, np.arange(n)) - lag[:, None]
    return np.sqrt(2) * np.cos(angles), number


def pattern(n: int, period: float, numbers: np.ndarray) -> Modes:
    """A fixed pattern."""
    waves, number = _waves(n, period, numbers)
    return _modes(waves, (1.0, -np.log(number)), 2 * np.pi * number / period, _PATTERN)


def drift(n: int, period: float, numbers: np.ndarray) -> Modes:
    """Slow changes in the amplitude and the phase of the first harmonics."""
    waves, number = _waves(n, period, numbers[:_DRIFTING_HARMONICS])
    # Beyond one mode for each cycle, the side bands of neighbouring harmonics would overlap.
    wave, k = (v.ravel() for v in np.meshgrid(range(len(waves)), np.arange(1, n // period)))
    kept = np.argsort(k * np.sqrt(number[wave]), kind="stable")[:_DRIFT_MODES]
    wave, k = wave[kept].astype(int), k[kept]
    shapes = waves[wave] * np.sqrt(2) * np.cos(np.outer(np.pi * k / n, np.arange(n) + 0.5))
    features = 1.0, -np.log(number[wave]), -np.log(k)
    return _modes(shapes, features, 2 * np.pi * number[wave] / period, _DRIFT)


def joined(families: Sequence[Modes]) -> Modes:
    """Several families as one, each with its own parameters."""
    shapes, features, *rest = zip(*families, strict=True)
    stops = np.cumsum([0, *(own.shape[1] for own in features)])
    apart = [
        np.pad(own, [(0, 0), (a, stops[-1] - a - own.shape[1])])
        for own, a in zip(features, stops, strict=False)
    ]
    return Modes(*map(np.concatenate, (shapes, apart, *rest)))


def padded(modes: Modes, count: int, samples: int) -> Modes:
    """The same with zeros up to that many modes and samples."""
    more = max(count - len(modes.shapes), 0)
    shapes = np.pad(modes.shapes[:count], ((0, more), (0, samples - modes.shapes.shape[1])))
    features, is_free, frequencies = (
        np.pad(v[:count], [(0, more), (0, 0)][: v.ndim]) for v in modes[1:4]
    )
    return Modes(shapes, features, is_free, frequencies, modes.parameters)
