"""POA with restarts and reflected Halpern averaging.

POA is the Chambolle-Pock iteration T. Averaging z <- a (2 T(z) - z) + (1 - a) z0, with
a = (k + 1) / (k + 2) and an anchor z0 that is renewed as the fixed-point residual falls,
converges linearly on problems like this one (Lu and Yang, 2024).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.problem.certificate import dual_rounding_level, mean_cost, rounding_level
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.support.vectors import choose, inner, reciprocal, scaled, soft_threshold

_CHECK_EVERY = 4  # A check costs about half a step, and a late one wastes steps.
# It is a stall when the certificate has not fallen to this share for this many steps, nor for as
# many as came before. Less patience gives up sooner, on slow problems as well as stalled ones.
_GAIN, _PATIENCE = 0.9, 400
# A restart is due when the residual has fallen to the first share, or to the second and rises
# again, or when the anchor has served for the third share of all steps. Frequent restarts lose the
# averaging's speed on hard problems, and rare ones the linear rate on easy ones.
_SUFFICIENT, _NECESSARY, _OVERDUE = 0.2, 0.8, 0.36
# A step is refused if it meets this share of the norm that its size assumes. The norm is then set
# to a multiple of what it met. Tighter values give longer steps, and more refusals.
_TOO_LONG, _CAUTION = 0.95, 1.2


class _Epoch(NamedTuple):
    anchor: Point
    first_residual: Array
    norm: Array  # The largest gain of G met so far, with a margin. It stands in for ||G||.
    balance: Array  # The dual's scale over the primal's: the paper's alpha, over `norm`.


class _Walk(NamedTuple):
    z: Point
    image: Point  # T of the z before.
    age: Array
    residual: Array
    gain: Array
    steps: Array


class _Loop(NamedTuple):
    walk: _Walk
    epoch: _Epoch
    best: Progress
    record: Array  # The certificate when it last made a real gain, and the step at which it did.
    last_gain: Array


def _poa(problem: Problem, z: Point, primal_step: Array, dual_step: Array) -> Point:
    """`poa_step` on u = Dc, with the products kept so that the certificate needs no others."""
    terms = problem.terms
    u = terms.shrink(z.u - scaled(z.Gtau, primal_step), primal_step * terms.cost)
    Gu = problem.forward(u)
    tau = z.tau + scaled(2 * Gu - z.Gu - terms.padded(terms.gamma), dual_step)
    tau = terms.allowed_dual(soft_threshold(tau, dual_step * terms.padded(terms.delta)))
    return Point(u, tau, Gu, problem.backward(tau))


def _step(problem: Problem, epoch: _Epoch, walk: _Walk) -> _Walk:
    z = walk.z
    image = _poa(problem, z, 1 / (epoch.norm * epoch.balance), epoch.balance / epoch.norm)
    du, dtau = scaled(image.u - z.u, epoch.balance), image.tau - z.tau
    movement = inner(du, du) + inner(dtau, dtau)
    coupling = 2 * epoch.balance * inner(dtau, image.Gu - z.Gu)
    # Convergence needs ||G|| only along the moves, which are sparse and meet far less of it.
    gain = jnp.abs(coupling) * reciprocal(movement)
    residual = jnp.sqrt(jnp.maximum(movement - coupling / epoch.norm, 0))
    a = (walk.age + 1) / (walk.age + 2)
    averaged = jax.tree.map(
        lambda t, v, v0: scaled(2 * t - v, a) + scaled(v0, 1 - a), image, z, epoch.anchor
    )
    z = choose(gain <= _TOO_LONG * epoch.norm, averaged, z)
    return _Walk(z, image, walk.age + 1, residual, gain, walk.steps + 1)


def restarted_poa(problem: Problem, start: Progress, goal: Goal, is_exhausted: Array) -> Progress:
    """Iterate from `start`, and return the best point met.

    A stall ends it where rounding can explain the certificate. `is_exhausted` says that an exact
    method has met its limit of precision here, and then any stall does.
    """
    terms = problem.terms
    noise = jnp.maximum(jnp.max(rounding_level(terms)), dual_rounding_level(terms, start.point.tau))

    def check(loop: _Loop) -> _Loop:
        epoch, end = loop.epoch, jnp.minimum(loop.walk.steps + _CHECK_EVERY, goal.max_steps)
        walk = lax.while_loop(
            lambda w: (w.steps < end) & ~(w.gain > _TOO_LONG * epoch.norm),
            lambda w: _step(problem, epoch, w),
            loop.walk,
        )
        best = loop.best.best(Progress.at(terms, walk.image, walk.steps))
        record = choose(best.error < _GAIN * loop.record, (best.error, walk.steps), loop[-2:])

        too_long = walk.gain > _TOO_LONG * epoch.norm
        first = jnp.where(loop.walk.age == 0, walk.residual, epoch.first_residual)
        rising = (walk.residual < _NECESSARY * first) & (walk.residual > loop.walk.residual)
        taken = (walk.steps - start.steps).astype(walk.age.dtype)
        old = walk.age >= jnp.maximum(_OVERDUE * taken, 2 * _CHECK_EVERY)
        due = ((walk.residual < _SUFFICIENT * first) | rising | old) & ~too_long
        z = choose(due, walk.image, walk.z)
        ratio = jnp.linalg.norm(z.tau - epoch.anchor.tau) / jnp.linalg.norm(z.u - epoch.anchor.u)
        usable = due & (ratio > 0) & jnp.isfinite(ratio)
        epoch = _Epoch(
            choose(due | too_long, z, epoch.anchor),
            first,
            jnp.where(too_long, _CAUTION * walk.gain, epoch.norm),
            jnp.where(usable, jnp.sqrt(epoch.balance) * jnp.sqrt(ratio), epoch.balance),
        )
        age = jnp.where(due | too_long, 0, walk.age)
        walk = walk._replace(z=z, age=age, gain=jnp.zeros_like(age))
        return _Loop(walk, epoch, best, *record)

    def unfinished(loop: _Loop) -> Array:
        waited = loop.best.steps - loop.last_gain
        stalled = waited > jnp.maximum(_PATIENCE, loop.last_gain - start.steps)
        gives_up = stalled & (is_exhausted | (loop.best.error < noise))
        return goal.is_open(loop.best) & ~gives_up & jnp.isfinite(loop.walk.residual)

    z, zero = start.point, jnp.zeros_like(start.error)
    rayleigh = inner(z.u, z.Gu[: len(z.u)]) * reciprocal(inner(z.u, z.u))
    # What is left to move is of the order of the residual in u, and of the cost in tau.
    activity = jnp.max(jnp.maximum(terms.primal_activity(z.Gu), terms.delta))
    balance = mean_cost(terms, z.u) / jnp.maximum(activity, terms.floor)
    epoch = _Epoch(z, zero, 2 * jnp.where(rayleigh > 0, rayleigh, 1), balance)
    walk = _Walk(z, z, zero, zero, zero, start.steps)
    return lax.while_loop(
        unfinished, check, _Loop(walk, epoch, start, start.error, start.steps)
    ).best
