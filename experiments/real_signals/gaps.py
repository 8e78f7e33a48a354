"""A guitar and a bell with samples missing: SNR in dB on the missing samples.

The usual tool is Janssen's autoregressive interpolation, at the order that does best against the
whole recording.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import jaxdantzig as jd
from experiments.real_signals import autoregression, sounds
from experiments.real_signals.scores import Row, snr, versus
from jaxdantzig import plots

SAMPLES = 2**15  # 0.74 s.
EXCERPTS = ("first", "second")  # The settings were chosen before the second was looked at.
GAP, GAP_EVERY, MISSING = 40, 1024, 0.3
# Of several windows and weights, these did best on observed samples that were held out.
WINDOWS, POWER = (2048, 512, 128, 32), 0.5
SIGMA = 2**-15 / 12**0.5  # There is no noise but the rounding to 16 bits.
ORDERS, FRAME = (32, 128, 512), 2048
PEER = "Autoregressive"


def patterns(p: int) -> dict[str, np.ndarray]:
    """Which samples are observed, by the name of the damage."""
    rng = np.random.default_rng(0)
    starts = np.arange(0, p, GAP_EVERY) + rng.integers(GAP, GAP_EVERY - 2 * GAP, p // GAP_EVERY)
    gaps = np.isin(np.arange(p), np.add.outer(starts, np.arange(GAP)))
    return {f"gaps of {GAP}": ~gaps, f"{MISSING:.0%} at random": rng.random(p) >= MISSING}


def run(quick: bool, folder: Path, data: Path) -> list[Row]:
    """The table's rows. The figure shows the guitar's gap of median error."""
    p = SAMPLES // 4 if quick else SAMPLES
    frames, rows = {str(window): jd.Gabor(p, window) for window in WINDOWS}, []
    B = jd.Dictionary(frames)
    weights = {name: frame.frequency_weights(POWER) for name, frame in frames.items()}
    names = ["guitar"] if quick else sounds.FILES
    for index, excerpt in enumerate(EXCERPTS[: 1 if quick else None]):
        scores = []
        for name, (damage, seen) in itertools.product(names, patterns(p).items()):
            clean = sounds.load(data, name)[index * p : (index + 1) * p]
            damaged = np.where(seen, clean, np.nan)
            parts = jd.separate(None, damaged, B, observed=seen, sigma=SIGMA, weights=weights)
            # The fit may stop short of so small a sigma, but the observed samples are put back.
            sparse = np.where(seen, damaged, parts.signal)
            ours = np.asarray(jd.fill_gaps(sparse, seen, B))
            fills = {n: autoregression.interpolate(damaged, seen, n, FRAME) for n in ORDERS}
            order = max(fills, key=lambda n: snr(fills[n][~seen], clean[~seen]))
            scores.append([snr(x[~seen], clean[~seen]) for x in (ours, fills[order], sparse)])
            rows.append(_row(excerpt, name, damage, scores[-1], order))
            if len(rows) == 1:
                _draw(clean, seen, {"ours": ours, "autoregressive": fills[order]}, folder)
        rows.append(_row(excerpt, "mean", "", np.mean(scores, axis=0), ""))
    return rows


def _row(excerpt: str, name: str, damage: str, scores: Any, order: Any) -> Row:
    labels = {"Excerpt": excerpt, "Recording": name, "Missing": damage}
    alone = {"`separate` alone": f"{scores[2]:.1f}"}
    return {**labels, **versus(*scores[:2], PEER), **alone, "Autoregressive order": order}


def _draw(clean: np.ndarray, seen: np.ndarray, fills: dict[str, np.ndarray], folder: Path) -> None:
    gaps = np.flatnonzero(~seen).reshape(-1, GAP)
    errors = np.linalg.norm((fills["ours"] - clean)[gaps], axis=1)
    first = gaps[np.argsort(errors)[len(gaps) // 2], 0]
    near = slice(first - GAP, first + 2 * GAP)
    panels = {name: np.where(seen, clean, fill)[near] for name, fill in fills.items()}
    figure = plots.components(panels, truth=dict.fromkeys(panels, clean[near]))
    for axes in figure.axes:
        axes.axvspan(GAP, 2 * GAP - 1, color="0.92", zorder=0)
    figure.savefig(folder / "gaps.png", dpi=90)
