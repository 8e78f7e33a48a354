"""Ridge regression on a given support: in closed form, by Cholesky or by conjugate gradients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.native import binding
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit.cgls import Effort, cgls
from jaxdantzig.separation.refit.thresholds import multiplicities
from jaxdantzig.support.vectors import inner, reciprocal, scaled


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
    if design.is_unitary:
        z, a = design.rotated(y), design.inverse_norms
        u = jnp.where(support, scaled(z, a * reciprocal(a**2 + ridge)), 0)
        residual = z - scaled(u, a)
        return Regression(u, scaled(residual, a), inner(residual, residual))
    if design.target.native and design.matrix is not None:
        results = [(start.shape, start.dtype)] * 2 + [((), ridge.dtype)]
        arguments = design.matrix, design.inverse_norms, y, support, ridge, start
        return Regression(*binding.call("ridge_dense", results, *arguments))

    diagonal, effort = 1 / multiplicities(problem), Effort(max_steps, atol=tol)
    fit = cgls(design, y, start, support, ridge * diagonal, effort, diagonal=diagonal)
    return Regression(fit.u, fit.correlation, inner(fit.residual, fit.residual))
