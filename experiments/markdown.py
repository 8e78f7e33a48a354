"""Markdown tables, and their places in the pages of the manual."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path


def table(header: Sequence[str], lines: Iterable[Iterable[object]]) -> str:
    """The table's text, with no newline at its end."""
    rows = [header, ["---"] * len(header), *lines]
    return "\n".join(f"| {' | '.join(map(str, cells))} |" for cells in rows)


def save_table(folder: Path, name: str, rows: Sequence[Mapping[str, object]]) -> None:
    """Print the rows as a table whose header is their keys, and write it under `name`."""
    text = table(list(rows[0]), (row.values() for row in rows))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.md").write_text(f"{text}\n", encoding="utf-8")
    print(text)


def splice(page: str, name: str, content: str) -> str:
    """The page with `content` between `<!-- name -->` and `<!-- end name -->`."""
    start, end = f"<!-- {name} -->", f"<!-- end {name} -->"
    pattern = f"{re.escape(start)}.*?{re.escape(end)}"
    page, count = re.subn(pattern, lambda _: f"{start}\n{content}\n{end}", page, flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"the page needs the markers {start} and {end}, once")
    return page
