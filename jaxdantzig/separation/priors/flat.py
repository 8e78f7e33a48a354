"""The prior of atoms that cost nothing."""

import jax.numpy as jnp
from jax import Array

from jaxdantzig.separation.priors.bands import Group
from jaxdantzig.separation.priors.base import RESOLVED, Atoms, Evidence, Prior, Sites
from jaxdantzig.separation.refit.posterior import Moments


class Flat(Prior):
    """Any size is as likely as another. An atom that is pushed to a wrong sign is held at 0."""

    def init(self, group: Group, atoms: Atoms, evidence: Evidence) -> Sites:
        return self.at(atoms.start, atoms, evidence)

    def update(
        self, group: Group, atoms: Atoms, sites: Sites, moments: Moments, evidence: Evidence
    ) -> Sites:
        return self.at(moments.mean, atoms, evidence)

    def at(self, u: Array, atoms: Atoms, evidence: Evidence) -> Sites:
        """The sites for the signs of u."""
        variance = jnp.where(atoms.allowed(u) == u, evidence.energy + 1, RESOLVED * evidence.noise)
        return Sites.centred(jnp.where(atoms.gain > 0, variance, 0), atoms.start)
