"""How the solver's loops behave under `vmap`.

`vmap` runs every lane of a loop for as long as the slowest, runs both branches of a `cond`, and
holds every lane's temporaries at once. A CPU gains nothing in return, so there the lanes run one
after another, and work that they share is done once. Other backends keep `vmap`'s own rule.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap


def _map(function: Callable[..., Any], arguments: tuple[Any, ...], batched: Any) -> Any:
    leaves, structure = jax.tree.flatten(arguments)
    flags = jax.tree.leaves(batched)

    def lane(mapped: list[Any]) -> Any:
        values = iter(mapped)
        merged = [next(values) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)]
        return function(*jax.tree.unflatten(structure, merged))

    return lax.map(lane, [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag])


def _takes_turns() -> bool:
    return jax.default_backend() == "cpu"


def _flags(tree: Any, value: bool) -> Any:
    return jax.tree.map(lambda _: value, tree)


def lane_by_lane(
    run: Callable[[Any, Any], Any], *, when_shared: Callable[..., Any] | None = None
) -> Callable[[Any, Any], Any]:
    """`run(shared, own)`, with a rule for `vmap` that takes the lanes in turn.

    `when_shared(shared, own, batched)` replaces the rule where only `own` is batched. It returns
    the results and which of them are batched. Nothing here can be differentiated.
    """
    if not _takes_turns():
        return run
    function = custom_vmap(run)

    @function.def_vmap
    def rule(_: int, batched: Any, shared: Any, own: Any) -> tuple[Any, Any]:
        if when_shared is not None and not any(jax.tree.leaves(batched[0])):
            return when_shared(shared, own, batched[1])
        results = _map(function, (shared, own), batched)
        return results, _flags(results, True)

    return function


def prepared_once(
    prepare: Callable[[Any], Any], run: Callable[[Any, Any], Any]
) -> Callable[[Any, Any], tuple[Any, Any]]:
    """`(shared, own) -> (ready, run(ready, own))`, where `ready = prepare(shared)`.

    Lanes that share `shared` share `ready`.
    """

    def both(shared: Any, own: Any) -> tuple[Any, Any]:
        ready = prepare(shared)
        return ready, run(ready, own)

    def when_shared(shared: Any, own: Any, batched: Any) -> tuple[Any, Any]:
        ready = prepare(shared)
        results = _map(lane_by_lane(run), (ready, own), (_flags(ready, False), batched))
        return (ready, results), (_flags(ready, False), _flags(results, True))

    return lane_by_lane(both, when_shared=when_shared)


def together_when_shared(run: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """`run(shared, own)` for an array `own` that decides no branch: `vmap` is best for that."""

    def when_shared(shared: Any, own: Any, _: Any) -> tuple[Any, Any]:
        return jax.vmap(run, (None, 0))(shared, own), True

    return lane_by_lane(run, when_shared=when_shared)
