"""One Markdown table for each section's rows."""

from collections.abc import Callable

from experiments.benchmark.cells import measured, megabytes, seconds, table, times
from experiments.benchmark.names import OURS
from experiments.benchmark.results import by_case
from experiments.benchmark.timing import Row


def _comparison(rows: list[Row], error_format: str = ".0e") -> str:
    peers = list(dict.fromkeys(row["solver"] for row in rows if row["solver"] != OURS))
    memory = {"compile_peak": "peak once compiled", "peak": "peak"} if "peak" in rows[0] else {}
    lines = [
        [case, measured(found[OURS], error_format), seconds(found[OURS]["compile"])]
        + [megabytes(found[OURS][key]) for key in memory]
        + [measured(found.get(peer), error_format) for peer in peers]
        for case, found in by_case(rows).items()
    ]
    return table(["problem", OURS, "compile", *memory.values(), *peers], lines)


def _recovery(rows: list[Row]) -> str:
    return _comparison(rows, ".2f")


def _operators(rows: list[Row]) -> str:
    lines = []
    for row in rows:
        ours, reference = row["ours_seconds"], row["reference_seconds"]
        ratio = f"**{times(ours / reference)}**" if ours > reference else times(ours / reference)
        lines.append([row["operator"], str(row["size"]), seconds(ours), seconds(reference), ratio])
    return table(["operator", "size", OURS, "NumPy and SciPy", "our time over theirs"], lines)


def _batches(rows: list[Row]) -> str:
    lines = []
    for row in rows:
        batch = f"{row['count']} {'right-hand sides' if row['shared'] else 'draws'}"
        figures = {**row, "seconds": row["loop"], "ratio": row["loop"] / row["seconds"]}
        loop = measured({**figures, "error": row["difference"]})
        ours = seconds(row["seconds"]), seconds(row["compile"])
        lines.append([row["case"], f"`{row['solver']}`", batch, *ours, loop])
    return table(["problem", "function", "batch", "`vmap`", "compile", "single calls"], lines)


def _startup(rows: list[Row]) -> str:
    keys = "import_jax", "import_library", "seconds"
    lines = [[row["case"], *(seconds(row[key]) for key in keys)] for row in rows]
    return table(["problem", "`import jax`", "then `import jaxdantzig`", "first call"], lines)


TABLES: dict[str, Callable[[list[Row]], str]] = {
    "real": _comparison,
    "complex": _comparison,
    "separate": _recovery,
    "operators": _operators,
    "batches": _batches,
    "startup": _startup,
    "scale": _recovery,
    "dense": _recovery,
}
