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
from jaxdantzig.separation.refit.thresholds import MOST_STEPS, ROUNDS, across_channels, atom_count
from jaxdantzig.support.vectors import reciprocal, squared

# The default refit prunes at this multiple of the universal threshold, which an atom of noise
# passes in about 1 problem of 100. Less would send more sparse problems on to the learned fit.
_MARGIN = 1.25
# An atom under this many thresholds is marginal, and a clearly sparse signal has at most this share
# of such atoms. More lenient values save time, and give least squares to compressible signals.
_CLEAR, _MARGINAL_SHARE = 1.6, 0.01
# Pruning has stalled where this many atoms, and this share of all over the number of rounds, are
# marginal. Less saves time on recordings, and abandons more sparse signals after a rough selector.
_STALLED_COUNT, _STALLED_SHARE = 8, 0.25
# An atom that moves by this share in a round does not count, as the neighbours of a coherent atom
# do on their way out. More abandons more blurred spikes, and less takes longer over recordings.
_LEAVING = 0.2
# The ridge has converged once no coefficient moves by this share. Less takes more rounds, and more
# blurs the threshold. Conjugate gradients leave its square, and an atom joins clear of the blur.
_BLUR = 0.05


class Pruned(NamedTuple):
    """A least-squares fit, its residual sum of squares, and the verdict on it."""

    u: Array
    rss: Array
    is_sparse: Array
    spread: Array  # Of the other atoms' correlations with the residual.


class _Round(NamedTuple):
    fit: Regression
    support: Array
    ridge: Array
    is_unbiased: Array  # The atoms are chosen, and the next fit has no ridge.
    marginal: Array  # How many atoms are.
    rounds: Array
    is_done: Array


def prune(
    problem: Problem, start: Array, sigma: Array, *, force: bool = False, joint: bool = False
) -> Pruned:
    """Prune the coefficients `start` at a noise level. If that is NaN, no work is done.

    Args:
        force: Prune at the universal threshold, and to the end, even if the signal is not sparse.
        joint: Judge each atom by its root mean square over the channels.
    """
    sigma = jnp.maximum(sigma, thresholds.resolution(problem))
    factor = thresholds.universal_factor(thresholds.dictionary_size(problem))
    # With y = 0 and no noise, any threshold will do.
    threshold = jnp.where(sigma == 0, 1, sigma * factor * (1 if force else _MARGIN))
    n, is_penalised = thresholds.sample_size(problem), problem.weights > 0
    pairs = thresholds.multiplicities(problem)
    eps, length = jnp.finfo(sigma.dtype).eps, jnp.linalg.norm(problem.y)
    rounding, digits = eps**0.9 * length, min(thresholds.EXACT_ATOMS / len(start), 1)

    def size(u: Array) -> Array:
        """In thresholds."""
        own = thresholds.sizes(problem, u) / threshold
        return jnp.sqrt(across_channels(squared(jnp.maximum(own, 0)), joint)) if joint else own

    def adaptive_ridge(size: Array) -> Array:
        return jnp.where(is_penalised, squared(reciprocal(2 * size)), 0)

    def round_(s: _Round) -> _Round:
        tol = _BLUR**2 * threshold * jnp.sqrt(atom_count(problem, s.support))
        tol = jnp.where(s.is_unbiased, tol ** (1 - digits) * rounding**digits, tol)
        tol = jnp.clip(tol, rounding, length)
        steps = jnp.where(s.is_unbiased, 2 * MOST_STEPS, 2 * ROUNDS)
        ridge = jnp.where(s.is_unbiased, 0, s.ridge)
        # Under `vmap` a lane that is done runs on, and without atoms it costs little.
        fit = ridge_regression(problem, s.support & ~s.is_done, ridge, s.fit.u, tol, steps)

        inside = size(fit.u)
        outside = jnp.where(s.support, 0, size(fit.correlation * pairs))
        # The adaptive ridge has no fixed point under half the threshold.
        is_kept = s.support & (inside >= is_penalised * jnp.where(s.is_unbiased, 1, 0.5))
        if problem.terms.positive is not None:
            is_kept &= ~(s.is_unbiased & problem.terms.positive & (fit.u.real < 0))
        # The strongest atoms join as a group, which keeps conjugate pairs whole.
        joins = ~s.is_unbiased & (outside > jnp.maximum(1 + 2 * _BLUR, jnp.max(outside) / 2))
        # A free atom that its sign has put out comes back at once.
        joins |= ~is_penalised & (outside > _BLUR**2) & (problem.design.norms > 0)
        support = is_kept | joins
        move = across_channels(squared(fit.u - s.fit.u), joint)
        energy = across_channels(squared(fit.u), joint)
        is_moving = s.support & ~s.is_unbiased & (move > _BLUR**2 * energy)
        is_settled = ~jnp.any((support != s.support) | is_moving)

        is_marginal = (inside < _CLEAR) | (s.is_unbiased & (move * (2 * _CLEAR) ** 4 > energy))
        marginal = atom_count(problem, is_kept & is_penalised & is_marginal)
        k = atom_count(problem, support & is_penalised)
        is_standing = is_kept & is_penalised & is_marginal & (move <= _LEAVING**2 * energy)
        standing = atom_count(problem, is_standing)
        patience = _STALLED_SHARE / jnp.maximum(s.rounds, 1).astype(k.dtype)
        has_stalled = (s.rounds > 0) & (standing > _STALLED_COUNT + patience * k)
        is_done = (s.is_unbiased & is_settled) | (s.rounds >= 2 * ROUNDS)
        return _Round(
            fit._replace(u=problem.terms.allowed(fit.u)),
            support,
            adaptive_ridge(jnp.where(joins, outside, inside)),
            s.is_unbiased | is_settled | (s.rounds >= ROUNDS),
            marginal,
            s.rounds + 1,
            is_done if force else is_done | has_stalled | (k > 2 * n),
        )

    # The selector has shrunk each coefficient by about delta, and has many that are mere noise.
    first_size, nothing, zero = size(start), jnp.full_like(sigma, jnp.nan), jnp.int32(0)
    support = (first_size > 1 / 3) | (~is_penalised & (problem.design.norms > 0))
    ridge = adaptive_ridge(first_size + jnp.maximum(problem.delta / threshold, 1))
    is_idle = jnp.isnan(sigma) | (not force and atom_count(problem, support) > 2 * n)
    first = _Round(
        Regression(start, start, nothing), support, ridge, zero > 0, nothing, zero, is_idle
    )
    last = lax.while_loop(lambda s: ~s.is_done, round_, first)
    is_sparse = last.is_unbiased & _is_clearly_sparse(problem, last, sigma, joint)
    if joint:
        # A channel in whose noise the shared atoms drown is better off with a ridge.
        is_sparse = across_channels(is_sparse.astype(sigma.dtype), joint) == 1
        is_sparse &= jnp.sum(squared(last.fit.u)) >= threshold**2 * jnp.sum(last.support)
    spread = spread_of(problem, last.fit.correlation, ~last.support)
    return Pruned(last.fit.u, last.fit.rss, is_sparse, spread)


def spread_of(problem: Problem, correlation: Array, chosen: Array | bool) -> Array:
    """The root mean square of some atoms' correlations with a residual.

    It is about the residual's level, but far less if they are nearly parallel to the fit's atoms.
    """
    counts = jnp.where(chosen & (problem.design.norms > 0), thresholds.multiplicities(problem), 0)
    return jnp.sqrt(jnp.sum(counts * squared(correlation)) * reciprocal(jnp.sum(counts)))


def chi_squared_slack(dof: Array) -> Array:
    """Three standard deviations of a mean of so many squares, as a share of it."""
    return 3 * jnp.sqrt(2 / jnp.maximum(dof, 1))


def could_hide_a_tail(u: Array, sigma: Array) -> Array:
    """Whether the gap between a pruned fit's atoms and its threshold could be chance.

    If sizes fall as 1 / rank, the number of atoms in that gap is Poisson with the mean below.
    """
    q, weakest = len(u), jnp.min(jnp.where(u != 0, jnp.abs(u), jnp.inf))
    ratio = weakest * reciprocal(_MARGIN * thresholds.universal_factor(q) * sigma)
    return ~jnp.any(u != 0) | (jnp.count_nonzero(u) * (ratio - 1) < thresholds.DECISIVE)


def _is_clearly_sparse(problem: Problem, last: _Round, sigma: Array, joint: bool) -> Array:
    """Whether the atoms stand far above the noise, and leave nothing but noise."""
    q, (n, k) = thresholds.dictionary_size(problem), thresholds.counts(problem, last.support)
    dof = jnp.maximum(n - k, 1)
    level = jnp.maximum(jnp.sqrt(last.fit.rss / dof), thresholds.resolution(problem))
    fits = level**2 <= sigma**2 * (1 + chi_squared_slack(dof))
    pairs = thresholds.multiplicities(problem)
    # Against the residual's own level, so that a sigma that is somewhat too high hides no atom.
    # One that is far too high is taken at its word, as a wish for fewer atoms.
    level = jnp.maximum(level, sigma / thresholds.MISMATCH)
    strongest = jnp.max(thresholds.sizes(problem, last.fit.correlation * pairs))
    is_noise = strongest <= (1 + 2 * _BLUR) * _MARGIN * thresholds.universal_factor(q) * level
    # Of the (q choose k) supports, none should fit as well by chance.
    least_ratio = _CLEAR * _MARGIN * thresholds.universal_factor(q)
    sizes = jnp.where(last.support & (problem.weights > 0), jnp.abs(last.fit.u), jnp.inf)
    weakest = jnp.min(sizes) * reciprocal(sigma)
    evidence = dof * jnp.log(jnp.fmax(weakest, least_ratio))
    evidence = lax.psum(evidence, thresholds.CHANNELS) if joint else evidence
    is_unique = evidence >= thresholds.log_binomial(q, k)
    return fits & is_noise & is_unique & (last.marginal <= _MARGINAL_SHARE * k)
