"""Three pictures from 31% of the lines of their k-space, with noise: PSNR in dB.

The usual tool is PyLops's FISTA on orthogonal wavelets, at the penalty that does best against the
whole picture. Both sides know that the picture is real.
"""

import time
from pathlib import Path

import numpy as np
import pylops
from pylops.optimization.sparsity import fista

import jaxdantzig as jd
from experiments.real_signals import photographs
from experiments.real_signals.scores import Row, checked, psnr, versus

SIDE, SHARE, SIGMA = 128, 20 / 64, 1.0
WAVELET, LEVELS = "db4", 3
PENALTIES, STEPS = 2.0 ** np.arange(-1, 6), 200
PEER = "PyLops's FISTA"


def lines(side: int) -> np.ndarray:
    """A mask of whole rows of the DFT: the lowest, and others ever more thinly."""
    distance = np.abs(np.fft.fftfreq(side))
    odds = 1 / (distance + 1 / 32) ** 2
    draws = np.random.default_rng(0).exponential(size=side) / odds * (distance > 1 / 32)
    return np.repeat(draws.argsort().argsort()[:, None] < SHARE * side, side, 1)


def best_fista(
    y: np.ndarray, mask: np.ndarray, truth: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """The best of FISTA's pictures, its penalty, and the seconds of one run."""
    sensing = pylops.Restriction(mask.size, np.flatnonzero(mask), dtype=complex)
    sensing @= pylops.signalprocessing.FFT2D(mask.shape, norm="ortho")
    wavelets = pylops.signalprocessing.DWT2D(mask.shape, wavelet=WAVELET, level=LEVELS).H
    design = pylops.FunctionOperator(
        lambda c: sensing.matvec(wavelets.matvec(c.real)),
        lambda r: wavelets.rmatvec(sensing.rmatvec(r).real),
        len(y),
        mask.size,
    )
    start, found = design.rmatvec(y), {}
    began = time.perf_counter()
    for penalty in PENALTIES:
        coef = fista(design, y, start, niter=STEPS, eps=penalty, alpha=1.0)[0]
        found[penalty] = wavelets.matvec(coef.real).reshape(mask.shape)
    seconds = (time.perf_counter() - began) / len(PENALTIES)
    best = max(found, key=lambda penalty: psnr(found[penalty], truth))
    return found[best], best, seconds


def run(quick: bool, folder: Path) -> list[Row]:
    """The table's rows."""
    mask, rng = lines(64 if quick else SIDE), np.random.default_rng(1)
    X = jd.Mask(mask) @ jd.Fourier(mask.shape).H
    choices = {"stationary": jd.StationaryWavelet(mask.shape, WAVELET, LEVELS)}
    if not quick:
        choices["orthogonal"] = jd.Wavelet(mask.shape, WAVELET, LEVELS)
    rows, panels = [], []
    for name in photographs.NAMES[: 1 if quick else None]:
        truth = photographs.load(name, len(mask))
        noise = SIGMA * rng.standard_normal((mask.sum(), 2)) @ [1, 1j] / np.sqrt(2)
        y = np.fft.fft2(truth, norm="ortho")[mask] + noise
        plain = np.reshape(X.H @ y, mask.shape).real
        theirs, penalty, seconds = best_fista(y, mask, truth)
        ours = {}
        for kind, B in choices.items():
            for _ in range(2):  # The first call may compile.
                began = time.perf_counter()
                ours[kind] = np.asarray(
                    checked(jd.separate(X, y, B, sigma=SIGMA, real=True)).signal
                )
            ratio = (time.perf_counter() - began) / seconds
            cells = versus(psnr(ours[kind], truth), psnr(theirs, truth), PEER)
            costs = {"Its penalty": f"{penalty:g}", "Our time over its": f"{ratio:.1f}"}
            rows.append({"Picture": name, "Our wavelets": kind, **cells, **costs})
        panels.append(
            {name: truth, "zero-filled": plain, "ours": ours["stationary"], "FISTA": theirs}
        )
    photographs.draw(panels[:1], folder / "kspace.png")
    return rows
