"""One Markdown table for each section's rows."""

from collections.abc import Callable
from typing import Any

from experiments.benchmark.cells import measured, megabytes, seconds
from experiments.benchmark.names import OURS
from experiments.benchmark.results import by_case
from experiments.benchmark.timing import Row
from experiments.markdown import table

_COLUMNS: dict[str, Callable[[Any], str]] = {
    "atoms": lambda count: "–" if count is None else f"{count:,}",
    "compile": seconds,
    "first": seconds,
    "peak": megabytes,
}
_TIMES = ("seconds", "first")


def _comparison(rows: list[Row], error_format: str = ".0e") -> str:
    peers = list(dict.fromkeys(row["solver"] for row in rows if row["solver"] != OURS))
    columns = [key for key in _COLUMNS if any(key in row for row in rows)]
    lines = [
        [case, measured(found[OURS], error_format)]
        + [_COLUMNS[key](found[OURS].get(key)) for key in columns]
        + [measured(found.get(peer), error_format) for peer in peers]
        for case, found in by_case(rows).items()
    ]
    titles = ["first call" if key == "first" else key for key in columns]
    return table(["problem", OURS, *titles, *peers], lines)


def _recovery(rows: list[Row]) -> str:
    return _comparison(rows, ".2f")


def _batches(rows: list[Row]) -> str:
    lines = []
    for row in rows:
        batch = f"{row['count']} {'right-hand sides' if row['shared'] else 'draws'}"
        figures = {**row, "seconds": row["loop"], "ratio": row["loop"] / row["seconds"]}
        loop = measured({**figures, "error": row["difference"]})
        ours = seconds(row["seconds"]), seconds(row["compile"])
        lines.append([row["case"], f"`{row['solver']}`", batch, *ours, loop])
    return table(["problem", "function", "batch", "`vmap`", "compile", "single calls"], lines)


def _limits(rows: list[Row]) -> str:
    lines = [
        [within["case"], *(seconds(row[key]) for key in _TIMES for row in (within, beyond))]
        for within, beyond in zip(rows[::2], rows[1::2], strict=False)
    ]
    return table(["limit", "within", "beyond", "first call, within", "first call, beyond"], lines)


TABLES: dict[str, Callable[[list[Row]], str]] = {
    "startup": _comparison,
    "real": _comparison,
    "complex": _comparison,
    "limits": _limits,
    "matrix-free": _comparison,
    "clime": _comparison,
    "separate": _recovery,
    "batches": _batches,
    "scale": _recovery,
    "dense": _recovery,
}
