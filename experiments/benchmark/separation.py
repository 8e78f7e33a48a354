"""`separate` on Experiment 1 against a lasso and a refit, to the same recovery error."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from experiments.benchmark import cases, lasso
from experiments.benchmark.cases import SIGMA, Case, Settings
from experiments.benchmark.names import OURS
from experiments.benchmark.timing import Job, Row, in_turn, median, peer_median, row

TOLERANCES = tuple(10.0**-k for k in range(1, 11))


def _errors(case: Case) -> lasso.Recovery:
    assert case.truth is not None
    return lasso.Recovery.of(case.truth, lasso.dense_least_squares(case.M(), case.y))


def _compare(case: Case, first: float, separate: Job) -> Iterator[Row]:
    """The peer runs at the least effort that matches our error, which a user could not know."""

    def job(effort: float) -> np.ndarray:
        return lasso.by_celer(case.M(), case.y, SIGMA, effort)

    recovery = _errors(case)
    error = recovery.error(separate().coef)
    effort, search = lasso.least_effort(job, TOLERANCES, recovery, error or 1.0)
    ours, theirs = in_turn(
        partial(median, separate),
        lambda: peer_median(partial(job, effort)) if search.outcome == "done" else search,
    )
    yield row(case.name, OURS, ours, error=error, first=first)
    error = recovery.error(theirs.answer)
    yield row(case.name, "celer", theirs, ours=ours.seconds, error=error, effort=effort)


def run(settings: Settings) -> Iterator[Row]:
    for m in (2,) if settings.quick else (2, 5, 10):
        draws = [cases.experiment1(m, seed) for seed in range(1 if settings.quick else cases.DRAWS)]
        separate, first = cases.warmed_up(cases.separated, draws[0])
        for case in draws:
            yield from _compare(case, first, partial(separate, *case.arguments()))
