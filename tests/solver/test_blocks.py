"""Weights by block name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxdantzig as jd
from jaxdantzig.solver.inputs import read_inputs

B = jd.Dictionary(tones=jd.DCT(4), clicks=jd.Identity(4), drift=np.ones((4, 1)))
Y = np.arange(4.0)


def read(weights, dictionary=B):
    return read_inputs(None, Y, dictionary, weights).weights


def test_named_weights_follow_the_dictionary_and_default_to_one():
    found = read({"drift": 0, "clicks": np.float32([1, 2, 3, 4])})
    np.testing.assert_array_equal(found, [1, 1, 1, 1, 1, 2, 3, 4, 0])
    np.testing.assert_array_equal(read({"signal": 2}, jd.DCT(4)), [2] * 4)
    assert read({}) is None


def test_named_weights_can_be_traced():
    assert jax.grad(lambda w: jnp.sum(read({"clicks": w, "drift": 2})))(3.0) == 4


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"click": 3}, r"names the block 'click'.*\['tones', 'clicks', 'drift'\]"),
        ({"clicks": -1}, r"weights\['clicks'\] must not be negative"),
        ({"clicks": [1, 2]}, r"weights\['clicks'\] has shape \(2,\), but there are 4 atoms"),
    ],
)
def test_bad_named_weights_are_named(weights, message):
    with pytest.raises(ValueError, match=message):
        jax.jit(lambda: read(weights))()


@pytest.mark.parametrize("shape", [(16,), (4, 4)])
def test_a_full_length_y_with_a_mask_is_explained(shape):
    with pytest.raises(ValueError, match="only the 3 observed"):
        jd.solve(jd.Mask([0, 5, 7], 16), np.ones(shape), 0.1)
