"""What `monte_carlo` and `load_study` return, and how it is put together from chunks."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxdantzig.study.chunks import Chunk
from jaxdantzig.study.grid import OWN_COLUMNS, decode
from jaxdantzig.study.identity import Run
from jaxdantzig.study.layout import Leaf, blank, rebuild


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `monte_carlo`, or what `load_study` found.

    Each array has a row for each draw. With a grid, the draws of one cell follow those of another.

    Attributes:
        results: What the function returns, as NumPy arrays. Failed draws are in it too. A result
            whose shape or dtype depends on a static parameter is an array of objects.
        failed: For each draw, whether it failed.
        compile_seconds: The time that this call spent tracing and compiling.
        run_seconds: The time that the draws took, whether in this call or an earlier one.
        resumed: How many draws came from the checkpoint.
        indices: The number of each draw in its cell. Only those of `load_study` can have gaps.
        versions: For each set of versions, engine and device, the numbers of the draws that it
            ran. With a grid, their rows.
        parameters: For each parameter of the grid, its value in each draw.
    """

    results: Any
    failed: np.ndarray
    compile_seconds: float
    run_seconds: float
    resumed: int
    indices: np.ndarray = None  # type: ignore[assignment]
    versions: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    parameters: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.indices is None:
            vars(self)["indices"] = np.arange(np.size(self.failed))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"versions": {}, "parameters": {}, **state})
        self.__post_init__()

    def __repr__(self) -> str:
        grid = f", grid: {list(self.parameters)}" if self.parameters else ""
        mixed = f", versions: {len(self.versions)}" if len(self.versions) > 1 else ""
        return (
            f"Study(draws: {self.failed.size}, failed: {self.failed.sum()}, resumed: "
            f"{self.resumed}, compile: {self.compile_seconds:.3g} s, run: {self.run_seconds:.3g} s"
            f"{grid}{mixed})"
        )

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each draw and cell.

        The columns are the grid's parameters, `draw`, `failed`, and the leaves of the result, with
        names such as `error` and `solution.steps`. A leaf that is not a scalar gives an array in
        each row. A name that is taken gets `result.` in front.
        """
        try:
            import pandas
        except ModuleNotFoundError as error:
            raise ImportError("to_frame needs pandas. Run: pip install pandas") from error
        own = zip(OWN_COLUMNS, (self.indices, self.failed), strict=True)
        columns = {**self.parameters, **dict(own)}
        for path, rows in jax.tree.leaves_with_path(self.results):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "result"
            while name in columns:
                name = f"result.{name}"
            if rows.dtype.kind == "V" or rows.dtype == np.float16:  # pandas cannot group these.
                rows = rows.astype(np.float32)
            columns[name] = rows if rows.ndim == 1 else _objects(rows)
        # pandas would infer a type for objects, and make NaN of None among texts.
        for name, values in self.parameters.items():
            if values.dtype == object and not all(isinstance(value, str) for value in values):
                columns[name] = pandas.Series(values, dtype=object)
        return pandas.DataFrame(columns)


def assemble(
    chunks: list[Chunk],
    cells: Mapping[str, np.ndarray],
    names: Iterable[str],
    runs: Sequence[Run],
    tree: Any = None,
) -> Study:
    """The study of these draws of each cell, with the leaves of `runs`. It empties `chunks`.

    The results take the structure `tree`, or else one that is rebuilt from the leaves' paths.
    """
    counts = [len(indices) for indices in cells.values()]
    total, starts = sum(counts), dict(zip(cells, np.cumsum([0, *counts]), strict=False))
    forms: dict[str, set[Leaf]] = {}
    for text in dict.fromkeys(text for run in runs for text in run.results):
        forms.setdefault(Leaf.parse(text).path, set()).add(Leaf.parse(text))
    columns = {
        path: np.empty(total, object) if others else np.zeros((total, *leaf.shape), leaf.dtype)
        for path, (leaf, *others) in forms.items()
    }
    failed, seconds, makers = np.zeros(total, bool), np.zeros(total), np.zeros(total, int)
    labels = list(dict.fromkeys(chunk.run.label for chunk in chunks))
    while chunks:  # Each is freed once it is copied, so that the results are held only once.
        chunk = chunks.pop()
        rows = starts[chunk.cell] + np.searchsorted(cells[chunk.cell], chunk.indices)
        failed[rows], seconds[rows] = chunk.failed, chunk.seconds
        makers[rows] = labels.index(chunk.run.label)
        stored = {leaf.path: values for leaf, values in chunk.leaves.items()}
        for path, column in columns.items():
            values = stored[path] if path in stored else blank(column, chunk.failed)
            column[rows] = _objects(values) if column.dtype == object else values

    indices = np.concatenate([np.arange(0), *cells.values()])
    settings = list(map(decode, cells))
    parameters = {name: np.repeat(_column([s[name] for s in settings]), counts) for name in names}
    numbers = np.arange(total) if parameters else indices
    versions = {label: numbers[makers == place] for place, label in enumerate(labels)}
    results = rebuild(columns) if tree is None else tree.unflatten(columns.values())
    return Study(results, failed, 0.0, float(seconds.sum()), total, indices, versions, parameters)


def _column(values: list[Any]) -> np.ndarray:
    """An array of numbers, if one holds them exactly. NumPy would round, or make text of them."""
    kinds = set(map(type, values))
    is_numeric = kinds <= {int, float} or kinds == {bool}
    return (
        np.array(values) if is_numeric and np.array(values).tolist() == values else _objects(values)
    )


def _objects(values: Any) -> np.ndarray:
    return np.fromiter(values, object, len(values))
