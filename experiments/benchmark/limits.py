"""The certified `solve` just within and just beyond each size at which it changes its route."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import sparse

import jaxdantzig as jd
from experiments.benchmark.cases import SIGMA, Settings, certified
from experiments.benchmark.lasso import universal_threshold
from experiments.benchmark.timing import Row, eager, median, row

ATOMS = 20

# X and the dictionary, for 0 within the limit and 1 beyond it.
Design = Callable[[int], tuple[Any, Any]]


def _gaussian(n: int, p: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n, p)) / np.sqrt(n)


def _two_bases(p: int) -> jd.Dictionary:
    return jd.Dictionary(steps=jd.Haar(p), tones=jd.DCT(p))


def _coherent(n: int, p: int) -> np.ndarray:
    """Unit columns that share five strong factors."""
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((p, n)) + rng.standard_normal((p, 5)) @ rng.standard_normal((5, n))).T
    return X / np.linalg.norm(X, axis=0)


def _sparse(n: int) -> Any:
    return sparse.eye_array(n, format="csr") + sparse.random(n, n, 4 / n, random_state=0)


def _random_dct(n: int, p: int) -> jd.RandomDCT:
    return jd.RandomDCT(jax.random.key(0), n, p)


LIMITS: dict[str, Design] = {
    "The working set holds all of 96 atoms": lambda more: (_gaussian(200, 96 + more), None),
    "Coherent atoms get long stages up to 8 for each row": (
        lambda more: (_coherent(100, 800 + more), None)
    ),
    "A matrix of 2¹⁹ entries takes two vectors at once": (
        lambda more: (_gaussian(256 + more, 2048), None)
    ),
    "A matrix-free XB of 2²⁰ entries is formed": (
        lambda more: (_random_dct(256 + more, 2048), _two_bases(2048))
    ),
    "The XB of a dense X is formed up to 64 MiB": (
        lambda more: (_gaussian(1024 + more, 4096), _two_bases(4096))
    ),
    "A sparse X with 4,096 rows needs no method in JAX": (
        lambda more: (jd.Dictionary(signal=_sparse(4096 + more)).blocks[0], None)
    ),
    "Up to 65,536 atoms, every option for quick compiling is used": (
        lambda more: (_random_dct(1024, 65536 + 2 * more), None)
    ),
}


def _time(name: str, X: Any, B: Any) -> Row:
    rng, q = np.random.default_rng(0), (X if B is None else B).shape[1]
    coef = np.zeros(q)
    coef[rng.choice(min(q, 2000), ATOMS, replace=False)] = 1 + rng.random(ATOMS)
    y = np.asarray(X @ (coef if B is None else B @ coef)) + SIGMA * rng.standard_normal(X.shape[0])
    arguments = X, y, universal_threshold(SIGMA, q), B
    run, first = eager(certified, *arguments)
    timing = median(partial(run, *arguments))
    return row(name, "solve", timing, first=first, error=float(timing.answer.error))


def run(settings: Settings) -> Iterator[Row]:
    for name, design in list(LIMITS.items())[: 1 if settings.quick else None]:
        yield from (_time(name, *design(more)) for more in (0, 1))
