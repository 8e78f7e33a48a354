"""Data so large or so small that its squares would leave the range of the dtype."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.separation.result import Separation
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.vectors import scaled

# Data within 2 to this power of 1 is left as it is, since a method's own parameters may suit it.
_SAFE_EXPONENT = 24


def unit_of(y: Array, seen: Array | None) -> Array | None:
    """The power of two to measure y in, or `None` where that is known to be 1."""
    xp: Any = np if is_concrete((y, seen)) else jnp
    sizes = np.abs(np.asarray(y)) if xp is np else jnp.abs(jax.lax.stop_gradient(y))
    usable = xp.isfinite(sizes) if seen is None else xp.isfinite(sizes) & seen
    exponent = xp.frexp(xp.max(xp.where(usable, sizes, 0)))[1] - 1
    unit = xp.ldexp(xp.ones((), sizes.dtype), xp.where(abs(exponent) > _SAFE_EXPONENT, exponent, 0))
    return None if xp is np and unit == 1 else unit


def in_units_of_y(parts: Separation, unit: Array) -> Separation:
    """The separation of y, from that of y / unit."""
    names = ("components", "signal", "coef", "sigma", "delta", "residual", "amplitudes", "std")
    fields = {name: getattr(parts, name) for name in names}
    fields, coef = jax.tree.map(lambda v: scaled(v, unit), (fields, parts.solution.coef))
    solution = dataclasses.replace(parts.solution, coef=coef)
    return dataclasses.replace(parts, solution=solution, **fields)
