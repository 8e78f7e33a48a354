"""Named blocks of atoms, side by side."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.base import Composite, Operator
from jaxdantzig.operators.conversion import as_operator
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.arrays import as_array
from jaxdantzig.support.pytree import pytree, set_fields, static


@pytree
class Dictionary(Composite):
    """B = [B_1, ..., B_k], so that Bc = B_1 c_1 + ... + B_k c_k.

    Give the blocks by keyword or as one mapping from names, in the order that their coefficients
    take. A block is an operator, or an array with one atom in each column.

    >>> from jaxdantzig import Fourier, Identity
    >>> Dictionary(spikes=Identity(8), tones=Fourier(8)).shape
    (8, 16)
    """

    names: tuple[str, ...] = static()
    blocks: tuple[Operator, ...]

    def __init__(self, /, *mappings: Mapping[str, Any], **blocks: Any) -> None:
        mapping, *others = mappings or ({},)
        has_names = isinstance(mapping, Mapping) and all(isinstance(key, str) for key in mapping)
        if others or not has_names:
            raise TypeError("Dictionary needs a name for each block: Dictionary(tones=DCT(p)).")
        if repeated := mapping.keys() & blocks.keys():
            raise ValueError(f"Dictionary has two blocks named {min(repeated)!r}.")
        named = {
            str(name): as_operator(block, f"Dictionary block {name!r}")
            for name, block in {**mapping, **blocks}.items()
        }
        if not named:
            raise ValueError("Dictionary is empty: give it at least one named block.")
        heights = {name: block.shape[0] for name, block in named.items()}
        if len(set(heights.values())) > 1:
            raise ValueError(
                f"Dictionary blocks must have the same height (number of rows), not {heights}."
            )
        images = {n: b.signal_shape for n, b in named.items() if len(b.signal_shape) > 1}
        if len(set(images.values())) > 1:
            raise ValueError(f"Dictionary blocks must have the same image shape, not {images}.")
        set_fields(self, names=tuple(named), blocks=tuple(named.values()))

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[0], sum(block.shape[1] for block in self.blocks)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return max((block.signal_shape for block in self.blocks), key=len)

    @property
    def is_unitary(self) -> bool:
        return len(self.blocks) == 1 and self.blocks[0].is_unitary

    @property
    def traits(self) -> Traits:
        return Traits(tuple(band for block in self.blocks for band in block.traits.bands))

    def closed_on(self, indices: np.ndarray | None) -> bool:
        if indices is None:
            return all(block.conjugate_closed for block in self.blocks)
        return all(
            block.closed_on(indices[(start <= indices) & (indices < stop)] - start)
            for block, start, stop in self._spans()
        )

    def split(self, coef: Any) -> dict[str, Array]:
        """Each block's coefficients by name, cut along the last axis of `coef`."""
        coef = as_array(coef, "coef")
        if coef.shape[-1:] != self.shape[1:]:
            raise ValueError(
                f"coef must have one entry for each of the {self.shape[1]} atoms along its last "
                f"axis, but its shape is {coef.shape}."
            )
        parts = (coef[..., start:stop] for _, start, stop in self._spans())
        return dict(zip(self.names, parts, strict=True))

    def parts(self, v: Array) -> list[Array]:
        """Each block's term of `apply`."""
        v = self.widen(v)
        return [block.apply(v[..., start:stop]) for block, start, stop in self._spans()]

    def apply(self, v: Array) -> Array:
        return functools.reduce(jnp.add, self.parts(v))

    def apply_adjoint(self, u: Array) -> Array:
        return jnp.concatenate([block.apply_adjoint(self.widen(u)) for block in self.blocks], -1)

    def apply_transpose(self, u: Array) -> Array:
        return jnp.concatenate([block.apply_transpose(self.widen(u)) for block in self.blocks], -1)

    def energies(self, w: Array) -> Array | None:
        parts = [part for block in self.blocks if (part := block.energies(w)) is not None]
        return jnp.concatenate(parts) if len(parts) == len(self.blocks) else None

    def _spans(self) -> list[tuple[Operator, int, int]]:
        stops = itertools.accumulate(block.shape[1] for block in self.blocks)
        return [(b, stop - b.shape[1], stop) for b, stop in zip(self.blocks, stops, strict=True)]

    def describe(self) -> str:
        return ", ".join(f"{n}={b!r}" for n, b in zip(self.names, self.blocks, strict=True))


def leaves(B: Operator) -> list[Operator]:
    """The blocks of a dictionary and of those within it. Any other operator is its own."""
    return [b for block in B.blocks for b in leaves(block)] if isinstance(B, Dictionary) else [B]
