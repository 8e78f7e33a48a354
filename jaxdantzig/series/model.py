"""A dictionary as the estimator sees it: Gaussian modes, and atoms that may be events."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.operators.extended import Extended
from jaxdantzig.series import smooth
from jaxdantzig.series.blocks import Peaks, Seasonal, Steps, Trend
from jaxdantzig.series.peaks import PARAMETERS
from jaxdantzig.series.smooth import Modes
from jaxdantzig.support.arrays import refuse_if_too_large
from jaxdantzig.support.pytree import pytree, static

# Random probes give the norms by which atoms are screened, to 1 / sqrt(2 PROBES) of each.
PROBES = 24


@pytree
class Model:
    """The blocks of a dictionary, with tables that depend on no data.

    Attributes:
        modes: Those of all the blocks, in their order.
        counts: How many modes each block has.
        signs: Random signs: for each probe, two for each measurement and one for each column.
        firsts: The sample at which each block starts. Only those of `Extended` have a later one.
        room: The most atoms that a fit may hold.
    """

    blocks: tuple[Operator, ...]
    modes: Modes
    signs: tuple[Any, Any]
    counts: tuple[int, ...] = static()
    firsts: tuple[int, ...] = static()
    room: int = static()


class Data(NamedTuple):
    """The measurements, and what is known of them and of the atoms."""

    X: Operator
    y: Array
    sigma: Array | None = None
    delta: Array | None = None
    weights: Array | None = None  # These three have an entry for each atom of the dictionary.
    is_allowed: Array | None = None
    positive: Array | None = None
    resolution: Any = 0.0  # The least sigma, such as the rounding of y before it was centred.
    is_white: Any = False  # Whether the noise is under that, so that its colour cannot be learned.
    windows: Any = 1.0  # How many fits share the risk of a false event.


def build_model(
    B: Dictionary, rows: int, room: int, dtype: Any, length: int | None = None
) -> Model:
    """The model for `rows` measurements. With a `length`, the samples after it are padding."""
    blocks, p = B.blocks, B.blocks[0].shape[0]
    firsts = tuple(p * (isinstance(B, Extended) and k >= B.count) for k in range(len(blocks)))
    widest = max((b.widths[1] for b in blocks if isinstance(b, Peaks)), default=0.0)
    roles: Any = tuple(
        (type(b), getattr(b, "period", widest)) if isinstance(b, Trend | Seasonal | Steps) else None
        for b in blocks
    )
    modes, counts = _tables(roles, p, length or p, np.dtype(dtype))
    modes = smooth.padded(modes, sum(counts), B.shape[0]) if any(firsts) else modes
    generator = np.random.default_rng(0)
    columns, measurements = (
        2 * generator.integers(2, size=(size, *shape), dtype=np.int8).T.copy() - 1
        for size, shape in ((sum(counts) + (1 + PARAMETERS) * room, (PROBES,)), (rows, (PROBES, 2)))
    )
    return Model(blocks, modes, (columns, measurements), counts, firsts, room)


@functools.lru_cache(maxsize=4)
def _tables(roles: tuple, p: int, length: int, dtype: np.dtype) -> tuple[Modes, tuple[int, ...]]:
    refuse_if_too_large((256, p), np.dtype(float), "The table of the smooth parts' modes")
    whole = _families(roles, p)
    own = whole if length == p else _families(roles, length)
    families = [
        smooth.padded(family, len(sized.shapes), p)
        for block, sizes in zip(own, whole, strict=True)
        for family, sized in zip(block, sizes, strict=True)
    ]
    modes = smooth.joined([smooth.padded(smooth.polynomials(p, 0), 0, p), *families])
    modes = modes._replace(shapes=modes.shapes / np.sqrt(length))
    counts = tuple(sum(len(family.shapes) for family in block) for block in whole)
    return Modes(*(v if v.dtype == bool else v.astype(dtype) for v in modes)), counts


def _families(roles: tuple, n: int) -> list[list[Modes]]:
    """The modes of each block. The constant goes to a trend, or else to steps or to a season."""
    kinds = [role and role[0] for role in roles]
    holder = next((kinds.index(kind) for kind in (Trend, Steps, Seasonal) if kind in kinds), None)
    periods = [role[1] for role in roles if role and role[0] is Seasonal]
    blocks = []
    for k, kind in enumerate(kinds):
        families = [smooth.polynomials(n, 1 + (kind is Trend))] if k == holder else []
        if kind is Trend:
            families.append(smooth.trend(n, roles[k][1]))
        if kind is Seasonal:
            period = roles[k][1]
            numbers = smooth.harmonics(period, [other for other in periods if other < period])
            families += [smooth.pattern(n, period, numbers), smooth.drift(n, period, numbers)]
        blocks.append(families)
    return blocks
