"""The examples of the README, the manual and the docstrings run, as they would for a user."""

import doctest
import importlib
import json
import os
import subprocess
import sys

import pytest

from tests.pages import ROOT, blocks

PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if blocks(page)]

_RUNNER = """
import json, sys
namespace = {"__name__": "__main__"}
for block in json.load(sys.stdin):
    exec(compile(block, sys.argv[1], "exec"), namespace)
"""


def run(page, folder):
    """A fresh interpreter has JAX's defaults, and nothing that another page has set."""
    return subprocess.run(
        [sys.executable, "-c", _RUNNER, page],
        input=json.dumps(blocks(page)),
        cwd=folder,
        env={**os.environ, "PYTHONPATH": str(ROOT), "MPLBACKEND": "agg"},
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.mark.examples
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_page_runs_from_top_to_bottom(page, tmp_path):
    result = run(page, tmp_path)
    assert result.returncode == 0, result.stderr


def test_a_broken_example_is_reported_with_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n```sh\nls\n```\n- item\n  ```python\n  1 / x\n  ```\n")
    result = run(page, tmp_path)
    assert result.returncode != 0
    assert 'page.md", line 9' in result.stderr and "ZeroDivisionError" in result.stderr


@pytest.mark.examples
def test_the_docstrings_examples_hold():
    files = [file.relative_to(ROOT).with_suffix("") for file in ROOT.glob("jaxdantzig/**/*.py")]
    names = [".".join(file.parts).removesuffix(".__init__") for file in files]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
