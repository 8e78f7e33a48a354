"""The benchmark's problems, each as our solver takes it and as the peers do."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdantzig as jd
from experiments import oracles, problems, setups
from experiments.benchmark import products
from experiments.benchmark.lasso import universal_threshold
from experiments.benchmark.timing import eager

SIGMA = 0.05
DRAWS = 3

_experiment1 = jax.jit(setups.experiment1, static_argnums=1)
_experiment2 = jax.jit(setups.experiment2, static_argnums=1)


class Settings(NamedTuple):
    """`data` is the folder of the public data sets, whose cases are left out without it."""

    quick: bool
    data: Path | None


class Case(NamedTuple):
    """`product` forms M = X B from X, and `truth` holds the planted coefficients, if any."""

    label: str
    X: np.ndarray
    y: np.ndarray
    delta: float
    truth: np.ndarray | None = None
    dictionary: jd.Dictionary | None = None
    product: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def q(self) -> int:
        return (self.X if self.dictionary is None else self.dictionary).shape[1]

    @property
    def name(self) -> str:
        return f"{self.label}, {self.y.size} × {self.q}"

    def M(self) -> np.ndarray:
        return self.product(self.X)

    def arguments(self) -> tuple[Any, ...]:
        """What `certified` and `separated` take, with X and y as NumPy arrays."""
        return self.X, self.y, self.delta, self.dictionary

    def error(self, coef: np.ndarray | None, optimum: float) -> float | None:
        """The larger of an answer's infeasibility and its objective's distance from the optimum."""
        if coef is None:
            return None
        check = oracles.check(self.M(), self.y, self.delta, coef)
        return float(np.maximum(check.infeasibility, abs(check.objective / optimum - 1)))


def certified(X: Any, y: jax.Array, delta: jax.Array, dictionary: Any) -> jd.Solution:
    return jd.solve(X, y, delta, dictionary=dictionary)


def separated(X: Any, y: jax.Array, delta: jax.Array, dictionary: Any) -> jd.Separation:
    """`separate` is given sigma, from which it derives the same delta."""
    return jd.separate(X, y, dictionary, sigma=delta / universal_threshold(1, dictionary.shape[1]))


_calls: dict[tuple[Any, str], tuple[Callable[..., Any], float]] = {}


def warmed_up(function: Callable[..., Any], case: Case) -> tuple[Callable[..., Any], float]:
    """`timing.eager`, once for each problem however many sections use it."""
    if (function, case.name) not in _calls:
        _calls[function, case.name] = eager(function, *case.arguments())
    return _calls[function, case.name]


def _from_draw(label: str, draw: setups.Draw, product: Callable[..., np.ndarray]) -> Case:
    X, y, truth = np.array(draw.X), np.array(draw.y), np.array(draw.coef)
    delta = universal_threshold(SIGMA, truth.size)
    return Case(label, X, y, delta, truth, draw.dictionary, product)


def experiment1(m: int, seed: int) -> Case:
    draw = _experiment1(jax.random.key(seed), m, SIGMA)
    return _from_draw(f"Experiment 1, m = {m}", draw, products.haar_and_dct)


def experiment2(m: int, seed: int) -> Case:
    draw = _experiment2(jax.random.key(seed), m, SIGMA)
    return _from_draw(f"Experiment 2, m = {m}", draw, products.identity_and_fourier)


def experiment3(seed: int) -> Case:
    draw = jax.jit(setups.experiment3)(jax.random.key(seed), SIGMA)
    return _from_draw("Experiment 3", draw, products.identity_and_fourier)


def gaussian(n: int, q: int, s: int, seed: int, correlation: float = 0.0) -> Case:
    label = f"AR({correlation})" if correlation else "Gaussian"
    return Case(label, *problems.gaussian(seed, n, q, s, correlation=correlation, sigma=SIGMA))


def complex_gaussian(n: int, q: int, s: int, seed: int) -> Case:
    """Unit complex columns, and s coefficients of modulus 1 + |N(0, 1)| and any phase."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 2 * q)).view(complex)
    X /= np.linalg.norm(X, axis=0)
    truth, phases = np.zeros(q, complex), np.exp(2j * np.pi * rng.random(s))
    truth[rng.choice(q, s, replace=False)] = (1 + abs(rng.standard_normal(s))) * phases
    y = X @ truth + SIGMA / np.sqrt(2) * rng.standard_normal(2 * n).view(complex)
    return Case("Complex Gaussian", X, y, universal_threshold(SIGMA, q), truth)


def real_cases(settings: Settings) -> Iterator[Case]:
    """The draws of each real problem."""
    if settings.quick:
        yield from (gaussian(40, 120, 4, 0), experiment1(1, 0))
        return
    for family in (
        partial(gaussian, 200, 1000, 10, correlation=0.9),
        partial(gaussian, 300, 1500, 33),
        partial(gaussian, 720, 2560, 80),
        partial(gaussian, 1040, 3600, 115),
        partial(experiment1, 2),
        partial(experiment1, 10),
    ):
        yield from map(family, range(DRAWS))
    for name in problems.REGRESSION_SETS if settings.data else ():
        X, y = problems.regression_set(name, settings.data or "")
        yield Case(name.split("_")[0], X, y, 0.01 * problems.delta_max(X, y))


def complex_cases(settings: Settings) -> Iterator[Case]:
    """Several draws of the smallest problem, and one of each of the others."""
    if settings.quick:
        yield complex_gaussian(20, 60, 2, 0)
        return
    yield from (experiment2(1, seed) for seed in range(DRAWS))
    yield from (experiment2(m, 0) for m in (2, 8, 10))
    yield experiment3(0)
