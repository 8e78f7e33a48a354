"""Signals that ride on a large offset, as raw recordings and pictures do."""

import warnings

import numpy as np
import pytest
import pywt

import jaxdantzig as jd

P = 512
Z = np.random.default_rng(0).standard_normal(P)
WAVELETS = jd.StationaryWavelet(P, "sym4", 5)


def rms(v):
    return np.sqrt(np.mean(np.abs(np.asarray(v)) ** 2))


@pytest.mark.filterwarnings("ignore:y is so large beside sigma")
@pytest.mark.parametrize("B", [WAVELETS, jd.Gabor(P, 32)])
@pytest.mark.slow
def test_an_offset_changes_neither_the_error_nor_the_estimate_of_sigma(B):
    for offset in (0, 1e6):
        clean = offset + 300 * np.sin(np.arange(P) / 30)
        parts = jd.separate(None, np.float32(clean + 50 * Z), B)
        assert parts.ok and 44 < parts.sigma < 56 and rms(parts.signal - clean) < 25
        assert rms(B @ parts.coef - parts.signal) < 1
    assert parts.solution.status == jd.Status.ROUGH and not parts.solution.converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.slow
def test_a_raw_recording_gives_the_result_of_a_centred_one(dtype):
    ecg = pywt.data.ecg()[:P]
    for y in (ecg, ecg + 8 * Z):
        centred, raw = (jd.separate(None, dtype(y + offset), WAVELETS) for offset in (0, 1024))
        assert raw.ok and float(raw.sigma) == pytest.approx(float(centred.sigma), rel=0.15)
        assert rms(raw.signal - 1024 - centred.signal) < 0.3 * raw.sigma
        assert abs(np.mean(raw.signal) - 1024 - np.mean(y)) < 0.1
        assert rms(raw.signal - 1024 - ecg) < (2 if y is ecg else 0.6 * 8)
    assert 0.85 * 8 < raw.sigma < 1.15 * 8


def test_single_precision_says_when_an_offset_may_hide_a_click():
    B = jd.Dictionary(level=jd.DCT(256), clicks=jd.Identity(256))
    is_click = np.arange(256) == 40
    y = 0.5 * is_click + 0.02 * Z[:256]
    with pytest.warns(RuntimeWarning, match="float32 may have lost"):
        jd.separate(None, np.float32(y + 2e4), B, sigma=0.02)
    # Least squares on a constant and that one spike.
    level = np.mean(y[~is_click])
    with warnings.catch_warnings(action="error"):
        for offset, dtype in ((2e4, np.float64), (10, np.float32)):
            found = jd.separate(None, dtype(y + offset), B, sigma=0.02).components
            assert np.flatnonzero(found["clicks"]).tolist() == [40]
            assert abs(found["clicks"][40] - (y[40] - level)) < 1e-4
            np.testing.assert_allclose(found["level"], offset + level, rtol=0, atol=1e-4)
        constant = jd.separate(None, np.full(256, 2e4, np.float32), B, sigma=1e-6)
    assert constant.ok and not constant.components["clicks"].any()
    np.testing.assert_allclose(constant.signal, 2e4, rtol=1e-6)


@pytest.mark.slow
def test_a_long_gap_falls_back_on_its_neighbours_and_not_on_the_mean():
    t = np.arange(P)
    clean, seen = 100 * np.tanh((t - 256) / 20), (t > 60) & (abs(t - 400) > 40)
    parts = jd.separate(None, np.where(seen, clean + Z, np.nan), WAVELETS, sigma=1, observed=seen)
    assert parts.ok and rms((parts.signal - clean)[abs(t - 400) <= 40]) < 2
    assert rms(WAVELETS @ parts.coef - parts.signal) < 1e-6
