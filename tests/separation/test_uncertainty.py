"""Error bars, known errors on the measurements, and channels that share their atoms."""

import jax
import numpy as np
import pytest
import pywt
import scipy.fft

import jaxdantzig as jd
from jaxdantzig import plots
from tests.cases import least_squares_on, normal, sparse_problem

N, Q, SIGMA = 48, 90, 0.05


@pytest.mark.core
def test_least_squares_has_the_usual_standard_errors():
    X, y, _, coef = sparse_problem(0, N, Q, atoms=5)
    assert jd.separate(X, y, sigma=SIGMA).std is None
    std, used = jd.separate(X, y, sigma=SIGMA, error_bars=True).std, coef != 0
    expected = np.zeros(Q)
    expected[used] = SIGMA * np.sqrt(np.diag(np.linalg.inv(X[:, used].T @ X[:, used])))
    for found in (std.coef, std.signal, std.components["signal"]):
        np.testing.assert_allclose(found, expected, rtol=0.07)


@pytest.mark.parametrize("power", [None, 1.0])
def test_the_bands_cover_the_truth(power):
    rng = np.random.default_rng(0)
    X = normal(rng, (N, Q)) / np.sqrt(N)
    sizes = 2.0 * (np.arange(Q) < 5) if power is None else 4 / np.arange(1, Q + 1) ** power
    coef = rng.permuted(np.tile(sizes, (60, 1)), axis=1) * rng.choice([-1, 1], (60, Q))
    truth = scipy.fft.idct(coef, norm="ortho")
    one = lambda y: jd.separate(X, y, jd.DCT(Q), sigma=SIGMA, error_bars=True)  # noqa: E731
    parts = jax.jit(jax.vmap(one))(truth @ X.T + SIGMA * normal(rng, (60, N)))
    assert 0.9 < np.mean(np.abs(parts.signal - truth) < 1.96 * parts.std.signal) < 0.98


@pytest.mark.slow
def test_the_bands_of_a_recording_widen_in_a_gap_and_follow_its_channels():
    clean, rng = pywt.data.ecg().astype(float), np.random.default_rng(0)
    y, seen = clean[:, None] + 8 * normal(rng, (1024, 2)), np.abs(np.arange(1024) - 500) > 10
    B = jd.Dictionary(heart=jd.Gabor(1024, 32), clicks=jd.Identity(1024))
    parts = jd.separate(None, y, B, sigma=8, observed=seen, error_bars=True)
    std = parts.std
    assert std.signal.shape == std.components["heart"].shape == y.shape
    assert std.coef.shape == parts.coef.shape and std.signal.dtype == np.float64
    assert np.mean(std.signal[~seen]) > 1.3 * np.mean(std.signal[seen])
    assert np.mean(np.abs(parts.signal - clean[:, None]) < 1.96 * std.signal) > 0.8


@pytest.mark.slow
def test_channels_that_share_their_atoms_need_fewer_measurements():
    rng = np.random.default_rng(0)
    X, truth = normal(rng, (N, 2 * Q)) / np.sqrt(N), np.zeros((2 * Q, 6))
    truth[:28] = normal(rng, (28, 6)) * np.array([[1, 1, 1, 3, 10, 1]])
    Y = X @ truth + 0.01 * normal(rng, (N, 6))
    with pytest.warns(jd.ConvergenceWarning, match="cannot be found from so few"):
        apart = jd.separate(X, Y, sigma=0.01, channel_axis=-1)
    assert np.linalg.norm(apart.signal - truth) > 0.3 * np.linalg.norm(truth)
    parts = jd.separate(X, Y, sigma=0.01, channel_axis=-1, joint=True)
    assert parts.ok
    np.testing.assert_allclose(parts.signal[:28], np.linalg.lstsq(X[:, :28], Y)[0], atol=1e-8)
    assert not parts.signal[28:].any()


@pytest.mark.parametrize("is_dense", [True, False])
def test_known_errors_give_weighted_least_squares(is_dense):
    X, _, _, coef = sparse_problem(0, N, Q, atoms=4)
    rng = np.random.default_rng(1)
    errors = 0.01 * 10 ** rng.uniform(0, 1, N)
    y = X @ coef + errors * normal(rng, N)
    seen = np.arange(N) != 3
    y[3], errors[3] = np.nan, 0
    model = (X, y) if is_dense else (None, y, X)
    parts = jd.separate(*model, sample_sigma=errors, observed=seen)
    weighted = X[seen] / errors[seen, None], y[seen] / errors[seen]
    np.testing.assert_allclose(parts.coef, least_squares_on(*weighted, coef != 0), atol=1e-8)
    np.testing.assert_allclose(parts.residual, np.where(seen, y - X @ parts.coef, 0), atol=1e-10)
    np.testing.assert_allclose(parts.sigma, np.mean(errors[seen] ** -2) ** -0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_sigma": -np.ones(8)}, "sample_sigma must be positive and finite, but holds -1"),
        ({"sample_sigma": np.full(8, np.nan)}, "sample_sigma must be positive and finite"),
        ({"sample_sigma": np.ones(7)}, r"sample_sigma has shape \(7,\)"),
        ({"sample_sigma": np.ones(8), "sigma": 1}, "pass only one"),
        ({"joint": True}, "joint=True needs channels"),
        ({"error_bars": True, "refit": "none"}, "error_bars needs refit"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jd.separate(None, np.ones(8), **options)


def test_the_plots_draw_the_bands():
    X, y, _, _ = sparse_problem(0, N, Q, atoms=5)
    parts = jd.separate(X, y, sigma=SIGMA, error_bars=True)
    (band,) = plots.components(parts).axes[0].collections
    heights = band.get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(heights.max(), np.max(parts.signal + 1.96 * parts.std.signal))

    shaped = jax.tree.map(lambda v: v.reshape(9, 10) if v.shape == (Q,) else v, parts)
    images = [image for ax in plots.components(shaped).axes for image in ax.images]
    np.testing.assert_array_equal(images[1].get_array(), shaped.std.signal)


@pytest.mark.slow
@pytest.mark.parametrize("is_given", [True, False])
def test_the_bands_of_a_compressible_signal_hold_at_every_noise_level(is_given):
    for sigma in (1e-5, 1e-3, 0.05):
        covered = []
        for seed in range(12):
            rng = np.random.default_rng(seed)
            X, coef = normal(rng, (N, Q)) / np.sqrt(N), rng.choice([-1, 1], Q) / np.arange(1, Q + 1)
            y = X @ coef + sigma * normal(rng, N)
            parts = jd.separate(X, y, sigma=sigma if is_given else None, error_bars=True)
            covered.append(np.mean(np.abs(parts.coef - coef) < 1.96 * parts.std.coef))
        assert 0.9 < np.mean(covered) < 0.99 and min(covered) > 0.5


@pytest.mark.slow
def test_a_channel_that_is_nearly_all_noise_does_not_fit_it():
    rng, sigmas = np.random.default_rng(0), np.array([0.01, 0.01, 0.01, 10])
    X, truth = normal(rng, (128, 256)) / np.sqrt(128), np.zeros((256, 4))
    truth[:25] = normal(rng, (25, 4))
    y = X @ truth + sigmas * normal(rng, (128, 4))
    parts = jd.separate(X, y, sigma=sigmas, channel_axis=-1, joint=True)
    errors = np.linalg.norm(parts.signal - truth, axis=0) / np.linalg.norm(truth, axis=0)
    assert parts.ok and errors[:3].max() < 0.02 and errors[3] < 1.1


def test_one_sample_has_the_error_of_its_noise():
    parts = jd.separate(None, [5.0], jd.DCT(1), sigma=0.1, error_bars=True)
    np.testing.assert_allclose([parts.signal[0], parts.std.signal[0]], [5, 0.1], rtol=0.05)


@pytest.mark.slow
def test_parts_that_the_data_cannot_tell_apart_say_so():
    x = np.arange(500)
    baseline, peak = 20 + 15 * np.exp(-x / 200), 5 * np.exp(-0.5 * ((x - 150) / 10) ** 2)
    wavelets, shape = jd.Wavelet(500, "sym4", boundary="cut"), peak[100:201] / 5
    B = jd.Dictionary({"{base}": wavelets, "peaks": jd.Convolution(shape, 500)})
    y = baseline + peak + 0.05 * normal(np.random.default_rng(0), 500)
    with pytest.warns(
        RuntimeWarning, match="cannot tell the components 'peaks' and '{base}' apart"
    ):
        parts = jd.separate(None, y, B, sigma=0.05, positive="peaks", error_bars=True)
    for name, truth in zip(B.names, (baseline, peak), strict=True):
        assert (
            np.mean(abs(parts.components[name] - truth) < 1.96 * parts.std.components[name]) > 0.9
        )
