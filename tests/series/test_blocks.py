"""The four blocks as operators, and in `separate` with other blocks and a sensing matrix."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdantzig as jd
from jaxdantzig.operators.sensing.gaps import Gaps
from jaxdantzig.series import atoms, peaks
from jaxdantzig.series.model import build_model
from jaxdantzig.series.noise import Chain, term_weights
from tests.series.cases import TRUTH, N, T, bell, listed, noise, rms

P = 601
X = np.arange(P)
SPECTRUM = jd.Dictionary(baseline=jd.Trend(P), peaks=jd.Peaks(P, (3, 40)))


def test_steps_and_peaks_are_the_matrices_that_they_claim():
    block = jd.Peaks(30, (1.5, 2.5))
    bells = np.stack([bell(30, centre, w) for w in block.ladder for centre in range(30)], axis=1)
    for op, matrix in ((jd.Steps(30), np.tri(30)), (block, bells)):
        u, v = noise(n=30), noise(n=matrix.shape[1])
        np.testing.assert_allclose(op @ v, matrix @ v, atol=1e-10)
        np.testing.assert_allclose(u @ op, u @ matrix, atol=1e-10)
        np.testing.assert_allclose(jax.jit(op.energies)(u**2), u**2 @ matrix**2, atol=1e-10)


def test_a_peak_has_the_shape_of_scipy_and_the_tangents_of_finite_differences():
    def columns(values):
        return peaks.columns([SPECTRUM.blocks[1]], peaks.Forms(values, None))

    tail, width = 12.0, np.hypot(8, 12)
    forms = np.array([[200 + tail, np.log(width), (tail / width) ** 3, 0], [300.3, 2, -0.2, 0.3]])
    shape, *tangents = jax.jit(columns)(forms)
    area = np.sqrt(2 * np.pi) * width
    np.testing.assert_allclose(shape[0] / area, stats.exponnorm.pdf(X, 1.5, 200, 8), atol=1e-10)
    for tangent, step in zip(tangents, 1e-6 * np.diag([np.exp(2), 1, 1, 1]), strict=True):
        change = jax.jit(columns)(forms + step)[0] - shape
        np.testing.assert_allclose(tangent[1], change[1] / 1e-6, atol=1e-4)


def test_the_precision_of_the_noise_inverts_the_covariance_across_single_gaps():
    at, rho = np.array([0, 1, 3, 4, 5, 7, 9, 10]), 0.7
    covariance = rho ** np.abs(at[:, None] - at) / (1 - rho**2)

    @jax.jit
    def precision(seen):
        chain = Chain.of(Gaps(seen), float, is_white=False)
        return chain.weigh(np.eye(12), term_weights(rho)), chain.log_determinant(rho)

    W, volume = precision(np.isin(np.arange(12), at))
    np.testing.assert_allclose(np.asarray(W)[np.ix_(at, at)], np.linalg.inv(covariance), atol=1e-12)
    np.testing.assert_allclose(volume, -np.linalg.slogdet(covariance)[1])


def test_a_step_that_a_spike_mends_is_respelled():
    B = jd.Dictionary(steps=jd.Steps(N), spikes=jd.Identity(N))
    known = atoms.Rules(np.ones(2 * N), np.zeros(2 * N, bool))
    given = np.array([20, N + 20, 50, N + 49, 80, 81, 110, N + 110, -1])
    sizes = np.array([3, -3.2, 2, 1.8, 4, -4.1, 3, 5, 0])
    number = jax.jit(atoms.respelled)(build_model(B, N, 9, float), known, given, sizes)
    assert number.tolist() == [21, N + 20, 49, N + 49, N + 80, 81, 110, N + 110, -1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("baseline", "truth"),
    [
        (400 + 0 * X, [1500 * bell(P, 200, 16)]),
        (20 + 15 * np.exp(-X / 400), [5 * bell(P, 150, 10)]),
        (50 + 0.05 * X, [1e5 * stats.exponnorm.pdf(X, 1, 190, 15)]),
        (20 + 3 * np.sin(X / 150), [29 * bell(P, 198, 10), 36 * bell(P, 236, 10)]),
        (20 + 3 * np.sin(X / 150), [40 / (1 + ((X - 300) / 7) ** 2)]),
    ],
    ids=["tall", "faint", "tailing", "overlapping", "Lorentzian"],
)
def test_peaks_have_their_areas_and_leave_the_baseline(baseline, truth):
    y = np.float32(baseline + sum(truth) + noise(n=P))
    parts = jd.separate(None, y, SPECTRUM, error_bars=True)
    events, areas = parts.events(), np.sum(truth, axis=1)
    assert parts.ok and len(events) == len(truth) and parts.components["peaks"].min() >= 0
    np.testing.assert_allclose(events.area, areas, rtol=0.05)
    assert np.all(np.abs(events.area - areas) < 3.5 * events.area_std)
    np.testing.assert_allclose(events.position, np.argmax(truth, axis=1), atol=1)
    assert rms(parts.components["baseline"] - baseline) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:y is so large beside sigma")
@pytest.mark.parametrize("area", [3e3, 1e5, 1e6])
@pytest.mark.parametrize(
    "shape",
    [stats.gamma(5, -2, 0.5), stats.lognorm(0.3, -3, 3), stats.skewnorm(4, 0, 1.5)],
    ids=["gamma", "log-normal", "skew normal"],
)
def test_a_tall_peak_of_another_shape_keeps_its_area(shape, area):
    baseline, peak = 50 + 0.05 * X, area * shape.pdf((X - 240) / 9) / 9
    parts = jd.separate(None, np.float32(baseline + peak + noise(n=P)), SPECTRUM, error_bars=True)
    assert parts.ok and parts.events().area.max() == pytest.approx(area, rel=0.03)
    assert rms(parts.components["baseline"] - baseline) < 0.3


@pytest.mark.slow
def test_a_tall_peak_among_gaps_uneven_errors_and_an_outlier_has_a_derivative():
    peak, errors = 5000 * bell(P, 200, 16), np.linspace(0.5, 2, P)
    y = 20 + peak + errors * noise(n=P, sigma=1) + 50 * (X == 450)
    options = {"sample_sigma": errors, "observed": X % 7 != 3, "outliers": True}

    def area(factor):
        parts = jd.separate(None, y + factor * peak, SPECTRUM, **options)
        return parts.components["peaks"].sum() / peak.sum(), parts

    (value, parts), slope = jax.jit(jax.value_and_grad(area, has_aux=True))(0.0)
    np.testing.assert_allclose([value, slope], 1, atol=0.01)
    assert parts.ok and np.flatnonzero(parts.outliers).tolist() == [450]


@pytest.mark.slow
@pytest.mark.parametrize(("height", "width"), [(20, 1.2), (10, 70)])
def test_a_peak_outside_the_widths_is_reported(height, width):
    y = np.float32(20 + height * bell(P, 300, width) + noise(n=P))
    with pytest.warns(RuntimeWarning, match="outside `widths`"):
        jd.separate(None, y, SPECTRUM, error_bars=True)


@pytest.mark.slow
def test_a_saturated_peak_is_fitted_from_its_flanks():
    peak = 30 * bell(P, 300, 10)
    parts = jd.separate(None, np.minimum(20 + peak + noise(n=P), 38), SPECTRUM, clip=(None, 38))
    assert parts.ok
    np.testing.assert_allclose(parts.events().area, [peak.sum()], rtol=0.05)


@pytest.mark.slow
def test_steps_alone_hold_the_level_and_keep_the_index_and_the_name():
    levels = np.repeat([10, 13, 11, 15, 12.0], 120)
    y = pd.Series(1e20 * (levels + noise(n=600, sigma=0.5)), 2 * np.arange(600))
    parts = jd.separate(None, y, jd.Dictionary({"{0} $x$": 2.0 * jd.Steps(600)}))
    assert list(parts.events().component) == ["{0} $x$"] * 4
    np.testing.assert_allclose(parts.events().position, [120, 240, 360, 480], atol=2)
    np.testing.assert_allclose(parts.events()["size"] / 1e20, [3, -2, 4, -3], atol=0.2)
    assert parts.to_frame().index.equals(y.index) and rms(parts.signal / 1e20 - levels) < 0.15


@pytest.mark.slow
def test_through_a_sensing_matrix_with_an_outlier():
    sensing = np.random.default_rng(1).normal(size=(100, N)) / 10
    y = sensing @ (300 + TRUTH["trend"] + TRUTH["steps"]) + noise(n=100, sigma=0.1)
    y[5] += 9
    B = jd.Dictionary(trend=jd.Trend(N), steps=jd.Steps(N))
    parts = jd.separate(np.float32(sensing), np.float32(y), B, outliers=True)
    assert listed(parts) == [["outliers", 5], ["steps", 100]]
    assert rms(parts.components["trend"] - 300 - TRUTH["trend"]) < 0.06


@pytest.mark.slow
def test_with_complex_atoms_and_a_known_sigma():
    wave, B = np.cos(2 * np.pi * 40 * T / N + 1), jd.Dictionary(a=jd.Trend(N), b=jd.Fourier(N))
    parts = jd.separate(None, 0.05 * T + wave + noise(), B, sigma=0.3)
    assert parts.ok and parts.sigma == 0.3 and rms(parts.components["b"] - wave) < 0.06
    with pytest.warns(jd.ConvergenceWarning, match="sigma is 0.03"):
        assert not jd.separate(None, 0.05 * T + wave + noise(), B, sigma=0.03).ok


@pytest.mark.slow
def test_parts_that_cannot_be_told_apart_are_named_and_have_wide_bands():
    B = jd.Dictionary({"{a}": jd.Trend(N), "b": jd.Trend(N)})
    with pytest.warns(RuntimeWarning, match="tell 'b' from '{a}'"):
        parts = jd.separate(None, TRUTH["trend"] + noise(), B, error_bars=True)
    assert rms(parts.std.components["b"]) > 5 * rms(parts.std.signal)


@pytest.mark.slow
def test_the_spikes_and_tones_of_other_blocks_are_events():
    B = jd.Dictionary(tones=jd.Tones(N), spikes=jd.Identity(N))
    events = jd.separate(None, np.cos(0.7 * T) + 5 * (T == 9) + noise(), B).events()
    assert list(events.component) == ["spikes", "tones"] and events.position[0] == 9
    np.testing.assert_allclose(events["size"], [5, 1], rtol=0.15)
    np.testing.assert_allclose(events.frequency[1], 0.7 / (2 * np.pi), rtol=0.01)


@pytest.mark.parametrize(
    ("other", "options", "message"),
    [
        (jd.TotalVariation(N), {}, "Steps takes the place"),
        (jd.Steps(N), {"refit": "paper"}, "Leave refit out"),
        (jd.Steps(N), {"tol": 1e-6}, "method and tol"),
        (jd.Steps(N), {"positive": True}, "'trend', which is Gaussian"),
    ],
)
def test_what_has_no_meaning_is_refused(other, options, message):
    with pytest.raises(ValueError, match=message):
        jd.separate(None, noise(), jd.Dictionary(trend=jd.Trend(N), other=other), **options)


@pytest.mark.parametrize("widths", [3, (0, 2), (3, 2), (1, np.inf), (1, 1e3)])
def test_bad_widths_are_refused(widths):
    with pytest.raises(ValueError, match="widths"):
        jd.Peaks(N, widths)
