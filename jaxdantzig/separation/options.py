"""The options that `separate` and `separate_frames` share, checked."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from jaxdantzig.methods.base import Goal, Method
from jaxdantzig.methods.default.method import Default
from jaxdantzig.operators.analysis import analysis_blocks
from jaxdantzig.separation.channels import Layout, read_level
from jaxdantzig.separation.tones.grid import tone_blocks
from jaxdantzig.solver.inputs import Inputs, check_method, read_goal
from jaxdantzig.support.arrays import is_concrete

Refit = Literal["auto", "prune", "paper", "none"]


class Settings(NamedTuple):
    """The choices that shape the compiled program."""

    refit: Refit
    chooses_delta: bool = False
    real: bool = False
    rescales: bool = False
    joint: bool = False
    error_bars: bool = False
    # Leave the learned fit out. `refit_ok` is then false unless the signal is clearly sparse.
    stops_at_pruning: bool = False

    @property
    def chooses_atoms(self) -> bool:
        """Whether the refit does, so that it needs only a rough solve, and may move tones."""
        return self.refit in ("auto", "prune")


class Options(NamedTuple):
    """The arguments of `separate` that are not data, and may be traced."""

    sigma: Array | None
    delta: Array | None
    method: Method
    goal: Goal

    @property
    def is_rough(self) -> bool:
        """Whether the solve stops as soon as it has found the atoms."""
        return isinstance(self.method, Default) and self.method.rough


def read_options(
    inputs: Inputs,
    layout: Layout,
    *,
    sigma: Any,
    delta: Any,
    method: Any,
    refit: Any,
    tol: Any,
    max_steps: Any,
) -> tuple[Options, Settings]:
    """Check the options."""
    refit = "none" if refit is None else refit
    if refit not in ("auto", "prune", "paper", "none"):
        raise ValueError(f"refit must be 'auto', 'prune', 'paper' or 'none', but is {refit!r}")
    if refit in ("prune", "paper") and analysis_blocks(inputs.B):
        raise ValueError(
            f"refit={refit!r} needs atoms, and a TotalVariation or Analysis block has none"
        )
    settings = Settings(refit, chooses_delta=isinstance(delta, str))
    if settings.chooses_delta and delta != "auto":
        raise ValueError(f"delta must be a number, None or 'auto', but is {delta!r}")
    method = Default(rough=tol is None and settings.chooses_atoms) if method is None else method
    method = check_method(method, inputs)
    _require_signed_tones(inputs)
    options = Options(
        read_level(sigma, "sigma", inputs, layout),
        None if settings.chooses_delta else read_level(delta, "delta", inputs, layout),
        method,
        read_goal(tol, max_steps, inputs),
    )
    return options, settings


def _require_signed_tones(inputs: Inputs) -> None:
    blocks = tone_blocks(inputs.B)
    if inputs.positive is None or not is_concrete(inputs.positive):
        return
    for name, tones, start in blocks:
        if np.asarray(inputs.positive)[start : start + tones.shape[1]].any():
            raise ValueError(
                f"positive holds for the Tones block {name!r}, in which a sign is only a phase. "
                "Name the blocks that are positive."
            )
