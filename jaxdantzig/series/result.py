"""A fit as a `Separation`, with what the user must be told. It takes NumPy's or JAX's arrays."""

import itertools
from collections import OrderedDict
from typing import Any

import numpy as np

from jaxdantzig.operators import Dictionary
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.separation.findings import Finding, with_findings
from jaxdantzig.separation.result import Separation, StandardErrors, block_sizes
from jaxdantzig.series.atoms import Span, spans
from jaxdantzig.series.blocks import Peaks, Steps
from jaxdantzig.series.parts import Parts
from jaxdantzig.series.windows import scattered

# Two parts are confused if what they can trade is more than the noise, and more than this share of
# the smaller one. At less, a step that is barely significant would count.
_CONFUSED = 0.3

_CROWDED = (
    "There are more events than the {0} atoms that a fit can hold, so the weakest are left in the "
    "other parts. Split the series, or leave out a block that is not sparse in it."
)
_CONFUSION = (
    "The data can hardly tell {names[0]!r} from {names[1]!r}: they can trade {0:.3g} (rms) at no "
    "cost. Their error bars show it, and their sum is known better than either."
)


def as_separation(B: Dictionary, fit: Parts, residual: Any, room: int, xp: Any) -> Separation:
    """The result, with error bars."""
    unit = fit.sigma
    spreads = unit * xp.sqrt(fit.variances)
    coefs, errors = list(fit.components), list(spreads[:-1])
    for span in spans(B.blocks):
        coefs[span.place], errors[span.place] = _coefficients(span, fit, spreads[span.place], xp)
    coef, is_valid = xp.concatenate(coefs), xp.all(xp.isfinite(fit.components))
    status = xp.where(is_valid, Status.ROUGH, Status.INVALID_INPUT).astype(np.int32)
    zeros, error = xp.zeros_like(coef), xp.ones_like(unit)
    solution = Solution(coef, zeros, status == 0, status, error, fit.rounds, xp.ones(coef.shape, unit.dtype))
    parts = Separation(
        OrderedDict(zip(B.names, fit.components, strict=True)),
        xp.sum(fit.components, axis=0),
        coef,
        fit.sigma,
        fit.delta,
        solution,
        residual,
        std=StandardErrors(OrderedDict(zip(B.names, spreads, strict=False)), spreads[-1], xp.concatenate(errors)),
        _block_sizes=block_sizes(B),
        _events=fit.events,
    )
    findings = [Finding(fit.is_crowded, _CROWDED, (xp.asarray(room, np.int32),))]
    powers = xp.mean((fit.components / unit) ** 2, axis=1)
    for a, b in itertools.combinations(range(len(B.names)), 2):
        traded = -fit.shared[a, b] / B.shape[0]
        is_confused = traded > xp.maximum(_CONFUSED**2 * xp.minimum(powers[a], powers[b]), 1)
        amount = unit * xp.sqrt(xp.maximum(traded, 0))
        findings.append(Finding(is_confused, _CONFUSION, (amount,), (B.names[a], B.names[b]), False))
    return with_findings(parts, *findings)


def _coefficients(span: Span, fit: Parts, spread: Any, xp: Any) -> tuple[Any, Any]:
    """A block's coefficients and their standard errors."""
    block, is_own, size = span.block, span.holds(fit.atoms.number), span.stop - span.start
    index = xp.where(is_own, fit.atoms.number - span.start, 0)
    values = [xp.where(is_own, v, 0) for v in (fit.sizes, fit.errors)]
    if isinstance(block, Peaks):
        index, shares = _nearest(block, fit.atoms.centre, fit.atoms.width, xp)
        values = [(shares * v[None]).ravel() for v in values]
    coef, errors = (scattered(index, v, size, xp) for v in values)
    if isinstance(block, Steps):  # Its first atom may hold the constant.
        part = fit.components[span.place]
        coef = xp.concatenate([part[:1], xp.where(errors[1:] > 0, xp.diff(part), 0)])
        errors = xp.concatenate([spread[:1], errors[1:]])
    if block.is_complex:
        (a, b), errors = xp.split(coef, 2), xp.hypot(*xp.split(errors, 2))
        coef = a + 1j * b
    return coef, errors


def _nearest(block: Peaks, centre: Any, width: Any, xp: Any) -> tuple[Any, Any]:
    """The four atoms of the grid around each peak, and their shares, which keep its area."""
    ladder = xp.asarray(block.ladder, width.dtype)
    height = xp.interp(xp.log(width), xp.log(ladder), xp.arange(len(ladder), dtype=width.dtype))
    up, right = (np.array(v, width.dtype)[:, None] for v in ([0, 0, 1, 1], [0, 1, 0, 1]))
    rung, sample = xp.floor(height)[None] + up, xp.floor(centre)[None] + right
    shares = (1 - xp.abs(rung - height[None])) * (1 - xp.abs(sample - centre[None]))
    rung = xp.clip(rung, 0, len(ladder) - 1).astype(np.int32)
    index = rung * block.p + xp.clip(sample, 0, block.p - 1).astype(np.int32)
    return index.ravel(), shares * width[None] / ladder[rung]
