"""What `separate` returns."""

import dataclasses
from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.problem.solution import Solution, Status
from jaxdantzig.separation import tables
from jaxdantzig.separation.findings import Finding
from jaxdantzig.support import summary
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.pytree import pytree, set_fields, static

REFIT_ADVICE = (
    "Either the residual is far more than the noise, as sigma is too low or the dictionary cannot "
    "explain the signal, or a refit other than the default rests on atoms that the measurements "
    "hardly determine."
)


@pytree
class StandardErrors:
    """A standard deviation for each entry of a `Separation`'s fields of the same names."""

    components: dict[str, Array]
    signal: Array
    coef: Array


@pytree
class Separation:
    """A recovered signal and its parts.

    Attributes:
        components: The part of the signal in each block, by name and in the dictionary's order.
        signal: The sum of the components.
        coef: The refitted coefficients. They have exact zeros only if the signal is clearly sparse.
        sigma: The noise level: as given, as implied by delta, or as estimated.
        delta: The delta of the solve.
        solution: The solve before the refit.
        residual: y - X signal, less any `outliers`. It is 0 where the fit explains a clipped
            measurement.
        refit_ok: Whether the refit passed its checks. `ok` includes it.
        frequencies: The frequencies found in each `Tones` block, by name and rising. Where they
            are traced, NaN fills them up to the block's `max_tones`.
        amplitudes: The amplitudes of those tones, filled up with 0.
        observed: Where y has a measurement, if that was given. Elsewhere `residual` is 0.
        std: With `error_bars=True`, the standard errors of `components`, `signal` and `coef`, under
            those names. Those of `coef` take the chosen atoms for the right ones. For intervals
            on single coefficients, use `jaxdantzig.sklearn.DebiasedDantzig`.
        outliers: With `outliers=True`, the gross errors in y, and 0 for its other entries.
        channel_axis: Where `components`, `signal` and `residual` have their channels: 0, -1, or
            `None` if there is one. The other arrays have a row for each channel.

    In a result that was pickled before they existed, `residual` and `refit_ok` are `None`.
    """

    components: dict[str, Array]
    signal: Array
    coef: Array
    sigma: Array
    delta: Array
    solution: Solution
    residual: Array | None = None
    refit_ok: Array | None = None
    frequencies: dict[str, Array] = dataclasses.field(default_factory=OrderedDict)
    amplitudes: dict[str, Array] = dataclasses.field(default_factory=OrderedDict)
    observed: Array | None = None
    channel_axis: int | None = static(default=None)
    _block_sizes: tuple[int, ...] = static(default=())
    std: StandardErrors | None = None
    outliers: Array | None = None
    _findings: tuple[Finding, ...] = ()  # Empty once `separate` has reported them.
    _events: tables.Events | None = None  # From an estimator that lists its own.
    _spikes: tuple[str, ...] | None = static(default=None)  # The components that are spikes.
    _labels: tables.Labels | None = static(default=None)  # The index of a pandas y.

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_fields(self, **{"frequencies": OrderedDict(), "amplitudes": OrderedDict(), **state})

    @property
    def ok(self) -> Array:
        """Whether the solve got as far as it was asked to, and the refit passed its checks."""
        return self._solves_ok if self.channel_axis is None else self._solves_ok.all(axis=-1)

    @property
    def _solves_ok(self) -> Array:
        status, sound = self.solution.status, True if self.refit_ok is None else self.refit_ok
        if isinstance(status, Array) and status.ndim == 0 and is_concrete((status, sound)):
            # On the host, as each operation would be compiled.
            return jax.device_put(np.bool_(int(status) <= Status.STOP_RULE and bool(sound)))
        return (status <= Status.STOP_RULE) & sound

    def to_frame(self, std: bool = False) -> Any:
        """A pandas table with a column for each component, on y's index if it had one.

        Args:
            std: Whether to add each one's standard error, under its name and "_std".
        """
        return tables.parts_frame(self, std)

    def events(self) -> Any:
        """A pandas table of the steps, spikes, outliers, peaks and tones, in order of position.

        Its columns are `component`, `position` in samples, `size`, and that size's standard error
        `std`, which is NaN where there is none. A pandas y adds `time`; channels add `channel`;
        tones, which have no position, add `frequency`; and peaks, whose size is their height, add
        `width` (a standard deviation), `area` and `area_std`, all in samples. A step's position is
        the first sample at the new level.
        """
        return tables.events_frame(self)

    def __repr__(self) -> str:
        return summary.summary(self, self._facts)

    def _facts(self) -> dict[str, str]:
        facts = {"ok": verdict(self._solves_ok, self.solution.status)}
        if self.residual is not None:
            facts["residual"] = f"{summary.numbers(self._residual_levels())} rms"
        facts["sigma"] = summary.numbers(self.sigma)
        found = {name: np.asarray(values) for name, values in self.frequencies.items()}
        if found and all(values.ndim == 1 for values in found.values()):
            rounded = {n: [float(f"{f:.6g}") for f in v[~np.isnan(v)]] for n, v in found.items()}
            facts["frequencies"] = repr(rounded)
        if len(self._block_sizes) != len(self.components):
            names = repr(list(self.components))
            return facts | {"components": names, "atoms": summary.support(self.coef)}
        blocks = np.split(np.asarray(self.coef), np.cumsum(self._block_sizes)[:-1], axis=-1)
        counts = zip(self.components, map(summary.support, blocks), strict=True)
        return facts | {"atoms": "{" + ", ".join(f"{n!r}: {text}" for n, text in counts) + "}"}

    def _residual_levels(self) -> np.ndarray:
        """A level for each sigma: one for each draw of a batch, and for each channel."""

        def sums(values: Any) -> np.ndarray:
            if self.channel_axis == -1:
                values = np.moveaxis(values, -1, np.ndim(self.sigma) - 1)
            return np.reshape(values, (*np.shape(self.sigma), -1)).sum(-1)

        squares = np.abs(np.asarray(self.residual)).astype(float) ** 2
        seen = np.ones(squares.shape) if self.observed is None else np.asarray(self.observed)
        return np.sqrt(sums(squares) / np.maximum(sums(seen), 1))


def verdict(ok: Any, status: Any) -> str:
    """How many results are ok, and why the others are not."""
    ok, status = np.asarray(ok), np.asarray(status)
    if ok.all():
        return "True" if ok.ndim == 0 else f"all {ok.size}"
    unsolved = status > Status.STOP_RULE
    causes = [summary.statuses(status[unsolved] if ok.ndim else status, Status)]
    causes = causes * bool(unsolved.any()) + ["unsound refit"] * bool((~ok & ~unsolved).any())
    share = f"{ok.sum()} of {ok.size}" if ok.ndim else "False"
    return f"{share} ({' + '.join(causes)})"


def block_sizes(B: Operator) -> tuple[int, ...]:
    """The number of atoms in each component."""
    return tuple(block.shape[1] for block in (B.blocks if isinstance(B, Dictionary) else (B,)))


def split(B: Operator, coef: Array, is_real: bool) -> dict[str, Array]:
    """The components. Those of real data are real where a block is closed under conjugation."""
    if isinstance(B, Dictionary):
        blocks, coefs = dict(zip(B.names, B.blocks, strict=True)), B.split(coef)
    else:
        blocks, coefs = {"signal": B}, {"signal": coef}
    # JAX sorts the keys of a plain dict.
    components: dict[str, Array] = OrderedDict()
    for name, block in blocks.items():
        part = block.apply(coefs[name]).reshape(B.signal_shape)
        components[name] = part.real if is_real and block.conjugate_closed else part
    return components
