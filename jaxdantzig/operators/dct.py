"""The cosine basis, computed with one complex FFT (Makhoul's method).

Let v list the even samples of x, then the odd ones backwards, and let V be its DFT. With
t_k = exp(-i pi k / 2p), the coefficients are c_k = s_k Re(t_k V_k). Conversely, for k > 0,
t_k V_k = (c_k - i c_(p-k)) / s_k.

If p is even, V comes from the DFT Z of the half as long v_0 + i v_1, v_2 + i v_3, ...:

    2 V_k = (Z_k + conj Z_(-k)) - i t_k^4 (Z_k - conj Z_(-k)),
    2 Z_k = (V_k + V_(k + p/2)) + i conj(t_k)^4 (V_k - V_(k + p/2)).

On a CPU that is faster than XLA's real FFT. Samples are reordered by gathers, which XLA fuses
into one quick loop on each side of the FFT; with concatenations it does not.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig._arrays import by_parts
from jaxdantzig._pytree import pytree
from jaxdantzig.operators.arguments import Size
from jaxdantzig.operators.basis import Basis
from jaxdantzig.operators.fft import fft, phases, times
from jaxdantzig.operators.selection import take


@pytree
class DCT(Basis):
    """The inverse orthonormal DCT-II: atom k is s_k cos(pi k (2j + 1) / 2p) at sample j.

    Here s_0 = sqrt(1 / p) and every other s_k = sqrt(2 / p). If `p` is an image's shape, the
    atoms are products of one such atom for each axis.
    """

    def __init__(self, p: Size) -> None:
        super().__init__(p)

    def apply(self, v: Array) -> Array:
        return by_parts(lambda part: self._along_axes(_synthesise, part), v)

    def apply_adjoint(self, u: Array) -> Array:
        return by_parts(lambda part: self._along_axes(_analyse, part), u)

    def energies(self, w: Array) -> Array:
        energies = self._along_axes(_energies, w)
        # The FFT leaves rounding errors where an atom vanishes on every weighted sample.
        return jnp.where(energies <= 8 * jnp.finfo(w.dtype).eps * jnp.mean(w), 0, energies)

    def _along_axes(self, transform: Callable[[Array], Array], v: Array) -> Array:
        image = self.on_grid(v)
        for axis in self.axes:
            image = transform(image.swapaxes(axis, -1)).swapaxes(axis, -1)
        return image.reshape(v.shape)


@jax.jit
def _analyse(x: Array) -> Array:
    p = x.shape[-1]
    angle, half = -np.pi / (2 * p), p // 2
    k = jnp.arange(p, dtype=jnp.int32)
    order = jnp.minimum(2 * k, 2 * (p - k) - 1)
    if p % 2:
        return times(times(fft(take(x, order)), phases(p, angle, x.dtype)).real, _scales(p, x))
    Z = fft(lax.complex(take(x, order[::2]), take(x, order[1::2])))
    mirrored = take(Z, jnp.where(k[:half] == 0, 0, half - k[:half])).conj()
    even = times(Z + mirrored, phases(half, angle, x.dtype))[..., None, :]
    odd = times(Z - mirrored, phases(half, 5 * angle, x.dtype))[..., None, :]
    # Z has period p/2, and over that t_k turns by -pi/4 and t_k^4 changes sign.
    low, high = (even - 1j * odd).real, ((-1j) ** 0.5 * (even + 1j * odd)).real
    halves = jnp.where(jnp.arange(2)[:, None] == 0, low, high)
    return times(halves.reshape(x.shape), _scales(p, x) / 2)


@jax.jit
def _synthesise(c: Array) -> Array:
    p = c.shape[-1]
    angle, half = np.pi / (2 * p), p // 2
    j = jnp.arange(p, dtype=jnp.int32)
    place = jnp.where(j & 1, p - 1 - (j >> 1), j >> 1)
    if p % 2:
        return take(fft(times(c, _scales(p, c) * phases(p, -angle, c.dtype))).real, place)
    # V_k and V_(k + p/2), but for their common factor conj(t_k) sqrt(p / 2).
    k, eighth = j[:half], 1j**0.5
    low = lax.complex(c[..., :half], -take(c, jnp.where(k == 0, 0, p - k)))
    low = jnp.where(jnp.broadcast_to(k == 0, low.shape), eighth * low, low)
    high = eighth * lax.complex(c[..., half:], -take(c, half - k))
    t, t5 = phases(half, angle, c.dtype), phases(half, 5 * angle, c.dtype)
    z = fft((p / 8) ** 0.5 * (times(low + high, t) + 1j * times(low - high, t5)), inverse=True)
    pair = take(z, place >> 1)
    return jnp.where(jnp.broadcast_to(place & 1, c.shape), pair.imag, pair.real)


def _scales(p: int, like: Array) -> Array:
    """s_k."""
    return jnp.where(jnp.arange(p) == 0, (1 / p) ** 0.5, (2 / p) ** 0.5).astype(like.dtype)


def _energies(w: Array) -> Array:
    """sum_j w_j s_k^2 cos^2(a) with a = pi k (2j + 1) / 2p, through 2 cos^2(a) = 1 + cos(2a)."""
    p = w.shape[-1]
    cosines = times(fft(w), phases(p, -np.pi / p, w.dtype)).real
    return times(w.sum(-1, keepdims=True) + cosines, _scales(p, w) ** 2 / 2)
