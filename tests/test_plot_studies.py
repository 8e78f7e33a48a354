"""The plots that compare methods: convergence of several, and a phase transition."""

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal

import jaxdantzig as jd
from jaxdantzig import plots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
HISTORY = jd.History(np.array([1, 0.1, 0]), np.array([0, 2, 3.0]), np.array([0, 5, 4]))


@pytest.fixture(autouse=True)
def no_window():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def test_convergence_takes_plain_arrays_alone_and_beside_histories():
    for given, count in [([3, 2, 1], 1), (np.array([3, 2, 1.0]), 1), ([[3, 2, 1], np.ones(5)], 2)]:
        (ax,) = plots.convergence(given).axes
        assert len(ax.lines) == count and ax.get_yscale() == "log"
        assert_array_equal(ax.lines[0].get_xydata(), [[1, 3], [2, 2], [3, 1]])
    top, middle, _ = plots.convergence({"theirs": [3, 2], "ours": HISTORY}).axes
    assert [text.get_text() for text in top.get_legend().get_texts()] == ["theirs", "ours"]
    assert [line.get_color() for line in middle.lines] == [top.lines[1].get_color()]
    assert len(plots.convergence((HISTORY, HISTORY)).axes[2].lines) == 2
    for bad in ({}, [], "text", np.ones((2, 2)), {"a": None}):
        with pytest.raises(TypeError, match="history must be"):
            plots.convergence(bad)


def sweep(across="n", up="k", n=(100, 20, 200), k=(5, 30)):
    """Four draws in each cell, of which as many are recovered as the cell's number, up to 4."""
    parameters = {up: np.repeat(k, 12), across: np.tile(np.repeat(n, 4), 2)}
    error = 1.0 * (np.tile(np.arange(4), 6) >= np.repeat(np.arange(6), 4))
    results = {"recovered": error < 0.5, "error": error}
    return jd.Study(results, np.arange(24) == 23, 0, 0, 0, parameters=parameters)


def test_the_phase_transition_shows_each_cells_share_under_the_limit_of_l1():
    study = sweep()
    for recovered in (
        "recovered",
        lambda results: results["error"] < 0.5,
        study.results["recovered"],
    ):
        ax = plots.phase_transition(study, recovered=recovered, p=400).axes[0]
        assert_array_equal(4 * ax.collections[0].get_array(), [[1, 0, 2], [4, 3, 3]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("n", "k")
    # Donoho and Tanner's k / n is 0.2674 at n / p = 1 / 4, and 0.3857 at 1 / 2.
    assert_allclose(np.interp([100, 200], *ax.lines[0].get_data()), [26.74, 77.14], rtol=1e-3)
    assert not plots.phase_transition(study).axes[0].lines


def test_the_limit_of_l1_follows_the_axis_of_the_measurements():
    named = plots.phase_transition(sweep(), x="k", y="n", p=400)
    m, s = (v.ravel() for v in np.meshgrid([20, 100, 200], [5, 30]))
    study = jd.Study({"recovered": m > 4 * s}, m < 0, 0, 0, 0, parameters={"s": s, "m": m})
    for figure in named, plots.phase_transition(study, p=400):
        k, n = figure.axes[0].lines[0].get_data()
        assert_allclose(np.interp(100, n, k), 26.74, rtol=1e-3)


def test_the_phase_transition_in_ratios_with_names_that_stay_text():
    study = sweep(r"$\cost$", "rho", (0.25, 0.5, 1), (0.1, 0.5))
    figure = plots.phase_transition(study, y="rho", ratios=True)
    figure.canvas.draw()
    curve = figure.axes[0].lines[0].get_data()
    assert_allclose(np.interp([0.5, 1], *curve), [0.3857, 1], rtol=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "m"}, r"which has \['k', 'n'\]"),
        ({"x": "k", "y": "k"}, "two parameters"),
        ({"recovered": "error"}, "a boolean for each of the 24 draws"),
        ({"recovered": "ok"}, r"has \['error', 'recovered'\]"),
        ({"p": 400, "ratios": True}, "not both"),
    ],
)
def test_a_phase_transition_that_cannot_be_drawn(options, message):
    with pytest.raises(ValueError, match=message):
        plots.phase_transition(sweep(), **options)
