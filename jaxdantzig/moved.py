"""The modules that released classes used to live in. A pickle names each class by its module."""

import importlib
import sys

# `Separation` needs no row: the package `separation` still offers it.
_MOVED = {
    "_path": "solver.path",
    "frames": "separation.recordings",
    "history": "solver.history",
    "solution": "problem.solution",
    "operators.dct": "operators.bases.dct",
    "operators.filter_bank": "operators.bases.filter_bank",
    "operators.fourier": "operators.bases.fourier",
    "operators.identity": "operators.bases.identity",
    "operators.wavelet": "operators.bases.wavelet",
    "operators.mask": "operators.sensing.mask",
    "operators.random_dct": "operators.sensing.random_dct",
}


def keep_old_names() -> None:
    """Make each old module name stand for the module that holds its classes now."""
    for old, new in _MOVED.items():
        sys.modules[f"jaxdantzig.{old}"] = importlib.import_module(f"jaxdantzig.{new}")
