"""A semismooth Newton method on a complex subproblem: exact zeros and full accuracy from near by.

A point is optimal when POA's step leaves it fixed. That step names the active atoms, and on them
the optimality conditions G tau = -cost u / |u| and G u - gamma = delta tau / |tau| are smooth.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Progress
from jaxdantzig.methods.default.interior import natural_steps
from jaxdantzig.methods.default.saddle import Saddle
from jaxdantzig.problem.certificate import rounding_level
from jaxdantzig.problem.problem import Point, Terms
from jaxdantzig.problem.working_set import subproblem_point
from jaxdantzig.support.vectors import phase, soft_threshold

_MAX_STEPS = 6
# A rigid constraint is a stiff spring, which each further step pulls tighter. That also keeps the
# system regular where the active sets are degenerate. A stiffer spring needs fewer steps and more
# digits. By precision: the compliance of an active constraint, and the stiffness of an idle atom.
_SPRINGS = {64: (1e-7, 1e15), 32: (1e-3, 1e8)}
_DAMPING = 1e-3  # The stiffness that keeps u from sliding among twin atoms, over the compliance.
# The steps end at this share of the rounding level. Within `_NEARLY` times that, or from a
# certificate of 1 up, they go on only while each one gains this factor.
_EXACT, _NEARLY, _GAIN = 0.03, 1e3, 0.3


class _Newton(NamedTuple):
    latest: Progress
    best: Progress
    helping: Array


def newton(gram: Array, terms: Terms, start: Point, limit: Array) -> Progress:
    """The best of a few Newton iterates from `start`, which is not a candidate itself."""
    compliance, stiffness = _SPRINGS[jnp.finfo(gram.dtype).bits]
    steps, _ = natural_steps(terms, start.u)
    rigid = stiffness * steps[1, 0]
    radius = jnp.stack([terms.cost, terms.delta])
    slope = lambda p: jnp.stack([-p.Gtau, p.Gu - terms.gamma])  # noqa: E731
    exact = _EXACT * jnp.min(rounding_level(terms))

    def step(s: _Newton) -> _Newton:
        point = s.latest.point
        pair = soft_threshold(
            jnp.stack([point.u, point.tau]) + steps * slope(point), steps * radius
        )
        active, size, direction = pair != 0, jnp.abs(pair), phase(pair)
        along = jnp.stack([_DAMPING * compliance * steps[1], steps[1] / compliance])
        across = jnp.stack(
            [along[0] + terms.cost / size[0], jnp.minimum(size[1] / terms.delta, along[1])]
        )
        idle = jnp.stack([rigid, 0 * rigid])[:, None]
        system = Saddle.build(
            gram, direction, jnp.where(active, along, idle), jnp.where(active, across, idle)
        )
        residual = jnp.where(active, slope(subproblem_point(pair, gram)) - radius * direction, 0)
        pair = jnp.where(active, pair + system.solve(residual), 0)
        latest = Progress.at(terms, subproblem_point(pair, gram), s.latest.steps + 1)
        helping = (latest.error < _GAIN * s.latest.error) | (
            (latest.error < 1) & (latest.error > _NEARLY * exact)
        )
        return _Newton(latest, s.best.best(latest), helping)

    unknown = Progress(start, jnp.asarray(jnp.inf, radius.dtype), jnp.int32(0))
    limit = jnp.minimum(limit, _MAX_STEPS)
    return lax.while_loop(
        lambda s: s.helping & (s.best.error > exact) & (s.best.steps < limit),
        step,
        _Newton(unknown, unknown, jnp.asarray(True)),
    ).best
