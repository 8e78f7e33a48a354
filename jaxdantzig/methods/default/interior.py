"""Mehrotra's interior-point method, with Nesterov-Todd scaling, on a complex subproblem.

The problem pairs cones x and y. Row 0 has x = (bound on |u|, u) and y = (cost, G tau); row 1 has
x = (bound on |tau|, tau) and y = (delta, gamma - G u). The y reach those values as the method
converges, and each product of an x and its y goes to zero.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.default.cones import Cone, centred, dot, nesterov_todd
from jaxdantzig.methods.default.saddle import Saddle
from jaxdantzig.problem.certificate import certificate, mean_cost
from jaxdantzig.problem.problem import Point, Terms
from jaxdantzig.problem.working_set import subproblem_point
from jaxdantzig.support.vectors import choose, phase, squared

_MAX_STEPS = 80
# A step covers this share of the way to the boundary. A bolder one ends sooner, or jams there.
_BOLDNESS = 0.99
# It is a stall when a step is this short, or when a certificate under `_LATE` has not fallen in
# `_PATIENCE` steps: the factorisation has then run out of digits.
_SHORTEST, _LATE, _PATIENCE = 1e-4, 1e-4, 3
# A warm start keeps at least this distance from the boundary, near which steps are short.
_LEAST_DISTANCE = 1e-3
_RIGID_SCALE = 1e-3  # At delta = 0, u is taken to move on the scale of this share of delta_max.
# A power of eps. A larger proximal term makes rigid systems regular, and steps less exact.
_PROXIMAL = 0.6


class Interior(NamedTuple):
    """An iterate, and the best stacked (u, tau) so far with its certificate."""

    x: Cone
    y: Cone
    best: Array
    error: Array
    last_gain: Array
    stalled: Array
    steps: Array

    @classmethod
    def centre(cls, terms: Terms) -> "Interior":
        """A perfectly centred start that is larger than the solution."""
        sizes = jnp.stack([jnp.max(jnp.abs(terms.gamma)), jnp.max(terms.cost)])
        t = jnp.where(sizes > 0, sizes, 1)[:, None] * jnp.ones_like(terms.cost)[None]
        v = jnp.zeros(t.shape, terms.gamma.dtype)
        error, zero = jnp.asarray(jnp.inf, t.dtype), jnp.int32(0)
        return cls(Cone(t, v), Cone(t[::-1], v), v, error, zero, jnp.asarray(False), zero)

    @classmethod
    def near(cls, terms: Terms, point: Point, error: Array) -> "Interior":
        """A perfectly centred start about as far from `point` as that is from the solution."""
        root, mu = natural_steps(terms, point.u)
        root, pair = jnp.sqrt(root), jnp.stack([point.u, point.tau])
        x, y = Cone(jnp.abs(pair) / root, pair / root), _goal(terms, point.Gu, point.Gtau)
        x, y = centred(x.plus(y, -root), mu * jnp.maximum(error, _LEAST_DISTANCE))
        x, y = Cone(x.t * root, x.v * root), Cone(y.t / root, y.v / root)
        return cls.centre(terms)._replace(x=x, y=y)


def natural_steps(terms: Terms, u: Array) -> tuple[Array, Array]:
    """How far u and tau move for a unit of their slacks, and the scale of their products.

    Near the solution, u moves on the scale of delta, and tau on that of the costs.
    """
    dual, delta = mean_cost(terms, u), jnp.max(terms.delta)
    primal = jnp.where(delta > 0, delta, _RIGID_SCALE * jnp.max(jnp.abs(terms.gamma)))
    costs = jnp.where(terms.cost > 0, terms.cost, dual)
    return jnp.stack([primal / costs, jnp.full_like(costs, dual / primal)]), primal * dual


def _goal(terms: Terms, Gu: Array, Gtau: Array) -> Cone:
    return Cone(jnp.stack([terms.cost, terms.delta]), jnp.stack([Gtau, terms.gamma - Gu]))


def _step(gram: Array, terms: Terms, s: Interior) -> Interior:
    x, y = s.x, s.y
    missing = _goal(terms, *subproblem_point(x.v, gram)[2:]).plus(y, -1)
    w, scale = nesterov_todd(x, y)
    mirrored, scaled = Cone(w.t, -w.v), x.boost(w, scale)
    mu = jnp.mean(x.times(y).t)

    # dy = c - H dx with H = scale^2 (2 w w^T - diag(1, -1, -1)). Eliminating dx.t leaves
    # scale^2 across w.v, and scale^2 / spread along it.
    spread = 1 + 2 * squared(w.v)
    axis = phase(w.v)
    lean = 2 * w.t * w.v / spread
    # As delta nears 0 the constraints turn rigid, and their rounding swamps the rest of the
    # system. A proximal term on tau lets them yield a little, which later steps take back.
    proximal = (
        jnp.finfo(mu.dtype).eps ** _PROXIMAL * jnp.max(jnp.abs(x.v[0])) / mean_cost(terms, x.v[0])
    )
    inverted = lambda h: jnp.stack([h[0], 1 / (h[1] + proximal)])  # noqa: E731
    system = Saddle.build(gram, axis, inverted(scale**2 / spread), inverted(scale**2))

    def direction(
        carry: tuple[Cone, Cone, Array], _: None
    ) -> tuple[tuple[Cone, Cone, Array], None]:
        """The predictor when given zeros, and the corrector when given the predictor."""
        dx, dy, reach = carry
        second = dx.boost(w, scale).times(dy.boost(mirrored, 1 / scale))
        centring = jnp.where(reach > 0, mu * (1 - jnp.minimum(reach, 1)) ** 3, 0)
        c = Cone(centring - second.t, -second.v).over(scaled).boost(w, scale).plus(y, -1)
        surplus = c.t - missing.t
        rhs = c.v - lean * surplus
        dv = system.solve(rhs - missing.v)
        dx = Cone(surplus / (scale**2 * spread) - dot(lean, dv), dv)
        # dy from the cones' equation, so that the solve's error delays feasibility and does not
        # shorten the step.
        along = dot(axis, dv) * axis
        dy = Cone(missing.t, rhs - scale**2 * (dv - along + along / spread))
        inverse = jnp.max(jnp.maximum(x.inverse_reach(dx), y.inverse_reach(dy)))
        return (dx, dy, 1 / jnp.maximum(inverse, 0.5)), None

    zero = Cone(jnp.zeros_like(x.t), jnp.zeros_like(x.v))
    (dx, dy, reach), _ = lax.scan(direction, (zero, zero, jnp.zeros_like(mu)), length=2)
    length = jnp.minimum(_BOLDNESS * reach, 1)
    x, y = x.plus(dx, length), y.plus(dy, length)
    error = certificate(terms, subproblem_point(x.v, gram))
    best = choose(error < s.error, (x.v, error, s.steps), (s.best, s.error, s.last_gain))
    stalled = (length < _SHORTEST) | ((best[1] < _LATE) & (s.steps - best[2] >= _PATIENCE))
    return Interior(x, y, *best, stalled | ~jnp.isfinite(error), s.steps + 1)


def interior_point(
    gram: Array, terms: Terms, start: Interior, tol: Array, limit: Array
) -> Interior:
    """Iterate until the certificate is within `tol`, rounding stalls, or `limit` steps in all."""
    limit = jnp.minimum(limit, _MAX_STEPS)
    return lax.while_loop(
        lambda s: (s.error > tol) & ~s.stalled & (s.steps < limit),
        lambda s: _step(gram, terms, s),
        start,
    )
