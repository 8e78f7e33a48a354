"""The refit on the native engine. `native/refit.h` describes the call."""

import jax.numpy as jnp
import numpy as np

from jaxdantzig.native import binding
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.separation.refit.rules import Fit, Request, least_threshold, pull_by_load


def native_refit(problem: Problem, point: Point, request: Request) -> Fit:
    """The fit that is asked for, on a design that holds M."""
    terms, real = problem.terms, request.threshold.dtype
    shapes = [(point.u.shape, point.u.dtype), (point.u.shape, real), ((), real), ((), real)]
    found = binding.call(
        "refit_dense",
        [*shapes, ((), np.bool_)],
        problem.design.matrix,
        terms.inverse_norms,
        problem.y,
        terms.gamma,
        terms.cost,
        np.zeros(0, bool) if terms.positive is None else terms.positive,
        point.u,
        point.Gu,
        request.mode,
        request.threshold,
        request.sigma,
        request.count,
        jnp.maximum(problem.delta, least_threshold(problem)),
        real.type(pull_by_load(problem)),
    )
    return Fit(*found)
