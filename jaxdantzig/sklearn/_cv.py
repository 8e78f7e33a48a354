"""The Dantzig selector with delta chosen by cross-validation."""

import dataclasses
import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import check_scalar
from sklearn.utils.metadata_routing import MetadataRouter

from jaxdantzig.problem.solution import Status
from jaxdantzig.sklearn._arguments import read_grid, require_number
from jaxdantzig.sklearn._base import Chosen, DantzigModel, per_target, warn_unless_converged
from jaxdantzig.sklearn._solver import Size, Solver
from jaxdantzig.sklearn._splits import read_splits, split_arguments, splitter_router
from jaxdantzig.support.watch import watched

# With a refit, deltas that select the same features tie, but for this much rounding.
_TIE = 1e-10


@dataclasses.dataclass(eq=False, repr=False)
class DantzigSelectorCV(DantzigModel):
    """`DantzigSelector` with the delta of least cross-validated mean squared error.

    Each fold is centred and scaled by its own training samples, and solved as one path. A delta
    is the same in every fold, as the correlation of noise with a unit column does not depend on
    the number of samples. Of deltas that tie, the largest wins. Each of several targets gets its
    own delta, and a row in the attributes below.

    Args:
        deltas: The values to try. By default `num` of them, falling geometrically from delta_max
            to `min_ratio * delta_max`.
        cv: A number of folds, a splitter, or pairs of training and test indices. By default 5.

    The other arguments are those of `DantzigSelector`.

    Attributes:
        delta_: The chosen delta.
        deltas_: The values tried, from the largest down.
        mse_path_: The held-out mean squared error, with a row for each delta and a column for
            each fold. It is infinite where `positive` leaves no model.

    The other attributes are those of `DantzigSelector`, fitted to all the data at `delta_`.

    Warns:
        UserWarning: If the best delta is an end of the grid, so that a better may lie beyond it.
    """

    # Under metadata routing it is the splitter that asks for groups.
    __metadata_request__fit: ClassVar = {"groups": False}

    deltas: Any = None
    _: dataclasses.KW_ONLY
    num: int = 50
    min_ratio: float = 0.01
    cv: Any = None

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any
    ) -> Self:
        """Choose delta and fit the model.

        `groups` goes to the splitter, as does, under metadata routing, whatever else it requests.
        """
        usual = {"groups": groups, "sample_weight": sample_weight}
        arguments = split_arguments(splitter_router(type(self).__name__, self.cv), usual, params)
        data = self._read(X, y, sample_weight)
        y = per_target(data.Y.T).T
        whole, folds = data.in_folds(read_splits(self.cv, data.X, y, data.sample_weight, arguments))
        one_sided = data.positive[whole.features] & self.one_sided
        grids = [self._grid(whole.delta_max(k, one_sided)) for k in range(data.Y.shape[1])]
        size = Size.holding(whole.matrix)
        errors, solves = [], []

        def validate() -> None:
            for training, held_out in folds:
                solver = self._solver(data, training, size)
                errors.append(np.full(np.shape(grids), np.inf))
                for target, deltas in enumerate(grids):
                    fits = self._solve(solver, target, deltas)
                    feasible = fits.status != Status.INFEASIBLE
                    models = self._models(data, training, fits.coef[feasible], target)
                    errors[-1][target, feasible] = held_out(*models, target)
                    solves.append(fits._replace(coef=np.empty(0)))  # Only the statuses are kept.

        watched(validate)  # The folds share one line of progress.
        paths, solver = np.stack(errors, axis=-1), self._solver(data, whole, size)
        bound = bool(data.positive.any()) and not self.one_sided
        chosen = [
            self._choose(solver, target, deltas, paths[target].mean(axis=1), bound)
            for target, deltas in enumerate(grids)
        ]
        self._keep(data, whole, chosen)
        self.deltas_, self.mse_path_ = per_target(grids), per_target(paths)
        self.delta_ = per_target([delta for _, _, delta in chosen])
        if not warn_unless_converged([*solves, *(fits for fits, _, _ in chosen)]):
            self._warn_at_the_ends(chosen, grids)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """What `fit` and `score` take, and what the splitter requests."""
        return splitter_router(type(self).__name__, self.cv).add_self_request(self)

    def _choose(
        self, solver: Solver, target: int, deltas: np.ndarray, errors: np.ndarray, bound: bool
    ) -> Chosen:
        """The best delta at which all the data has a model, and the path to it."""

        def best(errors: np.ndarray) -> int:
            return int(np.argmax(errors <= errors.min() * (1 + _TIE)))

        # A path that stands still at its end has the folds' shape, and so needs no compilation.
        last = deltas[-1 if bound else best(errors)]
        fits = self._solve(solver, target, np.maximum(deltas, last))
        row = best(np.where(fits.status == Status.INFEASIBLE, np.inf, errors))
        return Chosen(fits, row, float(deltas[row]))

    def _warn_at_the_ends(self, chosen: list[Chosen], grids: list[np.ndarray]) -> None:
        """Nothing lies beyond a delta of 0, or beyond one that selects no feature."""
        notes = []
        for target, ((fits, row, delta), deltas) in enumerate(zip(chosen, grids, strict=True)):
            where = "delta of its grid" + f" for target {target}" * (len(grids) > 1)
            has_larger = self.deltas is not None and fits.coef[row].any()
            if deltas[0] > deltas[-1] == delta > 0:
                remedy = "Lower min_ratio" if self.deltas is None else "Add smaller deltas"
                notes.append(f"the smallest {where}, {delta:.3g}. {remedy}")
            elif deltas[-1] < deltas[0] == delta and has_larger:
                notes.append(f"the largest {where}, {delta:.3g}. Add larger deltas")
        if notes:
            others = f" {len(notes)} targets in all are at an end." * (len(notes) > 1)
            message = f"Cross-validation chose {notes[0]}, as a better one may lie beyond that end."
            warnings.warn(message + others, UserWarning, stacklevel=3)

    def _grid(self, delta_max: float) -> np.ndarray:
        check_scalar(self.num, "num", numbers.Integral, min_val=1)
        require_number(self.min_ratio, "min_ratio", above=0, at_most=1)
        if self.deltas is None:
            return delta_max * np.geomspace(1, self.min_ratio, self.num)
        return read_grid(self.deltas, "deltas", " To set the size of the default grid, use num.")
