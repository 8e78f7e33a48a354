"""One call in a fresh process, whose peak covers Python, JAX, X, the compiler and the solve.

It imports no peer and no oracle, as those would count towards the peak.
"""

from typing import Any

import jax
import numpy as np

import jaxdantzig as jd
from experiments.benchmark.timing import Job, eager, peak_bytes


def random_dct(n: int, p: int) -> jd.RandomDCT:
    return jd.RandomDCT(jax.random.key(0), n, p)


def gaussian(n: int, p: int) -> np.ndarray:
    X = np.random.default_rng(0).standard_normal((n, p))
    X /= np.sqrt(n)
    return X


def prepare(sensing: Any, y: np.ndarray, p: int, levels: int, options: dict[str, float]) -> Job:
    """`solve` if the options give a delta, and else `separate`."""
    jax.config.update("jax_enable_x64", True)
    function = jd.solve if "delta" in options else jd.separate
    dictionary = jd.Dictionary(steps=jd.Haar(p, levels=levels), tones=jd.DCT(p))
    arguments = jax.block_until_ready(jax.device_put((sensing(y.size, p), y, dictionary)))
    run, seconds = eager(lambda X, y, B: function(X, y, dictionary=B, **options), *arguments)
    return lambda: (jax.device_get(run(*arguments)), {"first": seconds, "peak": peak_bytes()})
