"""Working sets: which atoms go into a dense block, and the problem restricted to them.

The problem on a set W of atoms, as variables and as constraints, is always feasible. Its solution
is optimal for the full problem when no constraint outside W, primal or dual, is violated.
"""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.certificate import violations
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Problem, Terms
from jaxdantzig.support.arrays import matmul
from jaxdantzig.support.vectors import largest, reciprocal, squared


def capacities(design: Design, is_complex: bool) -> tuple[int, ...]:
    """The ladder of block sizes. Shapes are static, so each size is compiled on its own.

    Primal and dual support hold at most n atoms each, or 2n for complex data. Signals that are
    sparse enough to recover need far fewer.
    """
    n, q = design.shape
    most = design.most_atoms(1280 if is_complex else 2048)
    if most < min(q, 128):
        return ()
    if is_complex:
        wanted = [min(0.35 * n, 256), min(1.6 * n + 16, most), 4 * n + 64]
    else:
        wanted = [min(0.4 * n + 16, 384), min(0.9 * n, 1024), 2.2 * n + 32]
    least = 128 if is_complex else 96
    low, middle, top = (min(most, max(least, 16 * math.ceil(size / 16))) for size in wanted)
    # A small block of all the atoms needs no rounds, which saves more than its pivots cost.
    if top < 1.5 * low or (top == q <= 256 and not is_complex):
        return (top,)
    # A middle rung has to pay for its compile time.
    worthwhile = top >= 1.5 * middle and middle >= 1.5 * low
    return (low, middle, top) if worthwhile and top > 512 else (low, top)


def lowered(problem: Problem, level: Array, factor: Array) -> Array:
    """The next delta on the way down to the problem's.

    At a small delta a poor working set fits the data with all of its atoms, so delta falls in
    stages.
    """
    lower = (level * factor).astype(level.dtype)
    return jnp.where(
        lower < jnp.maximum(2 * problem.delta, problem.terms.floor), problem.delta, lower
    )


def atoms_in_use(problem: Problem, point: Point) -> Array:
    """The primal and dual support, but for the dual of an interior point at delta = 0: it is
    spread over every atom, and any others could carry it."""
    spread = (problem.delta == 0) & jnp.iscomplexobj(point.tau)
    return (point.u != 0) | ((point.tau != 0) & ~spread)


def scores(terms: Terms, point: Point) -> Array:
    """How badly each atom is needed: positive where one of its constraints is violated."""
    return jnp.maximum(*violations(terms, point))


def most_needed(need: Array, in_use: Array, visits: Array, size: int) -> Array:
    """A new working set: the atoms in use, then the violated ones, then the nearly violated.

    An atom that has been needed before goes ahead of one that has not, or the rounds can cycle.
    """
    rank = jnp.where(need > 1e-6, 3 - 1 / (1 + need), need + jnp.minimum(visits, 2))
    return largest(jnp.where(in_use, 4, rank), size)


def block_point(pair: Array, gram: Array) -> Point:
    """The point of a block for the stacked (u, tau)."""
    return Point(*pair, *(matmul(gram, v) for v in pair))


def unit_atoms(problem: Problem, indices: Array) -> tuple[Array, Array]:
    """Atoms as rows of norm 1, and their norms in M D^-1, which are 1 unless D is an estimate."""
    atoms = problem.design.atoms(indices, problem.gamma.dtype)
    scale = jnp.sqrt(matmul(squared(atoms), jnp.ones(atoms.shape[1], problem.delta.dtype)))
    return atoms * reciprocal(scale)[:, None], jnp.where(scale > 0, scale, 1)


def restrict(terms: Terms, indices: Array, scale: Array) -> Terms:
    """The terms of a block of `unit_atoms`, in which u and tau are `scale` times as large."""

    def take(field: Array, blank: float) -> Array:
        return field.at[indices].get(mode="fill", fill_value=blank) if field.ndim else field

    gamma, delta, cost, inverse_norms, floor, positive = terms
    return Terms(
        take(gamma, 0) / scale,
        take(delta, 0) / scale,
        take(cost, 1) / scale,
        take(inverse_norms, 0) / scale,
        floor / scale,
        None if positive is None else take(positive, False),
    )


def extend(problem: Problem, indices: Array, atoms: Array, scale: Array, pair: Array) -> Point:
    """The point of the full problem for a block's u and tau, stacked in `pair`."""
    full = jnp.zeros((2, len(problem.gamma)), pair.dtype)
    u, tau = full.at[:, indices].set(pair / jnp.broadcast_to(scale, pair.shape), mode="drop")
    Gu, Gtau = lax.map(lambda v: problem.design.correlate(matmul(v, atoms)), pair)
    return Point(u, tau, Gu, Gtau)
