"""Priors that are learned from the data: one for atoms that cluster, and one for the rest.

A frame's atoms overlap, so large ones come in clusters, and their variances are pooled. Atoms with
no neighbours share a scale mixture. In a basis of wavelets the data shows which of the two suits.

Both are priors on c rather than on u = D c. An atom that X hardly sees then keeps a coefficient of
the usual size, where a prior on u would let it fit the noise with a huge one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.separation.refit.bands import Run
from jaxdantzig.separation.refit.posterior import Moments
from jaxdantzig.separation.refit.thresholds import CHANNELS, across_channels
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import choose, inner, reciprocal, squared

# No pooled variance is under this share of the noise's. Less lets an atom that has died out come
# back more slowly, and more lets the many atoms of a frame fit the noise together.
_LEAST_VARIANCE = 1e-4
# A degree of freedom costs 1 + this * ln(n / df) times what the marginal likelihood charges, as in
# Birgé and Massart's penalty. More denoises sparse sounds better, and smooths pictures more.
_SELECTION_PENALTY = 0.4
# Wavelets cluster if their sizes correlate this much with their neighbours', as in natural signals.
# Less would pool the scattered atoms of more synthetic ones, which blurs them.
_CLUSTERED = 0.06
# The components of a scale mixture. More follow the coefficients' sizes closer, and cost time.
_SCALES = 16
# The widest has this many times the square of the largest coefficient, which lets that one grow.
_HEADROOM = 16
# The share of the way that expectation propagation moves in a round. More is quicker, and rings.
_DAMPING = 0.5
# A site's variance is at most this many times the coefficient's second moment. More is nearer to
# exact moment matching, which recovers more atoms, and less is steadier.
_WIDEST_SITE = 20
# The ridge is a moving average over about this many rounds. More smooths ringing, and lags.
MEMORY = 4

# An atom that the selector left out starts with this share of the mean variance. More frees the fit
# sooner from a wrong support, and makes it slower to find a right one.
_OFF_SUPPORT = 1e-3

# The weight that every scale keeps, in atoms. More gives wider error bars, and a less sparse fit.
_PSEUDO_COUNT = 0.1

_FIXED_POINT_STEPS = 8
# The least share of its prior variance that the posterior is trusted to resolve.
_RESOLVED = 1e-4


class Atoms(NamedTuple):
    """What the priors need to know of a run's atoms."""

    gain: Array  # The variance of u for a variance of 1 in the weighted c. Its mean is about 1.
    positive: Array | None
    start: Array  # The selector's u.
    overlap: Array  # How many shifts of an atom share what the selector gave to one.


class Evidence(NamedTuple):
    """What a round has shown of the problem as a whole."""

    noise: Array  # Its variance.
    dof_ratio: Array  # The fit's degrees of freedom for each measurement.
    energy: Array  # That of y, for each atom.
    is_real: Array  # Whether X and y are.
    is_exact: bool  # Whether the moments are, rather than those of one draw.


class Sites(NamedTuple):
    """The Gaussian priors of a run's u, and what else the next round needs."""

    centre: Array
    variance: Array
    # The variance of a prior that is centred at 0, and gives the same posterior mean.
    ridge_variance: Array
    mixture: Array | None = None  # For each band, the weights of its scales.
    is_pooled: Array | None = None  # For each atom, where the data has the choice.


def first_sites(run: Run, atoms: Atoms, evidence: Evidence, joint: bool) -> Sites:
    """The priors that the start shows."""
    if run.is_redundant:
        return _first_pooled(run, atoms, joint)
    mixed = _first_mixture(run, atoms, evidence, joint)
    if not run.has_neighbours:
        return mixed
    mixed = mixed._replace(is_pooled=_is_clustered(run, atoms, joint))
    return _pooled_where_due(mixed, _first_pooled(run, atoms, joint))


def next_sites(
    run: Run, atoms: Atoms, sites: Sites, moments: Moments, evidence: Evidence, joint: bool
) -> Sites:
    """The priors that a posterior shows."""
    given = run, atoms, sites, moments, evidence, joint
    if run.is_redundant:
        return _next_pooled(*given)
    mixed = _next_mixture(*given)
    return _pooled_where_due(mixed, _next_pooled(*given)) if run.has_neighbours else mixed


def _is_clustered(run: Run, atoms: Atoms, joint: bool) -> Array:
    """For each atom, whether the start's sizes go with their neighbours', by Moran's I."""
    member = run.membership(atoms.gain)
    has_grid = run.per_atom((bool(band.grid) for band in run.bands), bool)
    size = jnp.where(has_grid, across_channels(jnp.log1p(squared(atoms.start)), joint), 0)
    size -= matmul(member, matmul(size, member) / member.sum(0))
    return has_grid & (inner(size, run.pooled(size, own=False)) > _CLUSTERED * inner(size, size))


def _pooled_where_due(mixed: Sites, pooled: Sites) -> Sites:
    assert mixed.is_pooled is not None
    return Sites(*choose(mixed.is_pooled, pooled[:3], mixed[:3]), *mixed[3:])


def _first_pooled(run: Run, atoms: Atoms, joint: bool) -> Sites:
    """The local variances of the start."""
    energy = atoms.overlap * run.pooled(squared(atoms.start) * reciprocal(atoms.gain))
    variance = atoms.gain * (across_channels(energy, joint) + _LEAST_VARIANCE)
    return Sites(jnp.zeros_like(atoms.start), variance, variance)


def _next_pooled(
    run: Run, atoms: Atoms, sites: Sites, moments: Moments, evidence: Evidence, joint: bool
) -> Sites:
    """Sparse Bayesian learning by Wipf and Nagarajan's update, pooled over neighbouring atoms."""
    mean = _allowed(atoms, moments.mean)
    both = jnp.stack([squared(mean) * reciprocal(atoms.gain), moments.information * atoms.gain])
    energy, information = across_channels(run.pooled(both), joint)
    penalty = 1 - _SELECTION_PENALTY * jnp.log(evidence.dof_ratio)
    local = jnp.sqrt(energy) * reciprocal(jnp.sqrt(penalty * information))
    variance = atoms.gain * (local + _LEAST_VARIANCE * evidence.noise)
    return Sites(jnp.zeros_like(sites.centre), variance, variance)


def _first_mixture(run: Run, atoms: Atoms, evidence: Evidence, joint: bool) -> Sites:
    """The variances and the histogram of the start."""
    energy = across_channels(squared(atoms.start) * reciprocal(atoms.gain), joint)
    scales = _scales(atoms, atoms.start, evidence, joint)
    nearest = jnp.sum(energy[:, None] > scales[None, 1:] / 2, axis=1)
    counts = matmul(run.membership(energy).T, jax.nn.one_hot(nearest, _SCALES, dtype=energy.dtype))
    variance = atoms.gain * (energy + _OFF_SUPPORT * (jnp.mean(energy) + 1))
    return Sites(jnp.zeros_like(atoms.start), variance, variance, counts + _PSEUDO_COUNT)


def _next_mixture(
    run: Run,
    atoms: Atoms,
    sites: Sites,
    moments: Moments,
    evidence: Evidence,
    joint: bool,
) -> Sites:
    """Expectation propagation under a scale mixture of Gaussians, which EM fits to each band."""
    member = run.membership(atoms.gain)
    # The cavity: without its own prior, the data says exp(h u - a u^2 / 2) of each atom.
    s = (
        moments.information
        if evidence.is_exact
        else _averaged(member, moments.information, sites.variance)
    )
    a = jnp.minimum(s / jnp.maximum(1 - sites.variance * s, _RESOLVED), 1 / evidence.noise)
    h = a * (sites.centre + moments.score * reciprocal(s))
    seen = _allowed(atoms, h)

    scales = atoms.gain[:, None] * _scales(atoms, moments.mean, evidence, joint)[None]
    shrinkage = 1 / (1 + a[:, None] * scales)
    spread = scales * shrinkage  # The posterior variance under each scale.
    # A complex coefficient is two numbers.
    is_complex = run.per_atom((band.is_complex for band in run.bands), bool)
    half_parts = jnp.where(is_complex | ~evidence.is_real, 1, 0.5).astype(a.dtype)
    log = half_parts[:, None] * (squared(seen)[:, None] * spread + jnp.log(shrinkage))
    log = lax.psum(log, CHANNELS) if joint else log
    assert sites.mixture is not None
    share = jnp.exp(log - jnp.max(log, axis=1, keepdims=True)) * matmul(member, sites.mixture)
    share /= jnp.sum(share, axis=1, keepdims=True)
    mixture = matmul(member.T, share) + _PSEUDO_COUNT

    least = _RESOLVED * _LEAST_VARIANCE * evidence.noise * atoms.gain
    slope = jnp.maximum(jnp.sum(share * spread, axis=1), least)
    mean = slope * seen
    variance = slope + squared(seen) * jnp.sum(share * (spread - slope[:, None]) ** 2, axis=1)

    # The Gaussian prior that gives these moments, damped in its natural parameters.
    widest = reciprocal(_WIDEST_SITE * (squared(mean) + variance))
    wanted = jnp.maximum(reciprocal(variance) - a, jnp.maximum(widest, _RESOLVED * a))
    kept = (1 - _DAMPING) * reciprocal(sites.variance)
    following = reciprocal(kept + _DAMPING * wanted)
    centre = following * (kept * sites.centre + _DAMPING * (mean * (wanted + a) - h))
    centred = slope / jnp.sum(share * shrinkage, axis=1)
    average = sites.ridge_variance ** (1 - 1 / MEMORY) * centred ** (1 / MEMORY)
    return Sites(centre, following, average, mixture, sites.is_pooled)


def _scales(atoms: Atoms, u: Array, evidence: Evidence, joint: bool) -> Array:
    """0, and then variances from under the noise's to over the largest coefficient's."""
    # An atom that X hardly sees must not raise the scale that would let it grow further.
    typical = jnp.maximum(atoms.gain, jnp.mean(atoms.gain))
    largest = jnp.maximum(jnp.max(squared(u) * reciprocal(typical)), evidence.energy)
    # Rounding a larger coefficient would add more than the noise.
    largest = jnp.minimum(largest, evidence.noise / (2 * jnp.finfo(u.dtype).eps) ** 2)
    ends = jnp.stack([evidence.noise / 4, _HEADROOM * jnp.maximum(largest, evidence.noise)])
    low, high = jnp.log(across_channels(ends, joint))
    steps = jnp.arange(-1, _SCALES - 1, dtype=low.dtype) / (_SCALES - 2)
    return jnp.where(steps < 0, 0, jnp.exp(low + steps * (high - low)))


def _averaged(member: Array, information: Array, variance: Array) -> Array:
    """The information of one draw, smoothed by taking one cavity precision for each band.

    That is the assumption of vector approximate message passing (Rangan, Schniter and Fletcher).
    """

    def share(precision: Array) -> Array:
        return jnp.where(variance > 0, 1 / (1 + matmul(member, precision) * variance), 0)

    total = matmul(information, member)
    precision = lax.fori_loop(
        0, _FIXED_POINT_STEPS, lambda _, a: total * reciprocal(matmul(share(a), member)), 0 * total
    )
    return matmul(member, precision) * share(precision)


def _allowed(atoms: Atoms, values: Array) -> Array:
    return values if atoms.positive is None else jnp.where(atoms.positive & (values < 0), 0, values)
