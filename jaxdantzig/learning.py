"""`train`: fit parameters through the solver, with optax."""

import dataclasses
import itertools
import numbers
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators.arguments import as_count
from jaxdantzig.study.failure import has_failed
from jaxdantzig.support.arrays import as_array, require_finite
from jaxdantzig.support.progress import progress_bar
from jaxdantzig.support.vectors import choose

Loss = Callable[[Any, Any], Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """The outcome of `train`.

    Attributes:
        params: The parameters after the last step.
        losses: For each step, the mean loss before it, over the examples of its batch that did
            not fail. NaN if all failed.
        failures: For each example, how many times it failed and was left out of a step.
        skipped: For each step, whether it was not applied: all its examples failed, or the
            optimiser's update was not finite.
    """

    params: Any
    losses: np.ndarray
    failures: np.ndarray
    skipped: np.ndarray

    def __repr__(self) -> str:
        return (
            f"Training(steps: {self.losses.size}, loss: {self.losses[0]:.3g} to "
            f"{self.losses[-1]:.3g}, failures: {self.failures.sum()}, "
            f"skipped: {self.skipped.sum()})"
        )


def train(
    loss: Loss,
    params: Any,
    examples: Any,
    *,
    steps: int = 100,
    batch_size: int = 32,
    optimizer: Any = None,
    seed: int = 0,
    progress: bool = True,
) -> Training:
    """Minimise the mean of `loss(params, example)` over the examples, a random batch at a time.

    An example fails when its loss or gradient holds NaN or infinity. It is then left out of that
    step, counted and warned about.

    Args:
        loss: A JAX function of the parameters and one example. It returns a real number, or a
            pair of that number and the `Solution` or `Separation` behind it (or a pytree of
            several). With the pair, an example also fails when a solve runs out of steps or
            precision.
        params: The starting values: any pytree of real or complex numbers and arrays, operators
            included. Arrays of integers or booleans, such as indices, stay as they are.
        examples: An array with one example for each entry of its first axis, or a tuple, dict or
            other pytree of such arrays. PRNG keys will do, for a loss that draws its own data.
        steps: The number of updates.
        batch_size: The most examples in a step. Each holds a gradient of its own in memory.
        optimizer: An optax optimiser. By default `optax.adam(0.01)`.
        seed: It sets the order of the examples, which is new in each pass over them.
        progress: Whether to show a progress bar.

    Warns:
        RuntimeWarning: If an example failed or a step was skipped.
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of params and one example, not {loss!r}.")
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise ValueError(f"seed must be an integer of at least 0, not {seed!r}.")
    steps, batch_size = as_count(steps, "steps"), as_count(batch_size, "batch_size")
    optimizer = _read_optimizer(optimizer)
    free, fixed = _read_params(params)
    examples, count = _read_examples(examples)

    step, state = _compile_step(loss, optimizer), optimizer.init(free)
    losses, failures, skipped = np.empty(steps), np.zeros(count, int), np.zeros(steps, bool)
    with progress_bar(total=steps, unit="step", disable=not progress) as bar:
        for number, rows in enumerate(itertools.islice(_batches(count, batch_size, seed), steps)):
            (free, state), outcome = step(free, state, fixed, examples, rows)
            losses[number], failed, skipped[number] = jax.device_get(outcome)
            failures[rows] += failed
            bar.set_postfix(loss=losses[number], failed=int(failures.sum()), refresh=False)
            bar.update()

    _warn_of_failures(failures, skipped)
    return Training(_merge(free, fixed), losses, failures, skipped)


def _compile_step(loss: Loss, optimizer: Any) -> Callable[..., Any]:
    @jax.jit
    def step(free: Any, state: Any, fixed: Any, examples: Any, rows: Array) -> Any:
        batch = jax.tree.map(lambda leaf: leaf[rows], examples)

        def single(free: Any, example: Any) -> tuple[Array, Any]:
            return _read_loss(loss(_merge(free, fixed), example))

        def attempt(example: Any) -> tuple[Array, Any, Array]:
            (value, solves), gradient = jax.value_and_grad(single, has_aux=True)(free, example)
            return value, gradient, has_failed((value, gradient, solves), None)

        values, gradients, failed = jax.vmap(attempt)(batch)

        def mean(each: Array) -> Array:
            left_out = failed.reshape(-1, *[1] * (each.ndim - 1))
            return jnp.sum(jnp.where(left_out, 0, each), axis=0) / jnp.sum(
                ~failed, dtype=each.dtype
            )

        # In complex parameters, JAX's gradient is the conjugate of the steepest ascent.
        value, ascent = mean(values), jax.tree.map(lambda each: mean(each).conj(), gradients)
        updates, new_state = optimizer.update(
            ascent,
            state,
            free,
            value=value,
            grad=ascent,
            value_fn=lambda free: mean(jax.vmap(single, (None, 0))(free, batch)[0]),
        )
        moved = jax.tree.map(lambda old, change: (old + change).astype(old.dtype), free, updates)
        skipped = has_failed((value, moved), None)
        return choose(skipped, (free, state), (moved, new_state)), (value, failed, skipped)

    return step


def _batches(count: int, size: int, seed: int) -> Iterator[np.ndarray]:
    """Batches of one size, so that they share a compilation. A pass drops what is left over."""
    rng, size = np.random.default_rng(seed), min(size, count)
    while True:
        yield from rng.permutation(count)[: count - count % size].reshape(-1, size)


def _read_optimizer(optimizer: Any) -> Any:
    import optax  # It would slow down `import jaxdantzig`.

    optimizer = optax.adam(0.01) if optimizer is None else optimizer
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be such as optax.adam(0.01), not {optimizer!r}.")
    return optax.with_extra_args_support(optimizer)


def _read_leaf(leaf: Any, name: str) -> Array:
    """As `as_array`, except that keys, indices and labels keep their kind."""
    if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf
    if not isinstance(leaf, jax.Array) and not np.ma.is_masked(leaf):
        dtype = getattr(leaf, "dtype", None)
        if isinstance(dtype, np.dtype) and dtype.kind in "biu":
            return jnp.asarray(np.asarray(leaf, dtype.newbyteorder("=")))
    return as_array(leaf, name)


def _read_params(params: Any) -> tuple[Any, Any]:
    """The leaves to learn and the others, each in the tree of `params` with `None` elsewhere."""
    params = jax.tree.map(lambda leaf: _read_leaf(leaf, "params"), params)
    require_finite(params, "params")
    free = jax.tree.map(lambda a: a if jnp.issubdtype(a.dtype, jnp.inexact) else None, params)
    fixed = jax.tree.map(lambda a: None if jnp.issubdtype(a.dtype, jnp.inexact) else a, params)
    if not jax.tree.leaves(free):
        raise ValueError("params has no floating-point number to learn. Integer arrays stay fixed.")
    return free, fixed


def _merge(free: Any, fixed: Any) -> Any:
    return jax.tree.map(
        lambda a, b: b if a is None else a, free, fixed, is_leaf=lambda a: a is None
    )


def _read_examples(examples: Any) -> tuple[Any, int]:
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


def _read_loss(result: Any) -> tuple[Array, Any]:
    value, solves = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    if (
        not isinstance(value, jax.Array)
        or value.shape
        or not jnp.issubdtype(value.dtype, jnp.floating)
    ):
        found = jax.tree.map(jax.typeof, value)
        raise TypeError(f"loss must return one real number for one example, not {found}.")
    return value, solves


def _warn_of_failures(failures: np.ndarray, skipped: np.ndarray) -> None:
    causes = []
    if failures.any():
        causes.append(
            f"{np.count_nonzero(failures)} of {failures.size} examples were left out of a step, "
            "for a loss or gradient that was not finite or a solve that failed (see `failures`)."
        )
    if skipped.any():
        causes.append(
            f"{skipped.sum()} of {skipped.size} steps were not applied, as all their examples "
            "failed or the update was not finite (see `skipped`)."
        )
    if causes:
        warnings.warn(" ".join(causes), RuntimeWarning, stacklevel=3)
