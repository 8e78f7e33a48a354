"""`fill_gaps`, against a dense solve of its own definition and on a recording."""

import jax
import numpy as np
import pytest
import pywt
from scipy.ndimage import convolve1d

import jaxdantzig as jd


def most_likely(x, seen, frames):
    form = 0
    for frame in frames:
        atoms = np.asarray(frame.to_dense())
        power = np.abs(x.ravel() @ atoms.conj()).reshape(frame.layout) ** 2
        for axis in range(power.ndim):
            power = convolve1d(power, [0.25, 0.5, 0.25], axis, mode=("nearest", "wrap")[axis % 2])
        form = form + atoms / power.ravel() @ atoms.conj().T
    form, seen, filled = form if np.iscomplexobj(x) else form.real, seen.ravel(), x.ravel().copy()
    filled[~seen] = np.linalg.solve(form[~seen][:, ~seen], -form[~seen][:, seen] @ filled[seen])
    return filled.reshape(x.shape)


@pytest.mark.parametrize(
    ("shape", "windows", "dtype"),
    [((101,), (32, 8), float), ((64,), (16,), complex), ((9, 12), (4,), float)],
    ids=["two windows", "complex", "picture"],
)
def test_it_solves_the_gaussian_model(shape, windows, dtype):
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.standard_normal((*shape, 2)) @ [1, 1j if dtype is complex else 0], axis=0)
    seen, frames = rng.random(shape) > 0.3, [jd.Gabor(shape, window) for window in windows]
    B = jd.Dictionary({"spikes": jd.Identity(shape)} | {f"f{k}": f for k, f in enumerate(frames)})
    filled = np.asarray(jd.fill_gaps(x, seen, B))
    np.testing.assert_array_equal(filled[seen], x[seen])
    np.testing.assert_allclose(filled, most_likely(x, seen, frames), atol=5e-3)


def test_it_improves_a_recording_in_single_precision_at_any_scale():
    truth = pywt.data.ecg().astype(np.float32)
    seen, B = np.random.default_rng(0).random(1024) > 0.3, jd.Gabor(1024, 64)
    first = np.where(seen, truth, np.interp(np.arange(1024), np.flatnonzero(seen), truth[seen]))
    for scale in (1, 1e-25, 1e25):
        filled = jd.fill_gaps((scale * first).astype(np.float32), seen, B)
        assert filled.dtype == np.float32
        assert np.linalg.norm(filled / scale - truth) < 0.8 * np.linalg.norm(first - truth)


def test_channels_silence_and_no_gap_under_jit():
    rng, B = np.random.default_rng(1), jd.Gabor(101, 32)
    x, seen = rng.standard_normal((101, 3)) * [1, 0, 1], rng.random((101, 3)) > [0.3, 0.3, -1]
    filled = jax.jit(jd.fill_gaps)(x, seen, B)
    np.testing.assert_allclose(filled[:, 0], most_likely(x[:, 0], seen[:, 0], [B]), atol=5e-3)
    np.testing.assert_array_equal(filled[:, 1:], x[:, 1:])
    shared = jd.fill_gaps(x.T, seen[:, 0], B, channel_axis=0)
    np.testing.assert_allclose(shared[0], filled[:, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("signal", "observed", "B", "message"),
    [
        (np.ones(8), np.ones(8, bool), jd.DCT(8), "must have a Gabor block"),
        (np.ones(9), np.ones(9, bool), jd.Gabor(8, 4), r"pass Gabor\(len"),
        (np.ones(8), np.ones(8), jd.Gabor(8, 4), "a boolean for each sample"),
        (np.r_[np.nan, 1:8], np.arange(8) > 0, jd.Gabor(8, 4), "the first estimate"),
    ],
)
def test_bad_input_is_named(signal, observed, B, message):
    with pytest.raises(ValueError, match=message):
        jd.fill_gaps(signal, observed, B)
