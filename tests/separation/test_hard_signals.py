"""What the plain call returns for signals that are not sparse in their atoms, in float32."""

import numpy as np
import pytest
import pywt
import scipy.ndimage

import jaxdantzig as jd
from tests.cases import least_squares_on

T = np.arange(512)
Z = np.random.default_rng(0).standard_normal(512)

pytestmark = pytest.mark.filterwarnings("ignore:y is so large beside sigma")


def rms(v):
    return np.sqrt(np.mean(np.abs(np.asarray(v)) ** 2))


def single(*arrays):
    return [np.float32(a) if isinstance(a, np.ndarray) else a for a in arrays]


def steps():
    return 5 * np.exp(-T / 60) * np.sin(T), np.tril(np.ones((512, 512)))


def bumps_on_a_baseline():
    return 1000 + np.sin(T / 9), np.exp(-0.5 * ((T[:, None] - T) / 4) ** 2)


def redundant_cosines():
    clean = np.cos(np.outer(T, [0.2, 0.9, 1.7, 2.6]) + 1).sum(1)
    return clean, np.cos(np.pi * np.outer(T + 0.5, np.arange(2048)) / 2048)


@pytest.mark.parametrize(
    ("case", "sigma"),
    [
        (steps, 0.01),
        (steps, None),
        (bumps_on_a_baseline, 0.01),
        (bumps_on_a_baseline, None),
        (redundant_cosines, 0.01),
    ],
)
def test_coherent_atoms_leave_no_more_than_the_noise(case, sigma):
    clean, B = case()
    parts = jd.separate(None, *single(clean + 0.01 * Z, B), sigma=sigma)
    assert parts.ok and 0.007 < parts.sigma < 0.016
    assert rms(parts.signal - clean) < 0.011


@pytest.mark.parametrize("mean", [10, 100])
@pytest.mark.parametrize("seed", range(4))
def test_the_search_for_sigma_finds_nearly_parallel_atoms_that_cancel(mean, seed):
    rng, truth = np.random.default_rng(seed), np.r_[4, -4, -4, np.zeros(57)]
    X = mean + rng.standard_normal((50, 60))
    y = X @ truth + rng.standard_normal(50)
    parts = jd.separate(*single(X, y))
    assert parts.ok and 0.7 < parts.sigma < 1.3
    np.testing.assert_allclose(parts.coef, least_squares_on(X, y, truth != 0), atol=0.05)


def test_more_atoms_than_half_the_measurements():
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((200, 220)) / np.sqrt(200), np.zeros(220)
    truth[:120] = rng.choice([-1, 1], 120)
    y = X @ truth + 0.01 * Z[:200]
    parts = jd.separate(*single(X, y), sigma=0.01)
    np.testing.assert_allclose(parts.coef, least_squares_on(X, y, truth != 0), atol=1e-4)


def test_a_slightly_wrong_positive_model():
    decay = lambda rate: np.tril(rate ** (T[:, None] - T).clip(0))  # noqa: E731
    y = decay(0.92) @ (T % 40 == 5) + 0.05 * Z
    parts = jd.separate(*single(decay(0.95), y), sigma=0.05, positive=True)
    assert parts.ok and parts.signal.min() >= 0
    np.testing.assert_array_equal(parts.signal > 0.2, T % 40 == 5)


@pytest.mark.slow
def test_pictures_beat_zero_filling_and_the_best_linear_filter():
    picture, rng = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3)), np.random.default_rng(0)
    B, noise = jd.StationaryWavelet((64, 64), "haar", 3), rng.standard_normal((64, 64))
    frequencies = np.fft.fftfreq(64, 1 / 64)
    angles = np.arange(12)[:, None, None] * np.pi / 12
    offsets = frequencies[:, None] * np.cos(angles) - frequencies[None] * np.sin(angles)
    radial = np.abs(offsets).min(0) <= 0.5
    X = jd.Mask(radial) @ jd.Fourier((64, 64)).H
    y = np.complex64(np.fft.fft2(picture + noise, norm="ortho")[radial])
    assert rms(jd.separate(X, y, B, sigma=1).signal - picture) < 0.9 * rms(
        X.H @ y - picture.ravel()
    )

    kernel = np.outer(*[scipy.ndimage.gaussian_filter1d(np.eye(9)[4], 1.2)] * 2)
    for taps, sigma in ((kernel, 2), (np.outer(*np.eye(9)[[4, 4]]), 20)):
        y = scipy.ndimage.convolve(picture, taps, mode="wrap") + sigma * noise
        X = jd.Convolution(np.float32(taps), (64, 64), "periodic")
        ours = jd.separate(X, np.float32(y), B, sigma=sigma).signal
        gain = np.fft.fft2(np.roll(np.pad(taps, (0, 55)), (-4, -4), (0, 1))).real
        roughness = np.add.outer(*[np.sin(np.pi * frequencies / 64) ** 2] * 2)
        spectra = (gain * np.fft.fft2(y) / (gain**2 + 2.0**k * roughness) for k in range(-10, 4))
        assert rms(ours - picture) < min(rms(np.fft.ifft2(s) - picture) for s in spectra)


@pytest.mark.parametrize("scale", [1e-17, 1e20])
@pytest.mark.slow
def test_the_answer_scales_with_float32_data_near_the_ends_of_its_range(scale):
    t = np.arange(64)
    y = np.sin(0.9 * t) + 3.0 * (t == 20) + 0.01 * Z[:64]
    B = jd.Dictionary(hum=jd.Tones(64), clicks=jd.Identity(64))
    usual, scaled = (jd.separate(None, np.float32(unit * y), B) for unit in (1, scale))
    assert usual.ok and scaled.ok
    np.testing.assert_allclose(scaled.signal / scale, usual.signal, atol=1e-3)
    np.testing.assert_allclose(scaled.sigma / scale, usual.sigma, rtol=0.02)
    np.testing.assert_allclose(scaled.frequencies["hum"], [0.9 / (2 * np.pi)], atol=1e-4)
    np.testing.assert_allclose(scaled.amplitudes["hum"] / scale, [1], atol=0.01)


def test_blurred_spikes_come_back_one_sample_wide():
    rng, taps = np.random.default_rng(0), np.arange(-64, 65)
    spikes = np.zeros(4096)
    spikes[np.arange(10) * 400 + rng.integers(100, 300, 10)] = 1 + rng.random(10)
    kernel = np.exp(-0.5 * (taps / 4) ** 2)
    y = np.convolve(spikes, kernel, "same") + 0.01 * rng.standard_normal(4096)
    parts = jd.separate(jd.Convolution(np.float32(kernel), 4096), np.float32(y), sigma=0.01)
    np.testing.assert_array_equal(parts.signal != 0, spikes != 0)


@pytest.mark.slow
def test_few_levels_of_wavelets_invent_nothing_between_lines_of_k_space():
    picture, rng = pywt.data.camera().reshape(64, 8, 64, 8).mean((1, 3)), np.random.default_rng(0)
    for power in (0.5, 1):
        chance, mask = (
            (1e-3 + np.abs(np.fft.fftfreq(64, 1 / 64))) ** -power,
            np.zeros((64, 64), bool),
        )
        mask[rng.choice(64, 20, replace=False, p=chance / chance.sum())] = True
        X = jd.Mask(mask) @ jd.Fourier((64, 64)).H
        y = np.complex64(np.fft.fft2(picture + rng.standard_normal((64, 64)), norm="ortho")[mask])
        signal = jd.separate(X, y, jd.StationaryWavelet((64, 64), "db2", 2), sigma=1).signal
        assert rms(signal - picture) < rms(X.H @ y - picture.ravel())
