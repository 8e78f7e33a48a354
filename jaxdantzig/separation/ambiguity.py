"""Components that the data cannot tell apart, since either block could make one as simply.

A learned prior settles on one of the two accounts, and its posterior knows nothing of the other.
"""

import dataclasses
import itertools
from collections import OrderedDict

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Dictionary
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.findings import Finding, with_findings
from jaxdantzig.separation.options import Settings
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation
from jaxdantzig.support.vectors import reciprocal, safe_sqrt, squared

# A block competes for a part if it needs under this many times the degrees of freedom, and leaves
# under this many times the share unexplained. More warns of more splits that are right.
_AS_SIMPLE = 2


def with_ambiguities(
    parts: Separation, B: Dictionary, design: Design, settings: Settings, is_sparse: Array
) -> Separation:
    """The result with a finding for each such pair, and with error bars that span both accounts."""
    owners = dict(settings.owners)
    names = [name for name in B.names if name in owners]
    pairs = [
        (a, b)
        for a, b in itertools.combinations(range(len(names)), 2)
        if owners[names[a]] != owners[names[b]]
    ]
    if not pairs:
        return parts
    design, fixed = lax.stop_gradient((design, parts))
    own = jnp.stack([fixed.components[name].ravel() for name in names])
    member = np.repeat(np.eye(len(B.names), len(names), dtype=bool), parts._block_sizes, axis=0).T
    could_take = _could_take(design, design.X.apply(own), member, fixed.sigma) & ~is_sparse
    could_take |= could_take.T

    findings = [
        Finding(
            could_take[a, b],
            "The data cannot tell the components {names[0]!r} and {names[1]!r} apart, since the "
            "atoms of one can make the other as simply. Their sum is sound, but its split is not. "
            "Use blocks that differ more, such as Trend for a baseline, or a band for tones.",
            names=(owners[names[a]], owners[names[b]]),
            fails=False,
        )
        for a, b in pairs
    ]
    if parts.std is not None:
        components = OrderedDict(parts.std.components)
        for a, b in pairs:
            movable = jnp.where(could_take[a, b], squared(own[a]) + squared(own[b]), 0)
            movable = movable.reshape(B.signal_shape)
            for name in (names[a], names[b]):
                components[name] = safe_sqrt(components[name] ** 2 + movable)
        parts = dataclasses.replace(
            parts, std=dataclasses.replace(parts.std, components=components)
        )
    return with_findings(parts, *findings)


def _could_take(design: Design, measured: Array, member: np.ndarray, sigma: Array) -> Array:
    """Entry (a, b): whether block b could make row a of `measured` about as simply as block a.

    The account is the row's significant correlations with a block. Its degrees of freedom are
    their number over the block's redundancy, which is the Rayleigh quotient of its Gram matrix.
    Gaps leak a strong atom into many, so the number by the participation ratio must agree.
    """
    z = design.correlate(measured)[:, None]
    is_used = member[None] & (jnp.abs(z) > universal_factor(z.shape[-1]) * sigma)
    z = jnp.where(is_used, z, 0)
    energy, image = squared(z).sum(-1), squared(design.measure(z)).sum(-1)
    participation = energy * reciprocal(
        (squared(z) * reciprocal(energy)[..., None] * squared(z)).sum(-1)
    )
    counts = jnp.stack([is_used.sum(-1, dtype=energy.dtype), participation])
    dof = counts * (energy * reciprocal(image))[None]
    explained = energy * reciprocal(image) * energy * reciprocal(squared(measured).sum(-1))[:, None]
    own_dof, own_explained = (jnp.diagonal(v, 0, -2, -1)[..., None] for v in (dof, explained))
    is_close = (
        1 - explained < _AS_SIMPLE * (1 - own_explained) + 1 / universal_factor(z.shape[-1]) ** 2
    )
    return jnp.all((dof < _AS_SIMPLE * own_dof) & (dof > 0), axis=0) & is_close
