"""A user's plain object as an argument of `jit`: its arrays are traced, and the rest is static."""

import dataclasses
import inspect
import types
from typing import Any

import jax
import numpy as np

from jaxdantzig.support.pytree import pytree, static

_DEPTH = 3  # How far into plain objects a change is seen. They may refer to each other in a circle.


class _Constant:
    """A static value. One that has no hash may have changed since, so it equals no other.

    One that is hashed by its identity keeps that when it changes, so its attributes count too.
    """

    def __init__(self, value: Any, depth: int = _DEPTH) -> None:
        self.value = value
        is_plain = type(value).__hash__ is object.__hash__ and depth > 0
        is_plain &= not inspect.isroutine(value) and not isinstance(value, type | types.ModuleType)
        inside = getattr(value, "__dict__", {}) if is_plain else {}
        held = [(k, _Constant(v, depth - 1)) for k, v in inside.items() if k[:2] != "__"]
        try:
            hash(value)
            self._key = type(value), value, *held  # True, 1 and 1.0 are equal, but act otherwise.
        except TypeError:
            self._key = object, object()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.value)


jax.tree_util.register_static(_Constant)


@pytree
class Snapshot:
    """An object's class and attributes, as they are now."""

    attributes: dict[str, Any]
    kind: type = static()
    # What the class holds is not needed to restore it, but a change there must compile again.
    of_class: tuple[_Constant, ...] = static()

    @classmethod
    def of(cls, thing: Any, base: type) -> "Snapshot":
        """Attributes that are of the class `base`, dataclasses or namespaces are opened in turn."""

        def held(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) or (
                isinstance(leaf, np.ndarray) and leaf.dtype.kind in "biufc"
            ):
                return leaf
            is_record = isinstance(leaf, base | types.SimpleNamespace)
            if is_record or dataclasses.is_dataclass(type(leaf)):
                return cls.of(leaf, base)
            return _Constant(leaf)

        # The instance's dictionary, or that and its slots. Either may be None.
        state: Any = object.__getstate__(thing)
        parts = state if isinstance(state, tuple) else (state,)
        attributes = {name: value for part in parts for name, value in (part or {}).items()}
        shared = [v for k in type(thing).__mro__[:-1] for n, v in vars(k).items() if n[:2] != "__"]
        hashable = (v for v in shared if type(v).__hash__ is not None)
        return cls(jax.tree.map(held, attributes), type(thing), tuple(map(_Constant, hashable)))

    def restored(self) -> Any:
        """A new object with these attributes. Its `__init__` does not run."""

        def is_held(node: Any) -> bool:
            return isinstance(node, Snapshot | _Constant)

        def opened(node: Any) -> Any:
            if isinstance(node, Snapshot):
                return node.restored()
            return node.value if isinstance(node, _Constant) else node

        is_namespace = self.kind is types.SimpleNamespace
        thing = types.SimpleNamespace() if is_namespace else object.__new__(self.kind)
        for name, value in jax.tree.map(opened, self.attributes, is_leaf=is_held).items():
            if is_namespace:
                setattr(thing, name, value)
            else:
                object.__setattr__(thing, name, value)  # Its own may be frozen.
        return thing
