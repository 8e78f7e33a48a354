"""A first estimate of the noise level, from the pruned fits of a falling sequence of levels.

Alternating between a fit and its residual's level is not enough: from above it sticks where many
atoms of like size pass for noise, and from below it collapses as the atoms fit the noise. So the
assumed level is halved until the model saturates, and of the models met on the way, the one that
describes the data in the fewest nats gives the estimate. Where that model is not clearly sparse,
the learned fit goes on from it. Where an alternative with less noise is almost as good, it goes
on from that, since near the limit of recovery it finds atoms that the selector misses.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.sensing.gaps import measured_rows
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit import thresholds
from jaxdantzig.separation.refit.prune import Pruned, spread_of
from jaxdantzig.separation.refit.thresholds import DECISIVE, MISMATCH
from jaxdantzig.support.vectors import choose, inner, squared

# A model that is not the best is saturated with this many atoms for each measurement. Less saves
# time, and misses dense signals that are not yet whole.
_SATURATED = 0.4
# An alternative counts with this share of the best model's noise. More means more learned fits.
_CLEARLY_LESS = 0.85


class _Model(NamedTuple):
    u: Array
    sigma: Array  # The level that a least-squares fit's residual shows.
    length: Array  # Of its description.
    spread: Array  # Of the correlations that it leaves.


class NoiseSearch(NamedTuple):
    """The level to try next, which is the estimate once the search is over."""

    sigma: Array
    best: _Model
    alternative: _Model  # The last model that was not decisively worse.
    ceiling: Array
    levels: Array
    is_over: Array

    @classmethod
    def begin(cls, problem: Problem) -> "NoiseSearch":
        """The search. At first, all of y is noise."""
        y, n = problem.y, thresholds.sample_size(problem)
        zeros, spread = jnp.zeros_like(problem.gamma), spread_of(problem, problem.gamma, True)
        empty = _assess(problem, Pruned(zeros, inner(y, y), jnp.asarray(False), spread))
        # An offset, a trend or a tone cannot pass for noise. The margin is for chance.
        ceiling = white_noise_bound(y, measured_rows(problem.design.X)) * (1 + 4 / jnp.sqrt(n))
        factor = thresholds.universal_factor(thresholds.dictionary_size(problem))
        sigma = jnp.fmin(jnp.minimum(empty.sigma, problem.delta_max / factor / 2), ceiling)
        return cls(sigma, empty, empty, ceiling, jnp.int32(0), jnp.asarray(False))

    def after(self, problem: Problem, fit: Pruned) -> "NoiseSearch":
        """The search after a pruned fit. A residual sum of squares of NaN ends it."""
        (n, k), q = thresholds.counts(problem, fit.u != 0), thresholds.dictionary_size(problem)
        least = thresholds.resolution(problem)
        model = _assess(problem, fit)
        is_best = model.length < self.best.length
        best = choose(is_best, model, self.best)
        alternative = choose(model.length < best.length + DECISIVE, model, self.alternative)
        # Far above the assumed level, no atom is left to explain the residual. But an atom joins by
        # its correlation, so the level must be far under those too.
        is_spent = MISMATCH * self.sigma < jnp.minimum(model.sigma, best.spread)
        is_over = ((k >= _SATURATED * n) | is_spent) & ~is_best
        is_over |= (k >= q) | ~(self.sigma > least) | jnp.isnan(fit.rss)
        is_over |= self.levels > jnp.finfo(least.dtype).nmant
        lower = jnp.maximum(jnp.minimum(self.sigma / 2, model.sigma), least)
        sigma = jnp.where(is_over, jnp.fmin(best.sigma, self.ceiling), lower)
        return NoiseSearch(sigma, best, alternative, self.ceiling, self.levels + 1, is_over)

    @property
    def has_alternative(self) -> Array:
        """Whether a model with clearly less noise is almost as good as the best."""
        return self.alternative.sigma < _CLEARLY_LESS * self.best.sigma


def white_noise_bound(values: Array, seen: Array) -> Array:
    """The level of the white noise that the values could hold, in the order that they have.

    No forecast of the next value can do better than that noise. The error of the best linear one
    is the geometric mean of the spectrum (Kolmogorov and Szegő). Gaps spoil the spectrum, but not
    the differences between neighbours.
    """
    real, count = values.real.dtype, len(values)
    taper = jnp.where(
        seen, jnp.sin((jnp.arange(count, dtype=real) + 0.5) * (np.pi / count)) ** 2, 0
    )
    spectrum = squared(jnp.fft.fft(taper * values)) / jnp.sum(taper**2)
    forecast = jnp.exp((jnp.mean(jnp.log(spectrum + jnp.finfo(real).tiny)) + np.euler_gamma) / 2)
    pairs = seen[1:] & seen[:-1]
    total = jnp.sum(jnp.where(pairs, jnp.abs(values[1:] - values[:-1]), 0))
    return jnp.fmin(forecast, math.sqrt(np.pi) / 2 * total / jnp.sum(pairs, dtype=real))


def _assess(problem: Problem, fit: Pruned) -> _Model:
    u, rss, is_sparse, spread = fit
    n, k = thresholds.sample_size(problem), thresholds.atom_count(problem, u != 0)
    sigma = jnp.maximum(jnp.sqrt(rss / jnp.maximum(n - k, 1)), thresholds.resolution(problem))
    # The residual and each coefficient are coded on their own scales, with a nat to state a
    # coefficient's scale. Complex data has two numbers for each of them.
    scales = jnp.log(jnp.maximum(thresholds.sizes(problem, u) / sigma, 1)) + 1
    scales = jnp.sum(jnp.where(u != 0, thresholds.multiplicities(problem) * scales, 0))
    numbers = jnp.where(jnp.any(problem.y.imag != 0), 2, 1).astype(k.dtype)
    chosen = thresholds.counts(problem, u != 0)[1]
    support = thresholds.log_binomial(thresholds.dictionary_size(problem), chosen)
    support += jnp.log1p(chosen)
    # A clearly sparse model has decisive prior odds, or a few peaks of the noise could outbid it.
    # They count twice as well, since noise that is real would have its evidence doubled.
    length = numbers * (n * jnp.log(sigma) + scales - jnp.where(is_sparse, DECISIVE, 0)) + support
    return _Model(u, sigma, jnp.where(k < n, length, jnp.inf), spread)
