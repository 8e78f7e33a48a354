"""The draws that are run, stored and read together, and the error that refuses stored ones."""

from typing import Any, NamedTuple

import numpy as np

from jaxdantzig.study.identity import Run
from jaxdantzig.study.layout import Leaf


class CheckpointError(ValueError):
    """A checkpoint is damaged, is in an unknown format, or belongs to another study."""


class Chunk(NamedTuple):
    """Some draws of one cell. Each array has a row for each draw."""

    run: Run
    cell: str
    indices: np.ndarray
    failed: np.ndarray
    seconds: np.ndarray
    leaves: dict[Leaf, np.ndarray]

    def take(self, rows: Any) -> "Chunk":
        """Those rows alone."""
        columns = (column[rows] for column in (self.indices, self.failed, self.seconds))
        leaves = {leaf: column[rows] for leaf, column in self.leaves.items()}
        return Chunk(self.run, self.cell, *columns, leaves)  # type: ignore[call-arg]
