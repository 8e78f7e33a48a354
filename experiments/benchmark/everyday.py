"""The time of everyday calls: the README's example, hum in an ECG, and a catalogue of light curves.

Each is an eager call with default arguments. A light curve has 50 to 61 points on the nights of
seven seasons, and the sawtooth shape of an RR Lyrae star. astropy's Lomb-Scargle periodogram has
its default of five frequencies to a bin. A period is right if it is within half a bin.
"""

import argparse
import subprocess
import sys
import time
from pathlib import Path
from statistics import mean

import numpy as np
from astropy.timeseries import LombScargle

import jaxdantzig as jd
from experiments.checks import require
from experiments.markdown import table

BAND, SEASONS, SEASON_DAYS = (0.8, 5.0), 7, 240

_HUM = """
import time
import numpy as np
import pywt.data
import jaxdantzig as jd
p, rng = 1024, np.random.default_rng(0)
hum = np.cos(2 * np.pi * 50.1 * np.outer(np.arange(p) / 360, [1, 2, 3])) @ [100, 50, 25]
B = jd.Dictionary(heart=jd.{wavelet}(p, "sym4", 5), hum=jd.Tones(p, band=(40, 170), rate=360))
for call in range({calls}):
    y, start = pywt.data.ecg() + hum + 5 * rng.standard_normal(p), time.perf_counter()
    parts = jd.separate(None, y, B)
    assert parts.ok and np.abs(np.asarray(parts.frequencies["hum"]) - 50.1).min() < 0.01
    print(time.perf_counter() - start)
"""
_CELER = """
import numpy as np
from celer import Lasso
rng = np.random.default_rng(0)
X = rng.standard_normal((256, 1024)) / 16
y = X[:, :20].sum(1) + 0.01 * rng.standard_normal(256)
assert Lasso(0.04 / 256, fit_intercept=False).fit(X, y).coef_.any()
"""


def hum_script(wavelet: str, calls: int) -> str:
    """It prints the seconds of each call."""
    return _HUM.format(wavelet=wavelet, calls=calls)


def readme_script() -> str:
    """The README's first example, without what it prints."""
    text = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")
    quiet = "import os, sys; sys.stdout = open(os.devnull, 'w', encoding='utf-8')\n"
    return quiet + text.split("```python\n")[1].split("```")[0]


def script(code: str, checkout: Path | None = None) -> tuple[float, list[float]]:
    """The seconds from the start of Python to its exit, and the numbers that it prints."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=checkout, timeout=300)
    return time.perf_counter() - start, list(map(float, printed.split()))


def light_curve(seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The Julian dates, the magnitudes and the frequency."""
    rng = np.random.default_rng([seed, 25])
    n, frequency, rise = rng.integers(50, 62), 1 / rng.uniform(0.3, 0.9), rng.uniform(0.1, 0.3)
    nights = 365 * rng.integers(SEASONS, size=n) + rng.integers(SEASON_DAYS, size=n)
    times = 2_452_000.7 + np.sort(nights + rng.uniform(-0.15, 0.15, n))
    phase = (frequency * times + rng.random()) % 1
    shape = np.interp(phase, [0, rise, 1], [1, 0, 1])
    return times, 17 + rng.uniform(0.4, 1.2) * shape + 0.03 * rng.standard_normal(n), frequency


def ours(times: np.ndarray, y: np.ndarray) -> float:
    """The frequency of the strongest tone."""
    parts = jd.separate(None, y, jd.Tones(times=times, band=BAND))
    found, sizes = np.asarray(parts.frequencies["signal"]), np.asarray(parts.amplitudes["signal"])
    return float(found[np.argmax(sizes)]) if len(found) else np.nan


def theirs(times: np.ndarray, y: np.ndarray) -> float:
    """The frequency of the highest peak."""
    limits = {"minimum_frequency": BAND[0], "maximum_frequency": BAND[1]}
    frequencies, power = LombScargle(times, y).autopower(**limits)
    return float(frequencies[np.argmax(power)])


def catalogue(stars: int) -> tuple[list[float], list[int]]:
    """For us and for astropy, the mean seconds after the first star, and the periods right."""
    seconds, right = np.zeros((stars, 2)), np.zeros((stars, 2), bool)
    for seed in range(stars):
        times, y, frequency = light_curve(seed)
        for column, method in enumerate((ours, theirs)):
            start = time.perf_counter()
            right[seed, column] = abs(method(times, y) - frequency) * np.ptp(times) < 0.5
            seconds[seed, column] = time.perf_counter() - start
    return [mean(column) for column in seconds[1:].T], right.sum(axis=0).tolist()


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmark.everyday", None, __doc__)
    parser.add_argument("--quick", action="store_true", help="one round, and a few stars")
    options, rows = parser.parse_args(), []

    def add(work: str, peer: str, our: float, their: float) -> None:
        rows.append((work, peer, f"{our:.3g}", f"{their:.3g}", f"{our / their:.2g}"))

    codes = _CELER, readme_script(), hum_script("Wavelet", 1)
    rounds = [[script(code)[0] for code in codes] for _ in range(1 if options.quick else 3)]
    celer, readme, hum = np.median(rounds, axis=0)
    add("A fresh script on the README's example", "celer's script", readme, celer)
    add("A fresh script that takes hum from an ECG", "celer's script", hum, celer)
    stars = 6 if options.quick else 100
    seconds, right = catalogue(stars)
    add("Each light curve after the first", "astropy's Lomb-Scargle", *seconds)
    print(table(("Work", "Peer", "Ours, s", "Peer, s", "Ratio"), rows))
    print(f"\nOf {stars} periods, we have {right[0]} right, and Lomb-Scargle has {right[1]}.")
    if options.quick:
        require(right[0] >= right[1] > 0, "as many periods right as Lomb-Scargle has")


if __name__ == "__main__":
    main()
