import os

import pytest

import jaxdantzig as jd
from jaxdantzig.support import eager


@pytest.fixture(autouse=True)
def unoptimised_eager_calls(request, monkeypatch):
    """An eager call sets its own level, and at level 0 `separate` compiles in half the time.

    It then runs slower, so this is for the native engine, whose solves are not XLA's code.
    """
    is_quick = not os.environ.get("JAXDANTZIG_OPTIMISE") and jd.engine() == "native"
    if is_quick and not request.node.get_closest_marker("optimised"):
        monkeypatch.setitem(eager._known_options(), "xla_backend_optimization_level", 0)
