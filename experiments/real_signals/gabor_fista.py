"""PyLops's FISTA on two Gabor frames, written for speed: real FFTs in single precision."""

import time
from collections.abc import Iterable

import numpy as np
import pylops
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from pylops.optimization.sparsity import fista

from experiments.real_signals.scores import snr

OVERLAP = 4


def gabor(p: int, size: int) -> pylops.LinearOperator:
    """Hann windows of norm 1, with one atom for each conjugate pair. Its norm is 2."""
    hop = size // OVERLAP
    count, lead = -(-p // hop) + OVERLAP - 1, size - hop
    window = (np.hanning(size + 1)[:-1] / np.sqrt(3 * size / 8)).astype(np.float32)
    gains = np.sqrt(np.r_[1, np.full(size // 2 - 1, 2), 1], dtype=np.float32)

    def synthesise(c: np.ndarray) -> np.ndarray:
        spectra = c.astype(np.complex64, copy=False).reshape(count, -1) * (1 / gains)
        pieces = window * scipy.fft.irfft(spectra, norm="forward", workers=-1)
        total = np.zeros((count + OVERLAP - 1, hop), np.float32)
        for k in range(OVERLAP):
            total[k : k + count] += pieces[:, k * hop : (k + 1) * hop]
        return total.ravel()[lead : lead + p]

    def analyse(x: np.ndarray) -> np.ndarray:
        padded = np.pad(x.real.astype(np.float32), (lead, count * hop - p))
        pieces = window * sliding_window_view(padded, size)[::hop]
        return (gains * scipy.fft.rfft(pieces, workers=-1)).ravel()

    return pylops.FunctionOperator(synthesise, analyse, p, count * len(gains), dtype="complex64")


def history(
    noisy: np.ndarray, clean: np.ndarray, windows: Iterable[int], penalty: float, steps: int
) -> np.ndarray:
    """The seconds so far and the SNR after each step. Scoring is off the clock."""
    B = pylops.HStack([gabor(len(noisy), size) for size in windows])
    rows, origin = [], time.perf_counter()

    def score(coef: np.ndarray) -> None:
        nonlocal origin
        stop = time.perf_counter()
        rows.append((stop - origin, snr(B.matvec(coef).real, clean)))
        origin += time.perf_counter() - stop

    # PyLops halves `eps`, and a pair's atom correlates sqrt(2) times as much as one of the two.
    eps, step = 2 * 2**0.5 * penalty, 1 / (OVERLAP * len(B.ops))
    fista(B, noisy.astype(np.complex64), niter=steps, eps=eps, alpha=step, tol=0, callback=score)
    return np.array(rows)
