"""The entry points on four CPU devices. `test_sharding.py` runs these in a process of their own."""

import contextlib
import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxdantzig as jd
from jaxdantzig.sklearn import DantzigSelector
from tests.cases import N, Q, sparse_problem

jax.config.update("jax_num_cpu_devices", 4)

EXPLICIT, AUTO = (
    jax.make_mesh((4,), ("i",), axis_types=(kind,)) for kind in (AxisType.Explicit, AxisType.Auto)
)
XS, YS = (np.stack([sparse_problem(seed)[k] for seed in range(8)]) for k in (0, 1))
X, Y, DELTA = XS[0], YS[0], 0.13
BLOCKS = jd.Dictionary(spikes=jd.Identity(Q), edges=jd.Haar(Q))
WAVES = jd.Dictionary(edges=jd.StationaryWavelet(Q, "db2", levels=1), tones=jd.Tones(Q))


def solve(X, y):
    return jd.solve(X, y, DELTA).coef


def gradients(X, y):
    return jax.grad(lambda X, y: jnp.sum(solve(X, y) ** 2), (0, 1))(X, y)


def separate(X, y):
    parts = jd.separate(X, y, BLOCKS, sigma=0.05)
    return parts.signal, parts.residual, parts.ok


def path(X, y):
    return jd.path(X, y, num=3, min_ratio=0.2).coef


def gram(X, y):
    return jd.solve_gram(X[:, :N], y, DELTA, positive=np.arange(N) < 2).coef


def history(X, y):
    return jd.poa_history(X, y, DELTA, steps=3).objective, jd.delta_max(X, y)


def complex_solve(X, y):
    return jd.solve(X, y, DELTA, dictionary=jd.Fourier(Q), tol=1e-10).coef


def function_operator(X, y):
    return solve(jd.FunctionOperator(jnp.matmul, X.shape, params=X), y)


def separate_gradients(X, y):
    return jax.grad(lambda X, y: jnp.sum(jd.separate(X, y).signal ** 2), (0, 1))(X, y)


def tones(X, y):
    return jd.separate(X, y, WAVES, sigma=0.05).signal / 100  # Frequencies are fitted to 1e-5.


def mixture(X, y):
    examples = np.random.default_rng(0).random((40, Q))
    classes = jd.class_dictionary(examples, np.arange(40) % 4, components=2)
    return jd.classify_mixture(X, y, classes, sigma=0.05).components


# Outside the solve, XLA gathers the batch of an FFT or a factorisation, and JAX 0.7 a gradient's.
GATHERING = [tones, mixture, *[gradients, separate_gradients] * (jax.__version_info__ < (0, 8))]


def cases(*usual):
    """Each compiles anew, so the others run only with the examples."""
    others = (gradients, separate, path, gram, history, complex_solve, function_operator)
    return [
        pytest.param(solve, marks=pytest.mark.core),
        *usual,
        *(
            pytest.param(function, marks=pytest.mark.examples)
            for function in (*others, separate_gradients, tones, mixture)
            if function not in usual
        ),
    ]


def put(value, *spec, mesh=EXPLICIT):
    return jax.device_put(value, NamedSharding(mesh, P(*spec)))


@functools.cache
def expected(function):
    """The results for one X and each y, on one device."""
    return jax.device_get(jax.jit(jax.vmap(function, (None, 0)))(X, YS))


def assert_close(found, wanted):
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-7), found, wanted)


def run_where_it_lies(function, *arguments, may_gather=False):
    """The results, which must be split by lane, of a program in which no data moves."""
    compiled = jax.jit(function).lower(*arguments).compile()
    moves = re.findall(
        r"(\w+)\[\S* (all-gather|all-reduce|all-to-all|\w+-permute)", compiled.as_text()
    )
    # A loop outside the solve may ask the other devices whether to go on.
    assert may_gather or set(moves) <= {("pred", "all-reduce")}
    results = compiled(*arguments)
    for leaf in jax.tree.leaves(results):
        assert leaf.addressable_shards[0].data.shape == (len(leaf) // 4, *leaf.shape[1:])
    return results


@pytest.mark.parametrize("function", cases(gradients, separate, path, gram))
def test_a_sharded_batch(function):
    batch, may_gather = jax.vmap(function, (None, 0)), function in GATHERING
    found = run_where_it_lies(batch, X, put(YS, "i"), may_gather=may_gather)
    assert_close(found, expected(function))


@pytest.mark.parametrize("function", cases())
def test_a_design_sharded_by_rows_under_a_mesh(function):
    with jax.set_mesh(EXPLICIT):
        found = jax.jit(function)(put(X, "i"), put(Y))
    assert_close(found, jax.tree.map(lambda rows: rows[0], expected(function)))


@pytest.mark.parametrize("function", cases())
def test_the_users_shard_map(function):
    def own(X, ys):
        # A derivative in X is for this device's lanes alone only if X is the device's own.
        return jax.vmap(function, (None, 0))(X[0], ys)

    mapped = jax.shard_map(own, mesh=EXPLICIT, in_specs=P("i"), out_specs=P("i"))
    found = run_where_it_lies(mapped, put(np.stack([X] * 4), "i"), put(YS, "i"))
    assert_close(found, expected(function))


@pytest.mark.core
@pytest.mark.parametrize("way", ["vmap", "shard_map"])
def test_the_gradient_of_a_shared_design_is_summed_over_the_devices(way):
    batch = jax.vmap(solve, (None, 0))
    if way == "shard_map":
        batch = jax.shard_map(batch, mesh=EXPLICIT, in_specs=(P(), P("i")), out_specs=P("i"))
    with jax.set_mesh(EXPLICIT):
        total = jax.grad(lambda X, ys: jnp.sum(batch(X, ys) ** 2), (0, 1))
        found = jax.jit(total)(put(X), put(YS, "i"))
    in_X, in_y = expected(gradients)
    assert_close(found, (in_X.sum(0), in_y))


@pytest.mark.parametrize(
    ("mesh", "is_set"), [(EXPLICIT, True), (AUTO, False)], ids=["explicit and set", "automatic"]
)
def test_a_design_for_each_lane(mesh, is_set):
    orders = np.stack([np.roll(np.arange(Q), lane) for lane in range(8)])
    designs = put(np.stack([X[:, order] for order in orders]), "i", mesh=mesh)
    with jax.set_mesh(mesh) if is_set else contextlib.nullcontext():
        found = run_where_it_lies(jax.vmap(solve), designs, put(YS, "i", mesh=mesh))
    assert_close(found, np.take_along_axis(expected(solve), orders, 1))


def test_sharded_deltas_and_their_derivatives():
    slopes = jax.vmap(jax.value_and_grad(lambda delta: jnp.sum(jd.solve(X, Y, delta).coef ** 2)))
    deltas = np.linspace(0.1, 0.5, 8)
    found = run_where_it_lies(slopes, put(deltas, "i"), may_gather=gradients in GATHERING)
    assert_close(found, jax.jit(slopes)(deltas))


def test_a_closure_over_a_devices_own_array_is_refused():
    def own(X):
        return solve(jd.FunctionOperator(lambda v: X @ v, X.shape), Y)

    mapped = jax.shard_map(own, mesh=EXPLICIT, in_specs=P("i"), out_specs=P("i"))
    with pytest.raises(ValueError, match="Pass them as `params`"):
        mapped(put(np.tile(X, (4, 1)), "i"))


def test_eager_calls():
    solution = jd.solve(put(X, None, "i"), put(Y, "i"), DELTA, weights=put(np.ones(Q), "i"))
    assert_close(solution.coef, expected(solve)[0])
    assert "CONVERGED" in repr(solution)
    assert_close(solve(X, put(Y)), expected(solve)[0])
    lanes = jax.vmap(solve, (None, 1))(put(X), put(YS.T, None, "i"))
    assert_close(lanes, expected(solve))
    with pytest.raises(ValueError, match="y must be finite"):
        solve(put(X, "i"), put(Y * np.nan, "i"))


def test_nested_batches_on_two_axes():
    mesh = jax.make_mesh((2, 2), ("i", "j"), axis_types=(AxisType.Explicit,) * 2)
    ys = put(YS.reshape(2, 4, N), "i", "j", mesh=mesh)
    found = jax.jit(jax.vmap(jax.vmap(functools.partial(solve, X))))(ys)
    assert found.addressable_shards[0].data.shape == (1, 2, Q)
    assert_close(found, expected(solve).reshape(2, 4, Q))


def test_sharded_channels_stay_sharded():
    channels = lambda ys: jd.separate(X, ys, BLOCKS, sigma=0.05, channel_axis=0).signal  # noqa: E731
    assert_close(run_where_it_lies(channels, put(YS, "i")), expected(separate)[0])


@pytest.mark.examples
def test_what_is_built_on_the_solver_runs_under_a_mesh():
    def loss(log_delta, y):
        return jnp.sum((jd.solve(X, y, jnp.exp(log_delta)).coef - 0.1) ** 2)

    def run(place):
        training = jd.train(loss, np.log(DELTA), place(YS), steps=2, batch_size=4, progress=False)
        frames = jd.separate_frames(place(YS.ravel()), BLOCKS, sigma=0.05, progress=False)
        return training.params, frames.signal, DantzigSelector(DELTA).fit(place(X), Y).coef_

    plain = jax.device_get(run(np.asarray))
    assert_close(run(lambda array: put(array, "i")), plain)
    with jax.set_mesh(EXPLICIT):
        assert_close(run(lambda array: put(array, "i")), plain)
