"""The Python examples in Markdown pages."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]

_BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def blocks(page):
    """Each example, after as many blank lines as make a traceback give its line in the page."""
    text = page.read_text("utf-8")
    return [
        "\n" * text.count("\n", 0, match.start(2)) + textwrap.dedent(match[2])
        for match in _BLOCK.finditer(text)
    ]
