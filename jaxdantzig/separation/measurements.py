"""From measurements as they come to one vector with white noise, and back again.

Channels are mapped over, missing samples become zero rows of X, uneven errors are weighted out, and
the complex measurements of a real signal are taken apart.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Dense, Identity, Operator
from jaxdantzig.operators.analysis import analysis_blocks
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.operators.sensing.real_parts import RealParts, stacked, unstacked
from jaxdantzig.separation.channels import Layout
from jaxdantzig.separation.fit import fit_and_split
from jaxdantzig.separation.offset import without_offset
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit.thresholds import CHANNELS
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.grid import tone_blocks
from jaxdantzig.separation.tones.refine import separate_with_tones
from jaxdantzig.separation.units import in_safe_units
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local
from jaxdantzig.support.vectors import reciprocal, scaled


class Samples(NamedTuple):
    """What is known of each measurement, in the shape of y or of one channel."""

    seen: Array | None = None
    sigma: Array | None = None


@eager_jit(Inputs.longest, "settings", "layout")
def all_channels(
    inputs: Inputs, samples: Samples, options: Options, settings: Settings, layout: Layout
) -> Separation:
    """The separation of `inputs.y`, which here has the shape that the user gave it."""
    if layout.axis is None:
        parts = one_channel(inputs, samples, options, settings)
        return dataclasses.replace(parts, observed=samples.seen)

    def channel(y: Array, samples: Samples, sigma: Any, delta: Any, draft: Any) -> Separation:
        own = options._replace(sigma=sigma, delta=delta, draft=draft)
        return one_channel(inputs._replace(y=y), samples, own, settings)

    y, samples = jax.tree.map(layout.rows, (inputs.y, samples))
    # What the channels share is not mapped, so that its column norms are computed once.
    levels = (options.sigma, options.delta)
    axes = (
        0,
        jax.tree.map(lambda a: 0 if a.ndim == y.ndim else None, samples),
        *(None if a is None or a.ndim == 0 else 0 for a in levels),
        0,
    )
    parts = jax.vmap(channel, axes, axis_name=CHANNELS)(y, samples, *levels, options.draft)

    def restored(result: Any, *names: str) -> Any:
        moved = {name: jax.tree.map(layout.restored, getattr(result, name)) for name in names}
        return dataclasses.replace(result, **moved)

    seen = samples.seen
    return dataclasses.replace(
        restored(parts, "components", "signal", "residual"),
        std=None if parts.std is None else restored(parts.std, "components", "signal"),
        observed=None if seen is None else layout.restored(jnp.broadcast_to(seen, y.shape)),
        channel_axis=layout.axis,
    )


@local
def one_channel(
    inputs: Inputs, samples: Samples, options: Options, settings: Settings
) -> Separation:
    """The separation of one channel."""
    y, (seen, errors) = jax.tree.map(jnp.ravel, (inputs.y, samples))
    rows = None if seen is None else Gaps(seen)
    if errors is not None:
        rows, sigma = _whitening(seen, errors)
        options = options._replace(sigma=sigma)
    if rows is not None:
        # Without a sample the solve must fail, rather than pass for silence.
        y = jnp.where(jnp.any(rows.seen), rows.apply(y), jnp.nan)
    if settings.real:
        parts = _real_signal(inputs._replace(y=y), rows, options, settings)
    else:
        X = _weighted(inputs.X, rows, seen is not None)
        parts = _fitted(inputs._replace(X=X, y=y), options, settings)
    residual = parts.residual
    assert residual is not None
    if rows is not None and rows.gains is not None:
        residual = scaled(residual, reciprocal(rows.gains))
    shape = inputs.y.shape if inputs.y.shape == inputs.B.signal_shape else (-1,)
    return dataclasses.replace(parts, residual=residual.reshape(shape))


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


def _fitted(inputs: Inputs, options: Options, settings: Settings) -> Separation:
    """`fit_and_split`, within what takes out an offset, moves tones and rescales."""
    fit: Callable[[Inputs, Options], Separation]
    fit = functools.partial(fit_and_split, settings=settings)
    if settings.refit == "auto" and options.is_rough and not analysis_blocks(inputs.B):
        fit = functools.partial(without_offset, fit)
    if tone_blocks(inputs.B):
        fit = functools.partial(_with_tones, fit, replace=settings.chooses_atoms)
    return in_safe_units(fit, inputs, options) if settings.rescales else fit(inputs, options)


def _with_tones(
    fit: Callable[[Inputs, Options], Separation], inputs: Inputs, options: Options, replace: bool
) -> Separation:
    return separate_with_tones(lambda given: fit(given, options), inputs, replace=replace)


def as_real(inputs: Inputs) -> Inputs:
    """The real and imaginary parts of the measurements as measurements of their own."""
    X = inputs.X
    real_X = Dense(stacked(X.matrix.T).T) if isinstance(X, Dense) else RealParts(X)
    return inputs._replace(X=real_X, y=stacked(inputs.y))


def _real_signal(
    inputs: Inputs, rows: Gaps | None, options: Options, settings: Settings
) -> Separation:
    """Each part of a complex measurement has half of its noise's variance."""
    if inputs.column_norms is None and not (inputs.B.is_complex or isinstance(inputs.X, Dense)):
        # A real atom keeps its norm, for which X may have a closed form.
        whole = inputs._replace(X=_weighted(inputs.X, rows, True)).unified()
        inputs = inputs._replace(column_norms=column_norms(whole.X, whole.B, whole.dtype))
    inputs, rows = as_real(inputs), jax.tree.map(lambda v: jnp.tile(v, 2), rows)
    inputs = inputs._replace(X=_weighted(inputs.X, rows, True))
    if options.sigma is not None:
        options = options._replace(sigma=options.sigma / math.sqrt(2))
    parts = _fitted(inputs, options, settings)
    assert parts.residual is not None
    return dataclasses.replace(
        parts, sigma=parts.sigma * math.sqrt(2), residual=unstacked(parts.residual)
    )
