"""`fill_gaps`: a second estimate of missing samples, from the local spectrum of the first.

A sparse fit gives no weight to the many faint atoms that make up an attack or a texture. Here every
coefficient of the short-time DFT is taken for Gaussian, with the variance that it and its
neighbours have in the first estimate, and the missing samples get their most likely values.
"""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Gabor, as_operator
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.traits import Traits
from jaxdantzig.separation.channels import Layout, read_measurements
from jaxdantzig.separation.observations.spelling import without_factors
from jaxdantzig.support.arrays import is_concrete, require_finite
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local
from jaxdantzig.support.vectors import reciprocal, scaled, squared

# No variance is under this share of the mean. Less trusts silence more, and slows the solve.
_LEAST_VARIANCE = 1e-8
# More steps, or a smaller residual, cost transforms and move the samples ever less.
_MOST_STEPS, _TOL = 40, 1e-4


def fill_gaps(
    signal: Any, observed: Any, dictionary: Any, *, channel_axis: int | None = None
) -> Array:
    """Estimate the missing samples of a recording or a picture again, and keep the others.

    It improves on `separate` where the signal is only compressible, as recordings are, and does
    harm where it is exactly sparse. Nothing certifies it. It works under `jit`, `vmap` and `jvp`.

    Args:
        signal: A first estimate with no gaps, such as the `signal` of `separate`. Without noise,
            put the observed samples back into it.
        observed: Booleans in the shape of `signal` or of one channel, false where a sample is
            missing.
        dictionary: A `Gabor` frame for the whole signal, or a dictionary whose `Gabor` blocks are
            used. The longest window must be several times as long as a gap.
        channel_axis: As for `separate`.
    """
    B = as_operator(dictionary, "dictionary")
    frames = tuple(cast(Gabor, b) for b in leaves(without_factors(B)[0]) if _is_windowed(b.traits))
    if not frames:
        raise ValueError(f"dictionary must have a Gabor block, but is {B!r}")
    if observed is None:
        raise TypeError("observed must say which samples are missing, but is None")
    if is_concrete(signal):
        require_finite(signal, "signal, the first estimate from `separate`,")
    signal, observed, layout = read_measurements(signal, observed, channel_axis, False, B)
    if signal.size != layout.channels * B.shape[0]:
        raise ValueError(
            f"signal has shape {signal.shape}, but the dictionary is for signals of shape "
            f"{B.signal_shape}. For a long recording, pass Gabor(len(signal), window)."
        )
    return _fill_channels(signal, observed, frames, layout)


def _is_windowed(traits: Traits) -> bool:
    """Whether the atoms are a short-time DFT's, which alone are both complex and redundant."""
    return traits.is_normalised and all(b.is_redundant and b.is_complex for b in traits.bands)


@eager_jit(lambda signal: signal.size, "layout")
def _fill_channels(
    signal: Array, observed: Array, frames: tuple[Gabor, ...], layout: Layout
) -> Array:
    rows = layout.rows(signal)
    flat = (layout.channels, -1)
    missing = jnp.broadcast_to(~layout.rows(observed), rows.shape).reshape(flat)
    filled = jax.vmap(_fill, (0, 0, None))(rows.reshape(flat), missing, frames)
    return layout.restored(filled.reshape(rows.shape))


@local
def _fill(x: Array, missing: Array, frames: tuple[Gabor, ...]) -> Array:
    """Minimise the sum of |coefficient|^2 / variance over the missing samples."""
    peak = jnp.max(jnp.abs(x))
    unit = scaled(x, reciprocal(peak))
    precisions = [_precisions(frame, unit) for frame in frames]
    pairs = list(zip(frames, precisions, strict=True))
    scale = jax.lax.rsqrt(sum(_diagonal(frame, precision) for frame, precision in pairs))

    def slope(v: Array) -> Array:
        terms = (f.apply(scaled(f.apply_adjoint(v), precision)) for f, precision in pairs)
        total = functools.reduce(jnp.add, terms)
        return scaled(total if jnp.iscomplexobj(x) else jnp.real(total), scale)

    move = conjugate_gradients(
        lambda v: slope(scaled(v, scale)), -slope(unit), missing, _TOL, _MOST_STEPS
    )
    return jnp.where(missing, x + scaled(move.x, scale * peak), x)


def _precisions(frame: Gabor, x: Array) -> Array:
    """1 over each coefficient's power, averaged with its neighbours' along every axis."""
    power = squared(frame.apply_adjoint(x)).reshape(frame.layout)
    for axis, size in enumerate(frame.layout):
        widths = [(int(k == axis),) * 2 for k in range(power.ndim)]
        wide = jnp.pad(power, widths, "wrap" if axis % 2 else "edge")  # Bins form a circle.
        before, after = (jax.lax.slice_in_dim(wide, k, k + size, axis=axis) for k in (0, 2))
        power = power / 2 + (before + after) / 4
    least = _LEAST_VARIANCE * jnp.mean(power)
    return 1 / (power.ravel() + jnp.where(least > 0, least, 1))


def _diagonal(frame: Gabor, precisions: Array) -> Array:
    """For each sample, the sum over the atoms of its squared entry times the precision."""
    samples = jax.ShapeDtypeStruct(frame.shape[:1], precisions.dtype)
    return jax.linear_transpose(frame.energies, samples)(precisions)[0]
