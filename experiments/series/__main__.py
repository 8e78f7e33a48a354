"""Measure the parts of series and spectra against the usual tools."""

import argparse
import importlib
import time
from pathlib import Path

from experiments.markdown import save_table

TASKS = ("levels", "quiet", "hidden", "areas", "speed")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.series", None, __doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=TASKS, default=TASKS, help="some of the tasks")
    add("--out", type=Path, default=Path("results"), help="the folder for the tables")
    add("--quick", action="store_true", help="a small part of each task")
    options = parser.parse_args(arguments)
    for name in options.only:
        task = importlib.import_module(f"experiments.series.{name}")
        print(task.__doc__.splitlines()[0], flush=True)
        start = time.perf_counter()
        save_table(options.out, f"series-{name}", task.run(options.quick))
        print(f"{time.perf_counter() - start:.0f} s\n", flush=True)


if __name__ == "__main__":
    main()
