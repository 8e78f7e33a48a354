"""Options given by the names of a dictionary's blocks."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Dictionary, Operator


def named_blocks(B: Operator) -> dict[str, Operator]:
    """The blocks in order. Anything but a `Dictionary` is one block, named "signal"."""
    if isinstance(B, Dictionary):
        return dict(zip(B.names, B.blocks, strict=True))
    return {"signal": B}


def by_block(
    value: Any, name: str, B: Operator, default: Any, read: Callable[[Any, str, int], Any]
) -> Array | None:
    """An option with an entry for each atom, given for all atoms or in a mapping by block name.

    `read(value, name, q)` checks the option for q atoms, and returns q entries. A block that the
    mapping leaves out, or maps to `None`, gets `default`.
    """
    if not isinstance(value, Mapping):
        return read(value, name, B.shape[1])
    blocks = named_blocks(B)
    for key in value:
        if key not in blocks:
            raise ValueError(
                f"{name} names the block {key!r}, but the dictionary's blocks are {list(blocks)}"
            )
    # Under jit, concrete entries stay concrete, so that their values can still be checked.
    with jax.ensure_compile_time_eval():
        parts = {
            key: read(entry, f"{name}[{key!r}]", blocks[key].shape[1])
            for key, entry in value.items()
            if entry is not None
        }
        if not parts:
            return None
        dtype = max((part.dtype for part in parts.values()), key=lambda dtype: dtype.itemsize)
        return jnp.concatenate(
            [
                parts[key].astype(dtype) if key in parts else jnp.full(b.shape[1], default, dtype)
                for key, b in blocks.items()
            ]
        )
