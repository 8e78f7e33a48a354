"""Which observations and which estimator a call gets, and their run over the channels."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdantzig.operators import Operator
from jaxdantzig.operators.dictionary import leaves
from jaxdantzig.separation.channels import Layout
from jaxdantzig.separation.estimators import atoms, penalised
from jaxdantzig.separation.estimators.base import Estimator
from jaxdantzig.separation.estimators.wrappers import WithLevels, WithSolution, WithTones
from jaxdantzig.separation.observations.baseline import Baseline
from jaxdantzig.separation.observations.corruption import Clipping, Corruption
from jaxdantzig.separation.observations.noise import WhiteNoise
from jaxdantzig.separation.observations.offset import Offset, has_pedestal, may_hold_constants
from jaxdantzig.separation.observations.spelling import Spelling
from jaxdantzig.separation.observations.units import AtomUnits, SafeUnit, is_extreme
from jaxdantzig.separation.options import Options, Settings
from jaxdantzig.separation.refit.thresholds import CHANNELS
from jaxdantzig.separation.result import Separation
from jaxdantzig.solver.inputs import Inputs
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.eager import eager_jit
from jaxdantzig.support.meshes import local


def choose_estimator(inputs: Inputs, options: Options, settings: Settings) -> Estimator:
    """The one table from the arguments of `separate` to its work, from the inside out."""
    traits = [block.traits for block in leaves(inputs.B)]
    kinds, is_clipped = {own.kind for own in traits}, options.limits is not None
    estimator = next((own.estimator for own in traits if own.estimator is not None), None)
    if estimator is None:
        estimator = (_for_analysis if "analysis" in kinds else _for_atoms)(options, settings)
    for wrapper, applies in (
        (Corruption, settings.outliers or is_clipped),
        (WithTones, "tones" in kinds),
        (SafeUnit, settings.rescales),
        (WhiteNoise, True),
        (AtomUnits, settings.refit == "auto" and "analysis" not in kinds),
        (Clipping, is_clipped),
        (Spelling, True),
    ):
        estimator = wrapper(estimator) if applies else estimator
    estimator.check(inputs, settings)
    return estimator


def _for_atoms(options: Options, settings: Settings) -> Estimator:
    usual = Offset(Baseline(atoms.Learning()))
    if settings.refit == "auto":
        return usual if options.is_rough else WithSolution(usual, atoms.Selector())
    estimator = {"prune": atoms.Pruning, "paper": atoms.Paper, "none": atoms.Selector}
    has_level = any(v is not None for v in (options.sigma, options.delta, options.samples.sigma))
    if settings.chooses_delta or not has_level:
        return WithLevels(estimator[settings.refit](), usual)
    return estimator[settings.refit]()


def _for_analysis(options: Options, settings: Settings) -> Estimator:
    usual, selector = Offset(penalised.PenalisedFit()), penalised.AnalysisSelector()
    if settings.refit != "auto":
        return selector
    if options.is_rough and options.delta is None:
        return usual
    return WithSolution(usual, selector, chooses_delta=True)


def can_stop_at_pruning(inputs: Inputs, options: Options, settings: Settings) -> bool:
    """Whether the work is one run of the learned fit, which a sparse signal can do without."""
    traits = [block.traits for block in leaves(inputs.B)]
    is_plain = all(own.kind in ("atoms", "spikes") and own.estimator is None for own in traits)
    return is_plain and settings.refit == "auto" and options.is_rough and not settings.joint


def suited_to(B: Operator, y: Any, seen: Any, layout: Layout, settings: Settings) -> Settings:
    """The settings without the code that y, if it is concrete, has no use for."""
    if not is_concrete((y, seen)):
        return settings._replace(rescales=True)
    rows = layout.rows(np.asarray(y))
    rows = rows if seen is None else np.where(layout.rows(np.asarray(seen)), rows, 0)
    rows = rows.reshape(layout.channels, -1)
    pedestal = any(map(may_hold_constants, leaves(B))) and has_pedestal(rows)
    return settings._replace(rescales=is_extreme(rows), may_have_pedestal=pedestal)


@local
def one_channel(
    inputs: Inputs, options: Options, settings: Settings, estimator: Estimator
) -> Separation:
    """The estimator's result, on one device of any mesh."""
    return estimator(inputs, options, settings)


@eager_jit(Inputs.longest, "settings", "estimator", "layout")
def all_channels(
    inputs: Inputs, options: Options, settings: Settings, estimator: Estimator, layout: Layout
) -> Separation:
    """`one_channel` for each channel of `inputs.y`, which has the shape that the user gave it."""
    seen = options.samples.seen
    if layout.axis is None:
        return dataclasses.replace(one_channel(inputs, options, settings, estimator), observed=seen)

    def channel(y: Array, own: dict[str, Any]) -> Separation:
        return one_channel(inputs._replace(y=y), options._replace(**own), settings, estimator)

    y, samples = jax.tree.map(layout.rows, (inputs.y, options.samples))
    # What the channels share is not mapped, so that its column norms are computed once.
    own = {"sigma": options.sigma, "delta": options.delta}
    axes = {name: 0 if level is not None and level.ndim else None for name, level in own.items()}
    own |= {"samples": samples, "resume": options.resume}
    axes |= {
        "samples": jax.tree.map(lambda a: 0 if a.ndim == y.ndim else None, samples),
        "resume": 0,
    }
    parts = jax.vmap(channel, (0, axes), axis_name=CHANNELS)(y, own)

    def restored(result: Any, *names: str) -> Any:
        moved = {name: jax.tree.map(layout.restored, getattr(result, name)) for name in names}
        return dataclasses.replace(result, **moved)

    return dataclasses.replace(
        restored(parts, "components", "signal", "residual", "outliers"),
        std=None if parts.std is None else restored(parts.std, "components", "signal"),
        observed=None if seen is None else layout.restored(jnp.broadcast_to(samples.seen, y.shape)),
        channel_axis=layout.axis,
    )
