"""`load_study`: the draws in a folder, without the function that made them."""

import os
import warnings
from pathlib import Path

import numpy as np

from jaxdantzig.study import chunks as files
from jaxdantzig.study.chunks import CheckpointError, Chunk, DamageError
from jaxdantzig.study.identity import Identity, Run
from jaxdantzig.study.layout import Leaf, rebuild
from jaxdantzig.study.record import Record, draws_by_versions
from jaxdantzig.study.result import Study


def load_study(folder: str | os.PathLike[str]) -> Study:
    """The draws that a checkpoint of `monte_carlo` holds, whatever versions wrote it.

    Nothing is traced, compiled or written, so the study may be unfinished or still running.
    `indices` says which draws were found. Dicts, `Solution`, `Separation`, `Path` and `History`
    come back as such, lists as tuples, and other classes as plain objects with the same fields.

    Warns:
        RuntimeWarning: For each file that is damaged, or is of another study, and is left out.
    """
    folder = Path(folder).expanduser()
    origin, chunks, flaws = _read_sound_files(folder)
    origin = origin or next((chunk.origin for chunk in chunks if chunk.origin), None)
    if origin is None and chunks:
        flaws.append("Without study.json the results have no names, and come as one tuple.")
        origin, chunks = _unnamed(chunks)
    if origin is None:
        raise CheckpointError(" ".join([f"{folder} holds no study.", *flaws]))
    placed = [chunk.within(origin) for chunk in chunks]
    for chunk, place in zip(chunks, placed, strict=True):
        if place is None:
            flaws.append(f"{chunk.path} holds draws of another study. They are left out.")
    for flaw in flaws:
        warnings.warn(flaw, RuntimeWarning, stacklevel=2)
    return _assemble(origin, [chunk for chunk in placed if chunk is not None])


def _read_sound_files(folder: Path) -> tuple[Identity | None, list[Chunk], list[str]]:
    origin, chunks, flaws = None, [], []
    paths = files.chunk_paths(folder)
    try:
        origin = files.read_manifest(folder)
    except DamageError as error:
        flaws.append(str(error))
    for path in paths:
        try:
            chunks.append(files.read_chunk(path))
        except DamageError as error:
            flaws.append(f"{error} Its draws are left out.")
    return origin, chunks, flaws


def _unnamed(chunks: list[Chunk]) -> tuple[Identity, list[Chunk]]:
    """A made-up identity for chunks that do not describe themselves."""
    first = chunks[0]
    leaves = (Leaf(f"[{i}]", rows.dtype, rows.shape[1:]) for i, rows in enumerate(first.leaves))
    origin = Identity([], list(map(str, leaves)), "")
    named = {"run": Run(origin), "origin": origin}
    return origin, [c._replace(**named) if c.digest == first.digest else c for c in chunks]  # type: ignore[arg-type]


def _assemble(origin: Identity, chunks: list[Chunk]) -> Study:
    identities = [origin, *(chunk.made_by.identity for chunk in chunks)]
    texts = dict.fromkeys(text for identity in identities for text in identity.results)
    layout = list(map(Leaf.parse, texts))
    numbers = np.unique(np.concatenate([np.arange(0), *(chunk.indices for chunk in chunks)]))
    record = Record.empty(len(numbers), layout)
    for chunk in chunks:
        record.fill(chunk, layout, numbers)
    results = rebuild({leaf.path: rows for leaf, rows in zip(layout, record.leaves, strict=True)})
    seconds, versions = float(record.seconds.sum()), draws_by_versions(chunks)
    return Study(results, record.failed, 0.0, seconds, len(numbers), numbers, versions)
