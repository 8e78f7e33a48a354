import jax
import pytest


@pytest.fixture(autouse=True)
def users_defaults():
    """The estimators must not need the suite's 64-bit mode."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)
