"""The pruned and the shrunken refit, each by the means that suit the design."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.halves import Halved
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.separation.refit.iterative import iterative_refit
from jaxdantzig.separation.refit.native import native_refit
from jaxdantzig.separation.refit.rules import (
    Fit,
    Mode,
    Pruned,
    Request,
    looks_sparse,
    pruned_freedom,
)
from jaxdantzig.separation.refit.stepwise import stepwise
from jaxdantzig.support.vectors import choose, inner

# Stepwise regression has exact standard errors and a second search, which small problems need. In
# JAX each of its moves costs n times the slots, so it serves this many at most ...
_MOST_SLOTS = 1024
# ... and where each atom takes a transform to compute, up to this many entries in M.
_MOST_COMPUTED_ENTRIES = 2**17


def refit(problem: Problem, point: Point, request: Request) -> Fit:
    """Refit the selector's point."""
    return _means(problem)(problem, point, request)


def _means(problem: Problem) -> Callable[[Problem, Point, Request], Fit]:
    design, (n, q) = problem.design, problem.design.shape
    if design.matrix is None:
        is_small = n * q <= _MOST_COMPUTED_ENTRIES and not isinstance(design.B, Halved)
    elif design.target.native:
        return native_refit
    else:
        is_small = min(n, q) <= _MOST_SLOTS
    return _stepwise_refit if is_small else iterative_refit


def _stepwise_refit(problem: Problem, point: Point, request: Request) -> Fit:
    def only_if(wanted: Array) -> Request:
        return request._replace(threshold=jnp.where(wanted, request.threshold, jnp.nan))

    u, errors = stepwise(problem, point.u, only_if(request.mode != Mode.SHRINK))
    residual = problem.y - problem.design.measure(u)
    found = Pruned(u, errors, problem.design.correlate(residual), inner(residual, residual))
    is_sparse, has_gap = looks_sparse(problem, point, found, request)
    freedom = pruned_freedom(problem, u, request.threshold)
    pruned = Fit(u, jnp.zeros_like(problem.weights), found.misfit, freedom, has_gap)
    shrinks = (request.mode == Mode.SHRINK) | ((request.mode == Mode.AUTO) & ~is_sparse)
    return choose(shrinks, iterative_refit(problem, point, only_if(shrinks), prunes=False), pruned)
