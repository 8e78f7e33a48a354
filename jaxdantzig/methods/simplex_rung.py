"""The exact method for real data: the simplex method on a working set of one capacity."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig._arrays import matmul
from jaxdantzig._vectors import largest
from jaxdantzig.certificate import default_tol
from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.tableau import Basis, optimise
from jaxdantzig.methods.working_set import (
    Search,
    atoms_in_use,
    extend,
    restrict,
    scores,
    unit_atoms,
)
from jaxdantzig.problem import Problem

_MAX_ROUNDS = 200


class Workspace(NamedTuple):
    """A working set and its basis. It stays valid when delta changes."""

    indices: Array  # q marks an empty slot.
    atoms: Array
    scale: Array
    gram: Array
    basis: Basis

    @classmethod
    def empty(cls, problem: Problem, size: int) -> "Workspace":
        """A workspace with `size` empty slots."""
        (n, q), dtype = problem.design.shape, problem.gamma.dtype
        return cls(
            jnp.full(size, q, jnp.int32),
            jnp.zeros((size, n), dtype),
            jnp.ones(size, dtype),
            jnp.zeros((size, size), dtype),
            Basis.empty(size, dtype),
        )


class _Round(NamedTuple):
    search: Search
    workspace: Workspace
    need: Array  # `scores` of the last point.
    visits: Array  # How often each atom has been brought in.
    atoms_in_use: Array
    stuck: Array
    rounds: Array


def _bring_in(
    problem: Problem, space: Workspace, need: Array, visits: Array, count: int
) -> tuple[Workspace, Array]:
    """Exchange up to `count` idle atoms for the most needed ones outside."""
    size, q = len(space.indices), len(need)
    outside = need.at[space.indices].set(-jnp.inf, mode="drop")
    wanted = largest(outside, count)
    # An atom that keeps coming back goes last. Otherwise the rounds can cycle.
    keep = (jnp.minimum(need, 0) + 0.25 * visits).at[space.indices].get(fill_value=-4, mode="fill")
    keep = jnp.where(space.basis.in_use(), jnp.inf, keep)
    slots = largest(-keep, count)
    gain = outside[wanted]
    better = jnp.isfinite(keep[slots]) & ((gain > 0) | (gain + 0.25 > keep[slots]))
    slots, wanted = jnp.where(better, slots, size), jnp.where(better, wanted, q)

    new, scale = unit_atoms(problem, wanted)
    atoms = space.atoms.at[slots].set(new, mode="drop")
    rows = matmul(new, atoms.T)
    space = Workspace(
        space.indices.at[slots].set(wanted, mode="drop"),
        atoms,
        space.scale.at[slots].set(scale, mode="drop"),
        space.gram.at[slots].set(rows, mode="drop").at[:, slots].set(rows.T, mode="drop"),
        space.basis.exchange(slots, rows),
    )
    return space, visits.at[wanted].add(1, mode="drop")


def simplex_rung(
    problem: Problem, search: Search, goal: Goal, workspace: Workspace, is_top: bool
) -> tuple[Search, Workspace]:
    """Alternate between solving on the working set and renewing it, until it runs out of room."""
    size, q = len(workspace.indices), len(problem.gamma)
    holds_all = size == q
    batch = size if holds_all else -(-size // 4)
    room = size if holds_all else size - (1 if is_top else batch // 2)
    tol = jnp.minimum(goal.tol, default_tol(goal.tol.dtype))

    def unfinished(s: _Round) -> Array:
        fits = s.atoms_in_use <= room
        return s.search.is_open(goal) & fits & ~s.stuck & (s.rounds < _MAX_ROUNDS)

    def round_(s: _Round) -> _Round:
        level = problem.delta if holds_all else s.search.level
        empty = jnp.sum(s.workspace.indices == q)
        space, visits = lax.fori_loop(
            0,
            jnp.maximum(-(-empty // batch), 0 if holds_all else 1),
            lambda _, c: _bring_in(problem, c[0], s.need, c[1], batch),
            (s.workspace, s.visits),
        )
        terms = problem.at(level).terms
        block = restrict(terms, space.indices, space.scale)
        before = s.search.best.steps
        basis, pair, steps = optimise(space.basis, space.gram, block, tol, before, goal.max_steps)
        point = extend(problem, space.indices, space.atoms, space.scale, pair)
        best = s.search.best.best(Progress.at(problem.terms, point, steps))

        # At a small delta a poor working set fits the data with all of its atoms, so delta
        # falls in stages: gently while the support grows, and fast while it does not.
        need, in_use = scores(terms, point), jnp.sum(basis.in_use(), dtype=jnp.int32)
        lower = level * jnp.where(in_use > 1.1 * s.atoms_in_use, 0.2, 0.03)
        lower = jnp.where(
            lower < jnp.maximum(1.5 * problem.delta, terms.floor), problem.delta, lower
        )
        falls = (jnp.max(need) < 1) & (level > problem.delta)
        stuck = ((steps == before) & ~falls & (s.rounds > 0)) | ~jnp.isfinite(jnp.sum(need))
        settled = stuck & (best.error <= default_tol(tol.dtype))
        search = Search(best, point, jnp.where(falls, lower, level).astype(level.dtype), settled)
        space = space._replace(basis=basis)
        return _Round(search, space, need, visits, in_use, stuck, s.rounds + 1)

    used = atoms_in_use(problem, search.point)
    need = scores(problem.at(search.level).terms, search.point)
    need = jnp.where(used, jnp.maximum(jnp.max(need), 0) + 1, need)
    in_use, no = jnp.sum(used, dtype=jnp.int32), jnp.asarray(False)
    first = _Round(search, workspace, need, jnp.zeros_like(need), in_use, no, jnp.int32(0))
    last = lax.while_loop(unfinished, round_, first)
    return last.search, last.workspace
