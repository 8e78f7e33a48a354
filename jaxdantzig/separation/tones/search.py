"""Which lines there are: stepwise regression on the peaks of the residual's periodogram.

The other blocks' atoms come in under a threshold that falls from the strongest correlation to the
noise, as in morphological component analysis. It waits while a peak is the stronger account.

The search is lenient at first, as tones hide each other until all are fitted. It then goes back to
the lines with the shortest description, and from there adds and drops single lines by their test.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.sensing.gaps import measured_rows
from jaxdantzig.separation.noise import white_noise_bound
from jaxdantzig.separation.tones.detection import Verdict, detect
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.separation.tones.model import Model
from jaxdantzig.separation.tones.periodogram import Periodogram
from jaxdantzig.separation.tones.polish import ROUGH, Point, polish
from jaxdantzig.support.vectors import choose, inner, reciprocal

# A peak is tried as a line from this share of the power that it needs. Less would take longer, and
# more would lose lines that stand out only once they and their neighbours are fitted.
_TRIED = 0.75
# At first the level around it counts only by this share. Less would fit more of a coloured noise,
# only to drop it, and more would miss a row of tones that raise each other's level.
_MASKED = 0.4
# Lines closer than this many bins cancel each other to mimic one that swells or fades. A line may
# also end this far outside its band, so that one at the edge is not lost to noise.
_RESOLUTION = 0.3
# Beside a block that can hold a trend, a peak comes first if it is this many times the strongest
# atom. At less, lines would take a trend or a step; at more, atoms would take more of the tones.
_HANDICAP = 2
# A broad peak that leaves this many times the noise's level is a chirp or a ringing note, and goes
# on the grid. At less, noise with a resonance would pass for one.
_FAR = 15


class Found(NamedTuple):
    """A fit, and what is known of it."""

    point: Point
    g: Array
    verdict: Verdict
    broad_peak: tuple[Array, Array]  # Its frequency in bins, and its power over its base.


class _Search(NamedTuple):
    found: Found
    lines: Lines
    g: Array
    threshold: Array
    on_grid: Array  # The frequencies whose atoms take what is neither a line nor noise.
    barred: Array  # Those from which a line has strayed, or has been dropped.
    is_lenient: Array
    debt: Array  # The nats by which the description is longer than at its shortest.
    trusted: Array  # The lines that it had then.
    unchanged: Array  # The last steps that changed nothing. The third of them is the exact fit.
    steps: Array


def find_lines(model: Model, y: Array, sigma: Array, start: Array | None) -> Found:
    """The significant lines. A sigma of 0 is unknown; `start` is the other atoms' u, if known."""
    grid, least = model.grid, model.grid.significance
    count, rounding = grid.numbers * grid.values, 4 * jnp.finfo(y.dtype).eps * jnp.linalg.norm(y)
    ceiling = white_noise_bound(y, measured_rows(model.design.X)) ** 2
    tapered, quietest = None, sigma**2
    if grid.is_even:
        taper = (np.hanning(grid.p + 2)[1:-1] * (8 / 3) ** 0.5).astype(grid.dtype)
        tapered = Periodogram.of(grid, taper * model.design.X.apply_adjoint(y))
        quietest = jnp.where(sigma > 0, quietest, jnp.min(tapered.level()))

    def step(s: _Search) -> _Search:
        before, v = s.found.point, s.found.g * reciprocal(s.g) * s.found.point.v
        error = jnp.where(s.is_lenient, 1, jnp.where(s.unchanged > 1, 0, ROUGH**2))
        point = polish(model.data(y, s.g), s.lines, v, error / count, rounding)
        lines, left = (
            point.lines,
            Periodogram.of(grid, model.design.X.apply_adjoint(point.residual)),
        )
        variance = (point.cost + rounding**2) / count
        noise = jnp.fmin(inner(point.residual, point.residual) / count, ceiling)
        noise = jnp.maximum(jnp.where(sigma > 0, sigma**2, noise), rounding**2 / count)
        faintest = jnp.maximum(ROUGH**2 * variance, rounding**2)
        verdict = detect(model, s.g, point, left.logs, sigma, faintest)
        is_sure, level = verdict.evidence > least, left.level()
        peaks = jnp.where(grid.in_band & ~s.on_grid & (left.power > faintest), left.peaks(), 0)
        tried = _candidates(model, s, lines, is_sure, peaks, level, variance, sigma)
        plateau, heights = left.prominence(grid, jnp.fmin(noise, ceiling + rounding**2))
        top = jnp.argmax(jnp.where(heights >= jnp.max(heights), left.power, 0))
        broad_peak = jnp.asarray(grid.bins)[top], heights[top]
        is_broad = (jnp.max(plateau) > least) & (variance > _FAR**2 * quietest)
        is_trend = (variance > _FAR**2 * noise) & ~model.is_held
        leftover = _leftover(model, lines, is_sure, peaks, level, noise, is_trend, is_broad)

        # The strongest of three accounts, as the sizes that atoms of norm 1 would have.
        line, rest = (jnp.sqrt(grid.numbers * jnp.max(powers)) for powers in (tried, leftover))
        other = jnp.max(jnp.abs(point.correlations), where=model.allowed(s.on_grid), initial=0)
        last = model.last_threshold(jnp.maximum(noise, rounding**2), s.g, s.on_grid)
        gain = model.worth(point) * jnp.log(before.cost / point.cost)
        more = lines.tones - before.lines.tones
        is_settled = (other <= 2 * last) & ((more != 0) | ~(gain > least / 4))
        needed = jnp.where(is_settled, 0, jnp.where(model.is_held, _HANDICAP, 1) * other)
        peak = jnp.maximum(line, rest)
        threshold = jnp.clip(s.threshold, other / 2, jnp.where(peak > needed, peak, other / 2))
        falls, is_late = (peak <= needed) & ~is_settled, s.steps > 8 * model.places

        debt = jnp.fmax(s.debt + least * more - gain, 0)
        trusted, strayed = lines.used & (s.trusted | (debt == 0)), _strayed(model, lines)
        is_lenient = s.is_lenient & ((line > needed) | falls | jnp.any(strayed)) & ~is_late
        is_kept = is_sure.at[0].set(True).at[1].max(model.is_held)
        scores = jnp.where(lines.used & ~is_kept & ~s.is_lenient, verdict.evidence, jnp.inf)
        worst = (jnp.arange(model.places) == jnp.argmin(scores)) & (scores < jnp.inf)
        refused = jnp.where(jnp.any(strayed), strayed, worst)
        dropped = refused | (s.is_lenient & ~is_lenient & lines.is_tone & ~trusted)
        may_grow = ~jnp.any(dropped) & ~is_late
        adds = may_grow & (line > needed)
        widens = may_grow & ~adds & ~s.is_lenient & (rest > needed)
        goes_on = jnp.any(dropped) | ((adds | widens | falls | s.is_lenient) & ~is_late)

        at, threshold = jnp.argmax(tried), jnp.maximum(threshold, last)
        grown = lines.added(at + grid.cycles[0], left.amplitude[at], jnp.argmax(grid.bands[:, at]))
        barred = s.barred & ~(falls & (other > 2 * last))  # Less is in a line's way after a fall.
        return _Search(
            Found(point, s.g, verdict, broad_peak),
            choose(adds, grown, lines.only(~dropped)),
            model.reweighted(s.g * point.v, point.correlations, threshold, s.on_grid),
            threshold,
            s.on_grid | grid.widened((leftover > 0) & widens) if grid.is_even else s.on_grid,
            barred | grid.near(lines.anchors, refused & lines.is_tone, 1),
            is_lenient,
            debt,
            trusted,
            jnp.where(goes_on, 0, s.unchanged + 1),
            s.steps + 1,
        )

    lines, nowhere, zero = model.first_lines(tapered), jnp.zeros(len(grid.bins), bool), jnp.int32(0)
    u, threshold = jnp.zeros(len(model.frequency), y.dtype), sigma + jnp.inf
    if start is not None:
        u, threshold = u.at[: len(start)].set(start), model.last_threshold(sigma**2, 0, nowhere)
    g, blank = model.reweighted(u, 0 * u, threshold, nowhere), lines.values[0]
    found = Found(Point.blank(model.data(y, g), lines), g, Verdict(blank, blank), (sigma, sigma))
    first = _Search(
        found, lines, g, threshold, nowhere, nowhere, zero == 0, 0 * sigma, lines.used, zero, zero
    )
    # Once it is late, each step that changes anything drops a line.
    return lax.while_loop(lambda s: s.unchanged < 3, step, first).found


def _candidates(
    model: Model,
    s: _Search,
    lines: Lines,
    is_sure: Array,
    peaks: Array,
    level: Array,
    variance: Array,
    sigma: Array,
) -> Array:
    """The peaks that may be tried as lines, and 0 elsewhere."""
    grid, tried = model.grid, _TRIED * model.grid.significance
    room, white = model.places - 2 - lines.tones, jnp.where(sigma > 0, sigma**2, jnp.inf)
    masked = _MASKED * level * jnp.any(lines.is_tone & ~is_sure)
    lenient = tried * jnp.maximum(jnp.minimum(white, variance), masked)
    # Where the samples are few, tones raise the level at every frequency. If tones were all that is
    # left, the strongest would have this power. They may take up half of the measurements.
    hidden = jnp.maximum(grid.values / room * level, tried * sigma**2)
    is_affordable = 3 * (lines.tones + 1) <= grid.numbers * grid.values / 2
    lenient = jnp.where(is_affordable, jnp.minimum(lenient, hidden), lenient)
    is_taken = s.barred | grid.near(lines.bins, lines.is_tone, _RESOLUTION)
    stands_out = peaks > jnp.where(s.is_lenient, lenient, tried * level)
    return jnp.where(stands_out & ~is_taken & ~grid.at_ends(grid.bins) & (room > 0), peaks, 0)


def _leftover(
    model: Model,
    lines: Lines,
    is_sure: Array,
    peaks: Array,
    level: Array,
    noise: Array,
    is_trend: Array,
    is_broad: Array,
) -> Array:
    """The peaks that are neither noise nor can be lines, with 0 elsewhere.

    Those are the side lobes of a tone that swells, a tone at half the rate or without a place, and,
    far above the noise, a broad peak or a trend.
    """
    grid, least = model.grid, model.grid.significance
    at_ends = grid.at_ends(grid.bins)
    is_slow = at_ends & (grid.bins < 1)
    is_beside = grid.near(lines.bins, lines.is_tone & is_sure, 1) | (at_ends & ~is_slow)
    is_full = jnp.all(lines.used[2:] & is_sure[2:])
    level *= jnp.where(is_full, _MASKED, jnp.where(is_beside, 1, jnp.inf))
    is_far = jnp.where(is_slow, is_trend, is_broad)
    needed = least * jnp.where(is_far, noise, jnp.maximum(level, noise))
    return jnp.where(grid.is_even & (peaks > needed), peaks, 0)


def _strayed(model: Model, lines: Lines) -> Array:
    """Which lines have left their band, or have run into a stronger one."""
    grid, bins, strength = model.grid, lines.bins, lines.is_tone * jnp.abs(lines.amplitude)
    at = grid.index(bins[:, None] + np.array([[-_RESOLUTION, _RESOLUTION]], grid.dtype))
    inside = grid.bands.at[lines.owner[:, None], at].get(mode="fill", fill_value=False).any(axis=1)
    is_close = jnp.abs(grid.wrapped(bins[:, None] - bins[None])) < _RESOLUTION
    crowded = jnp.any(is_close & (strength[None] > strength[:, None]), axis=1)
    return lines.is_tone & (~inside | grid.at_ends(bins) | crowded)
