"""The exact method for real data: the simplex method on a working set of one capacity."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default.search import Rung, Search
from jaxdantzig.methods.default.tableau import Basis, optimise
from jaxdantzig.problem.certificate import default_tol
from jaxdantzig.problem.problem import Problem
from jaxdantzig.problem.working_set import (
    atoms_in_use,
    extend,
    lowered,
    restrict,
    scores,
    unit_atoms,
)
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import largest

_MAX_ROUNDS = 200


class Workspace(NamedTuple):
    """A working set and its basis. It stays valid when delta changes."""

    indices: Array
    atoms: Array
    scale: Array
    gram: Array
    basis: Basis
    is_filled: Array

    @classmethod
    def of(cls, problem: Problem, indices: Array) -> "Workspace":
        """A workspace of these atoms, none of them active."""
        atoms, scale = unit_atoms(problem, indices)
        gram = matmul(atoms, atoms.T)
        return cls(indices, atoms, scale, gram, Basis.at_zero(gram), jnp.asarray(True))

    @classmethod
    def unfilled(cls, problem: Problem, size: int) -> "Workspace":
        """A placeholder for a loop to carry until the workspace is needed."""
        shapes = jax.eval_shape(cls.of, problem, jnp.zeros(size, jnp.int32))
        return jax.tree.map(jnp.zeros_like, shapes)


class _Round(NamedTuple):
    search: Search
    workspace: Workspace
    need: Array  # `scores` of the last point.
    visits: Array  # How often each atom has been brought in.
    in_use: Array
    stuck: Array
    rounds: Array


def _batch(size: int) -> int:
    return size // 3


def _bring_in(
    problem: Problem, space: Workspace, need: Array, visits: Array
) -> tuple[Workspace, Array]:
    """Exchange a batch of idle atoms for the most needed ones outside."""
    size, q = len(space.indices), len(need)
    outside = need.at[space.indices].set(-jnp.inf)
    wanted = largest(outside, _batch(size))
    # An atom that keeps coming back goes last. Otherwise the rounds can cycle.
    inside = need[space.indices]
    keep = jnp.minimum(inside, 0) + 0.25 * visits[space.indices]
    keep = jnp.where(space.basis.in_use(), jnp.inf, keep)
    slots = largest(-keep, _batch(size))
    gain = outside[wanted]
    better = jnp.isfinite(keep[slots]) & ((gain > 0) | (gain + 0.25 > keep[slots]))
    # A violated atom makes way only for a worse one, or the round could be left without a pivot.
    better &= (inside[slots] <= 0) | (gain > inside[slots])
    slots, wanted = jnp.where(better, slots, size), jnp.where(better, wanted, q)

    new, scale = unit_atoms(problem, wanted)
    atoms = space.atoms.at[slots].set(new, mode="drop")
    rows = matmul(atoms, new.T).T
    space = space._replace(
        indices=space.indices.at[slots].set(wanted, mode="drop"),
        atoms=atoms,
        scale=space.scale.at[slots].set(scale, mode="drop"),
        gram=space.gram.at[slots].set(rows, mode="drop").at[:, slots].set(rows.T, mode="drop"),
        basis=space.basis.exchange(slots, rows),
    )
    return space, visits.at[wanted].add(1, mode="drop")


def simplex_rung(
    problem: Problem, search: Search, goal: Goal, rung: Rung, kept: Workspace | None, warm: bool
) -> tuple[Search, Workspace | None]:
    """Alternate between solving on the working set and renewing it, until it runs out of room.

    It goes on from `kept` if that is filled. Otherwise its first basis is that of zero, or, if
    `warm`, that of the search's point.
    """
    size, is_top = rung
    holds_all = size == len(problem.gamma)
    room = size if holds_all else size - (1 if is_top else size // 10)

    def round_(s: _Round, first_renewal: Array | int) -> _Round:
        space, visits, level = s.workspace, s.visits, problem.delta
        if not holds_all:
            # A loop of one step or none, as a `cond` would copy the workspace.
            renewals = (s.rounds >= first_renewal).astype(jnp.int32)
            renew = lambda _, carry: _bring_in(problem, carry[0], s.need, carry[1])  # noqa: E731
            space, visits = lax.fori_loop(0, renewals, renew, (space, visits))
            level = s.search.level
        terms = problem.at(level).terms
        block = restrict(terms, space.indices, space.scale)
        before = s.search.best.steps
        # A block is solved loosely while it is far from the last: its next pivots would be undone.
        slack = jnp.where(goal.tol > 0.01, goal.tol / 2, 0)
        if not holds_all:
            slack = jnp.where(jnp.max(s.need) > 0.8, 0.3, slack)
            slack = jnp.where(level > problem.delta, 0.15, slack)
        basis, pair, steps = optimise(space.basis, space.gram, block, goal, slack, before)
        point = extend(problem, space.indices, space.atoms, space.scale, pair)
        best = s.search.best.best(Progress.at(problem.terms, point, steps))

        need, in_use = scores(terms, point), jnp.sum(basis.in_use(), dtype=jnp.int32)
        worst = jnp.max(need)
        growing = (in_use > 1.2 * s.in_use) & (worst > 0.16)
        lower = lowered(problem, level, jnp.where(growing, 0.1, 0.02))
        falls = (worst < 1) & (level > problem.delta)
        stuck = ((steps == before) & ~falls & (s.rounds > 0)) | ~jnp.isfinite(worst)
        settled = stuck & (best.error <= default_tol(level.dtype))
        search = Search(best, point, jnp.where(falls, lower, level), settled)
        return _Round(
            search, space._replace(basis=basis), need, visits, in_use, stuck, s.rounds + 1
        )

    used = atoms_in_use(problem, search.point)
    # No vertex has more than 2n atoms in use, whatever a poor start may have.
    in_use = jnp.minimum(jnp.sum(used, dtype=jnp.int32), 2 * len(problem.y))
    need = scores(problem.at(search.level).terms, search.point)
    # A new workspace takes the atoms in use first. A filled one has them already.
    first_in = used if kept is None else used & ~kept.is_filled
    need = jnp.where(first_in, jnp.maximum(jnp.max(need), 0) + 1, need)
    wanted = search.is_open(goal) & (in_use <= room)

    def fill() -> Workspace:
        everything = jnp.arange(size, dtype=jnp.int32)
        space = Workspace.of(problem, everything if holds_all else largest(need, size))
        if not warm:
            return space
        pair = jnp.stack([v[space.indices] for v in search.point[:2]])
        return space._replace(basis=Basis.through(space.gram, pair))

    def run(space: Workspace, first_renewal: Array | int) -> tuple[Search, Workspace]:
        def unfinished(s: _Round) -> Array:
            return s.search.is_open(goal) & (s.in_use <= room) & ~s.stuck & (s.rounds < _MAX_ROUNDS)

        no, zero = jnp.asarray(False), jnp.int32(0)
        first = _Round(search, space, need, jnp.zeros_like(need), in_use, no, zero)
        return lax.while_loop(unfinished, lambda s: round_(s, first_renewal), first)[:2]

    if kept is None:
        return lax.cond(wanted, lambda: run(fill(), 1)[0], lambda: search), None
    # Not a loop of one step or none: XLA would hoist `fill` out of it, and run it every time.
    space = lax.cond(wanted & ~kept.is_filled, fill, lambda: kept)
    return run(space, jnp.where(kept.is_filled, 0, 1))
