"""Elementwise and vector arithmetic that the methods share, for real and complex data."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")


def squared(v: Array) -> Array:
    """|v|^2, elementwise."""
    return v.real**2 + v.imag**2 if jnp.iscomplexobj(v) else v**2


def inner(a: Array, b: Array) -> Array:
    """Re<a, b>."""
    return jnp.sum((a.conj() * b).real)


def reciprocal(v: Array) -> Array:
    """1 / v, and 0 with a zero derivative where v is 0."""
    return jnp.where(v == 0, 0, 1 / jnp.where(v == 0, 1, v))


def safe_sqrt(v: Array) -> Array:
    """The square root, with a zero derivative where v is 0."""
    return jnp.where(v == 0, 0, jnp.sqrt(jnp.where(v == 0, 1, v)))


def times(v: Array, factors: ArrayLike) -> Array:
    """v times factors that have only its trailing axes, which strict rank promotion refuses."""
    return v * (jnp.broadcast_to(factors, v.shape) if 0 < jnp.ndim(factors) < v.ndim else factors)


def scaled(v: Array, factors: ArrayLike) -> Array:
    """`times` for real factors, without the complex product that strict promotion refuses."""
    if jnp.iscomplexobj(v):
        return lax.complex(times(v.real, factors), times(v.imag, factors))
    return times(v, factors)


def pad(x: Array, axis: int, before: int, after: int) -> Array:
    """x with zeros at the ends of an axis. A negative number of them cuts entries off."""
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (before, after, 0)
    return lax.pad(x, jnp.zeros((), x.dtype), widths)


def phase(v: Array) -> Array:
    """v / |v|, and 0 where v is 0."""
    return scaled(v, reciprocal(jnp.abs(v))) if jnp.iscomplexobj(v) else jnp.sign(v)


def soft_threshold(v: Array, threshold: ArrayLike) -> Array:
    """The proximity operator of threshold * |.|: shrink each modulus, keep each phase."""
    if not jnp.iscomplexobj(v):
        return jnp.maximum(jnp.abs(v) - threshold, 0) * jnp.sign(v)
    # `abs` guards against overflow, and takes several times as long.
    size = jnp.sqrt(squared(v))
    shrink = jnp.where(size <= threshold, 0, 1 - threshold * reciprocal(size))
    return lax.complex(shrink * v.real, shrink * v.imag)


def largest(scores: Array, count: int) -> Array:
    """The indices of the `count` highest scores, best first."""
    # XLA's CPU backend selects in float32 but sorts the whole array in any other dtype.
    return lax.top_k(scores.astype(jnp.float32), count)[1]


def choose(condition: Array, a: Tree, b: Tree) -> Tree:
    """`a` if the condition holds, else `b`, for any two pytrees of one structure."""
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
