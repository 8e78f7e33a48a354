"""What a prior is.

The fit is linear, so a prior is met only as a Gaussian for each u, its site, which it chooses anew
after every posterior. All sizes are in units of the first noise level.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.separation.priors.bands import Group
from jaxdantzig.separation.refit.posterior import Moments
from jaxdantzig.separation.refit.thresholds import across_channels
from jaxdantzig.support.vectors import reciprocal, squared

# No variance is under this share of the noise's, nor resolved to less than this share of itself.
# Less lets an atom that has died out come back more slowly, and more lets many fit the noise.
RESOLVED = 1e-4


class Atoms(NamedTuple):
    """What a prior needs to know of a group's atoms."""

    gain: Array  # The variance of u for a variance of 1 in the weighted c. Its mean is about 1.
    positive: Array | None
    start: Array  # The selector's u.
    overlap: Array  # How many shifts of an atom share what the selector gave to one.

    def energies(self, group: Group, u: Array) -> Array:
        """The squared weighted c, but no larger for an atom that X hardly sees.

        Noise gives such an atom a u like any other's, and a prior as wide would let it grow.
        """
        usual = group.levelled(self.gain, everywhere=True)
        return squared(u) * reciprocal(jnp.maximum(self.gain, usual))

    def allowed(self, values: Array) -> Array:
        """With 0 where the sign is not."""
        if self.positive is None:
            return values
        return jnp.where(self.positive & (values.real < 0), 0, values)


class Evidence(NamedTuple):
    """What a round has shown of the problem as a whole."""

    noise: Array  # Its variance.
    dof_ratio: Array  # The fit's degrees of freedom for each measurement.
    unresolved: Array  # The variance of a weighted c that is too small to be found.
    energy: Array  # That of y.
    total_gain: Array
    is_real: Array  # Whether X and y are.
    is_exact: Array | bool  # Whether the moments are, rather than those of one draw.
    joint: bool

    def shared(self, values: Array) -> Array:
        """The mean over the channels, if they share their atoms."""
        return across_channels(values, self.joint)


class Sites(NamedTuple):
    """The Gaussian priors of a group's u."""

    centre: Array
    variance: Array
    # The variance of a prior that is centred at 0, and gives the same posterior mean.
    ridge_variance: Array
    memory: Any = None  # Any pytree that the next round needs.

    @classmethod
    def centred(cls, variance: Array, like: Array) -> "Sites":
        """Sites at 0, for coefficients of the dtype of `like`."""
        return cls(jnp.zeros_like(like), variance, variance)


@dataclasses.dataclass(frozen=True)
class Prior(abc.ABC):
    """A prior for the atoms of a group of bands. It must be hashable."""

    # Whether many rounds can make it find a sparse signal that the selector missed.
    is_sparse: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, group: Group, atoms: Atoms, evidence: Evidence) -> Sites:
        """The sites that the selector's coefficients suggest."""

    @abc.abstractmethod
    def update(
        self, group: Group, atoms: Atoms, sites: Sites, moments: Moments, evidence: Evidence
    ) -> Sites:
        """The sites that follow from the posterior under the last ones."""
