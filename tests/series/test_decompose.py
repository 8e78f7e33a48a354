"""`decompose` finds the parts of made and of real series."""

import pickle

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import jaxdantzig as jd
from jaxdantzig.series import windows
from tests.series.cases import EVENTS, TRUTH, N, T, listed, noise, rms, series

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def test_each_part_is_found_and_they_add_up():
    y = series()
    parts = jd.decompose(y, 12)
    assert parts.ok and list(parts.components) == list(TRUTH) and listed(parts) == EVENTS
    assert all(rms(parts.components[name] - part) < 0.12 for name, part in TRUTH.items())
    np.testing.assert_allclose(sum(parts.components.values()), parts.signal, atol=1e-12)
    np.testing.assert_allclose(parts.signal + parts.residual, y, atol=1e-12)
    assert 0.26 < parts.sigma < 0.34
    B = jd.Dictionary(t=jd.Trend(N), s=jd.Seasonal(N, 12), j=jd.Steps(N), o=jd.Identity(N))
    np.testing.assert_allclose(B @ parts.coef, parts.signal, atol=1e-10)


@pytest.mark.slow
def test_the_bands_of_the_parts_and_of_the_sizes_cover():
    inside = {name: [] for name in ("trend", "season", "sizes")}
    for seed in range(20):
        parts = jd.decompose(series(seed), 12)
        for name in ("trend", "season"):
            error = np.asarray(parts.components[name]) - TRUTH[name]
            inside[name] += list(np.abs(error) < 1.96 * np.asarray(parts.std.components[name]))
        events = parts.events().set_index("position").loc[[100, 170]]
        inside["sizes"] += list(np.abs(events["size"] - [2.5, -4]) < 1.96 * events["std"])
    assert all(np.mean(hits) > 0.88 for hits in inside.values())
    assert np.mean(inside["trend"]) < 0.995


@pytest.mark.slow
def test_red_noise_is_no_event():
    red = [lfilter([0.6], [1, -0.8], noise(seed)) for seed in range(30)]
    fits = [jd.decompose(TRUTH["trend"] + TRUTH["season"] + errors, 12) for errors in red]
    assert sum(len(parts.events()) > 0 for parts in fits) <= 3


def test_gaps_are_filled_with_wider_bands_at_the_ends_too():
    is_hidden = (T < 6) | (T >= N - 12) | (T % 11 == 4) | ((T > 40) & (T < 60))
    parts = jd.decompose(np.where(is_hidden, np.nan, series()), 12)
    error, std = np.asarray(parts.signal) - sum(TRUTH.values()), np.asarray(parts.std.signal)
    assert listed(parts) == EVENTS and np.array_equal(parts.observed, ~is_hidden)
    assert rms(error[is_hidden]) < 0.25 and np.all(np.abs(error) < 3.5 * std)
    assert std[-1] > 2 * std[130] and not np.any(parts.residual[is_hidden])


@pytest.mark.slow
def test_a_pattern_whose_level_falls_and_returns_is_followed_through_its_gaps():
    level = 30 - 26 * np.exp(-(((T - 120) / 35) ** 4))
    truth = level * (1 + 0.3 * np.resize([0.5, 1, 0.8, 0.6, 0.4, -1.5, -1.8], N))
    is_hidden = np.random.default_rng(1).random(N) < 0.1
    parts = jd.decompose(np.where(is_hidden, np.nan, truth + noise(sigma=1)), 7)
    assert rms((parts.signal - truth)[is_hidden]) < 1


def test_multiplicative_parts_are_factors():
    parts = jd.decompose(np.exp(series() / 10), 12, multiplicative=True)
    np.testing.assert_allclose(np.prod(list(parts.components.values()), axis=0), parts.signal)
    assert rms(parts.components["season"] - np.exp(TRUTH["season"] / 10)) < 0.012
    np.testing.assert_allclose(parts.events()["size"], np.exp([0.25, -0.4]), rtol=0.06)


@pytest.mark.parametrize(("scale", "offset"), [(1e-17, 0), (1e20, 0), (1, 1e9), (-1, 0)])
def test_units_change_nothing(scale, offset):
    usual, parts = jd.decompose(series(), 12), jd.decompose(scale * series() + offset, 12)
    np.testing.assert_allclose((parts.signal - offset) / scale, usual.signal, atol=1e-4)
    np.testing.assert_allclose(parts.std.signal / abs(scale), usual.std.signal, rtol=1e-3)


@pytest.mark.parametrize(
    "y",
    [np.zeros(N), np.full(N, 3.3), 0.1 * T + 7, np.round(T / 20), 5 + np.round(noise(sigma=0.25))],
    ids=["zero", "constant", "line", "rounded line", "counts"],
)
def test_rounding_is_no_event(y):
    parts = jd.decompose(y, 12)
    assert parts.ok and parts.events().empty
    assert rms(parts.components["trend"] - np.polyval(np.polyfit(T, y, 1), T)) < 0.05


def test_clean_steps_are_exact():
    parts = jd.decompose(TRUTH["steps"] + TRUTH["outliers"], 12)
    assert listed(parts) == EVENTS
    np.testing.assert_allclose(parts.events()["size"], [2.5, -4], rtol=1e-6)


def test_a_close_length_compiles_nothing(caplog):
    jd.decompose(series(), 12)
    with jax.log_compiles():
        assert listed(jd.decompose(series()[:-17], 12)) == EVENTS
    assert "Compiling" not in caplog.text


def test_a_result_survives_pickling():
    parts = jd.decompose(series(), 12)
    assert pickle.loads(pickle.dumps(parts)).events().equals(parts.events())


@pytest.mark.slow
def test_more_events_than_the_first_room_holds():
    spikes = np.where(np.random.default_rng(2).permutation(N) < 36, 8 * np.sign(noise(1)), 0)
    parts = jd.decompose(TRUTH["trend"] + spikes + noise(), 12)
    assert parts.ok and set(T[spikes != 0]) <= set(parts.events().position)


@pytest.mark.slow
def test_many_outliers_do_not_mask_each_other():
    spikes = 30.0 * (np.random.default_rng(3).permutation(N) < 50)
    parts = jd.decompose(TRUTH["trend"] + spikes + noise(), 12)
    assert parts.ok and parts.sigma < 0.35
    assert rms(parts.components["outliers"] + parts.components["steps"] - spikes) < 0.3


def test_a_fill_value_that_drowns_the_series_is_reported():
    with pytest.warns(jd.ConvergenceWarning, match="Sample 77 is so large"):
        assert not jd.decompose(np.where(T == 77, 1e20, series()), 12).ok


def test_the_band_in_a_gap_spans_a_step_that_may_lie_in_it():
    parts = jd.decompose(np.where((T > 90) & (T < 110), np.nan, series()), 12)
    error = np.abs(parts.signal - sum(TRUTH.values()))
    assert np.all(error[91:110] < 2 * parts.std.signal[91:110]) and parts.std.signal[80] < 0.2


def test_two_cycles_leave_the_noise_in_the_residual():
    truth = 10 + 3 * np.sin(2 * np.pi * T[:24] / 12)
    fits = [jd.decompose(truth + noise(seed, 24, 1), 12) for seed in range(20)]
    assert 0.7 < np.median([parts.sigma for parts in fits]) < 1.2
    assert (
        np.mean([np.abs(parts.signal - truth) < 1.96 * parts.std.signal for parts in fits]) > 0.85
    )


@pytest.mark.slow
def test_the_nile_has_one_step():
    nile = sm.datasets.nile.load_pandas().data.set_index("year").volume
    events = jd.decompose(nile.astype(np.float32)).events()
    assert events[["component", "time"]].to_numpy().tolist() == [["steps", 1899]]


@pytest.mark.slow
def test_co2_has_only_the_events_that_were_added():
    co2 = sm.datasets.co2.load_pandas().data.co2.resample("MS").mean().astype(np.float32)
    co2.iloc[300:] += 2
    co2.iloc[[100, 400]] += np.float32([3, -3])
    assert listed(jd.decompose(co2, 12)) == [["outliers", 100], ["steps", 300], ["outliers", 400]]


@pytest.mark.slow
def test_several_periods_of_which_one_is_not_whole():
    waves = {"season_7": np.resize([1, 0, 2, -1, 0, -3, 1.0], N)}
    waves["season_30.4"] = np.sin(2 * np.pi * T / 30.4)
    parts = jd.decompose(TRUTH["trend"] + sum(waves.values()) + noise(), [7, 30.4])
    assert all(rms(parts.components[name] - wave) < 0.12 for name, wave in waves.items())


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def step(y):
        parts = jd.decompose(y, 12)
        return parts.components["steps"][-1], parts.ok

    batch = np.stack([series(), np.full(N, np.nan), np.where(T == 5, np.nan, series(1))])
    (sizes, ok), slopes = jax.jit(jax.vmap(jax.value_and_grad(step, has_aux=True)))(batch)
    assert ok.tolist() == [True, False, True] and slopes[2, 5] == 0
    np.testing.assert_allclose(sizes[0], step(series())[0], atol=0.01)
    # A shift of the level changes no variance, so the derivative along it is the whole one.
    np.testing.assert_allclose(slopes[0] @ np.c_[T >= 100, T, T == 170], [1, 0, 0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_windows_join_without_a_seam(monkeypatch, wrap):
    monkeypatch.setattr(windows, "LEAST_WINDOW", 272)
    t = np.arange(900)
    trend, steps = 3 * np.sin(t / 70), 3.0 * (t >= 240) - 2.5 * (t >= 620)
    y = trend + steps + np.sin(np.pi * t / 6) + 4 * (t == 450) + noise(n=900)
    parts = wrap(lambda y: jd.decompose(y, 12))(y)
    assert listed(parts) == [["steps", 240], ["outliers", 450], ["steps", 620]]
    error = np.asarray(parts.components["trend"]) - trend
    # Two windows each size the step at their border, and the trend takes up half the difference.
    seams = np.abs(np.diff(error))
    assert np.delete(seams, 239).max() < 0.03 and seams[239] < parts.events()["std"][0]
    assert np.all(np.abs(error) < 4 * parts.std.components["trend"])
    assert rms(error + parts.components["steps"] - steps) < 0.08
