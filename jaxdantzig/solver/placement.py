"""Where the lanes of a staged call run on a mesh: each device takes its own, and what they share.

XLA can split neither a call of the native engine nor a loop over lanes. It would gather the batch,
and solve all of it on every device.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from jaxdantzig.support.meshes import mesh_of

_Axes = tuple[Any, ...]


class Level(NamedTuple):
    """One of nested `vmap`s."""

    batched: Sequence[bool]  # Which values have a leading axis for it.
    size: int
    axes: _Axes  # The explicit mesh axes that the user has split it over.


def placed(
    function: Callable[..., Any], values: Sequence[Array], levels: Sequence[Level], spread: bool
) -> Callable[..., Any] | None:
    """`function` as a `shard_map` over the lanes, or `None` where none are split.

    The levels run from the outermost, and every result has an axis for each. Nothing tells how a
    batch lies on automatic axes. With `spread`, the first level that they divide is split over all.
    """
    mesh = mesh_of(map(jax.typeof, values))
    splits = [tuple(a for a in level.axes if a in mesh.auto_axes) for level in levels]
    if spread and not any(splits):
        splits = _spread(mesh, levels)
    if not any(splits):
        return None

    def spec(index: int | None) -> PartitionSpec:
        pairs = zip(levels, splits, strict=True)
        return PartitionSpec(*(s or None for k, s in pairs if index is None or k.batched[index]))

    return jax.shard_map(
        function,
        mesh=mesh,
        in_specs=tuple(map(spec, range(len(values)))),
        out_specs=spec(None),
        axis_names=set(mesh.auto_axes),
        check_vma=False,
    )


def _spread(mesh: AbstractMesh, levels: Sequence[Level]) -> list[_Axes]:
    devices = math.prod(mesh.shape[axis] for axis in mesh.auto_axes)
    even = [k for k, level in enumerate(levels) if devices > 1 and level.size % devices == 0]
    return [tuple(mesh.auto_axes) if k in even[:1] else () for k in range(len(levels))]
