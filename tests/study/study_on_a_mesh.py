"""Studies under `jax.set_mesh` equal those without it. Two devices need a process of their own."""

import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from study_worker import X, recover

import jaxdantzig as jd

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)

study = partial(jd.monte_carlo, draws=5, progress=False)
explicit, auto = (
    jax.make_mesh((2,), ("rows",), axis_types=(kind,))
    for kind in (AxisType.Explicit, AxisType.Auto)
)


def noisy_sum(key, X=X):
    picks = jnp.zeros(20).at[jax.random.choice(key, 20, (3,), replace=False)].set(1.0)
    return jnp.sum(X * picks[None] + jax.random.normal(key, X.shape))


expected = study(noisy_sum).results
for mesh in (explicit, auto):
    for spec in (PartitionSpec(), PartitionSpec("rows")):
        placed = partial(noisy_sum, X=jax.device_put(X, NamedSharding(mesh, spec)))
        np.testing.assert_allclose(study(placed).results, expected)
        with jax.set_mesh(mesh):
            np.testing.assert_allclose(study(placed).results, expected)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(study(noisy_sum).results, expected)
        with pytest.raises(ValueError, match="devices must be those of the mesh"):
            study(noisy_sum, devices=jax.devices()[:1])

folder = Path(sys.argv[1], "study")
plain = study(recover, checkpoint=folder).results["first"]
with jax.set_mesh(explicit), pytest.warns(UserWarning, match="mixed"):
    more = study(partial(recover, X=jnp.asarray(X)), draws=7, checkpoint=folder)
assert more.resumed == 5 and not more.failed.any()
np.testing.assert_array_equal(more.results["first"][:5], plain)
