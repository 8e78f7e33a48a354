"""The paper's refit: minimise ||X^H (X B c - y)|| on the whole support."""

import jax.numpy as jnp
from jax import Array

from jaxdantzig.problem.design import Design
from jaxdantzig.support.conjugate_gradients import conjugate_gradients

_MAX_STEPS = 20_000


def back_projected(design: Design, y: Array) -> tuple[Design, Array]:
    """The design and the measurements for which the paper's refit is plain least squares."""
    return design._replace(X=design.X.H @ design.X, matrix=None), design.X.apply_adjoint(y)


def paper_refit(design: Design, y: Array, u: Array) -> Array:
    """The refitted u. With more atoms than the data can tell apart, it is the one of least norm."""
    design, y = back_projected(design, y)
    rtol = jnp.finfo(u.dtype).eps ** 0.8
    return conjugate_gradients(design.gram, design.correlate(y), u != 0, rtol, _MAX_STEPS).x
