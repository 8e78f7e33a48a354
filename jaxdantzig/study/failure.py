"""Which draws of a study have failed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.problem.solution import Status
from jaxdantzig.study.layout import is_ours


def has_failed(result: Any, predicate: Callable[[Any], Any] | None) -> Array:
    """Whether a draw holds NaN, infinity or a failed solve, or the user's predicate rejects it."""
    signs = [~jnp.isfinite(leaf) for leaf in jax.tree.leaves(result)]
    for node in filter(is_ours, jax.tree.leaves(result, is_leaf=is_ours)):
        if hasattr(node, "ok"):
            signs.append(~node.ok)
        elif hasattr(node, "status"):
            signs.append(node.status > int(Status.STOP_RULE))
    if predicate is not None:
        verdict = predicate(result)
        if jnp.result_type(0 if verdict is None else verdict) != jnp.bool_:
            raise TypeError(f"failed must return a boolean, not {verdict!r}.")
        signs.append(verdict)
    return jnp.any(jnp.stack([jnp.any(sign) for sign in signs]))
