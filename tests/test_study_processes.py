import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest
import study_worker
from study_worker import DRAWS, walk

from jaxdantzig.study import monte_carlo


@contextmanager
def worker(*arguments):
    command = [sys.executable, study_worker.__file__, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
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


def test_a_killed_study_resumes_on_other_devices(tmp_path, expected):
    output, folder = tmp_path / "output.npz", tmp_path / "study"
    with worker(output, "--checkpoint", folder, "--chunk-size", 4, "--hang-after", 2) as process:
        assert process.stdout.readline() == "hanging\n"
    assert not output.exists()

    with worker(output, "--checkpoint", folder, "--devices", 4) as process:
        assert process.wait(timeout=300) == 0
    with np.load(output) as found:
        assert (found["resumed"], found["devices"]) == (8, 4)
        assert_same(found, expected)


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
