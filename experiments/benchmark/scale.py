"""Time and peak memory of `separate` on long signals and on a large dense X."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import jaxdantzig as jd
from experiments.benchmark import footprint, lasso
from experiments.benchmark.cases import SIGMA, Settings
from experiments.benchmark.names import OURS
from experiments.benchmark.products import HAAR_LEVELS, haar_and_dct
from experiments.benchmark.timing import Row, capped, row

CAP_SECONDS = 120.0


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


def _ours(name: str, sensing: Any, y: np.ndarray, recovery: lasso.Recovery, **figures: Any) -> Row:
    p = recovery.truth.size // 2
    timing = capped(footprint.prepare, sensing, y, p, HAAR_LEVELS, SIGMA, cap=CAP_SECONDS)
    coef, costs = timing.answer or (None, dict.fromkeys(["compile", "compile_peak", "peak"]))
    return row(name, OURS, timing, p=p, error=recovery.error(coef), **costs, **figures)


def structured(settings: Settings) -> Iterator[Row]:
    efforts = lasso.SPGL1_ITERATIONS
    for power in (10,) if settings.quick else (14, 16, 18, 20):
        name, p = f"p = 2^{power}", 2**power
        M, (truth, noise) = _pylops_product(footprint.random_dct(p // 4, p)), _planted(p // 4, p)
        y = M @ truth + noise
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
