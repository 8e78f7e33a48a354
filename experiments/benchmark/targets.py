"""Each target beside what was measured, with the cases that miss it."""

import itertools
from collections.abc import Iterator
from statistics import geometric_mean, median
from typing import NamedTuple

import numpy as np

from experiments.benchmark.cells import is_cap, number
from experiments.benchmark.names import BY_COLUMN, GENERATION, LASSO, LASSO_SCRIPT, LOOSE, OURS
from experiments.benchmark.results import by_case
from experiments.benchmark.timing import Row
from experiments.markdown import table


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
    ours = {case: found[OURS].get(key) for case, found in by_case(rows).items()}
    return [Figure(case, np.inf if value is None else value / unit) for case, value in ours.items()]


def _inverse(figures: Figures) -> Figures:
    return [Figure(figure.case, 1 / figure.value) for figure in figures]


def _mean(figures: Figures) -> Figures:
    return [Figure("mean", geometric_mean(figure.value for figure in figures))] if figures else []


def _first_answers(rows: list[Row]) -> Iterator[list[str]]:
    for is_dense, kind, most in ((True, "dense", 1.3), (False, "matrix-free", 2.5)):
        ratios = _ratios([row for row in rows if row.get("dense") == is_dense], LASSO_SCRIPT)
        yield _line(
            f"A whole script, {kind}: time over one with celer", _inverse(ratios), most=most
        )


def _solves(real: list[Row], complex_: list[Row]) -> Iterator[list[str]]:
    large = {row["case"] for row in real if row["n"] * row.get("q", 0) >= 300 * 1500}
    ratios = [figure for figure in _ratios(real, GENERATION) if figure.case in large]
    middle = [Figure("median", median(figure.value for figure in ratios))] if ratios else []
    work = f"Real `solve` from 300 × 1500 up: speed-up over {GENERATION}, median"
    yield _line(work, middle, least=15)
    yield _line("The same, case by case", ratios, least=7)
    work = f"Real `solve`: speed-up over {LASSO}, geometric mean"
    yield _line(work, _mean(_ratios(real, LASSO)), least=2)
    work = "Complex `solve`, m = 1: speed-up over the faster of Clarabel and SCS"
    yield _line(work, _ratios(complex_, "Clarabel", "SCS"), least=100)
    largest = [row for row in complex_ if any(f"m = {m}," in row["case"] for m in (8, 10))]
    work = "Complex `solve`, m = 8 and 10: time over that with `tol=0.02`"
    yield _line(work, _inverse(_ratios(largest, LOOSE)), most=3)


def _cliffs(rows: list[Row]) -> Figures:
    """In each sweep, the worst growth of time / n^3 from one size to the next."""
    figures = []
    for field in dict.fromkeys(row["field"] for row in rows):
        ours = [row for row in rows if (row["field"], row["solver"]) == (field, OURS)]
        rates = [(row["n"], (row["seconds"] or np.inf) / row["n"] ** 3) for row in ours]
        steps = [Figure(f"{field}, n = {n}", b / a) for (_, a), (n, b) in itertools.pairwise(rates)]
        figures += [max(steps, key=lambda figure: figure.value)] if steps else []
    return figures


def _scale(scale: list[Row], dense: list[Row]) -> Iterator[list[str]]:
    yield _line("Long signals: speed-up over spgl1 on PyLops", _ratios(scale, "spgl1"), least=3)
    yield _line("Long signals: peak memory", _our(scale, "peak", 1e9), most=0.9, unit=" GB")
    peaks = _our(dense, "peak", dense[0]["x_bytes"]) if dense else []
    yield _line("Dense X: peak memory of the process over the size of X", peaks, most=4)


def summary(sections: dict[str, list[Row]]) -> str:
    lines = [*_first_answers(sections["startup"]), *_solves(sections["real"], sections["complex"])]
    work = "No cliff: growth of time / n³ from one size to the next"
    lines.append(_line(work, _cliffs(sections["sweep"]), most=1.5))
    lines.append(
        _line(f"CLIME: speed-up over {BY_COLUMN}", _ratios(sections["clime"], BY_COLUMN), least=20)
    )
    certified = ("real", "complex", "sweep", "matrix-free", "clime")
    errors = [figure for name in certified for figure in _our(sections[name], "error")]
    lines.append(_line("Our certificate, recomputed in NumPy", errors, most=1e-6, unit=""))
    work = "`separate`: speed-up over SciPy, celer and a refit"
    lines.append(_line(work, _ratios(sections["separate"], "celer"), least=2))
    for shared, work, least in ((False, "draws, an X each", 1.5), (True, "sides on one X", 2.5)):
        batches = [
            Figure(f"`{row['solver']}`", row["loop"] / row["seconds"])
            for row in sections["batches"]
            if row["shared"] == shared
        ]
        lines.append(_line(f"`vmap` over {work}: speed-up over a loop", batches, least=least))
    lines.extend(_scale(sections["scale"], sections["dense"]))
    return table(["measure", "target", "measured", "met"], lines)
