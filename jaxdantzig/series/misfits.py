"""Peaks that their block cannot make: dips, and those that are too wide or too narrow."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxdantzig.operators import Operator
from jaxdantzig.separation.findings import Finding
from jaxdantzig.series.atoms import peak_spans
from jaxdantzig.series.parts import Parts

# A width within this factor of a limit is at it. More passes more peaks that the baseline has cut.
_SLACK = 1.2


def misfits(blocks: tuple[Operator, ...], fit: Parts, residual: Array | None) -> list[Finding]:
    """The findings of each `Peaks` block. `residual` is that of the samples, if they are seen."""
    events, findings = fit.events, []
    for block, place, *_ in peak_spans(blocks):
        (least, most), is_own = block.widths, events.block == place
        is_outside = events.width > _SLACK * most
        if residual is not None:
            reach = (2 * math.ceil(2 * least) + 1,)
            largest = lax.reduce_window(jnp.abs(residual), -jnp.inf, lax.max, reach, (1,), "SAME")
            stands_out = largest[jnp.round(events.position).astype(jnp.int32)] > fit.delta
            is_outside |= (events.width < _SLACK * least) & stands_out
        is_outside &= is_own
        findings += [
            Finding(
                jnp.any(is_own & (events.area < 0)),
                "The peaks have not settled. They must point up: if y has dips, separate -y.",
            ),
            Finding(
                jnp.any(is_outside),
                "The peak near sample {0:.0f} lies outside `widths`, so its area may be far off. "
                "Extend that range.",
                (events.position[jnp.argmax(is_outside)],),
                fails=False,
            ),
        ]
    return findings
