"""Sweeps over a grid, and their tables."""

import json
import re
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxdantzig as jd
from experiments import phase_transition
from jaxdantzig.study import devices, identity

quiet = partial(jd.monte_carlo, progress=False)
sweep = partial(quiet, static=["n"])


def draw(key, scale, n, shift=0.0):
    u = scale * jax.random.uniform(key, (n,)) + shift
    return {"top": u.max(), "more": {"all": u}}


def assert_rows_are_the_draws(table):
    for row in table.to_dict("records"):
        key = jax.random.fold_in(jax.random.key(0), row["draw"])
        expected = draw(key, row["scale"], row["n"])
        np.testing.assert_allclose(row["top"], expected["top"], rtol=1e-14)
        np.testing.assert_allclose(row["more.all"], expected["more"]["all"], rtol=1e-14)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.core
def test_a_sweep_compiles_once_for_each_static_value_and_has_one_bar(monkeypatch, capsys):
    builds, build = [], devices.Program.build
    monkeypatch.setattr(devices.Program, "build", lambda *a: builds.append(a) or build(*a))
    grid = {"scale": np.array([0.3, 0.1, 2.0]), "n": range(3, 1, -1)}
    study = jd.monte_carlo(draw, 4, grid=grid, static=["n"], chunk_size=5)
    assert len(builds) == 2 and set(re.findall(r"\d+/(\d+) ", capsys.readouterr().err)) == {"24"}
    table = study.to_frame()
    assert list(table) == ["scale", "n", "draw", "failed", "more.all", "top"]
    cells = [[scale, n, i] for scale in (0.3, 0.1, 2.0) for n in (3, 2) for i in range(4)]
    assert table[["scale", "n", "draw"]].values.tolist() == cells
    assert_rows_are_the_draws(table)


def test_a_stored_grid_grows_shrinks_and_loads(tmp_path):
    sweep(draw, 3, grid={"scale": [2.0, 1.0], "n": [2]}, checkpoint=tmp_path, chunk_size=2)
    before = contents(tmp_path)
    assert json.loads(before["study.json"])["version"] == 2
    larger = sweep(draw, 4, grid={"n": [2, 3], "scale": [1, 1.5, 2]}, checkpoint=tmp_path)
    assert larger.resumed == 6 and before.items() < contents(tmp_path).items()
    assert_rows_are_the_draws(larger.to_frame())
    smaller = sweep(draw, 2, grid={"scale": [1.5], "n": [3]}, checkpoint=tmp_path)
    assert smaller.resumed == 2 and smaller.results["more"]["all"].shape == (2, 3)
    assert_rows_are_the_draws(smaller.to_frame())

    expected = larger.to_frame().sort_values(["scale", "n", "draw"], ignore_index=True)
    pd.testing.assert_frame_equal(jd.load_study(tmp_path).to_frame(), expected, check_like=True)


def test_another_sweep_is_refused_whatever_its_cells(tmp_path, monkeypatch):
    grid = {"scale": [1.0, 2.0], "n": [2]}
    sweep(partial(draw, shift=0.5), 3, grid=grid, checkpoint=tmp_path)
    before = contents(tmp_path)
    for change, message in [
        ({"function": partial(draw, shift=0.6)}, "was 0.5, and is 0.6"),
        ({"function": partial(draw, shift=0.6), "grid": {"scale": [3.0], "n": [5]}}, "was 0.5"),
        ({"grid": {**grid, "shift": [0.5]}}, "parameters.*shift"),
        ({"grid": {**grid, "scale": [1, 2]}}, "float64.*int64"),
        ({"static": ["n", "scale"]}, "parameters"),
        ({"function": jax.random.normal, "grid": None, "static": ()}, "parameters"),
    ]:
        call = {"function": partial(draw, shift=0.5), "grid": grid, **change}
        with pytest.raises(jd.CheckpointError, match=message):
            sweep(draws=4, checkpoint=tmp_path, **call)
    assert contents(tmp_path) == before

    def retraced(key, scale, n, outer):
        return outer(draw(key, scale, n, 0.5))

    monkeypatch.setattr(identity, "_own_version", lambda: "99")
    options = {"grid": {"scale": [2.0, 3.0], "n": [2]}, "checkpoint": tmp_path}
    with pytest.raises(jd.CheckpointError, match="differs in 6 of 6"):
        sweep(partial(retraced, outer=partial(jax.tree.map, jnp.sin)), 3, **options)
    with pytest.warns(UserWarning, match="mixed"):
        study = sweep(partial(retraced, outer=jax.lax.optimization_barrier), 3, **options)
    assert [rows.tolist() for rows in study.versions.values()] == [[0, 1, 2], [3, 4, 5]]


def test_failed_draws_and_solutions_are_in_the_table():
    def solve(key, delta):
        y = 1 + jax.random.uniform(key, (3,))
        return {"solution": jd.solve(np.eye(3), y, delta), "y": y, "delta": delta, "failed": 7}

    with pytest.warns(RuntimeWarning, match="2 of 6 draws failed"):
        table = quiet(solve, 2, grid={"delta": [0.1, -1, 0.5]}).to_frame()
    assert table.failed.tolist() == (table.delta < 0).tolist() == [0, 0, 1, 1, 0, 0]
    assert (table["result.delta"] == table.delta).all() and (table["result.failed"] == 7).all()
    good = table[~table.failed]
    shrunk = np.stack(good.y) - good.delta.to_numpy()[:, None]
    np.testing.assert_allclose(np.stack(good["solution.coef"]), shrunk, atol=1e-6)


def test_names_and_values_stay_text(tmp_path):
    name, values = "../a b/{0}", ["../../x", "1", 1, None, (2, "é\n"), "__import__('os').abort()"]

    def place(key, **cell):
        return values.index(cell[name]) + 0 * jax.random.bits(key)

    folder = tmp_path / "deep" / "study"
    first = quiet(place, 1, grid={name: values}, static=name, checkpoint=folder)
    for study in first, jd.load_study(folder):
        table = study.to_frame().sort_values("result")
        assert table[name].tolist() == values
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        assert path.parent == folder and re.fullmatch(r"study.json|draws[-0-9a-f]+.npz", path.name)


def test_a_plain_study_has_a_table_and_pandas_is_optional(monkeypatch):
    study = quiet(jax.random.normal, 3)
    assert study.to_frame().to_dict("list") == {
        "draw": [0, 1, 2],
        "failed": [False] * 3,
        "result": study.results.tolist(),
    }
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        sweep(draw, 1, grid={"scale": [1], "n": [1]}).to_frame()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"grid": [1, 2]}, TypeError, "grid must be a dict"),
        ({"grid": {}}, TypeError, "grid must be a dict"),
        ({"grid": {"n": []}}, ValueError, r"grid\['n'\] has no values"),
        ({"grid": {"n": 3}}, TypeError, "must be a list"),
        ({"grid": {"n": "abc"}}, TypeError, "must be a list"),
        ({"grid": {"n": {1, 2}}}, TypeError, "must be a list"),
        ({"grid": {"n": [1, 2, 2]}}, ValueError, "2 more than once"),
        ({"grid": {"n": [np.nan]}}, ValueError, "NaN"),
        ({"grid": {"n": [jnp.sin]}}, TypeError, "may hold real numbers"),
        ({"grid": {"n": [2], 3: [1]}}, ValueError, "names must be texts"),
        ({"grid": {"n": [2], "draw": [1]}}, ValueError, "other than"),
        ({"grid": {"n": [2], "scale": ["a"]}}, TypeError, "not a number: name it in `static`"),
        ({"grid": {"n": [2], "scale": np.eye(2)}}, TypeError, "not a number"),
        ({"grid": {"n": [2], "scale": [2**70]}}, ValueError, "too large for int64"),
        ({"grid": {"n": [2], "scale": [1], "typo": [1]}}, TypeError, "typo"),
        ({"grid": None}, ValueError, "static names 'n'"),
        ({"static": ()}, TypeError, "sets a shape.*name it in `static`"),
        ({"function": lambda key, scale, n: {n: scale}}, ValueError, "same names in every cell"),
    ],
)
def test_a_bad_grid_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sweep(**{"function": draw, "draws": 2, "grid": {"scale": [1], "n": [2, 3]}, **arguments})


def test_the_limit_of_l1_is_where_the_descent_cone_has_the_dimension_n():
    """The statistical dimension at k = 100 of p = 400, by sampling instead of the formula."""
    g, thresholds = np.random.default_rng(0).standard_normal(10**5), np.linspace(0.5, 1.2, 15)
    n = min(100 * (1 + t**2) + 300 * np.mean(np.maximum(abs(g) - t, 0) ** 2) for t in thresholds)
    assert n * phase_transition.l1_limit(n / 400) == pytest.approx(100, rel=0.01)
    assert phase_transition.half_way(pd.Series([1, 0.75, 0.25, 0], [10, 20, 30, 40])) == 25


@pytest.mark.parametrize(
    "values",
    [[None, "a"], [None, 1.5], [2**53, 2**53 + 1, 0.5], [-1, 2**63 + 1], [True, 2]],
    ids=str,
)
def test_a_table_keeps_the_grids_values_as_they_were_given(values):
    def draw(key, label):
        return jax.random.uniform(key)

    study = jd.monte_carlo(draw, 1, grid={"label": values}, static=["label"], progress=False)
    assert list(map(repr, study.to_frame().label.tolist())) == list(map(repr, values))
