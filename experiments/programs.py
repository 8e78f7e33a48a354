"""Solve seeded, degenerate programs with `solve_gram` and `positive`, and check each against HiGHS.

Every one is min sum w |c| subject to |A c - gamma| <= delta and c >= 0 where marked. In a
one-sided program, the marked rows keep only gamma - A c <= delta. The exit status is 1 if an answer
is wrong, or if too few programs are decided.
"""

import functools
import json
import sys
from collections import Counter
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog

import jaxdantzig as jd
from experiments import driver, gram_oracles
from experiments.campaign import CERTIFICATE_TOL
from experiments.degenerate import SHAPES, Traits, instance
from experiments.oracles import OracleError

OBJECTIVE_TOL = 1e-6
REQUIRED_SHARE = 0.999
SIZES = (6, 25, 70)
MATRICES = ("covariance", "singular", "indefinite", "general", "low rank", "signs", "lagged")
_REAL_SHAPES = [k for k, (n, _, is_complex) in enumerate(SHAPES) if not is_complex and n <= 40]


class Program(NamedTuple):
    """`data` holds the M and y behind A and gamma, if there are any."""

    A: np.ndarray
    gamma: np.ndarray
    delta: np.ndarray
    weights: np.ndarray
    positive: np.ndarray
    description: str = ""
    data: tuple[np.ndarray, np.ndarray] | None = None
    one_sided: bool = False


class Outcome(NamedTuple):
    number: int
    verdict: str
    description: str

    @property
    def is_suspect(self) -> bool:
        return self.verdict not in ("optimal", "infeasible")


def of_data(
    M: np.ndarray, y: np.ndarray, delta: float, weights: Any, positive: Any, description: str = ""
) -> Program:
    """The program that `solve` solves."""
    norms = np.linalg.norm(M, axis=0)
    unit = M.astype(np.longdouble) / np.where(norms > 0, norms, 1)
    each = np.ones(len(norms))
    return Program(
        unit.T @ M,
        unit.T @ y,
        delta * each,
        weights * each,
        positive * each > 0,
        description,
        (M, y),
    )


def matrix(rng: np.random.Generator, kind: str, q: int) -> np.ndarray:
    """A square matrix of one of the kinds in `MATRICES`."""
    rank, S = int(rng.integers(1, q)), rng.standard_normal((q, q))
    if kind in ("covariance", "singular", "lagged"):
        samples = rng.standard_normal((rank + (kind != "singular") * q + 1, q)) @ (
            np.eye(q) + S / q
        )
        earlier, later = samples[:-1], samples[1:] if kind == "lagged" else samples[:-1]
        return earlier.T @ later / len(earlier)
    if kind == "low rank":
        return S[:, :rank] @ rng.standard_normal((rank, q))
    if kind == "signs":
        return np.sign(S) * (rng.random((q, q)) < 2.5 / q + 0.3 * rng.integers(2))
    return S + S.T if kind == "indefinite" else S


def gram_program(index: int) -> Program:
    rng = np.random.default_rng([1, index])
    q, kind = SIZES[index % len(SIZES)], str(rng.choice(MATRICES))
    S, traits = matrix(rng, kind, q), Traits(rng, [f"{q} x {q}", kind])
    sometimes = traits.sometimes
    if sometimes(0.15, "repeated rows"):
        S[rng.integers(q, size=2)] = S[rng.integers(q, size=2)]
    if sometimes(0.15, "a zero row and column"):
        S[rng.integers(q)] = S[:, rng.integers(q)] = 0
    positive = np.zeros(q, bool)
    if sometimes(0.35, "positive"):
        positive = rng.random(q) < rng.choice([0.5, 1])
    coef = rng.standard_normal(q) * (rng.random(q) < 0.3)
    g = S @ np.where(positive, np.abs(coef), coef)
    if sometimes(0.25, "a unit vector"):
        g = np.eye(q)[rng.integers(q)]
    elif sometimes(0.6, "noise"):
        g += 10 ** rng.uniform(-2, 0.5) * rng.standard_normal(q)
    share = rng.choice([0, 10 ** rng.uniform(-3, 0), 1.5], p=(0.12, 0.85, 0.03))
    delta = np.full(q, share * np.abs(g).max())
    if sometimes(0.3, "a delta for each row"):
        delta *= rng.uniform(0, 2, q) * (rng.random(q) < 0.9)
    if sometimes(0.2, "row scales"):
        rows = 10 ** rng.uniform(-2, 2, q)
        S, g, delta = S * rows[:, None], g * rows, delta * rows
    if sometimes(0.2, "column scales"):
        S = S * 10 ** rng.uniform(-2, 2, q)
    if sometimes(0.2, "S scaled"):
        S = S * 10 ** rng.uniform(-8, 8)
    weights = rng.uniform(0.2, 5, q) if sometimes(0.2, "weights") else np.ones(q)
    if sometimes(0.15, "a zero weight"):
        weights[rng.integers(q)] = 0
    return Program(S, g, delta, weights, positive, ", ".join([*traits.names, f"share {share:.2g}"]))


def positive_program(index: int) -> Program:
    """A real problem of `degenerate`, with some or all of its coefficients bound."""
    turn, place = divmod(index, len(_REAL_SHAPES))
    M, y, delta, weights, description = instance(turn * len(SHAPES) + _REAL_SHAPES[place])
    rng = np.random.default_rng([2, index])
    positive = rng.random(M.shape[1]) < rng.choice([0.3, 1])
    return of_data(M, y, delta, weights, positive, f"{description}, {positive.sum()} positive")


def highs(program: Program) -> float:
    """The optimal objective, or infinity if there is no feasible point."""
    A, gamma, delta, weights = (np.asarray(v, float) for v in program[:4])
    rows, columns = np.ones(len(A)), np.ones(len(A))
    for _ in range(10):
        scaled = np.abs(A) / rows[:, None] / columns
        rows, columns = (
            scale * np.sqrt(np.where(peak > 0, peak, 1))
            for scale, peak in ((rows, scaled.max(1)), (columns, scaled.max(0)))
        )
    size = np.abs(gamma / rows).max() or 1.0
    A, gamma, delta = A / rows[:, None] / columns, gamma / rows / size, delta / rows / size
    cost = weights / columns
    unit = np.sqrt(cost.max() * cost[cost > 0].min()) if cost.any() else 1.0
    # The variables are the positive and negative parts of c, then the residual.
    bounds = [(0, None)] * len(A) + [(0, 0 if bound else None) for bound in program.positive]
    ceiling = np.where(program.positive & program.one_sided, np.inf, delta)
    result = linprog(
        np.concatenate([cost, cost, 0 * cost]) / unit,
        A_eq=np.hstack([A, -A, -np.eye(len(A))]),
        b_eq=gamma,
        bounds=bounds + list(zip(-delta, ceiling, strict=True)),
        method="highs-ds",
        options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
    )
    if result.status not in (0, 2):
        raise OracleError(f"HiGHS: {result.message}")
    return np.inf if result.status == 2 else result.fun * unit * size


def _extended(program: Program) -> gram_oracles.Program:
    return gram_oracles.Program(program.A.astype(np.longdouble), *program[1:5], program.one_sided)


def is_farkas(program: Program, dual: np.ndarray, tol: float = 2e-11) -> bool:
    """Whether `dual` has no dual activity, within `tol`, and has a positive dual objective."""
    exact, dual = _extended(program), np.asarray(dual, float)
    activity, bound = exact.activity(dual), exact.bound(dual)
    allowed = tol * np.linalg.norm(dual) * np.linalg.norm(program.A.astype(float), axis=0)
    return bool(bound > 0 and np.all(activity <= allowed))


def verdict(program: Program, solution: jd.Solution) -> str:
    """One of "optimal", "infeasible", "undecided", "wrong" and, if HiGHS fails, "unchecked"."""
    if solution.status == jd.Status.INFEASIBLE:
        value, is_proven = np.inf, is_farkas(program, solution.dual)
    elif solution.converged:
        measured = gram_oracles.check(_extended(program), solution.coef, solution.dual)
        value, is_proven = measured.objective, measured.error <= CERTIFICATE_TOL
    else:
        return "undecided" if np.isfinite([solution.coef, solution.dual]).all() else "wrong"
    try:
        best = highs(program)
    except OracleError:
        return "unchecked" if is_proven else "wrong"
    if not is_proven or not np.isclose(value, best, rtol=OBJECTIVE_TOL, atol=0):
        return "wrong"
    return "optimal" if solution.converged else "infeasible"


@functools.partial(jax.jit, static_argnames="one_sided")
def _solve(
    A: Any, gamma: Any, delta: Any, data: Any, one_sided: bool, **options: Any
) -> jd.Solution:
    if data is None:
        return jd.solve_gram(A, gamma, delta, one_sided=one_sided, **options)
    return jd.solve(*data, delta[0], one_sided=one_sided, **options)


def attempt(index: int) -> Outcome:
    """Two in three programs come from a matrix and a vector, and the third from X and y.

    Of those with a bound coefficient, about half are one-sided.
    """
    turn, place = divmod(index, 3)
    program = positive_program(turn) if place == 2 else gram_program(2 * turn + place)
    A, gamma = (np.asarray(v, float) for v in program[:2])
    if program.positive.any() and np.random.default_rng([3, index]).random() < 0.5:
        program = program._replace(one_sided=True, description=f"{program.description}, one-sided")
    options = {"weights": program.weights, "positive": program.positive}
    solution = _solve(A, gamma, program.delta, program.data, program.one_sided, **options)
    return Outcome(index, verdict(program, solution), program.description)


def main() -> int:
    options = driver.parse(driver.parser("programs", __doc__, 3000), range(150))
    outcomes = driver.run(options.numbers, attempt, options.verbose)
    counts = Counter(outcome.verdict for outcome in outcomes)
    print(json.dumps(counts, indent=1))
    driver.save(options.out, 1, outcomes, summary=counts)
    return int(counts["wrong"] > 0 or 1 - counts["undecided"] / len(outcomes) < REQUIRED_SHARE)


if __name__ == "__main__":
    sys.exit(main())
