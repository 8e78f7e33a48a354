"""Which draws of a study have failed."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.problem.solution import Status
from jaxdantzig.separation.result import Separation
from jaxdantzig.study.layout import is_ours


def has_failed(result: Any, predicate: Callable[[Any], Any] | None) -> Array:
    """Whether a draw holds NaN, infinity or a failed solve, or the user's predicate rejects it."""
    numbers = jax.tree.map(_without_padding, result, is_leaf=is_ours)
    signs = [~jnp.isfinite(leaf) for leaf in jax.tree.leaves(numbers)]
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


def _without_padding(node: Any) -> Any:
    """NaN among a separation's frequencies only fills the places that hold no tone."""
    return dataclasses.replace(node, frequencies={}) if isinstance(node, Separation) else node
