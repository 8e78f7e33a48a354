"""The least-squares periodogram of a residual.

A power is in the unit of a variance. In white noise it is sigma^2 times an exponential variable, at
every frequency and however the samples are timed and weighted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.separation.tones.grid import NEIGHBOURS, Grid
from jaxdantzig.support.vectors import reciprocal


class Periodogram(NamedTuple):
    """The best line at each frequency of the grid."""

    amplitude: Array
    power: Array
    logs: Array  # Raised so that in noise their mean is the log of the mean power.

    @classmethod
    def of(cls, grid: Grid, back: Array) -> "Periodogram":
        """Lomb and Scargle's from X^H residual, with a floating mean."""
        products, mirror = grid.spectrum(back), grid.mirror
        # What is left of a sinusoid that the samples cannot tell from the offset is rounding.
        least = np.finfo(grid.dtype).eps ** 0.5
        own = 1 + least - jnp.abs(grid.mean) ** 2
        determinant = grid.energy * jnp.maximum(own**2 - jnp.abs(mirror) ** 2, least * own)
        solved = (own * products - mirror * products.conj()) * reciprocal(determinant)
        power = jnp.maximum((solved.conj() * products).real, np.finfo(grid.dtype).tiny)
        return cls(grid.numbers * solved, power, jnp.log(power) + np.euler_gamma)

    def peaks(self) -> Array:
        """The powers, with each peak raised to its parabola's top, as aliases differ by little."""
        power, before, after = self.power, jnp.roll(self.power, 1), jnp.roll(self.power, -1)
        rise = (after - before) * ((after - before) * reciprocal(8 * (2 * power - before - after)))
        return power + jnp.where(power >= jnp.maximum(before, after), rise, 0)

    def level(self) -> Array:
        """The noise's power around each frequency, from the logs, which peaks hardly raise."""
        return _spread(jnp.exp(_smoothed(self.logs)), len(self.logs))

    def prominence(self, grid: Grid, floor: Array) -> tuple[Array, Array]:
        """In the bands, the level and the mean power around each frequency, over their base.

        The base is the higher of the lowest levels on its two sides, and at least `floor`.
        """
        levels = jnp.exp(_smoothed(self.logs))
        base = jnp.maximum(jnp.maximum(lax.cummin(levels), lax.cummin(levels, reverse=True)), floor)
        level, mean = (_spread(v / base, len(self.logs)) for v in (levels, _smoothed(self.power)))
        return level * grid.in_band, mean * grid.in_band


def _smoothed(values: Array) -> Array:
    """Means over stretches of half the neighbours, each of which overlaps the next by half."""
    step = FINENESS * NEIGHBOURS // 4
    starts, padding = np.arange(0, len(values), step) - step // 2, (step // 2, 3 * step // 2 - 1)
    counts = np.minimum(starts + 2 * step, len(values)) - np.maximum(starts, 0)
    sums = lax.reduce_window(values, 0.0, lax.add, (2 * step,), (step,), [padding])
    return sums / counts.astype(values.dtype)


def _spread(stretches: Array, length: int) -> Array:
    return jnp.repeat(stretches, FINENESS * NEIGHBOURS // 4)[:length]
