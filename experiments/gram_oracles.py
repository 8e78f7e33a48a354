"""A check of any answer to a program from a matrix and a vector, without JAX.

The program is min sum_j w_j |c_j| subject to |S c - g| <= delta, and c_j >= 0 where `positive`.
With `one_sided`, those rows keep only g - S c <= delta.
"""

from typing import Any, NamedTuple

import numpy as np

from experiments.oracles import Check

_TINY = np.finfo(float).tiny


class Program(NamedTuple):
    """`delta`, `weights` and `positive` are one value, or one for each row or coefficient."""

    S: Any
    g: np.ndarray
    delta: Any
    weights: Any = 1.0
    positive: Any = False
    one_sided: bool = False

    def activity(self, dual: np.ndarray) -> np.ndarray:
        """What each weight must cover."""
        image = self.S.T @ dual
        return np.where(self.positive, -image, np.abs(image))

    def bound(self, dual: np.ndarray) -> float:
        """The dual objective."""
        if self.one_sided and np.any(self.positive & (dual > 0)):
            return -np.inf
        return -self.g @ dual - np.sum(self.delta * np.abs(dual))


def check(program: Program, coef: Any, dual: Any = None) -> Check:
    """As `oracles.check`, in the precision of S, which may be any operator with `@` and `.T`."""
    S, g, delta, weights, positive, one_sided = program
    coef = np.asarray(coef, float)
    objective = float(np.sum(weights * np.abs(coef)))
    floor = max(1e-5 * np.abs(g).max(), _TINY)
    residual = g - S @ coef
    activity = np.where(positive & one_sided, residual, np.abs(residual))
    infeasibility = np.max((activity - delta) / np.maximum(delta, floor), initial=0)
    if np.any(positive & (coef < 0)):
        infeasibility = np.inf
    if dual is None or objective == 0:
        return Check(objective, float(infeasibility))
    dual = np.asarray(dual, float)
    unit = np.maximum(weights, 0.1 * objective / np.abs(coef).sum())
    violation, bound = (
        np.max((program.activity(dual) - weights) / unit, initial=0),
        program.bound(dual),
    )
    gap = abs(objective - bound) / max(objective, abs(bound))
    return Check(objective, float(infeasibility), float(violation), float(gap))
