"""Which lines there are: one at a time from the residual's spectrum, and then all judged."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.separation.tones.grid import Grid
from jaxdantzig.separation.tones.lines import Lines
from jaxdantzig.separation.tones.polish import Data, own_share, polish
from jaxdantzig.support.vectors import choose, reciprocal

# About the chance that noise alone is reported as a tone. Less would lose more faint tones.
_FALSE_ALARMS = 0.01
# A new line starts at least this many bins from the others, or it would only split one of them.
_START_DISTANCE = 0.5
# While lines are being added, they are fitted to this share of sigma.
_ROUGH = 0.05
# The bins on either side of a line that show the noise there. More give a steadier level, and
# fewer follow a coloured spectrum more closely.
_NEIGHBOURS = 12
# A line that other atoms could mimic almost wholly is still the sparser account, if it is strong.
_LEAST_SHARE = 0.1


class Found(NamedTuple):
    """The lines, and the zone where something stands out that no line fits."""

    lines: Lines
    unsteady: Array


def significance(p: int) -> float:
    """The multiple of the noise level from which a line is taken as real."""
    return math.sqrt(2 * math.log(p / _FALSE_ALARMS))


def spectrum(data: Data, lines: Lines, v: Array) -> Array:
    """The residual's product with the measured exp(2 pi i f t), for f on the grid from 0 to 1."""
    p = data.X.shape[1]
    back, _ = data.correlated(data.y - data.measured(lines.signal(p, data.is_real), v))
    return jnp.fft.fft(jnp.roll(jnp.pad(back, (0, (FINENESS - 1) * p)), -(p // 2)))


def by_sign(grid: Grid, values: Array) -> Array:
    """A `spectrum` as a row for the positive frequencies and, in complex data, the negative."""
    both = jnp.stack([values, jnp.roll(values[::-1], 1)])
    return both[: 1 if grid.is_real else 2, : grid.size]


def add_lines(
    grid: Grid, data: Data, found: Found, chosen: Array, gains: Array, sigma: Array
) -> Found:
    """Add lines while one stands out from `data.y`, near a frequency that the selector chose.

    `chosen` has each block's zone, and `gains` the gain of a line at each frequency.
    """
    p, bins, nothing = grid.p, grid.bins(sigma), data.y[:0]
    signed = jnp.stack([bins] if grid.is_real else [bins, -bins])

    def attempt(carry: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        (lines, unsteady), attempts, _ = carry
        products = by_sign(grid, spectrum(data, lines, nothing))
        distance = grid.apart(signed[..., None], lines.bins(p)[None, None])
        taken = jnp.any(lines.used[None, None] & (distance < _START_DISTANCE), axis=-1)
        owners = chosen & grid.has_room(lines)[:, None]
        allowed = jnp.any(owners, axis=0) & ~unsteady & ~grid.at_ends(bins)
        scores = jnp.where(allowed[None] & ~taken, jnp.abs(products) * reciprocal(gains)[None], 0)
        side, at = jnp.divmod(jnp.argmax(scores), grid.size)
        stands_out = scores[side, at] > significance(p) * sigma
        frequency = signed[side, at] / p
        grown = lines.added(
            jnp.where(frequency < 0.5, frequency, -0.5),
            products[side, at] / (gains[at] ** 2).astype(products.dtype),
            gains[at],
            jnp.argmax(owners[:, at]),
        )
        grown, _ = polish(data, grown.only(grown.used & stands_out), nothing, _ROUGH * sigma)
        failed = stands_out & jnp.any(grid.strayed(grown))
        unsteady |= failed & (jnp.abs(bins - bins[at]) <= 1)
        return Found(choose(stands_out & ~failed, grown, lines), unsteady), attempts + 1, stands_out

    most = 2 * len(found.lines.owner)
    first = found, jnp.int32(0), jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[2] & (carry[1] < most), attempt, first)[0]


def settle(
    grid: Grid, data: Data, lines: Lines, sigma: Array, tol: Array
) -> tuple[Lines, Array, Array]:
    """Fit the lines together with the other atoms, until none is faint or has strayed.

    Also returns the other atoms' v and the residual's spectrum. A line must stand out from the
    spectrum around it as well as from sigma: what other blocks leave of a real signal is not white.
    """

    def round_(carry: tuple[Lines, Array, Array, Array]) -> tuple[Lines, Array, Array, Array]:
        lines, v = polish(data, *carry[:2], tol)
        left = spectrum(data, lines, v)
        # The other atoms take a share of the residual, and widen the amplitude's standard error.
        share = jnp.maximum(own_share(data, lines), _LEAST_SHARE)
        level = jnp.maximum(sigma / jnp.sqrt(share), _level_around(grid, lines, left) / share)
        strong = jnp.abs(lines.amplitude) * lines.gain > significance(grid.p) * level
        kept = lines.used & strong & ~grid.strayed(lines)
        return lines.only(kept), v, left, jnp.any(lines.used & ~kept)

    # Every round but the last drops a line, which bounds the loop.
    blank = jnp.zeros(FINENESS * grid.p, lines.amplitude.dtype)
    first = lines, jnp.zeros(grid.q, data.y.dtype), blank, jnp.asarray(True)
    return lax.while_loop(lambda carry: carry[3], round_, first)[:3]


def _level_around(grid: Grid, lines: Lines, left: Array) -> Array:
    """For each line, the sigma of white noise whose spectrum has the median found around it."""
    centres = jnp.round(FINENESS * lines.bins(grid.p)).astype(jnp.int32)
    steps = jnp.arange(-_NEIGHBOURS * FINENESS, _NEIGHBOURS * FINENESS + 1, dtype=jnp.int32)
    sizes = jnp.sort(jnp.abs(left[(centres[:, None] + steps[None]) % len(left)]), axis=1)
    rayleigh = math.sqrt(math.log(4 if grid.is_real else 2))
    return sizes[:, len(steps) // 2] / (rayleigh * lines.gain)
