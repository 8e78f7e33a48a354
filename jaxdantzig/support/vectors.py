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


def scaled(v: Array, factor: ArrayLike) -> Array:
    """v times a real factor. Strict dtype promotion refuses `*` where v is complex."""
    return lax.complex(v.real * factor, v.imag * factor) if jnp.iscomplexobj(v) else v * factor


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
