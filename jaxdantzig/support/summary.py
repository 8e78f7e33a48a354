"""Short printed forms of results, single or batched."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike


def summary(result: Any, facts: Callable[[], dict[str, str]]) -> str:
    """`Name(fact: text, ...)`, or the plain fields where they are tracers or placeholders."""
    name = type(result).__name__
    leaves = jax.tree.leaves(result)
    if leaves and all(is_readable(leaf) for leaf in leaves):
        try:
            return f"{name}({', '.join(f'{key}: {text}' for key, text in facts().items())})"
        except (ValueError, IndexError, TypeError):
            pass  # `jax.tree.map` may have turned the fields into something else, such as means.
    fields = (f"{f.name}={getattr(result, f.name)!r}" for f in dataclasses.fields(result))
    return f"{name}({', '.join(fields)})"


def is_readable(leaf: object) -> bool:
    """Whether this process can read the leaf's values now."""
    if isinstance(leaf, jax.core.Tracer):
        return False
    if isinstance(leaf, jax.Array):
        return leaf.is_fully_addressable
    return isinstance(leaf, np.ndarray | np.generic)


def numbers(values: ArrayLike) -> str:
    """One number, or the range of a batch."""
    array = np.asarray(values)
    form = "d" if array.dtype.kind in "iu" else ".3g"
    low, high = format(array.min(), form), format(array.max(), form)
    return low if low == high else f"{low} to {high}"


def support(coef: ArrayLike) -> str:
    """How many of the coefficients are in use. NaN is not."""
    array = np.asarray(coef)
    return f"{numbers(np.count_nonzero(np.abs(array) > 0, axis=-1))} of {array.shape[-1]}"


def statuses(codes: ArrayLike, names: type[enum.IntEnum]) -> str:
    """The name of a status, or the count of each in a batch."""
    array = np.asarray(codes)
    if array.ndim == 0:
        return names(array.item()).name
    found, counts = np.unique(array, return_counts=True)
    return " + ".join(f"{n} {names(code).name}" for code, n in zip(found, counts, strict=True))
