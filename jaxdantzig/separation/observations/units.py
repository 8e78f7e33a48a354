"""The units of y, which may be extreme, and those of the coefficients, which may differ."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators import Dense, Operator, Sparse
from jaxdantzig.separation.estimators.base import as_dictionary
from jaxdantzig.separation.observations.base import Observation, Task
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import scaled, squared

# Data within 2 to this power of 1 is left as it is, since a method's own parameters may suit it.
_SAFE_EXPONENT = 24


def is_extreme(rows: np.ndarray) -> bool:
    """Whether any row is so large or so small that its squares could leave the dtype's range."""
    exponents = np.frexp(np.abs(rows).max(axis=1))[1] - 1
    return bool(np.any(np.abs(exponents) > _SAFE_EXPONENT))


class SafeUnit(Observation):
    """Such a y is measured in a power of two near its largest entry."""

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        largest = jnp.max(jnp.abs(lax.stop_gradient(inputs.y)))
        exponent = jnp.frexp(largest)[1] - 1
        exponent = jnp.where(abs(exponent) > _SAFE_EXPONENT, exponent, 0)
        unit = jnp.ldexp(jnp.ones_like(largest), exponent)
        y, sigma, delta = _times((inputs.y, options.sigma, options.delta), 1 / unit)
        options = options._replace(sigma=sigma, delta=delta)
        return Task(inputs._replace(y=y), options, settings), unit

    def restore(self, parts: Separation, given: Task, unit: Array) -> Separation:
        names = "components signal coef sigma delta residual amplitudes std outliers".split()  # noqa: SIM905
        solution = dataclasses.replace(parts.solution, coef=_times(parts.solution.coef, unit))
        fields = _times({name: getattr(parts, name) for name in names}, unit)
        events = None if parts._events is None else parts._events.times(unit)
        return dataclasses.replace(parts, solution=solution, _events=events, **fields)


def _times(values: Any, factor: Array) -> Any:
    return jax.tree.map(lambda v: scaled(v, factor), values)


class AtomUnits(Observation):
    """The default refit measures each coefficient by its atom's norm, so that no unit matters.

    That is the norm in the signal, since an atom that X hardly sees must not fit the noise with a
    huge coefficient. But where X is a matrix and there are only spikes, its columns are the atoms.
    """

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        whole = lax.stop_gradient(inputs.unified())
        blocks, real = as_dictionary(whole.B).blocks, options.goal.tol.dtype
        if isinstance(whole.X, Dense | Sparse) and all(b.traits.kind == "spikes" for b in blocks):
            units, faintness = _of_columns(whole.X, real)
            units, faintness = (jnp.tile(v, len(blocks)) for v in (units, faintness))
            options = options._replace(units=units, faintness=faintness)
        elif not all(block.traits.is_normalised for block in blocks):
            options = options._replace(units=jnp.concatenate([_norms(b, real) for b in blocks]))
        return Task(inputs, options, settings), None

    def restore(self, parts: Separation, given: Task, change: None) -> Separation:
        return parts


def _norms(block: Operator, real: np.dtype) -> Array:
    """Ones where they have no closed form. The barrier keeps XLA from folding a constant matrix."""
    ones = lax.optimization_barrier(jnp.ones(block.shape[0], real))
    energies = None if block.traits.is_normalised else block.energies(ones)
    if energies is None:
        return jnp.ones(block.shape[1], real)
    return jnp.sqrt(jnp.where(energies > 0, energies, 1)).astype(real)


def _of_columns(X: Operator, real: np.dtype) -> tuple[Array, Array]:
    """The units of a matrix's columns, and how many times too small they may be.

    A short column is a feature in small units, unless it lies mostly on one row, as the tail of a
    kernel does. One that stands alone, too short for single precision, may be either.
    """
    norms = _norms(X, real)
    shortness = jnp.mean(jnp.log(norms)) - jnp.log(norms)
    if isinstance(X, Dense):
        is_tail = (jnp.max(squared(lax.optimization_barrier(X.matrix)), 0) > norms**2 / 2) & (
            shortness > 0
        )
        usual = jnp.sqrt(jnp.mean(norms**2))
        norms, shortness = jnp.where(is_tail, usual, norms), jnp.where(is_tail, 0, shortness)
    # Grubbs's test.
    spread = universal_factor(len(norms)) * jnp.sqrt(jnp.mean(shortness**2))
    is_outlier = shortness > jnp.maximum(spread, -np.log(np.finfo(np.float32).eps) / 2)
    return norms, jnp.where(is_outlier, jnp.exp(shortness), 1)
