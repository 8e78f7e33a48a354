"""What a checkpoint knows of the call that made its draws."""

import functools
import hashlib
import importlib.metadata
import json
from pathlib import Path
from typing import Any, NamedTuple

import jax

from jaxdantzig.native import binding

PACKAGE = Path(__file__).parents[1]


class Identity(NamedTuple):
    """All that decides the result of draw i. The number of draws and their layout do not."""

    seed: list[int]
    results: list[str]
    function: str

    def digest(self) -> str:
        """One short text that differs between any two studies."""
        return hashlib.sha256(json.dumps(self).encode()).hexdigest()


class Run(NamedTuple):
    """One call of `monte_carlo`. The first release stored the identity alone.

    Attributes:
        identity: It changes with the function, and may change with any of the versions.
        versions: The software and the kind of device.
        numbers: The function's own constants, as `anatomy.numbers` gives them.
    """

    identity: Identity
    versions: dict[str, str] | None = None
    numbers: list[Any] | None = None


def label(versions: dict[str, str] | None) -> str:
    """Versions, for a person to read."""
    pairs = (versions or {}).items()
    return ", ".join(f"{name} {version}" for name, version in pairs) or "unrecorded versions"


def versions(device: Any) -> dict[str, str]:
    """What can change a traced function, or its results, while its script stays the same."""
    mesh = jax.sharding.get_abstract_mesh()
    return {
        "jaxdantzig": _own_version(),
        "JAX": jax.__version__,
        "engine": "native" if binding.serves(device.platform) else "jax",
        "device": device.device_kind,
        **({} if mesh.empty else {"mesh": str(dict(mesh.shape))}),
    }


@functools.cache
def _own_version() -> str:
    """The release, and a digest of the source: installs from git share a release's number."""
    source = hashlib.sha256()
    for path in sorted(PACKAGE.rglob("*")):
        if path.suffix in (".py", ".cc", ".h"):
            source.update(path.read_bytes())
    try:
        release = importlib.metadata.version("jaxdantzig")
    except importlib.metadata.PackageNotFoundError:
        release = "source"
    return f"{release}+{source.hexdigest()[:8]}"
