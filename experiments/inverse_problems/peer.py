"""Penalised total variation by Chambolle and Pock's iteration, tuned on the true picture."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdantzig as jd
from experiments.real_signals.scores import psnr

STEPS = 300
PENALTIES, STEP_SIZES = 2.0 ** np.arange(-7, 1, 0.5), (0.3, 1.0, 3.0, 10.0)


def _gradient(x: Array) -> tuple[Array, Array]:
    return jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])


@functools.partial(jax.jit, static_argnames="shape")
def penalised(X: jd.Operator, y: Array, penalty: float, step: float, shape: tuple) -> Array:
    """Minimise ||X x - y||^2 / 2 + penalty TV(x) over real pictures, for ||X|| <= 1."""

    def back(r: Array) -> Array:
        return X.apply_adjoint(r).real.reshape(shape)

    def advance(_: int, state: tuple) -> tuple:
        x, r, field = state
        moved = x - step * (back(r) + jax.linear_transpose(_gradient, x)(field)[0])
        ahead = 2 * moved - x
        r = (r + (X.apply(ahead.ravel()) - y) / (2 * step)) / (1 + penalty / (2 * step))
        down, across = (f + g / (16 * step) for f, g in zip(field, _gradient(ahead), strict=True))
        length = jnp.maximum(jnp.sqrt(down**2 + across**2), 1)
        return moved, r, (down / length, across / length)

    start = back(y)
    return jax.lax.fori_loop(0, STEPS, advance, (start, 0 * y, (0 * start, 0 * start)))[0]


def tuned(X: jd.Operator, y: np.ndarray, sigma: float, truth: np.ndarray) -> Callable[[], Array]:
    """The call with the best penalty and step size, each searched for in turn, twice."""

    @functools.cache
    def score(penalty: float, step: float) -> float:
        return psnr(np.asarray(penalised(X, y, penalty * sigma, step, truth.shape)), truth)

    penalty = 1 / 8
    for _ in range(2):
        step = max(STEP_SIZES, key=functools.partial(score, penalty))
        penalty = max(PENALTIES.tolist(), key=lambda tried, step=step: score(tried, step))
    return lambda: penalised(X, y, penalty * sigma, step, truth.shape)
