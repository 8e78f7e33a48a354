"""A new prior and a new block, each in one place. docs/architecture.md shows the same two."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxdantzig as jd
from jaxdantzig.operators.traits import Band, Traits
from jaxdantzig.separation.priors.base import Prior, Sites
from jaxdantzig.support.pytree import pytree, static


@dataclasses.dataclass(frozen=True)
class Gaussian(Prior):
    """Ridge regression: every u has this many times the variance of the noise."""

    ratio: float

    def init(self, group, atoms, evidence):
        return Sites.centred(jnp.full(group.size, self.ratio * evidence.noise), atoms.start)

    def update(self, group, atoms, sites, moments, evidence):
        return self.init(group, atoms, evidence)


@pytree
class Reversed(jd.Operator):
    p: int = static()

    @property
    def shape(self):
        return self.p, self.p

    @property
    def traits(self):
        return Traits((Band(self.p, False, prior=Gaussian(4.0)),), is_normalised=True)

    def apply(self, v):
        return v[..., ::-1]

    def apply_adjoint(self, u):
        return u[..., ::-1]


def test_a_block_brings_its_own_prior_however_it_is_spelled():
    y = np.sqrt(5) * np.random.default_rng(0).standard_normal(64)
    for B in (Reversed(64), jd.Dictionary(outer=jd.Dictionary(inner=2.0 * Reversed(64)))):
        parts = jd.separate(None, y, B, sigma=1)
        np.testing.assert_allclose(parts.signal, y * 4 / (1 + 4), atol=1e-8)
