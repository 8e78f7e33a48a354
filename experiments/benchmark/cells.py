"""The cells of the tables."""

import re

from experiments.benchmark.names import LOOSE
from experiments.benchmark.timing import Row


def number(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"


def seconds(value: float | None) -> str:
    if value is None:
        return "–"
    return f"{number(1e3 * value)} ms" if value < 1 else f"{number(value)} s"


def megabytes(value: float | None) -> str:
    return "–" if value is None else f"{value / 1e6:,.0f} MB"


def is_cap(row: Row) -> bool:
    return row.get("outcome") == "cap"


def times(ratio: float, *, bound: bool = False) -> str:
    return f"{'> ' if bound else ''}{number(ratio)}×"


def measured(row: Row | None, error_format: str = ".0e") -> str:
    """A time, its ratio to ours and, in brackets, the error. A case that we lose is in bold."""
    if row is None:
        return "–"
    if row["seconds"] is None:
        return "did not run: " + re.sub(r"[^\w .,:'()=-]+", " ", row["outcome"])[:80]
    text = f"{'cap ' if is_cap(row) else ''}{seconds(row['seconds'])}"
    if "ratio" in row and row["solver"] == LOOSE:
        text += f", 1 / {number(1 / row['ratio'])} of the time"
    elif "ratio" in row:
        ratio = times(row["ratio"], bound=is_cap(row))
        text += f", **{ratio}**" if row["ratio"] < 1 and not is_cap(row) else f", {ratio}"
    return text if row["error"] is None else f"{text} ({row['error']:{error_format}})"
