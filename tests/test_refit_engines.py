"""The refit in C++ against the same rules in JAX, from the same point of the selector."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig.problem.problem import Point
from jaxdantzig.separation.refit import default, rules
from jaxdantzig.separation.refit.native import native_refit
from jaxdantzig.solver.driver import on_problem
from jaxdantzig.solver.inputs import read_inputs
from tests.cases import normal

pytestmark = pytest.mark.skipif(jd.engine() != "native", reason="needs the native engine")

SIGMA = 0.05


@functools.partial(jax.jit, static_argnums=0)
def refitted(refit, inputs, u, delta, mode):
    def work(problem, options):
        u, delta, mode = options
        point = Point(u, u, problem.design.gram(u), u)
        sigma, count = jnp.full_like(delta, SIGMA), jnp.full_like(delta, len(problem.y))
        request = rules.Request(mode, delta, sigma, count, jnp.asarray(False))
        return refit(problem.at(delta), point, request)

    return on_problem(inputs.unified(), work, (u, delta, mode))[1]


@pytest.mark.parametrize(
    ("n", "q", "dtype", "positive"),
    [(45, 91, np.float64, False), (45, 91, np.complex128, False), (61, 37, np.float32, True)],
)
def test_both_engines_make_the_same_fits(n, q, dtype, positive):
    is_complex, real = np.dtype(dtype).kind == "c", np.finfo(dtype).dtype.type
    delta, tol, kinds = real(SIGMA * np.sqrt(2 * np.log(q))), np.finfo(dtype).eps ** 0.4, set()
    for seed in range(16):
        rng = np.random.default_rng(seed)
        X = normal(rng, (n, q), is_complex) * rng.uniform(0.5, 2, (1, q)) / np.sqrt(n)
        rank = rng.permutation(q) + 1
        truth = 4 / rank**0.9 if seed % 2 else 2.0 * (rank <= seed + 1)
        y = (X @ truth + SIGMA * normal(rng, n, is_complex) / np.sqrt(2)).astype(dtype)
        X, weights = X.astype(dtype), np.where(np.arange(q) == seed, 0, rng.uniform(1, 2, q))
        found = jd.solve(X, y, delta, weights=weights.astype(real), positive=positive)
        inputs = read_inputs(X, y, None, weights.astype(real), None, positive)
        for mode in rules.Mode:
            ours, theirs = (
                refitted(refit, inputs, found.coef * found.column_norms, delta, np.int32(mode))
                for refit in (native_refit, default._stepwise_refit)
            )
            np.testing.assert_array_equal(ours.u != 0, theirs.u != 0)
            np.testing.assert_allclose(ours.u, theirs.u, atol=tol)
            used = np.asarray(ours.u != 0)
            np.testing.assert_allclose(ours.ridge[used], theirs.ridge[used], rtol=tol)
            np.testing.assert_allclose(ours[2:4], theirs[2:4], rtol=10 * tol)
            assert ours.has_gap == theirs.has_gap
            if mode == rules.Mode.AUTO:
                kinds.add(bool(ours.ridge.any()))
    assert kinds == {False, True}
