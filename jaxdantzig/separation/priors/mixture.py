"""The prior of atoms that have no neighbours: a scale mixture of Gaussians for each band."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.selection import take
from jaxdantzig.separation.priors.bands import Group
from jaxdantzig.separation.priors.base import RESOLVED, Atoms, Evidence, Prior, Sites
from jaxdantzig.separation.refit.posterior import Moments
from jaxdantzig.separation.refit.thresholds import CHANNELS, ROUNDS
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import reciprocal, squared

# The components of a scale mixture. More follow the coefficients' sizes closer, and cost time.
_SCALES = 16
# A scale or a site is at most this many times as wide as the square that it stands for. More lets
# coefficients grow and recovers more atoms, and less is steadier.
_HEADROOM = 18
# The share of the way that expectation propagation moves in a round. More is quicker, and rings.
_DAMPING = 0.5
# The ridge is a moving average over about this many rounds. More smooths ringing, and lags.
MEMORY = 4
# An atom that the selector left out starts with this share of the mean variance. More frees the fit
# sooner from a wrong support, and makes it slower to find a right one.
_OFF_SUPPORT = 1e-3
# The weight that every scale keeps, in atoms. More gives wider error bars, and a less sparse fit.
_PSEUDO_COUNT = 0.1


class ScaleMixture(Prior):
    """Expectation propagation under a mixture whose weights EM fits. They are its memory."""

    is_sparse = True

    def init(self, group: Group, atoms: Atoms, evidence: Evidence) -> Sites:
        energy = evidence.shared(atoms.energies(group, atoms.start))
        scales = _scales(atoms, atoms.start, evidence)
        nearest = jnp.sum(energy[:, None] > scales[None, 1:] / 2, axis=1)
        nearest = jax.nn.one_hot(nearest, _SCALES, dtype=energy.dtype)
        weights = matmul(group.membership(energy).T, nearest) + _PSEUDO_COUNT
        variance = atoms.gain * (energy + _OFF_SUPPORT * (jnp.mean(energy) + 1))
        return Sites.centred(variance, atoms.start)._replace(memory=weights)

    def update(
        self, group: Group, atoms: Atoms, sites: Sites, moments: Moments, evidence: Evidence
    ) -> Sites:
        member = group.membership(atoms.gain)
        # The cavity: without its own prior, the data says exp(h u - a u^2 / 2) of each atom.
        s = moments.information
        if evidence.is_exact is not True:
            s = jnp.where(evidence.is_exact, s, _averaged(member, s, sites.variance))
        a = jnp.minimum(s / jnp.maximum(1 - sites.variance * s, RESOLVED), 1 / evidence.noise)
        h = a * (sites.centre + moments.score * reciprocal(s))
        seen = atoms.allowed(h)

        scales = atoms.gain[:, None] * _scales(atoms, moments.mean, evidence)[None]
        shrinkage = 1 / (1 + a[:, None] * scales)
        spread = scales * shrinkage  # The posterior variance under each scale.
        # Less that under the widest, so that no exponent is positive.
        exponent = (
            squared(seen)[:, None] * (scales - scales[:, -1:]) * shrinkage * shrinkage[:, -1:]
        )
        # A complex coefficient is two numbers.
        is_complex = group.per_atom((band.is_complex for band in group.bands), bool)
        is_pair = (is_complex | ~evidence.is_real)[:, None]
        exponent = jnp.where(is_pair, exponent, exponent / 2)
        height = jnp.where(is_pair, shrinkage, jnp.sqrt(shrinkage))
        if evidence.joint:
            log = lax.psum(exponent + jnp.log(height), CHANNELS)
            exponent, height = log - jnp.max(log, axis=1, keepdims=True), jnp.ones_like(log)
        share = jnp.exp(exponent) * height * take(sites.memory, group.indices(), -2)
        share /= jnp.sum(share, axis=1, keepdims=True)
        mixture = matmul(member.T, share) + _PSEUDO_COUNT

        least = RESOLVED**2 * evidence.noise * atoms.gain
        slope = jnp.maximum(jnp.sum(share * spread, axis=1), least)
        mean = slope * seen
        variance = slope + squared(seen) * jnp.sum(share * (spread - slope[:, None]) ** 2, axis=1)

        # The Gaussian prior that gives these moments, damped in its natural parameters.
        widest = reciprocal(_HEADROOM * (squared(mean) + variance))
        wanted = jnp.maximum(reciprocal(variance) - a, jnp.maximum(widest, RESOLVED * a))
        kept = (1 - _DAMPING) * reciprocal(sites.variance)
        following = reciprocal(kept + _DAMPING * wanted)
        centre = following * (kept * sites.centre + _DAMPING * (mean * (wanted + a) - h))
        centred = slope / jnp.sum(share * shrinkage, axis=1)
        average = sites.ridge_variance ** (1 - 1 / MEMORY) * centred ** (1 / MEMORY)
        return Sites(centre, following, average, mixture)


def _scales(atoms: Atoms, u: Array, evidence: Evidence) -> Array:
    """0, and then variances from under the noise's to over the largest coefficient's."""
    # An atom that X hardly sees must not raise the scale that would let it grow further.
    typical = jnp.maximum(atoms.gain, jnp.mean(atoms.gain))
    largest = jnp.max(squared(u) * reciprocal(typical))
    largest = jnp.maximum(largest, evidence.energy * reciprocal(evidence.total_gain))
    # Rounding a larger coefficient would add more than the noise.
    largest = jnp.minimum(largest, evidence.noise / (2 * jnp.finfo(u.dtype).eps) ** 2)
    ends = jnp.stack([evidence.noise / 4, _HEADROOM * jnp.maximum(largest, evidence.noise)])
    low, high = jnp.log(evidence.shared(ends))
    steps = jnp.arange(-1, _SCALES - 1, dtype=low.dtype) / (_SCALES - 2)
    return jnp.where(steps < 0, 0, jnp.exp(low + steps * (high - low))) + evidence.unresolved


def _averaged(member: Array, information: Array, variance: Array) -> Array:
    """The information of one draw, smoothed by taking one cavity precision for each band.

    That is the assumption of vector approximate message passing (Rangan, Schniter and Fletcher).
    """

    def share(precision: Array) -> Array:
        return jnp.where(variance > 0, 1 / (1 + matmul(member, precision) * variance), 0)

    total = matmul(information, member)
    precision = lax.fori_loop(
        0, ROUNDS // 2, lambda _, a: total * reciprocal(matmul(share(a), member)), 0 * total
    )
    return matmul(member, precision) * share(precision)
