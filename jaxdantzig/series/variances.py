"""The spectra of the smooth parts and of the noise, by restricted maximum likelihood (REML).

For columns M whose coefficients b have the prior precisions A, and noise of precision W, both over
sigma^2, let H = M W M^T + A and let Q be the least value of r^T W r + b^T A b. The deviance is

    Q / sigma^2 + (n - free columns) log sigma^2 + log det H - log det A - log det W.

Fisher scoring lowers it, with its exact gradient and Whittle's approximation of the information.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxdantzig.series.noise import Chain, term_weights
from jaxdantzig.series.smooth import Modes

# Scoring ends once a step promises less than this fall in the deviance, or after so many steps.
_SETTLED, _MOST_STEPS = 0.1, 25
_LONGEST_STEP, _LONGEST_RHO_STEP = 3.0, 0.7  # Longer ones arrive sooner or overshoot.
_MOST_RHO = 0.98  # Nearer to 1, noise is a random walk, which leaves the level of a trend unknown.
# A gamma prior keeps each level off 0, where the error bars would vanish (Chung and others, 2013).
# This is how many degrees of freedom it gives a part that the data does not ask for.
_LEAST_DOF = 0.7
# The noise has such a prior too, worth this many. Without it, the modes of a short series would
# pass through every sample. More raises sigma there.
_NOISE_DOF = 2.0
_LOG_RANGE = 30.0  # The bound on the logarithm of a variance, so that none overflows.


class Regression(NamedTuple):
    """The measured modes, followed by the columns of the events."""

    columns: Array
    grams: Array  # One for each term of W.
    precisions: Array  # Those of the events' columns: 0 for a free one, and 1 for one of zeros.
    y: Array
    chain: Chain
    dof: Array  # The measurements, less the free columns and what the priors take.
    floor: Array  # The least sigma^2.
    gain: Array  # The mean square of the measured modes, to which their variances refer.


class Posterior(NamedTuple):
    """The fit under some parameters. The last of them is artanh(rho)."""

    parameters: Array
    coef: Array
    residual: Array
    precisions: Array
    root: Array  # root^T root is the inverse of H.
    misfit: Array  # Q.
    deviance: Array  # With the events taken for known, so that other events can be compared.


def damping(dtype: jnp.dtype) -> float:
    """The share of its diagonal that is added to H, lest rounding make it indefinite.

    Each solve corrects the last one, so this slows the fit and does not bias it.
    """
    return max(32 * float(jnp.finfo(dtype).eps), 1e-11)


def degrees_of_freedom(modes: Modes, count: Array) -> Array:
    """What so many measurements leave to sigma. The gamma priors are on absolute variances."""
    priors = _NOISE_DOF + _LEAST_DOF * jnp.sum(modes.parameters[:, 2])
    return jnp.maximum(count - jnp.sum(modes.is_free, dtype=count.dtype) - priors, 1)


def noise_variance(problem: Regression, misfit: Array) -> Array:
    """sigma^2, the variance of the innovations."""
    return jnp.maximum(misfit / problem.dof, problem.floor)


class _Scoring(NamedTuple):
    fit: Posterior
    accepted: Array  # The best parameters so far,
    least: Array  # and their objective.
    step: Array
    steps: Array
    is_done: Array


def learn(problem: Regression, modes: Modes, start: Posterior, is_frozen: Array) -> Posterior:
    """The fit under the best parameters near those of `start`, or if frozen under its own."""

    def score(s: _Scoring) -> _Scoring:
        fit, objective, gradient, information = _evaluate(
            problem, modes, s.fit, s.accepted + s.step
        )
        # A parameter at its bound stays out of the step of the others.
        rho = jnp.tanh(fit.parameters[-1])
        is_held = jnp.where(gradient[-1] > 0, rho <= 0, rho >= _MOST_RHO - 1e-4)
        is_held |= jnp.all(problem.chain.links == 0)
        is_rho = jnp.arange(len(gradient)) == len(gradient) - 1
        information += jnp.diag(jnp.where(is_rho & is_held, 1e12, 1e-3).astype(rho.dtype))
        factor = lax.linalg.cholesky(information, symmetrize_input=False)
        half = solve_triangular(factor, gradient, lower=True)
        step = -solve_triangular(factor, half, lower=True, trans=1)
        longest = jnp.where(is_rho, _LONGEST_RHO_STEP, _LONGEST_STEP).astype(rho.dtype)
        step /= jnp.maximum(jnp.max(jnp.abs(step) / longest), 1)
        inside = jnp.clip(fit.parameters + step, 0, jnp.arctanh(_MOST_RHO)) - fit.parameters
        step = jnp.where(is_frozen, 0, jnp.where(is_rho, jnp.where(is_held, 0, inside), step))
        is_better = objective < s.least + _SETTLED
        is_settled = is_frozen | (is_better & (half @ half < 2 * _SETTLED))
        # Where a solve has removed nearly all of the residual, its own error is still in there.
        is_exact = fit.residual @ fit.residual >= 1e-4 * (s.fit.residual @ s.fit.residual)
        return _Scoring(
            fit,
            jnp.where(is_better, fit.parameters, s.accepted),
            jnp.where(is_better, objective, s.least),
            jnp.where(is_better, step, s.step / 3),
            s.steps + 1,
            (is_settled & is_exact) | (s.steps >= _MOST_STEPS) | jnp.isnan(fit.misfit),
        )

    start = start._replace(residual=problem.y - start.coef @ problem.columns)
    worst, still = jnp.full_like(start.misfit, jnp.inf), jnp.zeros_like(start.parameters)
    first = _Scoring(start, start.parameters, worst, still, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(lambda s: ~s.is_done, score, first).fit


def _evaluate(
    problem: Regression, modes: Modes, last: Posterior, parameters: Array
) -> tuple[Posterior, Array, Array, Array]:
    """The fit, and the objective with its gradient and its expected Hessian."""
    k, chain = len(modes.shapes), problem.chain
    rho = jnp.tanh(parameters[-1])
    logs = jnp.clip(modes.features @ parameters[:-1], -_LOG_RANGE, _LOG_RANGE)
    own = jnp.where(modes.is_free, 1e-20, jnp.exp(-logs)) * problem.gain
    precisions = jnp.concatenate([own, problem.precisions])
    noise = lambda rho: (term_weights(rho), chain.log_determinant(rho))  # noqa: E731
    (weights, volume), (slopes, growth) = jax.jvp(noise, (rho,), (1 - rho**2,))
    gram = jnp.tensordot(weights, problem.grams, 1)
    eye = jnp.eye(len(gram), dtype=gram.dtype)
    damped = gram + eye * (damping(gram.dtype) * gram + precisions[None])
    factor = lax.linalg.cholesky(damped, symmetrize_input=False)
    root = solve_triangular(factor, eye, lower=True)
    covariance = root.T @ root

    pull = problem.columns @ chain.weigh(last.residual, weights) - precisions * last.coef
    coef = last.coef + (root @ pull) @ root
    residual = problem.y - coef @ problem.columns
    squares = chain.terms(residual) @ residual
    misfit = weights @ squares + precisions @ coef**2
    variance = noise_variance(problem, misfit)

    count = jnp.sum(chain.seen)
    pivots = 2 * jnp.log(jnp.diagonal(factor))
    mean, sd, is_level, _ = modes.parameters.T
    away = (parameters[:-1] - mean) / sd
    shared = misfit / variance + jnp.sum(logs) - volume + jnp.sum(away**2)
    objective = shared + problem.dof * jnp.log(variance) + jnp.sum(pivots)
    # The gamma priors are there for the error bars, and are no evidence against an event.
    objective -= _LEAST_DOF * is_level @ parameters[:-1]
    deviance = shared + (count - jnp.sum(modes.is_free)) * jnp.log(variance) + jnp.sum(pivots[:k])

    # The share of each mode that the data determines.
    known = jnp.clip(1 - own * jnp.diagonal(covariance)[:k], 0, 1)
    by_modes = (known - own * coef[:k] ** 2 / variance) @ modes.features
    by_modes += 2 * away / sd - _LEAST_DOF * is_level
    traces = problem.grams.reshape(len(weights), -1) @ covariance.ravel()
    by_rho = slopes @ (squares / variance + traces) - growth

    # Whittle: each mode's variance moves with its prior and with the noise at its frequency.
    cosines = jnp.cos(modes.frequencies)
    colour = 2 * (1 - rho**2) * (cosines - rho) / (1 - 2 * rho * cosines + rho**2)
    moves = jnp.column_stack([known[:, None] * modes.features, (1 - known) * colour])
    beyond = jnp.maximum(2 * count * (1 - rho**2) - colour @ colour, count * (1 - rho**2) ** 2)
    information = moves.T @ moves + jnp.diag(jnp.append(2 / sd**2 + _LEAST_DOF * is_level, beyond))
    fit = Posterior(parameters, coef, residual, precisions, root, misfit, deviance)
    return fit, objective, jnp.append(by_modes, by_rho), information
