"""What a traced function holds beside its calls of this library, and what depends on those calls.

Unlike the operations that a function traces to, neither changes with an upgrade.
"""

import enum
import os
import re
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxdantzig.study.identity import PACKAGE

_JAX = os.path.dirname(jax.__file__)
_BLOCK = 2**16  # The entries of an array that are sketched at a time.
_ROUNDING = 100  # Data made on another machine may differ by this many units in the last place.

# The fields of a result that tell how the solver got there, and not what it found.
INCIDENTAL = re.compile(r"\.(steps|dual|error|status|converged|refit_ok|solution\.coef)$")


class Role(enum.IntEnum):
    """How far a better solver may change a value."""

    PLAIN = 0  # No solve comes before it.
    ANSWER = 1  # It follows from what solves found.
    INCIDENTAL = 2  # It follows from their steps, duals, statuses or rough coefficients.


def _body(program: Any) -> Any:
    return getattr(program, "jaxpr", program)


def _programs(eqn: Any) -> list[Any]:
    values = (v for p in eqn.params.values() for v in (p if isinstance(p, tuple) else (p,)))
    return [value for value in values if hasattr(value, "eqns")]


def _is_call_into(eqn: Any, package: Any) -> bool:
    """Whether an equation calls a jitted function whose source is in that folder."""
    if eqn.primitive.name not in ("jit", "pjit"):
        return False
    source = _body(eqn.params["jaxpr"]).debug_info.func_src_info or ""
    return f" at {package}{os.sep}" in source


def constants(program: Any) -> Iterator[Any]:
    """The arrays and scalars of a function, but for those within JAX's and this library's own."""
    yield from getattr(program, "consts", ())
    for eqn in _body(program).eqns:
        yield from (atom.val for atom in eqn.invars if hasattr(atom, "val"))
        if not (_is_call_into(eqn, PACKAGE) or _is_call_into(eqn, _JAX)):
            for inner in _programs(eqn):
                yield from constants(inner)


def numbers(program: Any) -> list[Any]:
    """`[dtype, shape, sketch]` of each constant, but for integer scalars, which tracing makes."""
    arrays = (np.asarray(key_words(value)) for value in constants(program))
    chosen = (a for a in arrays if a.ndim or jnp.issubdtype(a.dtype, jnp.inexact))
    return [[str(a.dtype), list(a.shape), _sketch(a)] for a in chosen]


def key_words(value: Any) -> Any:
    """The integers of a PRNG key. Any other value is returned as it is."""
    is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(value) if is_key else value


def _sketch(array: np.ndarray) -> list[float]:
    """The norm and two random projections. Unlike a digest, they change little with rounding."""
    flat, sums = array.reshape(-1), np.zeros(3)
    rng = np.random.RandomState(0)  # NumPy keeps this generator's stream the same for good.
    for start in range(0, flat.size, _BLOCK):
        block = flat[start : start + _BLOCK]
        block = block.astype(complex).view(float) if np.iscomplexobj(block) else block.astype(float)
        block = np.nan_to_num(np.clip(block, -1e150, 1e150))
        weights = rng.standard_normal((2, block.size)) if flat.size > 1 else np.eye(2, block.size)
        sums += [block @ block, *(weights @ block)]
    return [float(np.sqrt(sums[0])), *sums[1:].tolist()]


def unmatched(these: list[Any], those: list[Any]) -> list[Any]:
    """Those of `these` numbers that are left when each is paired with an equal one, to rounding."""
    pool: dict[str, list[list[float]]] = {}
    for dtype, shape, sketch in those:
        pool.setdefault(f"{dtype}{shape}", []).append(sketch)
    left = []
    for dtype, shape, sketch in these:
        precision = dtype if jnp.issubdtype(jnp.dtype(dtype), jnp.inexact) else float
        slack = _ROUNDING * float(jnp.finfo(precision).eps) * sketch[0]
        candidates = pool.get(f"{dtype}{shape}", [])
        gaps = np.abs(np.reshape(candidates, (-1, 3)) - sketch).max(axis=1)
        if gaps.size and gaps.min() <= slack:
            del candidates[gaps.argmin()]
        else:
            left.append([dtype, shape, sketch])
    return left


def roles(program: Any, given: list[Role] | None = None) -> list[Role]:
    """The role of each output of a function, from those of its last inputs."""
    body = _body(program)
    known = dict(zip(body.invars[::-1], (given or [])[::-1], strict=False))

    def read(atoms: Any) -> list[Role]:
        return [Role.PLAIN if hasattr(a, "val") else known.get(a, Role.PLAIN) for a in atoms]

    for eqn in body.eqns:
        known.update(zip(eqn.outvars, _roles_after(eqn, read(eqn.invars)), strict=True))
    return read(body.outvars)


def _roles_after(eqn: Any, given: list[Role]) -> list[Role]:
    if eqn.primitive.name == "select_n":  # As in `where(solution.converged, error, nan)`.
        given = [min(given[0], Role.ANSWER), *given[1:]]
    worst = max(given, default=Role.PLAIN)
    if _is_call_into(eqn, PACKAGE):
        return [max(worst, role) for role in _roles_of_fields(eqn)]
    inner = [p for p in _programs(eqn) if len(_body(p).outvars) == len(eqn.outvars)]
    if not inner:
        return [worst] * len(eqn.outvars)
    return [max(each) for each in zip(*(roles(p, given) for p in inner), strict=True)]


def _roles_of_fields(eqn: Any) -> list[Role]:
    paths = _body(eqn.params["jaxpr"]).debug_info.result_paths
    if isinstance(paths, tuple) and len(paths) == len(eqn.outvars):
        return [Role.INCIDENTAL if INCIDENTAL.search(path) else Role.ANSWER for path in paths]
    # `vmap` and `grad` lose the names. Steps and statuses still show by their dtype.
    inexact = (jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in eqn.outvars)
    return [Role.ANSWER if flag else Role.INCIDENTAL for flag in inexact]
