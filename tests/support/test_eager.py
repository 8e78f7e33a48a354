"""Eager calls are compiled with options of their own, which must change nothing else."""

import gc
import sys

import jax
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig.support import eager


@pytest.mark.core
@pytest.mark.parametrize("beyond", [0, 1])
@pytest.mark.slow
def test_a_soft_threshold_in_single_precision_on_both_sides_of_the_limit(beyond):
    y = np.random.default_rng(0).standard_normal(eager.LONGEST_QUICK_VECTOR + beyond, np.float32)
    solution = jd.solve(None, y, 0.5, method=jd.POA())
    expected = np.sign(y) * np.maximum(np.abs(y) - 0.5, 0)
    assert solution.converged
    np.testing.assert_allclose(solution.coef, expected, atol=5e-3)


@pytest.mark.core
def test_a_call_on_constants_can_be_traced_and_agrees_with_an_eager_one():
    X, y = np.random.default_rng(0).standard_normal((2, 8, 8))

    def call():
        return jd.solve(X, y[0], 0.1).coef

    np.testing.assert_allclose(jax.jit(call)(), call(), atol=1e-9)


@pytest.mark.core
def test_an_option_that_xla_lacks_is_left_out(monkeypatch):
    known = {"xla_backend_optimization_level": 1}
    monkeypatch.setattr(eager, "_QUICK_OPTIONS", {"xla_no_such_option": True, **known})
    assert eager._known_options.__wrapped__() == known


@pytest.mark.core
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps")
@pytest.mark.slow
def test_the_programs_that_were_used_longest_ago_give_back_their_memory_maps(monkeypatch):
    double = eager.eager_jit(len)(lambda v: 2 * v)
    monkeypatch.setattr(eager, "_programs", {})
    for size in (1, 2, 3, 4, 1):
        double(np.ones(size))
    gc.collect()
    before = eager._share_of_maps()
    monkeypatch.setattr(eager, "_CROWDED", 0)
    monkeypatch.setattr(eager, "_FULL", 1)
    eager._make_room()
    assert eager._share_of_maps() < before
    assert [key[-1] for key in eager._programs] == [(4,), (1,)]
    np.testing.assert_array_equal(double(np.ones(2)), [2, 2])


def test_a_full_process_loses_our_programs_and_keeps_the_users(monkeypatch):
    traces = []
    users, ours = jax.jit(lambda v: traces.append(v) or v + 1), eager.eager_jit(len)(lambda v: -v)
    monkeypatch.setattr(eager, "_programs", {})
    users(1.0), ours(np.ones(1)), ours(np.ones(2))
    monkeypatch.setattr(eager, "_share_of_maps", lambda: 0.99)
    ours(np.ones(3))
    assert [key[-1] for key in eager._programs] == [(3,)]
    assert users(2.0) == 3 and len(traces) == 1


@pytest.mark.parametrize("start", range(8))
def test_an_operator_does_not_change_with_the_array_that_it_was_made_from(start):
    """One of these starts has the alignment at which JAX could share the memory."""
    atoms = np.ones(20)[start : start + 12].reshape(3, 4)
    B = jax.block_until_ready(jd.Dictionary(own=atoms))
    atoms[:] = 2
    np.testing.assert_array_equal(B.to_dense(), np.ones((3, 4)))
