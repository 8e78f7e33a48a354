"""The exact polish: solve on a working set, price the other atoms, and solve again."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.methods.default import native
from jaxdantzig.methods.default.conic import conic
from jaxdantzig.methods.default.simplex import simplex
from jaxdantzig.problem.certificate import (
    default_tol,
    dual_activity,
    mean_cost,
    proves_infeasible,
    violations,
)
from jaxdantzig.problem.design import Design
from jaxdantzig.problem.problem import Point, Problem, Terms
from jaxdantzig.problem.solution import Status
from jaxdantzig.problem.working_set import WorkingSet, balancing, rescaled
from jaxdantzig.support.vectors import choose, reciprocal

# The largest working sets, real and complex. A larger one serves a larger support, and costs
# memory. In JAX every step also works on all of its slots, and the native engine on those filled.
_MOST_ATOMS = {False: 2048, True: 1280}
_MOST_NATIVE_BYTES = 2**26
_SPARE_SLOTS = 64  # With n / 2 more, beyond the largest support. They save iterations.
_FULL = 0.94  # Beyond this share of the slots in use, too few atoms can enter at a time.
_MAX_ITERATIONS = 200
# An atom counts as this much nearer to its constraint for each time that it was violated. Without
# that memory, the same atoms can leave and return for ever.
_LOYALTY = 0.25
_LEAST_BATCH = 32  # Smaller batches save products with G, and take more outer iterations.
_ROUNDING = 0.75  # A power of eps: no atom is brought in for a smaller violation.
_INTERIOR_ROOM = 0.1  # An entry whose constraints have this much room is an interior point's dust.
# The margin, in eps ||tau||, and the share of the tolerance that it may add to the gap.
_MARGIN, _HARMLESS = 8, 0.25


class Polished(NamedTuple):
    """How the outer iterations ended."""

    progress: Progress  # The best point, or a Farkas vector.
    is_infeasible: Array
    is_exhausted: Array  # Rounding ended them, rather than a lack of room.


class _Outer(NamedTuple):
    best: Progress
    latest: Point
    is_ray: Array  # Whether `latest` only shows that its subproblem was infeasible.
    start: Array  # For the next subproblem: a stacked (u, tau), or the signs of a basis.
    violation: Array  # Positive where an atom's constraint is violated at `latest`.
    in_use: Array
    visits: Array
    atoms: WorkingSet
    helps: Array  # Whether atoms outside are what holds the certificate up.
    margin: Array
    is_stale: Array  # Whether the margin that `latest` was found with is too small for it.
    iterations: Array


def largest_support(design: Design, dtype: DTypeLike) -> int:
    """Some optimum has at most n atoms in u and n in tau, or twice that for complex data."""
    n, q = design.shape
    return min(q, (4 if jnp.dtype(dtype).kind == "c" else 2) * n)


def capacity(design: Design, dtype: DTypeLike) -> int:
    """The slots of the working set."""
    (n, q), most = design.shape, _MOST_ATOMS[jnp.dtype(dtype).kind == "c"]
    if design.target.native:
        most = math.isqrt(_MOST_NATIVE_BYTES // jnp.dtype(dtype).itemsize)
    return min(q, most, largest_support(design, dtype) + n // 2 + _SPARE_SLOTS)


def _solve_subproblem(
    problem: Problem, atoms: WorkingSet, terms: Terms, start: Array, goal: Goal
) -> tuple[native.Found, Array]:
    """A subproblem's solution, and what to start the next subproblem from."""
    if problem.design.target.native:
        found = native.solve_subproblem(atoms.columns, atoms.filled, terms, start, goal)
        return found, jnp.where(found.reason == Status.INFEASIBLE, start, found.pair)
    scales = balancing(atoms.columns.T)
    gram, terms = rescaled(atoms.columns.T, terms, scales)
    scales = scales.astype(start.dtype)
    if jnp.iscomplexobj(gram):
        # A cone pairs real and complex numbers of one precision in nearly every operation.
        with jax.numpy_dtype_promotion("standard"):
            found = conic(gram, terms, start * scales, goal)
        start = found.pair
    else:
        found, start = simplex(gram, terms, start * scales, goal, problem.may_be_infeasible)
    return found._replace(pair=found.pair / scales), start / scales


def _margin(terms: Terms, point: Point, tol: Array) -> Array:
    """How much to lower the costs by, to cover the rounding in G^H tau.

    Where costs span many orders, the dearest atoms set that rounding, and it would break the
    constraints of the cheapest. Those add little to the objective, so the gap hardly changes.
    """
    rounding = _MARGIN * jnp.finfo(tol.dtype).eps * jnp.linalg.norm(point.tau)
    margin = jnp.minimum(rounding, _HARMLESS * tol * mean_cost(terms, point.u))
    return jnp.where(
        margin > _HARMLESS * tol * jnp.min(terms.cost, where=terms.cost > 0, initial=jnp.inf),
        margin,
        0,
    )


def _in_use(terms: Terms, pair: Array, violation: Array) -> Array:
    u, tau = pair != 0
    if not jnp.iscomplexobj(pair):
        return u | tau
    # At delta = 0 an interior point spreads tau over every atom, and any others could carry it.
    return (u | (tau & (terms.delta > 0))) & (violation > -_INTERIOR_ROOM)


def polish(problem: Problem, start: Progress, goal: Goal) -> Polished:
    """Iterate until the goal is met, the support outgrows the set, or no atom can help."""
    design, terms, dtype = problem.design, problem.terms, problem.gamma.dtype
    q, size = design.shape[1], capacity(design, dtype)
    tol = jnp.minimum(goal.tol, default_tol(dtype))
    noticeable = jnp.finfo(dtype).eps ** _ROUNDING

    def batch(s: _Outer) -> Array:
        """How many atoms may enter: those in use, and then the most violated."""
        count = lambda mask: jnp.sum(mask, dtype=jnp.int32)  # noqa: E731
        used, missing = count(s.in_use), count(s.in_use) - count(s.atoms.take(s.in_use, False))
        if design.target.native:
            return missing + _LEAST_BATCH + jnp.minimum(2 * count(s.violation > tol), used // 2)
        return jnp.maximum(size - s.atoms.filled, (size - used) // 2)

    def iterate(s: _Outer) -> _Outer:
        loss = jnp.minimum(s.violation, 0) + _LOYALTY * s.visits
        gain, loss = (jnp.where(s.in_use, jnp.inf, v) for v in (s.violation, loss))
        atoms = s.atoms.exchange(design, gain, loss, batch(s))
        subproblem = atoms.restrict(
            terms._replace(cost=jnp.maximum(terms.cost - s.margin, terms.cost / 2))
        )
        left = Goal(tol, goal.max_steps - s.best.steps)
        found, start = _solve_subproblem(problem, atoms, subproblem, atoms.take(s.start, 0), left)

        (u, tau), start = atoms.spread(found.pair, q), atoms.spread(start, q)
        latest, is_ray = Point(u, tau, *design.gram_pair(u, tau)), s.is_ray
        best = s.best.best(Progress.at(terms, latest, s.best.steps + found.steps))
        violation = jnp.maximum(*violations(terms, latest))
        in_use, threshold = _in_use(terms, start, violation), jnp.maximum(tol / 2, noticeable)
        if problem.may_be_infeasible:
            # A ray of the subproblem is one of the full problem, if G^H tau is 0 outside too.
            is_ray = found.reason == Status.INFEASIBLE
            activity = dual_activity(terms, latest.Gtau) * reciprocal(
                gram_norms * jnp.linalg.norm(tau)
            )
            violation, threshold = choose(is_ray, (activity, noticeable), (violation, threshold))
            in_use |= tau != 0
        outside = jnp.max(violation.at[atoms.indices].set(0, mode="drop"))
        helps = outside > jnp.maximum(threshold, 2 * jnp.max(atoms.take(violation, 0)))
        margin = jnp.where(is_ray, s.margin, _margin(terms, latest, tol))
        visits = jnp.where(violation > threshold, s.visits + 1, s.visits)
        return _Outer(
            best,
            latest,
            is_ray,
            start,
            violation,
            in_use,
            visits,
            atoms,
            helps,
            margin,
            margin > 2 * s.margin,
            s.iterations + 1,
        )

    def unfinished(s: _Outer) -> Array:
        fits = jnp.sum(s.in_use) <= int(_FULL * size)
        fits |= size >= largest_support(design, dtype)
        wanted = jnp.where(
            s.is_stale, s.best.steps < goal.max_steps, goal.is_open(s.best) & s.helps
        )
        return wanted & fits & (s.iterations < _MAX_ITERATIONS)

    gram_norms = design.gram_norms() if problem.may_be_infeasible else None
    pair, violation = jnp.stack(start.point[:2]), jnp.maximum(*violations(terms, start.point))
    no, zero, atoms = (
        jnp.asarray(False),
        jnp.zeros_like(violation),
        WorkingSet.empty(design, size, dtype),
    )
    in_use = _in_use(terms, pair, violation)
    first = _Outer(
        start,
        start.point,
        no,
        pair,
        violation,
        in_use,
        zero,
        atoms,
        ~no,
        jnp.zeros_like(tol),
        no,
        jnp.int32(0),
    )
    last = lax.while_loop(unfinished, iterate, first)
    if gram_norms is None:
        return Polished(last.best, no, ~last.helps)
    refuted = last.is_ray & goal.is_open(last.best._replace(steps=start.steps))
    refuted &= proves_infeasible(terms, last.latest, gram_norms)
    return Polished(
        choose(refuted, last.best._replace(point=last.latest), last.best), refuted, ~last.helps
    )
