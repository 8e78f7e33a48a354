"""Cutting a recording into frames and joining them again, in NumPy and a piece at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdantzig.support.arrays import as_array, is_concrete

_PIECE = 2**16  # Samples handled at once, so that no temporary grows with the recording.


def _pieces(length: int) -> Iterator[slice]:
    return (slice(first, min(first + _PIECE, length)) for first in range(0, length, _PIECE))


def read_recording(y: Any, observed: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """y and `observed` as checked vectors. An array of numbers is not copied."""
    if not is_concrete((y, observed)):
        raise TypeError(
            "separate_frames cannot run under jit, vmap or grad. There, cut the frames yourself "
            "and use jax.vmap of separate."
        )
    if np.ma.is_masked(y):
        raise ValueError(
            "y is a masked array with masked entries. Pass y.data, with observed=~y.mask."
        )
    if not isinstance(y, np.ndarray) or y.dtype.kind not in "biufc":
        y = as_array(y, "y")
    y = np.asarray(y)
    if y.size == 0:
        raise ValueError("y is empty: there are no samples")
    if y.size != max(y.shape, default=1):
        raise ValueError(f"y has shape {y.shape}, but must be one channel. Separate each in turn.")
    y = y.reshape(-1)
    if observed is not None:
        observed = np.asarray(observed)
        if observed.dtype != bool or observed.squeeze().shape != y.squeeze().shape:
            raise ValueError(
                f"observed must hold a boolean for each of y's {len(y)} samples, but has dtype "
                f"{observed.dtype} and shape {observed.shape}"
            )
        observed = observed.reshape(-1)
    for piece in _pieces(len(y)):
        bad = ~np.isfinite(y[piece]) & (True if observed is None else observed[piece])
        if bad.any():
            raise ValueError(
                f"y must be finite, but has NaN or infinity at sample {piece.start + bad.argmax()}."
                " Mark missing samples with observed=np.isfinite(y)."
            )
    return y, observed


class Framing:
    """Frames of `width` samples, `hop` apart, that cover `length` samples.

    The last frame ends with the recording, as padding would put a step in it. A sample is the
    mean of its frames' values under a Hann window that is nowhere 0. The mean divides by the
    weights that are really there, so frames that agree are joined exactly, at any hop.
    """

    def __init__(self, length: int, width: int, hop: int) -> None:
        last = max(length - width, 0)
        self.starts = np.append(np.arange(0, last, hop), last)
        self._window = np.sin(np.pi * (np.arange(width) + 0.5) / width) ** 2

    def cut(self, samples: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
        """The frames at `starts` as `count` rows, with zeros where there is nothing to put."""
        frames = np.zeros((count, len(self._window)), samples.dtype)
        for frame, start in zip(frames, starts, strict=False):
            part = samples[start : start + len(frame)]
            frame[: len(part)] = part
        return frames

    def add(self, total: np.ndarray, starts: np.ndarray, frames: np.ndarray) -> None:
        """Add the windowed frames to `total`, dropping whatever falls outside it."""
        for start, frame in zip(starts, frames, strict=True):
            inside = slice(max(-start, 0), min(len(total) - start, len(self._window)))
            total[start + inside.start : start + inside.stop] += (
                self._window[inside] * frame[inside]
            )

    def normalise(self, totals: list[np.ndarray], starts: np.ndarray) -> None:
        """Divide in place by the summed windows at `starts`. A sample under none becomes NaN."""
        width = len(self._window)
        for piece in _pieces(len(totals[0])):
            first, stop = np.searchsorted(starts, [piece.start - width + 1, piece.stop])
            weight, ones = np.zeros(piece.stop - piece.start), np.ones(width)
            self.add(
                weight,
                starts[first:stop] - piece.start,
                np.broadcast_to(ones, (stop - first, width)),
            )
            factor = np.divide(1, weight, np.full_like(weight, np.nan), where=weight > 0)
            for total in totals:
                total[piece] *= factor
