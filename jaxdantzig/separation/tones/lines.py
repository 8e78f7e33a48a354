"""A fixed number of places for spectral lines: tones of any frequency."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.operators.frames.clock import Clock
from jaxdantzig.operators.frames.tones import FINENESS
from jaxdantzig.support.arrays import matmul


class Lines(NamedTuple):
    """Line k is (a + ib) exp(2 pi i f t) at the times t of `Tones`; in real data, its real part.

    Its frequency is a point of the grid, the anchor, and an offset in bins. A bin is one cycle over
    the signal's duration.
    """

    values: Array  # a, b and the offset, as three rows.
    anchor: Array
    gain: Array  # About the norm of the measurements of the line at amplitude 1.
    owner: Array  # The number of its block among the `Tones` blocks, or -1 for an empty place.

    @classmethod
    def empty(cls, places: int, dtype: DTypeLike) -> "Lines":
        """No lines."""
        zeros = jnp.zeros(places, jnp.int32)
        return cls(jnp.zeros((3, places), dtype), zeros, jnp.ones(places, dtype), zeros - 1)

    @property
    def used(self) -> Array:
        """Which places hold a line."""
        return self.owner >= 0

    @property
    def amplitude(self) -> Array:
        """a + ib."""
        return lax.complex(self.values[0], self.values[1])

    @property
    def bins(self) -> Array:
        """The frequencies."""
        return self.anchor.astype(self.values.dtype) / FINENESS + self.values[2]

    def added(self, anchor: Array, amplitude: Array, gain: Array, owner: Array) -> "Lines":
        """With one more line in the first empty place."""
        here = jnp.arange(len(self.owner)) == jnp.argmin(self.owner)
        values = jnp.stack([amplitude.real, amplitude.imag, jnp.zeros_like(gain)])
        return Lines(
            jnp.where(here[None], values[:, None], self.values),
            jnp.where(here, anchor.astype(jnp.int32), self.anchor),
            jnp.where(here, gain, self.gain),
            jnp.where(here, owner.astype(jnp.int32), self.owner),
        )

    def only(self, kept: Array) -> "Lines":
        """With the other places emptied."""
        return self._replace(
            values=jnp.where(kept[None], self.values, 0), owner=jnp.where(kept, self.owner, -1)
        )

    def waves(self, clock: Clock) -> Array:
        """exp(2 pi i f t), with a row for each place, which is 0 if the place is empty."""
        turns = clock.turns(self.anchor, self.values.dtype)
        angle = 2 * math.pi * (turns + self.values[2, :, None] * self._time(clock))
        return jnp.where(self.used[:, None], lax.complex(jnp.cos(angle), jnp.sin(angle)), 0)

    def slopes(self, clock: Clock, is_real: bool) -> Array:
        """The derivatives of the lines' sum in their values, as rows."""
        waves = self.waves(clock)
        chirps = self.amplitude[:, None] * waves * (2j * math.pi * self._time(clock))
        slopes = jnp.concatenate([waves, 1j * waves, chirps])
        return slopes.real if is_real else slopes

    def signals(self, clock: Clock, blocks: int, is_real: bool) -> Array:
        """The sum of each block's lines, as rows."""
        owned = self.owner[None] == jnp.arange(blocks, dtype=jnp.int32)[:, None]
        total = matmul(jnp.where(owned, self.amplitude[None], 0), self.waves(clock))
        return total.real if is_real else total

    def _time(self, clock: Clock) -> Array:
        """A row of the times, from -1/2 to 1/2 over the duration."""
        return FINENESS * clock.turns(jnp.ones(1, jnp.int32), self.values.dtype)
