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

from jaxdantzig.methods.base import Algorithm, Goal, Progress
from jaxdantzig.methods.interface import Method, PaperProblem
from jaxdantzig.problem.certificate import default_tol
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


def open_round(p: Scaled, state: Round) -> tuple[Array, Descent]:
    """Minimise in z. That gives G u its target, and starts the descent towards it."""
    u, tau, Gu, _ = state.point
    z = jnp.clip(Gu - p.gamma + tau / p.mu, -p.delta, p.delta)
    target = p.gamma + z - tau / p.mu
    gradient, zero = p.mu * p.G(Gu - target), jnp.zeros_like(state.step)
    return target, Descent(u, Gu, gradient, state.step, zero, state.products + 1)


def is_rough(p: Scaled, target: Array, s: Descent, number: Array, tol: Array) -> Array:
    """Whether the descent of the round with this number must go on."""
    accuracy = jnp.maximum(tol / 100, 100 / number.astype(s.u.dtype) ** 2)
    value = inner(p.cost, jnp.abs(s.u)) + p.mu / 2 * jnp.sum((s.Gu - target) ** 2)
    residual = jnp.linalg.norm(soft_threshold(s.u - s.gradient, p.cost) - s.u)
    return residual > accuracy * jnp.maximum(value, 1)


def close_round(p: Scaled, target: Array, s: Descent, number: Array) -> Round:
    """Move the multiplier to tau + mu (G u - gamma - z), whose product with G is the gradient."""
    return Round(Point(s.u, p.mu * (s.Gu - target), s.Gu, s.gradient), s.step, number, s.products)


def adm_round(p: Scaled, state: Round, tol: Array, goal: Goal) -> Round:
    """Minimise in z, then roughly in u, then move the multiplier."""
    (target, first), number = open_round(p, state), state.number + 1

    def goes_on(s: Descent) -> Array:
        is_first, has_room = s.products == first.products, s.products // 2 < goal.max_steps
        return has_room & (is_first | is_rough(p, target, s, number, tol))

    last = lax.while_loop(goes_on, lambda s: descend(p, target, s), first)
    return close_round(p, target, last, number)


class Paused(NamedTuple):
    """The state between two steps, which may be within a round."""

    target: Array
    descent: Descent
    number: Array
    steps: Array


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
class ADM(Method, Algorithm):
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

    takes_complex = takes_positive = takes_analysis = False

    def __post_init__(self) -> None:
        require_in_range(self.mu, "mu", above=0)
        require_in_range(self.eps, "eps", at_least=0)

    def init(self, problem: PaperProblem, coef: Array, dual: Array) -> Paused:
        """The state at a point."""
        p, units = self._scaled(problem._whole)
        first = _first_round(problem._whole.point(coef, dual), units)
        return Paused(*open_round(p, first), first.number + 1, first.number)

    def step(self, problem: PaperProblem, state: Paused) -> Paused:
        """A step of the descent. It is left out where opening rounds has used up its products."""
        p = self._scaled(problem._whole)[0]
        tol = jnp.asarray(default_tol(p.mu.dtype) if self.eps is None else self.eps, p.mu.dtype)

        def next_round(s: Paused) -> Paused:
            closed = close_round(p, s.target, s.descent, s.number)
            return Paused(*open_round(p, closed), s.number + 1, s.steps)

        def work(s: Paused) -> Paused:
            goes_on = (s.steps == 1) | is_rough(p, s.target, s.descent, s.number, tol)
            s = lax.cond(goes_on, lambda s: s, next_round, s)
            return s._replace(descent=descend(p, s.target, s.descent))

        state = state._replace(steps=state.steps + 1)
        return lax.cond(state.descent.products // 2 < state.steps, work, lambda s: s, state)

    def point(self, problem: PaperProblem, state: Paused) -> tuple[Array, Array]:
        """What the round would give if it ended now."""
        p, units = self._scaled(problem._whole)
        found = close_round(p, state.target, state.descent, state.number).point
        point = Point(*map(jnp.multiply, found, units))
        return problem._whole.coef(point), point.tau

    def _scaled(self, problem: Problem) -> tuple[Scaled, Point]:
        """The scaled problem, and the unit of each part of a point."""
        terms, gram = problem.terms, problem.design.gram
        # The authors' problems have coefficients of 1 + |N(0, 1)|, and so delta_max near 4.
        size, price = _positive(problem.delta_max / 4), _positive(_typical_cost(problem))
        mu = jnp.asarray(_penalty(terms.gamma.size) if self.mu is None else self.mu, size.dtype)
        scaled = Scaled(gram, terms.gamma / size, terms.delta / size, terms.cost / price, mu)
        return scaled, Point(size, price, size, price)

    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Do rounds until the goal is met or the stop rule fires."""
        terms, (p, units) = problem.terms, self._scaled(problem)
        tol = goal.tol if self.eps is None else jnp.asarray(self.eps, p.mu.dtype)

        def advance(carry: tuple[Round, Progress, Array]) -> tuple[Round, Progress, Array]:
            state, best, _ = carry
            state = adm_round(p, state, tol, goal)
            point = Point(*map(jnp.multiply, state.point, units))
            latest = Progress.at(terms, point, state.products // 2)
            fired = (own_error(p, state.point) <= tol) & (self.eps is not None)
            reason = jnp.where(jnp.isfinite(latest.error), Status.MAX_STEPS, Status.PRECISION_LIMIT)
            reason = jnp.where(fired, Status.STOP_RULE, reason).astype(jnp.int32)
            return state, choose(fired, latest, best.best(latest)), reason

        _, result, reason = lax.while_loop(
            lambda carry: goal.is_open(carry[1]) & (carry[2] == Status.MAX_STEPS),
            advance,
            (_first_round(start, units), Progress.at(terms, start), jnp.int32(Status.MAX_STEPS)),
        )
        return result.with_active_set(terms), reason


def _first_round(start: Point, units: Point) -> Round:
    zero = jnp.zeros((), jnp.int32)
    return Round(Point(*map(jnp.divide, start, units)), jnp.ones_like(units.u), zero, zero)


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
