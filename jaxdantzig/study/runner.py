"""`monte_carlo`: run a function of a PRNG key many times."""

import dataclasses
import functools
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdantzig.operators.arguments import as_count
from jaxdantzig.study.checkpoint import Origin, claim, open_folder, save
from jaxdantzig.study.chunks import Chunk
from jaxdantzig.study.devices import Cluster
from jaxdantzig.study.draws import GENERATOR, Draws
from jaxdantzig.study.grid import Grid
from jaxdantzig.study.identity import digest
from jaxdantzig.study.result import Study, assemble
from jaxdantzig.study.resuming import verify
from jaxdantzig.support.progress import progress_bar


def monte_carlo(
    function: Callable[..., Any],
    draws: int,
    *,
    grid: Mapping[str, Any] | None = None,
    static: Iterable[str] = (),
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
        draws: The number of draws, in each cell of the grid if there is one.
        grid: Lists of values by name. Each combination is a cell, whose values the function gets
            as keyword arguments. Draw i has the same key in every cell.
        static: The names in `grid` whose values the function gets as they are, for shapes and
            Python branches. Each combination of them is compiled once. The others are traced.
        seed: An integer from 0 to 2^64 - 1, or a PRNG key.
        failed: A JAX function that tells from one draw's result whether it failed. A draw also
            fails if its result holds NaN, infinity, or a solve that ran out of steps or precision.
            Failed draws are kept, counted and warned about.
        checkpoint: A folder that receives each finished chunk. A later call runs only the draws
            and cells that are missing, also after an upgrade or on another device, where it warns
            that versions are mixed. It raises `CheckpointError` if the folder holds another study.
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
    draws = as_count(draws, "draws", most=2**32 - 1)
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", most=2**32 - 1)
    if not isinstance(trust_checkpoint, bool | np.bool_):
        raise TypeError(f"trust_checkpoint must be True or False, not {trust_checkpoint!r}.")
    sweep, words = Grid(grid, static), _seed_words(seed)
    trace = functools.partial(Draws, function, failed, words, sweep, devices, chunk_size)
    works = {part: trace(part) for part in dict.fromkeys(map(sweep.static_part, sweep.cells))}
    _check_results(works, draws)
    first, cells = next(iter(works.values())), dict.fromkeys(sweep.cells, np.arange(draws))
    cluster, folder = first.cluster, None if checkpoint is None else Path(checkpoint).expanduser()
    if cluster.is_shared:
        functions = [work.identify().function for work in works.values()]
        _require_agreement(cluster, functions, sweep.cells, draws, chunk_size, folder is None)

    stored: list[Chunk] = []
    if folder is not None:
        origin, stored = cluster.on_leader(open_folder, folder, _origin(first, words, sweep))
    chunks = [c.take(c.indices < draws) for c in stored if c.cell in cells and c.indices[0] < draws]
    missing = _missing(sweep, draws, chunks)
    if folder is not None:
        known = dict.fromkeys(chunk.run.static for chunk in stored)
        # A grid of new static values alone is checked at a stored one, or any edit would pass.
        for part in [p for p in works if p in known] or ([] if trust_checkpoint else [*known][:1]):
            count = sum(map(len, missing.get(part, {}).values()))
            verify(folder, works.get(part) or trace(part), stored, count, trust_checkpoint)
        _warn_of_versions(folder, chunks, first.run.label)
        cluster.on_leader(claim, folder, origin)
    del stored

    total = draws * len(cells)
    resumed = total - sum(len(rows) for wanted in missing.values() for rows in wanted.values())
    counts = {"failed": sum(int(chunk.failed.sum()) for chunk in chunks)}
    hidden = not (progress and cluster.is_leader)
    with progress_bar(
        total=total, initial=resumed, unit="draw", postfix=counts, disable=hidden
    ) as bar:
        for part, wanted in missing.items():
            if folder is not None:
                works[part].identify()
            for new in works[part].compute(wanted):
                if folder is not None:
                    cluster.on_leader(save, folder, origin, new)
                chunks += new
                counts["failed"] += sum(int(chunk.failed.sum()) for chunk in new)
                bar.set_postfix(counts, refresh=False)
                bar.update(sum(len(chunk.indices) for chunk in new))

    trees = {jax.tree.structure(work.shapes) for work in works.values()}
    runs = [work.run for work in works.values()]
    study = assemble(chunks, cells, sweep.kinds, runs, trees.pop() if len(trees) == 1 else None)
    _warn_of_failures(study.failed)
    compiling = sum(work.compile_seconds for work in works.values())
    return dataclasses.replace(study, compile_seconds=compiling, resumed=resumed)


def _check_results(works: Mapping[str, Draws], draws: int) -> None:
    (part, first), *_ = works.items()
    for other, work in works.items():
        if odd := {leaf.path for leaf in first.layout} ^ {leaf.path for leaf in work.layout}:
            raise ValueError(
                f"function must return the same names in every cell, but result{min(odd)} is in "
                f"only one of {part} and {other}."
            )
    if draws > 1 and not any(work.uses_its_key() for work in works.values()):
        warnings.warn(
            "function does not use its key, so every draw is the same. It is traced once: draw "
            "random numbers with jax.random and the key, not with NumPy.",
            RuntimeWarning,
            stacklevel=3,
        )


def _origin(work: Draws, words: np.ndarray, sweep: Grid) -> Origin:
    run, grid = work.identify(), {"grid": sweep.kinds} if sweep.kinds else {}
    return {"seed": words.tolist(), "results": run.results, "function": run.function, **grid}


def _missing(sweep: Grid, draws: int, chunks: list[Chunk]) -> dict[str, dict[str, np.ndarray]]:
    """The draws that are still to run, by static values and by cell."""
    lacks = {cell: np.ones(draws, bool) for cell in sweep.cells}
    for chunk in chunks:
        lacks[chunk.cell][chunk.indices] = False
    missing: dict[str, dict[str, np.ndarray]] = {}
    for cell, flags in lacks.items():
        if flags.any():
            missing.setdefault(sweep.static_part(cell), {})[cell] = np.flatnonzero(flags)
    return missing


def _seed_words(seed: Any) -> np.ndarray:
    """The two words of the root key. `jax.random.key` would drop the first without x64."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape or jax.random.key_impl(seed) != GENERATOR:
            raise ValueError(f"seed must be an integer or a single {GENERATOR} key, not {seed!r}.")
        seed = jax.random.key_data(seed)
    if np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return np.array(seed)
    return np.array(divmod(as_count(seed, "seed", 0, 2**64 - 1), 2**32), np.uint32)


def _require_agreement(cluster: Cluster, *call: Any) -> None:
    calls = cluster.gather(np.frombuffer(digest(call).encode(), np.uint8))
    if (calls != calls[:1]).any():
        raise ValueError(
            "Every process must call monte_carlo with the same function, data, grid, draws, seed "
            "and chunk_size, and all or none with a checkpoint."
        )


def _warn_of_versions(folder: Path, chunks: list[Chunk], ours: str) -> None:
    counts: Counter[str] = Counter()
    for chunk in chunks:
        counts[chunk.run.label] += len(chunk.indices)
    if others := [f"{count} by {label}" for label, count in counts.items() if label != ours]:
        warnings.warn(
            f"Versions are mixed in {folder}. Its draws are kept as they were run: "
            f"{'; '.join(others)}. This is {ours}. The study's `versions` tells them apart.",
            stacklevel=3,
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
