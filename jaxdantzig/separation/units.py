"""Data so large or so small that its squares would leave the range of the dtype."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.separation.channels import Layout
from jaxdantzig.separation.options import Options
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.vectors import scaled

# Data within 2 to this power of 1 is left as it is, since a method's own parameters may suit it.
_SAFE_EXPONENT = 24


def may_need_units(y: Array, seen: Array | None, layout: Layout) -> bool:
    """False if every channel is known to be of a safe size, which saves compiling."""
    if not is_concrete((y, seen)):
        return True
    sizes = np.abs(layout.rows(np.asarray(y)))
    sizes = sizes if seen is None else np.where(layout.rows(np.asarray(seen)), sizes, 0)
    exponents = np.frexp(sizes.reshape(layout.channels, -1).max(axis=1))[1] - 1
    return bool(np.any(np.abs(exponents) > _SAFE_EXPONENT))


def in_safe_units(inputs: Inputs, options: Options) -> tuple[Inputs, Options, Array]:
    """The problem with y measured in a power of two near its largest entry, and that unit."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(inputs.y)))
    exponent = jnp.frexp(largest)[1] - 1
    unit = jnp.ldexp(jnp.ones_like(largest), jnp.where(abs(exponent) > _SAFE_EXPONENT, exponent, 0))
    y, sigma, delta = _times((inputs.y, options.sigma, options.delta), 1 / unit)
    return inputs._replace(y=y), options._replace(sigma=sigma, delta=delta), unit


def in_given_units(parts: Separation, unit: Array) -> Separation:
    """The separation of such a problem, in the units that y came in."""
    names = ("components", "signal", "coef", "sigma", "delta", "residual", "amplitudes", "std")
    solution = dataclasses.replace(parts.solution, coef=_times(parts.solution.coef, unit))
    fields = _times({name: getattr(parts, name) for name in names}, unit)
    return dataclasses.replace(parts, solution=solution, **fields)


def _times(values: Any, factor: Array) -> Any:
    return jax.tree.map(lambda v: scaled(v, factor), values)
