"""Random sensing in O(p log p) time and O(p) memory."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.arguments import Size, as_count, require_key
from jaxdantzig.operators.base import Operator
from jaxdantzig.operators.bases.dct import DCT
from jaxdantzig.operators.selection import add_at, take
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.pytree import pytree, set_fields
from jaxdantzig.support.vectors import times


@pytree
class RandomDCT(Operator):
    """X x = sqrt(p / n) * dct(signs * x)[rows], with random signs and n distinct random rows.

    The DCT is the orthonormal type II, so X X^H = (p / n) I, and the columns have unit norm on
    average. If `p` is an image's shape, the DCT runs along each axis.
    """

    signs: Array
    rows: Array
    basis: DCT

    def __init__(self, key: Array, n: int, p: Size) -> None:
        require_key(key)
        n, basis = as_count(n, "n"), DCT(p)
        if n > basis.shape[0]:
            raise ValueError(f"n must be at most p = {basis.shape[0]} for RandomDCT, not {n}.")
        signs, rows = _draw(basis.shape[0], n, key)
        set_fields(self, signs=signs, rows=rows, basis=basis)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[-1], self.basis.shape[0]

    def apply(self, v: Array) -> Array:
        return self._gain**0.5 * take(self.basis.apply_adjoint(times(v, self.signs)), self.rows)

    def apply_adjoint(self, u: Array) -> Array:
        return times(self.basis.apply(self._spread(self._gain**0.5 * u)), self.signs)

    def energies(self, w: Array) -> Array | None:
        return self.basis.H.energies(self._spread(self._gain * w))

    @property
    def _gain(self) -> float:
        return self.shape[1] / self.shape[0]

    def _spread(self, u: Array) -> Array:
        return add_at(jnp.zeros((*u.shape[:-1], self.shape[1]), u.dtype), self.rows, u)


@eager_jit(int, "p", "n")
def _draw(p: int, n: int, key: Array) -> tuple[Array, Array]:
    for_signs, for_rows = jax.random.split(key)
    signs = jnp.where(jax.random.bits(for_signs, (p,), jnp.uint8) & 1, 1, -1).astype(jnp.int8)
    rows = jax.random.permutation(for_rows, jnp.arange(p, dtype=jnp.int32))[:n]
    return signs, jnp.sort(rows)  # In order, they are read and written faster.
