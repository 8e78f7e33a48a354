"""A fit as a `Separation`, with what the user must be told. It takes NumPy's or JAX's arrays."""

import dataclasses
import itertools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.separation.findings import Finding, with_findings
from jaxdantzig.separation.result import Separation, StandardErrors, block_sizes
from jaxdantzig.series.atoms import as_coefficients, spans
from jaxdantzig.series.blocks import Peaks, Steps
from jaxdantzig.series.parts import Parts

# Two parts are confused if what they can trade is more than so many sigmas, and more than this
# share of the smaller one. At less, a step that is barely significant would count.
_SIGMAS, _CONFUSED = 2, 0.3

_CROWDED = (
    "There are more events than the {0} atoms that a fit can hold, so the weakest are left in the "
    "other parts. Split the series, or leave out a block that is not sparse in it."
)
_CONFUSION = (
    "The data can hardly tell {names[0]!r} from {names[1]!r}: they can trade {0:.1f} sigma (rms) "
    "at no cost. Their error bars show it, and their sum is known better than either."
)


def as_separation(
    B: Dictionary,
    fit: Parts,
    residual: Any,
    room: int,
    xp: Any,
    owners: Mapping[str, str] | None = None,
) -> Separation:
    """The result, with error bars. `owners` names the component of each block that has one."""
    names = B.names if owners is None else tuple(map(owners.get, B.names))
    unit = fit.sigma
    spreads = unit * xp.sqrt(fit.variances)
    coefs, errors = list(fit.components), list(spreads[:-1])
    for (block, k, *_), rows in zip(spans(B.blocks), fit.coefs, strict=True):
        coefs[k], errors[k] = _coefficients(
            block, rows, fit.components[k, : block.shape[0]], spreads[k], xp
        )
    coef, is_valid = xp.concatenate(coefs), xp.all(xp.isfinite(fit.components))
    status = xp.where(is_valid, Status.ROUGH, Status.INVALID_INPUT).astype(np.int32)
    zeros, error = xp.zeros_like(coef), xp.ones_like(unit)
    solution = Solution(
        coef, zeros, status == 0, status, error, fit.rounds, xp.ones(coef.shape, unit.dtype)
    )
    parts = Separation(
        OrderedDict(zip(B.names, fit.components, strict=True)),
        xp.sum(fit.components, axis=0),
        coef,
        fit.sigma,
        fit.delta,
        solution,
        residual,
        std=StandardErrors(
            OrderedDict(zip(B.names, spreads, strict=False)), spreads[-1], xp.concatenate(errors)
        ),
        _block_sizes=block_sizes(B),
        _events=dataclasses.replace(fit.events, names=names),
    )
    findings = [Finding(fit.is_crowded, _CROWDED, (xp.asarray(room, np.int32),))]
    powers = xp.mean((fit.components / unit) ** 2, axis=1)
    for a, b in itertools.combinations(range(len(B.names)), 2):
        if None in (names[a], names[b]) or names[a] == names[b]:
            continue
        traded = -fit.shared[a, b] / B.shape[0]
        is_confused = traded > xp.maximum(
            _CONFUSED**2 * xp.minimum(powers[a], powers[b]), _SIGMAS**2
        )
        amount = xp.sqrt(xp.maximum(traded, 0))
        findings.append(
            Finding(is_confused, _CONFUSION, (amount,), (str(names[a]), str(names[b])), False)
        )
    return with_findings(parts, *findings)


def _coefficients(block: Operator, rows: Any, part: Any, spread: Any, xp: Any) -> tuple[Any, Any]:
    """A block's coefficients and their standard errors."""
    if isinstance(block, Peaks):
        rows = xp.pad(rows, ((0, 0), (0, block.shape[1] - block.p)))
    coef, errors = rows
    if isinstance(block, Steps):  # Its first atom may hold the constant.
        coef = xp.concatenate([part[:1], xp.where(errors[1:] > 0, xp.diff(part), 0)])
        errors = xp.concatenate([spread[:1], errors[1:]])
    if block.is_complex:
        coef, errors = as_coefficients(block, coef), xp.hypot(*xp.split(errors, 2))
    return coef, errors
