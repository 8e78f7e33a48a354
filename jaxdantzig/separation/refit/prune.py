"""Least squares on the significant atoms, and whether that shows a clearly sparse signal.

The atoms are chosen by the adaptive ridge (Frommlet and Nuel, 2016): the fit is repeated with the
ridge (T / 2)^2 / |u|^2, where T is the threshold and u the fit before. An atom keeps a fixed point
just if its coefficient is T / sigma standard errors, so nearly parallel atoms are pruned with no
standard error ever computed. That ridge shrinks an atom of t T / sigma standard errors by the share
1 / (2 t)^2, which shows how far each stands above the threshold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit import thresholds
from jaxdantzig.separation.refit.ridge import Regression, ridge_regression
from jaxdantzig.separation.refit.thresholds import across_channels, atom_count
from jaxdantzig.support.vectors import reciprocal, squared

# The default refit prunes at this multiple of the universal threshold, which an atom of noise
# passes in about 1 problem of 100. Less would send more sparse problems on to the learned fit.
_MARGIN = 1.25
# An atom under this many thresholds is marginal, and a clearly sparse signal has at most this share
# of such atoms. More lenient values save time, and give least squares to compressible signals.
_CLEAR, _MARGINAL_SHARE = 1.6, 0.01
# Pruning is abandoned where this many atoms, and this share of all, are marginal on the way. Less
# saves time on recordings, and abandons more sparse signals whose selector was rough.
_HOPELESS_COUNT, _HOPELESS_SHARE = 8, 0.25
# A sigma over this many times the residual's level is taken at its word, as a wish for fewer atoms.
_MOST_EXCESS = 4

# An atom joins at this multiple of the level under which it would leave, so that none can cycle.
_HYSTERESIS = 1.1
# The ridge has converged once no coefficient moves by this share. It blurs the threshold as much.
_CONVERGED = 0.05
_MAX_ROUNDS = 16
# Conjugate gradients leave correlations of this share of the threshold, which is far under the
# noise. The limits are on their steps.
_RIDGE_TOL, _RIDGE_STEPS, _LEAST_SQUARES_STEPS = 0.003, 25, 500
# With up to this many atoms, least squares goes on down to rounding. With more it gains that share
# of the digits in between, which cost a product each and matter only to finite differences.
_EXACT_ATOMS = 2**12


class Pruned(NamedTuple):
    """A least-squares fit, its residual sum of squares, and the verdict on it."""

    u: Array
    rss: Array
    is_sparse: Array


class _Round(NamedTuple):
    fit: Regression
    support: Array
    ridge: Array
    is_unbiased: Array  # The atoms are chosen, and the next fit has no ridge.
    marginal: Array  # How many atoms are.
    rounds: Array
    is_done: Array


def prune(
    problem: Problem, start: Array, sigma: Array, *, insist: bool = False, joint: bool = False
) -> Pruned:
    """Prune the coefficients `start` at a noise level. If that is NaN, no work is done.

    Args:
        insist: Prune at the universal threshold, and to the end, even if the signal is not sparse.
        joint: Judge each atom by its root mean square over the channels.
    """
    sigma = jnp.maximum(sigma, thresholds.resolution(problem))
    factor = thresholds.universal_factor(thresholds.dictionary_size(problem))
    # With y = 0 and no noise, any threshold will do.
    threshold = jnp.where(sigma == 0, 1, sigma * factor * (1 if insist else _MARGIN))
    n, is_penalised = thresholds.sample_size(problem), problem.weights > 0
    pairs = thresholds.multiplicities(problem)
    eps, length = jnp.finfo(sigma.dtype).eps, jnp.linalg.norm(problem.y)
    digits = min(_EXACT_ATOMS / len(start), 1)

    def size(u: Array) -> Array:
        """In thresholds."""
        own = thresholds.sizes(problem, u) / threshold
        return jnp.sqrt(across_channels(squared(jnp.maximum(own, 0)), joint)) if joint else own

    def adaptive_ridge(size: Array) -> Array:
        return jnp.where(is_penalised, squared(reciprocal(2 * size)), 0)

    def round_(s: _Round) -> _Round:
        tol = _RIDGE_TOL * threshold * jnp.sqrt(atom_count(problem, s.support))
        exact = jnp.minimum(tol, eps**0.7 * length)
        tol = jnp.where(s.is_unbiased, tol ** (1 - digits) * exact**digits, tol)
        tol = jnp.clip(tol, eps**0.9 * length, length)
        steps = jnp.where(s.is_unbiased, _LEAST_SQUARES_STEPS, _RIDGE_STEPS)
        ridge = jnp.where(s.is_unbiased, 0, s.ridge)
        fit = ridge_regression(problem, s.support, ridge, s.fit.u, tol, steps)

        inside = size(fit.u)
        outside = jnp.where(s.support, 0, size(fit.correlation * pairs))
        # The adaptive ridge has no fixed point under half the threshold.
        is_kept = s.support & (inside >= is_penalised * jnp.where(s.is_unbiased, 1, 0.5))
        if problem.terms.positive is not None:
            is_kept &= ~(s.is_unbiased & problem.terms.positive & (fit.u < 0))
        # The strongest atoms join as a group, which keeps conjugate pairs whole.
        joins = ~s.is_unbiased & (outside > jnp.maximum(_HYSTERESIS, jnp.max(outside) / 2))
        support = is_kept | joins
        move = across_channels(squared(fit.u - s.fit.u), joint)
        energy = across_channels(squared(fit.u), joint)
        is_moving = s.support & ~s.is_unbiased & (move > _CONVERGED**2 * energy)
        is_settled = ~jnp.any((support != s.support) | is_moving)

        is_marginal = (inside < _CLEAR) | (s.is_unbiased & (move * (2 * _CLEAR) ** 4 > energy))
        marginal = atom_count(problem, is_kept & is_penalised & is_marginal)
        k = atom_count(problem, support)
        is_hopeless = (s.rounds > 0) & (marginal > _HOPELESS_COUNT + _HOPELESS_SHARE * k)
        is_done = (s.is_unbiased & is_settled) | (s.rounds >= 2 * _MAX_ROUNDS)
        return _Round(
            fit._replace(u=problem.terms.allowed(fit.u)),
            support,
            adaptive_ridge(jnp.where(joins, outside, inside)),
            s.is_unbiased | is_settled | (s.rounds >= _MAX_ROUNDS),
            marginal,
            s.rounds + 1,
            is_done if insist else is_done | is_hopeless | (k > 2 * n),
        )

    # The selector has shrunk each coefficient by about delta, and has many that are mere noise.
    first_size, nothing, zero = size(start), jnp.full_like(sigma, jnp.nan), jnp.int32(0)
    support = (first_size > 1 / 3) | (~is_penalised & (problem.design.norms > 0))
    ridge = adaptive_ridge(first_size + jnp.maximum(problem.delta / threshold, 1))
    is_idle = jnp.isnan(sigma) | (not insist and atom_count(problem, support) > 2 * n)
    first = _Round(
        Regression(start, start, nothing), support, ridge, zero > 0, nothing, zero, is_idle
    )
    last = lax.while_loop(lambda s: ~s.is_done, round_, first)
    is_sparse = last.is_unbiased & _is_clearly_sparse(problem, last, sigma, joint)
    if joint:
        is_sparse = across_channels(is_sparse.astype(sigma.dtype), joint) == 1
    return Pruned(last.fit.u, last.fit.rss, is_sparse)


def _is_clearly_sparse(problem: Problem, last: _Round, sigma: Array, joint: bool) -> Array:
    """Whether the atoms stand far above the noise, and leave nothing but noise."""
    q, k = thresholds.dictionary_size(problem), atom_count(problem, last.support)
    dof = jnp.maximum(thresholds.sample_size(problem) - k, 1)
    level = jnp.maximum(jnp.sqrt(last.fit.rss / dof), thresholds.resolution(problem))
    # A chi-squared test, at three standard deviations.
    fits = level**2 <= sigma**2 * (1 + 3 * jnp.sqrt(2 / dof))
    pairs = thresholds.multiplicities(problem)
    # Against the residual's own level, so that a sigma that is somewhat too high hides no atom.
    level = jnp.maximum(level, sigma / _MOST_EXCESS)
    strongest = jnp.max(thresholds.sizes(problem, last.fit.correlation * pairs))
    is_noise = strongest <= _HYSTERESIS * _MARGIN * thresholds.universal_factor(q) * level
    # Of the (q choose k) supports, none should fit as well by chance.
    least_ratio = _CLEAR * _MARGIN * thresholds.universal_factor(q)
    weakest = jnp.min(jnp.where(last.support, jnp.abs(last.fit.u), jnp.inf)) * reciprocal(sigma)
    evidence = dof * jnp.log(jnp.fmax(weakest, least_ratio))
    evidence = lax.psum(evidence, thresholds.CHANNELS) if joint else evidence
    is_unique = evidence >= thresholds.log_binomial(q, k)
    return fits & is_noise & is_unique & (last.marginal <= _MARGINAL_SHARE * k)
