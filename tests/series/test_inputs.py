"""What users hand to `decompose`, and the tables and plots that they get back."""

import matplotlib.dates
import numpy as np
import pandas as pd
import pytest
from astropy.utils.masked import Masked
from matplotlib import pyplot

import jaxdantzig as jd
from jaxdantzig import plots
from jaxdantzig.series.dates import on_grid
from tests.series.cases import TRUTH, N, T, series

IS_GAP = np.isin(T, [3, 4, 50, 200])
Y = np.where(IS_GAP, np.nan, series())
MONTHS = pd.date_range("2000-01", periods=N, freq="MS")
GRIDS = {
    "months": MONTHS,
    "ends of months": pd.date_range("2000-01", periods=N, freq="ME"),
    "quarters": pd.date_range("1960-01", periods=N, freq="QS"),
    "business days": pd.bdate_range("2020-01-01", periods=N),
    "days over a change of the clocks": pd.date_range("2020-02-01", periods=N, tz="Europe/Rome"),
    "hours over one": pd.date_range("2020-10-20", periods=N, freq="h", tz="Europe/Rome"),
    "weeks": pd.date_range("2020-01-01", periods=N, freq="W"),
    "periods": pd.period_range("2000-01", periods=N, freq="M"),
    "durations": pd.to_timedelta(T, "min"),
    "years": pd.Index(1700 + T),
    "halves": pd.Index(1700 + T / 2),
}


@pytest.mark.parametrize("name", GRIDS)
def test_times_that_are_shuffled_or_left_out_find_their_places(name):
    kept = np.random.default_rng(0).permutation(T[~IS_GAP])
    places, grid = on_grid(GRIDS[name][kept])
    assert np.array_equal(places, kept) and grid.equals(GRIDS[name])


@pytest.mark.parametrize(
    "given",
    [
        Y.tolist(),
        Y[:, None],
        Y[None].astype(">f8"),
        Y + 0j,
        np.ma.masked_array(series(), IS_GAP),
        Masked(series(), IS_GAP),
        pd.Series(Y, dtype="Float64"),
        pd.DataFrame({"y": Y}),
        pd.Series(Y, MONTHS).dropna()[::-1],
    ],
    ids=lambda given: type(given).__name__,
)
def test_every_form_of_a_series_gives_the_same_parts(given):
    np.testing.assert_allclose(jd.decompose(given, 12).signal, jd.decompose(Y, 12).signal)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (pd.Series(Y, MONTHS[T // 2]), {}, "repeated times.*Resample"),
        (pd.Series(Y, MONTHS[0] + pd.to_timedelta(T**1.5, "D")), {}, "irregular.*Resample"),
        (Y, {"period": 1}, "period must be at least 2"),
        (Y, {"period": 121}, "two cycles"),
        (Y, {"period": [12, 12.0]}, "must not repeat"),
        (Y - 12, {"multiplicative": True}, "positive"),
        (np.where(T == 7, np.inf, Y), {}, "infinite at sample 7"),
        (np.full(N, np.nan), {}, "at least 5 values"),
        (Y.reshape(2, -1), {}, "vmap"),
        (Y + 1j, {}, "must be real"),
    ],
)
def test_bad_input_is_refused_with_its_cause(given, options, message):
    with pytest.raises(ValueError, match=message):
        jd.decompose(given, **options)


def test_the_tables_and_the_plot_have_the_dates():
    parts = jd.decompose(pd.Series(Y, MONTHS), 12)
    frame = parts.to_frame()
    assert list(frame) == list(TRUTH) and frame.index.equals(MONTHS)
    np.testing.assert_array_equal(parts.to_frame(std=True).trend_std, parts.std.components["trend"])
    assert list(parts.events()) == ["component", "position", "time", "size", "std"]
    assert list(parts.events().time) == list(MONTHS[[100, 170]])
    figure = plots.components(parts)
    assert all(len(ax.collections) == 1 for ax in figure.axes)  # The bands.
    assert figure.axes[-1].get_xlim()[0] == matplotlib.dates.date2num(MONTHS[0])
    pyplot.close(figure)


def test_the_selector_itself_refuses_a_gaussian_block():
    with pytest.raises(ValueError, match="no l1 norm"):
        jd.solve(None, np.ones(40), 0.1, dictionary=jd.Trend(40))


def test_dates_as_text_are_dates():
    text = pd.Index(MONTHS.strftime("%Y-%m-%d"))
    assert on_grid(text)[1].equals(text)
    places, grid = on_grid(text[~IS_GAP])
    assert np.array_equal(places, T[~IS_GAP]) and grid.equals(MONTHS)


def test_an_index_of_codes_that_makes_most_samples_gaps_is_reported():
    codes = (2000 + T[:36] // 12) * 100 + T[:36] % 12 + 1
    with pytest.warns(RuntimeWarning, match="only 36 have a sample"):
        jd.decompose(pd.Series(series()[:36], codes), 12)
