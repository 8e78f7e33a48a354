"""Checks of the signal that a refit returns, which no certificate covers."""

import warnings

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators import Operator
from jaxdantzig.operators.sensing.gaps import measured_rows, measurement_count
from jaxdantzig.problem.solution import ConvergenceWarning, Status
from jaxdantzig.separation.noise import white_noise_bound
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.vectors import squared

# A refit may move the signal this many times as far as the measurements show. Beyond that, a
# quarter or more of least-squares fits have over twice the selector's error.
_MOST_AMPLIFICATION = 6
# A move of the signal within this many times the noise, or this share of it, does no harm.
_HARMLESS_NOISE, _HARMLESS_SHARE = 2, 1e-3
# A residual is far from what sigma allows beyond this multiple of it. Less would flag more models
# that are only slightly wrong, and more would pass more signals that are worse than y.
_FAR = 2.5


def is_like_noise(inputs: Inputs, residual: Array, sigma: Array | None) -> Array:
    """Whether noise or rounding can explain a residual.

    Without a sigma, the noise may exceed the white noise in y, as it may be coloured.
    """
    level = jnp.sqrt(jnp.sum(squared(residual)) / measurement_count(inputs.X))
    rounding = jnp.finfo(level.dtype).eps ** 0.7 * jnp.sqrt(jnp.mean(squared(inputs.y)))
    if sigma is None:
        sigma = _FAR * white_noise_bound(inputs.y, measured_rows(inputs.X))
    return level <= _FAR * jnp.maximum(sigma, rounding)


def stays_in_sight(X: Operator, B: Operator, before: Array, after: Array, sigma: Array) -> Array:
    """Whether the measurements bear out the move from the selector's coefficients to a refit's.

    Least squares can move far along what X hardly sees, and a small residual does not show it.
    """
    signals = B.apply(jnp.stack([before, after - before]))
    (size, move), (seen, seen_move) = (
        jnp.linalg.norm(v, axis=1) for v in (signals, X.apply(signals))
    )
    # How far the measurements would move if X saw the move as well as it sees the signal.
    expected = move * jnp.where(size > 0, seen / size, 0)
    harmless = jnp.maximum(_HARMLESS_NOISE * sigma * X.shape[0] ** 0.5, _HARMLESS_SHARE * seen)
    return expected <= jnp.maximum(_MOST_AMPLIFICATION * seen_move, harmless)


def report_refit(parts: Separation, is_sigma_given: bool, is_default: bool) -> None:
    """Warn, where the result is concrete, of a refit that failed after a solve that did not."""
    if parts.refit_ok is None or not is_concrete((parts.refit_ok, parts.solution.status)):
        return
    failed = (np.asarray(parts.solution.status) <= Status.STOP_RULE) & ~np.asarray(parts.refit_ok)
    if not failed.any():
        return
    causes = []
    if not is_default:
        causes.append(
            "The refit may rest on atoms that the measurements hardly determine, and then be far "
            "from the truth however small its residual: use the default refit."
        )
    if not is_sigma_given:
        causes.append(
            "A residual that is too smooth to be noise means that the dictionary cannot explain "
            "the signal: add a block for its offset or trend."
        )
    elif is_concrete((parts.residual, parts.sigma)):
        level, sigma = (np.asarray(v)[failed][0] for v in (parts._residual_levels(), parts.sigma))
        causes.append(
            f"The residual is {level:.3g} rms, and sigma is {sigma:.3g}. If that is far more than "
            "the noise, X or the dictionary cannot explain the signal. Otherwise sigma is too low: "
            "leave it out to have it estimated."
        )
    warnings.warn(f"The result is not ok. {' '.join(causes)}", ConvergenceWarning, stacklevel=3)
