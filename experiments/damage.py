"""Seeded problems with gaps, offsets, outliers, clipping or columns in other units.

Their noise is from 1e-5 of the signal's spread to all of it.
"""

from collections.abc import Callable

import numpy as np

import jaxdantzig as jd
from experiments.families import SIGMAS, Instance, Rng, around_gaps, real_signal, signal_of

N, P = 128, 256


def _noisy(rng: Rng, clean: np.ndarray) -> tuple[np.ndarray, float]:
    sigma = float(np.std(clean) * 10 ** -rng.uniform(0, 5))
    return clean + sigma * rng.standard_normal(len(clean)), sigma


def _with_gaps(rng: Rng, truth: np.ndarray, B: jd.Operator, kind: str) -> Instance:
    truth = truth + np.std(truth) * rng.choice([0, 3, 30]) * rng.choice([-1, 1])
    (y, sigma), seen = _noisy(rng, truth), np.isin(np.arange(P), around_gaps(rng, 224, P))
    return Instance(None, y * seen, B, sigma, truth, {"signal": kind}, {"observed": seen})


def _recording(rng: Rng) -> Instance:
    B = jd.StationaryWavelet(P, "sym4", 4, boundary="cut")
    return _with_gaps(rng, real_signal(rng, (P,)), B, "recorded")


def _steps(rng: Rng) -> Instance:
    jumps = rng.standard_normal(P) * (rng.permutation(P) < rng.integers(3, 9))
    return _with_gaps(rng, np.cumsum(jumps), jd.TotalVariation(P), "sparse")


def _sensed(rng: Rng) -> Instance:
    X, kind = rng.standard_normal((N, P)) / np.sqrt(N), str(rng.choice(["sparse", "compressible"]))
    truth = signal_of(rng, kind, np.eye(P), N)
    y, sigma = _noisy(rng, X @ truth)
    return Instance(X, y, None, sigma, truth, {"signal": kind})


def _outliers(rng: Rng) -> Instance:
    problem, is_wrong = _sensed(rng), rng.permutation(N) < rng.integers(1, 9)
    errors = np.std(problem.y) * rng.uniform(3, 30, N) * rng.choice([-1, 1], N)
    return problem._replace(y=problem.y + is_wrong * errors, options={"outliers": True})


def _clipped(rng: Rng) -> Instance:
    problem = _sensed(rng)
    limit = np.float32(np.quantile(np.abs(problem.y), rng.uniform(0.6, 0.95)))
    return problem._replace(y=problem.y.clip(-limit, limit), options={"clip": (-limit, limit)})


def _scaled(rng: Rng) -> Instance:
    problem, units = _sensed(rng), 10 ** rng.uniform(-3, 3, P)
    return problem._replace(X=problem.X * units, truth=problem.truth / units, units=units)


FAMILIES: dict[str, Callable[[Rng], Instance]] = {
    "a recording with gaps and an offset": _recording,
    "steps with gaps and an offset": _steps,
    "outliers": _outliers,
    "clipping": _clipped,
    "scaled columns": _scaled,
}


def instance(family: str, seed: int) -> Instance:
    """A problem of a family, in float64."""
    problem = FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), seed, 1]))
    told, factor = list(SIGMAS.items())[seed % len(SIGMAS)]
    assert problem.sigma is not None
    traits = problem.traits | {"family": family, "sigma": told}
    return problem._replace(sigma=factor and factor * problem.sigma, traits=traits)
