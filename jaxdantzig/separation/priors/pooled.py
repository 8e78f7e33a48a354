"""The prior of a frame, whose atoms overlap, so that large ones come in clusters."""

import jax.numpy as jnp

from jaxdantzig.separation.priors.bands import Group
from jaxdantzig.separation.priors.base import RESOLVED, Atoms, Evidence, Prior, Sites
from jaxdantzig.separation.refit.posterior import Moments
from jaxdantzig.support.vectors import reciprocal

# A degree of freedom costs 1 + this * ln(n / df) times what the marginal likelihood charges, as in
# Birgé and Massart's penalty. More denoises sparse sounds better, and smooths pictures more.
_SELECTION_PENALTY = 0.4


class Pooled(Prior):
    """Sparse Bayesian learning by Wipf and Nagarajan's update, pooled over neighbouring atoms.

    A smooth band has one variance. With local ones, the fit would make it sparse by inventing what
    X does not see.
    """

    def init(self, group: Group, atoms: Atoms, evidence: Evidence) -> Sites:
        energy = atoms.overlap * group.mean_near(atoms.energies(group, atoms.start))
        return Sites.centred(
            atoms.gain * (group.levelled(evidence.shared(energy)) + RESOLVED), atoms.start
        )

    def update(
        self, group: Group, atoms: Atoms, sites: Sites, moments: Moments, evidence: Evidence
    ) -> Sites:
        energy = atoms.energies(group, atoms.allowed(moments.mean))
        both = jnp.stack([energy, moments.information * atoms.gain])
        energy, information = evidence.shared(group.mean_near(both))
        penalty = 1 - _SELECTION_PENALTY * jnp.log(evidence.dof_ratio)
        local = group.levelled(jnp.sqrt(energy) * reciprocal(jnp.sqrt(penalty * information)))
        return Sites.centred(atoms.gain * (local + RESOLVED * evidence.noise), atoms.start)
