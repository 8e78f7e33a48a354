"""Peaks off the grid: their shapes, and the Gauss-Newton steps that fit those.

A peak is a Gaussian, convolved with an exponential tail and with a Lorentzian. So it may be the
exponentially modified Gaussian of chromatography, or the Voigt profile of spectroscopy. With
z = frequency * width, the logarithm of its spectrum is

    i a z - log(1 + i a z) - (1 - a^2 - wings) z^2 / 2 - wings |z|,   where a^3 = skew.

The tail moves neither its mean nor its variance. Skew and wings stay 0 unless they are significant.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.series.blocks import Peaks

PARAMETERS = 4  # The centre, the logarithm of the width, the skew and the wings.
# The most that a round changes each, with the centre in widths. More arrives sooner, or leaves the
# range in which a peak is linear in them.
REACH = np.array([0.5, 0.4, 0.25, 0.3])
SHAPE_COST = 8.0  # In deviance, for skew or wings. Less follows faint tails, and more noise.
_TAILED = 0.15  # From this skew on, a peak is more nearly linear in its tail than in its skew.
_MOST_SKEW = 0.92  # The tail is then four times as long as the Gaussian is wide.


class Forms(NamedTuple):
    """The parameters of each peak in a row, and which of them are being fitted."""

    values: Array
    is_free: Array

    @classmethod
    def gaussian(cls, centre: Array, width: Array) -> "Forms":
        values = jnp.column_stack([centre, jnp.log(width), 0 * width, 0 * width])
        return cls(values, jnp.broadcast_to(np.arange(PARAMETERS) < 2, values.shape))

    @property
    def centre(self) -> Array:
        return self.values[:, 0]

    @property
    def width(self) -> Array:
        return jnp.exp(self.values[:, 1])


class _Spectra(NamedTuple):
    """For each peak: z, a, the Gaussian's share of the variance, and the spectrum without it."""

    z: Array
    a: Array
    core: Array
    rest: Array


def _grid(blocks: list[Peaks]) -> tuple[int, int]:
    """Points for each sample, which keep narrow peaks from aliasing, and the size of the FFT."""
    p, widths = blocks[0].p, [width for block in blocks for width in block.widths]
    fineness = min(math.ceil(2 / min(widths)), 8)
    return fineness, 2 ** math.ceil(math.log2(fineness * (p + max(p / 2, 8 * max(widths)))))


def _spectra(forms: Forms, fineness: int, size: int) -> _Spectra:
    centre, _, skew, wings = (v[:, None] for v in forms.values.T)
    k, width, a = (
        jnp.arange(size // 2 + 1, dtype=jnp.uint32)[None],
        forms.width[:, None],
        jnp.cbrt(skew),
    )
    turn = 2 * np.pi / size
    z = turn * fineness * k.astype(a.dtype) * width
    # Whole turns are removed in integers, as the phase of a late peak would round badly.
    whole, part = jnp.divmod(fineness * centre, 1)
    delay = (k * whole.astype(jnp.uint32) % size).astype(a.dtype) + k.astype(a.dtype) * part
    area = math.sqrt(2 * math.pi) * fineness * width
    rest = jnp.exp(lax.complex(jnp.log(area) - wings * z, a * z - turn * delay))
    return _Spectra(z, a, 1 - a**2 - wings, rest / lax.complex(jnp.ones_like(z), a * z))


def _gaussian(z: Array, variance: Array) -> Array:
    # Tiny numbers are cut to 0, as their products are slow.
    exponent = variance * z**2 / 2
    return lax.complex(jnp.where(exponent < 30, jnp.exp(-exponent), 0), jnp.zeros_like(z))


def columns(blocks: list[Peaks], forms: Forms) -> Array:
    """Peaks with the area of a Gaussian of height 1, and their derivative by each parameter."""
    fineness, size = _grid(blocks)
    z, a, core, rest = _spectra(forms, fineness, size)
    zero, one, lag = jnp.zeros_like(z), jnp.ones_like(z), z**2 / (1 + (a * z) ** 2)
    wings = forms.values[:, 3:]
    real = [one, zero, 1 - core * z**2 - wings * z - a**2 * lag, a * z**2 * lag / 3, z**2 / 2 - z]
    imaginary = [zero, -z, a**3 * z * lag, z * lag / 3, zero]
    spectra = lax.complex(jnp.stack(real), jnp.stack(imaginary)) * (rest * _gaussian(z, core))[None]
    return jnp.fft.irfft(spectra, size)[..., : fineness * blocks[0].p : fineness]


def profiles(block: Peaks, forms: Forms, heights: Array) -> Array:
    """The coefficients of the narrowest atoms that make peaks of each row of heights."""
    fineness, size = _grid([block])
    z, _, core, rest = _spectra(forms, fineness, size)
    least, width = block.widths[0], forms.width[:, None]
    spectra = rest * _gaussian(z, jnp.maximum(core - (least / width) ** 2, 0.3 / width**2))
    rows = jnp.fft.irfft(heights.astype(spectra.dtype) @ spectra, size)
    return rows[:, : fineness * block.p : fineness].clip(0) / (math.sqrt(2 * math.pi) * least)


def _curved(values: Array, steps: Array) -> Array:
    """The values after a step that is straight in the Gaussian's centre and width and in the tail.

    A step that is straight in the moments would shift the sharp edge of a tailing peak.
    """
    (centre, size, skew, _), (shift, growth, more, _) = values.T, steps.T
    is_tailed = (jnp.abs(skew) > _TAILED) & (more != 0)
    a = jnp.where(is_tailed, jnp.cbrt(skew), 0.5)
    # All of these are in units of the old width.
    longer = a * growth + more / (3 * a**2)
    wider = (growth - a * longer) / (1 - a**2)
    share = 1 / jnp.maximum(jnp.maximum(jnp.abs(longer / a), jnp.abs(wider)) / float(REACH[1]), 1)
    tail = a + share * longer
    width = jnp.hypot(tail, jnp.sqrt(1 - a**2) * (1 + share * wider))
    moved = [centre + share * shift, size + jnp.log(width), (tail / width) ** 3]
    straight = values + steps
    return jnp.where(is_tailed[:, None], jnp.column_stack([*moved, straight[:, 3]]), straight)


def slid(forms: Forms, steps: Array, errors: Array, bounds: Array, p: int) -> tuple[Forms, Array]:
    """The forms after a step, and that step as it was taken.

    For a parameter that is held, `steps` has the one that it would take, which may set it free.
    `errors` are their standard errors, and `bounds` has each peak's least and most width.
    """
    values, is_free = forms
    units = jnp.where(np.arange(PARAMETERS)[None] == 0, forms.width[:, None], 1)
    ratios = jnp.abs(steps) / jnp.asarray(REACH, steps.dtype)[None]
    longest = jnp.max(jnp.where(is_free, ratios, 0), axis=1, keepdims=True)
    wanted = values + units * steps / jnp.maximum(jnp.where(is_free, longest, ratios), 1)
    wanted = jnp.where(is_free, _curved(values, jnp.where(is_free, wanted - values, 0)), wanted)
    is_shape = np.arange(PARAMETERS)[None] >= 2
    is_faint = is_shape & ((values + steps) ** 2 < SHAPE_COST * errors**2)

    def within(v: Array) -> Array:
        """The bound on the width is for the peak without its tail."""
        skew = v[:, 2].clip(-_MOST_SKEW, _MOST_SKEW)
        core = 1 - jnp.cbrt(skew) ** 2
        width = v[:, 1].clip(jnp.log(bounds[:, 0]), jnp.log(bounds[:, 1] * lax.rsqrt(core)))
        return jnp.column_stack([v[:, 0].clip(0, p - 1), width, skew, v[:, 3].clip(0, core)])

    after = within(jnp.where(is_faint, 0, jnp.where(is_free, wanted, values)))
    goes_on = ~is_faint & (within(wanted) == wanted)
    return Forms(after, jnp.asarray(goes_on)), (after - values) / units
