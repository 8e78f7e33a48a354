"""The command line, the loop and the record that the three campaigns share.

A campaign numbers its problems, so that any one can be run again. Its outcomes are named tuples
with a property `is_suspect`.
"""

import argparse
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax


def parser(name: str, description: str | None, count: int) -> argparse.ArgumentParser:
    """The options of every campaign. `count` is the default number of problems."""
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=description)
    add = parser.add_argument
    add("--count", type=int, default=count, help="how many problems, in each family if it has any")
    add("--start", type=int, default=0, help="the number of the first")
    add("--quick", action="store_true", help="a small part, with few shapes")
    add("--verbose", action="store_true", help="name each problem first, to locate a crash")
    add("--out", type=Path, default=Path("results", f"{name}.json"), help="the record")
    return parser


def parse(parser: argparse.ArgumentParser, quick: Sequence[int]) -> argparse.Namespace:
    """The options, with the `numbers` of the problems that they choose."""
    options = parser.parse_args()
    if options.count < 1 or options.start < 0:
        parser.error("--count must be at least 1, and --start at least 0")
    options.numbers = [
        options.start + k for k in (quick if options.quick else range(options.count))
    ]
    return options


def run(numbers: Iterable[int], attempt: Callable[[int], Any], verbose: bool) -> list[Any]:
    """The outcome of each problem. A suspect one is printed at once."""
    jax.config.update("jax_enable_x64", True)
    outcomes = []
    for number in numbers:
        if verbose:
            print(f"Problem {number}", flush=True)
        outcomes.append(outcome := attempt(number))
        if outcome.is_suspect:
            print(f"{outcome}\n  repeat it with --start {number} --count 1", flush=True)
    return outcomes


def save(path: Path, version: int, outcomes: Iterable[Any], **more: Any) -> None:
    """Write the outcomes as JSON, with the version of the campaign's format."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = [outcome._asdict() for outcome in outcomes]
    path.write_text(json.dumps({"format": version, **more, "outcomes": rows}))
