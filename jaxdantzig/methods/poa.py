"""POA, the proximity operator algorithm of Prater and Shen."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxdantzig.methods.base import Algorithm, Goal, Progress
from jaxdantzig.methods.interface import Method, PaperProblem
from jaxdantzig.operators import Operator, as_operator
from jaxdantzig.problem.analysis import on_samples
from jaxdantzig.problem.problem import Point, Problem
from jaxdantzig.problem.solution import Status
from jaxdantzig.support.pytree import pytree
from jaxdantzig.support.scalars import require_in_range
from jaxdantzig.support.vectors import reciprocal, soft_threshold


class POAState(NamedTuple):
    """The paper's c^k, tau^k and tau^(k-1). The dual of a `Solution` is lambda * tau."""

    c: Array
    tau: Array
    tau_previous: Array


def poa_step(
    state: POAState,
    A: Operator | Array,
    gamma: Array,
    delta: ArrayLike,
    *,
    alpha: ArrayLike,
    lam: ArrayLike,
    weights: ArrayLike = 1.0,
    positive: ArrayLike | None = None,
) -> POAState:
    """One iteration of POA, for A = D^-1 M^H M. It converges when lam / alpha < 1 / ||A||^2.

    The second line is the paper's (I - prox)(Ac + tau): what the projection onto
    |. - gamma| <= delta leaves over is a soft threshold. `positive` marks the coefficients that
    must not be negative.
    """
    A = as_operator(A, "A")
    c, tau, tau_previous = state
    c = soft_threshold(c - lam / alpha * A.apply_adjoint(2 * tau - tau_previous), weights / alpha)
    if positive is not None:
        c = jnp.where(jnp.logical_and(positive, c < 0), 0, c)
    return POAState(c, soft_threshold(A.apply(c) + tau - gamma, delta), tau)


class _Loop(NamedTuple):
    state: POAState
    steps: Array
    stationary: Array  # Iterations since a non-empty support last changed.
    rule_fired: Array


@pytree
class POA(Method, Algorithm):
    """The paper's algorithm. It returns its last iterate, as the paper does.

    It stops when the certificate holds, or earlier by one of the paper's two rules. Those are
    heuristics, and report `Status.STOP_RULE`.

    Args:
        alpha: The inverse of the primal step. By default ||A|| / delta_max, times the mean
            weight, which follows the scale of the data.
        eps: Stop when ||Ac - gamma||_inf / max(||c||_2, 1) <= eps. Off by default.
        eta: Stop when a non-empty support has not changed for `eta` iterations. Off by default.
    """

    alpha: ArrayLike | None = None
    eps: ArrayLike | None = None
    eta: ArrayLike | None = None

    def __post_init__(self) -> None:
        require_in_range(self.alpha, "alpha", above=0)
        require_in_range(self.eps, "eps", at_least=0)
        require_in_range(self.eta, "eta", at_least=1)

    def init(self, problem: PaperProblem, coef: Array, dual: Array) -> POAState:
        """The state at a point."""
        tau = dual * reciprocal(self.step_sizes(problem)[1])
        return POAState(coef, tau, tau)

    def step(self, problem: PaperProblem, state: POAState) -> POAState:
        """One iteration."""
        return advance(problem._whole, state, *self.step_sizes(problem))

    def point(self, problem: PaperProblem, state: POAState) -> tuple[Array, Array]:
        """c and lambda * tau."""
        return state.c, self.step_sizes(problem)[1] * state.tau

    def run(self, problem: Problem, start: Point, goal: Goal) -> tuple[Progress, Array]:
        """Iterate until the goal is met or a stop rule fires."""
        paper = PaperProblem(problem)
        alpha, lam = self.step_sizes(paper)

        def iterate(loop: _Loop) -> _Loop:
            state = advance(problem, loop.state, alpha, lam)
            support = state.c != 0
            same = jnp.any(support) & jnp.all(support == (loop.state.c != 0))
            stationary = jnp.where(same, loop.stationary + 1, 0)
            fired = jnp.asarray(False)
            if self.eps is not None:
                # XLA shares this product with the one in the step.
                activity = jnp.max(problem.terms.primal_activity(problem.A.apply(state.c)))
                fired |= activity / jnp.maximum(jnp.linalg.norm(state.c), 1) <= self.eps
            if self.eta is not None:
                fired |= stationary >= self.eta
            return _Loop(state, loop.steps + 1, stationary, fired)

        def iterate_and_certify(carry: tuple[_Loop, Progress]) -> tuple[_Loop, Progress]:
            end = jnp.minimum(carry[0].steps + self.check_every, goal.max_steps)
            loop = lax.while_loop(lambda s: (s.steps < end) & ~s.rule_fired, iterate, carry[0])
            point = problem.point(loop.state.c, lam * loop.state.tau)
            return loop, Progress.at(problem.terms, point, loop.steps)

        def unfinished(carry: tuple[_Loop, Progress]) -> Array:
            loop, progress = carry
            return goal.is_open(progress) & ~loop.rule_fired & jnp.isfinite(progress.error)

        zero, no = jnp.int32(0), jnp.asarray(False)
        first = _Loop(self.init(paper, problem.coef(start), start.tau), zero, zero, no)
        loop, progress = lax.while_loop(
            unfinished, iterate_and_certify, (first, Progress.at(problem.terms, start))
        )
        reason = jnp.where(jnp.isfinite(progress.error), Status.MAX_STEPS, Status.PRECISION_LIMIT)
        return progress, jnp.where(loop.rule_fired, Status.STOP_RULE, reason)

    def step_sizes(self, problem: PaperProblem) -> tuple[Array, Array]:
        """The paper's alpha and lambda = 0.999 alpha / ||A||^2."""
        norm, delta_max = problem.norm, problem._whole.delta_max
        if self.alpha is None:
            weight = jnp.mean(problem.weights)
            alpha = norm * jnp.where(weight > 0, weight, 1) * reciprocal(delta_max)
        else:
            alpha = jnp.asarray(self.alpha, norm.dtype)
        return alpha, 0.999 * alpha * reciprocal(norm) ** 2


def advance(problem: Problem, state: POAState, alpha: Array, lam: Array) -> POAState:
    """`poa_step` on a problem. On the rows of W its threshold is 0, and a projection follows."""
    terms = problem.terms
    state = poa_step(
        state,
        problem.A,
        terms.padded(terms.gamma),
        terms.padded(terms.delta),
        alpha=alpha,
        lam=lam,
        weights=on_samples(terms.penalties, problem.weights, lambda _: 0),
        positive=terms.positive,
    )
    if terms.one_sided is None and not terms.penalties:
        return state
    return state._replace(tau=terms.allowed_dual(lam * state.tau) * reciprocal(lam))
