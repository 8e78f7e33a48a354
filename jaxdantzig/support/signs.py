"""Random signs for probes and draws, from a hash of their indices.

JAX's own generator is a loop, which takes longer to compile and to run than what these serve.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike


def signs(number: ArrayLike, like: Array) -> Array:
    """The draw of this number: signs of variance 1, in the shape and dtype of `like`."""
    stream = _mixed(jnp.asarray(number).astype(np.uint32) + np.uint32(1))
    bits = _mixed(_mixed(lax.iota(np.uint32, math.prod(like.shape))) + stream).reshape(like.shape)
    one = np.ones((), jnp.finfo(like.dtype).dtype)
    real, imaginary = (jnp.where(bits & np.uint32(2**k), one, -one) for k in (31, 30))
    return lax.complex(real, imaginary) * 0.5**0.5 if jnp.iscomplexobj(like) else real


def _mixed(x: Array) -> Array:
    """A bijection in which each bit depends on all, with the multipliers of MurmurHash3."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        x = (x ^ (x >> np.uint32(shift))) * np.uint32(factor)
    return x ^ (x >> np.uint32(16))
