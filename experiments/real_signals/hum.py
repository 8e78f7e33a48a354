"""An ECG with hum near 50 Hz, two harmonics and noise: how far the hum's error is under it, in dB.

The usual tool is a zero-phase notch filter at 50, 100 and 150 Hz, at the Q that does best against
the true hum. The ECG is PyWavelets's, which spans 362 units. It has a faint hum of its own at
60 Hz, which `Tones` finds. That is taken out first, but for one row, where it counts as error.
The bound is the lead of least squares on the hum and the noise alone, started from the truth.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pywt.data
from matplotlib import pyplot
from scipy import signal

import jaxdantzig as jd
from experiments.real_signals.scores import Row, checked, snr, versus

RATE, MAINS, DRIFT = 360, 50, 0.2
HARMONICS = np.array([1, 0.5, 0.25])
QUALITIES = (2, 5, 10, 20, 30, 50, 100)
DRAWS = 20


class Case(NamedTuple):
    """Each draw takes its own excerpt of `length` samples."""

    ecg: str
    length: int
    amplitude: float
    sigma: float
    knows_sigma: bool = False


CASES = (
    Case("recorded", 1024, 100, 5, knows_sigma=True),
    Case("recorded", 1024, 100, 5),
    Case("recorded", 1024, 300, 5, knows_sigma=True),
    Case("recorded", 1024, 30, 5, knows_sigma=True),
    Case("with its own hum", 1024, 100, 5, knows_sigma=True),
    Case("recorded", 640, 100, 0),
    Case("recorded", 640, 30, 2),
    Case("recorded", 320, 100, 5),
    Case("recorded", 320, 30, 1),
    Case("recorded", 320, 10, 1),
    Case("synthetic", 1024, 30, 1),
    Case("synthetic", 640, 100, 5),
)
# The P, Q, R, S and T waves of a synthetic beat: seconds from R, height, and width in seconds.
WAVES = np.array(
    [(-0.2, 25, 0.03), (-0.03, -30, 0.008), (0, 280, 0.009), (0.03, -60, 0.009), (0.28, 70, 0.06)]
)


def synthetic(time: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Beats of Gaussian waves at a varying pace, on a wandering baseline."""
    beats = np.cumsum(rng.uniform(0.6, 1) * rng.normal(1, 0.04, 8)) - rng.uniform(1, 2)
    delay, height, width = WAVES.T
    waves = height * np.exp(-0.5 * ((time[:, None, None] - beats[:, None] - delay) / width) ** 2)
    return waves.sum(axis=(1, 2)) + 40 * np.sin(2 * np.pi * (0.25 * time + rng.random()))


def own_hum(ecg: np.ndarray) -> np.ndarray:
    """The sinusoid at the highest peak of the spectrum between 59 and 61 Hz."""
    window, frequencies = signal.windows.hann(len(ecg)), np.linspace(59, 61, 401)
    waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(len(ecg)) / RATE))
    amplitudes = 2 * waves.conj() @ (window * ecg) / window.sum()
    peak = np.argmax(np.abs(amplitudes))
    return (amplitudes[peak] * waves[peak]).real


def notched(y: np.ndarray, quality: float) -> np.ndarray:
    """What the notch filters take out of y."""
    kept = y
    for harmonic in range(1, len(HARMONICS) + 1):
        kept = signal.filtfilt(*signal.iirnotch(harmonic * MAINS, quality, RATE), kept)
    return y - kept


def least_error(time: np.ndarray, phases: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The part of the noise that the tones' amplitudes, phases and frequencies take up."""
    slopes = np.hstack([np.cos(phases), np.sin(phases), time[:, None] * np.sin(phases)])
    return slopes @ np.linalg.lstsq(slopes, noise, rcond=None)[0]


def run(quick: bool, folder: Path) -> list[Row]:
    """The table's rows: medians over draws of the excerpt, the frequency, phases and noise."""
    recorded, rows = pywt.data.ecg().astype(float), []
    sources = {"recorded": recorded - own_hum(recorded), "with its own hum": recorded}
    for kind, p, amplitude, sigma, knows_sigma in CASES[: 1 if quick else None]:
        time, scores = np.arange(p) / RATE, []
        B = jd.Dictionary(heart=jd.Wavelet(p, "sym4"), hum=jd.Tones(p, band=(40, 170), rate=RATE))
        for seed in range(2 if quick else DRAWS):
            rng = np.random.default_rng(seed)
            frequencies = (MAINS + rng.uniform(-DRIFT, DRIFT)) * np.arange(1, len(HARMONICS) + 1)
            phases = 2 * np.pi * (np.outer(time, frequencies) + rng.random((1, len(HARMONICS))))
            hum, noise = amplitude * np.cos(phases) @ HARMONICS, sigma * rng.standard_normal(p)
            start = rng.integers(len(recorded) - p + 1)
            ecg = sources[kind][start : start + p] if kind in sources else synthetic(time, rng)
            y = ecg + hum + noise
            parts = checked(jd.separate(None, y, B, sigma=sigma if knows_sigma else None))
            ours, found = np.asarray(parts.components["hum"]), np.asarray(parts.frequencies["hum"])
            theirs = min((notched(y, q) for q in QUALITIES), key=lambda e: np.linalg.norm(e - hum))
            best = snr(hum + least_error(time, phases, noise), hum) if sigma else np.inf
            scores.append(
                (snr(ours, hum), snr(theirs, hum), best, np.abs(found - frequencies[0]).min())
            )
            if not rows and not seed:
                _draw(time, y, ecg, y - ours, y - theirs, folder / "hum.png")
        ours_db, theirs_db, best_db, missed = np.transpose(scores)
        rows.append(
            {
                "ECG": kind,
                "Samples": p,
                "Amplitude": amplitude,
                "Sigma": f"{sigma:g}, {'given' if knows_sigma else 'estimated'}",
                **versus(np.median(ours_db), np.median(theirs_db), "Notch filter"),
                "Least lead": f"{np.min(ours_db - theirs_db):+.1f}",
                "Least bound": f"{np.min(best_db - theirs_db):+.1f}" if sigma else "",
                "Worst Hz": f"{missed.max():.4f}",
            }
        )
    return rows


def _draw(
    time: np.ndarray,
    y: np.ndarray,
    ecg: np.ndarray,
    ours: np.ndarray,
    theirs: np.ndarray,
    file: Path,
) -> None:
    figure, axes = pyplot.subplots(
        3, sharex=True, sharey=True, figsize=(9, 6), layout="constrained"
    )
    panels = {"recorded": y, "less our hum": ours, "after the notch filters": theirs}
    for ax, (title, values) in zip(axes, panels.items(), strict=True):
        ax.plot(time, values, linewidth=0.7, label="signal")
        ax.plot(time, ecg, color="black", linewidth=0.7, label="ECG without hum and noise")
        ax.set_title(title, loc="left")
        ax.margins(x=0)
    axes[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    axes[-1].set_xlabel("seconds")
    figure.savefig(file, dpi=90)
    pyplot.close(figure)
