"""Stepwise regression on a dense block, by the sweep operator.

Sweeping an atom in or out is a rank-one update of the Gram matrix. Afterwards an atom that is in
has its coefficient in `b` and minus its variance (over sigma^2) on the diagonal. One that is out
has its correlation with the residual in `b`, and on the diagonal the squared length of its part
that the others do not explain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig._arrays import matmul
from jaxdantzig._deferred import Updates, pick
from jaxdantzig.refit.rules import ADD_MARGIN

# Atoms whose statistics are this close move together, which keeps conjugate pairs whole.
_TIE = 1e-3


class _Sweeps(NamedTuple):
    b: Array
    diagonal: Array
    inside: Array
    queue: Array  # Positive for the atoms to sweep next, highest first.
    steps: Array


def _requeue(s: _Sweeps, threshold: Array, protected: Array) -> _Sweeps:
    """Once the queue is empty, queue the weakest atom inside, or else the strongest outside."""
    eligible = s.inside | (s.diagonal > jnp.finfo(s.diagonal.dtype).eps ** 0.6)
    queue = jnp.where(eligible, s.queue, 0)
    size = jnp.abs(s.b)
    statistic = jnp.where(protected, jnp.inf, size * lax.rsqrt(jnp.abs(s.diagonal)))
    weak = s.inside & (statistic < threshold)
    strong = ~s.inside & eligible & (size > ADD_MARGIN * threshold)
    # Every weak atom ranks above every strong one.
    rank = jnp.where(weak, 3 - statistic / threshold, jnp.where(strong, 1.5 - threshold / size, 0))
    waiting, best = jnp.max(jnp.stack([queue, rank]), axis=1)
    tie = _TIE * jnp.where(best > 1.5, 1, 1.5 - best)
    return s._replace(queue=jnp.where(waiting > 0, queue, jnp.where(rank >= best - tie, rank, 0)))


def stepwise(atoms: Array, y: Array, start: Array, protected: Array, threshold: Array) -> Array:
    """The least-squares coefficients of the significant atoms, and zeros for the rest.

    Args:
        atoms: Rows of norm 1 or 0.
        y: The measurements.
        start: Positive for the atoms to start with, highest first. One that depends on those
            before it is left out.
        protected: Atoms that never leave.
        threshold: sigma sqrt(2 ln q), which |coef| sigma / (its standard error) must reach.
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
        s = _Sweeps(b, diagonal, s.inside ^ here, jnp.where(here, 0, s.queue), s.steps + 1)
        return updates.subtract(column, row), _requeue(s, threshold, protected)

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
    first = _Sweeps(correlate(y), jnp.diagonal(gram).real, index < 0, start, jnp.int32(0))
    first = _requeue(first, threshold, protected)
    swept, s = lax.while_loop(lambda c: unfinished(c[1]), batch, (gram, first))

    def refine(_: int, coef: Array) -> Array:
        """The swept block is minus the inverse Gram matrix, but for its diagonal."""
        misfit = jnp.where(s.inside, correlate(y - matmul(coef, atoms)), 0)
        step = matmul(swept, misfit) + (s.diagonal - jnp.diagonal(swept)) * misfit
        return jnp.where(s.inside, coef - step, 0)

    return lax.fori_loop(0, 2, refine, jnp.where(s.inside, s.b, 0))
