"""Which draws of a study have failed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxdantzig.problem.solution import Status

_FAILURES = (Status.MAX_STEPS, Status.PRECISION_LIMIT, Status.INVALID_INPUT)


def has_failed(result: Any, predicate: Callable[[Any], Any] | None) -> Array:
    """Whether a draw holds NaN, infinity or a failed solve, or the user's predicate rejects it."""
    signs = [~jnp.isfinite(leaf) for leaf in jax.tree.leaves(result)]
    solves = filter(_is_solve, jax.tree.leaves(result, is_leaf=_is_solve))
    signs += [solve.status == code for solve in solves for code in _FAILURES]
    if predicate is not None:
        verdict = predicate(result)
        if jnp.result_type(0 if verdict is None else verdict) != jnp.bool_:
            raise TypeError(f"failed must return a boolean, not {verdict!r}.")
        signs.append(verdict)
    return jnp.any(jnp.stack([jnp.any(sign) for sign in signs]))


def _is_solve(node: Any) -> bool:
    """A `Solution`, alone or in a `Separation`, or a `Path`."""
    return type(node).__module__.startswith("jaxdantzig.") and hasattr(node, "status")
