"""Measurements that are missing, have uneven errors, or are complex though the signal is real."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Dense, Identity, Operator
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.operators.sensing.real_parts import RealParts, stacked, unstacked
from jaxdantzig.separation.observations.base import Observation, Task
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import reciprocal, scaled


class WhiteNoise(Observation):
    """One vector with one sigma. A missing measurement becomes a zero row of X."""

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        y, (seen, errors) = jax.tree.map(jnp.ravel, (inputs.y, options.samples))
        rows = None if seen is None else Gaps(seen)
        if errors is not None:
            rows, sigma = _whitening(seen, errors)
            options = options._replace(sigma=sigma)
        if rows is not None:
            # Without a sample the solve must fail, rather than pass for silence.
            y = jnp.where(jnp.any(rows.seen), rows.apply(y), jnp.nan)
        inputs = inputs._replace(y=y)
        if not settings.real:
            X = _weighted(inputs.X, rows, seen is not None)
            return Task(inputs._replace(X=X), options, settings), rows

        if inputs.column_norms is None and not (inputs.B.is_complex or isinstance(inputs.X, Dense)):
            # A real atom keeps its norm, for which X may have a closed form.
            whole = inputs._replace(X=_weighted(inputs.X, rows, True)).unified()
            inputs = inputs._replace(column_norms=column_norms(whole.X, whole.B, whole.dtype))
        inputs, both = as_real(inputs), jax.tree.map(lambda v: jnp.tile(v, 2), rows)
        if options.sigma is not None:
            # Each part of a complex measurement has half of its noise's variance.
            options = options._replace(sigma=options.sigma / math.sqrt(2))
        return Task(inputs._replace(X=_weighted(inputs.X, both, True)), options, settings), rows

    def restore(self, parts: Separation, given: Task, rows: Gaps | None) -> Separation:
        y, is_stacked = given.inputs.y, given.settings.real

        def as_measured(values: Array) -> Array:
            values = unstacked(values) if is_stacked else values
            if rows is not None and rows.gains is not None:
                values = scaled(values, reciprocal(rows.gains))
            return values.reshape(y.shape if y.shape == given.inputs.B.signal_shape else -1)

        residual, outliers = jax.tree.map(as_measured, (parts.residual, parts.outliers))
        outliers = None if outliers is None else outliers.reshape(y.shape)
        sigma = parts.sigma * math.sqrt(2) if is_stacked else parts.sigma
        return dataclasses.replace(parts, residual=residual, outliers=outliers, sigma=sigma)


def _whitening(seen: Array | None, errors: Array) -> tuple[Gaps, Array]:
    """Gains of mean square 1 that give every measurement the same error, and that error."""
    seen = jnp.ones(errors.shape, bool) if seen is None else seen
    errors = jnp.where(seen, jnp.where(errors > 0, errors, jnp.nan), jnp.inf)
    least = jax.lax.stop_gradient(jnp.min(errors))
    gains = least / errors
    size = jnp.sqrt(jnp.sum(gains**2) / jnp.sum(seen, dtype=gains.dtype))
    return Gaps(seen, gains / size), least / size


def _weighted(X: Operator, rows: Gaps | None, has_gaps: bool) -> Operator:
    if rows is None:
        return X
    if isinstance(X, Dense) and rows.gains is not None:
        # A matrix stays one, which the native engine needs.
        X = Dense(rows.apply(X.matrix.T).T)
        return Gaps(rows.seen) @ X if has_gaps else X
    return rows if isinstance(X, Identity) else rows @ X


def as_real(inputs: Inputs) -> Inputs:
    """The real and imaginary parts of the measurements as measurements of their own."""
    X = inputs.X
    real_X = Dense(stacked(X.matrix.T).T) if isinstance(X, Dense) else RealParts(X)
    return inputs._replace(X=real_X, y=stacked(inputs.y))
