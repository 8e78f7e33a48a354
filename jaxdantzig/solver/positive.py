"""The argument `positive`: which coefficients must not be negative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators import Operator
from jaxdantzig.solver.blocks import by_block
from jaxdantzig.support.arrays import has_masked_entries, is_concrete


def read_positive(value: Any, B: Operator, dtype: np.dtype) -> Array | None:
    """A boolean for each atom, or `None` where no coefficient is bound.

    `value` is a boolean, one for each atom, the names of blocks, or a mapping from names to either.
    """
    if value is None or value is False:
        return None
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple | set | frozenset) and all(isinstance(k, str) for k in names):
        value = dict.fromkeys(names, True)
    mask = by_block(value, "positive", B, False, _read_mask)
    if mask is None or (is_concrete(mask) and not np.asarray(mask).any()):
        return None
    if dtype.kind == "c":
        raise ValueError(
            "positive needs real coefficients, but X, y or the dictionary is complex. For tones "
            "beside a positive block, use a real one such as jd.DCT or jd.Tones."
        )
    return mask


def _read_mask(value: Any, name: str, q: int) -> Array:
    if has_masked_entries(value):
        raise ValueError(f"{name} has masked entries. Fill them with True or False")
    mask = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
    if mask.dtype != bool:
        raise TypeError(
            f"{name} must be True, False, a boolean for each atom or names of blocks, but holds "
            f"{mask.dtype}"
        )
    if mask.shape not in ((), (q,)):
        raise ValueError(f"{name} has shape {mask.shape}, but there are {q} atoms")
    if not is_concrete(mask):
        return jnp.broadcast_to(mask, (q,))
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.broadcast_to(mask, (q,)))
