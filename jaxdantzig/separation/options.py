"""The options that `separate` and `separate_frames` share, checked."""

from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from jaxdantzig.methods.base import Algorithm, Goal
from jaxdantzig.methods.default.method import Default
from jaxdantzig.separation.channels import Layout, read_level
from jaxdantzig.solver.inputs import Inputs, check_method, read_goal

Refit = Literal["auto", "prune", "paper", "none"]


class Settings(NamedTuple):
    """The choices that shape the compiled program."""

    refit: Refit
    chooses_delta: bool = False
    is_weighted: bool = False
    real: bool = False
    joint: bool = False
    error_bars: bool = False
    outliers: bool = False
    # These two are false where the data shows that it has no use for their code.
    rescales: bool = False
    may_have_pedestal: bool = True
    # Leave the learned fit out, and report a signal that needs it.
    stops_at_pruning: bool = False
    # For each block of the signal, its name and that of its component.
    owners: tuple[tuple[str, str], ...] = ()


class Samples(NamedTuple):
    """What is known of each measurement, in the shape of y or of one channel."""

    seen: Array | None = None
    sigma: Array | None = None


class Options(NamedTuple):
    """What may be traced, beside the data. Observations fill in the fields from `sides` on."""

    sigma: Array | None
    delta: Array | None
    method: Algorithm
    goal: Goal
    samples: Samples = Samples()
    limits: Array | None = None  # Those of `clip`.
    factors: tuple[Array | None, ...] = ()  # The number that each block was multiplied by.
    resume: Any = None  # The `Selection` of a call that stopped at pruning.
    sides: Array | None = None  # 1 for a measurement at the upper limit, and -1 at the lower.
    scales: Array | None = None  # The sizes of the factors, for each atom.
    units: Array | None = None  # What a coefficient of 1 amounts to, for each atom.
    faintness: Array | None = None  # A factor on the units of atoms that do not stand out.
    free: Array | None = None  # Atoms that a refit leaves unpenalised, whatever their weights.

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
    settings = Settings(refit, isinstance(delta, str), is_weighted=inputs.weights is not None)
    if settings.chooses_delta and delta != "auto":
        raise ValueError(f"delta must be a number, None or 'auto', but is {delta!r}")
    if method is None:
        method = Default(rough=tol is None and refit in ("auto", "prune"))
    options = Options(
        read_level(sigma, "sigma", inputs, layout),
        None if settings.chooses_delta else read_level(delta, "delta", inputs, layout),
        check_method(method, inputs),
        read_goal(tol, max_steps, inputs),
    )
    return options, settings


def read_flag(value: Any, name: str) -> bool:
    """True or False, and nothing that only passes for one."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but is {value!r}")
    return bool(value)
