"""The lanes of a `vmap`, taken a group at a time.

`vmap` runs every lane of a loop for as long as the slowest, runs both branches of a `cond`, and
holds every lane's temporaries at once. An accelerator gains parallel work in return. A CPU gains
only as many lanes as it has cores.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax


def in_groups(
    function: Callable[[list[Array]], Any],
    values: Sequence[Array],
    batched: Sequence[bool],
    most: int | None,
) -> Any:
    """Map `function(values)` over the first axis of the batched values, `most` lanes at a time."""
    mapped = [value for value, flag in zip(values, batched, strict=True) if flag]
    count = len(mapped[0])

    def lane(own: list[Array]) -> Any:
        rest = iter(own)
        return function(
            [next(rest) if flag else v for v, flag in zip(values, batched, strict=True)]
        )

    if most is None or most >= count:
        return jax.vmap(lane)(mapped)
    if most == 1:
        return lax.map(lane, mapped)
    # The last group overlaps the one before, as a shorter one would be compiled on its own.
    groups = -(-count // most)
    size = -(-count // groups)
    starts = np.minimum(np.arange(groups, dtype=np.int32) * size, count - size)

    def group(start: Array) -> Any:
        return jax.vmap(lane)([lax.dynamic_slice_in_dim(value, start, size) for value in mapped])

    def join(parts: Array) -> Array:
        rows, whole = parts.reshape(-1, *parts.shape[2:]), (groups - 1) * size
        return lax.concatenate([rows[:whole], rows[len(rows) - (count - whole) :]], 0)

    return jax.tree.map(join, lax.map(group, starts))
