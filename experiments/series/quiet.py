"""Smooth series in AR(1) noise: how many show an event, and how often the trend's band holds."""

import numpy as np

import jaxdantzig as jd
from experiments.checks import require
from experiments.series.signals import PERIOD, N, covered, noise, season, trend


def run(quick: bool) -> list[dict[str, str]]:
    rows = []
    for rho in (0.8,) if quick else (0.0, 0.5, 0.8):
        rng, scores = np.random.default_rng(24), []
        for draw in range(16 if quick else 100):
            smooth = trend(rng, N, draw)
            parts = jd.decompose(smooth + season(rng, N, 0) + noise(rng, N, rho), PERIOD)
            scores.append([len(parts.events()) > 0, covered(parts, "trend", smooth).mean()])
        alarms, cover = np.mean(scores, axis=0)
        require(not quick or alarms < 0.25, f"few series with an event, but {alarms:.0%} had one")
        rows.append({"AR(1)": str(rho), "Any event": f"{alarms:.0%}", "Cover": f"{cover:.0%}"})
    return rows
