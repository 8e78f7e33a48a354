"""Derivatives of the optimum of a problem with analysis blocks.

The optimum is a stationary point of a Lagrangian in c, tau and nu, of which the blocks' part is
Re<nu, W c>. A small change in the data leaves the supports of c and tau as they are, and the edges:
the groups where W c is not 0. On an edge, nu has the length of its weight, and can only turn.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.problem.analysis import Penalty, build_penalties, moduli, on_samples, unstacked
from jaxdantzig.problem.design import Design
from jaxdantzig.solver.derivatives.implicit import implicit_root
from jaxdantzig.support.conjugate_gradients import conjugate_gradients
from jaxdantzig.support.vectors import inner, reciprocal, safe_sqrt, scaled, squared

_MAX_STEPS = 20_000
# Powers of eps: the residual that conjugate gradients aim for, and the one that counts as solved.
_AIM, _SOLVED = 0.7, 0.4
# A group is an edge if nu is within this many eps of its bound, and W c is above this many times
# its own error. A first-order method leaves flat parts only nearly flat.
_AT_BOUND, _ABOVE_ERROR = 64, 1.0


class Data(NamedTuple):
    """What the optimum is differentiated in."""

    design: Design
    y: Array
    level: Array  # delta, or the penalty of a least-squares fit.
    weights: Array
    factors: tuple[Array, ...] | None = None  # For each block, on the weights of its groups.

    def group_weights(self, penalties: tuple[Penalty, ...]) -> list[Array]:
        """The weight of each modulus, block by block."""
        plain = [p.block.group_weights(self.weights[p.span]) for p in penalties]
        return plain if self.factors is None else list(map(jnp.multiply, plain, self.factors))


class _Held(NamedTuple):
    """What is read off the optimum, and has no derivative. Each array is in the order of a root."""

    units: Array  # They make the root's parts alike in size, and the blocks of the Hessian too.
    is_active: Array
    edges: list[Array]
    stiffness: list[Array]
    error: Array


# The Lagrangian's term for the measurements, as a function of the data, c and tau.
Fidelity = Callable[[Data, Array, Array], Array]


def bounded_correlations(data: Data, c: Array, tau: Array) -> Array:
    """The term of the Dantzig selector."""
    design = data.design
    correlations = design.correlate(design.measure(scaled(c, design.norms)) - data.y)
    return inner(tau, correlations) - jnp.sum(data.level * safe_sqrt(squared(tau)))


def squared_residual(data: Data, c: Array, tau: Array) -> Array:
    """The term of penalised least squares, whose tau is 0."""
    residual = data.design.measure(scaled(c, data.design.norms)) - data.y
    return inner(residual, residual) / (2 * data.level)


def _hold(data: Data, root: Array, error: Array) -> _Held:
    q, eps = len(data.weights), jnp.finfo(error.dtype).eps
    c, dual = root[:q], root[q:]
    penalties = build_penalties(data.design, data.weights, c)
    tau, nus = unstacked(penalties, dual)
    scales = on_samples(penalties, data.design.norms, lambda penalty: penalty.scale)
    units, edges, stiffness, compliance = [jnp.ones_like(scales)], [], [], []
    for (penalty, nu), weights in zip(nus, data.group_weights(penalties), strict=True):
        jumps = moduli(penalty.block.analyse(c[penalty.span]))
        at_bound = moduli(nu) >= (1 - _AT_BOUND * eps) * weights
        edges.append(at_bound & (jumps > _ABOVE_ERROR * error * jnp.max(jumps)))
        stiffness.append(jnp.mean(jumps) * reciprocal(jnp.mean(weights)))
        units.append(jnp.full(penalty.block.W.shape[0], penalty.scale * penalty.gain))
        compliance.append(stiffness[-1] * units[-1][0] ** 2)
    balance = jnp.sqrt(jnp.max(jnp.stack(compliance)))
    balance = jnp.where(balance > 0, balance, 1)
    joined = jnp.concatenate([balance * reciprocal(scales), jnp.concatenate(units) / balance])
    is_active = jnp.concatenate([c != 0, tau != 0, jnp.ones(len(dual) - q, bool)])
    return _Held(joined, is_active, edges, stiffness, error)


def _lagrangian(fidelity: Fidelity, data: Data, held: _Held, root: Array) -> Array:
    q, root = len(data.weights), jnp.where(held.is_active, root, 0)
    c, penalties = root[:q], build_penalties(data.design, data.weights, root[:q])
    tau, nus = unstacked(penalties, root[q:])
    costs = on_samples(penalties, data.weights, lambda _: 0)
    total = fidelity(data, c, tau) + jnp.sum(costs * safe_sqrt(squared(c)))
    each = zip(nus, data.group_weights(penalties), held.edges, held.stiffness, strict=True)
    for (penalty, nu), weights, edges, stiffness in each:
        size = moduli(nu)
        factors = jnp.where(edges, weights * reciprocal(size), 1).reshape(nu[0].shape)
        for part, jumps in zip(nu, penalty.block.analyse(c[penalty.span]), strict=True):
            total += inner(scaled(part, factors), jumps)
        # The length of nu on an edge would otherwise be free.
        total -= stiffness / 2 * jnp.sum(jnp.where(edges, size - weights, 0) ** 2)
    return total


def _conditions(fidelity: Fidelity, parameters: tuple[Data, _Held], root: Array) -> Array:
    return jax.grad(functools.partial(_lagrangian, fidelity, *parameters))(root).conj()


def _invert(fidelity: Fidelity, context: Any, root: Array, b: Array) -> Array:
    """The solution of least norm, as nu is seldom unique, by conjugate gradients on the square."""
    held, eps = context[1], jnp.finfo(b.dtype).eps
    _, hessian = jax.linearize(functools.partial(_conditions, fidelity, context), root)

    def apply(v: Array) -> Array:
        return scaled(hessian(scaled(v, held.units)), held.units)

    right = apply(scaled(b, held.units))
    found = conjugate_gradients(
        lambda v: apply(apply(v)), right, held.is_active, eps**_AIM, _MAX_STEPS
    )
    return jnp.where(found.residual < eps**_SOLVED, scaled(found.x, held.units), jnp.nan)


def differentiable_saddle(fidelity: Fidelity, data: Data, root: Array, error: Array) -> Array:
    """Return the joined c, tau and nu, with their derivative. `error` is their relative error."""
    fixed = lax.stop_gradient(data)
    held = _hold(fixed, root, error)
    conditions, invert = (functools.partial(f, fidelity) for f in (_conditions, _invert))
    return implicit_root(conditions, invert, (data, held), root, (fixed, held))
