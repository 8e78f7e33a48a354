"""The penalty of a penalised least-squares fit, chosen by an estimate of its risk.

That is Stein's unbiased estimate, or generalised cross-validation where sigma is unknown, with the
degrees of freedom from one random probe. Penalties are tried an octave apart.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.methods.base import Goal
from jaxdantzig.methods.penalised import Iterate, Iteration, Penalised
from jaxdantzig.operators.sensing.gaps import measurement_count
from jaxdantzig.problem.analysis import build_penalties
from jaxdantzig.problem.design import Design
from jaxdantzig.separation.refit.thresholds import OCTAVE_STEP
from jaxdantzig.support.vectors import choose, inner, reciprocal, safe_sqrt, scaled, squared

# The error at which a trial stops, and its most steps. Without sigma it aims at a quarter of that,
# as the last fit does. A lower error takes more steps, for a surer choice and a better signal.
TRIAL_TOL, TRIAL_STEPS = 0.04, 1000
# With sigma, the walk down ends once an octave gains less than this share of the risk. The penalty
# then hardly matters, and lower ones take many steps.
_LEAST_GAIN = 0.03
_NEAR_INTERPOLATION = 1 / 3  # The share of the degrees of freedom that is left to the residual.
_FEW = 12  # Under this many degrees of freedom, a fit or its residual says nothing of sigma.


class _Trials(NamedTuple):
    fit: Iteration
    risks: Array  # For each octave, with infinity where it has not been tried.
    place: Array  # The next to try, or -1.
    best: tuple[Iterate, Array]  # The fit of the least risk, and the variance of its residual.


def penalty_unit(design: Design, y: Array, weights: Array, sigma: Array | None) -> Array:
    """The penalty at which a block's shrinkage of a sample is sigma, or else the size of y."""
    size = safe_sqrt(jnp.mean(squared(y)))
    level = size if sigma is None else jnp.maximum(sigma, jnp.finfo(size.dtype).eps ** 0.75 * size)
    activities = [
        p.typical_activity for p in build_penalties(design, weights, weights.astype(y.dtype))
    ]
    unit = level * reciprocal(jnp.mean(jnp.stack(activities)))
    return jnp.where(unit == 0, 1, unit)


def _probe(y: Array) -> Array:
    """Random signs of modulus 1, which are complex if y truly is."""
    real, imaginary = jax.random.rademacher(jax.random.key(0), (2, len(y)), y.real.dtype)
    if not jnp.iscomplexobj(y):
        return real
    return jnp.where(jnp.any(y.imag != 0), lax.complex(real, imaginary) * 0.5**0.5, real)


def choose_penalty(
    lasso: Penalised, unit: Array, sigma: Array | None, max_steps: Array
) -> tuple[Array, Array, Iteration]:
    """Walk down the estimated risk to its least. Returns the octave, sigma and the last fit."""
    y, z, probe = lasso.problem.y, lasso.start(), _probe(lasso.problem.y)
    n = jnp.asarray(measurement_count(lasso.problem.design.X), unit.dtype)
    first = jnp.zeros_like(unit)
    if sigma is None:
        # At first, all the roughness of the back-projection passes for noise.
        guess = lasso.cost(z.u) * reciprocal(inner(lasso.activities(), lasso.activities()) * unit)
        first = jnp.round(jnp.log2(jnp.maximum(guess, jnp.finfo(unit.dtype).eps)))

    tol = jnp.asarray(TRIAL_TOL / 4 if sigma is None else TRIAL_TOL, unit.dtype)
    # The octaves around the best that are tried. Without sigma the risk has more chance dips.
    offsets = jnp.array((-1, -2, -3, 1, 2, 3) if sigma is None else (1, -1), jnp.int32)
    octaves = jnp.finfo(jnp.float32).nmant  # Further from the first, a penalty is all or nothing.

    def attempt(s: _Trials) -> _Trials:
        goal = Goal(tol, jnp.minimum(s.fit.steps + TRIAL_STEPS, max_steps))
        penalty = unit * 2 ** (first + s.place - octaves)
        fit = lasso.solve(penalty, s.fit, goal, probe)
        assert fit.tangent is not None
        residual = y - lasso.measure(fit.z.u)
        squares, dof = inner(residual, residual), inner(probe, lasso.measure(fit.tangent.u))
        left = jnp.maximum(n - dof, 1)
        if sigma is None:
            # Near interpolation the risk is a ratio of two small numbers, which a rough fit has
            # wrong. Its dual gives each of them again, and the less favourable counts.
            again = n - len(y) - penalty * inner(probe, fit.tangent.duals[0])
            worst = jnp.sum(squared(scaled(fit.z.duals[0], penalty))), jnp.clip(again, 1, left)
            is_near = worst[1] < _NEAR_INTERPOLATION * n
            squares, left = choose(
                is_near, (jnp.maximum(squares, worst[0]), worst[1]), (squares, left)
            )
            # `left` is counted short by its error, or chance would favour fits that leave little.
            sure = left - jnp.sqrt(_FEW * left)
            risk = jnp.where(sure > 0, squares / sure**2, jnp.finfo(n.dtype).max / (4 + s.place))
        else:
            risk = squares + 2 * sigma**2 * dof
        risks = s.risks.at[s.place].set(risk)
        best = jnp.argmin(risks).astype(jnp.int32)
        # Where nothing is fitted yet the risk is level, and says nothing about what lies below.
        below = jnp.where((sigma is None) & (dof < _FEW), s.place - 1, best)
        near = jnp.clip(jnp.append(below, best + offsets), 0, 2 * octaves)
        place = jnp.select(list(jnp.isinf(risks[near]) & jnp.isfinite(risk)), list(near), -1)
        if sigma is not None:
            is_level = (s.place < octaves) & (risk > (1 - _LEAST_GAIN) * risks[s.place + 1])
            place = jnp.where(is_level, -1, place)
        return _Trials(fit, risks, place, choose(best == s.place, (fit.z, squares / left), s.best))

    blank = jnp.full(2 * octaves + 1, jnp.inf, unit.dtype)
    start = Iteration(z, jax.tree.map(jnp.zeros_like, z), blank[0], jnp.int32(0))
    fit, risks, _, (z, variance) = lax.while_loop(
        lambda s: s.place >= 0, attempt, _Trials(start, blank, jnp.int32(octaves), (z, blank[0]))
    )
    # The vertex of the parabola through three risks in a row.
    best = jnp.argmin(risks)
    best += jnp.isinf(risks[best - 1]).astype(best.dtype)
    below, least, above = risks[jnp.clip(best + jnp.arange(-1, 2), 0, 2 * octaves)]
    bend = jnp.maximum(below + above - 2 * least, jnp.finfo(unit.dtype).tiny)
    vertex = jnp.clip(jnp.nan_to_num((below - above) / 2 / bend), -1, 1)
    octave = (
        first + best.astype(unit.dtype) - octaves + jnp.round(vertex / OCTAVE_STEP) * OCTAVE_STEP
    )
    sigma = jnp.sqrt(variance) if sigma is None else sigma
    return octave, sigma, fit._replace(z=z, tangent=None)
