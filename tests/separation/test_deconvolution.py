"""What the user gets from a blurred train of spikes, and from a sloping spectrum."""

import jax
import numpy as np
import pytest
from scipy import signal

import jaxdantzig as jd


def blur(kernel, v):
    return jax.scipy.signal.fftconvolve(v, kernel, "same")


@pytest.mark.optimised
@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.slow
def test_blurred_spikes_come_back_one_sample_wide(as_function):
    p, rng, t = 2**16, np.random.default_rng(0), np.arange(-128, 129) / 6
    kernel = (1 - t**2) * np.exp(-(t**2) / 2)
    at, spikes = 1600 * np.arange(40) + rng.integers(500, 1000, 40), np.zeros(p)
    spikes[at] = rng.uniform(1, 2, 40)
    y = signal.convolve(spikes, kernel, "same") + 0.01 * rng.standard_normal(p)
    X = (
        jd.FunctionOperator(blur, (p, p), params=kernel)
        if as_function
        else jd.Convolution(kernel, p)
    )
    coef = jd.separate(X, y, sigma=0.01).coef
    assert np.flatnonzero(np.abs(coef) > 0.02).tolist() == at.tolist()


@pytest.mark.parametrize("build", [jd.Wavelet, jd.StationaryWavelet])
@pytest.mark.slow
def test_a_sloping_spectrum_has_no_false_spikes_at_its_ends(build):
    p, at = 300, [70, 150, 220]
    t = np.linspace(0, 1, p)
    y = (
        2
        + 10 * t
        + np.exp(-(((t - 0.4) / 0.1) ** 2))
        + 0.02 * np.random.default_rng(0).normal(size=p)
    )
    y[at] += 3
    B = jd.Dictionary(baseline=build(p, "sym4", 4, boundary="cut"), spikes=jd.Identity(p))
    parts = jd.separate(None, y, B, sigma=0.02)
    spikes = parts.components["spikes"]
    np.testing.assert_allclose(B @ parts.coef, parts.signal, atol=0.01)
    assert np.abs(np.r_[spikes[:20], spikes[-20:]]).max() < 0.1
    assert np.flatnonzero(np.abs(spikes) > 1).tolist() == at


def test_a_long_row_of_blurred_spikes_keeps_its_heights():
    spikes, kernel = np.zeros(9000), np.exp(-0.5 * (np.arange(-15, 16) / 3) ** 2)
    spikes[75::150] = 1
    for seed in range(4):
        noise = 0.02 * np.random.default_rng(seed).standard_normal(9000)
        y = np.convolve(spikes, kernel, "same") + noise
        parts = jd.separate(jd.Convolution(kernel, 9000), y, sigma=0.02)
        assert parts.ok
        np.testing.assert_allclose(parts.coef, spikes, atol=0.05)
