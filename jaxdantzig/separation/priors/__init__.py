"""Priors that are learned from the data, and which of them each band of atoms gets."""

import itertools

from jaxdantzig.operators import Operator
from jaxdantzig.separation.priors.bands import Group
from jaxdantzig.separation.priors.base import Prior
from jaxdantzig.separation.priors.clustered import PooledIfClustered
from jaxdantzig.separation.priors.mixture import ScaleMixture
from jaxdantzig.separation.priors.pooled import Pooled


def priors_of(B: Operator) -> list[tuple[Prior, Group]]:
    """Consecutive bands with one prior are treated in one piece, which compiles sooner."""
    found = []
    for prior, bands in itertools.groupby(
        B.traits.bands, lambda band: band.prior or (Pooled() if band.is_redundant else None)
    ):
        group = Group(tuple(bands))
        has_neighbours = any(band.grid for band in group.bands)
        found.append((prior or (PooledIfClustered() if has_neighbours else ScaleMixture()), group))
    return found
