"""Run tasks on real signals against the usual tools, and time the split of long audio."""

import argparse
import importlib
import os
import time
from pathlib import Path

from experiments.checks import require_leads
from experiments.markdown import save_table

TASKS = (
    "hum",
    "phantoms",
    "periods",
    "noise",
    "gaps",
    "pictures",
    "kspace",
    "restoration",
    "speed",
)
NEED_RECORDINGS = ("noise", "gaps", "speed")
# In dB. On the small problems of a quick run, the other tasks are about level with the usual tool.
LEAST_QUICK_LEADS = {"hum": 15, "kspace": 0.5}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.real_signals", None, __doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=TASKS, default=TASKS, help="some of the tasks")
    add("--out", type=Path, default=Path("results"), help="the folder for tables and figures")
    add("--quick", action="store_true", help="a small part of each task")
    folder = os.environ.get("JAXDANTZIG_DATA") or None
    add("--data", type=Path, default=folder, help="the recordings' folder, or set JAXDANTZIG_DATA")
    options = parser.parse_args(arguments)
    if options.data is None and set(options.only) & set(NEED_RECORDINGS):
        others = " ".join(task for task in TASKS if task not in NEED_RECORDINGS)
        parser.error(f"the audio tasks need --data or JAXDANTZIG_DATA. Without: --only {others}")

    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only:
        # Each task imports only its own peer.
        task = importlib.import_module(f"experiments.real_signals.{name}")
        data = [options.data] if name in NEED_RECORDINGS else []
        print(task.__doc__.splitlines()[0], flush=True)
        start = time.perf_counter()
        save_table(options.out, name, rows := task.run(options.quick, options.out, *data))
        if options.quick and "Lead" in rows[0]:
            require_leads(rows, LEAST_QUICK_LEADS.get(name, -1.5))
        print(f"{time.perf_counter() - start:.0f} s\n", flush=True)
    print(f"Saved the tables and figures in {options.out}")


if __name__ == "__main__":
    main()
