"""Periods in unevenly timed series: the draws in which they are right, beside Lomb-Scargle.

A series has 100 nights of two seasons, as Julian dates, an offset of 15 and noise of 0.02. A tone's
power is n A^2 / (4 sigma^2), the height that it adds to a periodogram in which noise has mean 1.
astropy's periodogram has a floating mean and ten frequencies to a bin. For two tones it gets the
better of its two highest peaks, and the peaks before and after its first fit is subtracted.
"""

from pathlib import Path

import numpy as np
from astropy.timeseries import LombScargle
from scipy.signal import find_peaks

import jaxdantzig as jd
from experiments.checks import require
from experiments.real_signals.scores import Row

NIGHTS, OFFSET, SIGMA, BAND = 100, 15.0, 0.02, (0.01, 1.8)
SEASONS = np.r_[0:180, 365:545]
# The power of the stronger tone, and the bins to a second one of 0.8 times its amplitude.
CASES = ((15, None), (30, None), (1000, None), (1000, 0.6), (100, 1.0), (100, 2.0), (0, None))
DRAWS = 20


def draw(seed: int, power: float, apart: float | None) -> tuple[np.ndarray, ...]:
    """The times, the series and its frequencies."""
    rng = np.random.default_rng([seed, 1])
    days = np.r_[SEASONS[[0, -1]], rng.choice(SEASONS[1:-1], NIGHTS - 2, replace=False)]
    times = 2_460_000.6 + days + rng.uniform(-0.1, 0.1, NIGHTS)
    first = np.exp(rng.uniform(np.log(0.02), np.log(1.7)))
    frequencies = np.array([first] if apart is None else [first, first + apart / np.ptp(times)])
    amplitudes = SIGMA * np.sqrt(4 * power / NIGHTS) * 0.8 ** np.arange(len(frequencies))
    turns = np.outer(times - times[0], frequencies) + rng.random((1, len(frequencies)))
    y = OFFSET + np.cos(2 * np.pi * turns) @ amplitudes + SIGMA * rng.standard_normal(NIGHTS)
    return times, y, frequencies


def ours(times: np.ndarray, y: np.ndarray, sigma: float | None) -> np.ndarray:
    """The frequencies found, strongest first."""
    parts = jd.separate(None, y, jd.Tones(times=times, band=BAND), sigma=sigma)
    order = np.argsort(-np.asarray(parts.amplitudes["signal"]))
    return np.asarray(parts.frequencies["signal"])[order]


def theirs(times: np.ndarray, y: np.ndarray) -> tuple[list[np.ndarray], bool]:
    """Lomb-Scargle's two answers, and whether its peak has a false-alarm probability under 1%."""
    grid, first = np.arange(*BAND, 0.1 / np.ptp(times)), LombScargle(times, y)
    power = first.power(grid)
    peaks = find_peaks(power)[0]
    highest = grid[peaks[np.argsort(-power[peaks])]]
    rest = LombScargle(times, y - first.model(times, highest[0])).power(grid)
    limits = {"minimum_frequency": BAND[0], "maximum_frequency": BAND[1]}
    chance = first.false_alarm_probability(power.max(), **limits)
    return [highest, np.array([highest[0], grid[np.argmax(rest)]])], bool(chance < 0.01)


def is_right(found: np.ndarray, truth: np.ndarray, times: np.ndarray) -> bool:
    """Whether the strongest are each within half a bin, and within 0.4 of their distance."""
    tolerance = np.min(0.4 * np.diff(truth), initial=0.5 / np.ptp(times))
    strongest = np.sort(found[: len(truth)])
    return len(strongest) == len(truth) and bool(np.all(np.abs(strongest - truth) < tolerance))


def run(quick: bool, folder: Path) -> list[Row]:
    """The table's rows. That of power 0 counts the draws in which any tone is reported."""
    rows, draws = [], 2 if quick else DRAWS
    sigmas = {} if quick else {"Ours, sigma given": SIGMA}
    sigmas["Ours, estimated"] = None
    names = (*sigmas, "Lomb-Scargle", "If significant at 1%")
    for power, apart in CASES[2:3] if quick else CASES:
        counts = np.zeros(len(names), int)
        for seed in range(draws):
            times, y, truth = draw(seed, power, apart)
            found = [ours(times, y, sigma) for sigma in sigmas.values()]
            answers, is_significant = theirs(times, y)
            if power:
                peer = any(is_right(answer, truth, times) for answer in answers)
                counts += [*(is_right(f, truth, times) for f in found), peer, peer & is_significant]
            else:
                counts += [*(len(f) > 0 for f in found), True, is_significant]
        if quick:
            require(counts[0] == draws, "the period of a strong tone in every draw")
        labels = {"Power": power, "Second tone": "none" if apart is None else f"{apart:g} bins off"}
        rows.append(labels | dict(zip(names, counts.tolist(), strict=True)))
    return rows
