"""The warning that single precision has hidden components which stand above the noise."""

import warnings

import jax
import numpy as np
from jax import Array

from jaxdantzig.separation.refit.thresholds import universal_factor
from jaxdantzig.separation.result import Separation
from jaxdantzig.support.summary import is_readable

# In float32 the lasso's penalty ends at this share of delta_max, so a weaker atom may be missed.
_LEAST_SHARE = 8e-5


def report_resolution(parts: Separation, y: Array) -> None:
    """Warn, where the result is concrete, if the data has noise that is under that level."""
    if parts.sigma.dtype != np.float32 or not all(map(is_readable, jax.tree.leaves((parts, y)))):
        return
    seen = True if parts.observed is None else np.asarray(parts.observed).reshape(y.shape)
    energy, rss = (
        np.sum(np.abs(np.where(seen, np.asarray(v).reshape(y.shape), 0)).astype(float) ** 2)
        for v in (y, parts.residual)
    )
    sigma, delta = (float(np.max(np.asarray(level))) for level in (parts.sigma, parts.delta))
    level = max(delta, sigma * universal_factor(parts.coef.shape[-1]))
    noise = sigma**2 * y.size
    # The fit explains at most delta_max times its l1 norm, which bounds delta_max from below.
    mass = np.sum(np.abs(np.asarray(parts.coef)) * np.asarray(parts.solution.column_norms))
    is_noisy = 4 * rss > noise > np.finfo(np.float32).eps ** 2 * energy
    if is_noisy and 0 < level * float(mass) < _LEAST_SHARE * (energy - rss):
        warnings.warn(
            "y is so large beside sigma that float32 may have lost weak components. If it has an "
            "offset, subtract that. Otherwise turn on float64.",
            RuntimeWarning,
            stacklevel=3,
        )
