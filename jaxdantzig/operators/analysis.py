"""Blocks whose coefficients are the samples x themselves, and whose cost is the l1 norm of W x."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.algebra import Adjoint
from jaxdantzig.operators.arguments import Size, as_grid
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.bases.identity import Identity
from jaxdantzig.operators.conversion import as_operator
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.grid import GridOperator
from jaxdantzig.operators.traits import Band, Traits
from jaxdantzig.support.pytree import pytree, set_fields
from jaxdantzig.support.vectors import pad, squared


@pytree
class Analysis(Identity):
    """A block for a signal x in which W x is sparse. The solver charges it sum |W x|.

    As a matrix it is the identity, so its coefficients are the samples. It takes one weight.

    Args:
        W: A matrix or operator with a column for each sample. For a frame F, pass `F.H`.
    """

    W: Operator

    def __init__(self, W: Any) -> None:
        W = as_operator(W, "W")
        grid = W.operator.signal_shape if isinstance(W, Adjoint) else (W.shape[1],)
        set_fields(self, grid=grid, W=W)

    @property
    def dtypes(self) -> tuple[Any, ...]:
        return self.W.dtypes

    @property
    def traits(self) -> Traits:
        return super().traits._replace(kind="analysis", constant=self._free_constant)

    def _free_constant(self, ones: Array) -> Array:
        """The ones if they cost nothing, and else zeros."""
        signs = jax.random.rademacher(jax.random.key(0), ones.shape, ones.dtype)
        flat, rough = jnp.sum(squared(self.W.apply(jnp.stack([ones, signs]))), axis=1)
        return jnp.where(flat <= jnp.finfo(ones.dtype).eps ** 1.5 * rough, ones, 0)

    def pooled(self, values: Array) -> Array:
        """The mean of a value for each modulus over it and its neighbours, if it has any."""
        return values

    def closed_on(self, indices: np.ndarray | None) -> bool:
        """Whether a signal and its conjugate are known to cost the same."""
        is_frame = isinstance(self.W, Adjoint) and self.W.operator.conjugate_closed
        return is_frame or not self.W.is_complex

    def analyse(self, v: Array) -> list[Array]:
        """W v in parts of one shape: the first entry of every group, then the second, and so on."""
        return [self.W.apply(v)]

    def synthesise(self, parts: list[Array]) -> Array:
        """The adjoint of `analyse`."""
        return self.W.apply_adjoint(parts[0])

    def group_weights(self, weights: Array) -> Array:
        """The weight of each modulus, for those of the samples. NaN if they have no meaning."""
        weight = jnp.where(jnp.any(weights != weights[0]), jnp.nan, jnp.mean(weights))
        return jnp.broadcast_to(weight, self.W.shape[:1])

    def describe(self) -> str:
        return repr(self.W)


@pytree
class TotalVariation(Analysis):
    """A block for a signal that is flat between edges: `p` samples, or an image of shape `p`.

    The solver charges each sample the length of its vector of forward differences, times its
    weight. The differences do not wrap around.

    >>> TotalVariation((4, 8)).shape
    (32, 32)
    """

    def __init__(self, p: Size) -> None:
        grid = as_grid(p)
        set_fields(self, grid=grid, W=Differences(grid))

    @property
    def traits(self) -> Traits:
        band = Band(self.shape[1], False, self.grid)
        return super().traits._replace(bands=(band,), constant=jnp.asarray)

    def analyse(self, v: Array) -> list[Array]:
        return Differences(self.grid).by_axis(v)

    def synthesise(self, parts: list[Array]) -> Array:
        return Differences(self.grid).adjoint_by_axis(parts)

    def group_weights(self, weights: Array) -> Array:
        return weights

    def pooled(self, values: Array) -> Array:
        x = self.on_grid(values)
        for axis in self.axes:
            # Mirrored at the ends, this is (1, 1, 1) / 3.
            steps = jnp.diff(x, axis=axis)
            x += (pad(steps, axis, 0, 1) - pad(steps, axis, 1, 0)) / 3
        return self.flat(x)

    def describe(self) -> str:
        return GridOperator.describe(self)


@pytree
class Differences(GridOperator):
    """Forward differences along each axis in turn. An axis's last difference is 0."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.grid) * math.prod(self.grid), math.prod(self.grid)

    def apply(self, v: Array) -> Array:
        return jnp.concatenate([self.flat(part) for part in self.by_axis(v)], -1)

    def apply_adjoint(self, u: Array) -> Array:
        return self.adjoint_by_axis(list(map(self.on_grid, jnp.split(u, len(self.grid), -1))))

    def by_axis(self, v: Array) -> list[Array]:
        """The differences on the grid. A loop runs several times as fast if they stay apart."""
        return [pad(jnp.diff(self.on_grid(v), axis=axis), axis, 0, 1) for axis in self.axes]

    def adjoint_by_axis(self, parts: list[Array]) -> Array:
        """The adjoint of `by_axis`."""
        total: Any = 0
        for axis, part in zip(self.axes, parts, strict=True):
            inside = pad(part, axis, 0, -1)
            total += pad(inside, axis, 1, 0) - pad(inside, axis, 0, 1)
        return self.flat(total)


def analysis_blocks(B: Operator) -> list[tuple[Analysis, int]]:
    """The analysis blocks of a dictionary, each with the index of its first coefficient."""
    blocks = leaves(B)
    starts = itertools.accumulate((block.shape[1] for block in blocks), initial=0)
    return [(b, start) for b, start in zip(blocks, starts, strict=False) if isinstance(b, Analysis)]


def refuse_buried_analysis(X: Operator, B: Operator) -> None:
    """Inside another operator, an analysis block would pass for the identity and lose its cost."""
    others = [X, *(block for block in leaves(B) if not isinstance(block, Analysis))]
    for node in jax.tree.leaves(others, is_leaf=lambda node: isinstance(node, Analysis)):
        if isinstance(node, Analysis):
            raise ValueError(
                f"{node!r} must be the dictionary or one of its blocks. It cannot be X, be scaled, "
                "be cut into columns or be part of a product. To scale its cost, use weights."
            )
