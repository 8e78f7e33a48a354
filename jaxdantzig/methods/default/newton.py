"""A semismooth Newton method on a complex block: exact zeros and full accuracy from near by.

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
from jaxdantzig.problem.working_set import block_point
from jaxdantzig.support.vectors import phase, soft_threshold

_MAX_STEPS = 6


class _Newton(NamedTuple):
    latest: Progress
    best: Progress
    helping: Array


def newton(gram: Array, terms: Terms, start: Point, limit: Array) -> Progress:
    """The best of a few Newton iterates from `start`, which is not a candidate itself."""
    is_double = jnp.finfo(gram.dtype).bits == 64
    # A rigid constraint is a stiff spring, which each further step pulls tighter. That also
    # keeps the system regular where the active sets are degenerate.
    give = 1e-7 if is_double else 1e-3
    steps, _ = natural_steps(terms, start.u)
    stiff = steps[1, 0]
    radius = jnp.stack([terms.cost, terms.delta])
    slope = lambda p: jnp.stack([-p.Gtau, p.Gu - terms.gamma])  # noqa: E731
    exact = 0.03 * jnp.min(rounding_level(terms))

    def step(s: _Newton) -> _Newton:
        point = s.latest.point
        pair = soft_threshold(
            jnp.stack([point.u, point.tau]) + steps * slope(point), steps * radius
        )
        active, size, direction = pair != 0, jnp.abs(pair), phase(pair)
        rigid = 1e15 * stiff if is_double else 1e8 * stiff
        along = jnp.stack([1e-3 * give * steps[1], steps[1] / give])
        across = jnp.stack(
            [along[0] + terms.cost / size[0], jnp.minimum(size[1] / terms.delta, along[1])]
        )
        idle = jnp.stack([rigid, 0 * rigid])[:, None]
        system = Saddle.build(
            gram, direction, jnp.where(active, along, idle), jnp.where(active, across, idle)
        )
        misfit = jnp.where(active, slope(block_point(pair, gram)) - radius * direction, 0)
        pair = jnp.where(active, pair + system.solve(misfit), 0)
        latest = Progress.at(terms, block_point(pair, gram), s.latest.steps + 1)
        helping = (latest.error < 0.3 * s.latest.error) | (
            (latest.error < 1) & (latest.error > 1e3 * exact)
        )
        return _Newton(latest, s.best.best(latest), helping)

    unknown = Progress(start, jnp.asarray(jnp.inf, radius.dtype), jnp.int32(0))
    limit = jnp.minimum(limit, _MAX_STEPS)
    return lax.while_loop(
        lambda s: s.helping & (s.best.error > exact) & (s.best.steps < limit),
        step,
        _Newton(unknown, unknown, jnp.asarray(True)),
    ).best
