"""A starting point from the lasso.

The lasso's optimality condition is |G u - gamma| <= delta, so its solution is feasible for the
Dantzig selector, and it is usually close to optimal. Its conditioning is that of G, where POA's
is that of G squared. With the dual that matches its support, it saves POA nine steps in ten.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Gram, Progress
from jaxdantzig.problem.problem import Point, Terms
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import choose, inner, phase, reciprocal, soft_threshold

_MAX_STEPS = 1000
_DUAL_STEPS = 5
_CLOSE = 0.3  # A start with this certificate is as good as what the lasso gives.


class _Fista(NamedTuple):
    iterate: Array  # u and G u, stacked.
    ahead: Array  # The same for the extrapolated point.
    age: Array  # Steps since the momentum was dropped.
    curvature: Array
    penalty: Array
    done: Array
    steps: Array


def lasso_start(gram: Gram, terms: Terms, start: Progress, goal: Goal) -> Progress:
    """The lasso's solution and a dual for it, unless `start` is close already."""
    wanted = goal.is_open(start) & (start.error > _CLOSE)
    target = jnp.maximum(terms.delta, 0.02 * terms.floor)
    limit = jnp.minimum(start.steps + _MAX_STEPS, goal.max_steps)

    def step(s: _Fista) -> _Fista:
        """FISTA, with a step that follows the local curvature and a falling penalty."""
        z, Gz = s.ahead
        threshold = jnp.where(terms.cost > 0, s.penalty / s.curvature, 0)
        u = soft_threshold(z - (Gz - terms.gamma) / s.curvature, threshold)
        iterate = jnp.stack([u, gram(u)])
        move, image = iterate - s.ahead
        met = inner(move, image) * reciprocal(inner(move, move))
        age = jnp.where(inner(move, u - s.iterate[0]) < 0, 0, s.age + 1)
        ahead = iterate + age / (age + 3) * (iterate - s.iterate)
        misfit = s.curvature * jnp.max(jnp.abs(move)) / s.penalty
        penalty = jnp.where(misfit < 0.5, jnp.maximum(target, 0.4 * s.penalty), s.penalty)
        curvature = jnp.maximum(met, jnp.where(met < 0.01 * s.curvature, 0.5, 0.9) * s.curvature)
        done = (s.penalty == target) & (misfit < 0.1)
        taken = _Fista(iterate, ahead, age, curvature, penalty, done, s.steps + 1)
        refused = s._replace(curvature=1.1 * met, steps=s.steps + 1)
        return choose(met > 1.3 * s.curvature, refused, taken)

    iterate = jnp.stack([start.point.u, start.point.Gu])
    penalty = jnp.maximum(target, 0.5 * jnp.max(jnp.abs(start.point.Gu - terms.gamma)))
    one = jnp.ones_like(penalty)
    first = _Fista(iterate, iterate, 0 * one, 1.5 * one, penalty, ~wanted, start.steps)
    last = lax.while_loop(lambda s: ~s.done & (s.steps < limit), step, first)

    u, Gu = last.iterate
    budget = jnp.where(wanted, jnp.minimum(_DUAL_STEPS, goal.max_steps - last.steps), 0)
    dual = conjugate_gradients(gram, -terms.cost * phase(u), u != 0, 1e-3, budget)
    found = Progress.at(terms, Point(u, dual.x, Gu, dual.product), last.steps + dual.steps)
    return choose(wanted & jnp.isfinite(found.error), found, start._replace(steps=found.steps))
