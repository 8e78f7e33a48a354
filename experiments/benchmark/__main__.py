"""Time jaxdantzig against its peers. Each section stores its rows, so it can be rerun alone."""

import argparse
import os
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import jax

from experiments.benchmark import (
    accuracy,
    batches,
    clime,
    limits,
    operators,
    report,
    results,
    scale,
    separation,
    solvers,
    startup,
    sweep,
)
from experiments.benchmark.cases import Settings
from experiments.benchmark.names import OURS
from experiments.benchmark.timing import Row

SECTIONS: dict[str, Callable[[Settings], Iterable[Row]]] = {
    "startup": startup.run,
    "real": solvers.real,
    "complex": solvers.complex_,
    "sweep": sweep.run,
    "limits": limits.run,
    "matrix-free": scale.certified,
    "clime": clime.run,
    "accuracy": accuracy.run,
    "separate": separation.run,
    "batches": batches.run,
    "scale": scale.structured,
    "dense": scale.dense,
    "operators": lambda settings: operators.shown(settings.quick),
}
# The operators' times serve whoever tunes one. They are run only on request, and only printed.
USUAL = [name for name in SECTIONS if name != "operators"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmark", description=__doc__)
    option = parser.add_argument
    option("--quick", action="store_true", help="tiny problems: a check that it all runs")
    option(
        "--only", nargs="+", choices=[*SECTIONS, "report"], metavar="SECTION", help="%(choices)s"
    )
    option("--data", type=Path, default=os.environ.get("JAXDANTZIG_DATA") or None)
    option("--out", type=Path, help="default: results/benchmark, or results/benchmark-quick")
    option("--page", type=Path, help="a page to put the tables in, such as docs/benchmarks.md")
    args = parser.parse_args()
    folder = args.out or Path("results/benchmark-quick" if args.quick else "results/benchmark")
    folder.mkdir(parents=True, exist_ok=True)
    if args.data is None:
        print("The regression sets are left out: name their folder in --data or JAXDANTZIG_DATA.")

    jax.config.update("jax_enable_x64", True)
    if not args.quick:
        # A compilation cache would hide the compile times, here and in the child processes.
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        jax.config.update("jax_enable_compilation_cache", False)
    for name, section in SECTIONS.items():
        if name in (args.only or USUAL):
            start, rows = time.perf_counter(), []
            for row in section(Settings(args.quick, args.data)):
                rows.append(row)
                results.save(folder, name, rows)
            print(f"{name} took {time.perf_counter() - start:.0f} s\n", flush=True)
    print(report.write(folder, SECTIONS, args.page))
    failed = [
        f"{row['case']} in {name}"
        for name in args.only or USUAL
        for row in results.load(folder, name)["rows"]
        if row.get("solver") == OURS and row["seconds"] is None
    ]
    if failed:
        sys.exit(f"jaxdantzig gave no answer for {'; '.join(failed)}.")


if __name__ == "__main__":
    main()
