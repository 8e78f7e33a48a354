"""Time and peak memory on long signals and on a large dense X."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator

import jaxdantzig as jd
from experiments import gram_oracles
from experiments.benchmark import footprint, lasso
from experiments.benchmark.cases import SIGMA, Settings
from experiments.benchmark.names import OURS
from experiments.benchmark.products import HAAR_LEVELS, haar_and_dct
from experiments.benchmark.timing import Row, Timing, capped, row

CAP_SECONDS = 60.0


def _planted(n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """n / 20 coefficients +-(1 + |N(0, 1)|), and the noise."""
    rng = np.random.default_rng(p)
    truth, values = np.zeros(2 * p), rng.standard_normal(n // 20)
    truth[rng.choice(2 * p, values.size, replace=False)] = np.sign(values) + values
    return truth, SIGMA * rng.standard_normal(n)


def _pylops_product(X: jd.RandomDCT) -> Any:
    """The same X B, from PyLops' operators."""
    from pylops import Diagonal, HStack, Restriction
    from pylops.signalprocessing import DCT, DWT

    n, p = X.shape
    signs = Diagonal(np.sqrt(p / n) * np.asarray(X.signs, float))
    sensing = Restriction(p, np.asarray(X.rows)) @ DCT(p) @ signs
    return sensing @ HStack([DWT(p, wavelet="haar", level=HAAR_LEVELS).H, DCT(p).H])


class Planted(NamedTuple):
    M: Any
    y: np.ndarray
    truth: np.ndarray


def long_signal(p: int) -> Planted:
    M, (truth, noise) = _pylops_product(footprint.random_dct(p // 4, p)), _planted(p // 4, p)
    return Planted(M, M @ truth + noise, truth)


def _fresh(sensing: Any, y: np.ndarray, p: int, **options: float) -> tuple[Timing, Any, Row]:
    timing = capped(footprint.prepare, sensing, y, p, HAAR_LEVELS, options, cap=CAP_SECONDS)
    return timing, *(timing.answer or (None, dict.fromkeys(["first", "peak"])))


def _ours(name: str, sensing: Any, y: np.ndarray, recovery: lasso.Recovery, **figures: Any) -> Row:
    p = recovery.truth.size // 2
    timing, parts, costs = _fresh(sensing, y, p, sigma=SIGMA)
    return row(
        name, OURS, timing, p=p, error=recovery.error(parts and parts.coef), **costs, **figures
    )


def _certificate(M: Any, y: np.ndarray, delta: float, solution: jd.Solution) -> float:
    """Through PyLops, for the column norms that the solution names."""
    norms = solution.column_norms
    S = LinearOperator(
        (norms.size, norms.size),
        matvec=lambda c: M.H @ (M @ c) / norms,
        rmatvec=lambda tau: M.H @ (M @ (tau / norms)),
    )
    program = gram_oracles.Program(S, M.H @ y / norms, delta)
    return gram_oracles.check(program, solution.coef, solution.dual).error


def certified(settings: Settings) -> Iterator[Row]:
    for power in (10,) if settings.quick else (12, 14, 17):
        p = 2**power
        (M, y, _), delta = long_signal(p), lasso.universal_threshold(SIGMA, 2 * p)
        timing, solution, costs = _fresh(footprint.random_dct, y, p, delta=delta)
        if solution is not None:
            atoms = int(np.count_nonzero(solution.coef))
            costs |= {"error": _certificate(M, y, delta, solution), "atoms": atoms}
        yield row(f"p = 2^{power}", OURS, timing, **costs)


def structured(settings: Settings) -> Iterator[Row]:
    efforts = lasso.SPGL1_ITERATIONS
    for power in (10,) if settings.quick else (14, 17, 20):
        name, p = f"p = 2^{power}", 2**power
        M, y, truth = long_signal(p)
        recovery = lasso.Recovery.of(truth, lasso.iterative_least_squares(M, y, tol=1e-6))
        ours = _ours(name, footprint.random_dct, y, recovery)
        yield ours

        job = partial(lasso.by_spgl1, M, y, SIGMA)
        effort, timing = lasso.least_effort(job, efforts, recovery, ours["error"] or 1.0)
        # A longer signal needs no fewer iterations, and searching from the start is slow.
        efforts = tuple(count for count in efforts if count >= effort)
        error = recovery.error(timing.answer)
        yield row(name, "spgl1", timing, p=p, ours=ours["seconds"], error=error, effort=effort)


def dense(settings: Settings) -> Iterator[Row]:
    """The paper's largest X is 768 x 3072, and this one has ten times its entries."""
    n, p = (64, 256) if settings.quick else (2432, 9728)
    M, (truth, noise) = haar_and_dct(footprint.gaussian(n, p)), _planted(n, p)
    y = M @ truth + noise
    recovery = lasso.Recovery.of(truth, lasso.dense_least_squares(M, y))
    yield _ours(f"X of {n} × {p}", footprint.gaussian, y, recovery, x_bytes=8 * n * p)
