import os
from pathlib import Path

import jax
import pytest

# LAPACK's threads spin while they wait, which stalls two workers on two cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

# The suite spends its time compiling, and unoptimised code compiles three times as fast.
if not os.environ.get("JAXDANTZIG_OPTIMISE"):
    jax.config.update("jax_disable_most_optimizations", True)
    # XLA aborts on a flag that it does not know, so this is for versions known to have it.
    if jax.__version_info__ < (0, 11):
        flags = os.environ.get("XLA_FLAGS", "")
        os.environ["XLA_FLAGS"] = f"{flags} --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("JAXDANTZIG_DATA")
    if not folder:
        pytest.skip("set JAXDANTZIG_DATA to the folder of public data sets")
    return Path(folder)
