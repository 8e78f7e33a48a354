"""`separate`: solve, refit, and split the signal into named components."""

from typing import Any, Literal

from jax.typing import ArrayLike

from jaxdantzig.methods.base import Method
from jaxdantzig.methods.default.method import Default
from jaxdantzig.separation.fit import Options, Refit, fit_and_split
from jaxdantzig.separation.result import Separation, report_refit
from jaxdantzig.solver.inputs import check_method, read_goal, read_inputs, read_scalar
from jaxdantzig.solver.reporting import report


def separate(
    X: Any,
    y: Any,
    dictionary: Any = None,
    *,
    sigma: ArrayLike | None = None,
    delta: ArrayLike | Literal["auto"] | None = None,
    method: Method | None = None,
    refit: Refit | None = "auto",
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
        delta: By default sigma * sqrt(2 ln q), which suits an exactly sparse signal. "auto" takes
            the delta of least estimated error, which suits a real one.
        method: As for `solve`.
        refit: "prune" fits the significant atoms by least squares; "auto" does so where the signal
            proves sparse, and else shrinks the selector's atoms by how well they are determined;
            "paper" is the paper's fit on the whole support; "none" keeps the selector's own.
        tol: As for `solve`, except that with the default method and refit the solve by default
            stops at a certificate of 0.3, which finds the atoms, and reports `Status.ROUGH`.
        max_steps: As for `solve`.
        weights: As for `solve`. An atom of weight 0 is never pruned.
        column_norms: As for `solve`.
    """
    inputs = read_inputs(X, y, dictionary, weights, column_norms)
    refit = "none" if refit is None else refit
    if refit not in ("auto", "prune", "paper", "none"):
        raise ValueError(f"refit must be 'auto', 'prune', 'paper' or 'none', but is {refit!r}")
    choose_delta = isinstance(delta, str)
    if choose_delta and delta != "auto":
        raise ValueError(f"delta must be a number, None or 'auto', but is {delta!r}")
    rough = method is None and tol is None and refit in ("auto", "prune")
    method = Default(rough=rough) if method is None else method
    check_method(method, inputs)
    options = Options(
        None if sigma is None else read_scalar(sigma, "sigma", inputs),
        None if delta is None or choose_delta else read_scalar(delta, "delta", inputs),
        method,
        read_goal(tol, max_steps, inputs),
    )
    parts = fit_and_split(inputs, options, refit, choose_delta)
    report(inputs, parts.solution.status, parts.solution.error)
    report_refit(parts)
    return parts
