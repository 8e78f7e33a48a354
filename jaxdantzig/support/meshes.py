"""Arrays on a mesh of devices, made to look like plain ones.

JAX's types say how an array is split over explicit mesh axes, and under `shard_map` over which axes
it varies. One solve is the work of one device, so neither is of use inside it, and every loop and
gather would have to state both.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, PartitionSpec

from jaxdantzig.support.arrays import usual_promotion

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# In older versions of JAX a type has `vma`, and in later ones a `manual_axis_type`.
_HAS_VMA = not hasattr(jax.core.ShapedArray((), bool), "manual_axis_type")


def local(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give a traced function whole arrays, on automatic mesh axes and not marked as varying.

    The axes of a `vmap` are out of its sight, and stay split. The results are whole too, and vary
    over every axis that an argument does. The function gets the usual dtype promotion too.
    """

    @functools.wraps(function)
    @usual_promotion()
    def on_plain_arrays(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((args, kwargs))
        arrays = [leaf for leaf in leaves if isinstance(leaf, Array)]

        def call(arrays: list[Array]) -> Any:
            rest = iter(arrays)
            given = [next(rest) if isinstance(leaf, Array) else leaf for leaf in leaves]
            args, kwargs = jax.tree.unflatten(structure, given)
            return function(*args, **kwargs)

        return _without_varying(functools.partial(_without_explicit, call), arrays)

    return on_plain_arrays


def _without_explicit(call: Callable[[list[Array]], Any], arrays: list[Array]) -> Any:
    mesh = mesh_of(map(jax.typeof, arrays))
    if not mesh.explicit_axes:
        return call(arrays)
    with jax.sharding.use_abstract_mesh(mesh):
        # The transpose of `reshard` cannot take a sharded batch back to an array that has no mesh.
        on_mesh = [_mark_p.bind(array, axes=frozenset()) for array in arrays]
        whole = jax.sharding.reshard(on_mesh, PartitionSpec())
        axes = tuple(mesh.explicit_axes)
        return jax.sharding.auto_axes(call, axes=axes, out_sharding=PartitionSpec())(whole)


def _without_varying(call: Callable[[list[Array]], Any], arrays: list[Array]) -> Any:
    axes = frozenset().union(*(_varying_axes(jax.typeof(array)) for array in arrays))
    if not axes:
        return call(arrays)
    results = call([_unmarked(axes, array) for array in arrays])
    return jax.tree.map(functools.partial(_mark_p.bind, axes=axes), results)


def whole_rows(array: Array, rows: Array) -> Array:
    """`array[rows]`. Where the array is split over explicit axes, every device gets them all."""
    sharding = jax.typeof(array).sharding
    if not any(sharding.spec):
        return array[rows]
    return array.at[rows].get(out_sharding=sharding.update(spec=PartitionSpec()))


def mesh_of(kinds: Iterable[Any]) -> AbstractMesh:
    """The mesh that is set, or else one that arrays of these types are on. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = (current, *(kind.sharding.mesh for kind in kinds))
    return next((mesh for mesh in meshes if not mesh.empty), current)


def _varying_axes(kind: Any) -> frozenset[Any]:
    return kind.vma if _HAS_VMA else kind.manual_axis_type.varying


def _unmarked(axes: frozenset[Any], value: Array) -> Array:
    # JAX's own cast comes first: its transpose sums the gradient of what the devices share.
    if missing := tuple(sorted(axes - _varying_axes(jax.typeof(value)), key=str)):
        if hasattr(lax, "pcast"):
            value = lax.pcast(value, missing, to="varying")
        else:
            value = lax.pvary(value, missing)  # type: ignore[attr-defined]
    return _mark_p.bind(value, axes=frozenset())


def _marked_type(kind: Any, *, axes: frozenset[Any]) -> Any:
    if kind.sharding.mesh.empty:
        kind = kind.update(sharding=kind.sharding.update(mesh=jax.sharding.get_abstract_mesh()))
    if _HAS_VMA:
        return kind.update(vma=axes)
    return kind.update(manual_axis_type=kind.manual_axis_type.update(varying=axes))


def _transpose(cotangent: Array, value: Any, *, axes: frozenset[Any]) -> list[Array]:
    return [_mark_p.bind(cotangent, axes=_varying_axes(value.aval))]


# The identity, whose result is on the current mesh and varies over `axes`. Unlike JAX's casts, it
# moves no data when it is transposed.
_mark_p = Primitive("mark_varying")
_mark_p.def_impl(lambda value, **_: value)
_mark_p.def_abstract_eval(_marked_type)
ad.deflinear2(_mark_p, _transpose)
batching.defvectorized(_mark_p)
mlir.register_lowering(_mark_p, lambda _, value, **__: [value])
