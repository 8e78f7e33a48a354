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

from jaxdantzig.learning.arguments import (
    merge,
    read_examples,
    read_loss,
    read_params,
    start_optimizer,
)
from jaxdantzig.operators.arguments import as_count
from jaxdantzig.study.failure import has_failed
from jaxdantzig.support.meshes import whole_rows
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
        optimizer: An optax optimiser or `MultiSteps`. By default `optax.adam(0.01)`. `lookahead`
            and, of `optax.contrib`, `dpsgd`, `sam` and `sophia` are refused.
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
    free, fixed = read_params(params)
    optimizer, state = start_optimizer(optimizer, free)
    examples, count = read_examples(examples)

    step = _compile_step(loss, optimizer)
    losses, failures, skipped = np.empty(steps), np.zeros(count, int), np.zeros(steps, bool)
    with progress_bar(total=steps, unit="step", disable=not progress) as bar:
        for number, rows in enumerate(itertools.islice(_batches(count, batch_size, seed), steps)):
            (free, state), outcome = step(free, state, fixed, examples, rows)
            losses[number], failed, skipped[number] = jax.device_get(outcome)
            failures[rows] += failed
            bar.set_postfix(loss=losses[number], failed=int(failures.sum()), refresh=False)
            bar.update()

    _warn_of_failures(failures, skipped)
    return Training(merge(free, fixed), losses, failures, skipped)


def _compile_step(loss: Loss, optimizer: Any) -> Callable[..., Any]:
    @jax.jit
    def step(free: Any, state: Any, fixed: Any, examples: Any, rows: Array) -> Any:
        def batch(rows: Array) -> Any:
            return jax.tree.map(lambda leaf: whole_rows(leaf, rows), examples)

        def single(free: Any, example: Any) -> tuple[Array, Any]:
            return read_loss(loss(merge(free, fixed), example))

        def attempt(example: Any) -> tuple[Array, Any, Array]:
            (value, solves), gradient = jax.value_and_grad(single, has_aux=True)(free, example)
            return value, gradient, has_failed((value, gradient, solves), None)

        values, gradients, failed = jax.vmap(attempt)(batch(rows))

        def mean(each: Array) -> Array:
            left_out = failed.reshape(-1, *[1] * (each.ndim - 1))
            return jnp.sum(jnp.where(left_out, 0, each), axis=0) / jnp.sum(
                ~failed, dtype=each.dtype
            )

        def objective(free: Any) -> Array:
            # A line search differentiates this, and a NaN would come back through `mean`'s mask.
            sound = jnp.where(failed, rows[jnp.argmin(failed)], rows)
            return mean(jax.vmap(single, (None, 0))(free, batch(sound))[0])

        # In complex parameters, JAX's gradient is the conjugate of the steepest ascent.
        value, ascent = mean(values), jax.tree.map(lambda each: mean(each).conj(), gradients)
        updates, new_state = optimizer.update(
            ascent, state, free, value=value, grad=ascent, value_fn=objective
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
