"""Weights for the samples on peaks that stand far above the noise.

No family of shapes fits a real peak to a part in ten thousand. That misfit is smooth, so if it were
left as noise the fit would match only the finest detail, and trade area for a dip in the baseline.
As in Rocke and Lorenzato's model, a sample's error therefore grows with the peak that it lies on.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Operator
from jaxdantzig.operators.sensing.gaps import Gaps, measured_rows
from jaxdantzig.series.atoms import peak_spans
from jaxdantzig.series.model import Data
from jaxdantzig.series.noise import is_sampled
from jaxdantzig.support.vectors import pad, reciprocal

# A peak's shape is known to this share of its height. More is safer on odd shapes, and gives wider
# error bars, and a worse view of a faint peak on a tall one's flank.
_SHAPE_ERROR = 0.015
# In the widest widths: how far a peak rises above its baseline, and how far its misfit may be from
# the height that causes it. More of either weights down more of the baseline.
_REACH, _SPREAD = 4, 0.25
_LEAST_NOISE = 2e-5  # Of the tallest peak. With less, the weights would span too many digits.
_MEDIAN_BEND = 0.6745 * math.sqrt(6)  # The median size of a second difference of white noise.


def weighted(blocks: tuple[Operator, ...], data: Data) -> tuple[Data, Array]:
    """The data with its rows on tall peaks scaled down, and the factor of each row."""
    widths = [span.block.widths[1] for span in peak_spans(blocks)]
    if not (widths and is_sampled(data.X)):
        return data, jnp.ones_like(data.y)
    y, seen, gains = data.y, measured_rows(data.X), data.X.apply(jnp.ones_like(data.y))
    signal, scale = lax.stop_gradient((y * reciprocal(gains), gains))

    def dilated(v: Array, reach: float) -> Array:
        window = (2 * math.ceil(reach * max(widths)) + 1,)
        return lax.reduce_window(v, -jnp.inf, lax.max, window, (1,), "SAME")

    # The morphological opening is a rough baseline.
    baseline = dilated(-dilated(jnp.where(seen, -signal, -jnp.inf), _REACH), _REACH)
    heights = scale * dilated(jnp.where(seen, signal - baseline, 0), _SPREAD)
    least = _LEAST_NOISE * jnp.max(heights)
    noise = jnp.maximum(_noise(signal, scale, seen), least)
    factors = 1 / jnp.fmax(_SHAPE_ERROR * heights / noise, 1)
    # Where the shapes do fit, those rows show too little noise, so the others set a floor.
    floor = _noise(signal, scale, seen & (factors == 1))
    floor = jnp.maximum(jnp.where(jnp.any(factors < 1) & (data.sigma is None), floor, 0), least)
    data = data._replace(resolution=floor, is_white=noise == least)
    return data._replace(X=Gaps(seen, factors * gains), y=factors * y), factors


def _noise(signal: Array, scale: Array, seen: Array) -> Array:
    """Its level by the median second difference, or 0 if there is none."""
    bends = scale * jnp.abs(2 * signal - pad(signal, 0, 1, -1) - pad(signal, 0, -1, 1))
    is_whole = seen & pad(seen, 0, 1, -1) & pad(seen, 0, -1, 1)
    median = jnp.sort(jnp.where(is_whole, bends, jnp.inf))[jnp.sum(is_whole) // 2]
    return jnp.where(jnp.any(is_whole), median / _MEDIAN_BEND, 0)
