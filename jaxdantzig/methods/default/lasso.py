"""A starting point from the lasso.

The lasso's optimality condition is |G u - gamma| <= delta, so its solution is feasible for the
Dantzig selector, and it is usually close to optimal. Its conditioning is that of G, where POA's
is that of G squared. With the dual that matches its support, it saves POA nine steps in ten.

A lighter atom gets a lower penalty, by the square root of its weight's share of the largest. That
keeps the solution feasible, and brings it nearer than equal or proportional penalties do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal, Progress
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import choose, inner, phase, reciprocal, scaled

# More steps, or a smaller KKT residual at the end, cost products here and save some in POA.
_MAX_STEPS, _DUAL_STEPS = 1000, 5
_TOLS, _LAST_TOLS = (0.1, 1e-3), (0.3, 0.1)  # For that residual, and for the dual.
_CLOSE = 0.3  # A start with this certificate is as good as what the lasso gives.
# The penalty falls by a factor once the residual is small beside it. A faster fall has fewer
# stages, whose iterates are denser and slower to converge. It ends at a share of the floor.
_FIRST_PENALTY, _FALL, _STAGE_RESIDUAL, _LEAST_PENALTY = 0.5, 0.4, 0.5, 0.02
# The step is 1 / curvature. The estimate decays after each step, and halves where G is nearly flat.
# A step that meets too much more is taken again. Bolder values mean longer steps, and more repeats.
_FIRST_CURVATURE, _DECAY, _FLAT, _TOO_CURVED, _CAUTION = 1.5, 0.9, 0.01, 1.3, 1.1


class _Fista(NamedTuple):
    iterate: tuple[Array, Array]  # u and G u.
    ahead: tuple[Array, Array]  # The same for the extrapolated point.
    age: Array  # Steps since the momentum was dropped.
    curvature: Array
    penalty: Array
    done: Array
    steps: Array


def lasso_start(problem: Problem, start: Progress, goal: Goal, is_last: bool = False) -> Progress:
    """The lasso's solution and a dual for it, unless `start` is close already.

    If it `is_last`, no POA follows, and it need only find the atoms.
    """
    final_residual, dual_tol = _LAST_TOLS if is_last else _TOLS
    gram, terms = problem.design.gram, problem.terms
    wanted = goal.is_open(start) & (start.error > _CLOSE)
    target = jnp.maximum(terms.delta, _LEAST_PENALTY * terms.floor)
    share = jnp.sqrt(problem.weights * reciprocal(jnp.max(problem.weights)))
    unit = jnp.where(share > 0, share, 1)
    limit = jnp.minimum(start.steps + _MAX_STEPS, goal.max_steps)

    def step(s: _Fista) -> _Fista:
        """FISTA, with a step that follows the local curvature and a falling penalty."""
        z, Gz = s.ahead
        threshold = share * (s.penalty / s.curvature)
        u = terms.shrink(z - scaled(Gz - terms.gamma, 1 / s.curvature), threshold)
        iterate = u, gram(u)
        move = u - z
        met = inner(move, iterate[1] - Gz) * reciprocal(inner(move, move))
        age = jnp.where(inner(move, u - s.iterate[0]) < 0, 0, s.age + 1)
        ahead = jax.tree.map(
            lambda v, old: v + scaled(v - old, age / (age + 3)), iterate, s.iterate
        )
        residual = s.curvature * jnp.max(jnp.abs(move) / unit) / s.penalty
        lower = jnp.maximum(target, _FALL * s.penalty)
        penalty = jnp.where(residual < _STAGE_RESIDUAL, lower, s.penalty)
        decayed = jnp.where(met < _FLAT * s.curvature, s.curvature / 2, _DECAY * s.curvature)
        done = (s.penalty == target) & (residual < final_residual)
        taken = _Fista(iterate, ahead, age, jnp.maximum(met, decayed), penalty, done, s.steps + 1)
        refused = s._replace(curvature=_CAUTION * met, steps=s.steps + 1)
        return choose(met > _TOO_CURVED * s.curvature, refused, taken)

    iterate = start.point.u, start.point.Gu
    activity = jnp.max(terms.primal_activity(start.point.Gu) / unit)
    penalty = jnp.maximum(target, _FIRST_PENALTY * activity)
    age, curvature = jnp.zeros_like(penalty), jnp.full_like(penalty, _FIRST_CURVATURE)
    first = _Fista(iterate, iterate, age, curvature, penalty, ~wanted, start.steps)
    last = lax.while_loop(lambda s: ~s.done & (s.steps < limit), step, first)

    u, Gu = last.iterate
    budget = jnp.where(wanted, jnp.minimum(_DUAL_STEPS, goal.max_steps - last.steps), 0)
    dual = conjugate_gradients(gram, scaled(phase(u), -terms.cost), u != 0, dual_tol, budget)
    tau = terms.allowed_dual(dual.x)
    Gtau = dual.product if terms.one_sided is None else gram(tau)
    found = Progress.at(terms, Point(u, tau, Gu, Gtau), last.steps + dual.steps)
    return choose(wanted & jnp.isfinite(found.error), found, start._replace(steps=found.steps))
