"""A fixed number of places for spectral lines: tones of any frequency."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.frames.clock import Clock
from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import scaled


class Lines(NamedTuple):
    """Line k is (a + ib) exp(2 pi i f t) at the times t of `Tones`; in real data, its real part.

    Its frequency is a point of the grid, the anchor, and a shift in bins. A bin is one cycle over
    the signal's duration.

    The first two places are for the offset and the drift, which stay at the anchors 0 and 1. The
    drift has its exponential's Taylor polynomial of degree 2, so that it holds a slope exactly.
    """

    values: Array  # a, b and the shift, as three rows.
    anchor: Array
    owner: Array  # The number of its block among the `Tones` blocks, or -1 for an empty place.

    @property
    def is_tone(self) -> Array:
        """Which places hold a line that may leave its anchor."""
        return self.used.at[:2].set(False)

    @property
    def used(self) -> Array:
        """Which places hold a line."""
        return self.owner >= 0

    @property
    def tones(self) -> Array:
        """The number of tones."""
        return jnp.sum(self.is_tone, dtype=self.values.dtype)

    @property
    def amplitude(self) -> Array:
        """a + ib."""
        return lax.complex(self.values[0], self.values[1])

    @property
    def anchors(self) -> Array:
        """In bins."""
        return self.anchor.astype(self.values.dtype) / FINENESS

    @property
    def bins(self) -> Array:
        """The frequencies."""
        return self.anchors + self.values[2]

    def added(self, anchor: Array, amplitude: Array, owner: Array) -> "Lines":
        """With one more tone in the first empty place."""
        here = jnp.arange(len(self.owner)) == 2 + jnp.argmin(self.owner[2:])
        values = jnp.stack([amplitude.real, amplitude.imag, jnp.zeros_like(amplitude.real)])
        return Lines(
            jnp.where(here[None], values[:, None], self.values),
            jnp.where(here, anchor.astype(jnp.int32), self.anchor),
            jnp.where(here, owner.astype(jnp.int32), self.owner),
        )

    def only(self, kept: Array) -> "Lines":
        """With the other places emptied."""
        values, owner = jnp.where(kept[None], self.values, 0), jnp.where(kept, self.owner, -1)
        return Lines(values, self.anchor, owner)

    def slopes(self, clock: Clock, is_real: bool) -> Array:
        """The derivatives of the lines' sum in their values, as rows. Empty places have zeros."""
        dtype = self.values.dtype
        time = FINENESS * clock.turns(jnp.ones(1, jnp.int32), dtype)  # From -1/2 to 1/2.
        angle = 2 * math.pi * (clock.turns(self.anchor, dtype) + self.values[2, :, None] * time)
        is_drift = jnp.arange(len(angle))[:, None] == 1
        cosines = jnp.where(is_drift, 1 - angle**2 / 2, jnp.cos(angle))
        waves = jnp.stack([cosines, jnp.where(is_drift, angle, jnp.sin(angle))], axis=1)
        steady = self.used.astype(self.amplitude.dtype)
        chirp = jnp.where(self.is_tone, 2j * math.pi * self.amplitude, 0)
        factors = jnp.stack([steady, 1j * steady, chirp], axis=1)
        factors = jnp.stack([factors, 1j * factors], axis=2)
        # As a matrix product, since XLA would compute the waves again for each elementwise use.
        slopes = matmul(factors.real if is_real else factors, waves).swapaxes(0, 1)
        ramps = jnp.where(jnp.arange(3)[:, None, None] == 2, time[None], 1)
        return scaled(slopes, ramps).reshape(-1, time.shape[-1])

    def signals(self, slopes: Array) -> Array:
        """Each line's samples, as rows."""
        cosines, sines, _ = jnp.split(slopes, 3)
        return self.values[0, :, None] * cosines + self.values[1, :, None] * sines
