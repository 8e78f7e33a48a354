"""`monte_carlo`: run a function of a PRNG key many times."""

import operator
import os
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdantzig.study.checkpoint import Checkpoint
from jaxdantzig.study.devices import Cluster
from jaxdantzig.study.draws import GENERATOR, Draws
from jaxdantzig.study.fingerprint import fingerprint
from jaxdantzig.study.layout import leaves_of
from jaxdantzig.study.record import Record
from jaxdantzig.study.result import Study
from jaxdantzig.study.resuming import resume
from jaxdantzig.support.progress import progress_bar


def monte_carlo(
    function: Callable[[Array], Any],
    draws: int,
    *,
    seed: int | Array = 0,
    failed: Callable[[Any], Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    trust_checkpoint: bool = False,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = True,
) -> Study:
    """Run `function` on `draws` independent keys, under `vmap`, in chunks that fit in memory.

    Draw i is `function(jax.random.fold_in(jax.random.key(seed), i))`, whatever the chunk size,
    the devices and the number of draws. For a seed from 2^32 up, which `jax.random.key` cuts short
    without x64, the root key is `jax.random.wrap_key_data(np.uint32(divmod(seed, 2**32)))`.
    Under `jax.distributed`, make the same call in every process; each gets all the results.

    Args:
        function: A pure JAX function from a PRNG key to a pytree of arrays.
        draws: The number of draws.
        seed: An integer from 0 to 2^64 - 1, or a PRNG key.
        failed: A JAX function that tells from one draw's result whether it failed. A draw also
            fails if its result holds NaN, infinity, or a solve that ran out of steps or precision.
            Failed draws are kept, counted and warned about.
        checkpoint: A folder that receives each finished chunk. A later call runs only the draws
            that are missing, also after an upgrade or on another device, where it warns that
            versions are mixed. It raises `CheckpointError` if the folder holds another study.
        trust_checkpoint: Go on with the checkpoint without checking that the function and its
            data are the same. The seed and the structure of the results must still be.
        chunk_size: The most draws that a device runs at once. By default a tenth of its share,
            or fewer if the compiled program would not fit in memory.
        devices: The devices to use. By default all of `jax.devices()`, or those of the mesh.
        progress: Whether to show a progress bar.
    """
    if not callable(function):
        raise TypeError(f"function must be a function of a PRNG key, not {function!r}.")
    if failed is not None and not callable(failed):
        raise TypeError(f"failed must be a function of one draw's result, not {failed!r}.")
    draws = _integer(draws, "draws", 1, 2**32)
    if chunk_size is not None:
        chunk_size = _integer(chunk_size, "chunk_size", 1, 2**32)
    if not isinstance(trust_checkpoint, bool | np.bool_):
        raise TypeError(f"trust_checkpoint must be True or False, not {trust_checkpoint!r}.")
    work = Draws(function, failed, _key_words(seed), devices, chunk_size)
    if draws > 1 and not work.uses_its_key():
        warnings.warn(
            "function does not use its key, so every draw is the same. It is traced once: draw "
            "random numbers with jax.random and the key, not with NumPy.",
            RuntimeWarning,
            stacklevel=2,
        )
    cluster, store = work.cluster, None
    record, versions = Record.empty(draws, leaves_of(work.shapes)), {}

    if cluster.is_shared:
        call = (work.run.identity.digest(), draws, chunk_size, checkpoint is None)
        _require_agreement(cluster, call)
    if checkpoint is not None:
        store = Checkpoint(Path(checkpoint).expanduser(), work.run, work.shapes)
        versions = resume(store, work, record, trust_checkpoint)

    missing = np.flatnonzero(~record.done)
    with _progress_bar(record, progress and cluster.is_leader) as bar:
        if missing.size:
            _run_missing(work, missing, record, store, bar)
            versions[work.label] = np.union1d(versions.get(work.label, missing), missing)

    _warn_of_failures(record.failed)
    results = jax.tree.unflatten(jax.tree.structure(work.shapes), record.leaves)
    seconds, resumed = float(record.seconds.sum()), draws - len(missing)
    return Study(results, record.failed, work.compile_seconds, seconds, resumed, versions=versions)


def _run_missing(
    work: Draws, missing: np.ndarray, record: Record, store: Checkpoint | None, bar: Any
) -> None:
    program, failures = work.program(len(missing)), int(record.failed.sum())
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
            work.cluster.on_leader(partial(store.save, record, indices))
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
        if seed.shape or jax.random.key_impl(seed) != GENERATOR:
            raise ValueError(f"seed must be an integer or a single {GENERATOR} key, not {seed!r}.")
        seed = jax.random.key_data(seed)
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return np.array(seed)
    return np.array(divmod(_integer(seed, "seed", 0, 2**64), 2**32), np.uint32)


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
