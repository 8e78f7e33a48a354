"""A checkpoint outlives upgrades, `load_study` reads it, and another study is still refused."""

import collections
import errno
import os
import runpy
import shutil
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig.study import identity
from tests.released.record import HERE

quiet = partial(jd.monte_carlo, progress=False)
SCRIPT = runpy.run_path(str(HERE / "study_v1.py"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def released(tmp_path):
    """The folder of the first release, which was made without x64."""
    jax.config.update("jax_enable_x64", False)
    yield shutil.copytree(HERE / "study_v1", tmp_path / "study")
    jax.config.update("jax_enable_x64", True)


def stored_column(name, release="v1"):
    paths = sorted(HERE.glob(f"study_{release}/*.npz"))
    return np.concatenate([np.load(path)[name] for path in paths])


@pytest.mark.core
def test_the_released_script_resumes_and_extends_its_folder(released):
    before = contents(released)
    with pytest.warns(UserWarning, match="Versions are mixed.* 20 by unrecorded"):
        study = quiet(SCRIPT["draw"], 24, seed=1, checkpoint=released, chunk_size=10)
    assert study.resumed == 20 and before.items() < contents(released).items()
    assert [list(draws) for draws in study.versions.values()] == [[*range(20)], [20, 21, 22, 23]]
    assert jax.__version__ in list(study.versions)[1]
    for found in study, jd.load_study(released):
        np.testing.assert_array_equal(found.results["error"][:20], stored_column("leaf0"))
        np.testing.assert_array_equal(found.results["solution"].steps[:20], stored_column("leaf6"))
        np.testing.assert_array_equal(found.results["error"], study.results["error"])
        assert list(found.versions) == list(study.versions)


@pytest.mark.core
@pytest.mark.slow
def test_a_study_that_the_refit_has_improved_goes_on_only_if_trusted(released, tmp_path):
    folder = shutil.copytree(HERE / "study_9106dfb", tmp_path / "second")
    draw, before = runpy.run_path(str(HERE / "study_9106dfb.py"))["draw"], contents(folder)
    resume = partial(quiet, draw, 24, seed=2, checkpoint=folder, chunk_size=10)
    with pytest.raises(jd.CheckpointError, match=r"\['error'\] differs.*an upgrade has changed"):
        resume()
    assert contents(folder) == before
    with pytest.warns(UserWarning, match=r"mixed.* 20 by jaxdantzig 0.1.0\+54489900"):
        study = resume(trust_checkpoint=True)
    assert study.resumed == 20 and before.items() < contents(folder).items()
    for found in study, jd.load_study(folder):
        assert isinstance(found.results["parts"], jd.Separation) and len(found.to_frame()) == 24
        for number, rows in enumerate(jax.tree.leaves(found.results)):
            np.testing.assert_array_equal(rows[:20], stored_column(f"leaf{number}", "9106dfb"))


def test_the_released_sweep_resumes_and_extends_its_folder(released, tmp_path):
    folder = shutil.copytree(HERE / "study_82b113e", tmp_path / "third")
    script, before = runpy.run_path(str(HERE / "study_82b113e.py")), contents(folder)
    stored = jd.load_study(folder).to_frame()
    with pytest.warns(UserWarning, match="Versions are mixed"):
        study = quiet(script["draw"], 7, checkpoint=folder, **script["GRID"])
    assert study.resumed == 24 and before.items() < contents(folder).items()
    table = study.to_frame().query("draw < 6")
    assert sorted(table.error) == sorted(stored_column("leaf0", "82b113e"))
    for name in ("k", "n", "error", "solution.steps"):
        np.testing.assert_array_equal(table[name], stored[name])


def edited_script(sigma=0.01, entry=0.0, amplitude=1.0):
    X = SCRIPT["X"].at[5, 1].add(entry)
    truth = amplitude * SCRIPT["truth"]

    def draw(key):
        y = X @ truth + sigma * jax.random.normal(key, (32,), jnp.float32)
        parts = jd.separate(X, y, sigma=sigma)
        return {"error": jnp.linalg.norm(parts.signal - truth), "solution": parts.solution}

    return draw


@pytest.mark.parametrize("change", [{"sigma": 0.01005}, {"entry": 0.01}, {"amplitude": 1.001}])
@pytest.mark.slow
def test_a_small_edit_of_the_released_script_is_refused(released, change):
    before = contents(released)
    with pytest.raises(jd.CheckpointError, match=r"another study.*trust_checkpoint") as refusal:
        quiet(edited_script(**change), 24, seed=1, checkpoint=released, chunk_size=10)
    assert "elete" not in str(refusal.value) and contents(released) == before


def test_the_released_folder_loads_without_tracing_or_compiling(released, monkeypatch):
    for name in ("jit", "make_jaxpr", "device_put"):
        monkeypatch.setattr(jax, name, None)
    study = jd.load_study(released)
    assert repr(study).startswith("Study(draws: 20, failed: 0, resumed: 20, compile: 0 s")
    assert isinstance(study.results["solution"], jd.Solution)
    assert "ROUGH" in repr(study.results["solution"])
    np.testing.assert_array_equal(study.results["solution"].coef, stored_column("leaf1"))
    assert study.run_seconds == pytest.approx(stored_column("seconds").sum())


DATA = np.random.default_rng(0).standard_normal(5000)


def script(sigma=0.1, data=DATA, outer=jnp.sin):
    return lambda key: outer(jnp.asarray(data)[:3] + sigma * jax.random.normal(key, (3,)))


def retraced(function):
    """The same results by other operations, as after an upgrade."""
    return lambda key: jax.tree.map(jax.lax.optimization_barrier, function(key))


@pytest.fixture
def upgrade(monkeypatch):
    return lambda: monkeypatch.setattr(identity, "_own_version", lambda: "99")


def test_an_upgrade_resumes_and_both_versions_go_on_with_the_folder(tmp_path, upgrade, monkeypatch):
    first = quiet(script(), 4, checkpoint=tmp_path)
    with pytest.raises(jd.CheckpointError, match="its function"):
        quiet(retraced(script()), 6, checkpoint=tmp_path)
    upgrade()
    with pytest.warns(UserWarning, match="mixed.*This is jaxdantzig 99"):
        second = quiet(retraced(script()), 6, checkpoint=tmp_path)
    monkeypatch.undo()
    with pytest.warns(UserWarning, match="2 by jaxdantzig 99"):
        third = quiet(script(), 7, checkpoint=tmp_path)
    assert (second.resumed, third.resumed) == (4, 6) and "versions: 2" in repr(third)
    assert [list(draws) for draws in third.versions.values()] == [[0, 1, 2, 3, 6], [4, 5]]
    np.testing.assert_array_equal(third.results[:4], first.results)


def test_data_that_another_machine_rounded_otherwise_is_the_same_data(tmp_path):
    quiet(script(), 4, checkpoint=tmp_path)
    assert quiet(script(data=np.nextafter(DATA, 0)), 4, checkpoint=tmp_path).resumed == 4


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": 0.1000001}, "was 0.1, and is 0.1000001"),
        ({"data": np.where(np.arange(5000) == 4000, DATA + 1e-6, DATA)}, r"shape \(5000,\)"),
        ({"outer": jnp.tanh}, "differs in 4 of 4 draws"),
    ],
)
@pytest.mark.slow
def test_an_edit_beside_an_upgrade_is_refused_unless_trusted(tmp_path, upgrade, change, message):
    first = quiet(script(), 4, checkpoint=tmp_path)
    upgrade()
    with pytest.raises(jd.CheckpointError, match=message):
        quiet(script(**change), 6, checkpoint=tmp_path)
    with pytest.raises(jd.CheckpointError, match="its seed differs"):
        quiet(script(**change), 6, checkpoint=tmp_path, seed=1, trust_checkpoint=True)
    with pytest.warns(UserWarning, match="mixed"):
        study = quiet(script(**change), 6, checkpoint=tmp_path, trust_checkpoint=True)
    np.testing.assert_array_equal(study.results[:4], first.results)


def as_released(folder, change=lambda arrays: None):
    """Take from the chunks what the first release did not record."""
    for path in folder.glob("draws-*"):
        with np.load(path) as stored:
            arrays = {name: stored[name] for name in stored if name != "run"}
        change(arrays)
        np.savez(path, **arrays)


def test_results_that_cannot_show_a_change_need_the_override(tmp_path):
    def verdict(key):
        return script()(key)[0] > 0.1

    quiet(verdict, 16, checkpoint=tmp_path)
    as_released(tmp_path)
    with pytest.raises(jd.CheckpointError, match=r"too coarse.*trust_checkpoint=True"):
        quiet(retraced(verdict), 16, checkpoint=tmp_path)


def test_a_solvers_steps_and_duals_may_differ_but_not_its_answer(tmp_path):
    def draw(key):
        solution = jd.solve(np.eye(3), script()(key), 0.01)
        total = jnp.where(solution.converged, solution.coef.sum(), jnp.nan)
        return {"dual": solution.dual.sum(), "steps": 2.0 * solution.steps, "total": total}

    def scale(*names):
        as_released(tmp_path, lambda arrays: arrays.update({n: 1.01 * arrays[n] for n in names}))

    quiet(draw, 8, checkpoint=tmp_path, chunk_size=8)
    scale("leaf0", "leaf1")
    with pytest.warns(UserWarning, match="mixed"):
        assert quiet(retraced(draw), 8, checkpoint=tmp_path, chunk_size=8).resumed == 8
    scale("leaf2")
    with pytest.raises(jd.CheckpointError, match=r"result\['total'\] differs"):
        quiet(retraced(draw), 8, checkpoint=tmp_path, chunk_size=8)


def test_old_draws_get_stand_ins_for_the_new_fields_of_a_result(tmp_path, upgrade):
    def draw(key, is_new=False):
        v = script()(key)
        solution = jd.Solution(v, v, True, 0, 0.0, 1, v)
        new = {"residual": v, "refit_ok": v[0] < 9} if is_new else {}
        return jd.Separation({"a": v}, v, v, 1.0, 1.0, solution, **new)

    quiet(draw, 3, checkpoint=tmp_path)
    upgrade()
    with pytest.warns(UserWarning, match="mixed"):
        resumed = quiet(partial(draw, is_new=True), 5, checkpoint=tmp_path)
    for study in resumed, jd.load_study(tmp_path):
        assert np.isnan(study.results.residual).all(axis=1).tolist() == [True] * 3 + [False] * 2
        assert study.results.ok.all() and not study.failed.any()


Pair = collections.namedtuple("Pair", "left right")


def test_load_study_rebuilds_any_structure_and_dtype_and_shows_gaps(tmp_path):
    awkward = ["a'].b[\": float32[2]", "__import__('os').abort()", "é\n"]

    def draw(key):
        u = jax.random.uniform(key, (2,))
        ordered = collections.OrderedDict(z=u[0], a=u[1] + 1j)
        rest = {(1, "x"): u[:0], (2, "y"): {5: u > 0.5}}
        return [dict.fromkeys(awkward, u), Pair(u.astype(jnp.bfloat16), ordered), rest]

    whole = quiet(draw, 6, checkpoint=tmp_path, chunk_size=2).results
    sorted(tmp_path.glob("draws-*"))[1].unlink()
    study = jd.load_study(str(tmp_path))
    assert study.indices.tolist() == [0, 1, 4, 5] and list(study.results[1].right) == ["z", "a"]
    found, expected = (jax.tree.leaves_with_path(tree) for tree in (study.results, whole))
    for (path, rows), (known_path, known) in zip(found, expected, strict=True):
        assert jax.tree_util.keystr(path) == jax.tree_util.keystr(known_path)
        assert (rows.dtype, rows.tobytes()) == (known.dtype, known[study.indices].tobytes())


def test_load_study_reads_what_is_sound_in_a_damaged_folder(released, tmp_path):
    quiet(jax.random.bits, 1, checkpoint=tmp_path / "other")
    shutil.copy(next((tmp_path / "other").glob("draws-*")), released / "draws-stray.npz")
    min(released.glob("draws-*")).write_bytes(b"PK")
    with pytest.warns(RuntimeWarning) as caught:
        assert jd.load_study(released).indices.tolist() == [*range(10, 20)]
    assert "is damaged" in str(caught[0].message) and "another study" in str(caught[1].message)

    (released / "draws-stray.npz").unlink()
    (released / "study.json").write_text("{")
    with pytest.warns(RuntimeWarning) as caught:
        leaves = jd.load_study(released).results
    assert "no names" in str(caught[-1].message)
    np.testing.assert_array_equal(leaves[0], stored_column("leaf0")[10:])


def test_load_study_of_an_empty_or_missing_folder(tmp_path):
    with pytest.raises(FileNotFoundError):
        jd.load_study(tmp_path / "missing")
    with pytest.raises(jd.CheckpointError, match="holds no study"):
        jd.load_study(tmp_path)
    shutil.copy(HERE / "study_v1" / "study.json", tmp_path)
    assert jd.load_study(tmp_path).results["solution"].coef.shape == (0, 64)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(Path, "read_bytes"), (os, "listdir"), (np, "load")],
    ids=["file", "folder", "NumPy"],
)
def test_an_error_of_the_disk_passes_through(tmp_path, monkeypatch, owner, name):
    quiet(script(), 2, checkpoint=tmp_path)
    before, works = contents(tmp_path), getattr(owner, name)

    def dropped(source, **options):
        if owner is np or source == tmp_path or str(source).endswith(".npz"):
            raise OSError(errno.ENOTCONN, "Transport endpoint is not connected")
        return works(source, **options)

    with monkeypatch.context() as patch, warnings.catch_warnings(action="error"):
        patch.setattr(owner, name, dropped)
        for call in (
            partial(quiet, script(), 3, checkpoint=tmp_path),
            partial(jd.load_study, tmp_path),
        ):
            with pytest.raises(OSError, match="not connected"):
                call()
    assert contents(tmp_path) == before


def test_the_manuals_recipe_reruns_a_draw_of_a_large_seed_without_x64(released):
    seed = 2**40 + 5
    root = jax.random.wrap_key_data(np.uint32(divmod(seed, 2**32)))
    study = quiet(jax.random.bits, 3, seed=seed)
    assert study.results[2] == jax.random.bits(jax.random.fold_in(root, 2))
    assert study.results[2] != quiet(jax.random.bits, 3, seed=5).results[2]
