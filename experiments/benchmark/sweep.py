"""The certified `solve` on Gaussian problems of 100 to 4,000 rows, to show any cliff in time."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from experiments.benchmark import cases, peers, solvers
from experiments.benchmark.cases import Case, Settings
from experiments.benchmark.names import GENERATION, OURS
from experiments.benchmark.timing import Row, Timing, capped, in_turn, row

ROWS = [int(n) for n in np.geomspace(100, 4000, 12).round(-1)]

# Past these a solver sits out the larger sizes, each of which takes three times the last.
PEER_SECONDS, OUR_SECONDS = 2.0, 20.0

Peer = Callable[[Case, Row], Row]


def _generation(case: Case, our: Row) -> Row:
    return solvers.against(case, our, GENERATION, solvers.by_generation(case))


def _clarabel(case: Case, our: Row) -> Row:
    timing = capped(peers.clarabel, case.X, case.y, case.delta, cap=solvers.CAP_SECONDS)
    return solvers.against(case, our, "Clarabel", timing)


def _sweep(
    field: str, make: Callable[[int], Case], rivals: list[Peer], rows: list[int]
) -> Iterator[Row]:
    seconds = 0.0
    for n in rows:
        if seconds > OUR_SECONDS:
            yield row(f"n = {n}", OURS, Timing(None, None, "too slow"), n=n) | {"field": field}
            continue
        case = make(n)
        our = solvers.ours(case, *in_turn(partial(solvers.timed, cases.certified, case)))
        found, seconds = [peer(case, our) for peer in rivals], our["seconds"]
        yield from (each | {"field": field} for each in [our, *found])
        pairs = zip(rivals, found, strict=True)
        rivals = [peer for peer, each in pairs if 0 < (each["seconds"] or 0) < PEER_SECONDS]


def run(settings: Settings) -> Iterator[Row]:
    rows = [20, 30] if settings.quick else ROWS

    def real(n: int) -> Case:
        return cases.gaussian(n, 7 * n // 2, n // 9, 0)

    def complex_(n: int) -> Case:
        return cases.complex_gaussian(n, 2 * n, n // 16, 0)

    yield from _sweep("real", real, [_generation, solvers.against_lasso], rows)
    yield from _sweep("complex", complex_, [_clarabel], rows)
