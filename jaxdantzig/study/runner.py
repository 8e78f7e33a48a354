"""`monte_carlo`: run a function of a PRNG key many times."""

import dataclasses
import operator
import os
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.study.checkpoint import Checkpoint, Identity
from jaxdantzig.study.devices import Cluster, Program, compile_chunks
from jaxdantzig.study.failure import has_failed
from jaxdantzig.study.fingerprint import fingerprint
from jaxdantzig.study.record import Record
from jaxdantzig.support.progress import progress_bar

# Under vmap, the bits of JAX's other generators depend on the neighbouring lanes.
_GENERATOR = "threefry2x32"


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `monte_carlo`.

    Attributes:
        results: What the function returns, as NumPy arrays with a leading axis of draws.
            Failed draws are in it too.
        failed: For each draw, whether it failed.
        compile_seconds: The time that this call spent tracing and compiling.
        run_seconds: The time that the draws took, whether in this call or an earlier one.
        resumed: How many draws came from the checkpoint.
    """

    results: Any
    failed: np.ndarray
    compile_seconds: float
    run_seconds: float
    resumed: int

    def __repr__(self) -> str:
        return (
            f"Study(draws: {self.failed.size}, failed: {self.failed.sum()}, resumed: "
            f"{self.resumed}, compile: {self.compile_seconds:.3g} s, run: {self.run_seconds:.3g} s)"
        )


def monte_carlo(
    function: Callable[[Array], Any],
    draws: int,
    *,
    seed: int | Array = 0,
    failed: Callable[[Any], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Study:
    """Run `function` on `draws` independent keys, under `vmap`, in chunks that fit in memory.

    Draw i is `function(jax.random.fold_in(jax.random.key(seed), i))`, whatever the chunk size,
    the devices and the number of draws. Under `jax.distributed`, make the same call in every
    process; each gets all the results.

    Args:
        function: A pure JAX function from a PRNG key to a pytree of arrays.
        draws: The number of draws.
        seed: An integer from 0 to 2^64 - 1, or a PRNG key.
        failed: A JAX function that tells from one draw's result whether it failed. A draw also
            fails if its result holds NaN, infinity, or a solve that ran out of steps or precision.
            Failed draws are kept, counted and warned about.
        checkpoint: A folder that receives each finished chunk. A later call runs only the draws
            that are missing. It raises `CheckpointError` if the folder holds another study.
        chunk_size: The most draws that a device runs at once. By default a tenth of its share,
            or fewer if the compiled program would not fit in memory.
        devices: The devices to use. By default all of `jax.devices()`.
        progress: Whether to show a progress bar.
    """
    if not callable(function):
        raise TypeError(f"function must be a function of a PRNG key, not {function!r}.")
    if failed is not None and not callable(failed):
        raise TypeError(f"failed must be a function of one draw's result, not {failed!r}.")
    draws = _integer(draws, "draws", 1, 2**32)
    if chunk_size is not None:
        chunk_size = _integer(chunk_size, "chunk_size", 1, 2**32)
    words, cluster = _key_words(seed), Cluster(devices)

    @jax.jit
    def draw(index: Array) -> tuple[Any, Array]:
        root = jax.random.wrap_key_data(jnp.asarray(words), impl=_GENERATOR)
        result = jax.tree.map(_as_result, function(jax.random.fold_in(root, index)))
        if not jax.tree.leaves(result):
            raise ValueError(f"function must return at least one array, not {result!r}.")
        return result, has_failed(result, failed)

    started = time.perf_counter()
    jaxpr, (shapes, _) = jax.make_jaxpr(draw, return_shape=True)(np.uint32(0))
    compile_seconds = time.perf_counter() - started
    leaves, structure = jax.tree.flatten(shapes)
    record, store = Record.empty(draws, leaves), None

    if checkpoint is not None or cluster.is_shared:
        identity = _identity(words, shapes, jaxpr)
        _require_agreement(cluster, (identity.digest(), draws, chunk_size, checkpoint is None))
        if checkpoint is not None:
            store = Checkpoint(Path(checkpoint).expanduser(), identity)
            cluster.on_leader(partial(store.restore, record))
            cluster.broadcast(jax.tree.leaves(record))

    resumed = int(record.done.sum())
    with _progress_bar(record, progress and cluster.is_leader) as bar:
        if resumed < draws:
            started = time.perf_counter()
            program = compile_chunks(draw, cluster, draws - resumed, chunk_size)
            compile_seconds += time.perf_counter() - started
            _run_missing(program, record, cluster, store, bar)

    _warn_of_failures(record.failed)
    results = jax.tree.unflatten(structure, record.leaves)
    return Study(results, record.failed, compile_seconds, float(record.seconds.sum()), resumed)


def _run_missing(
    program: Program, record: Record, cluster: Cluster, store: Checkpoint | None, bar: Any
) -> None:
    missing, failures = np.flatnonzero(~record.done), int(record.failed.sum())
    for start in range(0, len(missing), program.size):
        indices = missing[start : start + program.size]
        started = time.perf_counter()
        results, failed = program.run(indices)
        record.seconds[indices] = (time.perf_counter() - started) / len(indices)
        record.failed[indices] = failed
        for rows, leaf in zip(record.leaves, jax.tree.leaves(results), strict=True):
            rows[indices] = leaf
        record.done[indices] = True
        if store is not None:
            cluster.on_leader(partial(store.save, record, indices))
        failures += int(failed.sum())
        bar.set_postfix(failed=failures, refresh=False)
        bar.update(len(indices))


def _integer(value: Any, name: str, low: int, stop: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value) != 0:
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not low <= (number := operator.index(value)) < stop:
        raise ValueError(f"{name} must be from {low} to {stop - 1}, not {number}.")
    return number


def _key_words(seed: Any) -> np.ndarray:
    """The two words of the root key. `jax.random.key` would drop the first without x64."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape or jax.random.key_impl(seed) != _GENERATOR:
            raise ValueError(f"seed must be an integer or a single {_GENERATOR} key, not {seed!r}.")
        seed = jax.random.key_data(seed)
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return np.array(seed)
    return np.array(divmod(_integer(seed, "seed", 0, 2**64), 2**32), np.uint32)


def _as_result(leaf: Any) -> Array:
    if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise TypeError(f"function must return a pytree of arrays, but one leaf is {leaf!r}.")
    array = jnp.asarray(leaf)
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        raise TypeError("function cannot return a PRNG key: return jax.random.key_data(key).")
    return array


def _identity(words: np.ndarray, shapes: Any, jaxpr: Any) -> Identity:
    results = [
        f"{jax.tree_util.keystr(path)}: {leaf.dtype}{list(leaf.shape)}"
        for path, leaf in jax.tree.leaves_with_path(shapes)
    ]
    # This setting changes every random number and leaves no trace in the jaxpr.
    bits = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return Identity(words.tolist(), results, fingerprint(jaxpr, bits))


def _require_agreement(cluster: Cluster, call: tuple[Any, ...]) -> None:
    calls = cluster.gather(np.frombuffer(fingerprint(call).encode(), np.uint8))
    if (calls != calls[:1]).any():
        raise ValueError(
            "Every process must call monte_carlo with the same function, data, draws, seed and "
            "chunk_size, and all or none with a checkpoint."
        )


def _progress_bar(record: Record, shown: bool) -> Any:
    return progress_bar(
        total=record.done.size,
        initial=int(record.done.sum()),
        unit="draw",
        postfix={"failed": int(record.failed.sum())},
        disable=not shown,
    )


def _warn_of_failures(failed: np.ndarray) -> None:
    indices = np.flatnonzero(failed)
    if indices.size:
        listed = ", ".join(map(str, indices[:10])) + (", ..." if indices.size > 10 else "")
        warnings.warn(
            f"{indices.size} of {failed.size} draws failed ({listed}). They are kept in `results`, "
            "and `failed` marks them.",
            RuntimeWarning,
            stacklevel=3,
        )
