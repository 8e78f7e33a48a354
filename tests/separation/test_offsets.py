"""Signals that ride on a large offset, as raw recordings and pictures do."""

import warnings

import numpy as np
import pytest
import pywt

import jaxdantzig as jd


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_offset_in_a_redundant_frame_does_not_pass_for_noise(dtype):
    y = (pywt.data.ecg() + 1024).astype(dtype)
    parts = jd.separate(None, y, jd.StationaryWavelet(1024, "sym4", levels=5))
    assert parts.ok and parts.sigma < y.std()
    assert np.linalg.norm(parts.signal - y) < 0.25 * np.linalg.norm(y - y.mean())


def test_single_precision_says_when_an_offset_may_hide_a_click():
    B = jd.Dictionary(level=jd.DCT(256), clicks=jd.Identity(256))
    y = 0.5 * (np.arange(256) == 40) + 0.02 * np.random.default_rng(0).standard_normal(256)
    with pytest.warns(RuntimeWarning, match="float32 may have lost"):
        jd.separate(None, (y + 2e4).astype(np.float32), B, sigma=0.02)
    with warnings.catch_warnings(action="error"):
        for data in (y + 2e4, (y + 10).astype(np.float32)):
            clicks = jd.separate(None, data, B, sigma=0.02).components["clicks"]
            assert np.flatnonzero(clicks).tolist() == [40]
        assert jd.separate(None, np.full(256, 2e4, np.float32), B, sigma=1e-6).ok
