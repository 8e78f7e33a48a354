"""The prior of a basis of wavelets, where the data shows whether large atoms cluster."""

import jax.numpy as jnp
from jax import Array

from jaxdantzig.separation.priors.bands import Group
from jaxdantzig.separation.priors.base import Atoms, Evidence, Prior, Sites
from jaxdantzig.separation.priors.mixture import ScaleMixture
from jaxdantzig.separation.priors.pooled import Pooled
from jaxdantzig.separation.refit.posterior import Moments
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import choose, inner, squared

# Wavelets cluster if their sizes correlate this much with their neighbours', as in natural signals.
# Less would pool the scattered atoms of more synthetic ones, which blurs them.
_CLUSTERED = 0.06


class PooledIfClustered(Prior):
    """Pooled variances if the start's sizes go with their neighbours', and else a scale mixture."""

    is_sparse = True

    def init(self, group: Group, atoms: Atoms, evidence: Evidence) -> Sites:
        member = group.membership(atoms.gain)
        has_grid = group.per_atom((bool(band.grid) for band in group.bands), bool)
        size = jnp.where(has_grid, evidence.shared(jnp.log1p(squared(atoms.start))), 0)
        size -= matmul(member, matmul(size, member) / member.sum(0))
        # Moran's I.
        is_clustered = inner(size, group.mean_near(size, own=False)) > _CLUSTERED * inner(
            size, size
        )
        both = (prior.init(group, atoms, evidence) for prior in (Pooled(), ScaleMixture()))
        return _either(has_grid & is_clustered, *both)

    def update(
        self, group: Group, atoms: Atoms, sites: Sites, moments: Moments, evidence: Evidence
    ) -> Sites:
        is_pooled, weights = sites.memory
        given = group, atoms, sites._replace(memory=weights), moments, evidence
        return _either(is_pooled, Pooled().update(*given), ScaleMixture().update(*given))


def _either(is_pooled: Array, pooled: Sites, mixed: Sites) -> Sites:
    return Sites(*choose(is_pooled, pooled[:3], mixed[:3]), (is_pooled, mixed.memory))
