"""Three steps of 5 to 8 sigma and four outliers, against robust STL and PELT.

The error is that of the trend plus the steps, in sigmas. Tuned STL has the windows that are best
for each series. PELT gets the series without its true season and outliers, and the penalty of BIC.
"""

import itertools

import numpy as np
import ruptures
from statsmodels.tsa.seasonal import STL

import jaxdantzig as jd
from experiments.checks import require
from experiments.series.signals import PERIOD, N, covered, noise, rms, season, trend

# Whether there is a trend, the growth of the season, and the autocorrelation of the noise.
FAMILIES = {
    "fixed season": (1, 0.0, 0.0),
    "growing season": (1, 0.6, 0.0),
    "AR(1) noise, 0.5": (1, 0.0, 0.5),
    "no trend": (0, 0.0, 0.0),
}


def matches(found: np.ndarray, true: np.ndarray) -> tuple[float, int]:
    """The share of the steps that are found within 2 samples, and the number of false ones."""
    is_near = np.abs(np.asarray(found)[:, None] - true) <= 2
    return is_near.any(axis=0).mean(), np.sum(~is_near.any(axis=1))


def one_series(rng: np.random.Generator, draw: int, family: tuple, quick: bool) -> list[float]:
    has_trend, growth, rho = family
    places = np.sort(rng.choice(np.arange(15, N - 15, 16), 3, replace=False)) + rng.integers(
        4, size=3
    )
    jumps, spikes = np.zeros(N), np.zeros(N)
    jumps[places] = rng.uniform(5, 8, 3) * rng.choice([-1, 1], 3)
    spikes[rng.choice(N, 4, replace=False)] = rng.uniform(6, 12, 4) * rng.choice([-1, 1], 4)
    true = {"trend": has_trend * trend(rng, N, draw), "season": season(rng, N, growth)}
    true["steps"] = np.cumsum(jumps)
    level, errors = true["trend"] + true["steps"], noise(rng, N, rho)
    y = level + true["season"] + spikes + errors

    parts = jd.decompose(y, PERIOD)
    events = parts.events()
    is_step = (events.component == "steps").to_numpy()
    sizes = np.where(is_step, jumps[events.position], spikes[events.position])
    windows = [(7, None), *([] if quick else itertools.product((13, 101), (13, 19, 31)))]
    stl = [rms(STL(y, PERIOD, s, t, robust=True).fit().trend - level) for s, t in windows]
    pelt = ruptures.KernelCPD("linear", min_size=2).fit_predict(level + errors, pen=3 * np.log(N))
    return [
        rms(parts.to_frame()[["trend", "steps"]].sum(axis=1) - level),
        stl[0],
        min(stl),
        *matches(events.position[is_step], places),
        *matches(pelt[:-1], places),
        *(covered(parts, name, values).mean() for name, values in true.items()),
        np.mean(np.abs(events["size"] - sizes) <= 1.96 * events["std"]),
    ]


def run(quick: bool) -> list[dict[str, str]]:
    rows = []
    for seed, (name, family) in enumerate(list(FAMILIES.items())[: 1 if quick else None]):
        rng = np.random.default_rng([23, seed])
        scores = np.mean([one_series(rng, k, family, quick) for k in range(6 if quick else 40)], 0)
        ours, stl, tuned, found, false, pelt_found, pelt_false, *bands = scores
        require(not quick or (ours < stl / 2 and found > 0.9), f"to beat STL, but got {scores}")
        rows.append(
            {
                "Series": name,
                "Error": f"{ours:.2f}",
                "STL, tuned STL": f"{stl:.2f}, {tuned:.2f}",
                "Steps found, false": f"{found:.0%}, {false:.2f}",
                "PELT": f"{pelt_found:.0%}, {pelt_false:.2f}",
                "Cover of trend, season, steps, sizes": ", ".join(f"{v:.0%}" for v in bands),
            }
        )
    return rows
