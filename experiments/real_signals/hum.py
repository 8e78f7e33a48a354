"""An ECG with hum near 50 Hz, two harmonics and noise: how far the hum's error is under it, in dB.

The usual tool is a zero-phase notch filter at 50, 100 and 150 Hz, at the Q that does best against
the true hum. The ECG is PyWavelets's, which spans 362 units. It has a faint hum of its own at
60 Hz, which `Tones` finds. That is taken out first, but for the last row, where it counts as error.
"""

from pathlib import Path

import numpy as np
import pywt.data
from matplotlib import pyplot
from scipy import signal

import jaxdantzig as jd
from experiments.real_signals.scores import Row, checked, snr, versus

RATE, MAINS, DRIFT, SIGMA = 360, 50, 0.2, 5.0
HARMONICS = np.array([1, 0.5, 0.25])
QUALITIES = (2, 5, 10, 20, 30, 50, 100)
# The hum's amplitude, whether sigma is given, and whether the recording's own hum stays in.
CASES = (
    (100, True, False),
    (100, False, False),
    (300, True, False),
    (30, True, False),
    (100, True, True),
)
DRAWS = 20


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


def run(quick: bool, folder: Path) -> list[Row]:
    """The table's rows: medians over draws of the frequency, the phases and the noise."""
    recorded = pywt.data.ecg().astype(float)
    p, rows = len(recorded), []
    time = np.arange(p) / RATE
    B = jd.Dictionary(heart=jd.Wavelet(p, "sym4"), hum=jd.Tones(p, band=(40, 170), rate=RATE))
    for amplitude, knows_sigma, as_recorded in CASES[: 1 if quick else None]:
        ecg, scores = recorded if as_recorded else recorded - own_hum(recorded), []
        for seed in range(2 if quick else DRAWS):
            rng = np.random.default_rng(seed)
            frequencies = (MAINS + rng.uniform(-DRIFT, DRIFT)) * np.arange(1, len(HARMONICS) + 1)
            phases = 2 * np.pi * (np.outer(time, frequencies) + rng.random((1, len(HARMONICS))))
            hum = amplitude * np.cos(phases) @ HARMONICS
            y = ecg + hum + SIGMA * rng.standard_normal(p)
            parts = checked(jd.separate(None, y, B, sigma=SIGMA if knows_sigma else None))
            ours, found = np.asarray(parts.components["hum"]), np.asarray(parts.frequencies["hum"])
            theirs = min((notched(y, q) for q in QUALITIES), key=lambda e: np.linalg.norm(e - hum))
            missed = np.abs(found[:, None] - frequencies).min(axis=0)
            scores.append((snr(ours, hum), snr(theirs, hum), missed[0], missed.max()))
            if not rows and not seed:
                _draw(time, y, ecg, y - ours, y - theirs, folder / "hum.png")
        middle, worst = np.median(scores, axis=0), np.max(scores, axis=0)
        rows.append(
            {
                "Amplitude": amplitude,
                "Sigma": "given" if knows_sigma else "estimated",
                "Own hum": "left in" if as_recorded else "taken out",
                **versus(*middle[:2], "Notch filter"),
                "Least lead": f"{min(a - b for a, b, *_ in scores):+.1f}",
                "Worst Hz, fundamental": f"{worst[2]:.4f}",
                "Worst Hz, harmonics": f"{worst[3]:.4f}",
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
