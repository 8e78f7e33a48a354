"""The certificate: how far a primal-dual pair is from proving its own optimality."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxdantzig.problem.analysis import moduli, on_samples, unstacked
from jaxdantzig.problem.problem import Point, Terms
from jaxdantzig.support.vectors import inner, reciprocal

# Powers of eps: 1e-11 and 1,350 in float64, 1e-5 and 24 in float32. A larger activity or a
# smaller margin would prove more programs infeasible, and also some that are only ill conditioned.
_FARKAS_ACTIVITY = 0.7
_FARKAS_MARGIN = -0.2
# G^H tau is computed with an error of about this many eps times the largest entry of tau. Where
# costs span many orders, that could hide a violation on the cheapest atoms, so it counts as one.
_DUAL_ROUNDINGS = 2


def default_tol(dtype: DTypeLike) -> float:
    """1e-6 in double precision and 1e-3 in single."""
    return 1e-6 if jnp.finfo(dtype).bits == 64 else 1e-3


def objective(terms: Terms, u: Array) -> Array:
    """The weighted l1 norm of the coefficients."""
    return jnp.sum(terms.cost * jnp.abs(u))


def whole_objective(terms: Terms, point: Point) -> Array:
    """The same, with the cost of the analysis blocks."""
    costs = (p.cost(Wu) for p, Wu in unstacked(terms.penalties, point.Gu)[1])
    return sum(costs, objective(terms, point.u))


def _least_objective(terms: Terms, u: Array) -> Array:
    """The gap is measured against no less than this, as rounding keeps a flat u's W u from 0."""
    level = terms.floor * reciprocal(jnp.max(jnp.abs(terms.gamma)))
    return level * sum(p.typical_activity * jnp.sum(jnp.abs(u[p.span])) for p in terms.penalties)


def dual_activity(terms: Terms, Gtau: Array) -> Array:
    """What each atom's cost must cover: |G^H tau|, or -G^H tau where it must not be negative."""
    if terms.positive is None:
        return jnp.abs(Gtau)
    return jnp.where(terms.positive, -Gtau.real, jnp.abs(Gtau))


def _dual_objective(terms: Terms, tau: Array) -> Array:
    tau, _ = unstacked(terms.penalties, tau)
    value = -inner(terms.gamma, tau) - jnp.sum(terms.delta * jnp.abs(tau))
    if terms.one_sided is None:
        return value
    # A bound that is missing has no multiplier. NaN passes no test.
    return jnp.where(jnp.any(terms.one_sided & (tau.real > 0)), jnp.nan, value)


def violations(terms: Terms, point: Point, error_bound: Array | float = 0) -> tuple[Array, Array]:
    """The relative violation of each primal and dual constraint: negative where there is room.

    `error_bound` is added to every dual activity.
    """
    tiny = jnp.finfo(point.u.dtype).tiny
    primal = terms.primal_activity(point.Gu) - terms.delta
    primal /= jnp.maximum(jnp.maximum(terms.delta, terms.floor), tiny)
    # An atom with little or no weight is measured against a tenth of the mean weight in use:
    # summed over the atoms, that adds a tenth to the bound on the objective's error.
    mean_weight = whole_objective(terms, point) * reciprocal(
        jnp.sum(terms.inverse_norms * jnp.abs(point.u))
    )
    dual = dual_activity(terms, point.Gtau) + error_bound - terms.cost
    unit = on_samples(terms.penalties, terms.cost, lambda penalty: penalty.typical_activity)
    dual /= jnp.maximum(jnp.maximum(unit, 0.1 * mean_weight * terms.inverse_norms), tiny)
    return primal, dual


def residuals(terms: Terms, point: Point) -> tuple[Array, Array, Array]:
    """The relative violations of the primal and the dual constraints, and the relative gap."""
    eps = jnp.finfo(point.tau.dtype).eps
    error_bound = _DUAL_ROUNDINGS * eps * jnp.max(jnp.abs(point.tau))
    error_bound = error_bound if terms.gram_norms is None else error_bound * terms.gram_norms
    primal, dual = violations(terms, point, error_bound)
    value, bound = whole_objective(terms, point), _dual_objective(terms, point.tau)
    size = jnp.maximum(value, jnp.abs(bound))
    for penalty, nu in unstacked(terms.penalties, point.tau)[1]:
        size = jnp.maximum(size, _least_objective(terms, point.u))
        violation = jnp.max(moduli(nu) - penalty.radius) * reciprocal(jnp.mean(penalty.radius))
        dual = jnp.maximum(dual, violation)
    gap = jnp.abs(value - bound) * reciprocal(size)
    # No objective is below 0, so there feasibility is proof enough. Anywhere else, the
    # arithmetic cannot vouch for less than its own rounding.
    return primal, jnp.where(value == 0, 0, dual), jnp.where(value == 0, 0, jnp.maximum(gap, eps))


def certificate(terms: Terms, point: Point) -> Array:
    """The largest of the relative primal infeasibility, dual infeasibility and duality gap.

    A point with a NaN in it gets infinity, so that it loses every comparison.
    """
    primal, dual, gap = residuals(terms, point)
    error = jnp.maximum(primal, jnp.maximum(dual, gap))
    unusable = jnp.isnan(error)
    if terms.positive is not None:
        unusable |= terms.positive & (point.u.real < 0)
    return jnp.max(jnp.where(unusable, jnp.inf, error))


def active_set(terms: Terms, point: Point) -> Array:
    """The entries of u and tau that are not 0 at a nearby optimum, stacked.

    There each entry or the slack of its constraint is 0, so this asks which is the smaller: the
    primal-dual indicator of interior-point methods.
    """
    primal, dual = violations(terms, point)
    sizes = jnp.abs(jnp.stack(point[:2]))
    return sizes > -jnp.stack([dual, primal]) * jnp.max(sizes, axis=1, keepdims=True)


def proves_infeasible(terms: Terms, point: Point, gram_norms: Array) -> Array:
    """Whether tau is a Farkas vector: G^H tau is zero, and its dual objective is positive.

    A feasible u would make that objective at most <activity, |u|>. So the activity must be mere
    rounding, and the objective far above what it could explain for a u of the data's size.
    """
    eps, length = jnp.finfo(point.tau.dtype).eps, jnp.linalg.norm(point.tau)
    activity = jnp.max(jnp.maximum(dual_activity(terms, point.Gtau), 0) * reciprocal(gram_norms))
    rounding = eps * jnp.sum(jnp.abs(terms.gamma * point.tau))
    explained = eps**_FARKAS_MARGIN * (activity * jnp.linalg.norm(terms.gamma) + rounding)
    return (activity <= eps**_FARKAS_ACTIVITY * length) & (
        _dual_objective(terms, point.tau) > explained
    )


def rounding_level(terms: Terms) -> Array:
    """A certificate under which rounding, not the method, may be what holds it up."""
    spread = jnp.max(jnp.abs(terms.gamma)) / jnp.maximum(terms.delta, terms.floor)
    return 300 * jnp.finfo(spread.dtype).eps * jnp.maximum(spread, 10)


def dual_rounding_level(terms: Terms, tau: Array) -> Array:
    """The same for the dual: the dearest atoms set the size of tau, and the cheapest judge it."""
    cheapest = jnp.min(jnp.where(terms.cost > 0, terms.cost, jnp.inf))
    return 2 * jnp.finfo(tau.dtype).eps * jnp.linalg.norm(tau) / cheapest


def mean_cost(terms: Terms, u: Array) -> Array:
    """The cost of a unit of u at this point, or any positive stand-in: the scale of the dual."""
    cost = on_samples(terms.penalties, terms.cost, lambda penalty: penalty.typical_activity)
    in_use = jnp.sum(cost * jnp.abs(u)) * reciprocal(jnp.sum(jnp.abs(u)))
    overall = jnp.mean(cost)
    return jnp.where(in_use > 0, in_use, jnp.where(overall > 0, overall, 1))
