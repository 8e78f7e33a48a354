"""Find the compiled engine, check that it suits this JAX and this processor, and call it."""

from typing import Any

import jax


def serves(platform: str) -> bool:
    """Whether programs that are lowered for a platform use the native engine."""
    return False


def threads() -> int:
    """How many threads the engine may use."""
    return 1


def call(name: str, results: list[tuple[tuple[int, ...], Any]], *arguments: Any) -> Any:
    """Call a kernel. Under `vmap` it gets every lane at once."""
    shapes = [jax.ShapeDtypeStruct(*result) for result in results]
    return jax.ffi.ffi_call(f"jaxdantzig_{name}", shapes, vmap_method="expand_dims")(*arguments)
