"""Seconds of wall time: weekly CO2, a fresh script, long series and a batch."""

import subprocess
import sys
import time
import timeit

import jax
import numpy as np
import statsmodels.api as sm
from statsmodels.tsa.seasonal import STL

import jaxdantzig as jd
from experiments.checks import require

MONTHLY = """
import statsmodels.api as sm
y = sm.datasets.co2.load_pandas().data.co2.resample("MS").mean()
"""
OURS = MONTHLY + "import jaxdantzig as jd; jd.decompose(y, 12).to_frame()"
THEIRS = MONTHLY + "sm.tsa.UnobservedComponents(y, 'lltrend', seasonal=12).fit(disp=0)"
LONG = """
import resource, sys, time, numpy as np, jaxdantzig as jd
t, rng = np.arange(int(sys.argv[1])), np.random.default_rng(0)
level = 5 * np.sin(t / 3000) + 3 * (t // 25_000 % 2)
y = level + 2 * np.sin(2 * np.pi * t / 24) + rng.normal(0, 0.5, len(t))
y[rng.random(len(t)) < 0.05] = np.nan
start = time.perf_counter()
parts = jd.decompose(y, 24)
seconds, memory = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(seconds, memory / 2**20, np.std(parts.to_frame()[["trend", "steps"]].sum(axis=1) - level))
"""


def script(code: str, *arguments: object) -> str:
    command = [sys.executable, "-W", "ignore", "-c", code, *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def best(work: object, repeats: int = 3) -> str:
    return f"{min(timeit.repeat(work, number=1, repeat=repeats)):.2f}"


def run(quick: bool) -> list[dict[str, str]]:
    weekly = sm.datasets.co2.load_pandas().data.co2
    filled = weekly.interpolate().to_numpy()
    require(jd.decompose(weekly, 52.1775).ok, "a fit of weekly CO2")
    stl = best(lambda: STL(filled, 52, robust=True).fit())
    rows = [("Weekly CO2, compiled; robust STL", best(lambda: jd.decompose(weekly, 52.1775)), stl)]
    if not quick:
        fresh = (best(lambda code=code: script(code), 2) for code in (OURS, THEIRS))
        rows.append(("A fresh script; UnobservedComponents", *fresh))
        for n in (100_000, 1_000_000):
            seconds, memory, error = map(float, script(LONG, n).split())
            rows.append(
                (f"{n:,} samples: {memory:.1f} GB, error {error:.2f}", f"{seconds:.1f}", "")
            )
        batch = np.sin(np.arange(120) * np.pi / 6) + np.random.default_rng(0).normal(
            size=(1000, 120)
        )
        start = time.perf_counter()
        require(jax.jit(jax.vmap(lambda y: jd.decompose(y, 12).ok))(batch).all(), "1,000 fits")
        rows.append(("vmap over 1,000 series of 120", f"{time.perf_counter() - start:.1f}", ""))
    return [dict(zip(("Work", "Ours", "Peer"), row, strict=True)) for row in rows]
