"""Checks of a refit against the selector that it came from. No certificate covers a refit."""

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import Operator
from jaxdantzig.support.vectors import squared

# A refit may move the signal this many times as far as the measurements show. Beyond that, a
# quarter or more of least-squares fits have over twice the selector's error.
_MOST_LEVERAGE = 6
# A move of the signal within this many times the noise, or this share of it, does no harm.
_HARMLESS_NOISE, _HARMLESS_SHARE = 2, 1e-3
# A pruned fit drops weak atoms, so its residual may be this many times the selector's or the noise.
_MOST_MISFIT = 3


def explains_y(residual: Array, y: Array) -> Array:
    """Whether the residual is finite and no longer than y, as that of any fit must be."""
    room = 1 + jnp.finfo(y.dtype).eps ** 0.5
    return jnp.sum(squared(residual) - room * squared(y)) <= 0


def keeps_up(residual: Array, selectors: Array, sigma: Array, y: Array) -> Array:
    """Whether a pruned fit's residual is near the selector's, or near the noise or rounding.

    It is not where the atoms that it needs are too nearly parallel for the precision.
    """
    noise = sigma * len(y) ** 0.5 + jnp.finfo(y.dtype).eps ** 0.5 * jnp.linalg.norm(y)
    allowed = _MOST_MISFIT * jnp.maximum(jnp.linalg.norm(selectors), noise)
    return jnp.linalg.norm(residual) <= allowed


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
    return expected <= jnp.maximum(_MOST_LEVERAGE * seen_move, harmless)
