"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from collections.abc import Iterable
from typing import Any, TypeVar, dataclass_transform

from jax.tree_util import GetAttrKey, register_pytree_with_keys

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure: it is hashed, and a new value recompiles.

    `options` go to `dataclasses.field`.
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    eq_default=False, frozen_default=True, field_specifiers=(static, dataclasses.field)
)
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields, unless `static()`, are its pytree children.

    A class's own `__init__` and `__repr__`, written or inherited from a plain class, are kept.
    JAX rebuilds instances around tracers, `None` and other placeholders, so rebuilding runs
    neither `__init__` nor `__post_init__`.
    """
    plain = [base for base in cls.__mro__[1:-1] if not dataclasses.is_dataclass(base)]
    inherits_repr = any("__repr__" in vars(base) for base in plain)
    cls = dataclasses.dataclass(
        frozen=True, eq=False, init="__init__" not in vars(cls), repr=not inherits_repr
    )(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    children = tuple(f.name for f in fields if not f.metadata.get("static"))
    statics = tuple(f.name for f in fields if f.metadata.get("static"))
    keys = tuple(GetAttrKey(name) for name in children)

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, n) for n in children], tuple(getattr(node, n) for n in statics)

    def flatten_with_keys(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        values, structure = flatten(node)
        return list(zip(keys, values, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], values: Iterable[Any]) -> T:
        node = object.__new__(cls)
        vars(node).update(zip(statics + children, (*structure, *values), strict=True))
        return node

    # Not register_dataclass: there, two classes with the same layout of fields can compare
    # equal as tree structures, and jit then runs the code compiled for the other class.
    register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def set_fields(node: Any, **values: Any) -> None:
    """Set the fields of a frozen instance from its own `__init__`."""
    vars(node).update(values)
