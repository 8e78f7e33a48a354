"""The certified `solve` against other solvers of the same problem."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np

import jaxdantzig as jd
from experiments import oracles
from experiments.benchmark import cases, peers
from experiments.benchmark.cases import Case, Settings
from experiments.benchmark.names import GENERATION, OURS
from experiments.benchmark.timing import (
    Job,
    Row,
    Timing,
    capped,
    compiled,
    median,
    peer_median,
    row,
)

REAL_PEERS = {"HiGHS": peers.highs, "pyprimal": peers.pyprimal, "MPAX": peers.mpax}
COMPLEX_PEERS = {"Clarabel": peers.clarabel, "SCS": peers.scs}
OWN_METHODS = {"POA": jd.POA, "ADM": jd.ADM}

# A peer is stopped once it is a quarter past its target ratio, within these limits in seconds.
SHORTEST_CAP, LONGEST_CAP, OWN_METHOD_CAP = 2.0, 240.0, 2.0


def own_method(case: Case, method: Callable[[], jd.POA | jd.ADM]) -> Job:
    jax.config.update("jax_enable_x64", True)
    X, y, delta, dictionary = case.arguments()
    solve = partial(jd.solve, dictionary=dictionary, method=method())
    run, _ = compiled(lambda *args: solve(*args).coef, X, y, delta)
    return lambda: np.asarray(run(X, y, delta))


def by_generation(case: Case) -> Timing:
    def job() -> np.ndarray:
        from experiments.benchmark import generation

        return generation.solve(case.M(), case.y, case.delta)

    return peer_median(job)


def _ours(case: Case, run: Callable[..., jd.Solution], compile_seconds: float) -> Row:
    """Our row. Its error is the certificate, recomputed in NumPy, so its objective is proven."""
    timing = median(partial(run, *case.arguments()))
    check = oracles.check(case.M(), case.y, case.delta, timing.answer.coef, timing.answer.dual)
    figures = {"error": check.error, "objective": check.objective, "compile": compile_seconds}
    return row(case.name, OURS, timing, q=case.q, **figures)


def _against(case: Case, ours: Row, solver: str, timing: Timing) -> Row:
    error = case.error(timing.answer, ours["objective"])
    return row(case.name, solver, timing, q=case.q, ours=ours["seconds"], error=error)


def _slow_peers(
    case: Case, ours: Row, solvers: dict[str, Callable[..., Job]], ratio: float, shortest: float
) -> Iterator[Row]:
    cap = float(np.clip(1.25 * ratio * ours["seconds"], shortest, LONGEST_CAP))
    for name, prepare in solvers.items():
        yield _against(case, ours, name, capped(prepare, case.M(), case.y, case.delta, cap=cap))


def real(settings: Settings) -> Iterator[Row]:
    for draws in cases.real_cases(settings):
        run, compile_seconds = cases.compiled_for(cases.certified, draws[0])
        for case in reversed(draws):
            ours = _ours(case, run, compile_seconds)
            yield ours
            yield _against(case, ours, GENERATION, by_generation(case))
        yield from _slow_peers(case, ours, REAL_PEERS, 200, SHORTEST_CAP)
        for name, method in OWN_METHODS.items():
            yield _against(case, ours, name, capped(own_method, case, method, cap=OWN_METHOD_CAP))


def complex_(settings: Settings) -> Iterator[Row]:
    for (case,) in cases.complex_cases(settings):
        ours = _ours(case, *cases.compiled_for(cases.certified, case))
        yield ours
        yield from _slow_peers(case, ours, COMPLEX_PEERS, 20, 3 * SHORTEST_CAP)
        yield _against(case, ours, "POA", capped(own_method, case, jd.POA, cap=OWN_METHOD_CAP))
