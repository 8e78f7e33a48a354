"""What `monte_carlo` and `load_study` return."""

import dataclasses
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """The outcome of `monte_carlo`, or what `load_study` found.

    Attributes:
        results: What the function returns, as NumPy arrays with a leading axis of draws.
            Failed draws are in it too.
        failed: For each draw, whether it failed.
        compile_seconds: The time that this call spent tracing and compiling.
        run_seconds: The time that the draws took, whether in this call or an earlier one.
        resumed: How many draws came from the checkpoint.
        indices: The number of each draw. Only those of `load_study` can have gaps.
        versions: For each set of versions, engine and device, the numbers of the draws it ran.
    """

    results: Any
    failed: np.ndarray
    compile_seconds: float
    run_seconds: float
    resumed: int
    indices: np.ndarray = None  # type: ignore[assignment]
    versions: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.indices is None:
            vars(self)["indices"] = np.arange(np.size(self.failed))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"versions": {}, **state})
        self.__post_init__()

    def __repr__(self) -> str:
        mixed = f", versions: {len(self.versions)}" if len(self.versions) > 1 else ""
        return (
            f"Study(draws: {self.failed.size}, failed: {self.failed.sum()}, resumed: "
            f"{self.resumed}, compile: {self.compile_seconds:.3g} s, run: {self.run_seconds:.3g} s"
            f"{mixed})"
        )
