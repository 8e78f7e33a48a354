"""The cells of a sweep. A study without a grid has one cell, with no parameters."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

STATIC = "static"
OWN_COLUMNS = ("draw", "failed")


class Grid:
    """The checked `grid` and `static` of `monte_carlo`.

    Attributes:
        kinds: For each parameter, "static" or the dtype in which it is traced.
        cells: Every combination of values, as `encode` gives it. The last parameter runs fastest.
    """

    def __init__(self, grid: Mapping[str, Any] | None, static: Iterable[str]) -> None:
        if grid is not None and not (isinstance(grid, Mapping) and grid):
            raise TypeError(f"grid must be a dict from names to lists of values, not {grid!r}.")
        if not isinstance(static, Iterable):
            raise TypeError(f"static must be a list of names, not {static!r}.")
        grid, static = grid or {}, [static] if isinstance(static, str) else list(static)
        if unknown := [name for name in static if name not in list(grid)]:
            raise ValueError(f"static names {unknown[0]!r}, which is not in grid: {list(grid)}.")
        self.kinds: dict[str, str] = {}
        axes = []
        for name, given in grid.items():
            values = _values(name, given)
            self.kinds[name] = STATIC if name in static else _traced_dtype(name, values).name
            axes.append(_distinct(name, values, self.kinds[name]))
        self.cells = [encode(dict(zip(grid, c, strict=True))) for c in itertools.product(*axes)]

    def static_part(self, cell: str) -> str:
        """The static values of a cell. Cells that share them share a compiled program."""
        return encode({n: value for n, value in decode(cell).items() if self.kinds[n] == STATIC})

    def traced(self, cells: Sequence[str]) -> dict[str, np.ndarray]:
        """The values of each traced parameter in some cells."""
        values, kinds = list(map(decode, cells)), self.kinds.items()
        return {n: np.array([v[n] for v in values], kind) for n, kind in kinds if kind != STATIC}


def encode(values: Mapping[str, Any]) -> str:
    """The text that stands for a cell, whatever the order of the parameters."""
    return json.dumps(values, sort_keys=True)


def decode(cell: str) -> dict[str, Any]:
    """The values of a cell, by name."""
    return {name: _plain(name, value) for name, value in json.loads(cell).items()}


def _values(name: Any, given: Any) -> list[Any]:
    if not isinstance(name, str) or name in OWN_COLUMNS:
        raise ValueError(f"grid's names must be texts other than {OWN_COLUMNS}, not {name!r}.")
    is_list = isinstance(given, Sequence) and not isinstance(given, str | bytes)
    if not (is_list or getattr(given, "ndim", False)):
        raise TypeError(f"grid[{name!r}] must be a list or an array of values, not {given!r}.")
    if not len(given):
        raise ValueError(f"grid[{name!r}] has no values.")
    return list(_plain(name, list(given) if is_list else given))


def _plain(name: str, value: Any) -> Any:
    """The value in Python's own types, which JSON keeps exactly."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, tuple | list):
        return tuple(_plain(name, item) for item in value)
    if value is not None and not isinstance(value, str | int | float):
        raise TypeError(
            f"grid[{name!r}] may hold real numbers, texts, None and tuples of them, not {value!r}. "
            "Sweep a static name instead, and look the object up in the function."
        )
    if value != value:
        raise ValueError(f"grid[{name!r}] holds NaN.")
    return value


def _traced_dtype(name: str, values: list[Any]) -> np.dtype:
    if others := [value for value in values if not isinstance(value, int | float)]:
        raise TypeError(
            f"grid[{name!r}] holds {others[0]!r}, which is not a number: name it in `static`."
        )
    kind = next((k for k in (bool, int) if all(isinstance(v, k) for v in values)), float)
    dtype = jax.dtypes.canonicalize_dtype(kind)
    if kind is not bool:
        largest = float(np.finfo(dtype).max) if kind is float else np.iinfo(dtype).max
        if beyond := [value for value in values if largest < abs(value) < np.inf]:
            raise ValueError(f"grid[{name!r}] holds {beyond[0]}, which is too large for {dtype}.")
    return dtype


def _distinct(name: str, values: list[Any], kind: str) -> list[Any]:
    if kind.startswith(("int", "float")):  # Among floats, 1 and 1.0 are one cell.
        values = list(map(int if kind.startswith("int") else float, values))
    if len(set(values)) < len(values):
        raise ValueError(f"grid[{name!r}] holds {max(values, key=values.count)!r} more than once.")
    return values
