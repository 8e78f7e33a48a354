"""A fixed number of places for spectral lines: tones of any frequency."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

_TURN = 2.0**32


class Lines(NamedTuple):
    """Line k is (a + ib) exp(2 pi i f t) at the times t of `Tones`; in real data, its real part.

    Its frequency is f = anchor / 2^32 + offset / p. The product of an integer anchor and t wraps
    at whole cycles without rounding, so phases keep their precision however long the signal.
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

    def bins(self, p: int) -> Array:
        """The frequencies, in cycles in p samples."""
        return self.anchor.astype(self.values.dtype) * (p / _TURN) + self.values[2]

    def added(self, frequency: Array, amplitude: Array, gain: Array, owner: Array) -> "Lines":
        """With one more line in the first empty place. The frequency is in [-1/2, 1/2)."""
        here = jnp.arange(len(self.owner)) == jnp.argmin(self.owner)
        values = jnp.stack([amplitude.real, amplitude.imag, jnp.zeros_like(gain)])
        return Lines(
            jnp.where(here[None], values[:, None], self.values),
            jnp.where(here, (frequency * _TURN).astype(jnp.int32), self.anchor),
            jnp.where(here, gain, self.gain),
            jnp.where(here, owner.astype(jnp.int32), self.owner),
        )

    def only(self, kept: Array) -> "Lines":
        """With the other places emptied."""
        return self._replace(
            values=jnp.where(kept[None], self.values, 0), owner=jnp.where(kept, self.owner, -1)
        )

    def waves(self, p: int) -> Array:
        """exp(2 pi i f t), with a row for each place."""
        dtype, times = self.values.dtype, jnp.arange(p, dtype=jnp.int32)[None] - p // 2
        cycles = (self.anchor[:, None] * times).astype(dtype) / _TURN
        angle = 2 * math.pi * (cycles + self.values[2, :, None] * (times.astype(dtype) / p))
        return lax.complex(jnp.cos(angle), jnp.sin(angle))

    def signal(self, p: int, is_real: bool) -> Array:
        """The sum of the lines."""
        total = jnp.matmul(self.amplitude, self.waves(p), precision=lax.Precision.HIGHEST)
        return total.real if is_real else total
