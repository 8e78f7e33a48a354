"""The certified `solve` against other solvers of the same problem, and against a lasso."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxdantzig as jd
from experiments import oracles
from experiments.benchmark import cases, peers
from experiments.benchmark.cases import Case, Settings
from experiments.benchmark.lasso import celer_lasso
from experiments.benchmark.names import GENERATION, LASSO, LOOSE, OURS
from experiments.benchmark.timing import Row, Timing, capped, in_turn, median, peer_median, row

COMPLEX_PEERS = {"Clarabel": peers.clarabel, "SCS": peers.scs}
CAP_SECONDS = 6.0
# Clarabel and SCS pass their cap on any larger problem.
MOST_CONIC_ENTRIES = 2**16


def by_generation(case: Case) -> Timing:
    def job() -> np.ndarray:
        from experiments.benchmark import generation

        return generation.solve(case.M(), case.y, case.delta)

    return peer_median(job)


def timed(function: Callable[..., Any], case: Case) -> Timing:
    return median(partial(cases.warmed_up(function, case)[0], *case.arguments()))


def ours(case: Case, timing: Timing | None = None) -> Row:
    """Our row. Its error is the certificate, recomputed in NumPy, so its objective is proven."""
    timing = timing or timed(cases.certified, case)
    check = oracles.check(case.M(), case.y, case.delta, timing.answer.coef, timing.answer.dual)
    figures = {
        "n": case.y.size,
        "q": case.q,
        "error": check.error,
        "objective": check.objective,
        "atoms": int(np.count_nonzero(timing.answer.coef)),
        "steps": int(timing.answer.steps),
        "first": cases.warmed_up(cases.certified, case)[1],
    }
    return row(case.name, OURS, timing, **figures)


def against(case: Case, our: Row, solver: str, timing: Timing) -> Row:
    error = case.error(timing.answer, our["objective"])
    return row(case.name, solver, timing, n=our["n"], ours=our["seconds"], error=error)


def against_lasso(case: Case, our: Row) -> Row:
    """Both sides are given M. celer's has unit columns, in the order that it likes best."""
    M, seconds = case.M(), our["seconds"]
    if case.dictionary is not None:
        given = Case(f"{case.label}, M given", np.ascontiguousarray(M), case.y, case.delta)
        seconds = timed(cases.certified, given).seconds
    unit = np.divide(M, np.linalg.norm(M, axis=0), order="F")
    timing = peer_median(partial(celer_lasso, unit, case.y, case.delta, 1e-6))
    return row(case.name, LASSO, timing, n=our["n"], ours=seconds)


def _loose(X: Any, y: Any, delta: Any, dictionary: Any) -> jd.Solution:
    return jd.solve(X, y, delta, dictionary=dictionary, tol=0.02)


def against_loose(case: Case, our: Row, timing: Timing) -> Row:
    check = oracles.check(case.M(), case.y, case.delta, timing.answer.coef, timing.answer.dual)
    return row(case.name, LOOSE, timing, n=our["n"], ours=our["seconds"], error=check.error)


def real(settings: Settings) -> Iterator[Row]:
    for case in cases.real_cases(settings):
        yield (our := ours(case))
        yield against(case, our, GENERATION, by_generation(case))
        yield against_lasso(case, our)


def complex_(settings: Settings) -> Iterator[Row]:
    for case in cases.complex_cases(settings):
        exact, loose = in_turn(*(partial(timed, f, case) for f in (cases.certified, _loose)))
        yield (our := ours(case, exact))
        yield against_loose(case, our, loose)
        for name, prepare in COMPLEX_PEERS.items():
            if case.y.size * case.q <= MOST_CONIC_ENTRIES:
                timing = capped(prepare, case.M(), case.y, case.delta, cap=CAP_SECONDS)
                yield against(case, our, name, timing)
