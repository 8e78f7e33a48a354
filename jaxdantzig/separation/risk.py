"""Choosing delta by the estimated error of the refit.

The estimate is generalised cross-validation, RSS / (1 - df / n)^2, with df the divergence of the
fit. Where df is well under n, that is Stein's unbiased estimate with the residual's level for
sigma. It also follows the error on samples that were not measured, and a wrong sigma cannot
mislead it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.separation.refit.rules import Fit, universal_factor

# The ratio of one delta to the last. The error is flat near its least, so finer steps buy little.
_STEP = 0.7
_MAX_LEVELS = 16
# The walk goes on through a rise of this many times sqrt(df) / n, which chance can explain. More
# patience finds a few more minima, and costs solves at low deltas, which are the slowest.
_CHANCE = 2.0


class DeltaSearch(NamedTuple):
    """A walk down from sigma sqrt(2 ln q), for as long as the estimated error falls."""

    level: Array  # The one to try next, which is the best once the search is over.
    best_level: Array
    risk: Array  # The least so far.
    is_over: Array

    @classmethod
    def begin(cls, like: Array) -> "DeltaSearch":
        """The search, in the precision of `like`."""
        return cls(jnp.int32(0), jnp.int32(0), jnp.full_like(like, jnp.inf), jnp.asarray(False))

    @property
    def share(self) -> Array:
        """The level's delta over the first."""
        return _STEP ** self.level.astype(self.risk.dtype)

    def after(self, fit: Fit, n: Array, q: int) -> tuple["DeltaSearch", Array]:
        """The search after a fit at its delta, and whether that fit is the best so far."""
        risk = jnp.where(fit.freedom < n, fit.misfit / (1 - fit.freedom / n) ** 2, jnp.inf)
        # A fit with a gap may be the oracle's. Another must beat it by a significant atom's worth.
        risk *= jnp.where(fit.has_gap, jnp.exp(-(universal_factor(q) ** 2) / n), 1)
        is_best = (risk < self.risk) | (self.level == 0)
        best_level = jnp.where(is_best, self.level, self.best_level)
        margin = jnp.where(self.level > self.best_level + 1, 0, _CHANCE * fit.freedom**0.5 / n)
        goes_on = (risk < (1 + margin) * self.risk) & (self.level < _MAX_LEVELS)
        level = jnp.where(goes_on, self.level + 1, best_level)
        return DeltaSearch(level, best_level, jnp.fmin(risk, self.risk), ~goes_on), is_best
