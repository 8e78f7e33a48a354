"""Estimates of the squared column norms of a matrix M that is known only by its products.

For a random probe z with E[z z^H] = I, the mean of |z @ m|^2 is ||m||^2. Random signs serve any M,
but their errors differ from one column to the next. Where neighbouring columns are nearly equal,
as in a blur, that decides which of them is chosen. A sinusoid has the same |z @ m| for every shift
of m, so its errors are shared, and a few exact columns take them out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.support.vectors import reciprocal, squared

PROBES = 64  # Of each kind. The signs' estimate has a relative variance of at most 2 / PROBES.
_EXACT_COLUMNS = 16  # In all, but a band has at least the next number. Each costs a product.
_LEAST_IN_A_BAND = 5
# The sinusoids' estimate is kept for a band if its mean squared distance from the signs' is at
# most this many of those variances, and then for each column that is within the second factor.
# Lower values refuse a good estimate by chance, and higher ones admit a poor one.
_VARIANCES, _OUTLIER = 2.5, 3.0

# The sum of |z @ M|^2 over so many probes z, which a function makes from their indices.
Sensed = Callable[[int, Callable[[Array], Array]], Array]


def by_signs(sensed: Sensed, n: int, real: np.dtype) -> Array:
    """The estimate from random signs, which are the same on every call."""

    def signs(index: Array) -> Array:
        return jax.random.rademacher(jax.random.fold_in(jax.random.key(0), index), (n,), real)

    return sensed(PROBES, jax.vmap(signs)) / PROBES


def by_sinusoids(
    sensed: Sensed, column: Callable[[Array], Array], sizes: list[int], rough: Array
) -> Array:
    """The estimate from sinusoids where it agrees with `rough`, that from signs, and else that.

    It is exact for columns that are multiples of shifts of one another. `sizes` are the lengths of
    the bands in which they may be, and `column(j)` is a column of M.
    """
    starts, count = np.cumsum([0, *sizes[:-1]]), max(_EXACT_COLUMNS // len(sizes), _LEAST_IN_A_BAND)
    # Multiples of the golden ratio spread evenly, and fall in step with no row of an image.
    spread = np.arange(1, count + 1) * (5**0.5 - 1) / 2 % 1
    chosen = (starts[:, None] + np.outer(sizes, spread)).astype(np.int32)
    n = jax.eval_shape(column, chosen[0, 0]).size

    def measure(power: Array, index: Array) -> tuple[Array, Array]:
        own = squared(jnp.fft.fft(column(index), norm="ortho")).astype(rough.dtype)
        return power + lax.stop_gradient(own * reciprocal(own.sum())), own.sum()

    power, exact = lax.scan(measure, jnp.zeros(n, rough.dtype), chosen.ravel())
    fine = sensed(PROBES, _sinusoids(power))
    ratios = exact.reshape(chosen.shape) * reciprocal(fine[chosen])
    bands = zip(jnp.split(fine, starts[1:]), ratios, jnp.split(rough, starts[1:]), strict=True)
    return jnp.concatenate([_checked(f * _median(ratio), r) for f, ratio, r in bands])


def _sinusoids(power: Array) -> Callable[[Array], Array]:
    """Cosines and sines, by stratified importance sampling of the columns' power spectrum."""
    n = len(power)
    power = (power + jnp.roll(power[::-1], 1))[: n // 2 + 1]
    total = jnp.cumsum(power)
    quantiles = (jnp.arange(PROBES // 2, dtype=power.dtype) + 0.5) / (PROBES // 2)
    bins = jnp.searchsorted(total, quantiles * total[-1])
    amplitudes = jnp.sqrt(reciprocal(power[bins]))

    def probe(index: Array) -> Array:
        wave = jnp.fft.ifft(jax.nn.one_hot(bins[index // 2], n, dtype=power.dtype), norm="ortho")
        return amplitudes[index // 2] * jnp.where(index % 2 == 0, wave.real, wave.imag)

    return jax.vmap(probe)


def _median(ratios: Array) -> Array:
    """Of those that are not zero, as a zero column says nothing."""
    return jnp.sort(ratios, descending=True)[jnp.count_nonzero(ratios) // 2]


def _checked(fine: Array, rough: Array) -> Array:
    distance = jnp.abs(jnp.log(lax.stop_gradient(fine * reciprocal(rough))))
    limit = float(np.log(_OUTLIER))
    spread = jnp.mean(jnp.minimum(distance, limit) ** 2, where=rough > 0)
    return jnp.where((spread <= _VARIANCES * 2 / PROBES) & (distance < limit), fine, rough)
