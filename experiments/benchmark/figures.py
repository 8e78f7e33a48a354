"""The time-against-accuracy plot and the sweep over sizes."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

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


def sweep(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    solvers = list(_series(rows))
    for axes, field in zip(figure.subplots(1, 2, sharey=True), ("real", "complex"), strict=True):
        for solver, points in _series([row for row in rows if row["field"] == field]).items():
            done = [(point["n"], point["seconds"]) for point in points if not is_cap(point)]
            if done:
                style = {
                    "color": f"C{solvers.index(solver)}",
                    "marker": "osD^"[solvers.index(solver)],
                }
                axes.loglog(*zip(*done, strict=True), label=solver, markersize=4, **style)
        axes.set(xlabel="measurements n", title=field.capitalize())
        axes.xaxis.set(major_formatter="{x:,.0f}", minor_formatter=NullFormatter())
        axes.grid(alpha=0.3)
        if axes.lines:
            axes.legend(loc="lower right")
    figure.supylabel("seconds", fontsize="medium")
    figure.savefig(path, dpi=100)
