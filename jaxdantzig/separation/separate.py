"""`separate`: solve, refit, and split the signal into named components."""

import dataclasses
import math
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxdantzig.methods.interface import Method
from jaxdantzig.operators import Operator, as_operator
from jaxdantzig.separation.channels import Layout, read_measurements
from jaxdantzig.separation.findings import reported
from jaxdantzig.separation.observations.corruption import read_limits
from jaxdantzig.separation.observations.noise import as_real
from jaxdantzig.separation.observations.spelling import without_factors
from jaxdantzig.separation.options import Options, Refit, Samples, Settings, read_flag, read_options
from jaxdantzig.separation.pipeline import (
    all_channels,
    can_stop_at_pruning,
    choose_estimator,
    suited_to,
)
from jaxdantzig.separation.resolution import report_resolution
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tables import with_names
from jaxdantzig.separation.tones.catalogue import in_shared_sizes
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.solver.inputs import Inputs, read_model
from jaxdantzig.solver.positive import read_positive
from jaxdantzig.solver.reporting import report
from jaxdantzig.support.arrays import as_array, is_concrete, real_dtype
from jaxdantzig.support.eager import is_eager


def separate(
    X: Any,
    y: Any,
    dictionary: Any = None,
    *,
    sigma: ArrayLike | None = None,
    delta: ArrayLike | Literal["auto"] | None = None,
    method: Method | None = None,
    refit: Refit | None = "auto",
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    weights: Any = None,
    column_norms: Any = None,
    positive: Any = False,
    observed: Any = None,
    channel_axis: int | None = None,
    real: bool = False,
    sample_sigma: Any = None,
    joint: bool = False,
    error_bars: bool = False,
    outliers: bool = False,
    clip: tuple[ArrayLike | None, ArrayLike | None] | None = None,
) -> Separation:
    """Recover a signal from y = X signal + noise, and split it by the dictionary's blocks.

    Args:
        X: The sensing matrix or operator, or `None` where y is the signal's samples.
        y: The measurements.
        dictionary: A `Dictionary` of named blocks. Any other matrix or operator is one block,
            named "signal". The tones of a `Tones` block are moved off its grid.
        sigma: The standard deviation of the noise in y. By default it follows from `delta`, and
            without `delta` it is estimated.
        delta: By default sigma * sqrt(2 ln q). The default refit hardly depends on it. For the
            other refits, "auto" lowers it where the signal is not clearly sparse.
        method: As for `solve`. With the default refit, this and `tol` change only `solution`.
        refit: "prune" fits the significant atoms by least squares; "auto" does so where the signal
            is clearly sparse, and else gives the posterior mean under variances learned from the
            data; "paper" is the paper's fit on the whole support; "none" keeps the selector's own.
        tol: As for `solve`, except that with the default method and refit the solve by default
            stops once it has found the atoms, and reports `Status.ROUGH`.
        max_steps: As for `solve`.
        weights: As for `solve`. An atom of weight 0 is never pruned.
        column_norms: As for `solve`.
        positive: As for `solve` with `one_sided=True`. The refit keeps to it too.
        observed: Booleans in the shape of y or of one channel, false where a measurement is
            missing. y may hold anything there, such as NaN.
        channel_axis: The axis of y, first or last, that holds channels or colours. Each may have
            its own sigma and delta. With `X=None`, up to 8 channels are recognised from the
            dictionary's shape.
        real: Whether the signal is known to be real, though X or y is complex.
        sample_sigma: In place of `sigma`, the standard deviation of each measurement, in the shape
            of y or of one channel.
        joint: Whether the channels share their atoms. Otherwise each is separated on its own.
        error_bars: Whether to give standard errors, as `std`.
        outliers: Whether a few measurements may be grossly wrong. They come back as `outliers`.
        clip: The limits (low, high) at which the sensor saturates, of which either may be `None`.
            A measurement at a limit says only that the truth is beyond it.
    """
    X = None if X is None else as_operator(X, "X")
    B, factors = (
        (None, ()) if dictionary is None else without_factors(as_operator(dictionary, "dictionary"))
    )
    series = y if X is None else None
    y, observed, layout = read_measurements(y, observed, channel_axis, X is not None, B)
    inputs = _read_model(X, B, y, layout, weights, column_norms)
    real = _read_real(real, inputs)
    solved = jax.eval_shape(as_real, inputs) if real else inputs
    positive = read_positive(positive, inputs.B, solved.dtype)
    inputs = inputs._replace(positive=positive, one_sided=positive)
    options, settings = read_options(
        solved._replace(positive=positive),
        layout,
        sigma=sigma,
        delta=delta,
        method=method,
        refit=refit,
        tol=tol,
        max_steps=max_steps,
    )
    flags = {"joint": joint, "error_bars": error_bars, "outliers": outliers}
    settings = settings._replace(real=real, **{k: read_flag(v, k) for k, v in flags.items()})  # type: ignore[arg-type]
    if settings.joint and layout.axis is None:
        raise ValueError("joint=True needs channels: name their axis of y with channel_axis")
    samples = Samples(observed, _read_sample_sigma(sample_sigma, sigma, inputs, observed, layout))
    options = options._replace(samples=samples, limits=read_limits(clip, inputs), factors=factors)

    settings = suited_to(inputs.B, y, observed, layout, settings)
    parts = in_shared_sizes(_in_steps, inputs, options, settings, layout)
    report(inputs, parts.solution.status, parts.solution.error)
    report_resolution(parts, y)
    return with_names(_without_padding(reported(parts)), inputs.B, series)


def _in_steps(inputs: Inputs, options: Options, settings: Settings, layout: Layout) -> Separation:
    """An eager call compiles the learned fit only once the pruned one has proved not to do."""
    estimator = choose_estimator(inputs, options, settings)
    if can_stop_at_pruning(inputs, options, settings) and is_eager((inputs, options)):
        short = settings._replace(stops_at_pruning=True)
        parts = all_channels(inputs, options, short, estimator, layout)
        unfinished, *others = parts._findings
        if not np.asarray(unfinished.holds).any():
            return dataclasses.replace(parts, _findings=tuple(others))
        options = options._replace(resume=unfinished.values[0])
    return all_channels(inputs, options, settings, estimator, layout)


def _read_model(
    X: Operator | None, B: Operator | None, y: Array, layout: Layout, weights: Any, norms: Any
) -> Inputs:
    """The inputs, checked against one channel of y."""
    # A transform of a whole image, such as a blur or its k-space, keeps the image's shape.
    is_square = X is not None and B is not None and X.shape[0] == X.shape[1]
    images = [op.signal_shape for op in (X, B if is_square else None) if op is not None]
    shape = (math.prod(layout.shape),) if layout.shape in images else layout.shape
    return read_model(X, y, shape, B, weights, norms)


def _read_sample_sigma(
    value: Any, sigma: Any, inputs: Inputs, observed: Any, layout: Layout
) -> Array | None:
    """The errors in y's shape, or in that of one channel."""
    if value is None:
        return None
    if sigma is not None:
        raise ValueError("sigma and sample_sigma both give the noise level: pass only one")
    errors, shapes = as_array(value, "sample_sigma"), (inputs.y.shape, layout.shape)
    if jnp.iscomplexobj(errors):
        raise ValueError("sample_sigma must be real, but is complex")
    fitting = [s for s in shapes if [k for k in s if k != 1] == [k for k in errors.shape if k != 1]]
    if not fitting:
        raise ValueError(
            f"sample_sigma has shape {errors.shape}, but needs an entry for each measurement, in "
            f"the shape {' or '.join(map(str, dict.fromkeys(shapes)))}. For one level, pass sigma"
        )
    errors = errors.reshape(fitting[0]).astype(real_dtype(inputs.dtype))
    if is_concrete((errors, observed)):
        values = layout.rows(np.asarray(errors))
        is_seen = True if observed is None else layout.rows(np.asarray(observed))
        values, is_seen = np.broadcast_arrays(values, is_seen)
        if (bad := values[is_seen & ~(np.isfinite(values) & (values > 0))]).size:
            raise ValueError(
                f"sample_sigma must be positive and finite, but holds {bad[0]}. Leave such "
                "measurements out with `observed`"
            )
    return errors


def _read_real(real: Any, inputs: Inputs) -> bool:
    """Whether the measurements must be taken apart to keep the signal real."""
    real = read_flag(real, "real")
    for name, block in named_blocks(inputs.B).items() if real else ():
        if not block.conjugate_closed:
            raise ValueError(
                f"real=True needs atoms that are real or come in conjugate pairs, but those of "
                f"the block {name!r} are not known to"
            )
    return real and (inputs.X.is_complex or jnp.iscomplexobj(inputs.y))


def _without_padding(parts: Separation) -> Separation:
    """Where the tones found are concrete, cut the places that hold none in any channel."""
    if not parts.frequencies or not is_concrete((parts.frequencies, parts.amplitudes)):
        return parts
    frequencies, amplitudes = jax.device_get((parts.frequencies, parts.amplitudes))
    for name, found in frequencies.items():
        count = np.max(np.sum(~np.isnan(found), axis=-1))
        frequencies[name], amplitudes[name] = found[..., :count], amplitudes[name][..., :count]
    frequencies, amplitudes = jax.device_put((frequencies, amplitudes))
    return dataclasses.replace(parts, frequencies=frequencies, amplitudes=amplitudes)
