"""Measurements kept as CSV files, so that runs can be made apart and tabulated together."""

import csv
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

Row = dict[str, Any]
_KEYS = ("data", "experiment", "sigma", "m", "method")
_TEXT = ("data", "experiment", "method")


def read(path: Path) -> list[Row]:
    """The rows of a file, if it exists, without their empty cells."""
    if not path.exists():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return [
            {name: cell if name in _TEXT else float(cell) for name, cell in row.items() if cell}
            for row in csv.DictReader(file)
        ]


def write(path: Path, rows: list[Row]) -> None:
    """Replace a file in one step, so that a kill loses no earlier measurement."""
    path.parent.mkdir(parents=True, exist_ok=True)
    columns = list(dict.fromkeys(name for row in rows for name in row))
    partial = path.with_suffix(".partial")
    with partial.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        for row in rows:
            writer.writerow({k: v if k in _TEXT else f"{float(v):.6g}" for k, v in row.items()})
    partial.replace(path)


def merged(*sources: Iterable[Mapping[str, Any]]) -> list[Row]:
    """One row for each setting and method. Later cells replace earlier ones."""
    rows: dict[tuple[Any, ...], Row] = {}
    for source in sources:
        for row in source:
            rows.setdefault(tuple(row[key] for key in _KEYS if key in row), {}).update(row)
    return [rows[key] for key in sorted(rows)]


def update(path: Path, rows: Iterable[Row]) -> None:
    """Merge new measurements into a file."""
    write(path, merged(read(path), rows))


def select(rows: Iterable[Row], **values: Any) -> list[Row]:
    """The rows that have these values."""
    return [row for row in rows if all(row.get(name) == value for name, value in values.items())]
