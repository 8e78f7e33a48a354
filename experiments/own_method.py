"""What the loop around a `jd.Method` costs: POA written through it, against `jd.POA`."""

import argparse
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdantzig as jd
from experiments.checks import require
from experiments.markdown import table

SIZES = [(20, 50), (100, 400), (300, 1500)]
STEPS, ALPHA = 2048, 3.0


def soft(v: Array, threshold: Array | float) -> Array:
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - threshold, 0)


class Again(jd.Method):
    """The paper's Algorithm 1, as a user would write it."""

    def __init__(self, alpha: Any) -> None:
        self.alpha = alpha

    def lam(self, problem: Any) -> Array:
        return 0.999 * self.alpha / problem.norm**2

    def init(self, problem: Any, coef: Array, dual: Array) -> Any:
        return coef, dual / self.lam(problem), dual / self.lam(problem)

    def step(self, problem: Any, state: Any) -> Any:
        (c, tau, previous), A = state, problem.A
        c = c - self.lam(problem) / self.alpha * (A.H @ (2 * tau - previous))
        c = soft(c, problem.weights / self.alpha)
        return c, soft(A @ c + tau - problem.gamma, problem.delta), tau

    def point(self, problem: Any, state: Any) -> tuple[Array, Array]:
        return state[0], self.lam(problem) * state[1]


def compare(n: int, p: int, is_jitted: bool, repeats: int) -> list[Any]:
    """The least time of each for `STEPS` steps, taken in turn."""
    X = jd.gaussian_sensing(jax.random.key(0), n, p)
    y = X[:, : n // 8].sum(axis=1)

    def solver(method: jd.Method) -> Any:
        def solve(X: Array, y: Array) -> jd.Solution:
            return jd.solve(X, y, 0.01, method=method, tol=0, max_steps=STEPS)

        return jax.jit(solve) if is_jitted else solve

    solvers, seconds = [solver(jd.POA(ALPHA)), solver(Again(ALPHA))], np.zeros((repeats, 2))
    ours, theirs = (solve(X, y) for solve in solvers)
    require(np.allclose(ours.coef, theirs.coef, atol=1e-3), "the same iterates")
    for turn, column in np.ndindex(seconds.shape):
        start = time.perf_counter()
        jax.block_until_ready(solvers[column](X, y))
        seconds[turn, column] = time.perf_counter() - start
    built_in, own = 1e3 * seconds.min(axis=0)
    call = "jitted" if is_jitted else "eager"
    return [f"{n} × {p}", call, f"{built_in:.1f}", f"{own:.1f}", f"{own / built_in:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.own_method", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the smallest size only")
    quick = parser.parse_args().quick
    warnings.simplefilter("ignore", jd.ConvergenceWarning)  # Both stop at the step limit.
    rows = [
        compare(n, p, is_jitted, 3 if quick else 9)
        for n, p in SIZES[: 1 if quick else None]
        for is_jitted in (False, True)
    ]
    print(table(["Size", "Call", "jd.POA, ms", "As a jd.Method, ms", "Ratio"], rows))


if __name__ == "__main__":
    main()
