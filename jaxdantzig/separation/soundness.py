"""Checks of the signal that a refit returns, which no certificate covers."""

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators.sensing.gaps import measured_rows, measurement_count
from jaxdantzig.separation.findings import Finding
from jaxdantzig.separation.noise import white_noise_bound
from jaxdantzig.separation.refit.learn import RidgeFit
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import reciprocal, squared

# A refit may move the signal this many times as far as the measurements show. Beyond that, a
# quarter or more of least-squares fits have over twice the selector's error.
_MOST_AMPLIFICATION = 6
# A residual or a move is far from what sigma allows beyond this multiple of it. Less would flag
# more models that are only slightly wrong, and more would pass more signals that are worse than y.
_FAR = 2.5
# A fit is undetermined beyond this score. Less flags more that are of some use, and more passes
# more failed recoveries, which score from about 0.25.
_DENSE = 0.2


def large_residual(
    inputs: Inputs, parts: Separation, sigma: Array | None, fit: RidgeFit | None = None
) -> Finding:
    """Neither noise nor rounding can explain the residual. `sigma` is the user's, if any."""
    assert parts.residual is not None
    level = jnp.sqrt(jnp.sum(squared(parts.residual)) / measurement_count(inputs.X))
    rounding = jnp.finfo(level.dtype).eps ** 0.7 * jnp.sqrt(jnp.mean(squared(inputs.y)))
    if sigma is None:
        # The noise may exceed the white noise in y, as it may be coloured.
        noise = _FAR * white_noise_bound(inputs.y, measured_rows(inputs.X))
        return Finding(
            ~(level <= _FAR * jnp.maximum(noise, rounding)),
            "A residual that is too smooth to be noise means that the dictionary cannot explain "
            "the signal: add a block for its offset or trend.",
        )
    # A fit that is clearly sparse at that sigma has passed a stricter test.
    is_sparse = False if fit is None else fit.is_sparse & (fit.sigma <= sigma)
    return Finding(
        ~((level <= _FAR * jnp.maximum(sigma, rounding)) | is_sparse),
        "The residual is {residual:.3g} rms, and sigma is {sigma:.3g}. If that is far more than "
        "the noise, X or the dictionary cannot explain the signal, or a few measurements are wrong "
        "and need outliers=True. Otherwise sigma is too low: leave it out to have it estimated.",
    )


def amplified(inputs: Inputs, parts: Separation, fit: RidgeFit) -> Finding:
    """Least squares has moved far along what X hardly sees, and the residual cannot show it."""
    X, before = inputs.X, parts.solution.coef
    signals = inputs.B.apply(jnp.stack([before, parts.coef - before]))
    (size, move), (seen, seen_move) = (
        jnp.linalg.norm(v, axis=1) for v in (signals, X.apply(signals))
    )
    # How far the measurements would move if X saw the move as well as it sees the signal.
    expected = move * seen * reciprocal(size)
    harmless = _FAR * parts.sigma * X.shape[0] ** 0.5 + jnp.finfo(seen.dtype).eps ** 0.5 * seen
    return Finding(
        ~((expected <= jnp.maximum(_MOST_AMPLIFICATION * seen_move, harmless)) | fit.is_sparse),
        "The refit may rest on atoms that the measurements hardly determine, and then be far from "
        "the truth however small its residual: use the default refit.",
    )


def undetermined(inputs: Inputs, fit: RidgeFit) -> Finding:
    """The fit passes through the measurements, and is too dense for them to determine it.

    The error of a recovery grows with the numerical sparsity ||u||_1^2 / ||u||_2^2 over n (Lopes).
    A frame's atoms share every feature among them, and so do not count.
    """
    n, bands = measurement_count(inputs.X), inputs.B.traits.bands
    is_counted = jnp.concatenate([jnp.full(band.size, not band.is_redundant) for band in bands])
    sizes = jnp.where(is_counted & (fit.ridge > 0), jnp.abs(fit.u), 0)
    sparsity = jnp.sum(sizes) ** 2 * reciprocal(jnp.sum(squared(fit.u)))
    score = sparsity / n * (1 - fit.dof / n) ** 2 * (1 - n / inputs.X.shape[1])
    return Finding(
        (score > _DENSE) & ~fit.is_sparse,
        "The fit passes through the measurements with about {0:.0f} atoms of like size, and so "
        "many cannot be found from so few. If some measurements are grossly wrong, pass "
        "outliers=True, and if the sensor saturates, clip. Otherwise the signal is not sparse in "
        "this dictionary, or sigma is too low.",
        (sparsity,),
    )
