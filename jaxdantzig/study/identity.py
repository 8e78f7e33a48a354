"""Whether a function is the one that made some stored draws.

1. An equal digest of the traced function says that it is. But any upgrade changes the digest.
2. Otherwise its constants must be the stored ones, in order,
3. and some stored draws must come out the same when they are run again.
"""

import functools
import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Iterator, Mapping, Set
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxdantzig.native import binding
from jaxdantzig.support.version import __version__

_PACKAGE, _JAX = f"{Path(__file__).parents[1]}{os.sep}", f"{Path(jax.__file__).parent}{os.sep}"
_SMALL = 256  # The most entries of an array that are all stored. Every chunk's file holds them.
_CHUNK = 2**16  # The entries of a larger array that are sketched at a time.
_ROUNDING = 100  # The units in the last place by which another machine's numbers may differ.
# How far a draw may move, as a share of the distance between draws. Less sees smaller edits, and
# refuses more harmless upgrades.
_TIGHT, _LOOSE = 0.002, 0.02
_NEAR_TIES = 1 / 8  # The share of draws that may move further, as a solver breaks a tie otherwise.
_NEGLIGIBLE = 1e-5  # Smaller results may be what a solver's tolerance left of an exact recovery.

# An array's dtype, its shape, its sketch, and its entries if it is small.
Constant = list[Any]


class Run(NamedTuple):
    """What a checkpoint knows of the function that made some draws. Early releases knew less.

    Attributes:
        results: The leaves of a draw's result, as text.
        function: The digest of the traced function.
        versions: The software and the kind of device.
        constants: The function's constants, in order.
        numbers: An earlier form of those: with this library's own, and without integer scalars.
        static: The values of a grid's static parameters, as JSON.
    """

    results: list[str]
    function: str
    versions: dict[str, str] | None = None
    constants: list[Constant] | None = None
    numbers: list[Constant] | None = None
    static: str = "{}"

    @property
    def label(self) -> str:
        """The versions, for a person to read."""
        pairs = (self.versions or {}).items()
        return ", ".join(f"{name} {version}" for name, version in pairs) or "unrecorded versions"


def difference(stored: Run, ours: Run, rerun: Callable[[], Mapping[str, Any]]) -> str | None:
    """What shows that two runs with different digests are of different studies, if anything does.

    `rerun` gives pairs of stored and new results, by name, with a row for each draw.
    """
    old, new = stored.constants or stored.numbers, ours.constants or []
    if stored.numbers:
        new = [c for c in new if c[1] or re.search("float|complex", c[0])]
    is_confirmed = old is not None
    for kind in dict.fromkeys(map(_kind, old + new)) if old else ():
        was, now = ([c for c in side if _kind(c) == kind] for side in (old or [], new))
        gone, added = not _is_subsequence(was, now), not _is_subsequence(now, was)
        # Tracing makes constants too, so an upgrade can add some or drop some. An edit does both.
        if gone and added:
            return next(filter(None, map(_change, was, now)))
        is_confirmed &= not added and (not gone or stored.numbers is not None)

    is_upgraded = stored.versions != ours.versions
    # With the same versions, only data that another machine rounded otherwise explains the digest.
    if not is_upgraded and not (is_confirmed and any(c not in (old or []) for c in new)):
        return "its function, data that the function closes over, or `failed` differs"

    shows_a_change = is_confirmed
    for name, (before, after) in rerun().items():
        slack = _LOOSE if is_upgraded and is_confirmed else _TIGHT
        moved, is_fine = _moved(before, after, slack, _NEGLIGIBLE if is_upgraded else 0)
        if moved > _NEAR_TIES * len(before):
            return (
                f"{name} differs in {moved} of {len(before)} draws run again, after an edit or "
                "because an upgrade has changed what the function gives"
            )
        shows_a_change |= is_fine
    return None if shows_a_change else "its results are too coarse to show a change of its function"


def _kind(constant: Constant) -> str:
    """Constants are compared with those of their shape and their type, at any precision."""
    return f"{constant[0].rstrip('0123456789')}{constant[1]}"


def _is_subsequence(these: list[Constant], those: list[Constant]) -> bool:
    rest = iter(those)
    return all(any(_change(this, that) is None for that in rest) for this in these)


def _change(old: Constant, new: Constant) -> str | None:
    """How two constants of one kind differ, if by more than rounding."""
    rounding = max(_rounding(old[0]), _rounding(new[0]))
    array = f"an array of shape {tuple(old[1])} that its function closes over"
    if old[1] and min(len(old), len(new)) == 3:
        return None if np.allclose(old[2], new[2], 0, rounding * old[2][0]) else f"{array} differs"
    # A scalar's projections are its real and imaginary parts.
    entries = (c[3] if old[1] else c[2][1:] for c in (old, new))
    for at, (was, now) in enumerate(zip(*entries, strict=True)):
        if not math.isclose(was, now, rel_tol=rounding):
            number = f"a {'size' if old[0] == 'size' else 'number'} in its function or in `failed`"
            what = (
                f"entry {at // 2 if 'complex' in old[0] else at} of {array}" if old[1] else number
            )
            digits = 7 if rounding > 1e-7 else 15
            return f"{what} was {was:.{digits}g}, and is {now:.{digits}g}"
    return None


def _rounding(dtype: str) -> float:
    """The relative error that rounding explains. Half precision is held to single."""
    is_short = re.search("float(?!64)|complex64", dtype)
    return _ROUNDING * float(np.finfo(np.float32 if is_short else float).eps)


def _moved(old: np.ndarray, new: np.ndarray, slack: float, floor: float) -> tuple[int, bool]:
    """How many rows differ, and whether a small edit would show: counts can stay as they are."""
    rounding, is_inexact = _rounding(old.dtype.name), jnp.issubdtype(old.dtype, jnp.inexact)
    old, new = (rows.astype(complex).reshape(len(rows), -1) for rows in (old, new))
    other_nans = (np.isfinite(old) != np.isfinite(new)).any(axis=1)
    old, new = (np.where(np.isfinite(rows), rows, 0) for rows in (old, new))
    size, new_size, step = (np.linalg.norm(rows, axis=1) for rows in (old, new, new - old))
    spread = np.median(np.linalg.norm(old - np.roll(old, 1, axis=0), axis=1))
    counts = np.maximum(size, new_size) > floor
    moved = other_nans | (counts & (step > slack * np.minimum(spread, size) + rounding * size))
    distinct = len({row.tobytes() for row in old[counts]})
    return int(moved.sum()), distinct > len(old) / 2 and (is_inexact or distinct > 8)


def constants(program: Any) -> list[Constant]:
    """The numbers of a traced function, in order, and then the sizes that it uses."""
    arrays = (np.asarray(_key_words(value)) for value in own_values(program))
    # Indexing makes integers 0 and 1 in ways that differ between versions of JAX.
    chosen = (a for a in arrays if a.ndim or a.dtype.kind not in "biu" or abs(int(a)) > 1)
    sizes: set[int] = set()
    for eqn in filter(_is_users, _walk(program)):
        sizes.update(eqn.params[name] for name in ("length", "y") if name in eqn.params)
        sizes.update(*(getattr(atom.aval, "shape", ()) for atom in eqn.outvars))
    return [
        *map(_record, chosen),
        *(["size", [], [n, n, 0]] for n in sorted(map(int, sizes - {0, 1}))),
    ]


def own_values(program: Any) -> Iterator[Any]:
    """The arrays and scalars of a function, but for those within JAX's and this library's own."""
    for node in _walk(program):
        yield from getattr(node, "consts", ())
        if (is_ours := _calls(node, _PACKAGE)) or _is_users(node):
            names = _body(node.params["jaxpr"]).debug_info.arg_names if is_ours else None
            for atom, name in itertools.zip_longest(node.invars, names or (), fillvalue=""):
                # A solve's limits are mostly this library's defaults, which upgrades may change.
                if hasattr(atom, "val") and not name.endswith(("tol", "max_steps")):
                    yield atom.val


def _walk(program: Any) -> Iterator[Any]:
    """A program, its equations and the programs in those, but for JAX's and this library's."""
    yield program
    for eqn in _body(program).eqns:
        yield eqn
        values = (v for p in eqn.params.values() for v in (p if isinstance(p, tuple) else (p,)))
        for value in values:
            if hasattr(value, "eqns") and not (_calls(eqn, _PACKAGE) or _calls(eqn, _JAX)):
                yield from _walk(value)


def _is_users(node: Any) -> bool:
    """Whether a node is an equation that the user's own code asked JAX for."""
    if not hasattr(node, "primitive"):
        return False
    files = (frame.file_name for frame in getattr(node.source_info.traceback, "frames", ()))
    return not next((file for file in files if not file.startswith(_JAX)), "").startswith(_PACKAGE)


def _calls(eqn: Any, package: str) -> bool:
    """Whether an equation calls a jitted function whose source is in that folder."""
    if str(getattr(eqn, "primitive", "")) not in ("jit", "pjit"):
        return False
    return f" at {package}" in (_body(eqn.params["jaxpr"]).debug_info.func_src_info or "")


def _body(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _key_words(value: Any) -> Any:
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(value) if is_key else value


def _record(array: np.ndarray) -> Constant:
    """The sketch is the norm and two random projections, which change little with rounding."""
    flat, sums, entries = array.reshape(-1), np.zeros(3), []
    rng = np.random.RandomState(0)  # NumPy keeps this generator's stream the same for good.
    for start in range(0, flat.size, _CHUNK):
        chunk = flat[start : start + _CHUNK]
        chunk = chunk.astype(complex).view(float) if np.iscomplexobj(chunk) else chunk.astype(float)
        chunk = np.nan_to_num(np.clip(chunk, -1e150, 1e150))
        entries = [chunk.tolist()] if flat.size <= _SMALL else []
        weights = rng.standard_normal((2, chunk.size)) if flat.size > 1 else np.eye(2, chunk.size)
        sums += [chunk @ chunk, *(weights @ chunk)]
    sketch = [float(np.sqrt(sums[0])), *sums[1:].tolist()]
    return [str(array.dtype), list(array.shape), sketch, *entries]


def digest(*values: Any) -> str:
    """The SHA-256 of jaxprs and plain values, the same in every process that builds them alike.

    A printed jaxpr would leave out the constants, and hold memory addresses.
    """
    # A jitted helper appears once for each call, and is digested once. Holding each program
    # keeps its id from being reused.
    known: dict[int, tuple[Any, str]] = {}

    def describe(value: Any) -> str:
        if hasattr(value, "eqns"):
            if id(value) not in known:
                known[id(value)] = value, program(value)
            return known[id(value)][1]
        if isinstance(value, Mapping):
            return describe(sorted((str(key), describe(item)) for key, item in value.items()))
        if isinstance(value, Set):
            return describe(sorted(map(describe, value)))
        if isinstance(value, tuple | list):
            return f"({','.join(map(describe, value))})"
        if hasattr(value, "__array__") and not isinstance(value, type):
            return _array_digest(value)
        if callable(value) and not isinstance(value, type):
            return "function"  # A derivative rule, which does not run, or a host callback.
        return re.sub("0x[0-9a-fA-F]+", "", repr(value))

    def program(closed: Any) -> str:
        body = _body(closed)
        numbers: dict[Any, int] = {}

        def atoms(variables: Any) -> list[str]:
            return [
                _array_digest(v.val)
                if hasattr(v, "val")
                else f"{numbers.setdefault(v, len(numbers))}:{v.aval}"
                for v in variables
            ]

        lines = [describe(getattr(closed, "consts", ())), atoms([*body.constvars, *body.invars])]
        for eqn in body.eqns:
            options = {key: item for key, item in eqn.params.items() if key != "name"}
            lines += [eqn.primitive.name, describe(options), atoms(eqn.invars), atoms(eqn.outvars)]
        lines.append(atoms(body.outvars))
        return hashlib.sha256(repr(lines).encode()).hexdigest()

    return hashlib.sha256(describe(values).encode()).hexdigest()


def _array_digest(value: Any) -> str:
    array = np.asarray(_key_words(value))
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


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
    for path in sorted(Path(_PACKAGE).rglob("*")):
        if path.suffix in (".py", ".cc", ".h"):
            source.update(path.read_bytes())
    return f"{__version__}+{source.hexdigest()[:8]}"
