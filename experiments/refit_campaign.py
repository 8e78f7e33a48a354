"""Judge what `separate` returns on seeded problems, beside doing nothing.

Doing nothing is y itself where every sample is measured, linear interpolation across gaps that
`observed` marks, and otherwise the best of zero, the least-norm fit and the scaled back-projection,
which for a mask is zero filling. A result is harmful if it is marked ok and has over 1.25 times
that error. A problem is well posed if its signal is made of the dictionary's atoms or suits them,
and sigma is right or left out. The exit status is 1 if over a tenth of the well-posed results with
the right sigma are harmful or not ok. That guards against a decline: the aim is none.
"""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdantzig as jd
from experiments import damage, driver
from experiments.families import HELD_OUT, SIGMAS, TUNING, Instance, in_single_precision, instance
from experiments.markdown import table

HARM = 1.25
MOST_FAILED = 0.1
# Each family is a compilation. These reach every route of the refit, with the right sigma.
QUICK_SEEDS = range(0, 16 * len(SIGMAS), len(SIGMAS))
QUICK_FAMILIES = (
    "correlated regression",  # Dense and real.
    "frequencies off the grid",  # Dense and complex.
    "stationary wavelets, gaps",  # Matrix-free, with pooled variances.
    "cosines, missing pixels",  # Matrix-free, with the mixture.
    "outliers",
    "dense, undersampled",  # The last two are for --tuning.
    "wavelets, k-space",
)


class Outcome(NamedTuple):
    """The errors of `separate` and of doing nothing."""

    seed: int
    ok: bool
    error: float
    nothing: float
    traits: dict[str, str]

    @property
    def is_harmful(self) -> bool:
        return self.ok and not self.error <= HARM * self.nothing

    is_suspect = is_harmful


@partial(jax.jit, static_argnames="outliers")
def _separate(X: Any, y: Any, B: Any, sigma: Any, **options: Any) -> jd.Separation:
    return jd.separate(X, y, B, sigma=sigma, **options)


def error_of_nothing(problem: Instance) -> float:
    X, y = problem.X, problem.y
    if X is None:
        seen = np.flatnonzero((problem.options or {}).get("observed", np.ones(len(y))))
        return float(np.linalg.norm(np.interp(np.arange(len(y)), seen, y[seen]) - problem.truth))
    X, truth = X / problem.units if np.ndim(problem.units) else X, problem.truth * problem.units
    is_dense = isinstance(X, np.ndarray)
    back = np.asarray((X.conj().T if is_dense else X.H) @ y)
    seen = np.asarray(X @ back)
    # The rows of every operator here are orthogonal, so its back-projection has the least norm.
    fits = [0 * back, back * np.vdot(seen, y) / np.vdot(seen, seen)]
    fits += [np.linalg.lstsq(X, y)[0]] if is_dense else []
    return min(float(np.linalg.norm(fit - truth)) for fit in fits)


def attempt(family: str, seed: int, is_single: bool = True) -> Outcome:
    problem = (damage.instance if family in damage.FAMILIES else instance)(family, seed)
    data = (problem.X, problem.y, problem.B)
    data = in_single_precision(data) if is_single else data
    parts = _separate(*data, problem.sigma, **problem.options or {})
    error = float(np.linalg.norm((np.ravel(parts.signal) - problem.truth) * problem.units))
    suits = family in damage.FAMILIES or problem.traits["signal"] in ("sparse", "compressible")
    is_posed = suits and problem.traits["sigma"] in ("right", "estimated")
    traits = problem.traits | {"posed": "well" if is_posed else "ill"}
    return Outcome(seed, bool(parts.ok), error, error_of_nothing(problem), traits)


def summarise(outcomes: list[Outcome], earlier: dict[tuple[str, int], float]) -> dict[str, str]:
    """Gains count every result, whether it is ok or not."""
    decibels = lambda ratios: f"{np.mean(20 * np.log10(ratios)):+.1f}"  # noqa: E731
    row = {
        "Problems": str(len(outcomes)),
        "Not ok": str(sum(not o.ok for o in outcomes)),
        "Harmful": str(sum(o.is_harmful for o in outcomes)),
        "Worst": f"{max((o.error / o.nothing for o in outcomes if o.ok), default=np.nan):.2f}",
        "Gain over nothing, dB": decibels([o.nothing / o.error for o in outcomes]),
    }
    if earlier:
        keys = {(o.traits["family"], o.seed): o.error for o in outcomes}
        ratios = [earlier[key] / error for key, error in keys.items() if key in earlier]
        row["Gain over the earlier run, dB"] = decibels(ratios) if ratios else ""
    return row


def _print_table(outcomes: list[Outcome], earlier: dict[tuple[str, int], float]) -> None:
    rows = {"all": summarise(outcomes, earlier)}
    for trait in ("posed", "sigma", "signal", "family"):
        for value in dict.fromkeys(o.traits[trait] for o in outcomes):
            group = [o for o in outcomes if o.traits[trait] == value]
            rows[f"{trait}: {value}"] = summarise(group, earlier)
    print(table(["Group", *rows["all"]], ([name, *row.values()] for name, row in rows.items())))


def main() -> int:
    parser = driver.parser("refit_campaign", __doc__, 80)
    add = parser.add_argument
    add("--tuning", action="store_true", help="the families that are not held out")
    add("--float64", action="store_true", help="in double precision")
    add("--against", type=Path, help="the record of an earlier run, to compare with")
    options = driver.parse(parser, QUICK_SEEDS)
    stored = json.loads(options.against.read_text())["outcomes"] if options.against else []

    outcomes = []
    for family in TUNING if options.tuning else HELD_OUT | damage.FAMILIES:
        if family in QUICK_FAMILIES or not options.quick:
            one = partial(attempt, family, is_single=not options.float64)
            outcomes += driver.run(options.numbers, one, options.verbose)
    driver.save(options.out, 2, outcomes)
    _print_table(outcomes, {(o["traits"]["family"], o["seed"]): o["error"] for o in stored})
    told = [o for o in outcomes if o.traits["sigma"] == "right" and o.traits["posed"] == "well"]
    return int(sum(o.is_harmful or not o.ok for o in told) > MOST_FAILED * len(told))


if __name__ == "__main__":
    sys.exit(main())
