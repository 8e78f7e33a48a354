import dataclasses
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxdantzig as jd
from jaxdantzig import plots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# As mathtext the first is an error, and a legend would drop the second.
NAMES = [r"$\cost$ in US$ or $", "_hidden"]


@pytest.fixture(autouse=True)
def close_figures():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def separation(*arrays, names=NAMES):
    zero = np.zeros(())
    return jd.Separation(dict(zip(names, arrays, strict=True)), sum(arrays), zero, zero, zero, None)


def a_path(deltas, coef, converged=True):
    blank = dict.fromkeys(field.name for field in dataclasses.fields(jd.Path))
    flags = np.broadcast_to(converged, len(deltas))
    return jd.Path(**blank | {"deltas": np.array(deltas), "coef": coef, "converged": flags})


def legend(ax):
    ax.figure.canvas.draw()
    assert not any(text.get_parse_math() for text in ax.get_legend().get_texts())
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_curves_show_every_part_and_the_truth():
    real, wave = np.arange(8.0), np.exp(1j * np.arange(8))
    figure = plots.components(separation(real, wave), truth={NAMES[0]: -real}, sample_rate=4)
    figure.canvas.draw()
    assert [ax.get_title("left") for ax in figure.axes] == ["sum", *NAMES]
    assert not any(ax._left_title.get_parse_math() for ax in figure.axes)
    drawn = [line.get_ydata() for ax in figure.axes for line in ax.lines]
    expected = [real + wave.real, wave.imag, -real, real, wave.real, wave.imag]
    np.testing.assert_allclose(drawn, expected)
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xdata(), real / 4)


def test_a_block_named_sum_keeps_its_panel():
    figure = plots.components(separation(np.ones(3), np.ones(3), names=["sum", "other"]))
    assert [ax.lines[0].get_ydata()[0] for ax in figure.axes] == [2, 1, 1]


def test_images_show_magnitudes_and_share_a_scale_with_the_truth():
    image = np.arange(12.0).reshape(3, 4)
    figure = plots.components({"a": image, "b": -2j * image}, truth={"a": 3 * image})
    figure.canvas.draw()
    shown = {ax.get_title(): ax.images[0] for ax in figure.axes if ax.images}
    assert set(shown) == {"a", "a (truth)", "b, magnitude"}
    np.testing.assert_array_equal(shown["b, magnitude"].get_array(), 2 * image)
    assert shown["a (truth)"].get_clim() == shown["a"].get_clim() == (0, 11)


def test_path_is_sorted_named_and_marks_failures():
    coef = np.array([[1, 0, -2], [0, 0, 0], [2, 0, -5.0]])
    result = a_path([1, 3, 0], coef, [True, True, False])
    (ax,) = plots.path(result, names=[NAMES[0], "unused", NAMES[1]]).axes
    assert legend(ax) == [NAMES[1], NAMES[0], "not converged"]
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[0, -5], [1, -2], [3, 0]])
    assert ax.get_xscale() == "symlog" and ax.xaxis_inverted()


def test_path_of_many_complex_atoms_or_of_none():
    figure, ax = pyplot.subplots()
    assert plots.path(a_path([2, 1], 1j * np.outer([1, 2], np.arange(15))), ax=ax) is figure
    assert legend(ax) == [str(j) for j in range(14, 4, -1)] and len(ax.lines) == 14
    (empty,) = plots.path(a_path([0, 0], np.zeros((2, 3)))).axes
    empty.figure.canvas.draw()
    assert not empty.lines


def test_cross_validation_shows_the_mean_its_error_and_the_choice():
    errors = np.array([[4.0, 6.0], [1.0, 3.0]])
    model = SimpleNamespace(deltas_=np.array([2.0, 1.0]), mse_path_=errors, delta_=1.0)
    (ax,) = plots.cross_validation(model).axes
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [5, 2])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {4, 6, 1, 3}
    assert legend(ax)[-1] == "chosen: 1"


def test_convergence_of_one_run_or_several():
    history = jd.History(np.array([1, 0.1, 0]), np.array([0, 2, 3.0]), np.array([0, 5, 4]))
    axes = plots.convergence(history).axes
    np.testing.assert_array_equal([ax.lines[0].get_ydata() for ax in axes], history)
    assert axes[0].get_yscale() == "log"
    assert legend(plots.convergence(dict.fromkeys(NAMES, history)).axes[0]) == NAMES


def test_bad_input():
    parts = separation(np.ones(4), np.ones(4))
    with pytest.raises(ValueError, match="parts is a batch"):
        plots.components(jax.tree.map(lambda leaf: np.stack([leaf] * 2), parts))
    with pytest.raises(ValueError, match="truth names 'typo'"):
        plots.components(parts, truth={"typo": np.ones(4)})
    with pytest.raises(ValueError, match=r"has shape \(3,\)"):
        plots.components(parts, truth={"sum": np.ones(3)})
    with pytest.raises(ValueError, match="all signals or all images"):
        plots.components({"volume": np.ones((2, 2, 2))})
    with pytest.raises(ValueError, match="names has 1 entries"):
        plots.path(a_path([1], np.ones((1, 2))), names=["a"])
    with pytest.raises(TypeError, match="fitted"):
        plots.cross_validation(object())
    with pytest.raises(TypeError, match="poa_history"):
        plots.convergence(parts)


def test_a_missing_extra_is_named():
    code = """
import importlib, sys
sys.modules.update(matplotlib=None, sklearn=None)
for name in ("plots", "sklearn"):
    try:
        importlib.import_module("jaxdantzig." + name)
    except ImportError as error:
        print(error)
"""
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert '".[plot]"' in printed and '".[sklearn]"' in printed
