"""AR(1) noise with gaps.

A measurement is linked to the last one, with the correlation rho, or rho^2 across a gap of one
sample. Across a longer gap the two are taken for independent. For innovations of variance 1, the
precision W of such a chain has

    x^T W x / (1 - rho^2) = sum over the links of phi / (1 - phi^2) (change of x)^2
                          + sum over both sides of each sample of (1 - phi) / (1 + phi) x^2 / 2,

where phi is the correlation of that link or on that side. So five Gram matrices give that of any
rho, and none of the terms cancel.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Identity, Operator
from jaxdantzig.operators.sensing.gaps import Gaps, measured_rows
from jaxdantzig.support.vectors import pad, times

# So many changes by the least amount show that a series was rounded to it. With fewer, the steps
# of a clean signal would pass for rounding.
_ROUNDED_CHANGES = 8
_MEDIAN_SQUARE = 0.455  # Of a standard normal variable.


def is_sampled(X: Operator) -> bool:
    """Whether the measurements are the signal's own samples."""
    return isinstance(X, Identity | Gaps)


def _shifted(v: Array, lag: int) -> Array:
    """The value that many samples earlier, or 0."""
    return pad(v, -1, lag, -lag)


class Chain(NamedTuple):
    """1 for each measurement, and for each that is linked to the one 1 or 2 samples before it."""

    seen: Array
    links: Array
    sides: Array  # How many of each sample's sides have no link, a link of 1, and one of 2.

    @classmethod
    def of(cls, X: Operator, dtype: jnp.dtype, is_white: Array | bool) -> "Chain":
        seen = measured_rows(X).astype(dtype)
        before = _shifted(seen, 1)
        links = jnp.stack([seen * before, seen * (1 - before) * _shifted(seen, 2)])
        links = jnp.where(is_white, 0, links)
        near, far = (links[lag - 1] + _shifted(links[lag - 1], -lag) for lag in (1, 2))
        return cls(seen, links, jnp.stack([2 * seen - near - far, near, far]))

    def terms(self, v: Array) -> Array:
        """The five terms of W times v, along a new first axis."""
        return jnp.stack(
            [*(times(v, side) for side in self.sides), self._bends(v, 1), self._bends(v, 2)]
        )

    def _bends(self, v: Array, lag: int) -> Array:
        back, ahead = self.links[lag - 1], _shifted(self.links[lag - 1], -lag)
        return times(v - _shifted(v, lag), back) + times(v - _shifted(v, -lag), ahead)

    def weigh(self, v: Array, weights: Array) -> Array:
        """W v."""
        bends = weights[3] * self._bends(v, 1) + weights[4] * self._bends(v, 2)
        return times(v, weights[:3] @ self.sides) + bends

    def draw(self, signs: Array, weights: Array) -> Array:
        """Vectors of covariance W, from two arrays of random signs."""
        draws = times(signs[0], jnp.sqrt(weights[:3] @ self.sides))
        for lag in (1, 2):
            links = jnp.sqrt(weights[2 + lag]) * times(signs[1], self.links[lag - 1])
            draws += links - _shifted(links, -lag)
        return draws

    def log_determinant(self, rho: Array) -> Array:
        """That of W."""
        near, far = jnp.sum(self.links, axis=1)
        return (jnp.sum(self.seen) - near - far) * jnp.log1p(-(rho**2)) - far * jnp.log1p(rho**2)

    def robust_share(self, y: Array, residual: Array) -> Array:
        """The variance of the changes by their median over that by their mean: 1 if Gaussian.

        Ties in y do not count, as those of counts or of idle spells say nothing of the noise.
        """
        is_pair = (self.seen * _shifted(self.seen, 1) > 0) & (y != _shifted(y, 1))
        squares = jnp.where(is_pair, (residual - _shifted(residual, 1)) ** 2, jnp.inf)
        median = jnp.sort(squares)[jnp.sum(is_pair) // 2]
        return median / _MEDIAN_SQUARE / jnp.mean(squares, where=is_pair)

    def predicted(self, residual: Array, rho: Array) -> Array:
        """The mean of the noise in each gap, given the residual on either side. Elsewhere 0."""
        t, is_seen, last = jnp.arange(len(residual)), self.seen > 0, self._neighbours()
        values = jnp.take_along_axis(jnp.stack([residual, residual[::-1]]), last.clip(0), axis=1)
        shares = jnp.where(last < 0, 0, rho ** (t[None] - last).clip(1).astype(residual.dtype))
        a, b = shares[0], shares[1, ::-1]
        mean = a * (1 - b**2) * values[0] + b * (1 - a**2) * values[1, ::-1]
        return jnp.where(is_seen, 0, mean / (1 - (a * b) ** 2))

    def hidden_steps(self, level: Array) -> Array:
        """The mean square error of a level whose steps at the ends of gaps may lie within them."""
        t, (before, after) = jnp.arange(len(level)), self._neighbours()
        before, after = before.clip(0), (len(level) - 1 - after[::-1]).clip(max=len(level) - 1)
        chance = ((t - before) / (after - before).clip(1)).astype(level.dtype)
        return chance * (level[after] - level[before]) ** 2

    def _neighbours(self) -> Array:
        """The last measurement up to each sample, or -1. The second row runs backwards."""
        is_seen, t = self.seen > 0, jnp.arange(len(self.seen))
        return lax.cummax(jnp.where(jnp.stack([is_seen, is_seen[::-1]]), t[None], -1), axis=1)


def term_weights(rho: Array) -> Array:
    """The weights of the five terms of W."""
    rest, far = 1 - rho**2, 1 + rho**2
    return jnp.stack([rest / 2, (1 - rho) ** 2 / 2, rest**2 / far / 2, rho, rho**2 / far])


def quantum(y: Array, seen: Array) -> Array:
    """The unit to which a series was rounded, if it often repeats a value. Otherwise 0."""
    changes = jnp.where(seen * _shifted(seen, 1) > 0, jnp.abs(y - _shifted(y, 1)), jnp.inf)
    least = jnp.min(jnp.where(changes > 0, changes, jnp.inf))
    is_least = (changes > 0) & (changes < 1.01 * least)
    counts = jnp.sum(jnp.stack([changes == 0, is_least]), axis=1)
    return jnp.where(jnp.min(counts) >= _ROUNDED_CHANGES, least, 0)
