"""Tones in unevenly timed series."""

import jax
import numpy as np
import pytest
from scipy.signal import lombscargle

import jaxdantzig as jd
from jaxdantzig.support import eager

SIGMA = 0.02
# Hundreds of searches run here, which unoptimised code would take minutes for.
pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("error::jaxdantzig.ConvergenceWarning"),
]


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
@pytest.mark.slow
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


def test_series_of_near_lengths_and_spans_share_a_program():
    periods(nights(0), [0.3], [0.3], 0)
    programs = set(eager._programs)
    for times in (nights(1)[:66], 1.1 * nights(2)[:75], 0.8 * nights(3)):
        clean, _, parts = periods(times, [0.3], [0.3], 0)
        np.testing.assert_allclose(parts.frequencies["signal"], [0.3], atol=1e-4)
        np.testing.assert_allclose(parts.signal, clean, atol=SIGMA)
    assert set(eager._programs) == programs


@pytest.mark.slow
def test_padding_changes_nothing():
    _, y, padded = periods(nights(0), [0.3117, 0.9], [0.5, 0.2], 0)
    block = jd.Tones(times=nights(0), band=(0.02, 1.6))
    plain = jax.jit(lambda B: jd.separate(None, y, B, sigma=SIGMA))(block)
    np.testing.assert_allclose(padded.frequencies["signal"], plain.frequencies["signal"][:2], 1e-6)
    for name in ("signal", "residual", "coef"):
        np.testing.assert_allclose(getattr(padded, name), getattr(plain, name), 1e-4, 1e-4)
    assert padded.observed is None and np.std(block @ padded.coef - padded.signal) < 0.1


@pytest.mark.slow
def test_one_precise_sample_makes_up_no_tone_and_hides_none():
    times, errors = np.random.default_rng(0).uniform(0, 100, 200), np.ones(200)
    errors[57], block = 1 / 30, jd.Tones(times=times, band=(0.01, 1))

    def found(seed, amplitude):
        y = amplitude * np.sin(2 * times) + errors * np.random.default_rng(seed).normal(size=200)
        return jd.separate(None, y, block, sample_sigma=errors).frequencies["signal"]

    assert sum(len(found(seed, 0)) for seed in range(20)) <= 1
    np.testing.assert_allclose(found(0, 1.5), [1 / np.pi], atol=1e-3)


def test_a_sawtooth_has_its_period_and_its_harmonic():
    for seed in range(5):
        times, rng = nights(seed), np.random.default_rng(seed)
        y = np.interp(0.6173 * times % 1, [0, 0.2, 1], [1, 0, 1]) + rng.normal(0, SIGMA, 80)
        parts = jd.separate(
            None, np.float32(y), jd.Tones(times=times, band=(0.02, 1.6)), sigma=SIGMA * 4
        )
        order = np.argsort(-parts.amplitudes["signal"])
        np.testing.assert_allclose(parts.frequencies["signal"][order[:2]], [0.6173, 1.2346], 1e-3)
