"""`separate`: solve, refit, and split the signal into named components."""

from typing import Any

from jax.typing import ArrayLike

from jaxdantzig.methods.base import Method
from jaxdantzig.methods.default.method import Default
from jaxdantzig.separation.fit import Options, Refit, fit_and_split
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import check_method, read_goal, read_inputs, read_scalar
from jaxdantzig.solver.reporting import report


def separate(
    X: Any,
    y: Any,
    dictionary: Any = None,
    *,
    sigma: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    method: Method | None = None,
    refit: Refit | None = "prune",
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    weights: Any = None,
    column_norms: Any = None,
) -> Separation:
    """Recover a signal from y = X signal + noise, and split it by the dictionary's blocks.

    Args:
        X: The sensing matrix or operator, or `None` where every sample is observed.
        y: The measurements.
        dictionary: A `Dictionary` of named blocks. Any other matrix or operator is one block,
            named "signal".
        sigma: The standard deviation of the noise in y. By default it follows from `delta`, and
            without `delta` it is estimated.
        delta: By default sigma * sqrt(2 ln q).
        method: As for `solve`.
        refit: "prune" fits the significant atoms by least squares; "paper" is the paper's fit on
            the whole support; "none" keeps the Dantzig selector's coefficients.
        tol: As for `solve`, except that with the default method and refit the solve by default
            stops at a certificate of 0.3, which finds the atoms, and reports `Status.ROUGH`.
        max_steps: As for `solve`.
        weights: As for `solve`. An atom of weight 0 is never pruned.
        column_norms: As for `solve`.
    """
    inputs = read_inputs(X, y, dictionary, weights, column_norms)
    refit = "none" if refit is None else refit
    if refit not in ("prune", "paper", "none"):
        raise ValueError(f"refit must be 'prune', 'paper' or 'none', but is {refit!r}")
    rough = method is None and tol is None and refit == "prune"
    method = Default(rough=rough) if method is None else method
    check_method(method, inputs)
    options = Options(
        None if sigma is None else read_scalar(sigma, "sigma", inputs),
        None if delta is None else read_scalar(delta, "delta", inputs),
        method,
        read_goal(tol, max_steps, inputs),
    )
    parts = fit_and_split(inputs, options, refit)
    report(inputs, parts.solution.status, parts.solution.error)
    return parts
