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
from experiments.benchmark.timing import compiled

SIGMA = 0.05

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
        """What `certified` and `separated` take, already on the device."""
        return jax.device_put((self.X, self.y, self.delta, self.dictionary))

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


_executables: dict[tuple[Any, str], tuple[Callable[..., Any], float]] = {}


def compiled_for(function: Callable[..., Any], case: Case) -> tuple[Callable[..., Any], float]:
    """`timing.compiled`, once for each problem however many sections use it."""
    if (function, case.name) not in _executables:
        _executables[function, case.name] = compiled(function, *case.arguments())
    return _executables[function, case.name]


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


def real_cases(settings: Settings) -> Iterator[list[Case]]:
    """The draws of each real problem."""
    if settings.quick:
        yield [gaussian(40, 120, 4, 0)]
        return
    for family in (
        partial(gaussian, 200, 1000, 10, correlation=0.9),
        partial(gaussian, 360, 1280, 40),
        partial(gaussian, 720, 2560, 80),
        partial(experiment1, 2),
        partial(experiment1, 10),
    ):
        yield [family(seed) for seed in range(5)]
    for name in problems.REGRESSION_SETS if settings.data else ():
        X, y = problems.regression_set(name, settings.data or "")
        yield [Case(name.split("_")[0], X, y, 0.01 * problems.delta_max(X, y))]


def complex_cases(settings: Settings) -> Iterator[list[Case]]:
    """One draw of each complex problem: here every peer is slow."""
    for m in (1,) if settings.quick else (1, 2, 10):
        yield [experiment2(m, 0)]
    if not settings.quick:
        yield [experiment3(0)]
