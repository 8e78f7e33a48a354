"""CLIME: every column of a precision matrix in one `vmap`, against HiGHS on a sample of them."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from scipy import sparse

import jaxdantzig as jd
from experiments import gram_oracles
from experiments.benchmark.cases import Settings
from experiments.benchmark.names import BY_COLUMN, OURS
from experiments.benchmark.timing import Row, compiled, median, peer_median, row
from experiments.oracles import OracleError

SAMPLES = 400
TIMED_COLUMNS = 8


def covariance(p: int) -> np.ndarray:
    """That of samples whose precision matrix has 1 on its diagonal and 0.4 beside it."""
    precision = np.eye(p) + 0.4 * (np.eye(p, k=1) + np.eye(p, k=-1))
    white = np.random.default_rng(0).standard_normal((p, SAMPLES))
    return np.cov(np.linalg.solve(np.linalg.cholesky(precision).T, white))


def _clime(S: jax.Array, delta: jax.Array) -> jd.Solution:
    return jax.vmap(lambda unit: jd.solve_gram(S, unit, delta))(jax.numpy.eye(len(S)))


def _highs(S: np.ndarray, delta: float) -> Callable[[int], np.ndarray]:
    """The solver of one column. The model is built once, and only its bounds change."""
    import highspy

    p, lp = len(S), highspy.Highs()
    lp.setOptionValue("output_flag", False)
    lp.setOptionValue("presolve", "off")
    lp.addVars(2 * p, np.zeros(2 * p), np.full(2 * p, np.inf))
    lp.changeColsCost(2 * p, np.arange(2 * p, dtype=np.int32), np.ones(2 * p))
    rows, bound = sparse.csr_array(np.hstack([S, -S])), np.full(p, delta)
    lp.addRows(p, -bound, bound, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)

    def solve(column: int) -> np.ndarray:
        lp.changeRowBounds(column, 1 - delta, 1 + delta)
        lp.setBasis()  # The last column's basis is a worse start than none.
        lp.run()
        if lp.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            raise OracleError(f"HiGHS: {lp.getModelStatus().name}")
        parts = np.array(lp.getSolution().col_value)
        lp.changeRowBounds(column, -delta, delta)
        return parts[:p] - parts[p:]

    return solve


def _compare(p: int) -> Iterator[Row]:
    S, delta, name = covariance(p), float(np.sqrt(np.log(p) / SAMPLES)), f"p = {p:,}"
    arguments = jax.device_put((S, delta))
    run, compile_seconds = compiled(_clime, *arguments)
    timing = median(partial(run, *arguments))
    coef, dual = jax.device_get((timing.answer.coef, timing.answer.dual))
    programs = [gram_oracles.Program(S, unit, delta) for unit in np.eye(p)]
    checks = list(map(gram_oracles.check, programs, coef, dual))
    error, atoms = float(np.max([check.error for check in checks])), int(np.count_nonzero(coef))
    yield row(name, OURS, timing, error=error, atoms=atoms, compile=compile_seconds)

    sample, solve = np.linspace(0, p - 1, TIMED_COLUMNS + 2, dtype=int)[1:-1], _highs(S, delta)
    peer = peer_median(lambda: [solve(int(column)) for column in sample])
    gaps = []
    if peer.seconds is not None:
        best = np.array([checks[column].objective for column in sample])
        gaps = np.abs(np.abs(peer.answer).sum(axis=1) / best - 1).tolist()
        peer = peer._replace(seconds=peer.seconds * p / len(sample))
    yield row(name, BY_COLUMN, peer, ours=timing.seconds, error=max(gaps, default=None))


def run(settings: Settings) -> Iterator[Row]:
    for p in (20,) if settings.quick else (200, 1000):
        yield from _compare(p)
