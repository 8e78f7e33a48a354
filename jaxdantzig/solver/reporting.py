"""Statuses turned into errors and warnings, where the results are concrete."""

import warnings

import jax
import numpy as np
from jax import Array

from jaxdantzig.problem.solution import ConvergenceWarning, Status
from jaxdantzig.solver.inputs import Inputs

# A stop that the caller asked for is no surprise.
_EXPECTED = (Status.CONVERGED, Status.ROUGH, Status.STOP_RULE)


def report(inputs: Inputs, status: Array, error: Array) -> None:
    """Raise for invalid data and warn of a solve that fell short.

    The solver finds NaN and infinity on its way, so an eager call scans the data only to name
    the culprit. While tracing there is no status yet, and whatever is concrete is scanned.
    """
    if isinstance(status, jax.core.Tracer):
        inputs.require_finite()
        return
    codes = np.asarray(status).ravel()
    failed = [index for index, code in enumerate(codes.tolist()) if code not in _EXPECTED]
    if not failed:
        return
    if Status.INVALID_INPUT in codes:
        inputs.require_finite()
        raise ValueError(
            f"The data cannot be used in {inputs.dtype}: an index is out of "
            "range, delta or a weight is negative or NaN, or a square of its entries overflows "
            "or underflows. Rescale such data."
        )
    first = Status(codes[failed[0]])
    share = f" at {len(failed)} of {len(codes)} deltas" if len(codes) > 1 else ""
    worst = np.asarray(error).ravel()[codes == first].max()
    detail = "" if first == Status.INFEASIBLE else f": the certificate is {worst:.2g}"
    message = f"Not converged{share} ({first.name}){detail}. {first.advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)
