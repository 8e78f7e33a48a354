"""The arguments of `train`, converted and checked."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.support.arrays import as_array, has_masked_entries, require_finite

# By the class of their state, which shows them at any depth of a chain.
_UNSUPPORTED = {
    "LookaheadState": "optax.lookahead, which keeps two copies of the parameters",
    "DifferentiallyPrivateAggregateState": "optax's dpsgd, which needs each example's gradient",
    "SAMState": "optax's sam, which takes gradients at points of its own",
    "SophiaState": "optax's sophia, which needs second derivatives",
}


def start_optimizer(optimizer: Any, free: Any) -> tuple[Any, Any]:
    """The optimiser, made to accept a line search's arguments, and its first state."""
    import optax  # It would slow down `import jaxdantzig`.

    optimizer = optax.adam(0.01) if optimizer is None else optimizer
    if isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be such as optax.adam(0.01), not {optimizer!r}.")
    state = optimizer.init(free)
    for node in jax.tree.leaves(state, is_leaf=lambda node: type(node).__name__ in _UNSUPPORTED):
        if reason := _UNSUPPORTED.get(type(node).__name__):
            raise TypeError(f"train does not support {reason}. Write the loop with jax.grad.")
    return optax.with_extra_args_support(optimizer), state


def _read_leaf(leaf: Any, name: str) -> Array:
    """As `as_array`, except that keys, indices and labels keep their kind."""
    if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf
    if not isinstance(leaf, jax.Array) and not has_masked_entries(leaf):
        dtype = getattr(leaf, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind in "biu":
            return jnp.asarray(np.asarray(leaf, dtype.newbyteorder("=")))
    return as_array(leaf, name)


def read_params(params: Any) -> tuple[Any, Any]:
    """The leaves to learn and the others, each in the tree of `params` with `None` elsewhere."""
    params = jax.tree.map(lambda leaf: _read_leaf(leaf, "params"), params)
    require_finite(params, "params")
    free = jax.tree.map(lambda a: a if jnp.issubdtype(a.dtype, jnp.inexact) else None, params)
    fixed = jax.tree.map(lambda a: None if jnp.issubdtype(a.dtype, jnp.inexact) else a, params)
    if not jax.tree.leaves(free):
        raise ValueError("params has no floating-point number to learn. Integer arrays stay fixed.")
    return free, fixed


def merge(free: Any, fixed: Any) -> Any:
    """The parameters that `read_params` parted."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, free, fixed, is_leaf=lambda a: a is None
    )


def read_examples(examples: Any) -> tuple[Any, int]:
    """The examples as a pytree of arrays, and their number."""

    def read(leaf: Any) -> Array:
        if isinstance(leaf, list):
            if not all(isinstance(entry, numbers.Number) for entry in jax.tree.leaves(leaf)):
                raise TypeError(
                    "examples holds a list of arrays, which could be the examples or their parts. "
                    "Stack the examples with numpy.stack, and put their parts in a tuple or dict."
                )
            leaf = np.asarray(leaf)
        return _read_leaf(leaf, "examples")

    examples = jax.tree.map(read, examples, is_leaf=lambda node: isinstance(node, list))
    shapes = [leaf.shape for leaf in jax.tree.leaves(examples)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            "examples must be arrays whose first axes count the same examples, at least one, but "
            f"the shapes are {shapes}."
        )
    return examples, lengths.pop()


def read_loss(result: Any) -> tuple[Array, Any]:
    """The value of a loss, and the solves behind it if it returned them."""
    value, solves = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    if (
        not isinstance(value, jax.Array)
        or value.shape
        or not jnp.issubdtype(value.dtype, jnp.floating)
    ):
        found = jax.tree.map(jax.typeof, value)
        raise TypeError(f"loss must return one real number for one example, not {found}.")
    return value, solves
