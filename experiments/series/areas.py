"""The areas of peaks on a curved baseline, against arPLS and integration between the valleys.

arPLS gets the smoothness that is best for each spectrum, and the true limits of each peak.
"""

import numpy as np
from pybaselines import Baseline
from scipy import stats

import jaxdantzig as jd
from experiments.checks import require
from experiments.series.signals import covered, trend

N = 600
# A peak's shape, and the distance in widths to a second one. No atom has a gamma's shape.
FAMILIES = {
    "overlapping": (stats.norm(), 3.5),
    "tailing": (stats.exponnorm(1.5), None),
    "tailing and overlapping": (stats.exponnorm(1.0), 5.0),
    "gamma": (stats.gamma(5, -2, 0.5), None),
    "Lorentzian": (stats.cauchy(), None),
}


def one_spectrum(rng: np.random.Generator, draw: int, shape: object, apart: float | None) -> list:
    x, baseline, peaks = np.arange(N), 100 + 3 * trend(rng, N, draw), []
    for centre in np.array([150, 400]) + rng.uniform(-30, 30, 2):
        width = rng.uniform(5, 11)
        for shift in (0, apart)[: 1 + bool(apart)]:
            peaks.append(rng.uniform(150, 400) * shape.pdf((x - centre) / width - shift))
    peaks = np.array(peaks)
    y, areas = baseline + peaks.sum(axis=0) + rng.normal(size=N), peaks.sum(axis=1)

    B = jd.Dictionary(baseline=jd.Trend(N), peaks=jd.Peaks(N, (3, 30)))
    parts = jd.separate(None, y, B, error_bars=True)
    events = parts.events()
    nearest = events.iloc[np.abs(events.position.to_numpy() - peaks.argmax(1)[:, None]).argmin(1)]
    fits = (Baseline().arpls(y, lam=10.0**power)[0] for power in range(3, 10))
    rest = y - min(fits, key=lambda fit: np.sum((fit - baseline) ** 2))
    owner = np.where(peaks.max(axis=0) > 0.05, peaks.argmax(axis=0), len(peaks))
    errors = np.abs(nearest.area.to_numpy() - areas)
    return [
        np.mean(errors / areas),
        np.mean(np.abs(np.bincount(owner, rest)[: len(peaks)] / areas - 1)),
        np.mean(errors < 0.05 * areas),
        np.mean(errors < 1.96 * nearest.area_std.to_numpy()),
        covered(parts, "baseline", baseline).mean(),
    ]


def run(quick: bool) -> list[dict[str, str]]:
    rows = []
    for seed, (name, family) in enumerate(list(FAMILIES.items())[: 2 if quick else None]):
        rng = np.random.default_rng([26, seed])
        scores = np.mean([one_spectrum(rng, k, *family) for k in range(2 if quick else 12)], axis=0)
        require(not quick or scores[0] < 0.05, f"areas within 5%, but got {scores}")
        titles = "Error of area", "arPLS", "Within 5%", "Cover of area", "Cover of baseline"
        cells = [f"{v:.1%}" for v in scores[:2]] + [f"{v:.0%}" for v in scores[2:]]
        rows.append({"Peaks": name} | dict(zip(titles, cells, strict=True)))
    return rows
