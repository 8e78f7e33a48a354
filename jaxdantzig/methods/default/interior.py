"""Mehrotra's interior-point method, with Nesterov-Todd scaling, on a complex block.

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
from jaxdantzig.problem.working_set import block_point
from jaxdantzig.support.vectors import choose, phase, squared

_MAX_STEPS = 80


class Interior(NamedTuple):
    """An iterate, with its certificate."""

    x: Cone
    y: Cone
    error: Array
    stalled: Array
    steps: Array

    @classmethod
    def centre(cls, terms: Terms) -> "Interior":
        """A perfectly centred start that is larger than the solution."""
        sizes = jnp.stack([jnp.max(jnp.abs(terms.gamma)), jnp.max(terms.cost)])
        t = jnp.where(sizes > 0, sizes, 1)[:, None] * jnp.ones_like(terms.cost)[None]
        v = jnp.zeros(t.shape, terms.gamma.dtype)
        error = jnp.asarray(jnp.inf, t.dtype)
        return cls(Cone(t, v), Cone(t[::-1], v), error, jnp.asarray(False), jnp.int32(0))

    @classmethod
    def near(cls, terms: Terms, point: Point, error: Array) -> "Interior":
        """A perfectly centred start about as far from `point` as that is from the solution."""
        root, mu = natural_steps(terms, point.u)
        root, pair = jnp.sqrt(root), jnp.stack([point.u, point.tau])
        x, y = Cone(jnp.abs(pair) / root, pair / root), _goal(terms, point.Gu, point.Gtau)
        x, y = centred(x.plus(y, -root), mu * jnp.maximum(error, 1e-3))
        x, y = Cone(x.t * root, x.v * root), Cone(y.t / root, y.v / root)
        return cls.centre(terms)._replace(x=x, y=y)


def natural_steps(terms: Terms, u: Array) -> tuple[Array, Array]:
    """How far u and tau move for a unit of their slacks, and the scale of their products.

    Near the solution, u moves on the scale of delta, and tau on that of the costs.
    """
    dual, delta = mean_cost(terms, u), jnp.max(terms.delta)
    primal = jnp.where(delta > 0, delta, 1e-3 * jnp.max(jnp.abs(terms.gamma)))
    costs = jnp.where(terms.cost > 0, terms.cost, dual)
    return jnp.stack([primal / costs, jnp.full_like(costs, dual / primal)]), primal * dual


def _goal(terms: Terms, Gu: Array, Gtau: Array) -> Cone:
    return Cone(jnp.stack([terms.cost, terms.delta]), jnp.stack([Gtau, terms.gamma - Gu]))


def _step(gram: Array, terms: Terms, s: Interior) -> Interior:
    x, y = s.x, s.y
    missing = _goal(terms, *block_point(x.v, gram)[2:]).plus(y, -1)
    w, scale = nesterov_todd(x, y)
    mirrored, scaled = Cone(w.t, -w.v), x.boost(w, scale)
    mu = jnp.mean(x.times(y).t)

    # dy = c - H dx with H = scale^2 (2 w w^T - diag(1, -1, -1)). Eliminating dx.t leaves
    # scale^2 across w.v, and scale^2 / spread along it.
    spread = 1 + 2 * squared(w.v)
    axis = phase(w.v)
    lean = 2 * w.t * w.v / spread
    # As delta nears 0 the constraints turn rigid, and their rounding swamps the rest of the
    # system. A proximal term on tau lets them give a little, which later steps take back.
    give = jnp.finfo(mu.dtype).eps ** 0.6 * jnp.max(jnp.abs(x.v[0])) / mean_cost(terms, x.v[0])
    inverted = lambda h: jnp.stack([h[0], 1 / (h[1] + give)])  # noqa: E731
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
        pull = c.v - lean * surplus
        dv = system.solve(pull - missing.v)
        dx = Cone(surplus / (scale**2 * spread) - dot(lean, dv), dv)
        # dy from the cones' equation, so that the solve's error delays feasibility and does not
        # block the step.
        along = dot(axis, dv) * axis
        dy = Cone(missing.t, pull - scale**2 * (dv - along + along / spread))
        inverse = jnp.max(jnp.maximum(x.inverse_reach(dx), y.inverse_reach(dy)))
        return (dx, dy, 1 / jnp.maximum(inverse, 0.5)), None

    zero = Cone(jnp.zeros_like(x.t), jnp.zeros_like(x.v))
    (dx, dy, reach), _ = lax.scan(direction, (zero, zero, jnp.zeros_like(mu)), length=2)
    length = jnp.minimum(0.99 * reach, 1)
    x, y = x.plus(dx, length), y.plus(dy, length)
    error = certificate(terms, block_point(x.v, gram))
    stepped = Interior(x, y, error, length < 1e-4, s.steps + 1)
    failed = s._replace(stalled=jnp.asarray(True), steps=s.steps + 1)
    # Near the end, a rise in the error means that the factorisation has run out of digits.
    return choose(
        jnp.isfinite(error) & ((s.error > 1e-4) | (error < 10 * s.error)), stepped, failed
    )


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
