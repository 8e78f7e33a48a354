"""Imports of the packages that only an extra installs."""

import importlib
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    """Import an optional module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or module).partition(".")[0] != module.partition(".")[0]:
            raise  # The module is there, and something that it needs is not.
        raise ImportError(
            f"This feature needs {module}, which comes with jaxdantzig's '{extra}' extra. "
            f'In the jaxdantzig folder, run: pip install ".[{extra}]"',
            name=module,
        ) from error
