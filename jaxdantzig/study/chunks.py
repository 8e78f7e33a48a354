"""The files of a checkpoint. docs/checkpoints.md gives the format."""

import io
import json
import os
import re
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxdantzig.study.identity import Identity, Run
from jaxdantzig.study.layout import Leaf

FORMAT = "jaxdantzig.monte_carlo"
VERSION = 1
MANIFEST = "study.json"


class CheckpointError(ValueError):
    """A checkpoint is damaged, is in an unknown format, or belongs to another study."""


class DamageError(CheckpointError):
    """A file was read to its end, and its bytes make no sense."""


class Chunk(NamedTuple):
    """The draws of one file.

    Attributes:
        digest: That of the identity of its run.
        run: The call that made it, where the file says.
        origin: The identity in the manifest of its folder, where the file says.
    """

    path: Path
    digest: str
    run: Run | None
    origin: Identity | None
    indices: np.ndarray
    failed: np.ndarray
    seconds: np.ndarray
    leaves: list[np.ndarray]

    def within(self, origin: Identity) -> "Chunk | None":
        """The chunk with its run filled in, or `None` if it is not of that study."""
        if self.run is None and self.digest == origin.digest():
            return self._replace(run=Run(origin), origin=origin)
        return self if self.origin == origin else None

    @property
    def made_by(self) -> Run:
        """The run, of a chunk that has been through `within`."""
        assert self.run is not None
        return self.run

    def arrays(self) -> dict[Leaf, np.ndarray]:
        """The results, by leaf."""
        leaves = map(Leaf.parse, self.made_by.identity.results)
        # The view restores dtypes that the npy format keeps as plain bytes, such as bfloat16.
        return {leaf: rows.view(leaf.dtype) for leaf, rows in zip(leaves, self.leaves, strict=True)}


def chunk_paths(folder: Path) -> list[Path]:
    """The chunks of a folder. `Path.glob` would take a folder that it cannot read for empty."""
    return [folder / n for n in sorted(os.listdir(folder)) if re.fullmatch(r"draws-.*\.npz", n)]


def read_chunk(path: Path) -> Chunk:
    """Read one chunk whole. An error of the disk passes through, as the file may be sound."""
    content = path.read_bytes()
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return _unpack(path, stored)
    except Exception as error:  # Damage can surface in any layer of the zip and npy readers.
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        raise DamageError(f"{path} is damaged ({error!r}).") from error


def _unpack(path: Path, stored: Any) -> Chunk:
    # NumPy stops at an array's last byte, which can be before the zip reader checks its CRC.
    if (name := stored.zip.testzip()) is not None:
        raise zipfile.BadZipFile(f"wrong checksum of {name}")
    run = origin = None
    if "run" in stored:
        facts = json.loads(stored["run"].tobytes())
        run = Run(_identity(facts), facts["versions"], facts["numbers"])
        origin = _identity(facts["origin"])
    leaves = [stored[f"leaf{i}"] for i in range(sum(name.startswith("leaf") for name in stored))]
    rows = (stored[name] for name in ("indices", "failed", "seconds"))
    return Chunk(path, stored["study"].item(), run, origin, *rows, leaves)  # type: ignore[call-arg]


def write_chunk(
    folder: Path, run: Run, origin: Identity, indices: np.ndarray, columns: dict[str, Any]
) -> None:
    """Store some draws in a file of their own."""
    facts = {**run._asdict(), **run.identity._asdict(), "origin": origin._asdict()}
    del facts["identity"]
    text = np.frombuffer(json.dumps(facts).encode(), np.uint8)
    with _atomic(folder / f"draws-{indices[0]:010d}-{indices[-1]:010d}.npz") as file:
        np.savez(file, study=run.identity.digest(), run=text, indices=indices, **columns)


def read_manifest(folder: Path) -> Identity | None:
    """The identity of the run that began the study, or `None` if there is no manifest."""
    path = folder / MANIFEST
    try:
        stored = json.loads(path.read_bytes())
        kind, version = stored["format"], stored["version"]
        if (kind, version) == (FORMAT, VERSION):
            return _identity(stored)
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DamageError(
            f"{path} is damaged, or is not the file of a checkpoint ({error!r})."
        ) from error
    raise CheckpointError(
        f"{path} is in version {version!r} of the format {kind!r}, and this jaxdantzig "
        f"reads version {VERSION} of {FORMAT!r}. Upgrade it, or use another folder."
    )


def write_manifest(folder: Path, origin: Identity) -> None:
    """Claim a folder for a study."""
    content = {"format": FORMAT, "version": VERSION, **origin._asdict()}
    with _atomic(folder / MANIFEST) as file:
        file.write(json.dumps(content, indent=2).encode())


def _identity(stored: dict[str, Any]) -> Identity:
    for text in stored["results"]:
        Leaf.parse(text)
    return Identity(*(stored[name] for name in Identity._fields))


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
