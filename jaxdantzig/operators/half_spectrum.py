"""One atom for each conjugate pair, which is all that real data needs.

The coefficients of a real signal come in conjugate pairs, and a pair adds up to Re(2 c b). So a
dictionary can be traded for the map from the sums 2c to the signal, which is linear over the reals
only. Its adjoint is that for the inner product Re<a, b>, as first-order methods use it.
"""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.base import Composite, Operator
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.frames.gabor import Gabor, analyse, synthesise
from jaxdantzig.operators.selection import take
from jaxdantzig.operators.traits import Band, Traits
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.vectors import scaled


def has_half_spectrum(B: Operator) -> bool:
    """Whether B has Gabor atoms, and no other complex ones."""
    is_sum = all(b.shape[0] == B.shape[0] for b in leaves(B))
    is_paired = all(isinstance(b, Gabor) or not b.is_complex for b in leaves(B))
    return B.is_complex and is_sum and is_paired


@pytree
class HalfSpectrum(Composite):
    """c -> Re(B[:, kept] c), for a B that `has_half_spectrum`. It has no matrix."""

    whole: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], sum(self.sizes)

    @property
    def sizes(self) -> list[int]:
        """How many atoms each block keeps."""
        return list(map(_kept, leaves(self.whole)))

    @property
    def traits(self) -> Traits:
        def bands(block: Operator) -> tuple[Band, ...]:
            if not isinstance(block, Gabor):
                return block.traits.bands
            (band,), (count, bins, *others) = block.traits.bands, block.layout
            return (band._replace(size=_kept(block), grid=(count, bins // 2 + 1, *others)),)

        return Traits(tuple(band for block in leaves(self.whole) for band in bands(block)))

    def apply(self, v: Array) -> Array:
        def part(block: Operator, c: Array) -> Array:
            if not isinstance(block, Gabor):
                return block.apply(c.real)
            return synthesise(block, _scale(block, c, -1), True)

        return functools.reduce(jnp.add, itertools.starmap(part, self._cut(v, kept=True)))

    def apply_adjoint(self, u: Array) -> Array:
        def part(block: Operator) -> Array:
            if isinstance(block, Gabor):
                return analyse(block, u.real, True)
            return block.apply_adjoint(u.real).astype(np.result_type(u.dtype, np.complex64))

        return jnp.concatenate([part(block) for block in leaves(self.whole)], -1)

    def keep(self, v: Array) -> Array:
        """Of one value for each atom of the whole, those of the kept atoms."""
        return self._map(_keep, v, kept=False)

    def mirror(self, v: Array) -> Array:
        """The inverse of `keep`: the partner of each kept atom gets the conjugate value."""
        return self._map(_mirror, v, kept=True)

    def shares(self, v: Array, power: float) -> Array:
        """v times a power of how many atoms, 1 or 2, each kept one stands for."""
        return self._map(functools.partial(_scale, power=power), v, kept=True)

    def _map(self, function: Any, v: Array, kept: bool) -> Array:
        parts = self._cut(v, kept)
        return jnp.concatenate(
            [function(b, c) if isinstance(b, Gabor) else c for b, c in parts], -1
        )

    def _cut(self, v: Array, kept: bool) -> list[tuple[Operator, Array]]:
        blocks = leaves(self.whole)
        sizes = [_kept(block) if kept else block.shape[1] for block in blocks]
        return list(zip(blocks, jnp.split(v, np.cumsum(sizes[:-1], dtype=int), -1), strict=True))


def _kept(block: Operator) -> int:
    if not isinstance(block, Gabor):
        return block.shape[1]
    size = block.windows[0].size
    return block.shape[1] // size * (size // 2 + 1)


def _by_bin(frame: Gabor, v: Array) -> Array:
    """v as the first axis's windows, its bins, and all the rest."""
    rest = frame.shape[1] // (frame.layout[0] * frame.layout[1])
    return v.reshape(*v.shape[:-1], frame.layout[0], -1, rest)


def _keep(frame: Gabor, v: Array) -> Array:
    return _by_bin(frame, v)[..., : frame.layout[1] // 2 + 1, :].reshape(*v.shape[:-1], -1)


def _scale(frame: Gabor, v: Array, power: float) -> Array:
    # The partners of the first and the middle bin's atoms lie in the same bin, and are kept too.
    size = frame.layout[1]
    factors = np.where(2 * np.arange(size // 2 + 1) % size, 2.0**power, 1)
    return scaled(_by_bin(frame, v), factors[:, None].astype(v.real.dtype)).reshape(v.shape)


def _mirror(frame: Gabor, v: Array) -> Array:
    count, size, *others = frame.layout
    kept = v.reshape(*v.shape[:-1], count, -1, *others)
    bins = range(-1 - len(others), 0, 2)
    partners = take(kept, np.arange((size - 1) // 2, 0, -1), bins[0])
    for axis in bins[1:]:
        partners = take(partners, -np.arange(kept.shape[axis]) % kept.shape[axis], axis)
    return jnp.concatenate([kept, partners.conj()], bins[0]).reshape(*v.shape[:-1], -1)
