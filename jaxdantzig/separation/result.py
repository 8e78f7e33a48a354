"""What `separate` returns."""

import dataclasses
import warnings
from collections import OrderedDict
from typing import Any

import numpy as np
from jax import Array

from jaxdantzig.operators import Dictionary, Operator
from jaxdantzig.problem.solution import ConvergenceWarning, Solution, Status
from jaxdantzig.support import summary
from jaxdantzig.support.arrays import is_concrete
from jaxdantzig.support.pytree import pytree, set_fields, static

REFIT_ADVICE = (
    "The refit rests on atoms that the measurements hardly determine, so the signal may be far "
    "from the truth however small its residual. Use the default refit, raise sigma or delta, or "
    "pass refit='none'."
)


@pytree
class Separation:
    """A recovered signal and its parts.

    Attributes:
        components: The part of the signal in each block, by name and in the dictionary's order.
        signal: The sum of the components.
        coef: The refitted coefficients.
        sigma: The noise level: as given, as implied by delta, or as estimated.
        delta: The delta of the solve.
        solution: The solve before the refit.
        residual: y - X signal.
        refit_ok: Whether the refit passed its checks. `ok` includes it.
        frequencies: The frequencies found in each `Tones` block, by name.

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
    _block_sizes: tuple[int, ...] = static(default=())

    def __setstate__(self, state: dict[str, Any]) -> None:
        set_fields(self, **{"frequencies": OrderedDict(), **state})

    @property
    def ok(self) -> Array:
        """Whether the solve got as far as it was asked to, and the refit passed its checks."""
        solved = self.solution.status <= Status.STOP_RULE
        return solved if self.refit_ok is None else solved & self.refit_ok

    def __repr__(self) -> str:
        return summary.summary(self, self._facts)

    def _facts(self) -> dict[str, str]:
        facts = {"ok": self._verdict()}
        if self.residual is not None:
            squares = np.abs(np.asarray(self.residual)).astype(float) ** 2
            # There is a level for each sigma: one for each draw of a batch, or for each channel.
            levels = np.sqrt(squares.reshape(*np.shape(self.sigma), -1).mean(-1))
            facts["residual"] = f"{summary.numbers(levels)} rms"
        facts["sigma"] = summary.numbers(self.sigma)
        if len(self._block_sizes) != len(self.components):
            names = repr(list(self.components))
            return facts | {"components": names, "atoms": summary.support(self.coef)}
        blocks = np.split(np.asarray(self.coef), np.cumsum(self._block_sizes)[:-1], axis=-1)
        counts = zip(self.components, map(summary.support, blocks), strict=True)
        return facts | {"atoms": "{" + ", ".join(f"{n!r}: {text}" for n, text in counts) + "}"}

    def _verdict(self) -> str:
        ok, status = np.asarray(self.ok), np.asarray(self.solution.status)
        if ok.all():
            return "True" if ok.ndim == 0 else f"all {ok.size}"
        unsolved = status > Status.STOP_RULE
        causes = [summary.statuses(status[unsolved] if ok.ndim else status, Status)]
        causes = causes * bool(unsolved.any()) + ["unsound refit"] * bool((~ok & ~unsolved).any())
        share = f"{ok.sum()} of {ok.size}" if ok.ndim else "False"
        return f"{share} ({' + '.join(causes)})"


def report_refit(parts: Separation) -> None:
    """Warn, where the result is concrete, of a refit that failed after a solve that did not."""
    if parts.refit_ok is None or not is_concrete((parts.refit_ok, parts.solution.status)):
        return
    solved = np.asarray(parts.solution.status) <= Status.STOP_RULE
    if (solved & ~np.asarray(parts.refit_ok)).any():
        warnings.warn(f"The result is not ok. {REFIT_ADVICE}", ConvergenceWarning, stacklevel=3)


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
