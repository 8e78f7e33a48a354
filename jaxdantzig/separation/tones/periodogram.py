"""The least-squares periodogram of a residual.

A power is in the unit of a variance: in white noise it is sigma^2 times an exponential variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.separation.tones.grid import NEIGHBOURS, Grid
from jaxdantzig.support.vectors import reciprocal, squared

# A sinusoid with less than this share of its energy left is not told from the offset or from 0.
_VANISHING = 1e-3


class Periodogram(NamedTuple):
    """The best line at each frequency of the grid, and the noise under it."""

    amplitude: Array
    power: Array  # 0 outside the bands.
    level: Array  # The noise's power in each stretch, from the logs, which peaks hardly raise.
    logs: Array  # ln |product|^2, raised so that in noise their mean is the log of the mean.

    @classmethod
    def of(cls, grid: Grid, back: Array) -> "Periodogram":
        """Lomb and Scargle's from X^H residual, with a floating mean if the times are uneven."""
        products = grid.spectrum(back.real if grid.is_real else back)
        own, mirror = 1 + _VANISHING - jnp.abs(grid.mean) ** 2, grid.mirror
        determinant = grid.energy * jnp.maximum(own**2 - jnp.abs(mirror) ** 2, _VANISHING * own)
        solved = (own * products - mirror * products.conj()) * reciprocal(determinant)
        logs = jnp.log(squared(products) + np.finfo(grid.dtype).tiny) + np.euler_gamma

        count = max(len(logs) // (FINENESS * NEIGHBOURS // 2), 1)
        width = -(-len(logs) // count)
        stretches = jnp.append(logs, logs[len(logs) - (count * width - len(logs)) :])
        level = jnp.repeat(jnp.exp(stretches.reshape(count, width).mean(axis=1)), width)
        level = level[: len(logs)] * reciprocal(grid.energy)
        return cls(grid.numbers * solved, (solved.conj() * products).real, level, logs)

    def peaks(self) -> Array:
        """The powers, with each peak raised to its parabola's top, as aliases differ by little."""
        power, before, after = self.power, jnp.roll(self.power, 1), jnp.roll(self.power, -1)
        rise = (after - before) * ((after - before) * reciprocal(8 * (2 * power - before - after)))
        is_peak = (power >= jnp.maximum(before, after)) & (jnp.minimum(before, after) > 0)
        return power + jnp.where(is_peak, rise, 0)
