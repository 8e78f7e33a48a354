"""Signals as they come: channels, missing samples, and real signals in complex measurements."""

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import fft

import jaxdantzig as jd
from jaxdantzig import plots
from jaxdantzig.operators.sensing.real_parts import RealParts
from jaxdantzig.separation.channels import Layout

SHAPE, SIGMA = (8, 12), 0.01
B = jd.DCT(SHAPE)
pytestmark = pytest.mark.filterwarnings("error::jaxdantzig.ConvergenceWarning")


def picture(seed):
    coef = np.zeros(96)
    coef[np.random.default_rng(seed).choice(96, 4, replace=False)] = [9, -7, 5, 8]
    return fft.idctn(coef.reshape(SHAPE), norm="ortho")


COLOUR = np.stack([picture(seed) for seed in range(3)], -1)


def test_colours_with_their_own_holes_and_noise_need_no_sigma():
    rng, levels = np.random.default_rng(0), np.array([0.002, 0.01, 0.05])
    seen = rng.random(COLOUR.shape) < [0.9, 0.5, 0.7]
    y = np.where(seen, COLOUR + levels * rng.normal(size=COLOUR.shape), np.nan)
    parts = jd.separate(None, y, B, observed=seen)
    assert parts.ok.shape == () and parts.ok and parts.coef.shape == (3, 96)
    np.testing.assert_allclose(parts.sigma, levels, rtol=0.25)
    assert (np.abs(parts.signal - COLOUR).max(axis=(0, 1)) < 1.5 * levels).all()
    np.testing.assert_allclose(parts.residual, np.where(seen, y - parts.signal, 0), atol=1e-12)
    shown = np.sqrt(np.nanmean((y - parts.signal) ** 2, axis=(0, 1)))
    assert f"residual: {shown[0]:.3g} to {shown[2]:.3g} rms" in repr(parts)
    masked = jd.separate(None, np.ma.masked_invalid(y), B, observed=seen)
    np.testing.assert_array_equal(masked.signal, parts.signal)
    figure = plots.components(parts, truth={"signal": COLOUR})
    assert [ax.images[0].get_array().shape for ax in figure.axes[:2]] == [COLOUR.shape] * 2
    pyplot.close(figure)


def test_k_space_of_real_channels_is_fitted_by_real_least_squares():
    rng, levels = np.random.default_rng(1), np.array([SIGMA, 2 * SIGMA])
    truth, seen = np.stack([picture(4), picture(5)]), rng.random(SHAPE) < 0.8
    z = rng.normal(size=(2, *SHAPE, 2)) @ [1, 1j] * levels[:, None, None] / np.sqrt(2)
    y = fft.fft2(truth, norm="ortho") + z
    parts = jd.separate(
        jd.Fourier(SHAPE).H,
        y,
        B,
        sigma=levels,
        observed=seen,
        real=True,
        refit="prune",
        channel_axis=0,
    )
    assert parts.ok and parts.signal.dtype == np.float64
    np.testing.assert_allclose(parts.sigma, levels)
    atoms = fft.idctn(np.eye(96).reshape(96, *SHAPE), axes=(1, 2), norm="ortho")
    for k in range(2):
        used = atoms[np.asarray(parts.coef[k]) != 0]
        M, data = fft.fft2(used, norm="ortho")[:, seen].T, y[k][seen]
        fit = np.linalg.lstsq(np.vstack([M.real, M.imag]), np.r_[data.real, data.imag])[0]
        np.testing.assert_allclose(parts.signal[k], np.tensordot(fit, used, 1), atol=1e-7)
    assert np.abs(parts.signal - truth).max() < 4 * SIGMA
    left = (y - fft.fft2(np.asarray(parts.signal), norm="ortho")) * seen
    np.testing.assert_allclose(parts.residual, left, atol=1e-12)


def test_real_parts_is_the_stacked_matrix():
    op, matrix = RealParts(jd.Fourier(6).H), fft.fft(np.eye(6), norm="ortho")
    np.testing.assert_allclose(op.to_dense(), np.vstack([matrix.real, matrix.imag]), atol=1e-14)
    assert jd.dot_test(op) and not op.is_complex


@pytest.mark.parametrize(
    ("X", "shape", "options", "signal", "coef"),
    [
        (None, (3, *SHAPE), {}, (3, *SHAPE), (3, 96)),
        (
            np.ones((20, 96), complex),
            (20, 1),
            {"channel_axis": 1, "real": True},
            (*SHAPE, 1),
            (1, 96),
        ),
    ],
)
def test_the_channels_stay_where_they_were(X, shape, options, signal, coef):
    def run(y):
        return jd.separate(X, y, B, sigma=1.0, method=jd.POA(), refit="none", **options)

    parts = jax.eval_shape(run, np.ones(shape))
    assert (parts.signal.shape, parts.residual.shape, parts.coef.shape) == (signal, shape, coef)
    assert parts.signal.dtype == np.float64


def test_a_layout_gives_back_what_it_took():
    layout = Layout.along(COLOUR.shape, 2)
    np.testing.assert_array_equal(layout.rows(COLOUR)[1], COLOUR[..., 1])
    np.testing.assert_array_equal(layout.restored(layout.rows(COLOUR)), COLOUR)


@pytest.mark.parametrize(
    ("X", "y", "options", "message"),
    [
        (None, np.ones((*SHAPE, 9)), {}, "channel_axis=-1.*vmap.*in_axes=2"),
        (None, np.ones((12, 8, 3)), {}, r"for signals of shape \(8, 12\).*colours"),
        (jd.Mask([1, 2, 3, 4], 96), np.ones((4, 3)), {}, "channel_axis"),
        (jd.Mask([1, 2], 96), COLOUR, {"channel_axis": -1}, "only the 2 observed.*observed=mask"),
        (None, COLOUR, {"channel_axis": 1}, "the first or the last"),
        (None, COLOUR, {"channel_axis": "last"}, "must be an integer"),
        (None, COLOUR, {"sigma": [1, 2]}, "sigma has 2 entries, but y has 3 channels"),
        (None, COLOUR, {"sigma": [1, 2, -1]}, "sigma must not be negative"),
        (None, COLOUR * np.nan, {}, r"observed=np.isfinite\(y\)"),
        (None, COLOUR * np.nan, {"observed": np.ones(SHAPE, bool)}, "y must be finite"),
        (None, np.ma.masked_less(COLOUR, 0), {}, "observed=~y.mask"),
        (None, COLOUR, {"observed": np.ones(SHAPE, int)}, "a boolean for each"),
        (None, COLOUR, {"observed": np.ones(SHAPE[::-1], bool)}, "a boolean for each"),
        (None, COLOUR, {"observed": COLOUR < [9, 9, -9]}, "every sample of a channel"),
        (None, COLOUR, {"real": "yes"}, "real must be True or False"),
    ],
)
def test_bad_input(X, y, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jd.separate(X, y, B, **options)


def test_a_real_signal_needs_conjugate_pairs():
    with pytest.raises(ValueError, match="conjugate pairs"):
        jd.separate(None, np.ones(8), jd.Fourier(8).columns([1, 2]), real=True)
