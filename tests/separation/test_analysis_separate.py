"""The plain `separate` with `TotalVariation`: its quality, its batches and its derivative."""

import jax
import numpy as np
import pytest
import pywt.data

import jaxdantzig as jd
from experiments.inverse_problems import peer
from experiments.real_signals.scores import psnr

P = 256
STEPS = pywt.data.demo_signal("Blocks", P)
NOISE = np.random.default_rng(0).standard_normal((5, P))


@pytest.mark.slow
def test_radial_lines_of_a_picture_are_level_with_tuned_total_variation():
    truth = pywt.data.camera().reshape(32, 16, 32, 16).mean((1, 3), dtype=np.float32)
    rows, columns = np.meshgrid(*[np.fft.fftfreq(32, 1 / 32)] * 2)
    angles = np.pi * np.arange(10)[:, None, None] / 10
    mask = (np.abs(rows * np.cos(angles) + columns * np.sin(angles)) < 0.5).any(0)
    X = jd.Mask(mask) @ jd.Fourier(truth.shape).H
    noise = np.random.default_rng(0).standard_normal((mask.sum(), 2)) @ [1, 1j] / np.sqrt(2)
    y = np.complex64(np.fft.fft2(truth, norm="ortho")[mask] + 4 * noise)
    parts = jd.separate(X, y, jd.TotalVariation(truth.shape), sigma=4, real=True)
    assert parts.ok and parts.signal.dtype == np.float32
    ours = psnr(np.asarray(parts.signal), truth)
    assert ours > psnr(np.asarray(peer.tuned(X, y, 4.0, truth)()), truth) - 0.5
    assert ours > psnr(np.reshape(X.H @ y, truth.shape).real, truth) + 1


@pytest.mark.slow
def test_steps_and_spikes_come_apart_without_sigma_at_any_scale_and_offset():
    spikes = 6.0 * np.isin(np.arange(P), [18, 78, 138])  # Beside a step, a spike is ambiguous.
    B = jd.Dictionary(spikes=jd.Identity(P), steps=jd.TotalVariation(P))
    units, offsets = np.array([[1, 1e-6, 1e6, 1, 1], [0, 0, 0, 1e4, np.nan]])[..., None]
    ys = units * (STEPS + spikes + 0.1 * NOISE) + offsets
    parts = jax.device_get(jax.jit(jax.vmap(lambda y: jd.separate(None, y, B)))(ys))
    assert parts.ok.tolist() == [True] * 4 + [False]
    errors = (parts.signal - offsets) / units - STEPS - spikes
    assert (np.sqrt(np.mean(errors[:4] ** 2, 1)) < 0.06).all()
    np.testing.assert_allclose(parts.sigma[:4] / units[:4, 0], 0.1, rtol=0.25)
    assert ((parts.components["spikes"] / units)[:4, spikes > 0] > 5).all()


@pytest.mark.slow
def test_the_derivative_matches_central_differences():
    rng = np.random.default_rng(1)
    truth, B = np.pad(np.ones((3, 3)), [(1, 1), (1, 2)]).ravel(), jd.TotalVariation((5, 6))
    X = rng.standard_normal((24, 30)) / 5
    values = [X, X @ truth + 0.05 * rng.standard_normal(24), np.float64(0.05)]

    def signal(X, y, sigma):
        return jd.separate(X, y, B, sigma=sigma).signal

    run = jax.jit(lambda values, tangents: jax.jvp(signal, values, tangents))
    for value in values:
        tangents = [rng.standard_normal(v.shape) * (v is value) for v in values]
        (ahead, _), (_, tangent), (behind, _) = (
            run([v + h * t for v, t in zip(values, tangents, strict=True)], tangents)
            for h in (1e-5, 0, -1e-5)
        )
        difference = (ahead - behind) / 2e-5
        assert np.abs(difference).max() > 1e-2
        np.testing.assert_allclose(tangent, difference, atol=1e-3 * np.abs(difference).max())


@pytest.mark.slow
def test_a_given_delta_changes_only_the_selector():
    y, B = STEPS + 0.1 * NOISE[0], jd.TotalVariation(P)
    usual, parts = (jd.separate(None, y, B, sigma=0.1, delta=delta) for delta in (None, 0.3))
    assert parts.ok and parts.delta == 0.3
    np.testing.assert_allclose(parts.signal, usual.signal, atol=1e-6)
    assert np.abs(y - parts.solution.coef).max() == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.slow
def test_a_gap_is_filled_from_its_neighbours(order):
    t = np.arange(P)
    truth = 281 + (np.repeat([0, 4, -2, 9], P // 4) if order == 1 else abs(t - 60) / 20)
    B = jd.TotalVariation(P) if order == 1 else jd.Analysis(np.diff(np.eye(P), 2, axis=0))
    seen = abs(t - 105) > 5
    how = {"observed": seen, "sigma": 0.01}
    how = how if order == 1 else {"sample_sigma": np.where(seen, 0.01, 1e4)}
    parts = jd.separate(None, np.where(seen, truth + 0.01 * NOISE[0], 0), B, **how)
    assert parts.ok and np.abs(parts.signal - truth)[~seen].max() < 0.02


@pytest.mark.slow
def test_a_hole_in_a_picture_is_filled_and_has_wider_error_bars():
    truth, seen = np.tile(np.repeat([200.0, 50], [30, 18]), (48, 1)), np.ones((48, 48), bool)
    seen[10:26, 5:21] = False
    y = truth + 2 * np.random.default_rng(0).standard_normal(truth.shape)
    parts = jd.separate(
        None, y, jd.TotalVariation((48, 48)), sigma=2, observed=seen, error_bars=True
    )
    error, std = np.abs(parts.signal - truth), parts.std.signal
    assert parts.ok and error[~seen].max() < 1
    assert np.mean(error < 1.96 * std) > 0.9 and std[~seen].mean() > 1.3 * std[seen].mean()
