"""Stepwise regression on a dense block, by the sweep operator.

Sweeping an atom in or out is a rank-one update of the Gram matrix. Afterwards an atom that is in
has its coefficient in `b` and minus its variance (over sigma^2) on the diagonal. One that is out
has its correlation with the residual in `b`, and on the diagonal the squared length of its part
that the others do not explain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.separation.refit.rules import ADD_MARGIN
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.deferred import Updates, pick
from jaxdantzig.support.vectors import choose

# Atoms whose statistics are this close move together, which keeps conjugate pairs whole.
_TIE = 1e-3


class _Sweeps(NamedTuple):
    b: Array
    diagonal: Array
    inside: Array
    members: Array  # The number of atoms inside.
    queue: Array  # Positive for the atoms to sweep next, highest first.
    steps: Array


def _requeue(s: _Sweeps, threshold: Array, protected: Array, most: Array) -> _Sweeps:
    """Once the queue is empty, queue the weakest atom inside, or else the strongest outside."""
    eligible = s.inside | (s.diagonal > jnp.finfo(s.diagonal.dtype).eps ** 0.6)
    size = jnp.abs(s.b)
    statistic = size * lax.rsqrt(jnp.abs(s.diagonal))
    weak = s.inside & ~protected & ((statistic < threshold) | (s.members > most))
    strong = ~s.inside & eligible & (size > ADD_MARGIN * threshold) & (s.members + 2 <= most)
    waiting, leaving, joining = ranks = jnp.stack(
        [
            jnp.where(eligible, s.queue, 0),
            jnp.where(weak, 1 / (threshold + statistic), 0),
            jnp.where(strong, size, 0),
        ]
    )
    best = jnp.max(ranks, axis=1)
    rank, top = choose(best[1] > 0, (leaving, best[1]), (joining, best[2]))
    return s._replace(
        queue=jnp.where(best[0] > 0, waiting, jnp.where(rank >= (1 - _TIE) * top, rank, 0))
    )


def stepwise(
    atoms: Array, y: Array, start: Array, protected: Array, threshold: Array, most: Array
) -> Array:
    """The least-squares coefficients of the significant atoms, and zeros for the rest.

    Args:
        atoms: Rows of norm 1 or 0.
        y: The measurements.
        start: Positive for the atoms to start with, highest first. One that depends on those
            before it is left out.
        protected: Atoms that never leave.
        threshold: sigma sqrt(2 ln q), which |coef| sigma / (its standard error) must reach.
        most: A limit on the atoms inside. Above it the weakest leave, significant or not.
    """
    index = jnp.arange(len(atoms))

    def unfinished(s: _Sweeps) -> Array:
        return jnp.any(s.queue > 0) & (s.steps < 6 * len(atoms))

    def sweep(base: Array, updates: Updates, s: _Sweeps) -> tuple[Updates, _Sweeps]:
        k = jnp.argmax(s.queue)
        pivot, here = pick(s.diagonal, k), index == k
        row = jnp.where(here, pivot - jnp.sign(pivot), updates.row(base, k))
        column = row.conj() / pivot
        diagonal = jnp.where(here, -1 / pivot, s.diagonal - (column * row).real)
        b = s.b - column * pick(s.b, k)
        members = s.members + jnp.where(pivot > 0, 1, -1)
        s = _Sweeps(b, diagonal, s.inside ^ here, members, jnp.where(here, 0, s.queue), s.steps + 1)
        return updates.subtract(column, row), _requeue(s, threshold, protected, most)

    def batch(carry: tuple[Array, _Sweeps]) -> tuple[Array, _Sweeps]:
        base, s = carry
        updates, s = lax.while_loop(
            lambda c: c[0].has_room & unfinished(c[1]),
            lambda c: sweep(base, *c),
            (Updates.none(base), s),
        )
        return updates.applied(base), s

    correlate = lambda r: matmul(atoms, r.conj()).conj()  # noqa: E731
    gram = matmul(atoms.conj(), atoms.T)
    zero = jnp.int32(0)
    first = _Sweeps(correlate(y), jnp.diagonal(gram).real, index < 0, zero, start, zero)
    first = _requeue(first, threshold, protected, most)
    swept, s = lax.while_loop(lambda c: unfinished(c[1]), batch, (gram, first))

    def refine(_: int, coef: Array) -> Array:
        """The swept block is minus the inverse Gram matrix, but for its diagonal."""
        misfit = jnp.where(s.inside, correlate(y - matmul(coef, atoms)), 0)
        step = matmul(swept, misfit) + (s.diagonal - jnp.diagonal(swept)) * misfit
        return jnp.where(s.inside, coef - step, 0)

    return lax.fori_loop(0, 2, refine, jnp.where(s.inside, s.b, 0))
