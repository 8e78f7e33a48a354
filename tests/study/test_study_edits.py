"""Edited studies that contain solves are refused, with or without an upgrade."""

import json
import shutil
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig.study import identity

quiet = partial(jd.monte_carlo, draws=16, chunk_size=16, progress=False)
X = np.eye(8) + 0.1 * np.random.default_rng(0).standard_normal((8, 8))
SETTINGS = {"noise": 0.10, "sigma": 0.10, "delta": 0.12, "count": 3, "first": 3, "X": X}


def script(noise, sigma, delta, count, first, X):
    a = jnp.array([44100, noise], jnp.float32)

    def draw(key):
        truth = 1.0 * (jnp.arange(8) <= count)
        first_noise, second_noise = jax.random.normal(key, (2, 8))
        y = X @ truth + a[1] * first_noise + sigma * second_noise
        coef = jd.solve(X, y, delta).coef
        return coef[:first].sum() / coef.sum()

    return draw


def edited(**changes):
    return script(**SETTINGS | changes)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    quiet(edited(), checkpoint=folder)
    return folder


def as_9106dfb(folder):
    """That release kept sketches alone, no integer scalars, and the solver's tolerance too."""
    for path in folder.glob("draws-*"):
        with np.load(path) as file:
            arrays = dict(file)
        facts = json.loads(arrays["run"].tobytes())
        numbers = [c[:3] for c in facts.pop("constants") if c[1] or "float" in c[0]]
        facts["numbers"] = [*numbers, ["float64", [], [1e-6, 1e-6, 0.0]]]
        facts["versions"]["jaxdantzig"] = "0.1.0+54489900"
        np.savez(path, **arrays | {"run": np.frombuffer(json.dumps(facts).encode(), np.uint8)})


@pytest.fixture(params=["same version", "upgraded", "9106dfb"])
def folder(request, stored, tmp_path, monkeypatch):
    copy = shutil.copytree(stored, tmp_path / request.param)
    if request.param == "upgraded":
        monkeypatch.setattr(identity, "_own_version", lambda: "99")
    if request.param == "9106dfb":
        as_9106dfb(copy)
    return copy


@pytest.mark.parametrize(
    ("changes", "message", "is_in_9106dfb"),
    [
        ({"noise": 0.11}, r"entry 1 of an array of shape \(2,\).* was 0.1, and is 0.11", False),
        ({"sigma": 0.12, "delta": 0.10}, "a number.* was 0.1, and is 0.12", True),
        ({"count": 4}, "a number.* was 3, and is 4", False),
        ({"first": 4}, "a size.* was 3, and is 4", False),
    ],
)
def test_an_edit_is_refused_and_named(folder, changes, message, is_in_9106dfb):
    if folder.name == "9106dfb" and not is_in_9106dfb:
        message = r"the result differs in \d+ of 16 draws"
    before = contents(folder)
    with pytest.raises(jd.CheckpointError, match=message):
        quiet(edited(**changes), checkpoint=folder)
    assert contents(folder) == before


def test_random_edits_are_refused(folder):
    rng, before = np.random.default_rng(1), contents(folder)
    for name in rng.choice(["sigma", "delta", "X"], 6):
        chosen = rng.permutation(np.size(SETTINGS[name])).reshape(np.shape(SETTINGS[name])) == 0
        factor = 1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-6, -0.5) * chosen
        with pytest.raises(jd.CheckpointError, match=r"a number|an array of shape \(8, 8\)"):
            quiet(edited(**{name: SETTINGS[name] * factor}), checkpoint=folder)
    assert contents(folder) == before


def test_the_same_study_traced_otherwise_resumes_after_an_upgrade_alone(folder):
    draw = edited()

    def retraced(key):
        return jax.lax.optimization_barrier(draw(key))

    if folder.name == "same version":
        with pytest.raises(jd.CheckpointError, match="its function"):
            quiet(retraced, checkpoint=folder)
    else:
        with pytest.warns(UserWarning, match="mixed"):
            assert quiet(retraced, checkpoint=folder).resumed == 16


@pytest.mark.parametrize("size", [identity._SMALL, identity._SMALL + 1])
def test_a_small_entry_beside_a_large_one_is_seen_in_an_array_of_any_size(tmp_path, size):
    def draw(key, noise):
        settings = jnp.asarray(np.r_[noise, np.full(size - 1, 44100)], jnp.float32)
        return 1 + settings[0] * jax.random.normal(key)

    quiet(partial(draw, noise=0.1), checkpoint=tmp_path)
    with pytest.raises(jd.CheckpointError, match="entry 0" if size % 2 == 0 else "run again"):
        quiet(partial(draw, noise=0.101), checkpoint=tmp_path)
