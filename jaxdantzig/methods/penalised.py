"""Penalised least squares, for problems with analysis blocks: the selector's lasso.

It minimises the selector's objective plus ||M c - y||^2 / (2 penalty), by the over-relaxed
Chambolle-Pock iteration on M stacked on W. Its conditioning is that of M, where the selector's is
that of G squared, and a small penalty does not slow it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal
from jaxdantzig.methods.spectral_norm import largest_eigenvalue
from jaxdantzig.problem.analysis import Penalty, on_samples
from jaxdantzig.problem.certificate import objective
from jaxdantzig.problem.problem import Problem
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import inner, reciprocal, scaled, squared

_CHECK_EVERY = 10  # A check costs about a step, and a late one wastes steps.
_RELAXATION = 1.8  # Anything under 2 converges, and more is faster.
# The primal step, in units of the objective over the squared costs. A longer one fills in what M
# does not see sooner, and settles the rest later.
_STEP = 0.5
# The residual's own relative error counts with this weight. More takes more steps where the noise
# is faint, and less stops there with an error far above the noise.
_RESIDUAL_WEIGHT = 0.06
# M is blind to a sample that it sees with under this share of the mean energy. More would start
# more samples from their neighbours, and less would start more from their own noise.
_BLIND = 0.05
_ROUNDING = 0.75  # A power of eps: changes under this share of the data are no sign of work left.


class Iterate(NamedTuple):
    """u, and the duals: that of M, which tends to (M c - y) / penalty, and each block's nu."""

    u: Array
    duals: list[Any]


class Iteration(NamedTuple):
    """Where the iteration stands."""

    z: Iterate
    tangent: Iterate | None  # The derivative of z, as y moves along a probe.
    error: Array  # The relative size of the last steps, which is 0 only at the optimum.
    steps: Array


class Penalised(NamedTuple):
    """A problem, with the squared norms of M and of each W, and the norm of the noise if known."""

    problem: Problem
    gains: tuple[Array, ...]
    noise: Array | float

    @classmethod
    def build(cls, problem: Problem, noise: Array | float) -> "Penalised":
        """Estimate the norms."""
        bare, like = cls(problem, (), noise), problem.gamma

        def of_block(block: Penalty) -> Array:
            return largest_eigenvalue(lambda u: block.synthesise(block.analyse(u), len(u)), like)

        of_M = largest_eigenvalue(lambda u: bare.correlate(bare.measure(u)), like)
        return cls(problem, (of_M, *map(of_block, problem.terms.penalties)), noise)

    def measure(self, u: Array) -> Array:
        """M c."""
        return self.problem.design.measure(scaled(u, self.problem.stretch))

    def correlate(self, r: Array) -> Array:
        """The adjoint of `measure`."""
        return scaled(self.problem.design.correlate(r), self.problem.stretch)

    def forward(self, u: Array) -> list[Any]:
        """M c, and each W u."""
        return [self.measure(u), *(block.analyse(u) for block in self.problem.terms.penalties)]

    def backward(self, duals: list[Any]) -> Array:
        """The adjoint of `forward`."""
        activity, nus = (
            self.correlate(duals[0]),
            zip(self.problem.terms.penalties, duals[1:], strict=True),
        )
        return sum((block.synthesise(nu, len(activity)) for block, nu in nus), activity)

    def cost(self, u: Array) -> Array:
        """The selector's objective."""
        terms = self.problem.terms
        costs = (p.cost(p.analyse(u)) for p in terms.penalties)
        return sum(costs, objective(terms, u))

    def activities(self) -> Array:
        """The size of the objective's slope in each coefficient."""
        terms = self.problem.terms
        return on_samples(terms.penalties, terms.cost, lambda penalty: penalty.typical_activity)

    def start(self) -> Iterate:
        """The best multiple of the back-projection, with the smoothest samples where M is blind.

        The iteration would fill such a gap only a little further at each step, and stop too soon.
        """
        y, penalties, sight = self.problem.y, self.problem.terms.penalties, self.problem.stretch**2
        u = scaled(self.correlate(y), reciprocal(jnp.maximum(sight, _BLIND)))
        image, *others = self.forward(u)
        u = scaled(u, inner(image, y) * reciprocal(inner(image, image)))

        def roughness(v: Array) -> Array:
            return functools.reduce(
                jnp.add, (p.synthesise(p.analyse(v), len(v)) for p in penalties)
            )

        is_blind = on_samples(penalties, jnp.zeros(len(u), bool), lambda _: True) & (sight < _BLIND)
        rtol = jnp.finfo(sight.dtype).eps ** 0.5
        u += conjugate_gradients(roughness, -roughness(u), is_blind, rtol, len(u)).x
        return Iterate(
            self.problem.terms.allowed(u), jax.tree.map(jnp.zeros_like, [image, *others])
        )

    def advance(
        self, penalty: Array, steps: Iterate, relaxation: Array, z: Iterate, y: Array
    ) -> Iterate:
        """One iteration, with a step size for each part of z."""
        terms, activity = self.problem.terms, _linear(self.backward)(z.duals)
        u = terms.shrink(z.u - scaled(activity, steps.u), steps.u * terms.cost)
        image, *others = _linear(self.forward)(2 * u - z.u)
        dual, *nus = jax.tree.map(
            lambda old, slope, step: old + scaled(slope, step),
            z.duals,
            [image - y, *others],
            steps.duals,
        )
        duals: list[Any] = [scaled(dual, 1 / (1 + steps.duals[0] * penalty))]
        duals += [block.project(nu) for block, nu in zip(terms.penalties, nus, strict=True)]
        return jax.tree.map(
            lambda new, old: new + scaled(new - old, relaxation - 1), Iterate(u, duals), z
        )

    def solve(
        self,
        penalty: Array,
        start: Iteration,
        goal: Goal,
        probe: Array | None = None,
        spare: int = 0,
    ) -> Iteration:
        """Iterate from `start` until the goal is met. The steps count on from those of `start`.

        Within the first `spare` steps, it aims at half of the digits whatever the goal.
        """
        y, activities = self.problem.y, self.activities()
        rounding = jnp.finfo(activities.dtype).eps ** _ROUNDING
        floor = rounding * jnp.sum(activities * jnp.abs(start.z.u))

        def run_and_check(fit: Iteration) -> Iteration:
            value = self.cost(fit.z.u) + penalty / 2 * jnp.sum(squared(fit.z.duals[0])) + floor
            step = _STEP * value * reciprocal(inner(activities, activities))
            step = jnp.where(step > 0, step, penalty)
            dual_steps = [reciprocal(len(self.gains) * gain * step) for gain in self.gains]
            steps = Iterate(step, jax.tree.broadcast(dual_steps, fit.z.duals))
            count = jnp.minimum(_CHECK_EVERY, goal.max_steps - fit.steps)

            def iterate(k: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
                # The last step is plain, and so keeps to the bounds and leaves exact zeros.
                relaxation = jnp.where(k + 1 < count, _RELAXATION, 1).astype(step.dtype)
                advance = functools.partial(self.advance, penalty, steps, relaxation)
                if probe is None:
                    return advance(carry[0], y), None
                return jax.jvp(advance, (carry[0], y), (carry[1], probe))

            z, tangent = lax.fori_loop(jnp.int32(0), count, iterate, (fit.z, fit.tangent))
            energies = jax.tree.map(
                lambda new, old, step: jnp.sum(squared(new - old)) * reciprocal(step),
                z,
                fit.z,
                steps,
            )
            error = jnp.sqrt(jnp.sum(jnp.stack(jax.tree.leaves(energies))) * reciprocal(value))
            # The dual moves by its step times the residual's distance from what it stands for.
            lag = jnp.sqrt(energies.duals[0] * reciprocal(steps.duals[0]))
            size = jnp.maximum(penalty * jnp.linalg.norm(z.duals[0]), self.noise)
            size += rounding * jnp.linalg.norm(y)
            error = jnp.maximum(error, _RESIDUAL_WEIGHT * lag * reciprocal(size))
            return Iteration(z, tangent, error / count.astype(error.dtype), fit.steps + count)

        def is_open(fit: Iteration) -> Array:
            tol = jnp.where(
                fit.steps < start.steps + spare, jnp.finfo(floor.dtype).eps ** 0.5, goal.tol
            )
            return (fit.error > tol) & (fit.steps < goal.max_steps)

        first = start._replace(error=jnp.full_like(floor, jnp.inf))
        return lax.while_loop(is_open, run_and_check, first)


def _linear(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A linear function as its own derivative, so that JAX need not look inside an operator."""
    wrapped = jax.custom_jvp(lambda v: function(v))
    wrapped.defjvp(lambda primals, tangents: (function(*primals), function(*tangents)))
    return wrapped
