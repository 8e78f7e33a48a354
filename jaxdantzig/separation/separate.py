"""`separate`: solve, refit, and split the signal into named components."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxdantzig.methods.base import Method
from jaxdantzig.operators import as_operator
from jaxdantzig.separation.channels import read_measurements
from jaxdantzig.separation.fit import Refit
from jaxdantzig.separation.plan import as_real, carry_out, read_plan
from jaxdantzig.separation.resolution import report_resolution
from jaxdantzig.separation.result import Separation, report_refit
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.solver.inputs import Inputs, read_inputs
from jaxdantzig.solver.positive import read_positive
from jaxdantzig.solver.reporting import report
from jaxdantzig.support.arrays import is_concrete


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
    positive: Any = False,
    observed: Any = None,
    channel_axis: int | None = None,
    real: bool = False,
) -> Separation:
    """Recover a signal from y = X signal + noise, and split it by the dictionary's blocks.

    Args:
        X: The sensing matrix or operator, or `None` where y is the signal's samples.
        y: The measurements.
        dictionary: A `Dictionary` of named blocks. Any other matrix or operator is one block,
            named "signal". The tones of a `Tones` block are moved off its grid.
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
        positive: As for `solve`. The refit keeps to it too.
        observed: Booleans in the shape of y or of one channel, false where a measurement is
            missing. y may hold anything there, such as NaN.
        channel_axis: The axis of y, first or last, that holds channels or colours. Each is
            separated on its own, and may have its own sigma and delta. With `X=None`, up to 8
            channels are recognised from the dictionary's shape.
        real: Whether the signal is known to be real, though X or y is complex.
    """
    X = None if X is None else as_operator(X, "X")
    B = None if dictionary is None else as_operator(dictionary, "dictionary")
    y, observed, layout = read_measurements(y, observed, channel_axis, X is not None, B)
    # A transform of a whole image, such as its k-space, keeps the image's shape.
    is_image = X is not None and B is not None and layout.shape == B.signal_shape
    shape = (-1,) if is_image and X.shape[0] == X.shape[1] else layout.shape
    blank = np.zeros(layout.shape, y.dtype).reshape(shape)
    inputs = read_inputs(X, blank, B, weights, column_norms)
    real = _read_real(real, inputs)
    solved = jax.eval_shape(as_real, inputs) if real else inputs
    inputs = inputs._replace(positive=read_positive(positive, inputs.B, solved.dtype))
    options, plan = read_plan(
        solved._replace(positive=inputs.positive),
        layout,
        sigma=sigma,
        delta=delta,
        method=method,
        refit=refit,
        tol=tol,
        max_steps=max_steps,
    )
    parts = carry_out(inputs._replace(y=y), observed, options, plan._replace(real=real))
    report(inputs, parts.solution.status, parts.solution.error)
    report_refit(parts)
    report_resolution(parts, y)
    return _without_padding(parts)


def _read_real(real: Any, inputs: Inputs) -> bool:
    """Whether the measurements must be taken apart to keep the signal real."""
    if not isinstance(real, bool | np.bool_):
        raise TypeError(f"real must be True or False, but is {real!r}")
    for name, block in named_blocks(inputs.B).items() if real else ():
        if not block.conjugate_closed:
            raise ValueError(
                f"real=True needs atoms that are real or come in conjugate pairs, but those of "
                f"the block {name!r} are not known to"
            )
    return bool(real) and (inputs.X.is_complex or jnp.iscomplexobj(inputs.y))


def _without_padding(parts: Separation) -> Separation:
    """Where the tones found are concrete, cut the places that hold none in any channel."""
    if not parts.frequencies or not is_concrete((parts.frequencies, parts.amplitudes)):
        return parts
    frequencies, amplitudes = jax.device_get((parts.frequencies, parts.amplitudes))
    for name, found in frequencies.items():
        count = np.max(np.sum(~np.isnan(found), axis=-1))
        frequencies[name], amplitudes[name] = found[..., :count], amplitudes[name][..., :count]
    frequencies, amplitudes = jax.device_put((frequencies, amplitudes))
    return dataclasses.replace(parts, frequencies=frequencies, amplitudes=amplitudes)
