"""Random series with known parts, and the scores that the tasks share."""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter

import jaxdantzig as jd

N, PERIOD = 300, 12


def noise(rng: np.random.Generator, n: int, rho: float = 0.0) -> np.ndarray:
    """Stationary AR(1) noise of variance 1."""
    return lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 100))[100:]


def trend(rng: np.random.Generator, n: int, draw: int) -> np.ndarray:
    """In turn a spline, growth, a damped cycle and a saturating curve, over about 10 sigma."""
    x = np.linspace(0, 1, n)
    shapes = (
        CubicSpline(np.linspace(0, 1, 6), rng.normal(0, 4, 6))(x),
        np.exp(rng.uniform(2, 3) * x),
        8 * np.exp(-2 * x) * np.cos(rng.uniform(6, 14) * x),
        10 * np.log1p(rng.uniform(2, 8) * x),
    )
    return shapes[draw % len(shapes)]


def season(rng: np.random.Generator, n: int, growth: float) -> np.ndarray:
    """A random pattern, whose size changes by the share `growth` over the series."""
    pattern = np.cumsum(rng.normal(0, 2, PERIOD))
    return np.resize(pattern - pattern.mean(), n) * (1 + growth * np.linspace(-0.5, 0.5, n))


def covered(parts: jd.Separation, name: str, truth: np.ndarray) -> np.ndarray:
    """Where a part's 95% band holds the truth."""
    error = np.abs(np.asarray(parts.components[name]) - truth)
    return error <= 1.96 * np.asarray(parts.std.components[name])


def rms(error: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.asarray(error) ** 2)))
