"""Solve 100,000 small, degenerate, seeded problems, and check each outside the solver.

Every certificate is recomputed in extended precision, and a sample also goes to HiGHS or Clarabel.
The exit status is 1 if an answer marked converged is wrong, if any answer holds a NaN, if too few
converge, or if the engines disagree.
"""

import json
import math
import multiprocessing
import os
import sys
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdantzig as jd
from experiments import degenerate, driver, oracles
from experiments.degenerate import Instance

TOL = 1e-6
UNCONVERGED_IN_1000 = 1
# The gap and the dual infeasibility may each put the objective TOL above the optimum.
OBJECTIVE_TOL = 2 * TOL
# The solver's own evaluation of the certificate is rounded.
CERTIFICATE_TOL = 1.1 * TOL
# The outside solvers take seconds on a problem with more entries.
MOST_ORACLE_ENTRIES = 25_000
# Nearly all the time of a quick run is compiling, so it takes each tiny shape in one field only.
# The last four extreme shapes are large, and slow under the sanitizers.
_FIRST_LARGE = degenerate.FIRST_LONG_RUN - 4 * degenerate.SHORT_RUN
_LEFT_OUT = [(1, 1, True), (1, 9, False), (9, 1, True), (2, 3, False)]
QUICK = [
    number
    for number in (
        *range(120),
        *range(degenerate.FIRST_RUN, _FIRST_LARGE, 2),
        *range(_FIRST_LARGE, degenerate.FIRST_LONG_RUN, 10),
    )
    if degenerate.campaign_shape(number) not in _LEFT_OUT
]
# The JAX engine takes several times as long to compile each shape.
QUICK_ON_JAX = [(9, 1, False), (12, 30, False), (40, 160, False), (20, 136, True)]


class Outcome(NamedTuple):
    """`verdict` is "unconverged", "wrong", "NaN" or, where the certificate holds, "right" if an
    oracle agrees, "unchecked" if none reached an optimum, and "certified" if none was asked."""

    number: int
    verdict: str
    description: str
    status: str
    certificate: float
    objective_error: float | None
    objective: float

    @property
    def is_suspect(self) -> bool:
        return self.verdict not in ("right", "certified")


@jax.jit
def _solve(M: jax.Array, y: jax.Array, delta: jax.Array, weights: jax.Array) -> jd.Solution:
    return jd.solve(M, y, delta, weights=weights)


def _distance(problem: Instance, objective: float, best: float) -> float:
    """An interior-point method never returns exactly 0, so tiny optima are compared absolutely."""
    norms = np.linalg.norm(problem.M, axis=0)
    cost = problem.weights[norms > 0] / norms[norms > 0]
    floor = 1e-3 * np.linalg.norm(problem.y) * (cost[cost > 0].min() if cost.any() else 1.0)
    return float(abs(objective - best) / max(best, floor, 1e-300))


def _objective_error(problem: Instance, objective: float) -> float | None:
    """The relative distance from an oracle's optimum, or None where no oracle reaches one.

    Badly scaled problems strain the oracles too, so a disagreement gets a second opinion.
    """
    M, y, delta, weights, _ = problem
    errors = []
    for oracle in [oracles.highs] * np.isrealobj(M) + [oracles.clarabel]:
        try:
            best = oracles.check(M, y, delta, oracle(M, y, delta, weights), weights=weights)
        except oracles.OracleError:
            continue
        errors.append(_distance(problem, objective, best.objective))
        if errors[-1] <= OBJECTIVE_TOL:
            break
    return min(errors, default=None)


def judge(index: int, problem: Instance, solution: jd.Solution, ask: bool = True) -> Outcome:
    M, y, delta, weights, description = problem
    # With column scales over eight orders, the check's own rounding in float64 can reach TOL.
    extended = M.astype(np.result_type(M, np.longdouble))
    check = oracles.check(extended, y, delta, solution.coef, solution.dual, weights)
    error = None
    if not all(np.isfinite(part).all() for part in (solution.coef, solution.dual)):
        verdict = "NaN"
    elif not solution.converged:
        verdict = "unconverged"
    else:
        error = _objective_error(problem, check.objective) if ask else None
        if not check.error <= CERTIFICATE_TOL or (error or 0) > OBJECTIVE_TOL:
            verdict = "wrong"
        else:
            verdict = "right" if error is not None else "unchecked" if ask else "certified"
    status = jd.Status(int(solution.status)).name
    return Outcome(index, verdict, description, status, check.error, error, check.objective)


def numbered(index: int) -> Instance:
    return degenerate.instance(index, degenerate.campaign_shape(index))


def attempt(index: int, ask: bool = True) -> Outcome:
    problem = numbered(index)
    solution = jax.device_get(_solve(*problem[:4]))
    return judge(index, problem, solution, ask and problem.M.size <= MOST_ORACLE_ENTRIES)


def summarise(outcomes: Sequence[Outcome]) -> dict[str, Any]:
    counts = Counter(outcome.verdict for outcome in outcomes)
    converged = [o for o in outcomes if o.status == jd.Status.CONVERGED.name]
    verdicts = ("right", "certified", "unchecked", "unconverged", "wrong", "NaN")
    return {
        **{name: counts[name] for name in verdicts},
        "shapes": len({degenerate.campaign_shape(outcome.number) for outcome in outcomes}),
        "converged share": len(converged) / len(outcomes),
        "worst certificate": max((o.certificate for o in converged), default=0),
        "worst objective error": max((o.objective_error or 0 for o in converged), default=0),
    }


def agreement(outcomes: Sequence[Outcome], others: Sequence[Outcome]) -> dict[str, Any]:
    """How far apart the optima of two runs are, where both converged."""
    distances = [
        _distance(numbered(a.number), a.objective, b.objective)
        for a, b in zip(outcomes, others, strict=True)
        if a.status == b.status == jd.Status.CONVERGED.name
    ]
    return {
        "converged on both engines": len(distances),
        "worst distance between engines": max(distances, default=0),
        "disagreements": sum(not distance <= OBJECTIVE_TOL for distance in distances),
        "on the JAX engine": summarise(others),
    }


def _on_the_jax_engine(numbers: list[int], verbose: bool) -> list[Outcome]:
    """The same problems in a process of their own, as a process has one engine."""
    os.environ["JAXDANTZIG_ENGINE"] = "jax"
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(jd.engine).result() == "jax"
        return pool.submit(driver.run, numbers, partial(attempt, ask=False), verbose).result()


def main() -> int:
    parser = driver.parser("campaign", __doc__, 100_000)
    add = parser.add_argument
    add("--checked", type=int, default=5300, help="how many go to the outside solvers")
    add("--both-engines", action="store_true", help="compare the native engine with the JAX one")
    options = driver.parse(parser, QUICK)
    if options.checked < 0:
        parser.error("--checked must be at least 0")
    if options.both_engines and jd.engine() != "native":
        parser.error("--both-engines needs the native engine")

    asked = set(np.random.default_rng(0).permutation(options.numbers)[: options.checked].tolist())
    outcomes = driver.run(options.numbers, lambda k: attempt(k, k in asked), options.verbose)
    summary = {"engine": jd.engine(), **summarise(outcomes)}
    runs = [summary]
    if options.both_engines:
        cheap = [o for o in outcomes if degenerate.campaign_shape(o.number) in QUICK_ON_JAX]
        shared = cheap if options.quick and cheap else outcomes
        others = _on_the_jax_engine([outcome.number for outcome in shared], options.verbose)
        summary |= agreement(shared, others)
        runs.append(summary["on the JAX engine"])
    print(json.dumps(summary, indent=1))
    driver.save(options.out, 1, outcomes, summary=summary)
    faults = summary.get("disagreements", 0) + sum(run["wrong"] + run["NaN"] for run in runs)
    allowed = math.ceil(UNCONVERGED_IN_1000 * len(outcomes) / 1000)
    return int(faults > 0 or summary["unconverged"] > allowed)


if __name__ == "__main__":
    sys.exit(main())
