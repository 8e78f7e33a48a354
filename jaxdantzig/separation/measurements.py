"""From measurements as they come to one vector with white noise, and back again.

Channels are mapped over, missing samples become zero rows of X, uneven errors are weighted out, and
the complex measurements of a real signal are taken apart.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Dense, Identity, Operator
from jaxdantzig.operators.norms import column_norms
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.operators.sensing.real_parts import RealParts, stacked, unstacked
from jaxdantzig.separation.channels import Layout
from jaxdantzig.separation.fit import fit_and_split
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit.thresholds import CHANNELS
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.selection import Selection
from jaxdantzig.separation.tones.grid import tone_blocks
from jaxdantzig.separation.tones.refine import separate_with_tones
from jaxdantzig.separation.units import in_given_units, in_safe_units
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
    inputs: Inputs,
    samples: Samples,
    options: Options,
    settings: Settings,
    layout: Layout,
    selection: Selection | None = None,
) -> tuple[Separation, Selection | None]:
    """`one_channel` for each channel of `inputs.y`, which has the shape that the user gave it."""
    if layout.axis is None:
        parts, selection = one_channel(inputs, samples, options, settings, selection)
        return dataclasses.replace(parts, observed=samples.seen), selection

    def channel(y: Array, samples: Samples, sigma: Any, delta: Any, selection: Any) -> Any:
        own = options._replace(sigma=sigma, delta=delta)
        return one_channel(inputs._replace(y=y), samples, own, settings, selection)

    y, samples = jax.tree.map(layout.rows, (inputs.y, samples))
    # What the channels share is not mapped, so that its column norms are computed once.
    levels = (options.sigma, options.delta)
    axes = (
        0,
        jax.tree.map(lambda a: 0 if a.ndim == y.ndim else None, samples),
        *(None if a is None or a.ndim == 0 else 0 for a in levels),
        0,
    )
    parts, selection = jax.vmap(channel, axes, axis_name=CHANNELS)(y, samples, *levels, selection)

    def restored(result: Any, *names: str) -> Any:
        moved = {name: jax.tree.map(layout.restored, getattr(result, name)) for name in names}
        return dataclasses.replace(result, **moved)

    seen = samples.seen
    parts = dataclasses.replace(
        restored(parts, "components", "signal", "residual"),
        std=None if parts.std is None else restored(parts.std, "components", "signal"),
        observed=None if seen is None else layout.restored(jnp.broadcast_to(seen, y.shape)),
        channel_axis=layout.axis,
    )
    return parts, selection


@local
def one_channel(
    given: Inputs,
    samples: Samples,
    options: Options,
    settings: Settings,
    selection: Selection | None = None,
) -> tuple[Separation, Selection | None]:
    """`fit_and_split`, on measurements that have white noise and a size that is safe to square."""
    inputs, options, rows = _with_white_noise(given, samples, options, settings.real)
    if settings.rescales:
        inputs, options, unit = in_safe_units(inputs, options)
    if tone_blocks(inputs.B):
        parts = separate_with_tones(
            lambda rest: fit_and_split(rest, options, settings)[0],
            inputs,
            replace=settings.chooses_atoms,
        )
    else:
        parts, selection = fit_and_split(inputs, options, settings, selection)
    if settings.rescales:
        parts = in_given_units(parts, unit)
    return _as_measured(parts, given, rows, settings.real), selection


def _with_white_noise(
    inputs: Inputs, samples: Samples, options: Options, real: bool
) -> tuple[Inputs, Options, Gaps | None]:
    """The problem for one vector with one sigma, and the weights that the rows were given."""
    y, (seen, errors) = jax.tree.map(jnp.ravel, (inputs.y, samples))
    rows = None if seen is None else Gaps(seen)
    if errors is not None:
        rows, sigma = _whitening(seen, errors)
        options = options._replace(sigma=sigma)
    if rows is not None:
        # Without a sample the solve must fail, rather than pass for silence.
        y = jnp.where(jnp.any(rows.seen), rows.apply(y), jnp.nan)
    inputs = inputs._replace(y=y)
    if not real:
        return inputs._replace(X=_weighted(inputs.X, rows, seen is not None)), options, rows

    if inputs.column_norms is None and not (inputs.B.is_complex or isinstance(inputs.X, Dense)):
        # A real atom keeps its norm, for which X may have a closed form.
        whole = inputs._replace(X=_weighted(inputs.X, rows, True)).unified()
        inputs = inputs._replace(column_norms=column_norms(whole.X, whole.B, whole.dtype))
    inputs, both = as_real(inputs), jax.tree.map(lambda v: jnp.tile(v, 2), rows)
    if options.sigma is not None:
        # Each part of a complex measurement has half of its noise's variance.
        options = options._replace(sigma=options.sigma / math.sqrt(2))
    return inputs._replace(X=_weighted(inputs.X, both, True)), options, rows


def _as_measured(parts: Separation, given: Inputs, rows: Gaps | None, real: bool) -> Separation:
    """The separation of that problem, with the residual and sigma of the given measurements."""
    residual, sigma = parts.residual, parts.sigma
    assert residual is not None
    if real:
        residual, sigma = unstacked(residual), sigma * math.sqrt(2)
    if rows is not None and rows.gains is not None:
        residual = scaled(residual, reciprocal(rows.gains))
    shape = given.y.shape if given.y.shape == given.B.signal_shape else (-1,)
    return dataclasses.replace(parts, residual=residual.reshape(shape), sigma=sigma)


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
