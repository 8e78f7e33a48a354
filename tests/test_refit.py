"""The default refit and the choice of delta, on signals and atoms that least squares ruins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import pywt
import scipy.optimize

import jaxdantzig as jd
from experiments import setups
from jaxdantzig.operators import as_operator
from jaxdantzig.separation.refit import default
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


@pytest.fixture(scope="module")
def by_iteration():
    """`separate` with the refit of large matrix-free designs, whatever the design."""

    def run(X, y, sigma, positive=False, refit="auto"):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(default, "_means", lambda problem: default.iterative_refit)
            # The dictionary's name keeps this program apart from those of the other tests.
            B = jd.Dictionary(iterated=jd.Identity(Q))
            return jd.separate(X, y, B, sigma=sigma, positive=positive, refit=refit)

    return run


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("refit", ["auto", "prune"])
def test_nearly_parallel_atoms_leave_only_the_noise(refit, dtype):
    n = np.arange(512)
    B = np.cos(np.pi * np.outer(n + 0.5, np.arange(1024)) / 1024).astype(dtype)
    for seed in range(1, 4 if jd.engine() == "native" else 2):
        rng = np.random.default_rng(seed)
        clean = np.cos(np.outer(n, rng.uniform(0, 3, 5))).sum(1)
        y = (clean + 0.01 * rng.standard_normal(512)).astype(dtype)
        parts = jd.separate(None, y, B, sigma=0.01, refit=refit)
        assert parts.ok
        np.testing.assert_allclose(parts.residual, y - B @ parts.coef, atol=1e-3)
        # These tones are not sparse in these atoms, so the fit takes up some of the noise.
        assert 0.006 < rms(parts.residual) < 0.015
        assert rms(parts.signal - clean) < 0.5 * rms(B @ parts.solution.coef - clean) < 0.02


def picture(size):
    return pywt.data.camera().reshape(size, 512 // size, size, 512 // size).mean((1, 3))


def test_atoms_that_x_hardly_sees_do_no_harm_or_are_flagged():
    image, rng = picture(64), np.random.default_rng(4)
    chance = 1 / (1e-3 + np.abs(np.fft.fftfreq(64, 1 / 64)))
    mask = np.zeros((64, 64), bool)
    mask[rng.choice(64, 20, replace=False, p=chance / chance.sum())] = True
    X, B = jd.Mask(mask) @ jd.Fourier((64, 64)).H, jd.Wavelet((64, 64), "db4", levels=3)
    y = X @ image.ravel() + normal(rng, X.shape[0], True) / np.sqrt(2)
    psnr = lambda signal: 20 * np.log10(255 / rms(np.ravel(signal) - image.ravel()))  # noqa: E731

    parts = jd.separate(X, y, B, sigma=1)
    assert parts.ok
    assert psnr(parts.signal) > psnr(B @ parts.solution.coef) - 0.5 > 18
    with pytest.warns(jd.ConvergenceWarning, match="hardly determine"):
        pruned = jd.separate(X, y, B, sigma=1, refit="prune")
    assert not pruned.ok and psnr(pruned.signal) < psnr(parts.signal) - 1
    assert "ok: False (unsound refit)" in repr(pruned)


def test_on_a_picture_the_refit_beats_the_selector():
    image, rng = picture(32), np.random.default_rng(0)
    B = jd.Wavelet((32, 32), "sym4", levels=2)
    for sigma in (2, 5, 15):
        X = jd.Mask(rng.permutation(1024)[:768], 1024)
        parts = jd.separate(X, X @ image.ravel() + sigma * normal(rng, 768), B, sigma=sigma)
        assert rms(parts.signal - image) < rms(B @ parts.solution.coef - image.ravel())


def assert_is_the_shrunken_fit(X, y, parts):
    """The gradient of the misfit must be that of the documented ridge, within its rounding."""
    norms, c0, c = (
        np.linalg.norm(X, axis=0),
        np.asarray(parts.solution.coef),
        np.asarray(parts.coef),
    )
    used = np.abs(c0) > 1e-3
    np.testing.assert_array_equal(c != 0, c0 != 0)
    price = (np.abs(c0 * norms).sum() / np.abs(c0).sum() / (norms**2 * np.abs(c0) + ~used))[used]
    ridge = ((y - X @ c) @ X.conj())[used] / (norms**2 * c)[used]
    pull = 0.02 + 0.5 * min(np.sum(np.abs(c0 * norms) > SIGMA) / N, 1)
    expected = (0.7 * SIGMA * price) ** 2 + pull * float(parts.delta) * price
    np.testing.assert_array_less(np.abs(np.log2(ridge / expected)), 0.2501)
    np.testing.assert_allclose(
        2 * np.log2(ridge.real), np.round(2 * np.log2(ridge.real)), atol=1e-4
    )


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_compressible_signal_is_shrunken(is_complex):
    X, y, _ = compressible(is_complex=is_complex)
    assert_is_the_shrunken_fit(X, y, jd.separate(X, y, sigma=SIGMA))


def test_the_iterative_refit_makes_the_same_fits(by_iteration):
    X, y, _ = compressible()
    assert_is_the_shrunken_fit(X, y, by_iteration(X, y, SIGMA))
    for seed in range(5):
        X, y, _, coef = sparse_problem(seed, N, Q, atoms=5)
        oracle = least_squares_on(X, y, coef != 0)
        np.testing.assert_allclose(by_iteration(X, y, SIGMA).coef, oracle, atol=1e-8)


def test_the_iterative_refit_prunes_by_standard_errors(by_iteration):
    for seed in range(5):
        X, y, _, coef = sparse_problem(seed, N, Q, atoms=5)
        used, rng = np.flatnonzero(coef), np.random.default_rng(seed)
        X[:, np.flatnonzero(coef == 0)[:5]] = X[:, used] + 1e-3 * normal(rng, (N, 5))
        found = by_iteration(X, y, SIGMA, refit="prune")
        assert found.ok and np.abs(found.coef).max() < 2.2
        assert rms(X @ (found.coef - coef)) < SIGMA


@pytest.mark.core
def test_the_shrunken_fit_matches_central_differences():
    X, y, _ = compressible()
    rng = np.random.default_rng(1)
    fit = lambda X, y: jd.separate(X, y, sigma=SIGMA).coef  # noqa: E731
    dX, dy, h = normal(rng, X.shape), normal(rng, N), 1e-6
    expected = (fit(X + h * dX, y + h * dy) - fit(X - h * dX, y - h * dy)) / (2 * h)
    probe = normal(rng, Q)
    gX, gy = jax.grad(lambda X, y: fit(X, y) @ probe, (0, 1))(X, y)
    np.testing.assert_allclose(np.sum(gX * dX) + gy @ dy, expected @ probe, rtol=1e-4)


@pytest.mark.parametrize(("steps", "is_finite"), [(2, False), (100, True)])
def test_a_derivative_is_nan_where_conjugate_gradients_fail(monkeypatch, steps, is_finite):
    monkeypatch.setattr(least_squares, "_MAX_STEPS", steps)
    X, y, _, coef = sparse_problem(0, N, Q, atoms=8)
    design = least_squares.Design.build(as_operator(X, "X"), jd.Identity(Q), None, y.dtype)
    u = least_squares_on(X / np.linalg.norm(X, axis=0), y, coef != 0)
    fit = lambda y: least_squares.differentiable_fit(design, y, u, np.zeros(Q))  # noqa: E731
    assert np.isfinite(jax.jvp(fit, (y,), (np.ones(N),))[1][coef != 0]).all() == is_finite


def test_delta_auto_stays_on_a_sparse_signal_and_falls_on_a_compressible_one():
    X, y, delta, coef = sparse_problem(0, N, Q, atoms=5)
    parts = jd.separate(X, y, sigma=SIGMA, delta="auto")
    np.testing.assert_allclose(parts.delta, delta)
    np.testing.assert_allclose(parts.coef, least_squares_on(X, y, coef != 0), atol=1e-9)

    ratios = []
    for seed in range(10):
        X, y, truth = compressible(seed)
        chosen = jd.separate(X, y, sigma=6 * SIGMA, delta="auto")
        assert chosen.ok and chosen.delta <= 6.001 * delta
        np.testing.assert_array_less(np.abs(chosen.residual @ X), 1.5 * 6 * delta)
        ratios += [rms(chosen.coef - truth) / rms(jd.separate(X, y, sigma=6 * SIGMA).coef - truth)]
    assert np.mean(ratios) < 0.95


def test_delta_auto_is_near_the_best_delta_on_a_recording_with_sigma_estimated():
    clean, rng = pywt.data.ecg() - pywt.data.ecg().mean(), np.random.default_rng(0)
    y, B = (
        clean + 8 * normal(rng, 1024),
        jd.Dictionary(long=jd.Gabor(1024, 128), short=jd.Gabor(1024, 16)),
    )
    chosen = jd.separate(None, y, B, delta="auto")
    assert chosen.ok and chosen.signal.dtype == np.float64 and 7 < chosen.sigma < 10
    np.testing.assert_allclose(B @ chosen.coef, chosen.signal, atol=1e-9)
    at = lambda delta: rms(jd.separate(None, y, B, sigma=8, delta=delta).signal - clean)  # noqa: E731
    errors = [at(8 * factor) for factor in (4.25, 3, 2.5, 2, 1.5)]
    assert rms(chosen.signal - clean) < min(1.1 * min(errors), errors[0])


@pytest.mark.parametrize("seed", range(3))
def test_positive_fits_stay_positive(seed, by_iteration):
    X, y, _, coef = sparse_problem(seed, N, Q, atoms=5)
    y += X @ (np.abs(coef) - coef)
    oracle = np.zeros(Q)
    oracle[coef != 0] = scipy.optimize.nnls(X[:, coef != 0], y)[0]
    for run in (
        lambda X, y: jd.separate(X, y, sigma=SIGMA, positive=True),
        lambda X, y: by_iteration(X, y, SIGMA, True),
    ):
        np.testing.assert_allclose(run(X, y).coef, oracle, atol=1e-8)
        for signs in ((1,), (1, 1, 1, -1)):
            parts = run(*compressible(seed, signs=signs)[:2])
            assert not parts.ok or parts.coef.min() == 0
            assert parts.ok or -1 in signs


def test_the_papers_refit_stays_positive():
    X, y, _ = compressible(signs=(1,))
    parts = jd.separate(X, y, delta=0.5, positive=True, refit="paper")
    assert parts.coef.min() == 0
    np.testing.assert_allclose(
        parts.coef, least_squares_on(X.T @ X, X.T @ y, np.asarray(parts.coef > 0)), atol=1e-8
    )


def test_a_positive_fit_matches_central_differences():
    X, y, _ = compressible(signs=(1,))
    fit = lambda y: jd.separate(X, y, sigma=SIGMA, positive=True).coef  # noqa: E731
    dy, h = np.cos(np.arange(N)), 1e-7
    expected = (fit(y + h * dy) - fit(y - h * dy)) / (2 * h)
    np.testing.assert_allclose(jax.jvp(fit, (y,), (dy,))[1], expected, atol=1e-5)


def test_noise_cannot_make_a_positive_separation_infeasible_but_a_negative_signal_does():
    y, delta = np.zeros(16), np.sqrt(2 * np.log(16))
    y[[3, 7]] = 20, -1.1 * delta
    parts = jd.separate(None, y, sigma=1, positive=True, tol=1e-6)
    assert parts.ok and 1.1 * delta < parts.delta < 1.2 * delta
    np.testing.assert_allclose(parts.coef, np.maximum(y, 0), atol=1e-9)
    with pytest.warns(jd.ConvergenceWarning, match="INFEASIBLE"):
        parts = jd.separate(None, -y, sigma=1, positive=True, tol=1e-6)
    assert not parts.ok and jnp.isnan(parts.coef).all()


def test_the_printed_form_says_that_it_worked():
    X, y, _, _ = sparse_problem(0, N, Q, atoms=5)
    parts = jd.separate(X, y, sigma=SIGMA)
    np.testing.assert_allclose(parts.residual, y - X @ parts.signal, atol=1e-12)
    facts = f"residual: {rms(parts.residual):.3g} rms, sigma: 0.05, atoms: {{'signal': 5 of 90}}"
    assert repr(parts) == f"Separation(ok: True, {facts})"


def test_a_frame_of_1024_takes_the_cheap_way_of_one_of_2048(monkeypatch):
    """Stepwise regression on atoms that each take a transform once made it 30 times as slow."""
    monkeypatch.setattr(default, "stepwise", lambda *_: pytest.fail("the refit is stepwise"))
    ecg, steps = np.tile(pywt.data.ecg(), 2) + 5 * normal(np.random.default_rng(0), 2048), []
    for p in (1024, 2048):
        band = jd.Fourier(p).columns(np.abs(np.fft.fftfreq(p)) > 0.1)
        B, hum = jd.Dictionary(ecg=jd.Wavelet(p, "sym4"), hum=band), np.sin(0.875 * np.arange(p))
        parts = jd.separate(None, ecg[:p] + 40 * hum, B, sigma=5)
        assert parts.ok and rms(parts.residual) < 8
        steps.append(parts.solution.steps)
    assert steps[0] < 2 * steps[1] < 400


def loud_tone_and_faint_chirp(seed):
    rng, t = np.random.default_rng(seed), np.arange(1024)
    clean = 1000 * np.cos(np.pi * t / 8) + np.sin(t**2 / 900)
    return np.float32(clean + 0.1 * normal(rng, 1024)), jd.Gabor(1024, 128), clean


def test_delta_auto_goes_on_under_the_certificates_floor():
    """In float32 the floor is 0.4% of delta_max, which a loud tone puts far above the noise."""
    y, B, clean = loud_tone_and_faint_chirp(0)
    usual, chosen = (jd.separate(None, y, B, sigma=0.3, delta=d) for d in (None, "auto"))
    assert chosen.ok and rms(chosen.signal - clean) < 0.85 * rms(usual.signal - clean)
    assert np.count_nonzero(chosen.coef) > 1.06 * np.count_nonzero(usual.coef)


@pytest.mark.parametrize("delta", [None, "auto"])
def test_a_loud_signal_is_refitted_as_well_in_float32_as_in_float64(delta):
    def error(seed, dtype):
        y, B, clean = loud_tone_and_faint_chirp(seed)
        return rms(jd.separate(None, y.astype(dtype), B, sigma=0.3, delta=delta).signal - clean)

    ratios = [error(seed, np.float32) / error(seed, np.float64) for seed in range(6)]
    assert np.mean(ratios) < 1.09


def test_a_clear_fit_far_from_the_selector_survives_an_atom_of_noise():
    """At the limit of recovery, where the second search mends the selector's mistake."""
    for index in (130, 233, 412):
        draw = setups.experiment2(jax.random.fold_in(jax.random.key(0), index), 1, 0.01)
        parts = jd.separate(draw.X, draw.y, draw.dictionary)
        ours, best = (
            setups.relative_errors(draw, found)["signal"]
            for found in (parts.components, setups.oracle(draw))
        )
        assert parts.ok and ours < 2 * best
