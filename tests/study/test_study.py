import json
import shutil
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig import CheckpointError, Solution, Status, monte_carlo
from jaxdantzig.study import devices

quiet = partial(monte_carlo, progress=False)


def uniform(key):
    return jax.random.uniform(key, (2,))


@pytest.fixture(scope="module")
def expected():
    keys = jax.vmap(partial(jax.random.fold_in, jax.random.key(0)))(jnp.arange(11))
    return np.stack([uniform(key) for key in keys])


@pytest.mark.parametrize("chunk_size", [None, 4, 100])
def test_a_draw_depends_on_the_seed_and_its_index_alone(expected, chunk_size):
    study = quiet(uniform, 11, chunk_size=chunk_size)
    np.testing.assert_array_equal(study.results, expected)
    assert not study.failed.any()
    assert study.compile_seconds > 0 and study.run_seconds > 0


@pytest.mark.parametrize("make", [np.int64, jax.random.key, jax.random.PRNGKey])
def test_a_seed_may_be_an_integer_or_a_key(make):
    seed = 2**40 + 5
    first = uniform(jax.random.fold_in(jax.random.key(seed), 0))
    np.testing.assert_array_equal(quiet(uniform, 1, seed=make(seed)).results[0], first)


def test_failed_draws_are_kept_counted_and_shown(expected, capsys):
    def draw(key):
        u = uniform(key)
        return {"u": u, "log": jnp.log(u[0] - 0.3)}

    failing = (expected[:, 0] < 0.3) | (expected[:, 1] > 0.7)
    assert (expected[:, 0] < 0.3).sum() < failing.sum() < 11
    with pytest.warns(RuntimeWarning, match=f"{failing.sum()} of 11 draws failed"):
        study = monte_carlo(draw, 11, failed=lambda result: result["u"][1] > 0.7)
    np.testing.assert_array_equal(study.failed, failing)
    np.testing.assert_array_equal(study.results["u"], expected)
    assert f"failed: {failing.sum()}" in repr(study)
    assert f"failed={failing.sum()}" in capsys.readouterr().err


def test_a_solve_fails_its_draw_unless_it_stopped_by_choice():
    def draw(key):
        status = jax.random.randint(key, (), 0, len(Status))
        return [Solution(0.0, 0.0, status == 0, status, 0.0, 1, 1.0)]

    with pytest.warns(RuntimeWarning):
        study = quiet(draw, 60)
    status = study.results[0].status
    assert set(status) == set(Status)
    assert set(status[~study.failed]) == {Status.CONVERGED, Status.ROUGH, Status.STOP_RULE}
    assert not set(status[study.failed]) & set(status[~study.failed])


def test_the_default_chunk_fits_the_memory(monkeypatch):
    def draw(index, parameters):
        return jnp.sort(jnp.sin(index * jnp.arange(2.0**14)))[7]

    monkeypatch.setattr(devices, "_HOST_MEMORY", 2**21)
    cluster = devices.Cluster(jax.devices("cpu")[:1])
    program = devices.compile_chunks(draw, (np.uint32(0), {}), cluster, 10_000, None)
    assert 2**19 < program.memory() <= 2**21
    assert program.size < 1000


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"draws": 0}, ValueError, "draws must be from 1"),
        ({"draws": 2.5}, TypeError, "draws must be an integer"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": jax.random.key(0, impl="rbg")}, ValueError, "threefry"),
        ({"devices": []}, ValueError, "devices"),
        ({"function": 3}, TypeError, "function must be a function"),
        ({"function": lambda key: None}, ValueError, "at least one array"),
        ({"function": lambda key: "text"}, TypeError, "pytree of arrays"),
        ({"function": lambda key: key}, TypeError, "key_data"),
        ({"failed": jnp.sum}, TypeError, "failed must return a boolean"),
        ({"checkpoint": __file__}, CheckpointError, "is a file"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        quiet(**{"function": uniform, "draws": 2, **arguments})


def shifted(data, dtype=float, name="value"):
    """The data sits within a jitted helper, where a printed jaxpr would not show it."""
    shift = jax.jit(lambda u: u + jnp.sum(jnp.asarray(data)))
    return lambda key: {name: shift(uniform(key)).astype(dtype)}


DATA = np.arange(5000.0)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    quiet(shifted(DATA), 6, checkpoint=folder, chunk_size=2)
    return folder


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored, tmp_path / "study")


def test_a_study_extends_shrinks_and_fills_its_gaps(folder, expected):
    sorted(folder.glob("draws-*"))[1].unlink()
    for draws, resumed in [(11, 4), (11, 11), (3, 3)]:
        study = quiet(shifted(DATA.copy()), draws, checkpoint=str(folder), chunk_size=3)
        assert study.resumed == resumed
        assert study.run_seconds > 0
        np.testing.assert_array_equal(study.results["value"], expected[:draws] + DATA.sum())


def test_every_dtype_and_failure_survives_a_checkpoint(tmp_path):
    def draw(key):
        u = uniform(key)
        return u.astype(jnp.bfloat16), u[0] + 1j * u[1], u > 0.5, u[:0], jnp.log(u[0] - 0.5)

    with pytest.warns(RuntimeWarning):
        first, second = (quiet(draw, 5, checkpoint=tmp_path) for _ in range(2))
    assert second.resumed == 5
    np.testing.assert_array_equal(first.failed, second.failed)
    for a, b in zip(first.results, second.results, strict=True):
        assert (a.dtype, a.shape, a.tobytes()) == (b.dtype, b.shape, b.tobytes())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed"),
        ({"function": shifted(np.where(DATA == 2500, 0, DATA))}, "closes over"),
        ({"function": lambda key: {"value": -shifted(DATA)(key)["value"]}}, "function"),
        ({"function": shifted(DATA, dtype=np.float32)}, "dtype"),
        ({"function": shifted(DATA, name="other")}, "structure"),
        ({"failed": lambda result: result["value"][0] < 0}, "failed"),
    ],
)
def test_another_study_is_refused(folder, change, message):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(CheckpointError, match=f"another study.*{message}"):
        quiet(**{"function": shifted(DATA), "draws": 8, "checkpoint": folder, **change})
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_stray_draws_of_another_study_are_refused(folder):
    (folder / "study.json").unlink()
    with pytest.raises(CheckpointError, match="holds draws of another study"):
        quiet(shifted(DATA), 6, seed=1, checkpoint=folder)
    assert quiet(shifted(DATA), 6, checkpoint=folder).resumed == 6


def flip_a_result(content):
    at = content.index(b"\n", content.index(b"leaf0.npy")) + 3
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("draws-*", lambda content: b""),
        ("draws-*", lambda content: content[:-40]),
        ("draws-*", flip_a_result),
        ("study.json", lambda content: content[:20]),
        ("study.json", lambda content: b"[]"),
    ],
)
def test_a_damaged_file_is_named(folder, pattern, damage):
    path = min(folder.glob(pattern))
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(CheckpointError, match=f"{path.name} is damaged"):
        quiet(shifted(DATA), 6, checkpoint=folder)


def test_a_later_format_is_refused(folder):
    manifest = folder / "study.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "version": 3}))
    with pytest.raises(CheckpointError, match="version 3"):
        quiet(shifted(DATA), 6, checkpoint=folder)


@pytest.mark.slow
def test_the_filling_of_frequencies_is_no_failure():
    B = jd.Dictionary(hum=jd.Tones(64), spikes=jd.Identity(64))
    parts = jax.jit(lambda y: jd.separate(None, y, B, sigma=0.01))(np.sin(np.arange(64.0)))
    assert np.isnan(parts.frequencies["hum"]).any()
    study = monte_carlo(lambda key: (parts, jax.random.normal(key)), 2, progress=False)
    assert not study.failed.any()


def test_a_function_that_ignores_its_key_gets_a_warning(recwarn):
    monte_carlo(jax.random.normal, 2, progress=False)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="does not use its key"):
        monte_carlo(lambda key: np.random.default_rng().normal(), 2, progress=False)
