"""The time-against-accuracy plot and the scaling plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments.benchmark.cells import is_cap
from experiments.benchmark.names import OURS
from experiments.benchmark.timing import Row

SMALLEST_ERROR = 1e-12


def _series(rows: list[Row]) -> dict[str, list[Row]]:
    solvers = dict.fromkeys([OURS, *(row["solver"] for row in rows)])
    return {s: [row for row in rows if row["solver"] == s and row["seconds"]] for s in solvers}


def accuracy(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4), layout="constrained")
    axes = figure.subplots()
    for (solver, points), marker in zip(_series(rows).items(), "osD^vPX", strict=False):
        done = [point for point in points if not is_cap(point)]
        label = solver + "".join(f"\n(cap {p['seconds']:g} s)" for p in points if is_cap(p))
        errors = [max(point["error"], SMALLEST_ERROR) for point in done]
        axes.loglog([point["seconds"] for point in done], errors, marker=marker, label=label)
    ylabel = f"error (drawn at {SMALLEST_ERROR:g} where smaller)"
    axes.set(xlabel="seconds", ylabel=ylabel, title=rows[0]["case"])
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)


def scale(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    time, memory = figure.subplots(1, 2)
    series = {s: [p for p in points if not is_cap(p)] for s, points in _series(rows).items()}
    for solver, points in series.items():
        time.loglog([p["p"] for p in points], [p["seconds"] for p in points], "o-", label=solver)
    if ours := series[OURS]:
        p = np.array([point["p"] for point in ours])
        guide = p * np.log(p)
        time.loglog(p, guide * ours[-1]["seconds"] / guide[-1], "k:", label="p log p")
        memory.plot(p, [point["peak"] / 1e6 for point in ours], "o-")
    time.set_xscale("log", base=2)
    time.set(xlabel="samples p", ylabel="seconds")
    time.legend()
    memory.set(xlabel="samples p", ylabel="our peak memory, MB", xlim=0, ylim=0)
    for axes in (time, memory):
        axes.grid(alpha=0.3)
    figure.savefig(path, dpi=100)
