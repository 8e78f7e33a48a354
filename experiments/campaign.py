"""Solve thousands of small, awkward, seeded problems, and check each against outside solvers.

Real problems go to HiGHS and complex ones to Clarabel. The exit status is 1 if an answer marked
converged is wrong, if any answer holds a NaN, or if too few converge.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxdantzig as jd
from experiments import oracles
from experiments.awkward import Instance, instance

TOL = 1e-6
REQUIRED_SHARE = 0.995
# The gap and the dual infeasibility may each put the objective TOL above the optimum.
OBJECTIVE_TOL = 2 * TOL
# The solver's own evaluation of the certificate is rounded.
CERTIFICATE_TOL = 1.1 * TOL


class Outcome(NamedTuple):
    """`verdict` is "right", "unconverged", "wrong", "NaN" or, if no oracle ran, "unchecked"."""

    number: int
    verdict: str
    description: str
    status: str
    certificate: float
    objective_error: float | None


@jax.jit
def _solve(M: jax.Array, y: jax.Array, delta: jax.Array, weights: jax.Array) -> jd.Solution:
    return jd.solve(M, y, delta, weights=weights)


def _objective_error(problem: Instance, objective: float) -> float | None:
    """The relative distance from an oracle's optimum, or None where no oracle reaches one.

    Badly scaled problems strain the oracles too, so a disagreement gets a second opinion.
    """
    M, y, delta, weights, _ = problem
    # An interior-point method never returns exactly 0, so tiny optima are compared absolutely.
    norms = np.linalg.norm(M, axis=0)
    cost = weights[norms > 0] / norms[norms > 0]
    floor = 1e-3 * np.linalg.norm(y) * (cost[cost > 0].min() if cost.any() else 1.0)
    errors = []
    for oracle in [oracles.highs] * np.isrealobj(M) + [oracles.clarabel]:
        try:
            best = oracles.check(M, y, delta, oracle(M, y, delta, weights), weights=weights)
        except oracles.OracleError:
            continue
        errors.append(abs(objective - best.objective) / max(best.objective, floor, 1e-300))
        if errors[-1] <= OBJECTIVE_TOL:
            break
    return min(errors, default=None)


def judge(index: int, problem: Instance, solution: jd.Solution) -> Outcome:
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
        error = _objective_error(problem, check.objective)
        if check.error > CERTIFICATE_TOL or (error or 0) > OBJECTIVE_TOL:
            verdict = "wrong"
        else:
            verdict = "unchecked" if error is None else "right"
    status = jd.Status(int(solution.status)).name
    return Outcome(index, verdict, description, status, check.error, error)


def attempt(index: int) -> Outcome:
    problem = instance(index)
    return judge(index, problem, _solve(*problem[:4]))


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.campaign", description=__doc__)
    parser.add_argument("--count", type=int, default=2400, help="how many problems")
    parser.add_argument("--start", type=int, default=0, help="the index of the first")
    parser.add_argument("--quick", dest="count", action="store_const", const=120)
    parser.add_argument("--out", type=Path, default=Path("results/campaign.json"))
    args = parser.parse_args()
    if args.count < 1 or args.start < 0:
        parser.error("--count must be at least 1, and --start at least 0")
    jax.config.update("jax_enable_x64", True)

    outcomes = []
    for index in range(args.start, args.start + args.count):
        outcomes.append(outcome := attempt(index))
        if outcome.verdict != "right":
            print(f"{outcome}\n  repeat it with --start {index} --count 1", flush=True)
    counts = Counter(outcome.verdict for outcome in outcomes)
    converged = [o for o in outcomes if o.status == jd.Status.CONVERGED.name]
    summary = {
        **{name: counts[name] for name in ("right", "unchecked", "unconverged", "wrong", "NaN")},
        "converged share": len(converged) / args.count,
        "worst certificate": max((o.certificate for o in converged), default=0),
        "worst objective error": max((o.objective_error or 0 for o in converged), default=0),
    }
    print(json.dumps(summary, indent=1))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    rows = [outcome._asdict() for outcome in outcomes]
    args.out.write_text(json.dumps({"format": 1, "summary": summary, "outcomes": rows}))
    return int(counts["wrong"] + counts["NaN"] > 0 or summary["converged share"] < REQUIRED_SHARE)


if __name__ == "__main__":
    sys.exit(main())
