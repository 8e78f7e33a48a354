"""Several CPU devices must be asked for before JAX starts, so these tests get a process."""

import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize(
    "selection",
    [
        pytest.param("core", marks=pytest.mark.core),
        pytest.param("not core and not examples", marks=pytest.mark.slow),
        pytest.param("examples", marks=pytest.mark.examples),
    ],
)
@pytest.mark.slow
def test_on_a_mesh(selection):
    tests = Path(__file__).with_name("on_a_mesh.py")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-m", selection, tests]
    subprocess.run(command, check=True, timeout=3000)
