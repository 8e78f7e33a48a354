"""Estimating the noise level jointly with the fit.

Alternating between a fit and its residual's level is not enough: from above it sticks where many
atoms of like size pass for noise, and from below it collapses as the atoms fit the noise. So the
assumed level is halved until the model saturates, and of the models met on the way, the one that
describes the data in the fewest nats gives the estimate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.separation.refit import rules
from jaxdantzig.solver.derivatives.implicit import implicit_root
from jaxdantzig.solver.derivatives.least_squares import differentiable_fit
from jaxdantzig.support.vectors import choose, inner, safe_sqrt

_MAX_LEVELS = 60
# The first delta is at most this share of the one that selects nothing.
_FIRST = 0.7
# A model is saturated with this many atoms for each measurement, or with this many if it is still
# the best: it may be a dense signal that is not yet whole. Less would save time, and miss those.
_SATURATED, _SATURATED_IF_BEST = 0.4, 0.9
# So is one whose residual is this many times the assumed level, as no atom is left to explain it.
_UNEXPLAINED = 4
# Unless the selector left under this share of it. Pruning has then dropped overlapping atoms that
# matter only together, as those of an offset in a redundant frame do, and a lower level keeps them.
_LOST = 0.5


class Model(NamedTuple):
    """A least-squares fit, the noise level that its residual shows, and its description length."""

    u: Array
    sigma: Array
    length: Array


class NoiseSearch(NamedTuple):
    """The level to try next, which is the estimate once the search is over."""

    sigma: Array
    best: Model
    levels: Array
    is_over: Array

    @classmethod
    def begin(cls, problem: Problem, n: Array, q: int) -> "NoiseSearch":
        """The search for n measurements and q atoms. At first, all of y is noise."""
        empty = _assess(problem, jnp.zeros_like(problem.gamma), inner(problem.y, problem.y), n, q)
        sigma = jnp.minimum(empty.sigma, _FIRST * problem.delta_max / rules.universal_factor(q))
        return cls(sigma, empty, jnp.int32(0), jnp.asarray(False))

    def after(
        self, problem: Problem, point: Point, fit: rules.Fit, n: Array, q: int
    ) -> "NoiseSearch":
        """The search after the selector's point and its pruned fit. A misfit of NaN ends it."""
        least, k = _least(problem, q), rules.atom_count(problem, fit.u != 0)
        model = _assess(problem, fit.u, fit.misfit, n, q)
        is_best = model.length < self.best.length
        best = choose(is_best, model, self.best)
        is_lost = _most_misfit(problem, point) < _LOST**2 * fit.misfit
        is_unexplained = (_UNEXPLAINED * self.sigma < model.sigma) & ~is_lost
        is_over = (k >= jnp.minimum(_SATURATED * n, q)) | is_unexplained
        is_over &= (k >= jnp.minimum(_SATURATED_IF_BEST * n, q)) | ~is_best
        is_over |= (self.levels >= _MAX_LEVELS) | ~(self.sigma > least) | jnp.isnan(fit.misfit)
        lower = jnp.maximum(jnp.minimum(self.sigma / 2, model.sigma), least)
        return NoiseSearch(jnp.where(is_over, best.sigma, lower), best, self.levels + 1, is_over)


def _most_misfit(problem: Problem, point: Point) -> Array:
    """The selector's squared residual, from the products at hand, with room for their rounding."""
    energy = inner(problem.y, problem.y)
    rounding = jnp.finfo(energy.dtype).eps ** 0.75 * energy
    return energy + inner(point.u, point.Gu - 2 * problem.gamma) + rounding


def _least(problem: Problem, q: int) -> Array:
    return rules.least_threshold(problem) / rules.universal_factor(q)


def _assess(problem: Problem, u: Array, misfit: Array, n: Array, q: int) -> Model:
    k = rules.atom_count(problem, u != 0)
    sigma = jnp.maximum(jnp.sqrt(misfit / jnp.maximum(n - k, 1)), _least(problem, q))
    # The residual and each coefficient are coded on their own scales, with a nat to state a
    # coefficient's scale. Complex data has two numbers for each of them.
    scales = jnp.log(jnp.maximum(rules.sizes(problem, u) / sigma, 1)) + 1
    scales = jnp.sum(jnp.where(u != 0, rules.shares(problem) * scales, 0))
    numbers = jnp.where(jnp.any(problem.y.imag != 0), 2, 1).astype(k.dtype)
    support = _log_factorial(q + 0 * k) - _log_factorial(k) - _log_factorial(q - k) + jnp.log1p(k)
    length = numbers * (n * jnp.log(sigma) + scales) + support
    return Model(u, sigma, jnp.where(k < n, length, jnp.inf))


def _log_factorial(k: Array) -> Array:
    """Gosper's formula, which is within 0.03 from k = 0 on."""
    return k * jnp.log(jnp.maximum(k, 1)) - k + jnp.log((2 * k + 1 / 3) * jnp.pi) / 2


def _conditions(parameters: tuple[Design, Array, Array], sigma: Array) -> Array:
    design, y, u = parameters
    residual = y - design.measure(u)
    freedom = jnp.maximum(measurement_count(design.X) - jnp.count_nonzero(u).astype(jnp.int32), 1)
    return sigma - safe_sqrt(inner(residual, residual) / freedom.astype(sigma.dtype))


def differentiable_level(design: Design, y: Array, model: Model) -> Array:
    """The model's sigma, sqrt(RSS / (n - k)), with its derivative in the design and y."""
    u = differentiable_fit(design, y, model.u, jnp.zeros_like(design.norms))
    return implicit_root(_conditions, lambda _, __, b: b, (design, y, u), model.sigma, None)
