"""The entry points under `jit` and `vmap`: results, recompilation, precision and purity."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig.problem.target import Target
from tests.cases import N, Q, equations, sparse_problem


def batch(count):
    return [np.stack(field) for field in zip(*map(sparse_problem, range(count)), strict=True)][:3]


@pytest.mark.core
def test_vmap_equals_a_loop_and_a_bad_lane_stays_alone():
    X, y, delta = batch(6)
    y[1, 0], X[2, 3, 3], delta[3] = np.nan, np.inf, -1
    lanes = jax.jit(jax.vmap(jd.solve))(X, y, delta)
    np.testing.assert_array_equal(lanes.status[1:4], jd.Status.INVALID_INPUT)
    np.testing.assert_array_equal(lanes.converged, [1, 0, 0, 0, 1, 1])
    assert not lanes.steps[1:4].any()
    assert np.isnan(lanes.coef[1:4]).all()
    for lane in (0, 4, 5):
        alone = jd.solve(X[lane], y[lane], delta[lane])
        np.testing.assert_allclose(lanes.coef[lane], alone.coef, atol=1e-12)
        assert lanes.steps[lane] == alone.steps


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
@pytest.mark.slow
def test_nested_vmap_over_one_design(backend, monkeypatch):
    """With "gpu", this runs here the batching rule that other backends get."""
    if backend == "gpu":
        monkeypatch.setattr("jaxdantzig.solver.staging.target_for", lambda _: Target())
    X, y, _ = batch(3)
    # Each backend has a shape of its own, so that no trace of the other is reused.
    X, deltas = X[0, :, : Q - 1 - (backend == "gpu")], np.array([0.1, 0.3])
    grid = jax.vmap(jax.vmap(functools.partial(jd.solve, X), (None, 0)), (0, None))(y, deltas)
    padded = np.pad(X, [(0, 0), (0, Q - X.shape[1])])
    for i, j in np.ndindex(3, 2):
        alone = jd.solve(padded, y[i], deltas[j]).coef[: X.shape[1]]
        np.testing.assert_allclose(grid.coef[i, j], alone, atol=1e-12)


def test_new_values_do_not_recompile(caplog):
    def call(seed, delta, **options):
        X, y, _, _ = sparse_problem(seed)
        jd.solve(X, y, delta, **options)
        jd.solve(X, y, delta, method=jd.POA(1.0 + seed, 0.0, 5 + seed), **options)

    call(0, 0.1)
    with jax.log_compiles():
        call(1, 1, tol=1e-4)
        call(2, np.float32(0.3), max_steps=900)
        assert "jit(_solve)" not in caplog.text
        jax.jit(lambda v: v + 1)(1.0)
        assert "Compiling" in caplog.text


def everything(X, y, sigma):
    tones = jd.Dictionary(spikes=jd.Identity(Q), tones=jd.Fourier(Q))
    waves = jd.Dictionary(edges=jd.Wavelet(Q, "sym4", levels=2), smooth=jd.DCT(Q))
    results = [
        jd.solve(jnp.tile(X, 5), y, sigma).coef,
        jd.solve(X, y, sigma, dictionary=tones).coef,
        jd.solve(X, y, sigma, method=jd.POA(eps=0.1, eta=3)).coef,
        jd.solve(X, y, sigma, method=jd.ADM()).coef,
        jd.separate(X, y, waves).signal,
        jd.separate(X, y, tones, sigma=sigma).signal,
        jd.separate(X, y, sigma=sigma, refit="paper").signal,
        jd.path(X, y, num=2).coef,
    ]
    return sum(jnp.abs(result).sum() for result in results)


@pytest.mark.core
def test_every_product_is_at_full_precision_and_nothing_leaves_float32_or_the_device():
    X, y, _, _ = sparse_problem()
    arguments = (X.astype(np.float32), y.astype(np.float32), np.float32(0.1))
    found = list(equations(jax.make_jaxpr(jax.grad(everything, (0, 1, 2)))(*arguments)))
    products = [e for e in found if e.primitive.name in ("dot_general", "conv_general_dilated")]
    assert len(products) > 100
    for product in products:
        assert set(product.params["precision"] or [None]) == {jax.lax.Precision.HIGHEST}
        assert product.outvars[0].aval.dtype in (np.float32, np.complex64)
    assert not [e for e in found if "callback" in e.primitive.name]


def test_a_large_transform_is_never_a_matrix():
    p = 2**16
    B = jd.Dictionary(edges=jd.Haar(p), tones=jd.Fourier(p))

    def both(key, y):
        X = jd.RandomDCT(key, p // 4, p)
        return jd.separate(X, y, B, sigma=1.0), jd.solve(X, y, 1.0, dictionary=B)

    jaxpr = jax.make_jaxpr(both)(jax.random.key(0), np.zeros(p // 4))
    assert max(v.aval.size for e in equations(jaxpr) for v in e.outvars) <= p * p // 200


@pytest.mark.core
def test_jaxs_defaults_and_a_light_import():
    program = f"""
import sys
import jax, numpy as np, jaxdantzig as jd
assert not {{"matplotlib", "sklearn", "pooch", "scipy.fft", "scipy.linalg"}} & set(sys.modules)
X = jd.gaussian_sensing(jax.random.key(0), {N}, {Q})
solution = jd.solve(X, np.asarray(X[:, 3], float), 0.25)
assert solution.converged and solution.coef.dtype == np.float32
np.testing.assert_allclose(solution.coef, 0.75 * np.eye({Q})[3], atol=1e-5)
assert not jax.config.jax_enable_x64
"""
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], check=True)
