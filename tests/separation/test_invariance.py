"""Neither the spelling of a model, nor an offset, nor a unit changes the parts."""

import numpy as np
import pytest
import pywt
from sklearn.preprocessing import PolynomialFeatures

import jaxdantzig as jd
from tests.cases import normal

P, SIGMA = 128, 4.0
T, RNG = np.arange(P), np.random.default_rng(0)
CLICKS = 90.0 * np.isin(T, [20, 100])
Y = pywt.data.ecg()[128:384:2] + 20 * np.sin(0.9 * T) + CLICKS + SIGMA * normal(RNG, P)
SEEN = abs(T - 70) > 4
slow = pytest.mark.slow
HOLD_CONSTANTS = [
    pytest.param(jd.StationaryWavelet(P, "sym4", 3), id="stationary"),
    pytest.param(jd.Wavelet(P, "sym4", levels=3, boundary="cut"), id="wavelet", marks=slow),
    pytest.param(jd.Gabor(P, 32), id="gabor", marks=slow),
    pytest.param(jd.DCT(P), id="cosines", marks=slow),
    pytest.param(jd.TotalVariation(P), id="variation", marks=slow),
]


def rms(v):
    return np.sqrt(np.mean(np.abs(np.asarray(v)) ** 2))


def fit(y, sigma=SIGMA, **blocks):
    parts = jd.separate(None, y, jd.Dictionary(blocks), sigma=sigma, observed=SEEN)
    assert parts.ok
    return parts


@pytest.mark.filterwarnings("ignore:The data cannot tell")
@pytest.mark.parametrize("block", HOLD_CONSTANTS)
def test_spelling_offsets_and_units_leave_the_parts_as_they_are(block):
    clicks = jd.Identity(P)
    usual = fit(Y, main=block, clicks=clicks)
    # The order, a factor and the nesting change at once, which saves compiling.
    B = jd.Dictionary(clicks=jd.Dictionary(inner=clicks), main=1.0 * jd.Dictionary(own=2.0 * block))
    spelled = fit(Y, **dict(zip(B.names, B.blocks, strict=True)))
    assert list(spelled.components) == ["clicks", "main"]
    assert rms((B @ spelled.coef).real - spelled.signal) < 1e-3
    kelvin, scaled = (
        fit(y, s, main=block, clicks=clicks) for y, s in [(Y + 273, 4), (Y / 50, 0.08)]
    )
    for name, part in usual.components.items():
        np.testing.assert_allclose(spelled.components[name], part, atol=1e-6)
        np.testing.assert_allclose(
            kelvin.components[name] - 273 * (name == "main"), part, atol=1e-4
        )
        np.testing.assert_allclose(50 * scaled.components[name], part, atol=1e-4)


@slow
def test_tones_are_refined_wherever_they_stand():
    y, tones = np.sin(0.9 * T) + 0.01 * normal(np.random.default_rng(0), P), jd.Tones(P)
    parts = jd.separate(None, y, jd.Dictionary(hum=jd.Dictionary(inner=1.0 * tones)), sigma=0.01)
    np.testing.assert_allclose(parts.frequencies["hum"], [0.9 / (2 * np.pi)], atol=1e-4)


def test_an_offset_goes_to_the_block_that_is_there_for_it():
    B = jd.Dictionary(waves=jd.Wavelet(P, "haar"), level=np.ones((P, 1)))
    waves = 3.0 * np.asarray(B.blocks[0] @ np.isin(T, [9, 40]))
    y = waves + 0.05 * normal(np.random.default_rng(0), P)
    for offset in (10, 0.2):
        parts = jd.separate(None, y + offset, B, sigma=0.05).components
        np.testing.assert_allclose(parts["level"], offset + y.mean(), atol=1e-8)
        assert rms(parts["waves"] - waves) < 0.02


def test_a_factor_is_a_weight_for_the_selector_itself():
    B = jd.Dictionary(tones=3.0 * jd.DCT(P), clicks=-0.5 * jd.Identity(P))
    ours, plain = jd.separate(None, Y, B, delta=9, refit="none"), jd.solve(None, Y, 9, dictionary=B)
    for name in ("coef", "dual", "column_norms"):
        np.testing.assert_allclose(getattr(ours.solution, name), getattr(plain, name), atol=1e-6)


def compressible():
    rng = np.random.default_rng(0)
    X, coef = normal(rng, (48, 90)) / 7, rng.choice([-1, 1], 90) / np.arange(1, 91)
    return X, X @ coef + 0.02 * normal(rng, 48), rng


def test_each_coefficient_scales_with_the_unit_of_its_column():
    X, y, rng = compressible()
    units = np.r_[0.01, 10 ** rng.uniform(-3, 3, 89)]
    usual, other = (jd.separate(X * scale, y, sigma=0.02) for scale in (1, units))
    assert other.ok and abs(other.coef[0]) == pytest.approx(100, rel=0.15)
    np.testing.assert_allclose(other.coef * units, usual.coef, atol=1e-6)


def test_tol_and_method_change_only_the_solution():
    X, y, _ = compressible()
    usual, exact = (jd.separate(X, y, sigma=0.02, tol=tol) for tol in (None, 1e-8))
    np.testing.assert_allclose(exact.coef, usual.coef, atol=1e-8)
    assert exact.solution.converged
    np.testing.assert_allclose(exact.solution.coef, jd.solve(X, y, exact.delta).coef, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_unscaled_polynomial_features_lose_no_term(seed):
    rng = np.random.default_rng(seed)
    (u, v, w), features = (values := rng.uniform(0, 30, (3, 200))), PolynomialFeatures(5)
    X, y = features.fit_transform(values.T), 28 * u - v - u * w + 0.5 * normal(rng, 200)
    coef = jd.separate(X, y, sigma=0.5).coef
    found = dict(zip(features.get_feature_names_out(), coef.tolist(), strict=True))
    assert [found[name] for name in ("x0", "x1", "x0 x2")] == pytest.approx([28, -1, -1], abs=0.05)


def test_frames_scale_with_data_near_the_end_of_the_range():
    clean = np.cos(np.pi * 8 * (np.arange(256) + 0.5) / 64)
    y = np.float32(1e-22 * (clean + 0.1 * normal(np.random.default_rng(0), 256)))
    signal = jd.separate_frames(y, jd.DCT(64), sigma=1e-23).signal
    assert rms(signal / 1e-22 - clean) < 0.03


def test_the_tail_of_a_kernel_is_not_taken_for_a_feature_in_small_units():
    X = np.exp(-0.5 * ((np.arange(90) - np.linspace(9, 80, 48)[:, None]) / 1.5) ** 2)
    rng = np.random.default_rng(0)
    truth = rng.laplace(size=90) ** 3 / 10
    parts = jd.separate(X, X @ truth + 0.02 * normal(rng, 48), sigma=0.02)
    assert np.abs(parts.coef).max() < 2 * np.abs(truth).max()
