"""Checks of the sizes, shapes and keys that operators are built from."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

Size = int | Sequence[int]


def as_count(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    """A Python integer in that range."""
    try:
        count = operator.index(value)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool):
        static = " that jit does not trace" if isinstance(value, jax.core.Tracer) else ""
        raise TypeError(f"{name} must be an integer{static}, not {value!r}.")
    if not least <= count <= most:
        allowed = f"at least {least}" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {allowed}, not {count}.")
    return count


def as_grid(p: Any, name: str = "p") -> tuple[int, ...]:
    """A signal's length, or the shape of an image or a volume, as a tuple."""
    sides = p if isinstance(p, list | tuple) or np.ndim(p) == 1 else (p,)
    if not 1 <= len(sides) <= 3:
        raise ValueError(f"{name} must be a length or a shape with at most 3 axes, not {p!r}.")
    return tuple(as_count(side, name) for side in sides)


def per_axis(value: Any, grid: tuple[int, ...], name: str) -> tuple[int, ...]:
    """One count, or one for each axis of the grid, as a tuple."""
    is_several = isinstance(value, list | tuple) or np.ndim(value) == 1
    counts = value if is_several else [value] * len(grid)
    if len(counts) != len(grid):
        raise ValueError(
            f"{name} must be a number of samples, or one for each axis of {grid}, "
            f"but it has {len(counts)} entries."
        )
    return tuple(as_count(count, name) for count in counts)


def require_key(key: Any) -> None:
    """Refuse anything but one JAX random key, typed or raw."""
    dtype = getattr(key, "dtype", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (key.ndim == 0 if typed else dtype == np.uint32 and key.ndim == 1):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
