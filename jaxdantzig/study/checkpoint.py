"""A folder that holds the finished draws of one study. docs/batching.md gives the format."""

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from jaxdantzig.study.record import Record

FORMAT = "jaxdantzig.monte_carlo"
VERSION = 1


class CheckpointError(ValueError):
    """A checkpoint is damaged, is in an unknown format, or belongs to another study."""


class Identity(NamedTuple):
    """All that decides the result of draw i. The number of draws and their layout do not."""

    seed: list[int]
    results: list[str]
    function: str

    def digest(self) -> str:
        """One short text that differs between any two studies."""
        return hashlib.sha256(json.dumps(self).encode()).hexdigest()


_DIFFERENCES = {
    "seed": "its seed differs",
    "results": "its results differ in structure, shape or dtype",
    "function": "its function, data that the function closes over, or `failed` differs "
    "(another version of JAX or jaxdantzig can also change the function)",
}


class Checkpoint(NamedTuple):
    """The folder of one study."""

    folder: Path
    identity: Identity

    def restore(self, record: Record) -> None:
        """Fill `record` with the stored draws, and claim the folder if no study has it yet."""
        if self.folder.exists() and not self.folder.is_dir():
            raise CheckpointError(f"checkpoint must be a folder, but {self.folder} is a file.")
        self.folder.mkdir(parents=True, exist_ok=True)
        manifest = self.folder / "study.json"
        if manifest.exists():
            self._check_manifest(manifest)
        for path in sorted(self.folder.glob("draws-*.npz")):
            self._read_chunk(path, record)
        if not manifest.exists():
            content = {"format": FORMAT, "version": VERSION, **self.identity._asdict()}
            with _atomic(manifest) as file:
                file.write(json.dumps(content, indent=2).encode())

    def save(self, record: Record, indices: np.ndarray) -> None:
        """Store these draws of `record` in a file of their own."""
        arrays: dict[str, Any] = {name: rows[indices] for name, rows in record.columns().items()}
        with _atomic(self.folder / f"draws-{indices[0]:010d}-{indices[-1]:010d}.npz") as file:
            np.savez(file, study=self.identity.digest(), indices=indices, **arrays)

    def _check_manifest(self, path: Path) -> None:
        try:
            stored = json.loads(path.read_bytes())
            kind, version = stored["format"], stored["version"]
        except (ValueError, KeyError, TypeError) as error:
            raise CheckpointError(
                f"{path} is damaged, or is not the file of a checkpoint ({error!r}). Delete it to "
                "resume from the stored draws, or use another folder."
            ) from error
        if (kind, version) != (FORMAT, VERSION):
            raise CheckpointError(
                f"{path} is in version {version!r} of the format {kind!r}, and this jaxdantzig "
                f"reads version {VERSION} of {FORMAT!r}. Upgrade it, or use another folder."
            )
        for name, value in self.identity._asdict().items():
            if stored.get(name) != value:
                raise CheckpointError(
                    f"The checkpoint {self.folder} belongs to another study: "
                    f"{_DIFFERENCES[name]}. Use another folder, or delete this one."
                )

    def _read_chunk(self, path: Path, record: Record) -> None:
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                is_ours = stored["study"].item() == self.identity.digest()
                if is_ours:
                    _copy_rows(stored, record)
        except PermissionError:
            raise
        except Exception as error:  # Damage can surface in any layer of the zip and npy readers.
            raise CheckpointError(
                f"{path} is damaged ({error!r}). Delete that file, and its draws will be run again."
            ) from error
        if not is_ours:
            raise CheckpointError(
                f"{path} holds draws of another study. Move it out of the folder."
            )


def _copy_rows(stored: Any, record: Record) -> None:
    # NumPy stops at an array's last byte, which can be before the zip reader checks its CRC.
    if (name := stored.zip.testzip()) is not None:
        raise zipfile.BadZipFile(f"wrong checksum of {name}")
    indices = stored["indices"]
    wanted = indices < len(record.done)
    for name, rows in record.columns().items():
        # The view restores dtypes that the npy format keeps as plain bytes, such as bfloat16.
        rows[indices[wanted]] = stored[name].view(rows.dtype)[wanted]
    record.done[indices[wanted]] = True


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
