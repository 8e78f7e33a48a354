"""The local mean of a series with gaps, as the centre of a frame's prior.

Beyond the reach of its longest atom a frame knows nothing, and would fill a gap with the mean of
the whole series. Centred on the local mean of a straight fill, it falls back on that instead.
"""

import dataclasses
from collections import OrderedDict
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.separation.estimators.base import as_dictionary
from jaxdantzig.separation.observations.base import Observation, Task
from jaxdantzig.separation.observations.offset import moved
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.vectors import pad, reciprocal


class Baseline(Observation):
    """For a real series in one redundant block that has a smooth band. Others are left alone."""

    def whiten(self, inputs: Inputs, options: Options, settings: Settings) -> tuple[Task, Any]:
        whole, B = inputs.unified(), as_dictionary(inputs.B)
        block, X = B.blocks[0], whole.X
        band, constant = block.traits.bands[0], block.traits.constant
        is_suited = band.is_smooth and band.is_redundant and len(band.grid) == 1
        is_suited &= len(settings.owners) == 1 and whole.y.dtype.kind == "f"
        if not (is_suited and constant and isinstance(X, Gaps) and inputs.positive is None):
            return Task(inputs, options, settings), None
        ones = jnp.ones_like(whole.y)
        filled = _straight_fill(whole.y * reciprocal(X.apply(ones)), X.seen)
        sums, weights = block.apply_adjoint(jnp.stack([filled, ones]))
        # The sum of an atom that is cut off may be near 0.
        means = jnp.clip(sums * reciprocal(weights), jnp.min(filled), jnp.max(filled))
        coef = jnp.where(jnp.all(X.seen), 0, constant(ones) * means)
        baseline = block.apply(coef)
        task = Task(inputs._replace(y=whole.y - X.apply(baseline)), options, settings)
        return task, (baseline, pad(coef, 0, 0, B.shape[1] - len(coef)), ~jnp.all(X.seen))

    def restore(self, parts: Separation, given: Task, change: Any) -> Separation:
        if change is None:
            return parts
        (baseline, coef, is_moved), name = change, given.settings.owners[0][0]
        return dataclasses.replace(
            parts,
            components=OrderedDict(parts.components, **{name: parts.components[name] + baseline}),
            signal=parts.signal + baseline,
            coef=parts.coef + coef,
            solution=moved(parts.solution, coef, is_moved),
        )


def _straight_fill(values: Array, seen: Array) -> Array:
    """Linear interpolation across gaps, and the nearest value at the ends."""
    at, count = jnp.arange(len(values)), len(values)
    before = lax.cummax(jnp.where(seen, at, -1))
    after = lax.cummin(jnp.where(seen, at, count), reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == count, before, after)
    share = (at - before).astype(values.dtype) * reciprocal((after - before).astype(values.dtype))
    return values[before] + share * (values[after] - values[before])
