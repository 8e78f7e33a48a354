"""Statuses turned into errors and warnings, where the results are concrete."""

import warnings

import jax
import numpy as np
from jax import Array

from jaxdantzig.operators.function import rounds_to_single
from jaxdantzig.problem.solution import ConvergenceWarning, Status
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import real_dtype

# A stop that the caller asked for is no surprise.
_EXPECTED = (Status.CONVERGED, Status.ROUGH, Status.STOP_RULE)
# Rounding to float32 is taken as the cause of a certificate under this.
_SINGLE_REACH = 0.1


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
    message = f"Not converged{share} ({first.name}){detail}. {_advice(first, worst, inputs)}"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _advice(status: Status, error: float, inputs: Inputs) -> str:
    if status == Status.PRECISION_LIMIT and np.isinf(error):
        return (
            "The iterates are not finite. Take shorter steps, or look for a division by zero in "
            "the method. If it is the default one, rescale the data."
        )
    if status != Status.INFEASIBLE and real_dtype(inputs.dtype) == np.float64:
        for name, op in (("X", inputs.X), ("The dictionary", inputs.B)):
            if error < _SINGLE_REACH and rounds_to_single(op, inputs.dtype):
                return (
                    f"{name} rounds its products to float32, although the data is float64. Build "
                    "it with dtype=float64, or complex128 if it is complex, or pass tol=1e-3."
                )
    return status.advice
