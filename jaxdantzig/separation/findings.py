"""What a check has found out about a fit, and the warning that tells the user."""

import dataclasses
import warnings
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array

from jaxdantzig.problem.solution import ConvergenceWarning, Status
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.pytree import pytree, static

if TYPE_CHECKING:
    from jaxdantzig.separation.result import Separation


@pytree
class Finding:
    """The outcome of one check.

    Attributes:
        holds: Whether the user must be told.
        message: What to tell, as a template for `str.format`. It gets the `values`, and by
            keyword `names` and the result's `sigma` and root mean square `residual`.
        values: Scalars for the message.
        names: Users' text for the message, such as the names of blocks. It is never a template.
        fails: Whether the result is then not ok.
    """

    holds: Array
    message: str = static()
    values: tuple[Any, ...] = ()
    names: tuple[str, ...] = static(default=())
    fails: bool = static(default=True)


def with_findings(parts: "Separation", *findings: Finding) -> "Separation":
    """The result with these too. One that fails makes `refit_ok` false."""
    is_sound = parts.refit_ok
    for finding in findings:
        if finding.fails:
            is_sound = ~finding.holds if is_sound is None else is_sound & ~finding.holds
    return dataclasses.replace(parts, refit_ok=is_sound, _findings=(*parts._findings, *findings))


def reported(parts: "Separation") -> "Separation":
    """The result without its findings. Where it is concrete and solved, they become warnings."""
    if parts._findings and is_concrete((parts._findings, parts.solution.status)):
        findings, status = jax.device_get((parts._findings, parts.solution.status))
        failures = []
        for finding in findings:
            # With channels, the first one that it holds for is quoted.
            if not (channels := np.flatnonzero(finding.holds & (status <= Status.STOP_RULE))).size:
                continue
            values = (np.ravel(value)[channels[0]].item() for value in finding.values)
            residual, sigma = (
                np.ravel(level)[channels[0]] for level in (parts._residual_levels(), parts.sigma)
            )
            text = finding.message.format(
                *values, names=finding.names, residual=residual, sigma=sigma
            )
            if finding.fails:
                failures.append(text)
            else:
                warnings.warn(text, RuntimeWarning, stacklevel=3)
        if failures:
            text = f"The result is not ok. {' '.join(failures)}"
            warnings.warn(text, ConvergenceWarning, stacklevel=3)
    return dataclasses.replace(parts, _findings=())
