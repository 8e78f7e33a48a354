"""The draws of a study so far, as NumPy arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxdantzig.study.chunks import Chunk
from jaxdantzig.study.identity import label
from jaxdantzig.study.layout import Leaf, blank


class Record(NamedTuple):
    """Arrays with one row for each draw. Only the rows that are `done` mean anything."""

    done: np.ndarray
    failed: np.ndarray
    seconds: np.ndarray
    leaves: list[np.ndarray]

    @classmethod
    def empty(cls, draws: int, layout: Sequence[Leaf]) -> "Record":
        """Room for `draws` results, each with these leaves."""
        rows = [np.zeros((draws, *leaf.shape), leaf.dtype) for leaf in layout]
        return cls(np.zeros(draws, bool), np.zeros(draws, bool), np.zeros(draws), rows)

    def fill(self, chunk: Chunk, layout: Sequence[Leaf], numbers: np.ndarray) -> None:
        """Copy in those draws of a chunk that are among `numbers`, the sorted draws of the rows."""
        rows = np.minimum(np.searchsorted(numbers, chunk.indices), len(numbers) - 1)
        wanted = numbers[rows] == chunk.indices
        rows, stored = rows[wanted], chunk.arrays()
        self.failed[rows], self.seconds[rows] = chunk.failed[wanted], chunk.seconds[wanted]
        for leaf, column in zip(layout, self.leaves, strict=True):
            column[rows] = (stored[leaf] if leaf in stored else blank(leaf, chunk.failed))[wanted]
        self.done[rows] = True

    def columns(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """What there is to know about some draws, under the names that a checkpoint uses."""
        leaves = {f"leaf{number}": leaf[rows] for number, leaf in enumerate(self.leaves)}
        return {"failed": self.failed[rows], "seconds": self.seconds[rows], **leaves}


def draws_by_versions(chunks: Sequence[Chunk]) -> dict[str, np.ndarray]:
    """For each set of versions, the sorted numbers of the draws that it ran."""
    groups: dict[str, list[np.ndarray]] = {}
    for chunk in chunks:
        groups.setdefault(label(chunk.made_by.versions), []).append(chunk.indices)
    return {name: np.unique(np.concatenate(parts)) for name, parts in groups.items()}
