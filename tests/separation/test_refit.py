"""The default refit: least squares on a clearly sparse signal, and else a posterior mean."""

import subprocess
import sys

import jax
import numpy as np
import pytest
import pywt
import scipy.optimize

import jaxdantzig as jd
from experiments import setups
from jaxdantzig.operators import as_operator
from jaxdantzig.separation.refit import posterior
from jaxdantzig.solver.derivatives import least_squares
from tests.cases import least_squares_on, normal, sparse_problem

N, Q, SIGMA = 48, 90, 0.05


def rms(v):
    return np.sqrt(np.mean(np.abs(np.asarray(v)) ** 2))


def compressible(seed=0, is_complex=False, signs=(-1, 1)):
    rng = np.random.default_rng(seed)
    X = normal(rng, (N, Q), is_complex) / np.sqrt(N * (1 + is_complex))
    truth = rng.permutation(4 / np.arange(1, Q + 1) ** 0.9) * rng.choice(signs, Q)
    return X, X @ truth + SIGMA * normal(rng, N, is_complex) / np.sqrt(1 + is_complex), truth


def by_iteration(X, y, **options):
    """`separate` with the posterior of large designs, whatever the design."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(posterior, "is_small", lambda design: False)
        # The dictionary's name keeps this program apart from those of the other tests.
        return jd.separate(X, y, jd.Dictionary(iterated=jd.Identity(Q)), **options)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("run", [jd.separate, by_iteration])
def test_a_compressible_signal_gets_a_ridge_fit_that_beats_the_selector(run, is_complex):
    ratios = []
    for seed in range(8):
        X, y, truth = compressible(seed, is_complex)
        parts = run(X, y, sigma=SIGMA)
        # Stationarity gives the ridge of each atom, which is positive and in quarter octaves.
        ridge = (np.asarray(parts.residual) @ X.conj()) / (np.sum(abs(X) ** 2, 0) * parts.coef)
        assert parts.ok and np.abs(np.angle(ridge)).max() < 1e-4
        quarters = 4 * np.log2(ridge.real)
        np.testing.assert_allclose(quarters, np.round(quarters), atol=1e-3)
        ratios.append(rms(parts.coef - truth) / rms(parts.solution.coef - truth))
    assert np.mean(ratios) < 0.95 and max(ratios) < 1.25


@pytest.mark.filterwarnings("ignore:The result is not ok")
def test_it_recovers_more_atoms_than_the_selector_can():
    """With 100 of 400 measurements, l1 recovers half of all draws at 27 atoms."""
    recovered = 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X, truth = normal(rng, (100, 400)) / 10, np.zeros(400)
        truth[:38] = normal(rng, 38)
        parts = jd.separate(X, X @ truth + 0.01 * normal(rng, 100), sigma=0.01)
        assert rms(parts.solution.coef - truth) > 0.1 * rms(truth)
        recovered += (is_recovered := rms(parts.coef - truth) < 0.05 * rms(truth))
        assert parts.ok == is_recovered
    assert recovered >= 8


@pytest.mark.slow
def test_a_sparse_signal_that_the_selector_misses_is_found_and_then_pruned():
    exact = 0
    for index in (130, 233, 412):
        draw = setups.experiment2(jax.random.fold_in(jax.random.key(0), index), 1, 0.01)
        parts = jd.separate(draw.X, draw.y, draw.dictionary, sigma=0.01)
        truth, oracle = sum(draw.components.values()), sum(setups.oracle(draw).values())
        assert parts.ok and rms(parts.signal - truth) < 2 * rms(oracle - truth)
        exact += np.allclose(parts.signal, oracle, atol=1e-8)
    assert exact >= 2


@pytest.mark.parametrize(("factor", "most"), [(1 / 2, 2.2), (3, 1.5)])
def test_a_wrong_sigma_does_little_harm(factor, most):
    errors = []
    for seed in range(8):
        X, y, _, coef = sparse_problem(seed, N, Q, atoms=5)
        oracle = least_squares_on(X, y, coef != 0)
        errors.append(rms(jd.separate(X, y, sigma=factor * SIGMA).coef - coef) / rms(oracle - coef))
    assert np.median(errors) < most


def test_a_tall_design_with_weak_coefficients_beats_least_squares():
    rng = np.random.default_rng(0)
    X, truth = normal(rng, (200, 30)), np.r_[0.3 * normal(rng, 8), np.zeros(22)]
    y = X @ truth + normal(rng, 200)
    parts = jd.separate(X, y)
    assert parts.ok and 0.85 < parts.sigma < 1.15
    assert rms(parts.coef - truth) < 0.8 * rms(np.linalg.lstsq(X, y)[0] - truth)


def test_an_atom_that_x_hardly_sees_keeps_a_small_coefficient():
    X, y, truth = compressible()
    faint = np.argsort(np.abs(truth))[:5]
    X[:, faint] *= 1e-5
    assert np.abs(jd.separate(X, y, sigma=SIGMA).coef[faint]).max() < 1e-2


def test_nearly_parallel_atoms_are_pruned_by_their_standard_errors():
    for seed in range(5):
        X, y, _, coef = sparse_problem(seed, N, Q, atoms=5)
        used, rng = np.flatnonzero(coef), np.random.default_rng(seed)
        X[:, np.flatnonzero(coef == 0)[:5]] = X[:, used] + 1e-3 * normal(rng, (N, 5))
        found = jd.separate(X, y, sigma=SIGMA, refit="prune")
        assert found.ok and np.abs(found.coef).max() < 2.2
        assert rms(X @ (found.coef - coef)) < SIGMA


@pytest.mark.slow
def test_atoms_that_x_hardly_sees_are_flagged_in_a_pruned_fit():
    image, rng = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3)), np.random.default_rng(4)
    chance = 1 / (1e-3 + np.abs(np.fft.fftfreq(64, 1 / 64)))
    mask = np.zeros((64, 64), bool)
    mask[rng.choice(64, 20, replace=False, p=chance / chance.sum())] = True
    X, B = jd.Mask(mask) @ jd.Fourier((64, 64)).H, jd.Wavelet((64, 64), "db4", levels=3)
    y = X @ image.ravel() + normal(rng, X.shape[0], True) / np.sqrt(2)

    parts = jd.separate(X, y, B, sigma=1)
    assert parts.ok and rms(parts.signal - image) < rms(X.H @ y - image.ravel())
    with pytest.warns(jd.ConvergenceWarning, match="hardly determine"):
        pruned = jd.separate(X, y, B, sigma=1, refit="prune")
    assert not pruned.ok and rms(pruned.signal - image) > 1.1 * rms(parts.signal - image)
    assert "ok: False (unsound refit)" in repr(pruned)


def test_a_residual_far_above_sigma_is_not_ok():
    rng = np.random.default_rng(0)
    X, y = normal(rng, (200, 30)), normal(rng, 200)
    with pytest.warns(jd.ConvergenceWarning, match=r"sigma is 0\.1\..*cannot explain.*too low"):
        assert not jd.separate(X, y, sigma=0.1).ok
    assert jd.separate(X, y, sigma=0.7).ok
    with pytest.warns(jd.ConvergenceWarning, match="offset or trend"):
        assert not jd.separate(X, 1000 + y).ok


@pytest.mark.core
@pytest.mark.parametrize("positive", [False, True])
def test_the_learned_fit_matches_central_differences_and_an_eager_call(positive):
    X, y, _ = compressible(signs=(1,))
    rng = np.random.default_rng(1)
    fit = lambda X, y: jd.separate(X, y, sigma=SIGMA, positive=positive).coef  # noqa: E731
    dX, dy, h, probe = normal(rng, X.shape), normal(rng, N), 1e-7, normal(rng, Q)
    expected = (fit(X + h * dX, y + h * dy) - fit(X - h * dX, y - h * dy)) / (2 * h)
    value, (gX, gy) = jax.jit(jax.value_and_grad(lambda *data: fit(*data) @ probe, (0, 1)))(X, y)
    np.testing.assert_allclose(np.sum(gX * dX) + gy @ dy, expected @ probe, rtol=1e-4)
    np.testing.assert_allclose(value, fit(X, y) @ probe, rtol=1e-8)


def test_the_fit_in_a_frame_matches_central_differences():
    rng = np.random.default_rng(0)
    y = pywt.data.demo_signal("Doppler", 64) + 0.02 * normal(rng, 64) + 30
    fit = jax.jit(lambda y: jd.separate(None, y, jd.Gabor(64, 16), sigma=0.02).signal)
    dy, h = normal(rng, 64), 1e-7
    expected = (fit(y + h * dy) - fit(y - h * dy)) / (2 * h)
    np.testing.assert_allclose(jax.jvp(fit, (y,), (dy,))[1], expected, atol=1e-4)


@pytest.mark.parametrize(("steps", "is_finite"), [(2, False), (100, True)])
def test_a_derivative_is_nan_where_conjugate_gradients_fail(monkeypatch, steps, is_finite):
    monkeypatch.setattr(least_squares, "_MAX_STEPS", steps)
    X, y, _, coef = sparse_problem(0, N, Q, atoms=8)
    design = least_squares.Design.build(as_operator(X, "X"), jd.Identity(Q), None, y.dtype)
    u = least_squares_on(X / np.linalg.norm(X, axis=0), y, coef != 0)
    fit = lambda y: least_squares.differentiable_fit(design, y, u, np.zeros(Q))  # noqa: E731
    assert np.isfinite(jax.jvp(fit, (y,), (np.ones(N),))[1][coef != 0]).all() == is_finite


def test_delta_auto_stays_on_a_sparse_signal_and_falls_on_a_compressible_one():
    X, y, delta, _ = sparse_problem(0, N, Q, atoms=5)
    chosen = lambda X, y: jd.separate(X, y, sigma=SIGMA, delta="auto", refit="none")  # noqa: E731
    np.testing.assert_allclose(chosen(X, y).delta, delta)
    ratios = []
    for seed in range(10):
        X, y, truth = compressible(seed)
        parts = chosen(X, y)
        assert parts.solution.converged and SIGMA <= parts.delta < delta
        ratios.append(rms(parts.coef - truth) / rms(jd.solve(X, y, delta).coef - truth))
    assert np.mean(ratios) < 0.97


@pytest.mark.parametrize("seed", range(3))
def test_positive_fits_stay_positive(seed):
    X, y, _, coef = sparse_problem(seed, N, Q, atoms=5)
    y += X @ (np.abs(coef) - coef)
    oracle = np.zeros(Q)
    oracle[coef != 0] = scipy.optimize.nnls(X[:, coef != 0], y)[0]
    np.testing.assert_allclose(
        jd.separate(X, y, sigma=SIGMA, positive=True).coef, oracle, atol=1e-8
    )

    X, y, truth = compressible(seed, signs=(1,))
    parts = jd.separate(X, y, sigma=SIGMA, positive=True)
    assert parts.ok and parts.coef.min() >= 0
    assert rms(parts.coef - truth) < rms(jd.separate(X, y, sigma=SIGMA).coef - truth)


def test_the_papers_refit_stays_positive():
    X, y, _ = compressible(signs=(1,))
    parts = jd.separate(X, y, delta=0.5, positive=True, refit="paper")
    assert parts.coef.min() == 0
    np.testing.assert_allclose(
        parts.coef, least_squares_on(X.T @ X, X.T @ y, np.asarray(parts.coef > 0)), atol=1e-8
    )


def test_a_negative_signal_under_a_positive_model_is_not_ok_and_not_nan():
    y = np.zeros(16)
    y[[3, 7]] = -20, 10
    with pytest.warns(jd.ConvergenceWarning, match="cannot explain"):
        parts = jd.separate(None, y, sigma=1, positive=True, tol=1e-6)
    assert parts.solution.converged and not parts.ok
    assert parts.coef.min() == 0 and parts.residual[3] == -20


def test_the_printed_form_says_that_it_worked():
    X, y, _, _ = sparse_problem(0, N, Q, atoms=5)
    parts = jd.separate(X, y, sigma=SIGMA)
    np.testing.assert_allclose(parts.residual, y - X @ parts.signal, atol=1e-12)
    facts = f"residual: {rms(parts.residual):.3g} rms, sigma: 0.05, atoms: {{'signal': 5 of 90}}"
    assert repr(parts) == f"Separation(ok: True, {facts})"


@pytest.mark.slow
def test_a_loud_signal_is_refitted_as_well_in_float32_as_in_float64():
    t, B = np.arange(1024), jd.Gabor(1024, 128)
    clean = 1000 * np.cos(np.pi * t / 8) + np.sin(t**2 / 900)

    def error(seed, dtype):
        y = (clean + 0.1 * normal(np.random.default_rng(seed), 1024)).astype(dtype)
        return rms(jd.separate(None, y, B, sigma=0.1).signal - clean)

    errors = np.array([[error(seed, dtype) for dtype in "fd"] for seed in range(4)])
    assert errors.max() < 0.1 and np.mean(errors[:, 0] / errors[:, 1]) < 1.09


@pytest.mark.slow
def test_a_large_picture_compiles_without_alarms_about_constant_folding():
    program = """
import jax, numpy as np, jaxdantzig as jd
lines = np.broadcast_to(np.arange(256)[:, None] % 3 == 0, (256, 256))
X, B = jd.Mask(lines) @ jd.Fourier((256, 256)).H, jd.StationaryWavelet((256, 256), "db4", 3)
call = jax.jit(lambda y: jd.separate(X, y, B, sigma=1.0, real=True).signal)
call.lower(np.zeros(X.shape[0], np.complex64)).compile()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True)
    assert b"onstant folding" not in done.stderr
