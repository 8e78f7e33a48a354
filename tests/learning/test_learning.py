import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxdantzig as jd

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

POINTS = np.random.default_rng(0).standard_normal((6, 3))


def distance(centre, point):
    return jnp.sum(jnp.abs(centre - point) ** 2) / 2


def train(loss=distance, params=None, examples=POINTS, **options):
    """With this loss and step size, one step lands on the mean of its batch."""
    params = np.zeros(3) if params is None else params
    options = {"steps": 2, "optimizer": optax.sgd(1.0), "progress": False, **options}
    return jd.train(loss, params, examples, **options)


def test_it_learns_a_threshold_through_the_solver_and_leaves_out_a_failed_solve():
    # With X = I the solution is y, soft-thresholded at delta.
    ys = np.random.default_rng(1).standard_normal((5, 8))
    targets = np.sign(ys) * np.maximum(np.abs(ys) - 0.6, 0)
    targets[2], limits = 100, np.array([1000, 1000, 0, 1000, 1000])

    def loss(params, example):
        y, target, limit = example
        solution = jd.solve(np.eye(8), y, params["delta"], max_steps=limit)
        return distance(solution.coef, target), solution

    with pytest.warns(RuntimeWarning, match="1 of 5 examples were left out"):
        result = train(
            loss, {"delta": 0.2}, (ys, targets, limits), steps=40, optimizer=optax.sgd(0.1)
        )
    np.testing.assert_allclose(result.params["delta"], 0.6, atol=1e-5)
    assert result.failures.tolist() == [0, 0, 40, 0, 0]
    assert not result.skipped.any()


@pytest.mark.core
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_a_step_descends_and_keeps_the_dtype(dtype):
    points = (POINTS + 1j * POINTS[::-1] ** 2 if np.dtype(dtype).kind == "c" else POINTS).astype(
        dtype
    )
    result = train(params=np.zeros(3, dtype), examples=points)
    assert result.params.dtype == dtype
    np.testing.assert_allclose(result.params, points.mean(axis=0), atol=1e-6)
    np.testing.assert_allclose(result.losses[0], np.sum(np.abs(points) ** 2) / 12, rtol=1e-6)
    assert "steps: 2" in repr(result)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["default", "line search"])
def test_other_optimisers_reach_the_minimum(optimizer):
    result = train(optimizer=optimizer, steps=5 if optimizer else 400)
    np.testing.assert_allclose(result.params, POINTS.mean(axis=0), atol=1e-4)


def test_any_pytree_is_learned_but_for_its_integer_arrays():
    params = {"mask": jd.Mask([2, 0], 3), "order": np.array([1, 0]), "shift": (0, None)}

    def loss(params, point):
        return distance(params["shift"][0], (params["mask"] @ point)[params["order"]][1])

    learned = train(loss, params).params
    np.testing.assert_allclose(learned["shift"][0], POINTS[:, 2].mean())
    np.testing.assert_array_equal(learned["mask"].to_dense(), params["mask"].to_dense())
    assert learned["order"].tolist() == [1, 0]


def test_each_pass_visits_each_example_once_in_a_seeded_order_with_one_trace():
    traces = []

    def visits(seed):
        def loss(x, value):
            traces.append(seed)
            return 0 * x + value

        return 2 * train(loss, 0.0, 2.0 ** np.arange(6), steps=6, batch_size=2, seed=seed).losses

    first = visits(0)
    assert traces == [0]
    assert first[:3].sum() == first[3:].sum() == 63
    assert first[:3].tolist() != first[3:].tolist()
    assert first.tolist() == visits(0).tolist() != visits(1).tolist()


@pytest.mark.parametrize(
    "convert",
    [np.ndarray.tolist, pd.DataFrame, lambda a: a.astype(">f8"), lambda a: a.astype(">i2")],
)
def test_examples_can_be_any_array_like(convert):
    points = np.round(10 * POINTS)
    np.testing.assert_allclose(train(examples=convert(points)).params, points.mean(axis=0))


def test_examples_can_be_keys():
    keys = jax.random.split(jax.random.key(0), 4)
    result = train(lambda x, key: distance(x, jax.random.normal(key)), 0.0, keys)
    np.testing.assert_allclose(result.params, jax.vmap(jax.random.normal)(keys).mean())


def test_a_bad_loss_or_gradient_leaves_out_its_example_alone():
    points, roots = POINTS.copy(), np.ones(6)
    points[1, 0], roots[4] = np.nan, 0

    def loss(centre, example):
        point, root = example
        return distance(centre, point) + jnp.sqrt(root + 0 * centre[0])

    with pytest.warns(RuntimeWarning, match="2 of 6 examples"):
        result = train(loss, examples=(points, roots))
    np.testing.assert_allclose(result.params, POINTS[[0, 2, 3, 5]].mean(axis=0))
    assert result.failures.tolist() == [0, 2, 0, 0, 2, 0]
    assert np.isfinite(result.losses).all()


def test_a_skipped_step_leaves_the_optimiser_as_it_was():
    points, adam = np.stack([POINTS[0], np.full(3, np.nan)]), optax.adam(0.1)
    with pytest.warns(RuntimeWarning, match="3 of 6 steps were not applied"):
        result = train(examples=points, batch_size=1, steps=6, optimizer=adam)
    clean = train(examples=points[:1], steps=3, optimizer=adam)
    np.testing.assert_allclose(result.params, clean.params)
    np.testing.assert_array_equal(np.isnan(result.losses), result.skipped)


def test_an_update_that_is_not_finite_is_not_applied():
    with pytest.warns(RuntimeWarning, match="^2 of 2 steps"):
        result = train(optimizer=optax.scale(np.inf))
    assert result.params.tolist() == [0, 0, 0]
    assert not result.failures.any()


def test_progress_is_shown_only_on_request(capsys):
    train()
    assert capsys.readouterr().err == ""
    train(progress=True)
    shown = capsys.readouterr().err
    assert "2/2" in shown and "loss=" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loss": 1}, "loss must be a function"),
        ({"loss": lambda c, p: c - p}, "loss must return one real number"),
        ({"loss": lambda c, p: 1j * c[0]}, "loss must return one real number"),
        ({"loss": lambda c, p: None}, "loss must return one real number"),
        ({"params": np.arange(3)}, "params has no floating-point number"),
        ({"params": {"a": np.nan}}, "params must be finite"),
        ({"params": {"a": "text"}}, "params must hold numbers"),
        ({"examples": (POINTS, POINTS.T)}, r"examples must .* \[\(6, 3\), \(3, 6\)\]"),
        ({"examples": POINTS[:0]}, "at least one"),
        ({"examples": 1.0}, "first axes"),
        ({"examples": list(POINTS)}, "numpy.stack"),
        ({"examples": np.ma.masked_less(np.arange(3), 1)}, "examples is a masked array"),
        ({"steps": 0}, "steps must be at least 1"),
        ({"batch_size": 2.5}, "batch_size must be an integer"),
        ({"seed": -1}, "seed must be"),
        ({"optimizer": optax.adam}, "optimizer must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        train(**arguments)


@pytest.mark.parametrize("unit", [1, 1 + 2j], ids=["real", "complex"])
@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20, store_grad=True)),
    ],
    ids=["zoom", "backtracking"],
)
@pytest.mark.slow
def test_a_line_search_with_a_nan_example_equals_one_without_it(optimizer, unit):
    def loss(centre, point):
        return distance(np.arange(1, 4) * centre, point)

    points, options = unit * POINTS, {"optimizer": optimizer, "steps": 6}
    clean = train(loss, unit * np.ones(3), points, **options)
    with pytest.warns(RuntimeWarning, match="1 of 7 examples were left out"):
        spoilt = train(loss, unit * np.ones(3), np.insert(points, 0, np.nan, axis=0), **options)
    assert clean.losses[-1] < clean.losses[0] / 2 and not spoilt.skipped.any()
    np.testing.assert_allclose(spoilt.losses, clean.losses, rtol=1e-9)
    np.testing.assert_allclose(spoilt.params, clean.params, rtol=1e-7)


def test_multisteps_equals_one_step_on_the_joined_batches():
    found = train(optimizer=optax.MultiSteps(optax.adam(0.1), 3), batch_size=2, steps=12)
    np.testing.assert_allclose(found.params, train(optimizer=optax.adam(0.1), steps=4).params)


@pytest.mark.parametrize(
    ("name", "optimizer"),
    [
        ("lookahead", optax.lookahead(optax.sgd(0.1), 2, 0.5)),
        ("dpsgd", optax.contrib.dpsgd(0.1, 1.0, 0.1, 0)),
        ("sam", optax.chain(optax.clip(1), optax.contrib.sam(optax.sgd(0.1), optax.sgd(0.1)))),
        ("sophia", optax.contrib.sophia(0.1)),
    ],
)
def test_an_unsupported_optimiser_is_named(name, optimizer):
    with pytest.raises(TypeError, match=f"does not support .*{name}"):
        train(optimizer=optimizer)
