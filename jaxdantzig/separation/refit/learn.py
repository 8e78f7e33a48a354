"""The posterior mean under variances and a noise level that are learned from the data.

Each round takes the posterior under the present Gaussian priors, and learns the next ones from it.
The last rounds are ridge regression under the variances that were found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.half_spectrum import HalfSpectrum
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit import bands, posterior, priors, thresholds
from jaxdantzig.separation.refit.bands import Run
from jaxdantzig.separation.refit.posterior import Factorised, Gaussians, Iterative, Moments
from jaxdantzig.separation.refit.priors import Atoms, Evidence, Sites
from jaxdantzig.separation.refit.thresholds import across_channels
from jaxdantzig.support.vectors import choose, inner, reciprocal, squared

# Rounds of learning. Pooled variances have all their gain by then. A mixture needs more, and near
# the limit of recovery far more, which it gets up to this many multiplications in factorisations.
_POOLED_ROUNDS, _MIXTURE_ROUNDS, _MOST_ROUNDS, _WORK = 6, 16, 150, 2**33
# For so many rounds, or half of all, the noise level does not rise above its start.
_EARLY_ROUNDS = 16
# The first sigma counts as this many degrees of freedom of the residual and, where those are only
# estimated, as this share of the fit's as well. More trusts a wrong sigma longer, and less lets the
# estimate collapse where the data cannot tell noise from signal.
_SIGMA_WEIGHT, _SIGMA_SHARE = 2, 0.25
# Learning is over once the mean is this share of its own variance from its moving average.
_CONVERGED = 1e-2
# The most ridge fits that each leave out the atoms which must be positive, and were not.
_MOST_FINAL_ROUNDS = 16


class Learned(NamedTuple):
    """u minimises ||y - M D^-1 u||^2 + sum ridge |u|^2 on its support."""

    u: Array
    ridge: Array
    # The ridge for error bars. Its prior is about twice as wide, as one that was learned from the
    # same data is too sure of itself.
    variance_ridge: Array
    sigma: Array
    dof: Array  # Of the residual.


class _State(NamedTuple):
    sites: list[Sites]
    noise: Array
    moments: Moments
    average: Array  # Of the mean.
    support: Array
    rounds: Array
    final_rounds: Array  # Counted once learning is over.
    is_done: Array


def learn(problem: Problem, start: Array, sigma: Array, is_known: bool, joint: bool) -> Learned:
    """Learn from the selector's u and a noise level: an upper bound, unless it `is_known`."""
    design, n, eps = problem.design, thresholds.sample_size(problem), jnp.finfo(sigma.dtype).eps
    rounding = 4 * eps * jnp.linalg.norm(problem.y) * lax.rsqrt(n)
    unit = jnp.maximum(sigma, rounding)
    unit = jnp.where(unit > 0, unit, 1)
    y, runs = problem.y / unit, bands.runs_of(design.B)
    # A half-spectrum problem's conjugate pair is then two real atoms of norm 1.
    root = jnp.sqrt(thresholds.multiplicities(problem))
    coef, overlap = bands.least_norm(design.B, start * design.inverse_norms / unit)
    start = coef * design.norms / root
    gain = _gains(problem, inner(y, y) / n, joint)
    solver, most_rounds = _solver(problem, y, root, runs)
    is_exact = isinstance(solver, Factorised)

    def split(values: Any) -> list[Any]:
        """A pytree of values for each atom as one for each run."""
        stops = np.cumsum([0, *(run.size for run in runs)])
        cuts = map(slice, stops[:-1], stops[1:])
        return [jax.tree.map(lambda v, cut=cut: v[cut] if v.ndim else v, values) for cut in cuts]

    def joined(sites: list[Sites]) -> tuple[Array, ...]:
        """The centres and both variances. An atom of weight 0 has a flat prior."""
        centre, *variances = map(jnp.concatenate, zip(*(s[:3] for s in sites), strict=True))
        is_free = (problem.weights == 0) & (gain > 0)
        return centre, *(jnp.where(is_free, inner(y, y) + 1, v) for v in variances)

    def ridge_of(variance: Array, noise: Array) -> Array:
        """Rounded, so that it stands still as the data moves, as a choice of atoms does."""
        return jnp.exp2(jnp.round(4 * jnp.log2(noise * reciprocal(variance))) / 4)

    def round_(s: _State) -> _State:
        centre, variance, ridge_variance = joined(s.sites)
        is_final = s.final_rounds > 0
        final = jnp.where(s.support, s.noise * reciprocal(ridge_of(ridge_variance, s.noise)), 0)
        prior = Gaussians(
            jnp.where(is_final, 0, centre), jnp.where(is_final, final, variance), s.noise
        )
        moments = solver.moments(prior, s.moments.mean, s.rounds, is_final)

        dof = jnp.clip(moments.dof, 0, n - 1)
        weight = _SIGMA_WEIGHT + (0 if is_exact else _SIGMA_SHARE * (n - dof))
        noise = (moments.rss + weight) / (dof + weight)
        # Before the priors have caught up with the signal, a rise would write it off as noise.
        is_early = s.rounds <= min(most_rounds // 2, _EARLY_ROUNDS)
        ceiling = jnp.where(is_early | (not is_known), 1, jnp.inf)
        noise = jnp.clip(noise, (rounding / unit) ** 2 + eps**4, ceiling)
        evidence = first._replace(noise=s.noise, dof_ratio=across_channels(1 - dof / n, joint))
        sites = [
            priors.next_sites(run, own, old, new, evidence, joint)
            for run, own, old, new in zip(runs, atoms, s.sites, split(moments), strict=True)
        ]
        lag = moments.mean - s.average
        moved = across_channels(inner(lag, lag) / (s.noise * (n - dof)), joint)
        is_over = ((moved < _CONVERGED) & ~is_early) | (s.rounds >= most_rounds)
        learning = s._replace(sites=sites, noise=noise, average=s.average + lag / priors.MEMORY)

        is_negative = is_final & (problem.terms.allowed(moments.mean) != moments.mean)
        wrong = across_channels(jnp.any(is_negative).astype(n.dtype), joint)
        return choose(is_final, s, learning)._replace(
            moments=moments,
            support=s.support & ~is_negative,
            rounds=s.rounds + 1,
            final_rounds=s.final_rounds + (is_final | is_over),
            is_done=is_final & ((wrong == 0) | (s.final_rounds >= _MOST_FINAL_ROUNDS)),
        )

    one, zero = jnp.ones_like(unit), jnp.int32(0)
    is_real = ~jnp.any(y.imag != 0) & (not design.X.is_complex)
    first = Evidence(one, one, inner(y, y) * reciprocal(jnp.sum(gain)), is_real, is_exact)
    atoms = split(Atoms(gain, problem.terms.positive, start, overlap))
    sites = [
        priors.first_sites(run, own, first, joint) for run, own in zip(runs, atoms, strict=True)
    ]
    moments = Moments(start, start, gain, one, one)
    state = _State(sites, one, moments, jnp.zeros_like(start), gain > 0, zero + 1, zero, zero > 0)
    s = lax.while_loop(lambda s: ~s.is_done, round_, state)

    _, variance, ridge_variance = joined(s.sites)
    return Learned(
        problem.terms.allowed(s.moments.mean) * root * unit,
        ridge_of(ridge_variance, s.noise),
        s.noise * reciprocal(variance + ridge_variance),
        jnp.sqrt(s.noise) * unit,
        jnp.round(s.moments.dof),
    )


def _gains(problem: Problem, energy: Array, joint: bool) -> Array:
    """The variance of each u for a variance of 1 in the weighted c, or 0 if X cannot see it."""
    weights = jnp.where(problem.weights > 0, problem.weights, jnp.max(problem.weights))
    ratio = problem.design.norms / jnp.where(weights > 0, weights, 1)
    gain = squared(ratio * reciprocal(jnp.max(ratio)))
    gain = jnp.where(gain > jnp.finfo(gain.dtype).eps ** 2, gain * reciprocal(jnp.mean(gain)), 0)
    # Channels share variances in proportion to their energies.
    return gain * (energy + 1) / across_channels(energy + 1, joint)


def _solver(
    problem: Problem, y: Array, root: Array, runs: list[Run]
) -> tuple[Factorised | Iterative, int]:
    """What gives the posterior, and how many rounds it is worth."""
    design = problem.design
    rounds = _POOLED_ROUNDS if all(run.is_redundant for run in runs) else _MIXTURE_ROUNDS
    if isinstance(design.B, HalfSpectrum):
        # In a half-spectrum problem a real block has no imaginary parts.
        masks = [run.per_atom((b.is_complex for b in run.bands), root.dtype) for run in runs]
        parts = jnp.stack([jnp.ones_like(root), jnp.concatenate(masks)])
        return Iterative(
            design._replace(inverse_norms=design.inverse_norms * root), y, parts
        ), rounds
    if not posterior.is_small(design):
        return Iterative(design, y), rounds
    affordable = min(_WORK // posterior.factorisation_work(design), _MOST_ROUNDS)
    is_mixed = rounds == _MIXTURE_ROUNDS
    return Factorised.build(design, y), max(2 * rounds, affordable) if is_mixed else rounds
