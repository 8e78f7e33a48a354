"""Tones off the grid in `separate`. The tests of real data share one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lfilter, lombscargle

import jaxdantzig as jd

P, RATE, SIGMA = 128, 256.0, 0.02
TIME = np.arange(P) / RATE
B = jd.Dictionary(
    hum=jd.Tones(P, (0, 60), RATE, max_tones=4),
    clicks=jd.Identity(P),
    whistle=jd.Tones(P, (80, 128), RATE, max_tones=2),
)
SEEN = np.ones(P, bool)
pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("error::jaxdantzig.ConvergenceWarning"),
]


def tones(frequencies, amplitudes=1.0, phases=0.7):
    return np.sum(amplitudes * np.cos(2 * np.pi * np.outer(TIME, frequencies) + phases), axis=1)


def noise(seed=0):
    return SIGMA * np.random.default_rng(seed).standard_normal(P)


def run(y, sigma=SIGMA, observed=SEEN):
    return jd.separate(None, y, B, sigma=sigma, observed=observed)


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
def test_what_is_no_steady_tone_stays_in_the_component(hum):
    parts = run(hum + noise())
    assert parts.ok and np.sqrt(np.mean((parts.signal - hum) ** 2)) < 2 * SIGMA
    assert np.linalg.norm(parts.components["hum"] - hum) < 0.17 * np.linalg.norm(hum)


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


def test_complex_tones_have_signs_behind_a_matrix_in_float32():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(24, 48, 2)) @ [1, 1j] / 7).astype(np.complex64)
    signal = np.exp(2j * np.pi * np.outer(np.arange(48), [-0.3021, 0.1234])) @ [2j, 1]
    parts = jd.separate(X, (X @ signal).astype(np.complex64), jd.Tones(48, max_tones=3), sigma=0.01)
    np.testing.assert_allclose(parts.frequencies["signal"], [-0.3021, 0.1234], atol=1e-5)
    np.testing.assert_allclose(parts.signal, signal, atol=1e-3)
    assert parts.signal.dtype == np.complex64


def test_tones_cannot_be_positive():
    with pytest.raises(ValueError, match="positive holds for the Tones block 'hum'"):
        jd.separate(None, noise(), B, positive=True)


def test_phases_keep_their_precision_in_a_long_float32_signal():
    p, cycles = 2**18 + 1, 458_227
    turns = jd.Tones(p).clock.turns(jnp.array([cycles], jnp.int32), np.float32)[0]
    exact = cycles * (np.arange(p) - p // 2) / (4 * p)
    np.testing.assert_allclose(np.cos(2 * np.pi * turns), np.cos(2 * np.pi * exact), atol=2e-6)


COLOURS = {"red": [1, -0.9], "blue": [1, 0.9], "walk": [1, -1], "resonant": [1, -0.9, 0.81]}


def coloured(colour, seed, p=256):
    noise = lfilter([1], COLOURS[colour], np.random.default_rng(seed).standard_normal(p))
    return noise / np.sqrt(np.mean(noise**2))


def alone(y):
    return jd.separate(
        None, y.astype(np.float32), jd.Tones(len(y), max_tones=8), sigma=1.0, error_bars=True
    )


def test_coloured_noise_holds_no_tones():
    found = [alone(coloured(colour, seed)) for colour in COLOURS for seed in range(10)]
    assert sum(parts.frequencies["signal"].size > 0 for parts in found) <= 2
    assert sum(np.linalg.norm(parts.signal) > 0 for parts in found) <= 4


@pytest.mark.parametrize("colour", COLOURS)
def test_a_tone_needs_to_stand_only_above_the_noise_beside_it(colour):
    # At this frequency all the colours are quiet, and the tone is under white noise's threshold.
    frequency = 0.1013 if colour == "blue" else 0.4013
    parts = alone(coloured(colour, 0) + 0.35 * np.cos(2 * np.pi * frequency * np.arange(256)))
    np.testing.assert_allclose(parts.frequencies["signal"], [frequency], atol=1e-3)


@pytest.mark.parametrize("colour", ["white", "red"])
def test_the_error_bars_of_a_tone_match_its_errors(colour):
    tone, ratios = 2 * np.cos(2 * np.pi * 0.3127 * np.arange(256)), []
    for seed in range(20):
        white = np.random.default_rng(seed).standard_normal(256)
        parts = alone(tone + (white if colour == "white" else coloured(colour, seed)))
        np.testing.assert_allclose(parts.std.components["signal"], parts.std.signal)
        assert np.all(parts.std.coef[parts.coef != 0] > 0)
        ratios.append(np.mean(((parts.signal - tone) / parts.std.signal) ** 2))
    assert 0.5 < np.median(ratios) < 1.4


def test_a_row_of_close_tones_is_not_taken_for_noise():
    frequencies, rng = (20.3 + 2.6 * np.arange(7)) / 256, np.random.default_rng(0)
    row = np.cos(2 * np.pi * (np.outer(np.arange(256), frequencies) + rng.random(7))).sum(1)
    parts = alone(5 * row + rng.standard_normal(256))
    np.testing.assert_allclose(parts.frequencies["signal"], frequencies, atol=2e-4)


def nights(seed):
    """Julian dates in two seasons, out of order and with one of them twice."""
    rng = np.random.default_rng(seed)
    days = np.r_[0, 499, rng.choice(np.r_[1:135, 365:499], 77, replace=False)]
    times = rng.permutation(2_459_000.6 + days + rng.uniform(-0.1, 0.1, 79))
    return np.append(times, times[5])


def periods(times, frequencies, amplitudes, seed):
    noise = SIGMA * np.random.default_rng(seed).standard_normal(len(times))
    clean = 15 + np.cos(2 * np.pi * np.outer(times - times[0], frequencies) + 1) @ amplitudes
    y, block = (clean + noise).astype(np.float32), jd.Tones(times=times, band=(0.02, 1.6))
    return clean, y, jd.separate(None, y, block, sigma=SIGMA)


@pytest.mark.parametrize(
    ("seed", "frequency"), [(0, 0.0713), (1, 0.4931), (2, 0.9812), (3, 1.4377)]
)
def test_an_uneven_series_has_the_peak_of_lomb_and_scargle(seed, frequency):
    times = nights(seed)
    clean, y, parts = periods(times, [frequency], [0.3], seed)
    near = frequency + np.linspace(-1e-4, 1e-4, 2001)
    power = lombscargle(times - times[0], y.astype(float), 2 * np.pi * near, floating_mean=True)
    assert parts.ok and parts.signal.dtype == np.float32
    np.testing.assert_allclose(parts.frequencies["signal"], [near[np.argmax(power)]], atol=1e-6)
    assert np.sqrt(np.mean((parts.signal - clean) ** 2)) < SIGMA / 2


def test_close_tones_in_an_uneven_series_are_told_apart_and_an_offset_is_no_tone():
    parts = periods(nights(0), [0.3117, 0.3129], [0.5, 0.4], 0)[2]
    np.testing.assert_allclose(parts.frequencies["signal"], [0.3117, 0.3129], atol=1e-4)
    parts = periods(nights(0), [], [], 0)[2]
    assert parts.frequencies["signal"].size == 0
    np.testing.assert_allclose(parts.signal, 15, atol=SIGMA / 2)


def test_blocks_with_different_times_are_refused():
    blocks = {"even": jd.Tones(80), "uneven": jd.Tones(times=nights(0), band=(0, 1))}
    with pytest.raises(ValueError, match="'even' and 'uneven' differ in their times"):
        jd.separate(None, np.ones(80), jd.Dictionary(blocks))
