"""Janssen's interpolation, which fits an autoregressive model and the missing samples in turn."""

import numpy as np
import scipy.linalg
import scipy.signal

ROUNDS = 10


def interpolate(y: np.ndarray, seen: np.ndarray, order: int, size: int) -> np.ndarray:
    """y with its missing samples filled, in Hann windows of `size` that overlap by half."""
    hop, window = size // 2, scipy.signal.get_window("hann", size)
    ends = (hop, size)
    known, seen = np.pad(np.where(seen, y, 0.0), ends), np.pad(seen, ends, constant_values=True)
    filled = np.zeros(len(known))
    for start in range(0, len(known) - size + 1, hop):
        at = slice(start, start + size)
        filled[at] += _fill(window * known[at], ~seen[at], order)
    return filled[hop : hop + len(y)]


def _fill(frame: np.ndarray, missing: np.ndarray, order: int) -> np.ndarray:
    places, known = np.flatnonzero(missing), frame.copy()
    lags = np.minimum(np.abs(np.subtract.outer(places, places)), order + 1)
    for _ in range(ROUNDS if missing.any() and frame.any() else 0):
        moments = scipy.signal.correlate(frame, frame)[len(frame) - 1 :][: order + 1]
        model = np.r_[1, -scipy.linalg.solve_toeplitz(moments[:-1], moments[1:])]
        # The squared prediction error is a quadratic form in the frame, with this Toeplitz row.
        form = np.correlate(model, model, "full")
        rhs = scipy.signal.convolve(known, form, "same")[places]
        frame[places] = -scipy.linalg.solve(np.r_[form[order:], 0][lags], rhs, assume_a="pos")
    return frame
