"""The check that a checkpoint's draws are those of the function in hand."""

import functools
import re
from pathlib import Path

import numpy as np

from jaxdantzig.study import identity
from jaxdantzig.study.checkpoint import KEEP, another_study
from jaxdantzig.study.chunks import Chunk
from jaxdantzig.study.draws import Draws
from jaxdantzig.study.layout import Leaf, field_prefixes

PROBES = 16  # Stored draws that are run again. More cost time, and show rarer changes.

# The names that tell how a solver got there, and not what it found: in any result, and as fields
# of this library's classes.
_INCIDENTAL = re.compile(r"[.'](steps|duals?|status|statuses|converged|certificate)('\])?$")
_INCIDENTAL_FIELD = re.compile(r"\.(error|column_norms|refit_ok)$")


def verify(folder: Path, work: Draws, stored: list[Chunk], missing: int, is_trusted: bool) -> None:
    """Raise unless `work` made the stored draws. It will be compiled for `missing` more."""
    ours = work.identify()
    stored = [chunk for chunk in stored if chunk.run.static == ours.static]
    runs = {chunk.run.function: chunk.run for chunk in stored}
    where = "" if ours.static == "{}" else f"at {ours.static}, "
    for theirs in (set(map(Leaf.parse, run.results)) for run in runs.values()):
        gone = {leaf.path for leaf in theirs.difference(work.layout)}
        new = {leaf.path for leaf in work.layout if leaf not in theirs}
        # An upgrade may add a field to one of this library's classes, or drop one.
        fields = field_prefixes(work.shapes)
        changed = gone & new | {path for path in gone | new if not path.startswith(fields)}
        if changed or theirs.isdisjoint(work.layout):
            place = min(changed or gone) or "the top"
            raise another_study(
                folder, f"{where}its results differ in structure, shape or dtype, at {place}"
            )
    if is_trusted or ours.function in runs:
        return
    # Trust may have mixed several functions. One must be ours, among those that say the most.
    to_rerun = (
        [run for run in runs.values() if run.versions == ours.versions]
        or [run for run in runs.values() if run.constants or run.numbers]
        or list(runs.values())
    )
    for run in to_rerun:
        chunks = [chunk for chunk in stored if chunk.run.function == run.function]
        reason = identity.difference(run, ours, functools.partial(_rerun, work, chunks, missing))
        if reason is None:
            return
    advice = f"If it is the same study, pass trust_checkpoint=True. {KEEP}"
    raise another_study(folder, f"{where}{reason}", advice)


def _rerun(work: Draws, stored: list[Chunk], missing: int) -> dict[str, list[np.ndarray]]:
    """The stored and the new results of some draws, by name, but for incidental ones."""
    owners = np.repeat(np.arange(len(stored)), [len(chunk.indices) for chunk in stored])
    failed = np.concatenate([chunk.failed for chunk in stored])
    usable = np.flatnonzero(~failed | failed.all())
    picks = np.unique(usable[np.linspace(0, len(usable) - 1, PROBES).astype(int)])
    old = [stored[owners[i]].take([i - np.searchsorted(owners, owners[i])]) for i in picks]
    old.sort(key=lambda probe: probe.cell)
    cells = dict.fromkeys(probe.cell for probe in old)
    wanted = {c: np.concatenate([p.indices for p in old if p.cell == c]) for c in cells}
    work.compile(missing or len(old))
    new = [chunk for chunks in work.compute(wanted) for chunk in chunks]

    pairs = {
        leaf.path: [np.concatenate([chunk.leaves[leaf] for chunk in side]) for side in (old, new)]
        for leaf in work.layout
        if leaf in old[0].leaves
    }
    found, fields = {}, field_prefixes(work.shapes)
    for path, pair in pairs.items():
        if flags := pairs.get(f"{path.removesuffix('.coef')}.converged"):
            # Coefficients that were not certified both times are only as far as a solver got.
            both = (flags[0] & flags[1]).reshape(len(old), -1).all(axis=1)
            pair = [rows[both] for rows in pair]
        is_field = path.startswith(fields) and _INCIDENTAL_FIELD.search(path)
        if pair[0].size and not (is_field or _INCIDENTAL.search(path)):
            found[f"the result{path}"] = pair
    found["`failed`"] = [np.concatenate([chunk.failed for chunk in side]) for side in (old, new)]
    return found
