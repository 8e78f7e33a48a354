"""The stored rows of each section, and the figures that the report derives from them."""

import json
import os
import platform
from collections import defaultdict
from importlib import metadata
from pathlib import Path
from statistics import median
from typing import Any

from experiments.benchmark.names import OURS
from experiments.benchmark.timing import Row

FORMAT = 1
PACKAGES = "jax numpy scipy highspy celer clarabel scs spgl1 pylops"


def _versions() -> dict[str, str]:
    installed = {d.name.lower(): d.version for d in metadata.distributions()}
    found = {name: installed.get(name, "not installed") for name in PACKAGES.split()}
    return {"Python": platform.python_version(), **found}


def save(folder: Path, section: str, rows: list[Row]) -> None:
    content = {"format": FORMAT, "cores": os.cpu_count(), "versions": _versions(), "rows": rows}
    (folder / f"{section}.json").write_text(json.dumps(content, indent=1))


def load(folder: Path, section: str) -> dict[str, Any]:
    """What `save` wrote, or no rows where the section has not been run."""
    path = folder / f"{section}.json"
    if not path.exists():
        return {"rows": []}
    content = json.loads(path.read_text())
    if content["format"] != FORMAT:
        raise ValueError(f"{path} has format {content['format']}, not {FORMAT}: rerun its section")
    return content


def by_case(rows: list[Row]) -> dict[str, dict[str, Row]]:
    """One row for each case and solver: over the draws, the median time and the worst error.

    A peer's "ratio" is the median of its time over ours on the same draw.
    """
    draws = defaultdict(list)
    for row in rows:
        draws[row["case"], row["solver"]].append(row)
    cases: dict[str, dict[str, Row]] = defaultdict(dict)
    for (case, solver), group in draws.items():
        merged = {key: value for row in group for key, value in row.items()}
        if all(row["seconds"] for row in group):
            merged["seconds"] = median(row["seconds"] for row in group)
            if solver != OURS and all(row["ours"] for row in group):
                merged["ratio"] = median(row["seconds"] / row["ours"] for row in group)
        else:
            merged["seconds"] = None
        errors = [row["error"] for row in group if row.get("error") is not None]
        merged["error"] = max(errors, key=lambda error: (error != error, error), default=None)
        cases[case][solver] = merged
    return cases
