"""The tables of docs/regression.md. Times are those of the processor, with compiling."""

import argparse
import os
from pathlib import Path

from experiments.markdown import save_table
from experiments.statistics import classes, intervals, precision


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.statistics", description=__doc__)
    add, sizes = parser.add_argument, list(precision.SIZES)
    studies = {
        "footprint": lambda o: precision.footprint(o.quick),
        "precision": lambda o: precision.run(o.quick, o.data, o.sizes),
        "intervals": lambda o: intervals.run(o.quick, o.data),
        "classes": lambda o: classes.run(o.quick, o.data),
    }
    add("--only", nargs="+", choices=studies, default=studies, help="the studies to run")
    add("--sizes", nargs="+", type=int, choices=sizes, default=sizes, help="of precision matrices")
    add("--out", type=Path, default=Path("results"), help="the folder for the tables")
    add("--quick", action="store_true", help="a small part of each study")
    folder = os.environ.get("JAXDANTZIG_DATA") or None
    add("--data", type=Path, default=folder, help="or set JAXDANTZIG_DATA")
    options = parser.parse_args(arguments)
    for name, study in studies.items():
        if name in options.only:
            save_table(options.out, f"statistics-{name}", list(study(options)))


if __name__ == "__main__":
    main()
