"""Tones in coloured noise: the share of draws with a phantom, and with a real tone found, in %.

The dictionary is `Tones` alone, and the noise has a root mean square of 1. A real tone has a random
frequency, and stands 15 or 20 dB above the noise's spectrum there in a periodogram.
"""

from pathlib import Path

import numpy as np
from scipy import signal

import jaxdantzig as jd
from experiments.checks import require
from experiments.real_signals.scores import Row

# Each noise's amplitude spectrum, at frequencies in cycles a sample.
COLOURS = {
    "white": np.ones_like,
    "AR(1), 0.9": lambda f: _response([1], [1, -0.9], f),
    "AR(1), 0.97": lambda f: _response([1], [1, -0.97], f),
    "AR(1), -0.7": lambda f: _response([1], [1, 0.7], f),
    "1/f": lambda f: np.maximum(f, f[1]) ** -0.5,
    "1/f^1.5 and white": lambda f: np.hypot(1, (np.maximum(f, f[1]) / 0.05) ** -0.75),
    "AR(2), poles at 0.93": lambda f: _response([1], [1, 0.6, 0.93**2], f),
    "MA(4)": lambda f: _response([1, 0.8, 0.6, 0.4, 0.2], [1], f),
}
LENGTHS, HEIGHTS, DRAWS = (700,), (15, 20), 20


def _response(b: list[float], a: list[float], f: np.ndarray) -> np.ndarray:
    return np.abs(signal.freqz(b, a, f, fs=1)[1])


def counts(colour: str, p: int, sigma: float | None, draws: int) -> np.ndarray:
    """The draws with a phantom, with a component of noise alone, and with each real tone found."""
    rng, total = np.random.default_rng([p, list(COLOURS).index(colour)]), np.zeros(4)
    grid = np.fft.rfftfreq(8 * p)
    gains = COLOURS[colour](grid)
    gains = gains / np.sqrt(np.mean(gains**2))
    for seed in range(draws):
        noise = np.fft.irfft(gains * np.fft.rfft(rng.standard_normal(8 * p)))[:p]
        parts = jd.separate(None, noise, jd.Tones(p), sigma=sigma)
        total[:2] += len(parts.frequencies["signal"]) > 0, np.any(np.asarray(parts.signal))
        frequency, which = rng.uniform(3 / p, 0.5 - 3 / p), seed % len(HEIGHTS)
        amplitude = 2 * np.interp(frequency, grid, gains) * 10 ** (HEIGHTS[which] / 20) / p**0.5
        y = noise + amplitude * np.cos(2 * np.pi * (frequency * np.arange(p) + rng.random()))
        found = np.asarray(jd.separate(None, y, jd.Tones(p), sigma=sigma).frequencies["signal"])
        total[2 + which] += len(HEIGHTS) * np.any(np.abs(found - frequency) < 0.5 / p)
    return total


def run(quick: bool, folder: Path) -> list[Row]:
    """The table's rows. A cell has the shares with sigma given and, unless quick, estimated."""
    rows, (lengths, draws) = [], (LENGTHS[:1], 2) if quick else (LENGTHS, DRAWS)
    names = ("Phantom", "Component not 0", *(f"Found at {height} dB" for height in HEIGHTS))
    sigmas = (1.0,) if quick else (1.0, None)
    for colour in list(COLOURS)[: 1 if quick else None]:
        totals = [sum(counts(colour, p, sigma, draws) for p in lengths) for sigma in sigmas]
        shares = 100 * np.transpose(totals) / (draws * len(lengths))
        cells = (" / ".join(f"{share:.0f}" for share in pair) for pair in shares)
        if quick:
            require(shares[0, 0] == 0 and shares[-1, 0] == 100, "the real tone and no phantom")
        rows.append({"Noise": colour, **dict(zip(names, cells, strict=True))})
    return rows
