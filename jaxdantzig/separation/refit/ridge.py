"""Ridge regression on a given support: natively by Cholesky, or else by conjugate gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.native import binding
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit.thresholds import multiplicities
from jaxdantzig.solver.derivatives.least_squares import solve_with_ridge
from jaxdantzig.support.vectors import inner, reciprocal


class Regression(NamedTuple):
    """u minimises ||y - M D^-1 u||^2 + sum ridge |u|^2 on the support."""

    u: Array
    correlation: Array  # Of every atom with the residual.
    rss: Array  # The residual sum of squares.


def ridge_regression(
    problem: Problem, support: Array, ridge: Array, start: Array, tol: Array, max_steps: Array
) -> Regression:
    """The fit. Conjugate gradients stop at a gradient of length `tol`, or after `max_steps`."""
    design, y = problem.design, problem.y
    if design.target.native and design.matrix is not None:
        results = [(start.shape, start.dtype)] * 2 + [((), ridge.dtype)]
        arguments = design.matrix, design.inverse_norms, y, support, ridge, start
        return Regression(*binding.call("ridge_dense", results, *arguments))

    u, diagonal = jnp.where(support, start, 0), 1 / multiplicities(problem)
    residual = y - design.measure(u).astype(y.dtype)
    before, ridge = design.correlate(residual), ridge * diagonal
    gradient = jnp.where(support, before - ridge * u, 0)
    rtol = tol * reciprocal(jnp.linalg.norm(gradient))
    step = solve_with_ridge(design.gram, ridge, gradient, support, rtol, max_steps, diagonal)
    after = before - step.product
    rss = jnp.maximum(inner(residual, residual) - inner(step.x, before + after), 0)
    return Regression(u + step.x, after, rss)
