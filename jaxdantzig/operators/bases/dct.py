"""The cosine basis, computed with one FFT (Makhoul's method).

Let v list the even samples of x, then the odd ones backwards, and let V be its DFT. With
t_k = exp(-i pi k / 2p), the coefficients are c_k = s_k Re(t_k V_k). Conversely, for k > 0,
t_k V_k = (c_k - i c_(p-k)) / s_k.

If p is even, V also comes from the DFT Z of the half as long v_0 + i v_1, v_2 + i v_3, ...:

    2 V_k = (Z_k + conj Z_(-k)) - i t_k^4 (Z_k - conj Z_(-k)),
    2 Z_k = (V_k + V_(k + p/2)) + i conj(t_k)^4 (V_k - V_(k + p/2)).

For one vector on a CPU that is faster than a real FFT. Nothing is computed from indices alone,
because XLA would move it out of the solver's loops into kernels and buffers of its own.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.bases.fft import fft, turn
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.traits import Traits
from jaxdantzig.support.arrays import by_parts
from jaxdantzig.support.pytree import pytree, set_fields
from jaxdantzig.support.vectors import pad


@pytree
class DCT(GridOperator):
    """The inverse orthonormal DCT-II: atom k is s_k cos(pi k (2j + 1) / 2p) at sample j.

    Here s_0 = sqrt(1 / p) and every other s_k = sqrt(2 / p). If `p` is an image's shape, the
    atoms are products of one such atom for each axis.
    """

    def __init__(self, p: Size) -> None:
        set_fields(self, grid=as_grid(p))

    @property
    def is_unitary(self) -> bool:
        return True

    @property
    def traits(self) -> Traits:
        return super().traits._replace(constant=self.constant_atom)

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
    angle = -np.pi / (2 * p)
    # XLA plans a real FFT anew on every call, which costs little once many vectors share it.
    if p % 2 or math.prod(x.shape[:-1]) >= 8:
        v = jnp.concatenate([x[..., ::2], jnp.flip(x[..., 1::2], -1)], -1)
        z = _scaled(turn(jnp.fft.rfft(v), angle), p**-0.5, (2 / p) ** 0.5)
        return jnp.concatenate([z.real, -jnp.flip(z.imag[..., 1 : (p + 1) // 2], -1)], -1)
    v = _joined(x[..., ::2], jnp.flip(x[..., 1::2], -1), -2)
    Z = fft(lax.complex(v[..., ::2], v[..., 1::2]))
    mirrored = _choose_first(Z, _backwards(Z)).conj()
    even, odd = turn(Z + mirrored, angle), turn(Z - mirrored, 5 * angle)
    # Z has period p/2, and over that t_k turns by -pi/4 and t_k^4 changes sign.
    low, high = (even - 1j * odd).real, ((-1j) ** 0.5 * (even + 1j * odd)).real
    return _joined(_scaled(low, 0.5**0.5, 1), high, -2) * (2 * p) ** -0.5


@jax.jit
def _synthesise(c: Array) -> Array:
    p = c.shape[-1]
    angle, half = np.pi / (2 * p), p // 2
    if p % 2:
        z = lax.complex(c[..., : half + 1], -_backwards(c[..., p - half - 1 :]))
        v = jnp.fft.irfft(turn(_scaled(z, p**0.5, (p / 2) ** 0.5), angle), p)
        return _joined(v[..., : p - half], jnp.flip(v[..., half:], -1), -1)[..., :p]
    # V_k and V_(k + p/2), but for their common factor conj(t_k) sqrt(p / 2).
    low = lax.complex(_scaled(c[..., :half], 2**0.5, 1), -_backwards(c[..., half:]))
    high = 1j**0.5 * lax.complex(c[..., half:], -jnp.flip(c[..., 1 : half + 1], -1))
    Z = (p / 8) ** 0.5 * (turn(low + high, angle) + 1j * turn(low - high, 5 * angle))
    z = fft(Z, inverse=True)
    v = _joined(z.real, z.imag, -1)
    return _joined(v[..., :half], jnp.flip(v[..., half:], -1), -1)


def _energies(w: Array) -> Array:
    """sum_j w_j s_k^2 cos^2(a) with a = pi k (2j + 1) / 2p, through 2 cos^2(a) = 1 + cos(2a)."""
    p = w.shape[-1]
    return _scaled(w.sum(-1, keepdims=True) + turn(fft(w), -np.pi / p).real, 0.5 / p, 1 / p)


def _joined(a: Array, b: Array, axis: int) -> Array:
    """a then b if axis is -2, or a and b interleaved if it is -1.

    XLA fuses this selection into a quick loop, as it does not a concatenation.
    """
    a, b = jnp.expand_dims(a, axis), jnp.expand_dims(b, axis)
    is_a = np.array([True, False]).reshape([2 if k == axis else 1 for k in range(-a.ndim, 0)])
    return jnp.where(is_a, a, b).reshape(*a.shape[:-2], 2 * math.prod(a.shape[-2:]))


def _backwards(v: Array) -> Array:
    """v_(-k), with zero at k = 0."""
    return pad(jnp.flip(v[..., 1:], -1), -1, 1, 0)


def _choose_first(first: Array, rest: Array) -> Array:
    """The entry k = 0 from one array, and the others from another."""
    return jnp.where(jnp.broadcast_to(np.arange(rest.shape[-1]) == 0, rest.shape), first, rest)


def _scaled(v: Array, first: float, rest: float) -> Array:
    return _choose_first(first * v, rest * v)
