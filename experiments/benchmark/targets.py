"""Each target beside what was measured, with the cases that miss it."""

from collections.abc import Iterator
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

from experiments.benchmark.cells import is_cap, number, table
from experiments.benchmark.names import GENERATION, OURS
from experiments.benchmark.results import by_case
from experiments.benchmark.timing import Row


class Figure(NamedTuple):
    """`bound` marks a lower bound, from a run that was stopped at its cap."""

    case: str
    value: float
    bound: bool = False


Figures = list[Figure]


def _line(
    work: str, figures: Figures, *, least: float = 0, most: float = np.inf, unit: str = "×"
) -> list[str]:
    def show(figure: Figure) -> str:
        return f"{'> ' if figure.bound else ''}{number(figure.value)}{unit}"

    target = f"at least {least:g}{unit}" if least else f"at most {most:g}{unit}"
    if not figures:
        return [work, target, "not measured", "–"]
    ordered = sorted(figures, key=lambda figure: figure.value)
    span = " to ".join(dict.fromkeys([show(ordered[0]), show(ordered[-1])]))
    short = [figure for figure in figures if not least <= figure.value <= most]
    # A lower bound that falls short neither meets the target nor misses it.
    verdict = "**not shown**" if all(figure.bound for figure in short) else "**no**"
    cases = "; ".join(f"{figure.case} ({show(figure)})" for figure in short)
    return [work, target, span, f"{verdict}: {cases}" if short else "yes"]


def _ratios(rows: list[Row], *solvers: str) -> Figures:
    """For each case, the time of the fastest of these solvers over ours."""
    figures = []
    for case, found in by_case(rows).items():
        ran = [found[solver] for solver in solvers if "ratio" in found.get(solver, ())]
        if ran:
            best = min(ran, key=lambda row: row["ratio"])
            figures.append(Figure(case, best["ratio"], is_cap(best)))
    return figures


def _our(rows: list[Row], key: str, unit: float = 1) -> Figures:
    """A run of ours that gave no figure counts as infinitely bad."""
    ours = {case: found[OURS][key] for case, found in by_case(rows).items()}
    return [Figure(case, np.inf if value is None else value / unit) for case, value in ours.items()]


def _solves(real: list[Row], complex_: list[Row]) -> Iterator[list[str]]:
    ratios = _ratios(real, GENERATION)
    mean = [Figure("mean", geometric_mean(f.value for f in ratios))] if ratios else []
    yield _line(f"Real `solve`: speed-up over {GENERATION}, geometric mean", mean, least=6)
    yield _line("The same, case by case", ratios, least=2)
    wide = [row for row in real if row["q"] >= 1000]
    for solver in ("pyprimal", "MPAX", "HiGHS"):
        work = f"Real `solve`: speed-up over {solver}, whole problem, q ≥ 1000"
        yield _line(work, _ratios(wide, solver), least=200)
    work = "Complex `solve`: speed-up over the faster of Clarabel and SCS"
    yield _line(work, _ratios(complex_, "Clarabel", "SCS"), least=20)
    errors = _our(real + complex_, "error")
    yield _line("Our certificate, recomputed in NumPy", errors, most=1e-6, unit="")


def _growth(rows: list[Row], key: str, *, log: bool) -> Figures:
    """The figure over p, or over p log p, at the largest p as a multiple of that at the next."""
    ours = [row for row in rows if row["solver"] == OURS and row[key]][-2:]
    rates = [row[key] / row["p"] / (np.log(row["p"]) if log else 1) for row in ours]
    return [Figure(ours[1]["case"], rates[1] / rates[0])] if len(ours) == 2 else []


def _scale(scale: list[Row], dense: list[Row]) -> Iterator[list[str]]:
    yield _line("Long signals: error over the oracle's", _our(scale, "error"), most=1.1)
    yield _line("Long signals: peak memory", _our(scale, "peak", 1e9), most=2, unit=" GB")
    work = "Long signals: growth of {} between the two largest sizes"
    yield _line(work.format("memory / p"), _growth(scale, "peak", log=False), most=1.1)
    yield _line(work.format("time / (p log p)"), _growth(scale, "seconds", log=True), most=1.5)
    yield _line("Long signals: speed-up over spgl1 on PyLops", _ratios(scale, "spgl1"), least=1)
    peaks = _our(dense, "peak", dense[0]["x_bytes"]) if dense else []
    yield _line("Dense X: peak memory of the process over the size of X", peaks, most=4)


def summary(sections: dict[str, list[Row]]) -> str:
    lines = list(_solves(sections["real"], sections["complex"]))
    work = "`separate`: speed-up over SciPy, celer and a refit"
    lines.append(_line(work, _ratios(sections["separate"], "celer"), least=1))
    operators = [
        Figure(f"{row['operator']}, {row['size']}", row["ours_seconds"] / row["reference_seconds"])
        for row in sections["operators"]
    ]
    lines.append(_line("Operators: time over NumPy's and SciPy's", operators, most=1.25))
    for shared, work, least in ((False, "draws, an X each", 1), (True, "sides on one X", 2.5)):
        batches = [
            Figure(f"`{row['solver']}` on {row['case']}", row["loop"] / row["seconds"])
            for row in sections["batches"]
            if row["shared"] == shared
        ]
        lines.append(_line(f"`vmap` over {work}: speed-up over a loop", batches, least=least))
    first = [Figure(row["case"], row["seconds"] / row["import_jax"]) for row in sections["startup"]]
    lines.append(_line("First call of `separate`: time over `import jax`", first, most=10))
    lines.extend(_scale(sections["scale"], sections["dense"]))
    return table(["measure", "target", "measured", "met"], lines)
