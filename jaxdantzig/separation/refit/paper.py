"""The paper's refit: minimise ||X^H (X B c - y)|| on the whole support."""

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit.thresholds import MOST_STEPS, ROUNDS, sizes
from jaxdantzig.support.conjugate_gradients import conjugate_gradients


def back_projected(design: Design, y: Array) -> tuple[Design, Array]:
    """The design and the measurements for which the paper's refit is plain least squares."""
    return design._replace(X=design.X.H @ design.X, matrix=None), design.X.apply_adjoint(y)


def paper_refit(problem: Problem, start: Array, is_valid: Array) -> Array:
    """With more atoms than the data can tell apart, the fit is the one of least norm.

    Atoms that must be positive leave if they turn negative, and the rest are fitted again.
    """
    design, y = back_projected(problem.design, problem.y)
    target, rtol = design.correlate(y), default_tol(y.dtype) ** 2

    def fit(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        u = conjugate_gradients(
            design.gram, target, carry[0] != 0, rtol, ROUNDS * len(y) + MOST_STEPS
        ).x
        is_negative = sizes(problem, u) < 0
        return jnp.where(is_negative, 0, u), jnp.any(is_negative), carry[2] + 1

    first = (start, is_valid, jnp.int32(0))
    return lax.while_loop(lambda carry: carry[1] & (carry[2] < len(start)), fit, first)[0]
