"""A model with further atoms in the space of the measurements: y = X B c + E e.

The signal is extended by a vector like y. Then [X, I] times the block-diagonal matrix of B and E
is a design like any other.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.base import Composite, Operator
from jaxdantzig.operators.bases.identity import Identity
from jaxdantzig.operators.dense import Dense
from jaxdantzig.operators.dictionary import Dictionary
from jaxdantzig.operators.sensing.gaps import Gaps, gaps_of
from jaxdantzig.support.pytree import pytree, set_fields, static
from jaxdantzig.support.vectors import pad


@pytree
class WithIdentity(Composite):
    """[X, I]."""

    operator: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape[0], sum(self.operator.shape)

    def apply(self, v: Array) -> Array:
        signal, extension = jnp.split(v, [self.operator.shape[1]], -1)
        return self.operator.apply(signal) + extension

    def apply_adjoint(self, u: Array) -> Array:
        back = self.operator.apply_adjoint(u)
        return jnp.concatenate([back, u.astype(back.dtype)], -1)


@pytree
class Extended(Dictionary):
    """A dictionary whose first `count` blocks make the signal, and whose others extend it."""

    count: int = static()

    def __init__(self, B: Dictionary, extra: Dictionary) -> None:
        names, blocks = B.names + extra.names, B.blocks + extra.blocks
        set_fields(self, names=names, blocks=blocks, count=len(B.blocks))

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[0] + self.blocks[-1].shape[0], super().shape[1]

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return self.shape[:1]

    def parts(self, v: Array) -> list[Array]:
        p, n, own = self.blocks[0].shape[0], self.blocks[-1].shape[0], super().parts(v)
        return [pad(x, -1, *((0, n) if k < self.count else (p, 0))) for k, x in enumerate(own)]

    def apply_adjoint(self, u: Array) -> Array:
        return jnp.concatenate([block.apply_adjoint(x) for block, x in self._rows(u)], -1)

    def apply_transpose(self, u: Array) -> Array:
        return jnp.concatenate([block.apply_transpose(x) for block, x in self._rows(u)], -1)

    def energies(self, w: Array) -> None:
        return None

    def _rows(self, u: Array) -> list[tuple[Operator, Array]]:
        halves = jnp.split(self.widen(u), [self.blocks[0].shape[0]], -1)
        return [(block, halves[k >= self.count]) for k, block in enumerate(self.blocks)]


def picks_samples(X: Operator) -> bool:
    """Whether X is diagonal, so that the signal's own space serves for the measurements."""
    return isinstance(X, Identity | Gaps)


def extended(X: Operator, B: Dictionary, extra: dict[str, Any]) -> tuple[Operator, Dictionary]:
    """X and the dictionary with these blocks, which come after X unless it `picks_samples`."""
    if picks_samples(X):
        return X, Dictionary(dict(zip(B.names, B.blocks, strict=True)) | extra)
    wide: Operator = WithIdentity(X)
    if isinstance(X, Dense):  # A matrix stays one, which the native engine needs.
        wide = Dense(jnp.hstack([X.matrix, jnp.eye(X.shape[0], dtype=X.dtype)]))
    elif (gaps := gaps_of(X)) is not None:
        wide = Gaps(gaps.seen) @ wide
    return wide, Extended(B, Dictionary(extra))
