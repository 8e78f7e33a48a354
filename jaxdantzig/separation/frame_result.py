"""What `separate_frames` returns."""

import dataclasses
import warnings
from collections import OrderedDict
from typing import Any

import numpy as np

from jaxdantzig.problem.solution import ConvergenceWarning, Status
from jaxdantzig.separation.result import REFIT_ADVICE, verdict
from jaxdantzig.support import summary
from jaxdantzig.support.pytree import pytree, set_fields, static


@pytree
class FrameSeparation:
    """A recording's parts, and how each frame fared. All arrays are NumPy's.

    With channels, `components` and `signal` have them where y does, and what is given for each
    frame has a row for each channel.

    Attributes:
        components: The part of the recording in each block, by name.
        signal: The sum of the components.
        starts: The first sample of each frame.
        sigma: Each frame's noise level: as given, as implied by delta, or as estimated.
        status: Each frame's `Status` code.
        delta: Each frame's delta.
        refit_ok: Whether each frame's refit passed its checks. `ok` includes it.
        residual_level: The root mean square of y - signal over the observed samples.
        atoms: How many atoms each frame uses in each block, by name.
        frequencies: For each `Tones` block, by name, a row of rising frequencies for each frame.
            NaN fills a row up to the block's `max_tones`.
        amplitudes: The amplitudes of those tones, filled up with 0.
        channel_axis: Where `signal` has its channels: 0, -1, or `None` if there is one.

    In a result that was pickled before they existed, the fields after `status` are empty or `None`.
    """

    components: dict[str, np.ndarray]
    signal: np.ndarray
    starts: np.ndarray
    sigma: np.ndarray
    status: np.ndarray
    delta: np.ndarray | None = None
    refit_ok: np.ndarray | None = None
    residual_level: np.ndarray | None = None
    atoms: dict[str, np.ndarray] = dataclasses.field(default_factory=OrderedDict)
    frequencies: dict[str, np.ndarray] = dataclasses.field(default_factory=OrderedDict)
    amplitudes: dict[str, np.ndarray] = dataclasses.field(default_factory=OrderedDict)
    channel_axis: int | None = static(default=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        empty: dict[str, Any] = {n: OrderedDict() for n in ("atoms", "frequencies", "amplitudes")}
        set_fields(self, **(empty | state))

    @property
    def ok(self) -> np.ndarray:
        """For each frame, whether its solve got as far as asked and its refit passed its checks."""
        solved = self.status <= Status.STOP_RULE
        return solved if self.refit_ok is None else solved & self.refit_ok

    def __repr__(self) -> str:
        return summary.summary(self, self._facts)

    def _facts(self) -> dict[str, str]:
        facts = {
            "frames ok": verdict(self.ok, self.status),
            "samples": str(self.signal.shape[-1 if self.channel_axis == 0 else 0]),
        }
        if self.channel_axis is not None:
            facts["channels"] = str(self.signal.shape[self.channel_axis])
        if self.residual_level is not None:
            facts["residual"] = f"{summary.numbers(self.residual_level)} rms"
        solved = self.status < Status.INVALID_INPUT
        if solved.any():
            facts["sigma"] = summary.numbers(self.sigma[solved])
        if not (self.atoms and solved.any()):
            return facts | {"components": repr(list(self.components))}
        counts = (f"{n!r}: {summary.numbers(count[solved])}" for n, count in self.atoms.items())
        return facts | {"atoms in a frame": "{" + ", ".join(counts) + "}"}


def warn_of_failures(result: FrameSeparation) -> None:
    """One warning, from the caller of `separate_frames`, for all the frames that are not ok."""
    failed = np.argwhere(~result.ok)
    if not len(failed):
        return
    *channel, frame = failed[0]
    status = Status(result.status[tuple(failed[0])])
    cause, advice = status.name, status.advice
    if status == Status.INVALID_INPUT:
        advice = (
            "It has no observed sample, or values whose squares overflow. "
            "Samples that only such frames cover are NaN."
        )
    elif status <= Status.STOP_RULE:
        cause, advice = "unsound refit", REFIT_ADVICE
    where = f" of channel {channel[0]}" if channel else ""
    warnings.warn(
        f"{len(failed)} of {result.status.size} frames failed; see `ok` and `status`. The first "
        f"starts at sample {result.starts[frame]}{where} ({cause}). {advice}",
        ConvergenceWarning,
        stacklevel=3,
    )
