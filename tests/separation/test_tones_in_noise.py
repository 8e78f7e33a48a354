"""Which peaks of a spectrum are tones. The tests share one compilation."""

import re
import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxdantzig as jd

# Hundreds of searches run here, which unoptimised code would take minutes for.
pytestmark = [
    pytest.mark.optimised,
    pytest.mark.filterwarnings("error::jaxdantzig.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore:A broad peak"),
]
COLOURS = {"red": [1, -0.9], "blue": [1, 0.9], "walk": [1, -1], "resonant": [1, -0.9, 0.81]}


def coloured(colour, seed, p=256):
    noise = lfilter([1], COLOURS[colour], np.random.default_rng(seed).standard_normal(p))
    return noise / np.sqrt(np.mean(noise**2))


def alone(y):
    return jd.separate(
        None, y.astype(np.float32), jd.Tones(len(y), max_tones=8), sigma=1.0, error_bars=True
    )


@pytest.mark.slow
def test_coloured_noise_holds_no_tones():
    found = [alone(coloured(colour, seed)) for colour in COLOURS for seed in range(10)]
    assert sum(parts.frequencies["signal"].size > 0 for parts in found) <= 2
    assert sum(np.linalg.norm(parts.signal) > 0 for parts in found) <= 4


@pytest.mark.parametrize("colour", COLOURS)
@pytest.mark.slow
def test_a_tone_needs_to_stand_only_above_the_noise_beside_it(colour):
    # At this frequency all the colours are quiet, and the tone is under white noise's threshold.
    frequency = 0.1013 if colour == "blue" else 0.4013
    parts = alone(coloured(colour, 0) + 0.35 * np.cos(2 * np.pi * frequency * np.arange(256)))
    np.testing.assert_allclose(parts.frequencies["signal"], [frequency], atol=1e-3)


@pytest.mark.slow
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


def test_tones_beyond_every_place_stay_in_the_component():
    rng, frequencies = np.random.default_rng(0), (4.3 + 6.1 * np.arange(20)) / 256
    row = 30 * np.cos(2 * np.pi * (np.outer(np.arange(256), frequencies) + rng.random(20))).sum(1)
    parts = alone(row + rng.standard_normal(256))
    assert parts.ok and len(parts.frequencies["signal"]) == 8
    assert np.sqrt(np.mean((parts.signal - row) ** 2)) < 1


@pytest.mark.slow
def test_a_cycle_that_wanders_is_never_dropped_in_silence():
    def told(y):
        with warnings.catch_warnings(record=True, action="always") as caught:
            parts = alone(y / y.std())
        texts = " ".join(str(warning.message) for warning in caught)
        places = re.findall(r"broad peak .* frequency (\S+) .* left as noise", texts)
        assert parts.ok
        return list(map(float, places)), parts.frequencies["signal"].tolist()

    # The peak is four bins wide, so that now and then it is as sharp as a tone.
    poles = [1, -1.9 * np.cos(2 * np.pi / 8), 0.95**2]
    found = [told(lfilter([1], poles, coloured("blue", seed))) for seed in range(8)]
    for places, tones in found:
        assert places + tones and np.allclose(places + tones, 1 / 8, atol=0.01)
    assert sum(len(places) for places, _ in found) >= 6
    assert told(coloured("red", 0)) == ([], [])
