import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig import monte_carlo
from tests.study import study_worker
from tests.study.study_worker import DRAWS, walk


@contextmanager
def worker(*arguments, **environment):
    command = [sys.executable, study_worker.__file__, *map(str, arguments)]
    env = {**os.environ, **environment}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def expected():
    keys = [jax.random.fold_in(jax.random.key(7), index) for index in range(DRAWS)]
    return jax.tree.map(lambda *rows: np.stack(rows), *map(jax.jit(walk), keys))


def assert_same(found, expected):
    for name, rows in expected.items():
        np.testing.assert_array_equal(found[name], rows)


@pytest.mark.slow
def test_a_killed_sweep_resumes_on_other_devices(tmp_path, expected):
    output = tmp_path / "output.npz"
    options = [output, "--grid", "--checkpoint", tmp_path / "study"]
    with worker(*options, "--chunk-size", 4, "--hang-after", 7) as process:
        assert process.stdout.readline() == "hanging\n"
    assert not output.exists()

    with worker(*options, "--devices", 4) as process:
        assert process.wait(timeout=300) == 0
    with np.load(output) as found:
        assert (found["resumed"], found["devices"]) == (28, 4)
        for name, rows in expected.items():
            cells = [rows + shift + length for length in (0, 1) for shift in (0, 10)]
            np.testing.assert_allclose(found[name], np.concatenate(cells), rtol=1e-14)


@pytest.mark.parametrize("engines", [("native", "jax"), ("jax", "native")], ids=" to ".join)
@pytest.mark.slow
def test_a_study_killed_on_one_engine_resumes_on_the_other(tmp_path, engines):
    if jd.engine() != "native":
        pytest.skip("the native engine is not in use")
    output, folder = tmp_path / "output.npz", tmp_path / "study"
    first, second = (
        {"JAXDANTZIG_ENGINE": name, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"} for name in engines
    )
    options = [output, "--checkpoint", folder, "--chunk-size", 4, "--sigma"]
    with worker(*options, 0.05, "--hang-after", 2, **first) as process:
        assert process.stdout.readline() == "hanging\n"
    stored = jd.load_study(folder).results
    with worker(*options, 0.05001, **second) as process:
        assert process.wait(timeout=300) == 1
    with worker(*options, 0.05, **second) as process:
        assert process.wait(timeout=300) == 0
    with np.load(output) as found:
        assert found["resumed"] == 8 and len(found["first"]) == DRAWS
        assert_same({name: found[name][:8] for name in stored}, stored)
        for name, label in zip(engines, found["versions"], strict=True):
            assert f"engine {name}" in label


@pytest.mark.core
@pytest.mark.slow
def test_a_study_runs_under_a_mesh(tmp_path):
    script = Path(__file__).with_name("study_on_a_mesh.py")
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=600)


@pytest.mark.slow
def test_two_processes_share_a_study_and_its_checkpoint(tmp_path, expected):
    folder = tmp_path / "study"
    monte_carlo(walk, 6, seed=7, checkpoint=folder, progress=False)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def member(number, checkpoint):
        options = ["--devices", 2, "--port", port, "--process", number, "--checkpoint", checkpoint]
        return worker(tmp_path / f"{number}.npz", *options)

    unshared = Path(tmp_path, "another machine")
    with member(0, folder) as first, member(1, unshared) as second:
        assert [first.wait(timeout=300), second.wait(timeout=300)] == [0, 0]
    for number, refusal in enumerate(["its seed differs", "Process 0 could not"]):
        with np.load(tmp_path / f"{number}.npz") as found:
            assert (found["resumed"], found["devices"]) == (6, 4)
            assert_same(found, expected)
            assert refusal in found["refusal"].item()
    assert not unshared.exists()
    assert monte_carlo(walk, DRAWS, seed=7, checkpoint=folder, progress=False).resumed == DRAWS
