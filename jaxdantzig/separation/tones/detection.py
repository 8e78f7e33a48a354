"""Whether a line stands above the noise at its own frequency: a constant false-alarm rate test.

The noise's level is estimated from the residual's spectrum, and the line's power is set against it
by an F test, whose degrees of freedom are what that estimate is worth. By Lepski's rule the
steadiest estimate serves that no more local one exceeds: the level of white noise, or else a power
law through the neighbouring bins, or else a narrow window's.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.separation.tones.grid import NEIGHBOURS, Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.support.vectors import reciprocal

# About the chance that noise alone is reported as a tone. Less would lose more faint tones.
_FALSE_ALARMS = 0.01
# Each window's first and last bin beside the line, and whether it fits a slope. The first is the
# usual one. The others notice a rise towards 0, a resonance, and an edge on either side.
_WIDE = (-NEIGHBOURS, NEIGHBOURS)
_WINDOWS = np.array(
    [(*_WIDE, True), (*_WIDE, False), (-6, 6, True), (-10, 0, False), (0, 10, False)]
)
# The standard errors by which a window must exceed the white level, and the usual window's. More
# would find fainter tones, and more phantoms.
_NOT_WHITE, _NOT_SMOOTH = 2.0, 1.0
# The same for Bartlett's test of a flat spectrum, whose standard error is 0.45 here.
_NOT_FLAT = 1.2
# A level that prevails for being the highest errs upwards, so it counts as this many values.
_PREVAILING = 10
# A fitted line takes the noise out of the spectrum within this many bins.
_GUARD = 1.0
# The variance of a mean of log powers, times the bins that it spans at four frequencies to a bin.
_LOG_VARIANCE = 1.3
# The variance of a vague prior on the power law's exponent, which keeps the regression defined.
_VAGUE = 400


class Level(NamedTuple):
    """The log of the noise's power, and the number of independent powers that it is worth."""

    log: Array
    worth: Array

    def least(self, errors: float) -> Array:
        """The log less so many standard errors."""
        return jnp.where(self.worth > 0, self.log - errors * lax.rsqrt(self.worth), -jnp.inf)

    def evidence(self, power: Array) -> Array:
        """-ln of the chance that noise has this power, by F with 2 and 2 `worth` degrees."""
        return self.worth * jnp.log1p(power * jnp.exp(-self.log) * reciprocal(self.worth))


def significance(grid: Grid | None) -> float:
    """The evidence that a line needs if it was sought in the bands of a grid, by Rice's formula."""
    bins = 0 if grid is None else grid.bands.any(axis=0).sum() / FINENESS
    single = -math.log(_FALSE_ALARMS)
    return single + math.log1p(bins * math.sqrt(single + math.log1p(bins)))


def detect(
    grid: Grid, logs: Array, lines: Lines, bins: Array, power: Array, expected: Array
) -> tuple[Array, Array]:
    """The evidence for these powers at these frequencies, and the noise's power there.

    `logs` is the log spectrum of what the lines leave, and `expected` the power that white noise
    of level sigma has in it at each of the frequencies.
    """
    is_free = ~grid.near(grid.bins, lines, _GUARD) & ~grid.at_ends(grid.bins)
    white, is_flat = _white_level(grid, logs, is_free)
    local = _local_levels(grid, logs, is_free, bins)
    if not grid.is_even:
        # Uneven samples spread what a line takes of the noise over the whole spectrum. One that is
        # chosen from a whole band takes more than its three values would.
        others = jnp.maximum(jnp.sum(lines.used, dtype=grid.dtype) - 1, 0)
        left = jnp.maximum(grid.values - 2 - others * significance(grid) / 2, 1)
        white, local = (
            Level(level.log + jnp.log(grid.values / left), jnp.minimum(level.worth, left))
            for level in (white, local)
        )
    is_white = is_flat & jnp.all(local.least(_NOT_WHITE) <= white.log, axis=0)
    by_sigma = jnp.where(white.least(_NOT_WHITE) <= jnp.log(expected), power / expected, 0)

    usual, prevails = Level(local.log[0], local.worth[0]), local.least(_NOT_SMOOTH) > local.log[:1]
    highest = jnp.max(jnp.where(prevails, local.log, local.log[:1]), axis=0)
    worth = jnp.minimum(usual.worth, jnp.where(highest > usual.log, _PREVAILING, jnp.inf))
    level = Level(jnp.where(is_white, white.log, highest), jnp.where(is_white, white.worth, worth))
    evidence = jnp.maximum(level.evidence(power), jnp.where(is_white, by_sigma, 0))
    return evidence, jnp.maximum(jnp.exp(level.log), jnp.where(is_white, expected, 0))


def _white_level(grid: Grid, logs: Array, is_free: Array) -> tuple[Level, Array]:
    """The mean power, and whether it is as near the geometric mean as in white noise."""
    count = jnp.sum(is_free, dtype=logs.dtype)
    mean = jnp.sum(jnp.where(is_free, logs, 0)) * reciprocal(count)
    ratios = jnp.where(is_free, jnp.exp(logs - mean - np.euler_gamma), 0)
    excess, worth = jnp.log(jnp.sum(ratios) * reciprocal(count)), count * grid.duty / FINENESS
    return Level(mean + excess, worth), excess * jnp.sqrt(worth) < _NOT_FLAT


def _local_levels(grid: Grid, logs: Array, is_free: Array, bins: Array) -> Level:
    """A row for each window, by regressing the log spectrum on the log frequency."""
    steps = np.arange(-FINENESS * NEIGHBOURS, FINENESS * NEIGHBOURS + 1, dtype=np.int32)
    first, last, has_slope = _WINDOWS.T[..., None]
    inside = ((FINENESS * first <= steps) & (steps <= FINENESS * last)).astype(grid.dtype)
    cycles = jnp.round(FINENESS * bins).astype(jnp.int32)[:, None] + steps[None]
    at = cycles - grid.cycles[0]
    is_used = (at >= 0) & (at < len(logs)) & jnp.take(is_free, at, mode="clip")

    def abscissa(f: Array) -> Array:
        """Half the rate is an end like 0."""
        above = jnp.maximum(grid.top - jnp.abs(f), 0.5) if grid.is_even else 1
        return jnp.log(jnp.maximum(jnp.abs(f), 0.5) / above)

    x = abscissa(cycles.astype(grid.dtype) / FINENESS) - abscissa(bins)[:, None]
    y = jnp.take(logs, at, mode="clip")
    terms = jnp.where(is_used[None], jnp.stack([jnp.ones_like(x), x, y, x * x, x * y]), 0)
    sums = jnp.einsum("ws,tks->twk", inside / FINENESS, terms, precision=lax.Precision.HIGHEST)
    count, sx, sy, sxx, sxy = sums
    ratio = jnp.where(has_slope > 0, sx / (sxx + 1 / _VAGUE), 0)
    worth = count - ratio * sx
    return Level((sy - ratio * sxy) * reciprocal(worth), worth * grid.duty / _LOG_VARIANCE)
