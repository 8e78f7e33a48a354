"""Sizes beyond the stated limits are refused before anything is allocated."""

import subprocess
import sys

import pytest

# The cap is half of the smallest array that is refused, so an attempt at one would fail otherwise.
SCRIPT = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30, 2 * 2**30))
import jax, numpy as np, scipy.sparse, jaxdantzig as jd

key, small = jax.random.key(0), np.eye(4)
examples = np.random.default_rng(0).random((40, 4))
classes = jd.class_dictionary(examples, np.arange(40) % 10, components=1)
for call in (
    lambda: jd.DCT(2**15 + 1).to_dense(),
    lambda: jd.Dictionary(a=jd.Haar(2**20), b=jd.Fourier(2**20)).to_dense(),
    lambda: jd.Dictionary(a=scipy.sparse.eye(10**5)).to_dense(),
    lambda: jd.gaussian_sensing(key, 10**5, 10**5),
    lambda: jd.bernoulli_sensing(key, 10**5, 10**5),
    lambda: jd.path(small, small[0], num=10**9),
    lambda: jd.poa_history(small, small[0], 0.1, steps=10**9),
    lambda: jd.classify_mixture(np.ones((10**5, 4)), np.ones(10**5), classes),
):
    try:
        call()
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_refusals_under_a_cap_on_memory():
    result = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=120
    )
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("the limit is 4 GiB") == 8, result.stdout
