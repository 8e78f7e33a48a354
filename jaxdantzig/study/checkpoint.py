"""A folder that holds the finished draws of one study. docs/reference.md gives the format."""

import hashlib
import io
import json
import os
import re
import uuid
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxdantzig.study.chunks import CheckpointError, Chunk
from jaxdantzig.study.grid import decode
from jaxdantzig.study.identity import Run
from jaxdantzig.study.layout import Leaf
from jaxdantzig.study.result import Study, assemble

FORMAT = "jaxdantzig.monte_carlo"
VERSIONS = (1, 2)  # Without a grid, and with one.
MANIFEST = "study.json"
KEEP = "Use another folder; jd.load_study reads this one."
_MOVE = "Move that file out of the folder, and what it held is made again."

# The `seed`, `results`, `function` and any `grid` of the call that began a study.
Origin = dict[str, Any]


def load_study(folder: str | os.PathLike[str]) -> Study:
    """The draws that a checkpoint of `monte_carlo` holds, whatever versions wrote it.

    Nothing is traced, compiled or written, so the study may be unfinished or still running.
    `indices` says which draws were found, and a grid's cells come in the order of their values.
    Dicts, `Solution`, `Separation`, `Path` and `History` come back as such, lists as tuples, and
    other classes as plain objects with the same fields.

    Warns:
        RuntimeWarning: For each file that is damaged, or is of another study, and is left out.
    """
    origin, chunks, flaws = _read(Path(folder).expanduser())
    if origin is None:
        raise CheckpointError(" ".join([f"{folder} holds no study.", *flaws]))
    for flaw in flaws:
        warnings.warn(flaw, RuntimeWarning, stacklevel=2)
    names, found = list(origin.get("grid", ())), {}  # type: ignore[var-annotated]
    for chunk in chunks:
        found.setdefault(chunk.cell, []).append(chunk.indices)
    order = sorted(found, key=lambda cell: [_rank(decode(cell)[name]) for name in names])
    cells = {cell: np.unique(np.concatenate(found[cell])) for cell in order}
    runs = [chunk.run for chunk in chunks] or [Run(origin["results"], "")]
    return assemble(chunks, cells, names, runs)


def _rank(value: Any) -> tuple[float, str]:
    return (value, "") if isinstance(value, int | float) else (np.inf, str(value))


def open_folder(folder: Path, ours: Origin) -> tuple[Origin, list[Chunk]]:
    """The origin and the draws of a sound folder with our seed and parameters. It only reads."""
    if folder.is_file():
        raise CheckpointError(f"checkpoint must be a folder, but {folder} is a file.")
    origin, chunks, flaws = _read(folder) if folder.exists() else (None, [], [])
    if flaws:
        raise CheckpointError(flaws[0])
    origin = origin or ours
    if origin["seed"] != ours["seed"]:
        raise another_study(folder, "its seed differs")
    if (was := origin.get("grid", {})) != (now := ours.get("grid", {})):
        raise another_study(folder, f"its grid has the parameters {was}, and this call's {now}")
    return origin, chunks


def another_study(folder: Path, reason: str, advice: str = KEEP) -> CheckpointError:
    """The error that refuses a folder."""
    message = f"The checkpoint {folder} holds draws of another study: {reason}. {advice}"
    return CheckpointError(message)


def _read(folder: Path) -> tuple[Origin | None, list[Chunk], list[str]]:
    """What is sound in a folder, and a sentence on each flaw. An error of the disk passes."""
    # `Path.glob` would take a folder that it cannot read for empty.
    names, origin, chunks, flaws = sorted(os.listdir(folder)), None, [], []  # type: ignore[var-annotated]
    if MANIFEST in names:
        with _noting_damage(folder / MANIFEST, flaws):
            origin = _read_manifest(folder / MANIFEST)
    files = []
    for path in (folder / name for name in names if re.fullmatch(r"draws-.*\.npz", name)):
        with _noting_damage(path, flaws):
            files.append((path, *_read_arrays(path)))
    origin = origin or next((facts["origin"] for _, facts, _ in files if facts), None)
    if origin is None and files:
        flaws.append(f"Without {MANIFEST} the results in {folder} have no names. Restore it.")
        origin = _unnamed(files[0][2])
    for path, facts, arrays in files:
        assert origin is not None
        # A file of the first release has no facts, and is of the run in the manifest.
        if facts["origin"] == origin if facts else arrays["study"] == _first_digest(origin):
            with _noting_damage(path, flaws):
                chunks += _chunks(facts or origin, arrays)
        else:
            flaws.append(f"{path} holds draws of another study. Move it out of the folder.")
    return origin, chunks, flaws


@contextmanager
def _noting_damage(path: Path, flaws: list[str]) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Damage can surface in any layer of the zip and npy readers.
        if isinstance(error, MemoryError | CheckpointError) or getattr(error, "errno", None):
            raise
        flaws.append(f"{path} is damaged ({error!r}). {_MOVE}")


def _read_manifest(path: Path) -> Origin:
    stored = json.loads(path.read_bytes())
    kind, version = stored["format"], stored["version"]
    if kind != FORMAT or version not in VERSIONS:
        raise CheckpointError(
            f"{path} is in version {version!r} of the format {kind!r}, and this jaxdantzig "
            f"reads up to version {VERSIONS[-1]} of {FORMAT!r}. Upgrade it, or use another folder."
        )
    for text in stored["results"]:
        Leaf.parse(text)
    names = ["seed", "results", "function", *(["grid"] if version == 2 else [])]
    return {name: stored[name] for name in names}


def _read_arrays(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as stored:
        # NumPy stops at an array's last byte, which can be before the zip reader checks its CRC.
        if (name := stored.zip.testzip()) is not None:
            raise zipfile.BadZipFile(f"wrong checksum of {name}")
        facts = json.loads(stored["run"].tobytes()) if "run" in stored else {}
        return facts, {**stored, "study": stored["study"]}


def _first_digest(facts: dict[str, Any]) -> str:
    """The text by which the first release tied a file to its manifest."""
    identity = json.dumps([facts["seed"], facts["results"], facts["function"]])
    return facts.get("study") or hashlib.sha256(identity.encode()).hexdigest()


def _unnamed(arrays: dict[str, np.ndarray]) -> Origin:
    """A made-up origin for a file that does not describe itself."""
    leaves = [rows for name, rows in arrays.items() if name.startswith("leaf")]
    results = [str(Leaf(f"[{i}]", rows.dtype, rows.shape[1:])) for i, rows in enumerate(leaves)]
    return {"seed": [], "results": results, "function": "", "study": arrays["study"].item()}


def _chunks(facts: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[Chunk]:
    run = Run(**{name: facts[name] for name in Run._fields if name in facts})
    # The view restores dtypes that the npy format keeps as plain bytes, such as bfloat16.
    layout = enumerate(map(Leaf.parse, run.results))
    leaves = {leaf: arrays[f"leaf{i}"].view(leaf.dtype) for i, leaf in layout}
    whole = Chunk(run, "", arrays["indices"], arrays["failed"], arrays["seconds"], leaves)
    cells = facts.get("cells", [["{}", 0, len(whole.indices)]])
    return [whole.take(slice(start, stop))._replace(cell=cell) for cell, start, stop in cells]


def claim(folder: Path, origin: Origin) -> None:
    """Make the folder and its manifest, if they are not there."""
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / MANIFEST).exists():
        content = {"format": FORMAT, "version": 2 if "grid" in origin else 1, **origin}
        with _atomic(folder / MANIFEST) as file:
            file.write(json.dumps(content, indent=2).encode())


def save(folder: Path, origin: Origin, chunks: list[Chunk]) -> None:
    """Store chunks of one run in a file of their own."""
    first, ends = chunks[0], np.cumsum([len(chunk.indices) for chunk in chunks]).tolist()
    cells = [[c.cell, end - len(c.indices), end] for c, end in zip(chunks, ends, strict=True)]
    facts = {**first.run._asdict(), "seed": origin["seed"], "origin": origin, "cells": cells}
    names = ["indices", "failed", "seconds", *(f"leaf{i}" for i in range(len(first.leaves)))]
    parts = zip(
        *([c.indices, c.failed, c.seconds, *c.leaves.values()] for c in chunks), strict=True
    )
    columns: dict[str, Any] = dict(zip(names, map(np.concatenate, parts), strict=True))
    # A user's names and values never reach a path. No other file holds this file's first draw.
    cell = f"{hashlib.sha256(first.cell.encode()).hexdigest()[:16]}-" if "grid" in origin else ""
    name = f"draws-{cell}{first.indices[0]:010d}-{chunks[-1].indices[-1]:010d}.npz"
    with _atomic(folder / name) as file:
        text = np.frombuffer(json.dumps(facts).encode(), np.uint8)
        np.savez(file, study=_first_digest(facts), run=text, **columns)


@contextmanager
def _atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears at `path` whole or not at all, whenever the process dies."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
