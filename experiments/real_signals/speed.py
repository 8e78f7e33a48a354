"""The time and the memory to split long, noisy audio into tones and strikes.

Each row is a fresh process. PyLops's FISTA gets the same atoms, its step size, and the penalty that
does best against the clean audio. Its clock stops at our SNR, or within 0.05 dB of its own best.
"""

import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxdantzig as jd
from experiments.benchmark.timing import peak_bytes
from experiments.checks import require
from experiments.real_signals import sounds
from experiments.real_signals.scores import Row, checked, snr

LEVEL = 16
FRAME, HOP = 2**15, 2**15 - 2**12  # Frames overlap by one long window.
PENALTIES, STEPS, CLOSE = (1.3, 1.6, 1.9), 60, 0.05


def recording(data: Path, seconds: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The guitar and the bell in turn, clean and noisy, and sigma."""
    both = np.concatenate([sounds.load(data, name) for name in sounds.FILES])
    clean = np.resize(both, round(seconds * sounds.RATE))
    return clean, *sounds.add_noise(clean, LEVEL)


def ours(data: Path, seconds: float) -> tuple[float, float, float, int]:
    """The SNR, the seconds of a first call on silence and of the real one, and the peak memory."""
    clean, noisy, sigma = recording(data, seconds)
    B, times = sounds.tones_and_strikes(FRAME), []
    for y in (np.zeros(FRAME, noisy.dtype), noisy):
        start = time.perf_counter()
        parts = jd.separate_frames(y, B, sigma=sigma, hop=HOP)
        times.append(time.perf_counter() - start)
    return snr(checked(parts).signal, clean), *times, peak_bytes()


def theirs(data: Path, seconds: float, goal: float) -> tuple[float, float, float, int]:
    """The same for FISTA, which compiles nothing."""
    from experiments.real_signals.gabor_fista import history

    clean, noisy, sigma = recording(data, seconds)
    found = []
    for penalty in PENALTIES:
        found.append(history(noisy, clean, sounds.WINDOWS.values(), penalty * sigma, STEPS))
    steps = np.concatenate(found)
    good = steps[steps[:, 1] >= min(goal, steps[:, 1].max() - CLOSE)]
    spent, reached = good[good[:, 0].argmin()]
    return reached, 0, spent, peak_bytes()


def run(quick: bool, folder: Path, data: Path) -> list[Row]:
    """The table's rows."""
    rows = []

    def measure(label: str, job: Callable[..., Any], seconds: float, *goal: float) -> float:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            reached, first, second, peak = pool.submit(job, data, seconds, *goal).result()
        rows.append(
            {
                "Solver": label,
                "Audio, s": seconds,
                "SNR, dB": f"{reached:.1f}",
                "Compiling, s": f"{first:.1f}",
                "Time, s": f"{second:.1f}",
                "Peak, GB": f"{peak / 1e9:.2f}",
            }
        )
        return reached

    length = 0.8 if quick else 10
    reached = measure("`separate_frames`", ours, length)
    peer = measure("PyLops's FISTA", theirs, length, reached)
    if quick:
        require(
            min(reached, peer) > LEVEL + 8, f"{reached:.1f} and {peer:.1f} dB to beat the input"
        )
    else:
        measure("`separate_frames`", ours, 4 * length)
    return rows
