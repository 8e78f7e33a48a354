"""The cosine basis, computed with one real FFT of the same length (Makhoul's method).

List the even samples of x, then the odd ones backwards, and let V be the DFT of that. Then
z_k = s_k exp(-i pi k / 2p) V_k, for k up to p/2, holds two coefficients: c_k = Re z_k and
c_(p-k) = -Im z_k.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig._arrays import by_parts, with_precision
from jaxdantzig._pytree import pytree
from jaxdantzig.operators.arguments import Size
from jaxdantzig.operators.basis import Basis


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


def _turn(z: Array, angle: float, first: float, rest: float) -> Array:
    """z_k exp(i k angle), times `first` for k = 0 and `rest` for every other k."""
    k = np.arange(z.shape[-1])
    factors = np.where(k == 0, first, rest) * np.exp(1j * angle * k)
    return z * lax.expand_dims(with_precision(factors, z.dtype), range(z.ndim - 1))


def _analyse(x: Array) -> Array:
    p = x.shape[-1]
    folded = jnp.concatenate([x[..., ::2], jnp.flip(x[..., 1::2], -1)], -1)
    z = _turn(jnp.fft.rfft(folded), -np.pi / (2 * p), (1 / p) ** 0.5, (2 / p) ** 0.5)
    return jnp.concatenate([z.real, -jnp.flip(z.imag[..., 1 : (p + 1) // 2], -1)], -1)


def _synthesise(c: Array) -> Array:
    p = c.shape[-1]
    half = p // 2
    upper = jnp.concatenate([jnp.zeros_like(c[..., :1]), jnp.flip(c[..., p - half :], -1)], -1)
    z = _turn(lax.complex(c[..., : half + 1], -upper), np.pi / (2 * p), p**0.5, (p / 2) ** 0.5)
    folded = jnp.fft.irfft(z, p)
    pairs = jnp.stack([folded[..., : p - half], jnp.flip(folded[..., half:], -1)], -1)
    return pairs.reshape(*c.shape[:-1], -1)[..., :p]


def _energies(w: Array) -> Array:
    """sum_j w_j s_k^2 cos^2(t) with t = pi k (2j + 1) / 2p, through 2 cos^2(t) = 1 + cos(2t)."""
    p = w.shape[-1]
    return jnp.mean(w, -1, keepdims=True) + _turn(jnp.fft.fft(w), -np.pi / p, 0, 1 / p).real
