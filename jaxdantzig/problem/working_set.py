"""Working sets: a dense submatrix of G on some of the atoms, and the subproblem on them.

The subproblem's solution solves the full problem when no constraint outside it, primal or dual,
is violated. Shapes are static, so a set has a fixed number of slots, and atoms come and go.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Terms
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import largest

# Each sweep halves the logarithm of the imbalance, so these leave a factor of 1.2 from 1e20.
_BALANCING_SWEEPS = 8


class WorkingSet(NamedTuple):
    """Atoms in slots, with their submatrix of G."""

    indices: Array  # The index q marks an empty slot. Those come last.
    columns: Array  # The transpose of the submatrix.
    filled: Array  # How many slots are.

    @classmethod
    def empty(cls, design: Design, size: int, dtype: DTypeLike) -> "WorkingSet":
        """A set with room for `size` atoms."""
        indices = jnp.full(size, design.shape[1], jnp.int32)
        return cls(indices, jnp.zeros((size, size), dtype), jnp.int32(0))

    def take(self, values: Array, fill_value: float) -> Array:
        """The entry of each slot's atom, on the last axis."""
        return values.at[..., self.indices].get(mode="fill", fill_value=fill_value)

    def spread(self, pair: Array, q: int) -> Array:
        """The stacked (u, tau) of the full problem, for that of the subproblem."""
        return jnp.zeros((2, q), pair.dtype).at[:, self.indices].set(pair, mode="drop")

    def restrict(self, terms: Terms) -> Terms:
        """The terms of the subproblem. An empty slot holds an atom that constrains nothing."""
        gamma, delta, cost, inverse_norms, floor, positive, _, one_sided, _ = terms
        return Terms(
            self.take(gamma, 0),
            self.take(delta, 0) if delta.ndim else delta,
            self.take(cost, 1),
            self.take(inverse_norms, 0),
            floor,
            None if positive is None else self.take(positive, False),
            one_sided=None if one_sided is None else self.take(one_sided, False),
        )

    def exchange(self, design: Design, gain: Array, loss: Array, most: Array) -> "WorkingSet":
        """Bring in the atoms of the highest gain, `most` at the most.

        They fill the empty slots, and then take those of the atoms of the least loss. An atom whose
        loss is infinite stays, and any other makes way for a gain that is positive or above it.
        """
        size, q, chunk = len(self.indices), len(gain), design.chunk(len(self.indices))
        gain, loss = gain.at[self.indices].set(-jnp.inf, mode="drop"), self.take(loss, -jnp.inf)
        wanted, slots = largest(gain, size), largest(-loss, size)
        better = (loss[slots] < jnp.inf) & (gain[wanted] > jnp.minimum(loss[slots], 0))
        number = jnp.minimum(jnp.sum(better, dtype=jnp.int32), most)
        slots = jnp.where(jnp.arange(size, dtype=jnp.int32) < number, slots, size)
        indices = self.indices.at[slots].set(wanted, mode="drop")

        # The loop's length is not static, so its cost follows the number of new atoms.
        def fill(step: Array, columns: Array) -> Array:
            part = lax.dynamic_slice_in_dim(slots, step * chunk, chunk)
            atoms = indices.at[part].get(mode="fill", fill_value=q)
            new = design.gram_columns(atoms, indices, columns.dtype)
            across = design.gram_rows(atoms, indices, new.dtype) if design.is_gram else new.conj()
            return columns.at[:, part].set(across.T, mode="drop").at[part].set(new, mode="drop")

        columns = lax.fori_loop(jnp.int32(0), -(-number // chunk), fill, self.columns)
        return WorkingSet(indices, columns, jnp.sum(indices < q, dtype=jnp.int32))


def subproblem_point(pair: Array, gram: Array) -> Point:
    """The point of a subproblem for the stacked (u, tau)."""
    u, tau = pair
    return Point(u, tau, matmul(gram, u), matmul(tau.conj(), gram).conj())


def balancing(gram: Array) -> Array:
    """Scales of the columns and of the rows, stacked, that bring the largest entry of each to 1.

    This is Ruiz's iteration. It leaves a G with a unit diagonal as it is.
    """
    sizes = jnp.abs(gram)

    def sweep(_: int, scales: Array) -> Array:
        scaled = sizes / scales[0][None] / scales[1][:, None]
        peaks = jnp.stack([jnp.max(scaled, axis=0), jnp.max(scaled, axis=1)])
        return jnp.where(peaks > 0, scales * jnp.sqrt(peaks), scales)

    return lax.fori_loop(0, _BALANCING_SWEEPS, sweep, jnp.ones((2, len(gram)), sizes.dtype))


def rescaled(gram: Array, terms: Terms, scales: Array) -> tuple[Array, Terms]:
    """The same subproblem for a u and a tau that are `scales` times as large."""
    of_u, of_tau = 1 / scales
    terms = terms._replace(
        gamma=terms.gamma * of_tau.astype(terms.gamma.dtype),
        delta=terms.delta * of_tau,
        cost=terms.cost * of_u,
        inverse_norms=terms.inverse_norms * of_u,
        floor=terms.floor * of_tau,
    )
    return gram * jnp.outer(of_tau, of_u).astype(gram.dtype), terms
