"""The cost of an analysis block: the sum of radius |W u| over groups of entries of W u.

W is stacked under G, so a point's `Gu` goes on with each block's W u, its `tau` goes on with each
block's dual vector nu, and its `Gtau` is G^H tau + W^H nu. The samples have no cost of their own,
so the dual constraints become G^H tau + W^H nu = 0 on them, and |nu| <= radius for each group.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.analysis import Analysis, analysis_blocks
from jaxdantzig.problem.design import Design
from jaxdantzig.support.pytree import pytree, static
from jaxdantzig.support.vectors import inner, reciprocal, safe_sqrt, scaled, squared

# W is scaled to this multiple of the gain of G. More makes nu move faster, and tau slower.
_GAIN = 2.0


@pytree
class Penalty:
    """One analysis block. Its samples share one scale, since the norm of a column may be 0."""

    block: Analysis
    start: int = static()
    scale: Array  # u over the samples.
    gain: Array  # The W of the methods, over the block's.
    radius: Array
    typical_activity: Array  # What one sample's W^H nu comes to, where nu is at its bound.

    @classmethod
    def build(
        cls, design: Design, block: Analysis, start: int, weights: Array, like: Array
    ) -> Self:
        """The block's terms in a problem whose coefficients are like `like`."""
        W, span = block.W, slice(start, start + block.shape[1])
        scale = _or_one(jnp.sqrt(jnp.mean(design.norms[span] ** 2)))
        # One random vector shows the size of the eigenvalues that are not 0.
        z = jax.random.normal(jax.random.key(0), W.shape[1:], weights.dtype).astype(like.dtype)
        Gz, Wz = design.gram(jnp.zeros_like(like).at[span].set(z))[span], W.apply(z)
        of_G = _or_one(inner(Gz, Gz) * reciprocal(inner(z, Gz)))
        of_W = _or_one(jnp.linalg.norm(W.apply_adjoint(Wz)) * reciprocal(jnp.linalg.norm(Wz)))
        gain, costs = _GAIN * of_G / of_W, block.group_weights(weights[span]) / scale
        activity = jnp.mean(costs) * jnp.linalg.norm(Wz) / jnp.linalg.norm(z)
        return cls(block, start, scale, gain, costs / gain, activity)

    @property
    def span(self) -> slice:
        """The place of the samples among the coefficients."""
        return slice(self.start, self.start + self.block.shape[1])

    def reweighted(self, factors: Array) -> Self:
        """The same penalty, in the same units, with a factor on the weight of each group."""
        return dataclasses.replace(self, radius=self.radius * factors)

    def analyse(self, u: Array) -> list[Array]:
        """W u in the block's parts, for all the coefficients."""
        return [scaled(part, self.gain) for part in self.block.analyse(u[self.span])]

    def synthesise(self, parts: list[Array], q: int) -> Array:
        """The adjoint of `analyse`, for q coefficients."""
        activity = scaled(self.block.synthesise(parts), self.gain)
        return jnp.pad(activity, (self.start, q - self.span.stop))

    def parts(self, v: Array) -> list[Array]:
        """A flat W u or nu in the block's parts."""
        shapes = jax.eval_shape(
            self.block.analyse, jax.ShapeDtypeStruct(self.block.shape[:1], v.dtype)
        )
        return [part.reshape(shapes[0].shape) for part in jnp.split(v, len(shapes))]

    def cost(self, parts: list[Array]) -> Array:
        """The block's share of the objective, for the parts of W u."""
        return jnp.sum(self.radius * moduli(parts))

    def project(self, parts: list[Array]) -> list[Array]:
        """The nearest nu that meets its bounds."""
        squares = _squares(parts)
        radius = self.radius.reshape(squares.shape)
        factors = jnp.where(squares > radius**2, radius * lax.rsqrt(squares), 1)
        return [scaled(part, factors) for part in parts]


def joined(parts: list[Array]) -> Array:
    """The parts of W u or nu as one vector."""
    return jnp.concatenate([part.ravel() for part in parts])


def moduli(parts: list[Array]) -> Array:
    """The length of each group, as a vector."""
    return safe_sqrt(_squares(parts)).ravel()


def _squares(parts: list[Array]) -> Array:
    return functools.reduce(jnp.add, map(squared, parts))


def build_penalties(design: Design, weights: Array, like: Array) -> tuple[Penalty, ...]:
    """A penalty for each analysis block of the design."""
    return tuple(
        Penalty.build(design, *found, weights, like) for found in analysis_blocks(design.B)
    )


def on_samples(
    penalties: Sequence[Penalty], values: Array, value: Callable[[Penalty], Array | float]
) -> Array:
    """`values`, one for each coefficient, with `value(penalty)` on the samples of each block."""
    for penalty in penalties:
        values = values.at[penalty.span].set(value(penalty))
    return values


def unstacked(
    penalties: Sequence[Penalty], v: Array
) -> tuple[Array, list[tuple[Penalty, list[Array]]]]:
    """The part of a `tau` or a `Gu` that belongs to G, and each penalty with its parts."""
    rows = [penalty.block.W.shape[0] for penalty in penalties]
    first, *others = lax.split(v, [len(v) - sum(rows), *rows]) if rows else [v]
    return first, [(p, p.parts(own)) for p, own in zip(penalties, others, strict=True)]


def _or_one(v: Array) -> Array:
    return jnp.where(v == 0, 1, v)
