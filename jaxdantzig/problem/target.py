"""Where a program will run."""

import dataclasses

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Target:
    """Known while tracing, so that only the code for this target is traced.

    Attributes:
        is_cpu: The program is lowered for a CPU.
        native: It may call the native engine.
    """

    is_cpu: bool = False
    native: bool = False
