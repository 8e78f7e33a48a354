"""Arithmetic in the cones {(t, v): |v| <= t} of real t and complex v, elementwise."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.support.vectors import phase, squared


def dot(a: Array, b: Array) -> Array:
    """The inner product of complex numbers as vectors in the plane."""
    return a.real * b.real + a.imag * b.imag


class Cone(NamedTuple):
    """Elements (t, v), inside the cone or not."""

    t: Array
    v: Array

    def plus(self, other: "Cone", times: Array | float = 1.0) -> "Cone":
        """self + times * other."""
        return Cone(self.t + times * other.t, self.v + times * other.v)

    def det(self) -> Array:
        """t^2 - |v|^2, which is positive inside the cone."""
        size = jnp.sqrt(squared(self.v))
        return (self.t - size) * (self.t + size)

    def times(self, other: "Cone") -> "Cone":
        """The Jordan product, whose unit is (1, 0)."""
        return Cone(self.t * other.t + dot(self.v, other.v), self.t * other.v + other.t * self.v)

    def over(self, other: "Cone") -> "Cone":
        """The x with other.times(x) = self."""
        t = (other.t * self.t - dot(other.v, self.v)) / other.det()
        return Cone(t, (self.v - t * other.v) / other.t)

    def boost(self, w: "Cone", scale: Array) -> "Cone":
        """Apply the hyperbolic rotation that takes (1, 0) to w, where det w = 1, and scale."""
        along = dot(w.v, self.v)
        v = self.v + (self.t + along / (1 + w.t)) * w.v
        return Cone(scale * (w.t * self.t + along), scale * v)

    def inverse_reach(self, step: "Cone") -> Array:
        """1 / the longest multiple of the step that stays in the cone; not positive if all do."""
        scale = 1 / jnp.sqrt(self.det())
        seen = step.boost(Cone(scale * self.t, -scale * self.v), scale)
        return jnp.sqrt(squared(seen.v)) - seen.t


def centred(difference: Cone, mu: Array) -> tuple[Cone, Cone]:
    """The x and y inside the cone with x - y = difference and x.times(y) = (mu, 0)."""
    size = jnp.abs(difference.v)
    eigenvalues = jnp.stack([difference.t + size, difference.t - size])
    larger = (jnp.abs(eigenvalues) + jnp.sqrt(eigenvalues**2 + 4 * mu)) / 2

    def part(is_larger: Array) -> Cone:
        plus, minus = jnp.where(is_larger, larger, mu / larger)
        return Cone((plus + minus) / 2, (plus - minus) / 2 * phase(difference.v))

    return part(eigenvalues > 0), part(eigenvalues <= 0)


def nesterov_todd(x: Cone, y: Cone) -> tuple[Cone, Array]:
    """The boost (w, scale) that takes x to y when it is applied twice."""
    root_x, root_y = jnp.sqrt(x.det()), jnp.sqrt(y.det())
    length = jnp.sqrt(2 + 2 * x.times(y).t / (root_x * root_y))
    w = Cone((y.t / root_y + x.t / root_x) / length, (y.v / root_y - x.v / root_x) / length)
    return w, jnp.sqrt(root_y / root_x)
