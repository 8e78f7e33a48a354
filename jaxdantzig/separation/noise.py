"""Estimating the noise level jointly with the fit.

Alternating between a fit and its residual's level is not enough: from above it sticks where many
atoms of like size pass for noise, and from below it collapses as the atoms fit the noise. So the
assumed level is halved until the model saturates, and of the models met on the way, the one that
describes the data in the fewest nats gives the estimate.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit.rules import least_threshold, universal_factor
from jaxdantzig.support.vectors import choose, inner, safe_sqrt, squared

State = TypeVar("State")

_MAX_LEVELS = 60


class Model(NamedTuple):
    """A least-squares fit, the noise level that its residual shows, and its description length."""

    u: Array
    sigma: Array
    length: Array


def residual_level(design: Design, y: Array, u: Array) -> Array:
    """sqrt(RSS / (n - k)) for a least-squares fit with k atoms."""
    residual = y - design.measure(u)
    variance = inner(residual, residual) / jnp.maximum(len(y) - jnp.count_nonzero(u), 1)
    return safe_sqrt(variance)


def _assess(problem: Problem, u: Array, least: Array) -> Model:
    n, q = problem.design.shape
    k = jnp.count_nonzero(u).astype(least.dtype)
    sigma = jnp.maximum(residual_level(problem.design, problem.y, u), least)
    # The residual and each coefficient are coded on their own scales, with a nat to state a
    # coefficient's scale. Complex data has two numbers for each of them.
    scales = jnp.where(u != 0, jnp.log(jnp.maximum(squared(u) / sigma**2, 1)) / 2 + 1, 0)
    numbers = jnp.where(jnp.any(problem.y.imag != 0), 2, 1)
    support = gammaln(q + 1 + 0 * k) - gammaln(k + 1) - gammaln(q - k + 1) + jnp.log1p(k)
    length = numbers * (n * jnp.log(sigma) + jnp.sum(scales)) + support
    return Model(u, sigma, jnp.where(k < n, length, jnp.inf))


def fit_with_unknown_noise(
    problem: Problem, fit: Callable[[Array, State], tuple[State, Array]], state: State
) -> tuple[Model, State]:
    """The best model, and the state after a last fit at that model's noise level.

    `fit(sigma, state)` solves and refits at a noise level. It returns its new state and u.
    """
    n, q = problem.design.shape
    least = least_threshold(problem) / universal_factor(q)

    class Level(NamedTuple):
        sigma: Array
        state: State
        best: Model
        is_last: Array
        done: Array
        levels: Array

    def descend(s: Level) -> Level:
        state, u = fit(s.sigma, s.state)
        model = _assess(problem, u, least)
        best = choose((model.length < s.best.length) & ~s.is_last, model, s.best)
        k = jnp.count_nonzero(u)
        saturated = (k >= min(0.4 * n, q)) | (s.sigma < model.sigma / 4) | ~(s.sigma > least)
        # A model that is still the best when it is large may be a dense signal, not yet whole.
        saturated &= (k >= min(0.9 * n, q)) | (model.length >= s.best.length)
        is_last = saturated | (s.levels >= _MAX_LEVELS) | ~(s.sigma > least)
        lower = jnp.maximum(jnp.minimum(s.sigma / 2, model.sigma), least)
        return Level(
            jnp.where(is_last, best.sigma, lower), state, best, is_last, s.is_last, s.levels + 1
        )

    empty, no = _assess(problem, jnp.zeros_like(problem.gamma), least), jnp.asarray(False)
    first = Level(
        jnp.minimum(empty.sigma, 0.7 * problem.delta_max / universal_factor(q)),
        state,
        empty,
        no,
        no,
        jnp.int32(0),
    )
    last = lax.while_loop(lambda s: ~s.done, descend, first)
    return last.best, last.state
