"""Remove added clicks from a guitar recording, and compare with a median filter."""

import time

import numpy as np
from matplotlib.figure import Figure
from scipy.io import wavfile
from scipy.signal import medfilt

import jaxdantzig as jd
from experiments.checks import require
from experiments.real_data import report
from jaxdantzig import plots

FRAME = 512
# These two were chosen on the clicks of seed 0, which the study therefore leaves out.
SIGMA = 0.002
CLICK_WEIGHT = 3
SEEDS = (1, 2, 3)
MEDIAN_WIDTHS = range(3, 17, 2)


def add_clicks(clean: np.ndarray, seed: int) -> np.ndarray:
    """A click to a thousand samples: 1 to 3 samples long, and 0.1 to 0.5 of full scale high."""
    rng, damaged = np.random.default_rng(seed), clean.copy()
    for start in rng.choice(len(clean) - 3, len(clean) // 1000, replace=False):
        damaged[start : start + rng.integers(1, 4)] += rng.choice([-1, 1]) * rng.uniform(0.1, 0.5)
    return damaged


def declick(damaged: np.ndarray, click_weight: float = CLICK_WEIGHT) -> np.ndarray:
    """The recording less its clicks. What neither block explains is kept, as it is music too.

    The attack of a plucked note is brief, and at equal weights it passes for a run of clicks.
    """
    B = jd.Dictionary(music=jd.DCT(FRAME), clicks=jd.Identity(FRAME))
    parts = jd.separate_frames(damaged, B, sigma=SIGMA, weights=np.repeat([1, click_weight], FRAME))
    return damaged - parts.components["clicks"]


def _best_median(damaged: np.ndarray, clean: np.ndarray) -> np.ndarray:
    filtered = (medfilt(damaged, width) for width in MEDIAN_WIDTHS)
    return min(filtered, key=lambda result: np.linalg.norm(result - clean))


def _gain(result: np.ndarray, damaged: np.ndarray, clean: np.ndarray) -> str:
    return f"{20 * np.log10(np.linalg.norm(damaged - clean) / np.linalg.norm(result - clean)):.1f}"


def _figure(clean: np.ndarray, damaged: np.ndarray, repaired: np.ndarray, rate: int) -> Figure:
    panels = {
        "with clicks": damaged,
        "declicked": repaired,
        "error after declicking": repaired - clean,
        "error after the best median filter": _best_median(damaged, clean) - clean,
    }
    figure = plots.components(panels, sample_rate=rate)
    figure.axes[1].sharey(figure.axes[0])
    figure.axes[2].sharey(figure.axes[3])
    return figure


def main(arguments: list[str] | None = None) -> None:
    options = report.parse("declick", __doc__, arguments, needs_data=True)
    rate, samples = wavfile.read(options.data / "guit_harmonics.wav")
    clean = samples[: rate // 2 if options.quick else None].astype(np.float32) / 2**15
    declick(clean[:FRAME])  # Compiles.
    rows = []
    for seed in SEEDS[:1] if options.quick else SEEDS:
        damaged = add_clicks(clean, seed)
        start = time.perf_counter()
        repaired = declick(damaged)
        seconds = time.perf_counter() - start
        rows.append(
            {
                "Seed": str(seed),
                "Gain, dB": _gain(repaired, damaged, clean),
                "With equal weights": _gain(declick(damaged, 1), damaged, clean),
                "Best median filter": _gain(_best_median(damaged, clean), damaged, clean),
                "Time, s": f"{seconds:.1f}",
            }
        )
    report.save(options.out, "declick", rows, _figure(clean, damaged, repaired, rate))
    if options.quick:
        gain, peer = (float(rows[0][name]) for name in ("Gain, dB", "Best median filter"))
        require(gain > peer + 3, "a lead of 3 dB over the median filter")


if __name__ == "__main__":
    main()
