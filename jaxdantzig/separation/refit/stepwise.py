"""Stepwise regression on the columns of M, with an orthogonal factorisation that is updated.

The atoms inside, of norm 1, sit in slots. With A their matrix, `basis` holds the columns of
Q = A W as rows, and they are orthonormal. So the coefficients are W Q^H y, and their standard
errors over sigma are the norms of the rows of W. No Gram matrix is formed, as it would square the
condition number. An empty slot is zero in both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.problem import Problem
from jaxdantzig.separation.refit.rules import ADD_MARGIN, FAINT, Request, sizes
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import choose, inner, phase, reciprocal, squared

# Atoms whose statistics are this close move together, which keeps conjugate pairs whole.
_TIE = 1e-3
# An atom stays out if it would inflate a variance by more than eps to this power. The fit then
# keeps two thirds of its digits.
_INFLATION_POWER = -2 / 3
# Atoms at that limit would keep all others out. So a variance may still rise by the first factor
# in a step, up to the second times the limit. More lets nearer atoms in, and costs digits.
_SLIGHT_RISE, _MOST_EXCESS = 1.25, 30
# After this many moves for each slot no atom joins, which ends any cycle.
_MOVES_PER_SLOT = 6
# The second search's rounds, and its rounds times n^2: bad luck grows rare with n.
_SEARCH_ROUNDS, _SEARCH_BUDGET = 96, 2**19
# It runs on a model with more atoms for each measurement than this, and must shrink it to this.
_CROWDED, _WORTHWHILE = 1 / 3, 0.8
# It grows at this share of the threshold, as false atoms hide most of a missing one's correlation.
_LENIENT = 0.4


class _Model(NamedTuple):
    atoms: Array  # The atom in each slot, or q.
    norms: Array  # Of their columns in M D^-1, which are 1 unless D is an estimate.
    basis: Array
    W: Array
    queue: Array  # Positive for the atoms to move in or out next, highest first.
    refused: Array  # Atoms that proved to depend on those inside.
    barred: Array  # Atoms that may stay, but not join.

    @property
    def used(self) -> Array:
        return self.atoms < len(self.queue)

    def spread(self, values: Array) -> Array:
        """Values by slot as values by atom."""
        return jnp.zeros(len(self.queue), values.dtype).at[self.atoms].set(values, mode="drop")

    def coordinates(self, v: Array) -> Array:
        return matmul(self.basis, v.conj()).conj()


def _join(problem: Problem, model: _Model, j: Array) -> _Model:
    """Gram-Schmidt, twice over."""
    atom = problem.design.atoms(j[None], problem.y.dtype)[0]
    norm = jnp.linalg.norm(atom)
    rest, along = atom * reciprocal(norm).astype(atom.dtype), jnp.zeros_like(model.W[0])
    for _ in range(2):
        part = model.coordinates(rest)
        rest, along = rest - matmul(part, model.basis), along + part
    length, slot = jnp.linalg.norm(rest).astype(rest.dtype), jnp.argmin(model.used)
    W = model.W.at[:, slot].set((-matmul(model.W, along)).at[slot].set(1) / length)
    limit = jnp.finfo(W.dtype).eps ** _INFLATION_POWER
    allowed = jnp.clip(_SLIGHT_RISE * squared(model.W).sum(1), limit, _MOST_EXCESS * limit)
    is_sound = jnp.all(squared(W).sum(1) <= allowed)
    joined = model._replace(
        atoms=model.atoms.at[slot].set(j),
        norms=model.norms.at[slot].set(norm),
        basis=model.basis.at[slot].set(rest / length),
        W=W,
    )
    refused = model._replace(refused=model.refused.at[j].set(True))
    return choose(is_sound & ~jnp.all(model.used), joined, refused)


def _leave(model: _Model, j: Array) -> _Model:
    """Reflect the basis so that only one direction involves the atom, and drop that direction."""
    slot = jnp.argmax(model.atoms == j)
    v = model.W[slot].conj()
    v /= jnp.linalg.norm(v).astype(v.dtype)
    v = v.at[slot].add(jnp.where(v[slot] == 0, 1, phase(v[slot])))
    v *= jnp.sqrt(2 / inner(v, v)).astype(v.dtype)
    W = model.W - jnp.outer(matmul(model.W, v), v.conj())
    basis = model.basis - jnp.outer(v.conj(), matmul(v, model.basis))
    return model._replace(
        atoms=model.atoms.at[slot].set(len(model.queue)),
        basis=basis.at[slot].set(0),
        W=W.at[slot].set(0).at[:, slot].set(0),
        refused=jnp.zeros_like(model.refused),
    )


def _strong(problem: Problem, model: _Model, threshold: Array) -> Array:
    """The correlation with the residual of each atom that could join, and 0 for the rest."""
    residual = problem.y - matmul(model.coordinates(problem.y), model.basis)
    size = sizes(problem, problem.design.correlate(residual))
    is_out = ~model.refused & ~model.barred & ~model.spread(model.used)
    return jnp.where(is_out & (size > ADD_MARGIN * threshold), size, 0)


def _requeue(
    problem: Problem, model: _Model, threshold: Array, most: Array, may_join: Array
) -> _Model:
    """Queue the weakest atom inside if it must leave, or else the strongest outside."""
    errors = jnp.sqrt(squared(model.W).sum(1))
    coef = matmul(model.W, model.coordinates(problem.y))
    statistic = sizes(problem, model.spread(coef)) * model.spread(reciprocal(errors))
    members = jnp.sum(model.used)
    is_weak = (problem.weights > 0) & ((statistic < threshold) | (members > most))
    is_weak = model.spread(model.used) & (is_weak | (statistic < 0))
    least = jnp.min(jnp.where(is_weak, statistic, jnp.inf))
    leaving = is_weak & (statistic <= least + _TIE * (threshold + jnp.abs(least)))

    def joining() -> Array:
        size = _strong(problem, model, threshold)
        return jnp.where(size >= (1 - _TIE) * jnp.max(size), size, 0)

    may_join &= ~jnp.any(is_weak) & (members + 2 <= most)
    return model._replace(queue=lax.cond(may_join, joining, lambda: leaving.astype(errors.dtype)))


def _settle(problem: Problem, model: _Model, threshold: Array, most: Array) -> _Model:
    """Move atoms until all inside are significant, and none outside is or there are `most`."""
    limit = _MOVES_PER_SLOT * len(model.atoms)

    def move(carry: tuple[_Model, Array, Array]) -> tuple[_Model, Array, Array]:
        model, moves, _ = carry
        model = lax.cond(
            jnp.any(model.queue > 0),
            lambda: model,
            lambda: _requeue(problem, model, threshold, most, moves < limit),
        )
        j = jnp.argmax(model.queue).astype(jnp.int32)
        is_open = model.queue[j] > 0
        model = model._replace(queue=model.queue.at[j].set(0))
        action = jnp.where(is_open, jnp.where(jnp.any(model.atoms == j), 2, 1), 0)
        actions = [lambda: model, lambda: _join(problem, model, j), lambda: _leave(model, j)]
        return lax.switch(action, actions), moves + 1, is_open

    first = (model, jnp.int32(0), jnp.isfinite(threshold))
    return lax.while_loop(lambda carry: carry[2], move, first)[0]


def _first(problem: Problem, start: Array, request: Request) -> _Model:
    """An empty model with the selector's atoms queued, at most one for two measurements."""
    (n, q), size = problem.design.shape, jnp.abs(start)
    half = jnp.maximum(request.count // 2, 1).astype(jnp.int32)
    cut = (1 + _TIE) * jnp.sort(size, descending=True).at[half].get(mode="fill", fill_value=0)
    queue = jnp.where(size > jnp.maximum(cut, FAINT * request.threshold), size, 0)
    queue = jnp.where((problem.weights == 0) & (size > 0), size + jnp.max(size), queue)
    slots = min(n, q)
    basis, W = jnp.zeros((slots, n), start.dtype), jnp.zeros((slots, slots), start.dtype)
    atoms, none = jnp.full(slots, q, jnp.int32), jnp.zeros(q, bool)
    return _Model(atoms, jnp.ones_like(size[:slots]), basis, W, queue, none, none)


def _cap(rounds: Array, n: Array) -> Array:
    """The most atoms in a round of the second search. Equal cuts would let the rounds cycle."""
    spread = (rounds // 3 * 5) % 11
    return jnp.where(rounds % 3 == 0, n * (8 + 2 * spread) // 128, n // 2)


def stepwise(problem: Problem, start: Array, request: Request) -> tuple[Array, Array]:
    """Least squares on the significant atoms, from the selector's u, and its standard errors.

    Near the limit of recovery the selector can miss a true atom, and many false ones then make up
    for it. So a crowded model gets a second search, which cuts it to about n / 7 atoms, grows
    it to n / 2 and prunes it in turn, until a model that is not crowded fits too. The atoms that
    were cut sit out the growth, or they would only come back.
    """
    first, threshold = _first(problem, start, request), request.threshold
    n, q = request.count.astype(jnp.int32), len(start)
    spare = jnp.minimum(_SEARCH_ROUNDS, _SEARCH_BUDGET // jnp.maximum(n, 1) // jnp.maximum(n, 1))
    may_search = (q > n) & (n >= 8) & (spare >= 6)

    def round_(carry: tuple[_Model, _Model, Array, Array]) -> tuple[_Model, _Model, Array, Array]:
        best, model, rounds, _ = carry
        is_usual = rounds < 0
        most = jnp.where(is_usual, n + 2, _cap(rounds, n))
        is_lenient = rounds % 3 == 1
        level = jnp.where(is_lenient, _LENIENT * threshold, threshold)
        before = choose(rounds <= 0, first, model)
        model = _settle(problem, before, level, most)
        k = jnp.sum(model.used).astype(threshold.dtype)
        is_better = k <= _WORTHWHILE * jnp.sum(best.used).astype(k.dtype)
        is_better &= ~is_lenient & ~jnp.any(_strong(problem, model, threshold) > 0)
        best = choose(is_usual | is_better, model, best)
        inside = before.spread(before.used) | (before.queue > 0)
        model = model._replace(barred=inside & (rounds % 3 == 0))
        is_crowded = jnp.sum(best.used).astype(k.dtype) > _CROWDED * request.count
        return best, model, rounds + 1, may_search & is_crowded & (rounds + 1 < spare)

    carry = (first, first, jnp.int32(-1), jnp.isfinite(threshold))
    best = lax.while_loop(lambda carry: carry[3], round_, carry)[0]

    # The second pass removes the rounding that the updates left in W.
    def refine(_: int, u: Array) -> Array:
        coef = matmul(best.W, best.coordinates(problem.y - problem.design.measure(u)))
        return u + best.spread(coef / best.norms.astype(coef.dtype))

    errors = best.spread(jnp.sqrt(squared(best.W).sum(1)))
    return lax.fori_loop(0, 2, refine, jnp.zeros_like(start)), errors
