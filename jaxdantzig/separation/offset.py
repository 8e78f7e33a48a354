"""A large offset, taken out of y before a separation and put back into one component.

Wavelets and windows need a great many atoms for a constant. The selector spends its steps and its
precision on them, and the variances learned from them are so wide that they let the noise through.
"""

import dataclasses
from collections import OrderedDict
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxdantzig.operators import DCT, Fourier, Operator, Wavelet
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.operators.frames.frame import Frame
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.separation.refit.bands import overlaps
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.blocks import named_blocks
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import inner, reciprocal

# An offset is taken out if it is this many times the rest of y. Less would also take it out of
# sparse signals whose mean is only that of a few atoms.
_DOMINANT = 1.5


class Offset(NamedTuple):
    """A constant signal, the block that takes it, and its coefficients. It may be 0."""

    level: Array
    block: str
    coef: Array


def without_offset(inputs: Inputs) -> tuple[Inputs, Offset | None]:
    """The inputs less any large offset, which goes to the first block of wavelets or windows."""
    blocks = named_blocks(inputs.B)
    name = next((key for key, block in blocks.items() if isinstance(block, Frame | Wavelet)), None)
    has_constant_atom = any(isinstance(block, DCT | Fourier) for block in leaves(inputs.B))
    if name is None or has_constant_atom or inputs.positive is not None:
        return inputs, None
    y, ones = inputs.y, jnp.ones(inputs.B.shape[0], jnp.finfo(inputs.dtype).dtype)
    measured = inputs.X.apply(ones)
    level = jnp.sum(measured.conj() * y) * reciprocal(inner(measured, measured))
    rest, removed = y - level * measured, level * measured
    is_dominant = inner(removed, removed) > _DOMINANT**2 * inner(rest, rest)
    level = jnp.where(is_dominant, level, 0)
    pieces = [
        _constant(block, ones) if key == name else jnp.zeros(block.shape[1], ones.dtype)
        for key, block in blocks.items()
    ]
    offset = Offset(level, name, level * jnp.concatenate(pieces))
    return inputs._replace(y=jnp.where(is_dominant, rest, y)), offset


def with_offset(parts: Separation, offset: Offset | None) -> Separation:
    """The separation of the rest, with the offset put back."""
    if offset is None:
        return parts
    level, name, coef = offset
    return dataclasses.replace(
        parts,
        components=OrderedDict(parts.components, **{name: parts.components[name] + level}),
        signal=parts.signal + level,
        coef=parts.coef + coef,
        solution=_moved(parts.solution, coef, level != 0),
    )


def _constant(frame: Operator, ones: Array) -> Array:
    """The coefficients of a constant. On it, the frame operator acts as a diagonal matrix."""
    weights = 1 / overlaps(frame, ones.dtype)
    diagonal = frame.apply(weights * frame.apply_adjoint(ones)).real
    return weights * frame.apply_adjoint(reciprocal(diagonal))


def _moved(solution: Solution, coef: Array, is_moved: Array) -> Solution:
    """With the offset, the solution is as feasible as before, and no longer known to be optimal."""
    return dataclasses.replace(
        solution,
        coef=solution.coef + coef,
        converged=solution.converged & ~is_moved,
        status=jnp.where(
            is_moved, jnp.maximum(solution.status, int(Status.ROUGH)), solution.status
        ),
        error=jnp.where(is_moved, jnp.maximum(solution.error, 1), solution.error),
    )
