"""The posterior mean under variances and a noise level that are learned from the data.

Each round takes the posterior under the present Gaussian priors, and learns the next ones from it.
The last rounds are ridge regression under the variances that were found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Operator
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.priors import priors_of
from jaxdantzig.separation.priors.base import Atoms, Evidence, Sites
from jaxdantzig.separation.priors.flat import Flat
from jaxdantzig.separation.priors.mixture import MEMORY
from jaxdantzig.separation.refit import thresholds
from jaxdantzig.separation.refit.posterior import Gaussians, Moments
from jaxdantzig.separation.refit.prune import chi_squared_slack
from jaxdantzig.separation.refit.schedule import schedule
from jaxdantzig.separation.refit.thresholds import OCTAVE_STEP, ROUNDS, across_channels
from jaxdantzig.support.vectors import choose, inner, reciprocal, squared

# The first sigma counts as this many degrees of freedom of the residual and, where those are only
# estimated, as this share of the fit's as well. More trusts a wrong sigma longer, and less lets the
# estimate collapse where the data cannot tell noise from signal.
_SIGMA_WEIGHT, _SIGMA_SHARE = 2, 0.25
# Learning is over once the mean is this share of its own variance from its moving average.
_CONVERGED = 1e-2


class RidgeFit(NamedTuple):
    """u minimises ||y - M D^-1 u||^2 + sum ridge |u|^2 on its support."""

    u: Array
    ridge: Array
    # Of the prior for the error bars, over the noise's. It is infinite for least squares.
    variance: Array
    sigma: Array  # The noise level of the error bars.
    dof: Array  # Of the residual.
    is_sparse: Array

    @classmethod
    def least_squares(cls, u: Array, sigma: Array, dof: Any, is_sparse: Array) -> "RidgeFit":
        """A fit with no ridge."""
        zeros, dof = jnp.zeros(u.shape, sigma.dtype), jnp.asarray(dof, sigma.dtype)
        return cls(u, zeros, jnp.where(u != 0, jnp.inf, zeros), sigma, dof, is_sparse)


class _State(NamedTuple):
    sites: list[Sites]
    noise: Array
    moments: Moments
    average: Array  # Of the mean.
    support: Array
    rounds: Array
    final_rounds: Array  # Counted once learning is over.
    is_done: Array


def learn(problem: Problem, start: Array, sigma: Array, is_known: bool, joint: bool) -> RidgeFit:
    """Learn from the selector's u and a noise level: an upper bound, unless it `is_known`."""
    design, n, eps = problem.design, thresholds.sample_size(problem), jnp.finfo(sigma.dtype).eps
    rounding = 4 * eps * jnp.linalg.norm(problem.y) * lax.rsqrt(n)
    unit = jnp.maximum(sigma, rounding)
    unit = jnp.where(unit > 0, unit, 1)
    y, priors = problem.y / unit, priors_of(design.B)
    # A half-spectrum problem's conjugate pair is then two real atoms of norm 1.
    root = jnp.sqrt(thresholds.multiplicities(problem))
    coef, overlap = _least_norm(design.B, start * design.inverse_norms / unit)
    start, gain = coef * design.norms / root, gains(problem)
    if joint:
        # Channels share variances in proportion to the energies that their noise cannot explain.
        energy = jnp.maximum(inner(y, y) / n - 1 - chi_squared_slack(n), 1 / n)
        gain *= energy / across_channels(energy, joint)
    may_be_sparse = any(prior.is_sparse for prior, _ in priors)
    moments_of, is_exact, most_rounds = schedule(design, y, root, may_be_sparse)
    everyone = Atoms(gain, problem.terms.positive, start, overlap)

    def split(values: Any) -> list[Any]:
        """A pytree of values for each atom as one for each group."""
        stops = np.cumsum([0, *(group.size for _, group in priors)])
        cuts = map(slice, stops[:-1], stops[1:])
        return [jax.tree.map(lambda v, cut=cut: v[cut] if v.ndim else v, values) for cut in cuts]

    def joined(s: _State) -> Sites:
        """An atom of weight 0 has a flat prior, whatever its band."""
        own = tuple(map(jnp.concatenate, zip(*(sites[:3] for sites in s.sites), strict=True)))
        flat = Flat().at(s.moments.mean, everyone, first)
        return Sites(*choose(problem.weights == 0, flat[:3], own))

    def ridge_of(variance: Array, noise: Array) -> Array:
        """Rounded, so that it stands still as the data moves, as a choice of atoms does."""
        return jnp.exp2(
            jnp.round(jnp.log2(noise * reciprocal(variance)) / OCTAVE_STEP) * OCTAVE_STEP
        )

    def round_(state: tuple[_State, Sites]) -> tuple[_State, Sites]:
        s, (centre, variance, ridge_variance, _) = state
        is_final = s.final_rounds > 0
        final = jnp.where(s.support, s.noise * reciprocal(ridge_of(ridge_variance, s.noise)), 0)
        prior = Gaussians(
            jnp.where(is_final, 0, centre), jnp.where(is_final, final, variance), s.noise
        )
        moments = moments_of(prior, s.moments.mean, s.rounds, is_final)

        dof = jnp.clip(moments.dof, 0, n - 1)
        weight = _SIGMA_WEIGHT + jnp.where(is_exact, 0, _SIGMA_SHARE * (n - dof))
        noise = (moments.rss + weight) / (dof + weight)
        # Before the priors have caught up with the signal, a rise would write it off as noise.
        is_early = s.rounds <= jnp.minimum(most_rounds // 2, ROUNDS)
        ceiling = jnp.where(is_early | (not is_known), 1, jnp.inf)
        noise = jnp.clip(noise, (rounding / unit) ** 2 + eps**4, ceiling)
        evidence = first._replace(noise=s.noise, dof_ratio=first.shared(1 - dof / n))
        if is_exact is not False and design.shape[0] < design.shape[1]:
            sizes = first.shared(squared(moments.mean) * reciprocal(gain))
            evidence = evidence._replace(unresolved=_unresolved(sizes, n, jnp.sum(gain > 0)))
        each = zip(priors, atoms, s.sites, split(moments), strict=True)
        sites = [prior.update(group, a, old, new, evidence) for (prior, group), a, old, new in each]
        lag = moments.mean - s.average
        moved = first.shared(inner(lag, lag) / (s.noise * (n - dof)))
        is_over = ((moved < _CONVERGED) & ~is_early) | (s.rounds >= most_rounds)
        learning = s._replace(sites=sites, noise=noise, average=s.average + lag / MEMORY)

        # The atoms that must be positive, and are not, are left out of the next ridge regression.
        is_negative = is_final & (problem.terms.allowed(moments.mean) != moments.mean)
        wrong = first.shared(jnp.any(is_negative).astype(n.dtype))
        s = choose(is_final, s, learning)._replace(
            moments=moments,
            support=s.support & ~is_negative,
            rounds=s.rounds + 1,
            final_rounds=s.final_rounds + (is_final | is_over),
            is_done=is_final & ((wrong == 0) | (s.final_rounds >= ROUNDS)),
        )
        return s, choose(is_final, state[1], joined(s))

    one, zero = jnp.ones_like(unit), jnp.int32(0)
    is_real = ~jnp.any(y.imag != 0) & (not design.X.is_complex)
    first = Evidence(one, one, 0 * one, inner(y, y), jnp.sum(gain), is_real, is_exact, joint)
    atoms = split(everyone)
    sites = [
        prior.init(group, own, first) for (prior, group), own in zip(priors, atoms, strict=True)
    ]
    moments = Moments(start, start, gain, one, one)
    s = _State(sites, one, moments, jnp.zeros_like(start), gain > 0, zero + 1, zero, zero > 0)
    s, last = lax.while_loop(lambda state: ~state[0].is_done, round_, (s, joined(s)))
    return RidgeFit(
        problem.terms.allowed(s.moments.mean) * root * unit,
        ridge_of(last.ridge_variance, s.noise),
        # About twice as wide as the fit's, as a prior that was learned from the data is too sure.
        (last.variance + last.ridge_variance) / s.noise,
        jnp.sqrt(s.noise) * unit,
        jnp.round(s.moments.dof),
        jnp.asarray(False),
    )


def gains(problem: Problem) -> Array:
    """The variance of each u for a variance of 1 in the weighted c, or 0 if X cannot see it."""
    cost, is_seen = problem.terms.cost, problem.design.norms > 0
    ratio = jnp.where(is_seen, reciprocal(cost), 0)
    typical = jnp.sum(ratio) / jnp.maximum(jnp.count_nonzero(ratio), 1)
    ratio = jnp.where(is_seen & (cost == 0), jnp.where(typical > 0, typical, 1), ratio)
    gain = squared(ratio * reciprocal(jnp.max(ratio)))
    return jnp.where(gain > jnp.finfo(gain.dtype).eps ** 2, gain * reciprocal(jnp.mean(gain)), 0)


def _unresolved(squares: Array, n: Array, q: Array) -> Array:
    """The square of the largest coefficient beyond as many as n measurements can single out.

    That is half of n where atoms abound, and all of n where they are no more. Any n atoms fit the
    data exactly. Without this floor, a prior that may put the others at 0 slides towards such a
    fit, and then takes it for certain. For a signal that is truly sparse the floor goes to 0.
    """
    rank = (n * (1 + n / q.astype(n.dtype)) / 2).astype(jnp.int32)
    return jnp.where(rank < q, jnp.sort(squares)[-1 - rank], 0)


def _least_norm(B: Operator, coef: Array) -> tuple[Array, Array]:
    """The coefficients with those of a frame spread evenly, and how many shifts of each overlap.

    The selector turns a smooth band into a few spikes, whose variances would be no guide.
    """
    blocks = leaves(B.whole if isinstance(B, HalfSpectrum) else B)
    sizes = B.sizes if isinstance(B, HalfSpectrum) else [block.shape[1] for block in blocks]
    pieces = [
        block.traits.spread(c) if block.traits.spread else (c, jnp.ones(len(c), c.real.dtype))
        for block, c in zip(blocks, jnp.split(coef, np.cumsum(sizes)[:-1]), strict=True)
    ]
    spread, overlaps = map(jnp.concatenate, zip(*pieces, strict=True))
    return spread, overlaps
