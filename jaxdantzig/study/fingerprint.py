"""A digest of a traced function: its operations, and every number that it closes over.

Neither printed form will do. A printed jaxpr leaves out the constants and holds memory addresses,
and the lowered program depends on the platform.
"""

import hashlib
import re
from collections.abc import Mapping, Set
from typing import Any

import numpy as np

from jaxdantzig.study.anatomy import key_words

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


def fingerprint(*values: Any) -> str:
    """The SHA-256 of jaxprs and plain values, the same in every process that builds them alike."""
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
        return _ADDRESS.sub("", repr(value))

    def program(closed: Any) -> str:
        body = getattr(closed, "jaxpr", closed)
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
    array = np.asarray(key_words(value))
    return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
