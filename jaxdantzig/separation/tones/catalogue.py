"""Unevenly timed series padded to shared sizes, so that a catalogue of them compiles once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators import Dictionary, Identity
from jaxdantzig.operators.frames.tones import FINENESS, Tones, UnevenTones
from jaxdantzig.separation.channels import Layout
from jaxdantzig.separation.estimators.base import as_dictionary
from jaxdantzig.separation.options import Options, Samples, Settings
from jaxdantzig.separation.result import Separation
from jaxdantzig.separation.tones.grid import NEIGHBOURS
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.eager import is_eager
from jaxdantzig.support.pytree import pytree, set_fields


@pytree
class PaddedTones(UnevenTones):
    """More times and more frequencies, whose atoms have norm 0 outside the band.

    The band and the span of the times are arrays here, and so are no part of a program.
    """

    is_kept: Array
    width: Array

    def __init__(self, tones: Tones) -> None:
        # The transforms have lengths that are powers of two anyway.
        p, margin = 1 << (tones.p - 1).bit_length(), FINENESS * NEIGHBOURS + 1
        last = (1 << (tones.cosines[-1] + margin).bit_length()) - margin
        ticks, rest = (np.pad(part, (0, p - tones.p)) for part in tones.clock)
        set_fields(self, p=p, band=(0.0, last / FINENESS), rate=float(p), max_tones=tones.max_tones)
        cycles = np.arange(1, last + 1)
        is_own = (tones.cosines.start <= cycles) & (cycles < tones.cosines.stop)
        is_kept, width = np.r_[is_own, is_own, True], np.asarray(tones.bin_width, rest.dtype)
        set_fields(self, ticks=ticks, rest=rest, is_kept=is_kept, width=width)

    @property
    def bin_width(self) -> Array:
        return self.width

    def energies(self, w: Array) -> Array:
        return jnp.where(self.is_kept, super().energies(w), 0)


def in_shared_sizes(
    separate: Callable[[Inputs, Options, Settings, Layout], Separation],
    inputs: Inputs,
    options: Options,
    settings: Settings,
    layout: Layout,
) -> Separation:
    """`separate`, padded if the call is an eager one on one series with only `Tones(times=)`."""
    B: Any = as_dictionary(inputs.B)
    (own, *others), (p, q), (seen, errors) = B.blocks, B.shape, options.samples
    is_series = not others and own.traits.kind == "tones" and not own.is_even
    is_plain = isinstance(inputs.X, Identity) and layout.axis is None and not settings.real
    is_plain &= not jax.tree.leaves((inputs[3:], options.factors, options.limits))
    is_usual = settings.refit == "auto" and options.is_rough
    if not (is_series and is_plain and is_usual and is_eager((inputs, options))):
        return separate(inputs, options, settings, layout)

    tones, everywhere = PaddedTones(own), jax.device_put(np.ones(p, bool))
    given = inputs.y, Samples(everywhere if seen is None else seen, errors)
    y, samples = jax.tree.map(lambda values: np.pad(np.ravel(values), (0, tones.p - p)), given)
    padded = Inputs(Identity(tones.p), Dictionary({B.names[0]: tones}), y, None, None)
    parts = separate(padded, options._replace(samples=samples), settings, Layout((tones.p,)))
    # On the host, as each operation would be compiled. An atom has a factor of 1 / sqrt(p).
    parts, factor = jax.device_get(parts), (p / tones.p) ** 0.5

    def cut(result: Any, *names: str) -> Any:
        short = {name: jax.tree.map(lambda v: v[:p], getattr(result, name)) for name in names}
        return dataclasses.replace(result, **short, coef=result.coef[tones.is_kept] * factor)

    dual, norms = (v[tones.is_kept] for v in (parts.solution.dual, parts.solution.column_norms))
    solution = dataclasses.replace(cut(parts.solution), dual=dual, column_norms=norms / factor)
    std = None if parts.std is None else cut(parts.std, "components", "signal")
    parts = cut(parts, "components", "signal", "residual", "outliers")
    return jax.device_put(
        dataclasses.replace(parts, solution=solution, std=std, observed=seen, _block_sizes=(q,))
    )
