"""Which lines there are: stepwise regression on the peaks of the residual's periodogram."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.separation.tones.detection import detect, significance
from jaxdantzig.separation.tones.grid import Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.separation.tones.periodogram import Periodogram
from jaxdantzig.separation.tones.polish import Data, Fit, own_share, polish
from jaxdantzig.support.vectors import choose, inner, squared

# A peak is tried as a line from this share of the power that it needs. Less would take longer, and
# more would lose lines that stand out only once they and their neighbours are fitted.
_TRIED = 0.75
# In the first search, the level of its stretch counts only by this share. Less would fit more of a
# coloured noise, only to drop it, and more would miss a row of tones that raise each other's level.
_MASKED = 0.4
# A new line starts at least this many bins from the others, or it would only split one of them.
_START_DISTANCE = 0.5
# Until the lines are chosen, they are fitted to this share of sigma. A line must move the
# measurements by more, however quiet its part of the spectrum, or the error would pass for one.
_ROUGH = 0.1
# A line that other atoms could mimic almost wholly is still the sparser account, if it is strong.
_LEAST_SHARE = 0.1
# A line whose norm is this many sigmas needs no margin. Less would keep more of the other blocks'
# error, and more would lose more tones to them where there are too many to fit.
_LOUD = 50


class Found(NamedTuple):
    """A fit, and what it leaves."""

    fit: Fit
    left: Periodogram
    variance: Array  # The residual's.
    noise: Array  # For each line, the variance of a white noise that would disturb it as much.
    ends: Array  # Whether the atoms at each end of the spectrum stand above the noise.


class _Search(NamedTuple):
    found: Found
    trial: Lines
    barred: Array  # The frequencies from which a line has strayed.
    is_adding: Array
    calm: Array  # The last steps that changed no line. The second of them is the exact fit.
    steps: Array


def find_lines(
    grid: Grid, data: Data, lines: Lines, sigma: Array, tol: Array, is_first: Array, margin: Array
) -> Found:
    """Add lines while a peak stands out, then drop the faintest until all are significant.

    Unless it is loud, a line must have `margin` times the power that the test asks for.
    """
    least, places = significance(grid), len(lines.owner)

    def step(s: _Search) -> _Search:
        fit = polish(data, s.trial, s.found.fit.v, jnp.where(s.calm > 0, tol, _ROUGH * sigma))
        lines, left = fit.lines, Periodogram.of(grid, data.design.X.apply_adjoint(fit.residual))
        variance = inner(fit.residual, fit.residual) / (grid.numbers * grid.values)
        scores, noise, ends = _judged(grid, data, fit, left.logs, sigma, margin)

        lenient = jnp.maximum(jnp.minimum(sigma**2, variance), _MASKED * left.level)
        needed = _TRIED * least * jnp.where(is_first, lenient, left.level)
        is_open = (left.power > jnp.maximum(needed, (_ROUGH * sigma) ** 2)) & ~s.barred
        grown, has_grown = _grown(grid, lines, left, is_open)

        strayed = grid.strayed(lines)
        is_tidy = ~jnp.any(strayed)
        is_adding = s.is_adding & (has_grown | ~is_tidy) & (s.steps < 3 * places)
        faintest = (jnp.arange(places) == jnp.argmin(scores)) & (scores < least) & ~is_adding
        dropped = jnp.where(is_tidy, faintest, strayed)
        anchors = lines._replace(values=jnp.zeros_like(lines.values))
        return _Search(
            Found(fit, left, variance, noise, ends),
            choose(is_adding & is_tidy, grown, lines.only(~dropped)),
            s.barred | grid.near(grid.bins, anchors.only(strayed), 1),
            is_adding,
            jnp.where(is_adding | jnp.any(dropped), 0, s.calm + 1),
            s.steps + 1,
        )

    blank, zero = jnp.zeros_like(grid.energy), jnp.int32(0)
    v, W = jnp.zeros(len(data.g), data.y.dtype), jnp.zeros((3 * places, 3 * places), grid.dtype)
    left = Periodogram(lax.complex(blank, blank), blank, blank, blank)
    found = Found(Fit(lines, v, data.y, W), left, tol, lines.gain, jnp.zeros(2, bool))
    first = _Search(
        found, lines, jnp.asarray(grid.at_ends(grid.bins)), jnp.asarray(True), zero, zero
    )
    # Adding is bounded by its steps, and after that one step in two drops a line.
    return lax.while_loop(lambda s: s.calm < 2, step, first).found


def _grown(grid: Grid, lines: Lines, left: Periodogram, is_open: Array) -> tuple[Lines, Array]:
    """The lines with one more at the highest open peak, and whether there is such a peak."""
    owners = grid.bands & (grid.counts(lines) < grid.room)[:, None]
    is_open &= jnp.any(owners, axis=0) & ~grid.near(grid.bins, lines, _START_DISTANCE)
    at = jnp.argmax(jnp.where(is_open, left.peaks(), 0))
    gain = jnp.sqrt(grid.energy[at] / grid.numbers)
    owner = jnp.argmax(owners[:, at])
    return lines.added(at + grid.cycles[0], left.amplitude[at], gain, owner), is_open[at]


def _judged(
    grid: Grid, data: Data, fit: Fit, logs: Array, sigma: Array, margin: Array
) -> tuple[Array, Array, Array]:
    """The evidence for each line, and the `noise` and `ends` of `Found`."""
    lines, share = fit.lines, jnp.ones_like(fit.lines.gain)
    if (grid.owner < 0).any():
        # The other atoms take a share of a line, and of the noise at its frequency.
        share = jnp.maximum(own_share(data, lines), _LEAST_SHARE)
    # The atoms at the two ends are judged as two more lines, at known frequencies.
    ends = jnp.sum(jnp.where(grid.end_atoms, squared(data.g * fit.v)[None], 0), axis=1)
    bins = jnp.append(grid.wrapped(lines.bins), np.array([0.5, grid.bins[-1] - 0.5], grid.dtype))
    rise = share * fit.rise_without()
    rise = jnp.where(rise > (_LOUD * sigma) ** 2, rise, rise / margin)
    power = jnp.append(rise, ends) / grid.numbers
    unit = jnp.append(share * grid.numbers * lines.gain**2, grid.energy[np.array([1, -1])])
    scores, level = detect(grid, logs, lines, bins, power * unit, sigma**2 * unit)
    scores = jnp.where((power > (_ROUGH * sigma) ** 2) & ~jnp.isnan(scores), scores, 0)
    noise = (level / unit)[:-2] / share
    return jnp.where(lines.used, scores[:-2], jnp.inf), noise, scores[-2:] > significance(None)
