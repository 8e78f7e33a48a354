"""The native engine: how it is found and refused, its threads, its copies and its size limits."""

import ctypes
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxdantzig as jd
from experiments import oracles, problems
from jaxdantzig.methods.default.native import MOST_SPARSE_RANK
from jaxdantzig.native import binding
from jaxdantzig.problem.design import FORMED_ENTRIES
from jaxdantzig.support import polling, processors
from tests.pages import ROOT

needs_engine = pytest.mark.skipif(jd.engine() != "native", reason="it needs the native engine")


def in_a_process(case, **settings):
    environment = {**os.environ, **{f"JAXDANTZIG_{k}": v for k, v in settings.items()}}
    command = [sys.executable, "-m", "tests.native.native_worker", case]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@pytest.fixture
def load(monkeypatch):
    """Look for the engine as a new process would."""

    def load(engine=""):
        monkeypatch.setenv("JAXDANTZIG_ENGINE", engine)
        return binding._is_loaded.__wrapped__()

    return load


@pytest.mark.filterwarnings("error")
def test_an_engine_that_was_never_built_is_no_fault_unless_it_is_demanded(
    load, monkeypatch, tmp_path
):
    monkeypatch.setattr(binding, "_file", lambda folder, copy: tmp_path / copy)
    assert not load()
    with pytest.raises(RuntimeError, match=r"was not built.*pip install"):
        load("native")


def test_a_file_that_does_not_load_is_named(load, monkeypatch, tmp_path):
    (tmp_path / "baseline").write_text("Not a library.")
    monkeypatch.setattr(binding, "_file", lambda folder, copy: tmp_path / copy)
    with pytest.warns(RuntimeWarning, match=r"baseline.*JAX engine is used"):
        assert not load()


@needs_engine
@pytest.mark.core
@pytest.mark.parametrize(
    ("fact", "value", "reason"),
    [
        ("_offered_interface", (0, 0), "of XLA's interface"),
        ("_offered_interface", (1, 9), "of XLA's interface"),
        ("_digest_of_sources", "0", "another version of jaxdantzig"),
    ],
)
def test_a_binary_that_does_not_suit_is_never_registered(load, monkeypatch, fact, value, reason):
    monkeypatch.setattr(binding, fact, lambda: value)
    monkeypatch.setattr(binding, "_register", lambda library: pytest.fail("It was registered."))
    with pytest.warns(RuntimeWarning, match=reason):
        assert not load()


@needs_engine
@pytest.mark.core
def test_a_binary_that_is_too_old_for_xla_is_left_unloaded(load, monkeypatch):
    @ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.POINTER(ctypes.POINTER(ctypes.c_void_p)))
    def handler(frame):
        """Answer XLA's request for the handler's version with 0.0, as `c_api.h` lays it out."""
        metadata = ctypes.cast(frame[1][3], ctypes.POINTER(ctypes.c_int))
        metadata[6] = metadata[7] = 0

    monkeypatch.setattr(polling, "TARGET", "too_old")
    monkeypatch.setattr(binding, "_load", lambda folder: SimpleNamespace(too_old_call=handler))
    with pytest.warns(RuntimeWarning, match=r"turned it down.*\(0\.0\).*--no-build-isolation"):
        assert not load()


@needs_engine
def test_a_copy_that_the_processor_cannot_run_is_left_unloaded(load, monkeypatch):
    monkeypatch.delenv("JAXDANTZIG_VECTORS", raising=False)
    monkeypatch.setattr(binding, "_copies_in", lambda folder: ["avx512"])
    monkeypatch.setattr(binding, "_open", lambda file: SimpleNamespace(jaxdantzig_widest=None))
    monkeypatch.setattr(binding, "_text", lambda function: "avx2")
    with pytest.warns(RuntimeWarning, match=r"built for avx512.*only avx2.*JAXDANTZIG_COPIES=all"):
        assert not load()


@pytest.mark.parametrize(
    ("own", "openmp", "quotas", "expected"),
    [
        ("", "", [], 8),
        ("", "3,1", [], 3),
        ("", "99", [], 8),
        ("", "0", [], 8),
        ("", "all", [], 8),
        ("", "6", [4, 2], 2),
        ("5", "1", [2], 5),
    ],
)
def test_the_number_of_threads_is_what_the_process_may_use(
    monkeypatch, own, openmp, quotas, expected
):
    monkeypatch.setenv("JAXDANTZIG_THREADS", own)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(processors, "cgroup_quotas", lambda root: quotas)
    assert binding._threads.__wrapped__() == expected


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, [3]),
        ("0::/a/b", {"a/b/cpu.max": "max 100000", "a/cpu.max": "50000 100000"}, [1]),
        ("3:cpuset:/\n2:cpu,cpuacct:/docker/x", {"cpu/cpu.cfs_quota_us": "200000"}, [2]),
        ("2:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": "-1"}, []),
    ],
)
def test_a_quota_is_read_from_either_version_of_control_groups(tmp_path, groups, files, expected):
    assert processors.cgroup_quotas(tmp_path) == []
    files = {"cpu/cpu.cfs_period_us": "100000", **files}
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert processors.cgroup_quotas(tmp_path) == expected


def test_the_settings_are_checked(load, monkeypatch):
    assert not load("jax")
    with pytest.raises(ValueError, match="JAXDANTZIG_ENGINE must be 'native' or 'jax'"):
        load("fast")
    for count in ("0", "-1", "two"):
        monkeypatch.setenv("JAXDANTZIG_THREADS", count)
        with pytest.raises(ValueError, match="JAXDANTZIG_THREADS must be a number"):
            binding._threads.__wrapped__()


@needs_engine
@pytest.mark.parametrize("vectors", ["baseline", "avx2"])
def test_the_copies_for_older_processors_give_certified_answers(vectors):
    folders = [binding._FOLDER, *(Path(place, "jaxdantzig/native") for place in sys.path)]
    if not any(vectors in binding._copies_in(folder) for folder in folders):
        pytest.skip("that copy was not built; JAXDANTZIG_COPIES=all builds it")
    found = in_a_process("solve_some", VECTORS=vectors)
    assert found["engine"] == "native" and found["error"] < 1e-6


@needs_engine
@pytest.mark.slow
def test_the_number_of_threads_changes_no_bit():
    one, five = (in_a_process("solve_some", THREADS=count) for count in ("1", "5"))
    assert one == five and one["error"] < 1e-6


@needs_engine
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
@pytest.mark.slow
def test_a_failed_allocation_is_an_error():
    found = in_a_process("run_out_of_memory")
    assert "native engine is out of memory" in found["message"] and found["works again"]


@needs_engine
@pytest.mark.core
def test_calls_from_several_threads_do_not_disturb_each_other():
    draws = [problems.gaussian(seed, 200, 900, 25)[:3] for seed in range(12)]
    solve = jax.jit(lambda X, y, delta: jd.solve(X, y, delta).coef)
    expected = [np.asarray(solve(*draw)) for draw in draws]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda draw: np.asarray(solve(*draw)), 4 * draws))
    np.testing.assert_array_equal(found, 4 * expected)


@needs_engine
@pytest.mark.parametrize("q", [96, 97, 320, 321])
def test_both_sides_of_the_block_that_holds_every_atom_and_of_a_wide_design(q):
    X, y, delta, _ = problems.gaussian(0, 40, q, 6, correlation=0.9)
    best = oracles.check(X, y, delta, oracles.highs(X, y, delta)).objective
    assert np.abs(jd.solve(X, y, delta).coef).sum() == pytest.approx(best, rel=1e-7)


@needs_engine
@pytest.mark.parametrize("beyond", [0, 1])
@pytest.mark.slow
def test_both_sides_of_forming_a_matrix_free_design(beyond):
    p = 2048
    n, rng = FORMED_ENTRIES // p + beyond, np.random.default_rng(0)
    X = jd.RandomDCT(jax.random.key(0), n, p)
    M = np.asarray(X.to_dense())
    y = M[:, :30] @ rng.standard_normal(30) + 0.05 * rng.standard_normal(n)
    solution = jd.solve(X, y, 0.15)
    assert oracles.check(M, y, 0.15, solution.coef, solution.dual).error < 1e-6


@needs_engine
@pytest.mark.parametrize("beyond", [0, 1])
@pytest.mark.slow
def test_both_sides_of_the_largest_sparse_design(beyond):
    n, rng = MOST_SPARSE_RANK + beyond, np.random.default_rng(0)
    X = sparse.eye_array(n) + sparse.random_array((n, n), density=2 / n, random_state=rng)
    y = X @ (np.arange(n) % 100 == 0) + 0.05 * rng.standard_normal(n)
    solution = jd.solve(X, y, 0.2)
    assert oracles.check(X.toarray(), y, 0.2, solution.coef, solution.dual).error < 1e-6


@needs_engine
@pytest.mark.slow
def test_a_sparse_solution_that_outgrows_the_engine_is_finished_in_jax():
    y = np.random.default_rng(0).standard_normal(3 * MOST_SPARSE_RANK)
    solution = jd.solve(sparse.eye_array(len(y)), y, 0.5)
    assert solution.converged and np.count_nonzero(solution.coef) > MOST_SPARSE_RANK
    np.testing.assert_allclose(solution.coef, y - y.clip(-0.5, 0.5), atol=1e-5)
