"""A folder that holds the finished draws of one study, and whether a call may go on with it.

A digest of the traced function recognises a call at once, but any upgrade changes it. Then the
function's own numbers are compared with the stored ones, and some stored draws are run again.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jaxdantzig.study import anatomy
from jaxdantzig.study import chunks as files
from jaxdantzig.study.anatomy import Role
from jaxdantzig.study.chunks import CheckpointError, Chunk, DamageError
from jaxdantzig.study.comparison import compare
from jaxdantzig.study.identity import Run
from jaxdantzig.study.layout import Leaf, field_prefixes, leaves_of
from jaxdantzig.study.record import Record, draws_by_versions

PROBES = 16  # Stored draws that are run again. More cost time, and show rarer changes.

_KEEP = "Use another folder; jd.load_study reads this one."
_OVERRIDE = "If it is the same study, pass trust_checkpoint=True."


class Checkpoint:
    """The folder of one study, as one call of `monte_carlo` sees it."""

    def __init__(self, folder: Path, run: Run, shapes: Any) -> None:
        self.folder, self.run, self.shapes = folder, run, shapes
        self.layout, self.origin = leaves_of(shapes), run.identity
        self.chunks: list[Chunk] = []
        self.witnesses: list[Chunk] = []

    def open(self, is_trusted: bool) -> np.ndarray:
        """Read the folder, and refuse what is plainly another study. Return the draws to rerun."""
        self._read()
        self._require_same_form()
        function = self.run.identity.function
        runs = {chunk.digest: chunk.made_by for chunk in self.chunks}
        if is_trusted or not runs or function in {run.identity.function for run in runs.values()}:
            return np.arange(0)
        objections = {digest: self._objection(run) for digest, run in runs.items()}
        # A run that recorded its numbers knows better than one that did not.
        recorded = [digest for digest, run in runs.items() if run.numbers is not None] or runs
        self.witnesses = [
            c for c in self.chunks if c.digest in recorded and not objections[c.digest]
        ]
        if not self.witnesses:
            self._refuse(objections[next(iter(recorded))], _OVERRIDE)
        indices = np.concatenate([chunk.indices for chunk in self.witnesses])
        failed = np.concatenate([chunk.failed for chunk in self.witnesses])
        return np.unique(indices[np.argsort(failed, kind="stable")[:PROBES]])

    def difference(
        self, probes: np.ndarray, rerun: Sequence[np.ndarray], roles: Mapping[str, Role]
    ) -> str | None:
        """What keeps draws that were run again from showing that this is the same study."""
        shared = set(self.layout).intersection(*(chunk.arrays() for chunk in self.witnesses))
        layout = [leaf for leaf in self.layout if leaf in shared]
        record = Record.empty(len(probes), layout)
        for chunk in self.witnesses:
            record.fill(chunk, layout, probes)
        same_numbers = self.witnesses[0].made_by.numbers is not None
        verdict = compare(
            {leaf.path: rows for leaf, rows in zip(layout, record.leaves, strict=True)},
            {leaf.path: rows for leaf, rows in zip(self.layout, rerun, strict=True)},
            roles,
            same_numbers,
        )
        if verdict.difference is None and not (verdict.is_telling or same_numbers):
            return "the results are too coarse to show a change of its function or data"
        return verdict.difference

    def refuse_rerun(self, difference: str) -> NoReturn:
        """Refuse the study for what `difference` found."""
        raise CheckpointError(
            f"The checkpoint {self.folder} may hold draws of another study, or an upgrade has "
            f"changed what its function gives: {difference}. {_OVERRIDE} {_KEEP}"
        )

    def count(self, draws: int) -> int:
        """How many of the first `draws` draws are stored."""
        return len({int(i) for chunk in self.chunks for i in chunk.indices if i < draws})

    def restore(self, record: Record) -> dict[str, list[int]]:
        """Claim the folder and move its draws into `record`. Return which versions ran them."""
        if files.read_manifest(self.folder) is None:
            files.write_manifest(self.folder, self.origin)
        numbers, versions = np.arange(len(record.done)), draws_by_versions(self.chunks)
        self.witnesses = []
        while self.chunks:
            record.fill(self.chunks.pop(), self.layout, numbers)
        wanted = {label: draws[draws < len(numbers)] for label, draws in versions.items()}
        return {label: draws.tolist() for label, draws in wanted.items() if draws.size}

    def save(self, record: Record, indices: np.ndarray) -> None:
        """Store these draws of `record`."""
        files.write_chunk(self.folder, self.run, self.origin, indices, record.columns(indices))

    def _read(self) -> None:
        if self.folder.is_file():
            raise CheckpointError(f"checkpoint must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            manifest = files.read_manifest(self.folder)
            found = [files.read_chunk(path) for path in files.chunk_paths(self.folder)]
        except DamageError as error:
            raise CheckpointError(
                f"{error} Move that file out of the folder, and what it held is made again."
            ) from error
        self.origin = manifest or next((c.origin for c in found if c.origin), self.run.identity)
        for chunk in found:
            if (placed := chunk.within(self.origin)) is None:
                advice = (
                    "Move it out of the folder." if manifest else f"Restore study.json. {_KEEP}"
                )
                raise CheckpointError(f"{chunk.path} holds draws of another study. {advice}")
            self.chunks.append(placed)

    def _require_same_form(self) -> None:
        if self.origin.seed != self.run.identity.seed:
            self._refuse("its seed differs")
        stored, ours = set(map(Leaf.parse, self.origin.results)), set(self.layout)
        gone, new = ({leaf.path for leaf in leaves} for leaves in (stored - ours, ours - stored))
        prefixes = field_prefixes(self.shapes)
        changed = {
            path for path in gone | new if path in gone & new or not path.startswith(prefixes)
        }
        if changed or not stored & ours:
            place = min(changed or gone) or "the top"
            self._refuse(f"its results differ in structure, shape or dtype, at {place}")

    def _objection(self, stored: Run) -> str | None:
        """What shows, with no draw run, that a run with another digest had another function."""
        if stored.numbers is None or self.run.numbers is None:
            return None
        gone = anatomy.unmatched(stored.numbers, self.run.numbers)
        new = anatomy.unmatched(self.run.numbers, stored.numbers)
        for dtype, shape, was in gone:
            for now in (sketch for *form, sketch in new if form == [dtype, shape]):
                if shape or dtype.startswith("complex"):
                    return f"an array of shape {tuple(shape)} that its function closes over differs"
                return (
                    f"a number in its function or in `failed` was {was[1]:.7g}, and is {now[1]:.7g}"
                )
        is_rounding = not gone and not new and stored.numbers != self.run.numbers
        if stored.versions == self.run.versions and not is_rounding:
            return "its function, data that the function closes over, or `failed` differs"
        return None

    def _refuse(self, reason: str | None, override: str = "") -> NoReturn:
        message = f"The checkpoint {self.folder} holds draws of another study: {reason}."
        raise CheckpointError(" ".join(filter(None, [message, override, _KEEP])))
