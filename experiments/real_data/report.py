"""The command line and the output that the studies share."""

import argparse
import os
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from experiments.markdown import save_table


def parse(
    name: str, description: str | None, arguments: list[str] | None, *, needs_data: bool
) -> argparse.Namespace:
    """The options `out`, `quick` and, for a study that reads files, `data`."""
    parser = argparse.ArgumentParser(f"python -m experiments.real_data.{name}", None, description)
    add = parser.add_argument
    add("--out", type=Path, default=Path("results"), help="the folder for the table and figure")
    add("--quick", action="store_true", help="a small part of the study")
    if needs_data:
        folder = os.environ.get("JAXDANTZIG_DATA") or None
        add("--data", type=Path, default=folder, required=not folder, help="or set JAXDANTZIG_DATA")
    return parser.parse_args(arguments)


def save(folder: Path, name: str, rows: Sequence[dict[str, str]], figure: Figure) -> None:
    """Print the table, and write it and the figure under `name`."""
    save_table(folder, name, rows)
    figure.savefig(folder / f"{name}.png", dpi=90)
    print(f"Saved {folder / name}.md and .png")
