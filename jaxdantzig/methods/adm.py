"""ADM, the alternating direction method of Lu, Pong and Zhang, which the paper compares with POA.

It splits off z = G u - gamma, and alternates on the augmented Lagrangian

    sum cost |u| + <tau, G u - gamma - z> + (mu / 2) ||G u - gamma - z||^2,   |z| <= delta.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.methods.base import Goal, Method, Progress
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.scalars import require_in_range
from jaxdantzig.support.vectors import choose, inner, reciprocal, soft_threshold

_HALVINGS = 30


class Scaled(NamedTuple):
    """The problem in units where the published constants apply: u and cost of order 1."""

    G: Callable[[Array], Array]
    gamma: Array
    delta: Array
    cost: Array
    mu: Array


class Descent(NamedTuple):
    """The state of the spectral proximal gradient method."""

    u: Array
    Gu: Array
    gradient: Array
    step: Array
    last_decrease: Array
    products: Array


def descend(p: Scaled, target: Array, state: Descent) -> Descent:
    """One step on sum cost |u| + (mu / 2) ||G u - target||^2, with two products with G."""
    u, Gu, gradient, step, last_decrease, products = state
    trial = soft_threshold(u - step * gradient, step * p.cost)
    G_trial = p.G(trial)
    d, Gd = trial - u, G_trial - Gu
    slope, curvature = inner(gradient, d), p.mu * inner(Gd, Gd)

    # The line search needs no product, as the smooth part is quadratic. It takes all its lengths
    # at once, and sums differences, which stay accurate long after the objective has rounded.
    t = 0.5 ** jnp.arange(_HALVINGS, dtype=u.dtype)
    moved = jnp.abs(u[None, :] + t[:, None] * d[None, :]) - jnp.abs(u)[None, :]
    linear = jnp.sum(p.cost[None, :] * moved, axis=1) + t * slope
    change = linear + t**2 * curvature / 2
    is_enough = change <= jnp.maximum(last_decrease, 0) + 1e-4 * t * linear[0]
    taken = jnp.argmax(is_enough.at[-1].set(True))

    # Written from the trial's end, so that a full step keeps its exact zeros.
    u, Gu = trial - (1 - t[taken]) * d, G_trial - (1 - t[taken]) * Gd
    step = jnp.clip(jnp.where(curvature > 0, inner(d, d) * reciprocal(curvature), 1), 1e-8, 1)
    return Descent(u, Gu, p.mu * p.G(Gu - target), step, -change[taken], products + 2)


class Round(NamedTuple):
    """The state between rounds."""

    point: Point
    step: Array
    number: Array
    products: Array


def adm_round(p: Scaled, state: Round, tol: Array, goal: Goal) -> Round:
    """Minimise in z, then roughly in u, then move the multiplier."""
    (u, tau, Gu, _), k = state.point, state.number + 1
    z = jnp.clip(Gu - p.gamma + tau / p.mu, -p.delta, p.delta)
    target = p.gamma + z - tau / p.mu
    accuracy = jnp.maximum(tol / 100, 100 / k.astype(u.dtype) ** 2)

    def is_rough(s: Descent) -> Array:
        value = inner(p.cost, jnp.abs(s.u)) + p.mu / 2 * jnp.sum((s.Gu - target) ** 2)
        residual = jnp.linalg.norm(soft_threshold(s.u - s.gradient, p.cost) - s.u)
        is_first = s.products == first.products
        has_room = s.products // 2 < goal.max_steps
        return has_room & (is_first | (residual > accuracy * jnp.maximum(value, 1)))

    gradient = p.mu * p.G(Gu - target)
    first = Descent(u, Gu, gradient, state.step, jnp.zeros_like(state.step), state.products + 1)
    last = lax.while_loop(is_rough, lambda s: descend(p, target, s), first)
    # tau + mu (G u - gamma - z), whose product with G is the gradient that we already have.
    tau = p.mu * (last.Gu - target)
    return Round(Point(last.u, tau, last.Gu, last.gradient), last.step, k, last.products)


def own_error(p: Scaled, point: Point) -> Array:
    """The measure of ADM's stop rule. It takes the infeasibility relative to ||u||, not delta."""
    value = inner(p.cost, jnp.abs(point.u))
    tau = point.tau / jnp.maximum(jnp.max(jnp.abs(point.Gtau) * reciprocal(p.cost)), 1)
    gap = jnp.abs(value + inner(p.gamma, tau) + p.delta * jnp.sum(jnp.abs(tau)))
    violation = jnp.max(jnp.abs(point.Gu - p.gamma)) - p.delta
    return jnp.maximum(
        gap / jnp.maximum(value, 1) / 4, violation / jnp.maximum(jnp.linalg.norm(point.u), 1)
    )


@pytree
class ADM(Method):
    """The paper's comparison, for real data.

    It stops when the certificate holds, or earlier by its own rule, which reports
    `Status.STOP_RULE`. A step is two products with the Gram matrix, as in POA.

    Args:
        mu: The penalty, for the problem scaled to unit columns and delta_max = 4. By default
            200 / sqrt(2 q ln q).
        eps: Stop when a quarter of the relative gap, and the infeasibility relative to the
            norm of the coefficients, are both at most eps. 1e-3 is customary. Off by default.
    """

    mu: ArrayLike | None = None
    eps: ArrayLike | None = None

    real_only = True

    def __post_init__(self) -> None:
        require_in_range(self.mu, "mu", above=0)
        require_in_range(self.eps, "eps", at_least=0)

    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Do rounds until the goal is met or the stop rule fires."""
        terms, real = problem.terms, problem.gamma.dtype
        # The authors' problems have coefficients of 1 + |N(0, 1)|, and so delta_max near 4.
        size, price = _positive(problem.delta_max / 4), _positive(_typical_cost(problem))
        units = Point(size, price, size, price)
        mu = jnp.asarray(_penalty(terms.gamma.size) if self.mu is None else self.mu, real)
        gram = problem.design.gram
        p = Scaled(gram, terms.gamma / size, terms.delta / size, terms.cost / price, mu)
        tol = goal.tol if self.eps is None else jnp.asarray(self.eps, real)

        def advance(carry: tuple[Round, Progress, Array]) -> tuple[Round, Progress, Array]:
            state, best, _ = carry
            state = adm_round(p, state, tol, goal)
            point = Point(*map(jnp.multiply, state.point, units))
            latest = Progress.at(terms, point, state.products // 2)
            fired = (own_error(p, state.point) <= tol) & (self.eps is not None)
            reason = jnp.where(jnp.isfinite(latest.error), Status.MAX_STEPS, Status.PRECISION_LIMIT)
            reason = jnp.where(fired, Status.STOP_RULE, reason).astype(jnp.int32)
            return state, choose(fired, latest, best.best(latest)), reason

        zero = jnp.zeros((), jnp.int32)
        first = Round(Point(*map(jnp.divide, start, units)), jnp.ones((), real), zero, zero)
        _, result, reason = lax.while_loop(
            lambda carry: goal.is_open(carry[1]) & (carry[2] == Status.MAX_STEPS),
            advance,
            (first, Progress.at(terms, start), jnp.int32(Status.MAX_STEPS)),
        )
        return result, reason


def _positive(unit: Array) -> Array:
    return jnp.where(unit > 0, unit, 1)


def _typical_cost(problem: Problem) -> Array:
    """The geometric mean of the costs of the atoms that are neither free nor zero columns."""
    counts = (problem.terms.cost > 0) & (problem.terms.inverse_norms > 0)
    logs = jnp.log(jnp.where(counts, problem.terms.cost, 1))
    return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(counts), 1).astype(logs.dtype))


def _penalty(q: int) -> float:
    """The second term of the published max(10 / (delta sqrt(q)), 200 / sqrt(2 q ln q)).

    The first grows without bound as the noise falls, and stalls the inner problems: on the
    paper's Experiment 1 it takes over ten times as many steps.
    """
    return 200 / math.sqrt(2 * q * math.log(max(q, 2)))
