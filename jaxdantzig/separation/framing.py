"""Cutting a recording into frames and joining them again, in NumPy and a piece at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxdantzig.separation.channels import (
    MOST_CHANNELS,
    Layout,
    guess_channel_axis,
    read_observed,
    unmasked,
)
from jaxdantzig.support.arrays import as_array, is_concrete

# Samples handled at once. More save little overhead, take memory, and move the progress bar less.
PIECE = 2**16


def _pieces(length: int) -> Iterator[slice]:
    return (slice(first, min(first + PIECE, length)) for first in range(0, length, PIECE))


def read_recording(
    y: Any, observed: Any, channel_axis: Any
) -> tuple[np.ndarray, np.ndarray | None, Layout]:
    """y and `observed`, checked, with a row for each channel. An array of numbers is not copied."""
    if not is_concrete((y, observed)):
        raise TypeError(
            "separate_frames cannot run under jit, vmap or grad. There, cut the frames yourself "
            "and use jax.vmap of separate."
        )
    y, observed = unmasked(y, observed)
    if not isinstance(y, np.ndarray) or y.dtype.kind not in "biufc":
        y = as_array(y, "y")
    y = np.asarray(y)
    if y.size == 0:
        raise ValueError("y is empty: there are no samples")
    if channel_axis is None and y.ndim == 2:
        channel_axis = guess_channel_axis(y.shape, (max(y.shape),))
    layout = Layout.along(y.shape, channel_axis)
    if y.size != layout.channels * max(layout.shape, default=1):
        raise ValueError(
            f"y has shape {y.shape}, but must be one channel, or have one axis of time and one of "
            f"channels. With more than {MOST_CHANNELS} channels, say which with channel_axis."
        )
    observed = read_observed(observed, y.shape, layout)
    channels = layout.rows(y).reshape(layout.channels, -1)
    if observed is not None:
        rows = layout.rows(observed).reshape(-1, channels.shape[1])
        observed = np.broadcast_to(rows, channels.shape)
    for piece in _pieces(channels.shape[1]):
        bad = ~np.isfinite(channels[:, piece]) & (True if observed is None else observed[:, piece])
        if bad.any():
            raise ValueError(
                "y must be finite, but has NaN or infinity at sample "
                f"{piece.start + bad.any(axis=0).argmax()}. Mark missing samples with "
                "observed=np.isfinite(y)."
            )
    return channels, observed, layout


def residual_level(channels: np.ndarray, seen: np.ndarray | None, signal: np.ndarray) -> np.ndarray:
    """Each channel's root mean square of y - signal, over the samples that both have."""
    squares, counts = np.zeros((2, len(channels)))
    for piece in _pieces(channels.shape[1]):
        known = np.isfinite(signal[:, piece]) & (True if seen is None else seen[:, piece])
        sizes = np.abs(np.where(known, channels[:, piece] - signal[:, piece], 0))
        squares += np.einsum("ij,ij->i", sizes, sizes, dtype=float)
        counts += known.sum(axis=1)
    return np.sqrt(squares / np.where(counts > 0, counts, np.nan))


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
