"""What a gradient costs: against the solve itself, and against unrolling POA."""

import argparse
import json
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jaxdantzig as jd
from experiments import oracles, problems, setups
from experiments.benchmark.timing import Row, median, once
from experiments.checks import require

Theta = tuple[Array, Array, Array]  # y, delta and the weights.


class Case(NamedTuple):
    """A problem, and the true coefficients that the loss measures the distance to."""

    X: Array
    theta: Theta
    dictionary: jd.Dictionary | None
    truth: Array


def _gaussian(n: int, q: int, s: int) -> Case:
    X, y, delta, coef = map(jnp.asarray, problems.gaussian(0, n, q, s))
    return Case(X, (y, delta, jnp.ones(q)), None, coef)


def _paper(experiment: Callable[..., setups.Draw], m: int) -> Case:
    draw = jax.jit(experiment, static_argnums=1)(jax.random.key(0), m, 0.05)
    delta = draw.sigma * np.sqrt(2 * np.log(draw.coef.size))
    return Case(draw.X, (draw.y, delta, jnp.ones(draw.coef.size)), draw.dictionary, draw.coef)


CASES = {
    "small": partial(_gaussian, 100, 1000, 4),
    "large": partial(_gaussian, 360, 1280, 40),
    "experiment1": partial(_paper, setups.experiment1, 2),
    "experiment2": partial(_paper, setups.experiment2, 1),
}
TINY = partial(_gaussian, 16, 32, 2)


def _distance(coef: Array, case: Case) -> Array:
    difference = coef - case.truth
    return jnp.sum(difference * difference.conj()).real / 2


def _loss(X: Array, theta: Theta, case: Case) -> tuple[Array, Array]:
    y, delta, weights = theta
    solution = jd.solve(X, y, delta, dictionary=case.dictionary, weights=weights)
    return _distance(solution.coef, case), solution.converged


def _unrolled_loss(
    X: Array, theta: Theta, case: Case, *, steps: int, alpha: float, lam: float
) -> tuple[Array, None]:
    """The loss after so many steps of POA. X has unit columns, so that A = X^T X."""
    y, delta, weights = theta
    product = partial(jnp.matmul, precision="highest")
    A = jd.FunctionOperator(lambda X, v: product(product(X, v), X), (X.shape[1],) * 2, params=X)
    gamma, zero = product(y, X), jnp.zeros_like(weights)

    def step(state: jd.POAState, _: None) -> tuple[jd.POAState, None]:
        return jd.poa_step(state, A, gamma, delta, alpha=alpha, lam=lam, weights=weights), None

    state, _ = lax.scan(step, jd.POAState(zero, zero, zero), length=steps)
    return _distance(state.c, case), None


class Program(NamedTuple):
    """A compiled loss or gradient on one case, and XLA's count of its temporary memory."""

    run: Callable[[], Any]
    megabytes: float

    @classmethod
    def of(cls, function: Callable[..., Any], case: Case) -> "Program":
        arguments = (case.X, case.theta, case)
        compiled: Any = jax.jit(function).lower(*arguments).compile()
        size = compiled.memory_analysis().temp_size_in_bytes
        return cls(lambda: jax.block_until_ready(compiled(*arguments)), size / 1e6)


def overhead(case: Case, seconds: float) -> Iterator[Row]:
    """Medians over rounds that run each program in turn, so that all meet the same disturbances."""
    programs = {
        "solve": Program.of(_loss, case),
        "gradient in y, delta, weights": Program.of(jax.value_and_grad(_loss, 1, True), case),
        "gradient in X": Program.of(jax.value_and_grad(_loss, 0, True), case),
    }
    for name, program in programs.items():
        value, converged, *gradient = jax.tree.leaves(program.run())
        if not (converged and all(np.isfinite(leaf).all() for leaf in [value, *gradient])):
            raise RuntimeError(f"The {name} did not converge, or is not finite.")
    times: dict[str, list[float]] = {name: [] for name in programs}
    while sum(map(sum, times.values())) < seconds:
        for name, program in programs.items():
            times[name].append(once(program.run).seconds or 0.0)
    for name, program in programs.items():
        middle = statistics.median(times[name])
        ratio = middle / statistics.median(times["solve"])
        yield {"what": name, "ms": 1e3 * middle, "ratio": ratio, "MB": program.megabytes}


def _exact_gradient(case: Case) -> np.ndarray:
    """At HiGHS's vertex, A[I, J] c_J = gamma_I + delta sign_I, whatever the weights."""
    X, (y, delta, weights), _, truth = jax.tree.map(np.asarray, case)
    coef = oracles.highs(X, y, float(delta))
    excess = (X @ coef - y) @ X
    rows, atoms = np.abs(excess) > delta * (1 - 1e-7), coef != 0
    multiplier = np.linalg.solve(X[:, atoms].T @ X[:, rows], (coef - truth)[atoms])
    in_delta = multiplier @ np.sign(excess[rows])
    return np.concatenate([X[:, rows] @ multiplier, [in_delta], np.zeros_like(weights)])


def unrolling(case: Case, counts: tuple[int, ...]) -> Iterator[Row]:
    """The gradient in y, delta and the weights: implicit, and by reverse mode through POA."""
    exact, X = _exact_gradient(case), np.asarray(case.X)
    norm = float(np.linalg.norm(X, 2)) ** 2
    alpha = norm / problems.delta_max(X, np.asarray(case.theta[0]))  # As in `jd.POA()`.
    losses: dict[str, Callable[..., Any]] = {"implicit": _loss}
    for steps in counts:
        losses[f"POA unrolled for {steps:,} steps"] = partial(
            _unrolled_loss, steps=steps, alpha=alpha, lam=0.999 * alpha / norm**2
        )
    for name, loss in losses.items():
        program = Program.of(jax.value_and_grad(loss, 1, True), case)
        found = np.hstack(program.run()[1])
        yield {
            "what": name,
            "ms": 1e3 * (median(program.run).seconds or 0.0),
            "MB": program.megabytes,
            "relative error": float(np.linalg.norm(found - exact) / np.linalg.norm(exact)),
        }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.derivatives", description=__doc__)
    sections = [*CASES, "unrolling"]
    parser.add_argument("--only", nargs="+", choices=sections, default=sections)
    parser.add_argument("--quick", action="store_true", help="one tiny problem instead")
    parser.add_argument("--out", type=Path, default=Path("results/derivatives"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_enable_x64", True)

    for name in ["quick"] if options.quick else options.only:
        if name == "quick":
            rows = [*overhead(TINY(), 0.1), *unrolling(TINY(), (100,))]
            require(rows[-2]["relative error"] < 1e-6, f"the exact gradient in {rows[-2]}")
        elif name == "unrolling":
            rows = list(unrolling(CASES["small"](), (100, 1_000, 10_000)))
        else:
            rows = list(overhead(CASES[name](), 3.0))
        for row in rows:
            figures = (f"{key} {value:.3g}" for key, value in row.items() if key != "what")
            print(f"{name}, {row['what']}:", ", ".join(figures), flush=True)
        (options.out / f"{name}.json").write_text(json.dumps({"format": 1, "rows": rows}))


if __name__ == "__main__":
    main()
