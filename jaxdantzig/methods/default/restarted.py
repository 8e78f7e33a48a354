"""POA with restarts and reflected Halpern averaging.

POA is the Chambolle-Pock iteration T. Averaging z <- a (2 T(z) - z) + (1 - a) z0, with
a = (k + 1) / (k + 2) and an anchor z0 that is renewed as the fixed-point residual falls,
converges linearly on problems like this one (Lu and Yang, 2024).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Gram, Progress
from jaxdantzig.problem.certificate import dual_rounding_level, mean_cost, rounding_level
from jaxdantzig.problem.problem import Point, Terms
from jaxdantzig.support.vectors import choose, inner, reciprocal, soft_threshold

_CHECK_EVERY = 4
_PATIENCE = 400  # The least number of steps without a gain that counts as a stall.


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
    last_gain: Array  # The step at which the best certificate last fell.


def _poa(gram: Gram, terms: Terms, z: Point, primal_step: Array, dual_step: Array) -> Point:
    """`poa_step` on u = Dc, with the products kept so that the certificate needs no others."""
    u = soft_threshold(z.u - primal_step * z.Gtau, primal_step * terms.cost)
    Gu = gram(u)
    tau = soft_threshold(z.tau + dual_step * (2 * Gu - z.Gu - terms.gamma), dual_step * terms.delta)
    return Point(u, tau, Gu, gram(tau))


def _step(gram: Gram, terms: Terms, epoch: _Epoch, walk: _Walk) -> _Walk:
    z = walk.z
    image = _poa(gram, terms, z, 1 / (epoch.norm * epoch.balance), epoch.balance / epoch.norm)
    du, dtau = (image.u - z.u) * epoch.balance, image.tau - z.tau
    movement = inner(du, du) + inner(dtau, dtau)
    coupling = 2 * epoch.balance * inner(dtau, image.Gu - z.Gu)
    # Convergence needs ||G|| only along the moves, which are sparse and meet far less of it.
    gain = jnp.abs(coupling) * reciprocal(movement)
    residual = jnp.sqrt(jnp.maximum(movement - coupling / epoch.norm, 0))
    a = (walk.age + 1) / (walk.age + 2)
    averaged = jax.tree.map(lambda t, v, v0: a * (2 * t - v) + (1 - a) * v0, image, z, epoch.anchor)
    z = choose(gain <= 0.95 * epoch.norm, averaged, z)
    return _Walk(z, image, walk.age + 1, residual, gain, walk.steps + 1)


def restarted_poa(
    gram: Gram, terms: Terms, start: Progress, best: Progress, goal: Goal
) -> Progress:
    """Iterate from `start`. Returns the best point met, `best` included."""
    noise = jnp.maximum(rounding_level(terms), dual_rounding_level(terms, start.point.tau))

    def check(loop: _Loop) -> _Loop:
        epoch, end = loop.epoch, jnp.minimum(loop.walk.steps + _CHECK_EVERY, goal.max_steps)
        walk = lax.while_loop(
            lambda w: (w.steps < end) & ~(w.gain > 0.95 * epoch.norm),
            lambda w: _step(gram, terms, epoch, w),
            loop.walk,
        )
        best = loop.best.best(Progress.at(terms, walk.image, walk.steps))
        last_gain = jnp.where(best.error < loop.best.error, walk.steps, loop.last_gain)

        too_long = walk.gain > 0.95 * epoch.norm
        first = jnp.where(loop.walk.age == 0, walk.residual, epoch.first_residual)
        rising = (walk.residual < 0.8 * first) & (walk.residual > loop.walk.residual)
        old = walk.age >= jnp.maximum(0.36 * (walk.steps - start.steps), 2 * _CHECK_EVERY)
        due = ((walk.residual < 0.2 * first) | rising | old) & ~too_long
        z = choose(due, walk.image, walk.z)
        ratio = jnp.linalg.norm(z.tau - epoch.anchor.tau) / jnp.linalg.norm(z.u - epoch.anchor.u)
        usable = due & (ratio > 0) & jnp.isfinite(ratio)
        epoch = _Epoch(
            choose(due | too_long, z, epoch.anchor),
            first,
            jnp.where(too_long, 1.2 * walk.gain, epoch.norm),
            jnp.where(usable, jnp.sqrt(epoch.balance) * jnp.sqrt(ratio), epoch.balance),
        )
        age = jnp.where(due | too_long, 0, walk.age)
        walk = walk._replace(z=z, age=age, gain=jnp.zeros_like(age))
        return _Loop(walk, epoch, best, last_gain)

    def unfinished(loop: _Loop) -> Array:
        waited = loop.best.steps - loop.last_gain
        stalled = waited > jnp.maximum(_PATIENCE, loop.last_gain - start.steps)
        broke = ~jnp.isfinite(loop.walk.residual)
        return goal.is_open(loop.best) & ~(stalled & (loop.best.error < noise)) & ~broke

    z, zero = start.point, jnp.zeros_like(start.error)
    rayleigh = inner(z.u, z.Gu) * reciprocal(inner(z.u, z.u))
    # What is left to move is of the order of the residual in u, and of the cost in tau.
    misfit = jnp.max(jnp.abs(z.Gu - terms.gamma))
    balance = mean_cost(terms, z.u) / jnp.maximum(misfit, jnp.maximum(terms.delta, terms.floor))
    epoch = _Epoch(z, zero, 2 * jnp.where(rayleigh > 0, rayleigh, 1), balance)
    first = _Loop(_Walk(z, z, zero, zero, zero, best.steps), epoch, best, best.steps)
    return lax.while_loop(unfinished, check, first).best
