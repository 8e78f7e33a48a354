"""Whether a line stands above the noise at its own frequency: a constant false-alarm rate test.

The noise's level is estimated from the residual, and the line's power is set against it by an F
test, whose degrees of freedom are what that estimate is worth. By Lepski's rule the steadiest
estimate serves that the more local ones bear out: sigma, the level of white noise, a power law
through the neighbouring bins, or the level in a narrower window.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.separation.tones.grid import NEIGHBOURS, Grid
from jaxdantzig.separation.tones.model import Model
from jaxdantzig.separation.tones.polish import Point, own_share
from jaxdantzig.support.vectors import choose, reciprocal

# Each window's first and last bin beside the line, and whether it fits a slope. The first is the
# usual one. The others notice a resonance, and an edge on either side.
_WINDOWS = np.array([(-NEIGHBOURS, NEIGHBOURS, 1), (-6, 6, 1), (-10, 0, 0), (0, 10, 0)])
# The standard errors by which two levels must differ. More finds fainter tones, and more phantoms.
_CLEARLY = 2.0
# A line that other atoms could mimic almost wholly is still the sparser account, if it is strong.
_LEAST_SHARE = 0.1


class Level(NamedTuple):
    """The log of the noise's power, and the number of independent powers that it is worth."""

    log: Array
    worth: Array

    def excess(self, log: Array) -> Array:
        """The standard errors by which it is higher than that."""
        return (self.log - log) * jnp.sqrt(self.worth)

    def evidence(self, power: Array) -> Array:
        """-ln of the chance that noise has this power, by F with 2 and 2 `worth` degrees."""
        return self.worth * jnp.log1p(power * jnp.exp(-self.log) * reciprocal(self.worth))


class Verdict(NamedTuple):
    """Each line's evidence, and the variance of a white noise that would disturb it as much."""

    evidence: Array
    noise: Array


def detect(
    model: Model, g: Array, point: Point, logs: Array, sigma: Array, faintest: Array
) -> Verdict:
    """The verdict on a fit whose residual has this log spectrum. A sigma of 0 is unknown."""
    grid, lines, worth = model.grid, point.lines, model.worth(point)
    # The other atoms take a share of a line, and of the noise at its frequency.
    share = jnp.ones_like(lines.bins)
    if model.others is not None:
        share = jnp.maximum(
            own_share(model.others, g[: model.others.shape[1]], point), _LEAST_SHARE
        )
    power = share * point.rise_without() / grid.numbers
    white = Level(jnp.log(point.cost * reciprocal(grid.numbers * worth)), worth)
    # A fitted line takes the noise out of its main lobe.
    is_noise = ~grid.near(lines.bins, lines.is_tone, 1) & ~grid.at_ends(grid.bins)
    logs += 0 if grid.is_even else jnp.log(grid.values / worth)  # There it takes some everywhere.
    windows = _local_levels(grid, logs, is_noise, lines.bins)
    windows = Level(windows.log - jnp.log(share)[None], jnp.minimum(windows.worth, white.worth))
    is_higher = windows.excess(windows.log[:1]) > _CLEARLY / 2
    highest = jnp.argmax(jnp.where(is_higher, windows.log, -jnp.inf), axis=0)[None]
    local = Level(*(jnp.take_along_axis(part, highest, 0)[0] for part in windows))
    # A level that prevails for being the highest errs upwards, so it counts for more than its bins.
    local = local._replace(worth=jnp.sqrt(local.worth * windows.worth[0]))

    # Bartlett's test: only in a flat spectrum is the geometric mean that of white noise.
    is_used = is_noise & grid.in_band
    count = jnp.sum(is_used, dtype=logs.dtype)
    total = jnp.sum(logs, where=is_used)
    mean = Level(total * reciprocal(count), jnp.minimum(count * grid.duty / FINENESS, worth))
    is_white = jnp.abs(mean.excess(white.log)) < _CLEARLY
    is_white &= jnp.all(windows.excess(white.log) < _CLEARLY, axis=0)
    level = choose(is_white, white, local)
    is_known = is_white & (white.excess(2 * jnp.log(sigma)) < _CLEARLY)
    evidence = jnp.maximum(level.evidence(power), jnp.where(is_known, power / sigma**2, 0))
    noise = jnp.maximum(jnp.exp(level.log), jnp.where(is_white, sigma**2, 0)) / share
    return Verdict(jnp.where((power > faintest) & ~jnp.isnan(evidence), evidence, 0), noise)


def _local_levels(grid: Grid, logs: Array, is_noise: Array, bins: Array) -> Level:
    """A row for each window, by regressing the log spectrum on the log frequency."""
    steps = (
        np.arange(-FINENESS * NEIGHBOURS, FINENESS * NEIGHBOURS + 1, dtype=grid.dtype) / FINENESS
    )
    first, last, has_slope = _WINDOWS.T[..., None]
    inside = ((first <= steps) & (steps <= last)).astype(grid.dtype)
    around = bins[:, None] + steps[None]
    at = grid.index(around)
    is_used = is_noise.at[at].get(mode="fill", fill_value=False)

    def abscissa(f: Array) -> Array:
        """Half the rate is an end like 0."""
        above = jnp.maximum(grid.top - jnp.abs(f), 0.5) if grid.is_even else 1
        return jnp.log(jnp.maximum(jnp.abs(f), 0.5) / above)

    x, y = abscissa(around) - abscissa(bins)[:, None], jnp.take(logs, at, mode="clip")
    terms = jnp.where(is_used[None], jnp.stack([jnp.ones_like(x), x, y, x * x, x * y]), 0)
    sums = jnp.einsum("ws,tks->twk", inside / FINENESS, terms, precision=lax.Precision.HIGHEST)
    count, sx, sy, sxx, sxy = sums
    ratio = jnp.where(has_slope > 0, sx * reciprocal(sxx), 0)
    worth = jnp.maximum(count - ratio * sx, 0)
    # The log of an exponential variable has the variance pi^2 / 6.
    return Level((sy - ratio * sxy) * reciprocal(worth), worth * grid.duty * (6 / np.pi**2))
