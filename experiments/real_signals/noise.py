"""A guitar and a bell in noise, split into tones and strikes: SNR in dB.

The usual tool is a threshold on one short-time Fourier transform. Its window, rule and level are
those that do best against the clean recording.
"""

import itertools
from pathlib import Path

import numpy as np
import pywt
import scipy.signal

import jaxdantzig as jd
from experiments.real_signals import sounds
from experiments.real_signals.scores import Row, checked, snr, versus
from jaxdantzig import plots

SAMPLES = 2**16  # The first 1.5 s, which hold all of the guitar's seven notes.
LEVELS = (6, 16, 26)
MIDDLE_WINDOW = 1024  # A second window for the tones, which follows them as they decay.
WINDOWS = 2 ** np.arange(8, 14)
RULES = ("hard", "soft", "garrote")
THRESHOLDS = np.arange(1, 3.7, 0.2)  # In units of the noise in a coefficient.


def best_threshold(noisy: np.ndarray, sigma: float, clean: np.ndarray) -> tuple[float, str]:
    """The highest SNR of any STFT threshold, and its settings."""
    found = []
    for size in WINDOWS[len(noisy) >= WINDOWS]:
        window = scipy.signal.get_window("hann", size)
        layout = {"window": window, "nperseg": size, "noverlap": size - size // 4}
        spectra = scipy.signal.stft(noisy, **layout)[2]
        unit = sigma * np.linalg.norm(window) / window.sum()
        for rule, level in itertools.product(RULES, THRESHOLDS):
            kept = pywt.threshold(spectra, level * unit, rule)
            estimate = scipy.signal.istft(kept, **layout)[1][: len(clean)]
            found.append((snr(estimate, clean), f"{size}, {rule}"))
    return max(found)


def run(quick: bool, folder: Path, data: Path) -> list[Row]:
    """The table's rows. The figure shows the guitar at 16 dB."""
    p = SAMPLES // 8 if quick else SAMPLES
    B, rows = sounds.tones_and_strikes(p), []
    tones = jd.Dictionary(long=B.blocks[0], middle=jd.Gabor(p, MIDDLE_WINDOW))
    richer = jd.Dictionary(tones=tones, strikes=B.blocks[1])
    for name, level in itertools.product(sounds.FILES, (16,) if quick else LEVELS):
        clean = sounds.load(data, name)[:p]
        noisy, sigma = sounds.add_noise(clean, level)
        parts = checked(jd.separate(None, noisy, richer, sigma=sigma))
        theirs, settings = best_threshold(noisy, sigma, clean)
        row = {"Recording": name, "Input": level}
        row |= versus(snr(parts.signal, clean), theirs, "Best STFT threshold")
        if not quick:
            plain = checked(jd.separate(None, noisy, B, sigma=sigma))
            row["Ours, two windows"] = f"{snr(plain.signal, clean):.1f}"
        rows.append(row | {"Its window and rule": settings})
        if (name, level) == ("guitar", 16):
            panels = {"noisy guitar": noisy, **parts.components, "error": parts.signal - clean}
            figure = plots.components(panels, sample_rate=sounds.RATE)
            for axes in figure.axes[1:]:
                axes.sharey(figure.axes[0])
            figure.savefig(folder / "noise.png", dpi=90)
    return rows
