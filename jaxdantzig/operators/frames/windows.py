"""Overlapping windows along the last axis, and their overlap-add."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from jaxdantzig.operators.selection import take
from jaxdantzig.support.arrays import real_dtype
from jaxdantzig.support.vectors import pad, scaled


class Windows(NamedTuple):
    """Windows sin(pi (j + 1/2) / size)^power, `hop` apart and centred on `length` samples.

    Nothing wraps round: a window that overhangs an end is cut there. Each is scaled to norm 1.
    Every centre lies inside the signal, as a window that only grazed it would become a spike.
    """

    length: int
    size: int
    hop: int
    power: int

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of windows."""
        return -(-self.length // self.hop)

    def cut(self, x: Array, exponent: int = 1) -> Array:
        """(..., length) to (..., count, size): x under each window, raised to `exponent`."""
        total = (self.count + self._overlap - 1) * self.hop
        padded = pad(x, -1, self._lead, total - self._lead - self.length)
        segments = padded.reshape(*x.shape[:-1], -1, self.hop)
        at = np.add.outer(np.arange(self.count), np.arange(self._overlap)).astype(np.int32)
        pieces = lax.collapse(take(segments, at, -2), x.ndim)
        return self._taper(pieces[..., : self.size], exponent)

    def join(self, pieces: Array) -> Array:
        """The adjoint of `cut`."""
        wide = pad(self._taper(pieces, 1), -1, 0, self._overlap * self.hop - self.size)
        segments = wide.reshape(*wide.shape[:-1], self._overlap, self.hop)
        last = self._overlap - 1
        shifted = (pad(segments[..., k, :], -2, k, last - k) for k in range(self._overlap))
        total = lax.collapse(functools.reduce(lax.add, shifted), pieces.ndim - 2)
        return total[..., self._lead : self._lead + self.length]

    @property
    def _overlap(self) -> int:
        """The hops that one window spans."""
        return -(-self.size // self.hop)

    @property
    def _lead(self) -> int:
        """By how many samples the first window overhangs."""
        return ((self.count - 1) * self.hop + self.size - self.length) // 2

    def _taper(self, pieces: Array, exponent: int) -> Array:
        window = np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size) ** self.power
        running = np.concatenate([[0], np.cumsum(window**2)])
        first = self._lead - self.hop * np.arange(self.count)
        start, stop = np.clip([first, first + self.length], 0, self.size)
        gains = (running[stop] - running[start])[:, None] ** -0.5
        real = real_dtype(pieces.dtype)
        for factors in (window, gains):
            pieces = scaled(pieces, (factors**exponent).astype(real))
        return pieces
