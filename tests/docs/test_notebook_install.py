"""The notebooks' first cell, with the real pip, a stand-in for the clone, and no package index."""

import importlib.util
import json
import os
import subprocess
import venv
from pathlib import Path

import pytest

from tests.pages import ROOT

PYPROJECT = """
[build-system]
requires = []
build-backend = "backend"
backend-path = ["."]
"""

BACKEND = """
import zipfile

def build_wheel(folder, config_settings=None, metadata_directory=None):
    name, info = "jaxdantzig-0-py3-none-any.whl", "jaxdantzig-0.dist-info"
    with zipfile.ZipFile(f"{folder}/{name}", "w") as wheel:
        wheel.write("jaxdantzig/__init__.py")
        wheel.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\\nName: jaxdantzig\\nVersion: 0")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\\nRoot-Is-Purelib: true")
        wheel.writestr(f"{info}/RECORD", "")
    return name
"""


def first_code(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return next("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")


CELLS = {first_code(path) for path in ROOT.glob("notebooks/*.ipynb")}


def make_clone(folder):
    (folder / "jaxdantzig").mkdir(parents=True)
    (folder / "notebooks").mkdir()
    (folder / "jaxdantzig" / "__init__.py").write_text(f"CLONE = {folder.name!r}")
    (folder / "pyproject.toml").write_text(PYPROJECT)
    (folder / "backend.py").write_text(BACKEND)


@pytest.fixture
def run_cell(tmp_path_factory):
    """Run the cell in an empty environment, then print which clone it can import."""
    pip = importlib.util.find_spec("pip")
    if pip is None:
        pytest.skip("this environment has no pip")
    home = tmp_path_factory.mktemp("environment")
    venv.create(home, symlinks=True)
    (home / "tools").mkdir()
    (home / "tools" / "pip").symlink_to(Path(pip.origin).parent)
    settings = {"PIP_NO_INDEX": "1", "PIP_NO_CACHE_DIR": "1", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}

    def run(folder, source=""):
        cell = min(CELLS).replace('SOURCE = ""', f"SOURCE = {source!r}")
        return subprocess.run(
            [home / "bin" / "python", "-c", f"{cell}\nimport jaxdantzig; print(jaxdantzig.CLONE)"],
            cwd=folder,
            env={**os.environ, **settings, "PYTHONPATH": str(home / "tools")},
            capture_output=True,
            text=True,
            timeout=300,
        )

    return run


def test_every_notebook_has_the_same_cell():
    assert len(CELLS) == 1


@pytest.mark.examples
@pytest.mark.parametrize(
    ("clone", "start", "source"),
    [
        ("jaxdantzig", ".", "jaxdantzig"),
        ("jaxdantzig", ".", ""),
        ('my $HOME "copy" [2]', 'my $HOME "copy" [2]/notebooks', ""),
    ],
    ids=["named as the package", "found below", "found above"],
)
def test_a_clone_is_installed_from_its_folder(run_cell, tmp_path, clone, start, source):
    make_clone(tmp_path / clone)
    first = run_cell(tmp_path / start, source)
    assert first.returncode == 0, first.stderr
    assert first.stdout.splitlines() == [f"Installing {(tmp_path / clone).as_uri()}", clone]
    assert run_cell(tmp_path / start).stdout.splitlines() == [clone]


@pytest.mark.parametrize(
    ("clones", "source", "message"),
    [([], "jaxdantzig", "FileNotFoundError"), ([], "", "Found 0"), (["a", "b"], "", "Found 2")],
)
def test_pip_is_not_run_on_a_guess(run_cell, tmp_path, clones, source, message):
    for clone in clones:
        make_clone(tmp_path / clone)
    result = run_cell(tmp_path, source)
    assert message in result.stderr and "Installing" not in result.stdout
