import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("JAXDANTZIG_DATA")
    if not folder:
        pytest.skip("set JAXDANTZIG_DATA to the folder of public data sets")
    return Path(folder)
