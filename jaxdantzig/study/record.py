"""The draws of a study so far, as NumPy arrays."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np


class Record(NamedTuple):
    """Arrays with one row for each draw. Only the rows that are `done` mean anything."""

    done: np.ndarray
    failed: np.ndarray
    seconds: np.ndarray
    leaves: list[np.ndarray]

    @classmethod
    def empty(cls, draws: int, leaves: Sequence[jax.ShapeDtypeStruct]) -> "Record":
        """Room for `draws` results, each with these leaves."""
        rows = [np.zeros((draws, *leaf.shape), leaf.dtype) for leaf in leaves]
        return cls(np.zeros(draws, bool), np.zeros(draws, bool), np.zeros(draws), rows)

    def columns(self) -> dict[str, np.ndarray]:
        """What there is to know about each draw, under the names that a checkpoint uses."""
        leaves = {f"leaf{number}": leaf for number, leaf in enumerate(self.leaves)}
        return {"failed": self.failed, "seconds": self.seconds, **leaves}
