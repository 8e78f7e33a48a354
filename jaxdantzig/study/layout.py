"""The leaves of one draw's result as text, and a pytree made from that text alone."""

import ast
import dataclasses
import re
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import GetAttrKey, keystr

from jaxdantzig.methods.poa import POAState
from jaxdantzig.problem.solution import Solution
from jaxdantzig.separation.result import Separation, StandardErrors
from jaxdantzig.solver.history import History
from jaxdantzig.solver.path import Path


class Leaf(NamedTuple):
    """One array of a result. As text: `['solution'].coef: float32[64]`."""

    path: str
    dtype: np.dtype
    shape: tuple[int, ...]

    @classmethod
    def parse(cls, text: str) -> "Leaf":
        path, _, form = text.rpartition(": ")
        dtype, _, sizes = form.partition("[")
        return cls(path, jnp.dtype(dtype), tuple(map(int, re.findall(r"\d+", sizes))))

    def __str__(self) -> str:
        return f"{self.path}: {self.dtype}{list(self.shape)}"


def leaves_of(shapes: Any) -> list[Leaf]:
    """The leaves of a pytree of shapes, in order."""
    found = jax.tree.leaves_with_path(shapes)
    return [Leaf(keystr(path), leaf.dtype, leaf.shape) for path, leaf in found]


def is_ours(node: Any) -> bool:
    """Whether a node is of a class of this library, whose fields an upgrade may change."""
    return type(node).__module__.startswith("jaxdantzig.")


def field_prefixes(shapes: Any) -> tuple[str, ...]:
    """How the paths of the fields of this library's classes begin."""
    nodes = jax.tree.leaves_with_path(shapes, is_leaf=is_ours)
    return tuple(f"{keystr(path)}." for path, node in nodes if is_ours(node))


def blank(column: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Stand-ins for a field that draws were stored without: NaN, 0, or whether they succeeded."""
    value = np.nan if column.dtype == object or jnp.issubdtype(column.dtype, jnp.inexact) else 0
    values = ~failed if column.dtype == bool else np.full(len(failed), value)
    return values.reshape(-1, *[1] * (column.ndim - 1))


@jax.tree_util.register_pytree_with_keys_class
class Fields(SimpleNamespace):
    """Stands for a named tuple or a dataclass, whose class a checkpoint does not hold."""

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        return [(GetAttrKey(name), value) for name, value in vars(self).items()], tuple(vars(self))

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Fields":
        return cls(**dict(zip(names, values, strict=True)))


def rebuild(arrays: Mapping[str, np.ndarray]) -> Any:
    """The pytree with these arrays at these paths."""
    return _node([(list(_steps(path)), array) for path, array in arrays.items()])


def _steps(path: str) -> Iterator[Hashable]:
    """The attributes and keys along a path. A key is read as a literal, and never run."""
    while path:
        if attribute := re.match(r"\.([^.\[]+)", path):
            yield GetAttrKey(attribute[1])
            path = path[attribute.end() :]
        else:
            key, end = _key(path)
            yield key
            path = path[end:]


def _key(path: str) -> tuple[Hashable, int]:
    """The key in the brackets that open a path, and where they close."""
    if place := re.match(r"\[<flat index (\d+)>\]", path):
        return int(place[1]), place.end()
    ends = [bracket.end() for bracket in re.finditer(r"\](?=[.\[]|$)", path)] or [len(path)]
    for end in ends:
        try:
            return ast.literal_eval(path[1 : end - 1]), end
        except (SyntaxError, ValueError):
            continue  # The bracket is inside a text, or the key is an object such as an enum.
    return path[1 : ends[0] - 1], ends[0]


def _node(entries: list[tuple[list[Any], np.ndarray]]) -> Any:
    if not entries[0][0]:
        return entries[0][1]
    groups: dict[Any, list[tuple[list[Any], np.ndarray]]] = {}
    for (step, *rest), array in entries:
        groups.setdefault(step, []).append((rest, array))
    children = {step: _node(group) for step, group in groups.items()}
    if all(isinstance(step, GetAttrKey) for step in children):
        return _instance({step.name: child for step, child in children.items()})
    if all(type(step) is int and step == place for place, step in enumerate(children)):
        return tuple(children.values())
    # JAX sorts the keys of a plain dict, so any other order was that of an ordered one.
    try:
        return children if list(children) == sorted(children) else OrderedDict(children)
    except TypeError:
        return OrderedDict(children)


def _instance(fields: dict[str, Any]) -> Any:
    """The result class of this library that has these fields, or else a stand-in."""
    for named in (History, POAState):
        if tuple(fields) == named._fields:
            return named(**fields)
    for kind in (Solution, Path, Separation, StandardErrors):
        known = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
        required = {
            name
            for name, field in known.items()
            if field.default is field.default_factory is dataclasses.MISSING
        }
        if required <= fields.keys() <= known.keys():
            return kind(**fields)
    return Fields(**fields)
