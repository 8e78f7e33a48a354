"""The engine follows the platform that a program is lowered for, and JAX's transforms work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxdantzig as jd
from jaxdantzig.methods.default import method, native
from tests.cases import N, assert_optimal, sparse_problem

CALL = "custom_call @jaxdantzig"
needs_native = pytest.mark.skipif(jd.engine() != "native", reason="the native engine is not in use")


def everything(X, y):
    coef, slope = jax.jvp(lambda y: jd.solve(X, y, 0.1).coef, (y,), (y,))
    lanes = jax.vmap(lambda y: jd.solve_gram(X[:, :N], y, 0.1).coef)(jnp.stack([y, -y]))
    return coef, slope, lanes, jd.path(X, y, num=2).coef, jd.separate(X, y, sigma=0.05).signal


def lowered(function, platform, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.core
@pytest.mark.slow
def test_only_a_program_for_a_cpu_calls_the_native_engine():
    X, y, _, _ = sparse_problem()
    assert (CALL in lowered(everything, "cpu", X, y)) == (jd.engine() == "native")
    assert CALL not in lowered(everything, "cuda", X, y)


@pytest.mark.core
def test_an_exported_program_needs_no_native_engine():
    X, y, delta, _ = sparse_problem()

    def solve(X, y):
        return jd.solve(X, y, delta).coef

    exported = export.export(jax.jit(solve), platforms=("cpu", "cuda"))(X, y)
    assert CALL not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(X, y), solve(X, y), atol=1e-9)


@needs_native
def test_the_jax_engine_is_not_traced_for_a_cpu(monkeypatch):
    for name in ("polish", "lasso_start", "restarted_poa"):
        monkeypatch.setattr(method, name, lambda *_: pytest.fail("The JAX engine was traced."))
    X, y, delta, _ = sparse_problem(q=37)  # No other test has traced this shape.
    assert_optimal(jd.solve(X, y, delta), X, y, delta)
    with pytest.raises(pytest.fail.Exception, match="was traced"):
        lowered(jd.solve, "cuda", X, y, delta)


def test_the_native_engine_is_not_traced_where_the_default_device_is_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(native, "solve", lambda *_: pytest.fail("The native engine was traced."))
    X, y, delta, _ = sparse_problem(q=38)
    assert CALL not in lowered(jd.solve, "cuda", X, y, delta)


@needs_native
def test_a_cpu_beside_an_accelerator_gets_the_native_engine(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    X, y, delta, _ = sparse_problem(q=39)
    assert CALL in lowered(jd.solve, "cpu", X, y, delta)
    assert_optimal(jd.solve(X, y, delta), X, y, delta)


@pytest.mark.core
def test_a_scan_of_warm_starts_and_its_gradient():
    X, y, _, _ = sparse_problem()
    deltas = np.array([0.5, 0.2, 0.1])

    def energies(y):
        def step(earlier, delta):
            solution = jd.solve(X, y, delta, init=earlier)
            return solution, jnp.sum(solution.coef**2)

        each = jax.lax.scan(step, jd.solve(X, y, 1.0), deltas)[1]
        return each.sum(), each

    run = jax.jit(jax.value_and_grad(energies, has_aux=True))
    (_, each), gradient = run(y)
    np.testing.assert_allclose(each, [np.sum(jd.solve(X, y, d).coef ** 2) for d in deltas])
    move = 1e-6 * np.cos(np.arange(N))
    difference = (run(y + move)[0][0] - run(y - move)[0][0]) / 2
    np.testing.assert_allclose(gradient @ move, difference, rtol=1e-6)


STRICT = {
    "real": lambda X, y: jd.solve(X, y, 0.1).coef,
    "complex": lambda X, y: jd.solve(X, y, 0.1, dictionary=jd.Fourier(X.shape[1])).coef,
    "matrix-free": lambda X, y: jd.solve(None, jnp.tile(y, 128), 0.1, dictionary=jd.DCT(2048)).coef,
    "positive": lambda X, y: jd.solve(X, y, 0.1, positive=True).coef,
    "gram": lambda X, y: jd.solve_gram(X[:, :N], y, 0.1).coef,
    "path": lambda X, y: jd.path(X, y, num=2).coef,
    "POA": lambda X, y: jd.solve(X, y, 0.1, method=jd.POA(eps=0.1, eta=3)).coef,
    "ADM": lambda X, y: jd.solve(X, y, 0.1, method=jd.ADM()).coef,
    "history": lambda X, y: jd.poa_history(X, y, 0.1, steps=2).objective,
    "operators": lambda X, y: jd.Fourier(N).H @ (jd.DCT(N) @ y) * X[0, 0].astype(np.complex64),
    "separate": lambda X, y: jd.separate(X, y).signal,
    "separate complex": lambda X, y: jd.separate(X, y, jd.Fourier(X.shape[1]), sigma=0.1).signal,
}


@pytest.mark.parametrize("name", STRICT)
def test_strict_dtype_promotion(name):
    """Tracing is enough. In float32 beside x64, any stray float64 or integer is an error."""
    X, y = (np.float32(array) for array in sparse_problem()[:2])
    gradient = jax.grad(lambda X, y: jnp.abs(STRICT[name](X, y)).sum(), (0, 1))
    with jax.numpy_dtype_promotion("strict"):
        assert {leaf.dtype.name for leaf in jax.eval_shape(gradient, X, y)} == {"float32"}


def test_the_estimators_choose_the_cpu_where_it_has_the_native_engine():
    solver = pytest.importorskip("jaxdantzig.sklearn._solver")
    expected = jax.devices("cpu")[0] if jd.engine() == "native" else None
    with solver.double_precision():
        assert jax.config.jax_default_device == expected
    with jax.default_device("cpu"), solver.double_precision():
        assert jax.config.jax_default_device == "cpu"
