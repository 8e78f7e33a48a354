"""Tones off the grid in `separate`. The tests of real data share one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares

import jaxdantzig as jd

P, RATE, SIGMA = 128, 256.0, 0.02
TIME = np.arange(P) / RATE
B = jd.Dictionary(
    hum=jd.Tones(P, (0, 60), RATE, max_tones=4),
    clicks=jd.Identity(P),
    whistle=jd.Tones(P, (80, 128), RATE, max_tones=2),
)
SEEN = np.ones(P, bool)
pytestmark = pytest.mark.filterwarnings("error::jaxdantzig.ConvergenceWarning")


def tones(frequencies, amplitudes=1.0, phases=0.7):
    return np.sum(amplitudes * np.cos(2 * np.pi * np.outer(TIME, frequencies) + phases), axis=1)


def noise(seed=0):
    return SIGMA * np.random.default_rng(seed).standard_normal(P)


def run(y, sigma=SIGMA, observed=SEEN):
    return jd.separate(None, y, B, sigma=sigma, observed=observed)


@pytest.mark.slow
def test_without_noise_the_tones_are_exact_through_clicks_and_gaps():
    hum, whistle = tones([11.3, 12.9, 47.77], np.array([1, 0.8, 2])), tones([101.01], 0.5)
    clicks, seen = 3.0 * np.isin(np.arange(P), [9, 77]), np.arange(P) // 10 != 4
    parts = run(np.where(seen, hum + whistle + clicks, np.nan), 1e-5, seen)
    assert parts.ok and "'whistle': [101.01]" in repr(parts)
    np.testing.assert_allclose(parts.frequencies["hum"], [11.3, 12.9, 47.77], atol=1e-6)
    np.testing.assert_allclose(parts.amplitudes["hum"], [1, 0.8, 2], atol=1e-6)
    for name, truth in {"hum": hum, "clicks": clicks, "whistle": whistle}.items():
        np.testing.assert_allclose(parts.components[name], truth, atol=1e-5)
    # On the grid each tone is at most an eighth of a bin off.
    assert np.linalg.norm(B @ parts.coef - parts.signal) < 0.25 * np.linalg.norm(parts.signal)


@pytest.mark.parametrize("seed", range(10))
def test_in_noise_the_frequencies_are_those_of_maximum_likelihood(seed):
    rng = np.random.default_rng(seed)
    truth = np.array(
        [rng.uniform([8, 26, 45], [20, 38, 57]), rng.uniform(0.2, 2, 3), rng.random(3)]
    )
    y = tones(*truth) + noise(seed)
    best = least_squares(lambda x: tones(*x.reshape(3, 3)) - y, truth.ravel(), xtol=1e-14).x
    parts = run(y)
    np.testing.assert_allclose(parts.frequencies["hum"], best[:3], atol=2e-3)
    assert parts.frequencies["whistle"].size == 0
    np.testing.assert_allclose(parts.residual, y - parts.signal, atol=1e-12)


@pytest.mark.parametrize("y", [np.zeros(P), noise()], ids=["silence", "noise"])
def test_no_tone_is_made_up(y):
    parts = run(y)
    assert parts.ok and not any(found.size for found in parts.frequencies.values())


@pytest.mark.parametrize(
    "hum",
    [
        tones([5.1, 14.3, 22.2, 31.7, 43.4, 55.5]),
        tones([30.3]) * np.linspace(0.2, 2, P),
        tones([30.3]) + 2 + TIME,
        np.cos(2 * np.pi * (20 + 25 * TIME) * TIME),
    ],
    ids=["too many", "swelling", "offset", "chirp"],
)
@pytest.mark.slow
def test_what_is_no_steady_tone_stays_in_the_component(hum):
    parts = run(hum + noise())
    assert parts.ok and np.sqrt(np.mean((parts.signal - hum) ** 2)) < 2 * SIGMA
    assert np.linalg.norm(parts.components["hum"] - hum) < 0.17 * np.linalg.norm(hum)


@pytest.mark.slow
def test_traced_tones_are_padded_and_have_the_right_derivatives():
    y = tones([11.3, 47.77]) + noise() + 2.0 * (np.arange(P) == 9)
    probe, direction = np.random.default_rng(1).normal(size=(2, P))

    def loss(y):
        parts = run(y)
        found = parts.frequencies["hum"]
        return found[1] + parts.amplitudes["hum"][0] + probe @ parts.signal, found

    step = 1e-5 * direction
    lanes = jnp.stack([y, y + step, y - step, y * np.nan])
    (values, found), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))(lanes)
    np.testing.assert_allclose(found[0], [11.3, 47.77, np.nan, np.nan], atol=0.02)
    assert slopes[0] @ direction == pytest.approx(float(values[1] - values[2]) / 2e-5, rel=1e-4)
    assert np.isnan(found[3]).all()


@pytest.mark.slow
def test_complex_tones_have_signs_behind_a_matrix_in_float32():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(24, 48, 2)) @ [1, 1j] / 7).astype(np.complex64)
    signal = np.exp(2j * np.pi * np.outer(np.arange(48), [-0.3021, 0.1234])) @ [2j, 1]
    parts = jd.separate(X, (X @ signal).astype(np.complex64), jd.Tones(48, max_tones=3), sigma=0.01)
    np.testing.assert_allclose(parts.frequencies["signal"], [-0.3021, 0.1234], atol=1e-5)
    np.testing.assert_allclose(parts.signal, signal, atol=1e-3)
    assert parts.signal.dtype == np.complex64


def test_tones_cannot_be_positive():
    with pytest.raises(ValueError, match=r"positive holds for the Tones block '(hum|whistle)'"):
        jd.separate(None, noise(), B, positive=True)


def test_phases_keep_their_precision_in_a_long_float32_signal():
    p, cycles = 2**18 + 1, 458_227
    turns = jd.Tones(p).clock.turns(jnp.array([cycles], jnp.int32), np.float32)[0]
    exact = cycles * (np.arange(p) - p // 2) / (4 * p)
    np.testing.assert_allclose(np.cos(2 * np.pi * turns), np.cos(2 * np.pi * exact), atol=2e-6)


@pytest.mark.slow
def test_a_trend_leaves_the_season_whole():
    t = np.arange(293)
    season, noise = 3 * np.sin(2 * np.pi * t / 12), np.random.default_rng(0).normal(0, 0.2, 293)
    blocks = jd.Dictionary(trend=jd.StationaryWavelet(293), season=jd.Tones(293))
    for trend in (300 + 0.5 * t, 300 + 100 * np.exp(t / 100)):
        parts = jd.separate(None, trend + season + noise, blocks, sigma=0.2)
        np.testing.assert_allclose(parts.frequencies["season"], [1 / 12], atol=2e-5)
        np.testing.assert_allclose(parts.amplitudes["season"], [3], atol=0.05)
        np.testing.assert_allclose(parts.components["season"], season, atol=0.1)


@pytest.mark.slow
def test_a_tone_is_found_through_outliers_and_clipping():
    clean, wrong = tones([11.3]), np.isin(np.arange(P), [4, 30])
    y = np.clip(clean + noise(), None, 0.7) - 5 * wrong
    block = jd.Tones(P, (5, 40), RATE)
    parts = jd.separate(None, y, block, sigma=SIGMA, outliers=True, clip=(None, 0.7))
    np.testing.assert_allclose(parts.frequencies["signal"], [11.3], atol=0.02)
    np.testing.assert_allclose(parts.signal, clean, atol=SIGMA)
    assert parts.ok and np.all(parts.outliers[wrong] < -4)


@pytest.mark.slow
def test_a_tone_is_told_from_steps_of_total_variation():
    steps, hum = np.repeat([0, 3, 1, 2.0], P // 4), tones([47.77], 0.5)
    blocks = jd.Dictionary(level=jd.TotalVariation(P), hum=jd.Tones(P, (30, 60), RATE))
    parts = jd.separate(None, steps + hum + noise(), blocks, sigma=SIGMA)
    np.testing.assert_allclose(parts.frequencies["hum"], [47.77], atol=0.02)
    np.testing.assert_allclose(parts.components["hum"], hum, atol=SIGMA)
