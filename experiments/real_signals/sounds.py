"""The two recordings, and the dictionary that splits them."""

from pathlib import Path

import numpy as np
from scipy.io import wavfile

import jaxdantzig as jd

RATE = 44_100
FILES = {"guitar": "guit_harmonics.wav", "bell": "perc_bell.wav"}
WINDOWS = {"tones": 4096, "strikes": 128}  # 93 ms and 3 ms.


def load(folder: Path, name: str) -> np.ndarray:
    """A recording as one channel, with a full scale of 1."""
    samples = wavfile.read(folder / FILES[name])[1].astype(np.float32) / 2**15
    return samples.mean(1) if samples.ndim > 1 else samples


def add_noise(clean: np.ndarray, level: float) -> tuple[np.ndarray, float]:
    """The recording with white noise `level` dB under it, and that noise's sigma."""
    sigma = float(clean.std()) * 10 ** (-level / 20)
    return clean + sigma * np.random.default_rng(0).standard_normal(len(clean), np.float32), sigma


def tones_and_strikes(p: int) -> jd.Dictionary:
    """Gabor atoms under a long window and under a short one."""
    return jd.Dictionary({name: jd.Gabor(p, window) for name, window in WINDOWS.items()})
