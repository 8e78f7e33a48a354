"""Run Experiments 1 to 4, and write Tables 1 to 3 and Figures 1 to 4.

Runs resume from their checkpoints, and each adds to the measurements of earlier ones, so the
experiments, methods and stages can be run apart.
"""

import argparse
import shutil
import sys
import time
from pathlib import Path

import jax

import jaxdantzig as jd
from experiments.checks import require
from experiments.markdown import splice
from experiments.paper import digits, figures, measure, records, tables
from experiments.paper.plan import DRAWS, EXPERIMENTS

_DOCS = Path(__file__).parents[2] / "docs"
_METHODS = ["default", "oracle", "poa", "adm"]
_STAGES = ["accuracy", "timing", "examples"]
_DIGIT_METHODS = {"default": ["likelihood", "residual"], "poa": ["poa"]}
_TABLES_1_TO_3 = ["1", "2", "3"]
# Each pair of an experiment and a method is a compilation. Unless told which, --quick runs these.
_QUICK = {
    "accuracy": {"1": _METHODS, "4": ["default"]},
    "timing": {"1": ["adm"]},
}
IN_THE_MANUAL = ["worst", "work", "cost", "excerpt1", "excerpt2", "table3", "digits"]


def _parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("--experiments", nargs="+", choices=[*EXPERIMENTS, "4"])
    add("--methods", nargs="+", choices=_METHODS)
    add("--stages", nargs="*", choices=_STAGES, default=_STAGES, help="none: only tabulate")
    add("--sizes", nargs="+", type=int, choices=range(1, 11), help="the values of m")
    add("--draws", type=int, help=f"draws in each row of Tables 1 to 3 (default: {DRAWS})")
    add("--timed-draws", type=int, default=3, help="problems to time in each row")
    add("--data", type=Path, help="the folder of usps_all.mat (default: JAXDANTZIG_DATA)")
    add("--out", type=Path, help="default: results/paper, or results/paper-quick")
    add("--fresh", action="store_true", help="discard the checkpoints of the chosen runs")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--quick", action="store_true", help="m = 1, a few draws, and each method once")
    mode("--docs", action="store_true", help="update the measurements, tables and figures in docs/")
    options = parser.parse_args(arguments)
    options.is_sampled = options.quick and not (options.experiments or options.methods)
    options.experiments = options.experiments or [*_TABLES_1_TO_3, "1-percent", "4"]
    options.methods = options.methods or _METHODS
    if options.draws is None:
        options.draws = 3 if options.quick else DRAWS
    if min(options.draws, options.timed_draws) < 2:
        parser.error("--draws and --timed-draws must be at least 2, for a standard deviation")
    options.sizes = options.sizes or ([1] if options.quick else range(1, 11))
    options.out = options.out or Path("results", "paper-quick" if options.quick else "paper")
    options.records = _DOCS / "reproduction" if options.docs else options.out
    options.figures = _DOCS / "figures" if options.docs else options.out
    return options


def _settings(options: argparse.Namespace, names: list[str]) -> list[tuple[str, int]]:
    chosen = [name for name in names if name in options.experiments]
    return [(name, m) for name in chosen for m in EXPERIMENTS[name].sizes if m in options.sizes]


def _methods(options: argparse.Namespace, stage: str, name: str) -> list[str]:
    """The chosen methods that apply to an experiment."""
    if options.is_sampled:
        return _QUICK[stage].get(name, [])
    known = _DIGIT_METHODS if name == "4" else EXPERIMENTS[name].methods
    return [method for method in options.methods if method in known]


def _checkpoint(options: argparse.Namespace, run: str) -> Path:
    print(run, flush=True)
    folder = options.out / "checkpoints" / run
    if options.fresh and folder.exists():
        shutil.rmtree(folder)
    return folder


def _accuracy(options: argparse.Namespace, method: str, names: list[str]) -> list[jd.Study]:
    studies = []
    for name, m in _settings(options, names):
        if method in _methods(options, "accuracy", name):
            folder = _checkpoint(options, f"experiment-{name}-m{m}-{method}")
            rows, study = measure.accuracy(name, m, method, options.draws, folder)
            records.update(options.records / "measurements.csv", rows)
            studies.append(study)
    return studies


def _default_with_its_cost(options: argparse.Namespace) -> None:
    """It runs first, so that the peak memory of the process is its own."""
    started = time.perf_counter()
    studies = _accuracy(options, "default", _TABLES_1_TO_3)
    is_whole = len(studies) == sum(len(EXPERIMENTS[name].sizes) for name in _TABLES_1_TO_3)
    is_cold = not measure.has_compile_cache() and not any(study.resumed for study in studies)
    if is_whole and is_cold and sys.platform != "win32":
        import resource

        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        cost = {
            "draws": sum(study.results["ok"].size for study in studies),
            "total": time.perf_counter() - started,
            "compile": sum(study.compile_seconds for study in studies),
            "run": sum(study.run_seconds for study in studies),
            "peak_gb": peak * (1 if sys.platform == "darwin" else 1024) / 1e9,
        }
        records.write(options.records / "cost.csv", [cost])


def _synthetic(options: argparse.Namespace) -> None:
    if "accuracy" in options.stages:
        if "default" in options.methods:
            _default_with_its_cost(options)
        others = [name for name in EXPERIMENTS if name not in _TABLES_1_TO_3]
        for method in options.methods:
            _accuracy(options, method, others if method == "default" else list(EXPERIMENTS))
    if "timing" in options.stages:
        for name, m in _settings(options, _TABLES_1_TO_3):
            methods = [x for x in _methods(options, "timing", name) if x != "oracle"]
            rows = measure.timing(name, m, methods, options.timed_draws)
            records.update(options.records / "measurements.csv", rows)
    if "examples" in options.stages:
        if "2" in options.experiments:
            figures.spikes_and_tones(1 if options.quick else 2, options.figures)
        if "3" in options.experiments:
            figures.impulse_noise(options.figures)


def _digits(options: argparse.Namespace) -> None:
    data = digits.load(options.data)
    if "accuracy" in options.stages:
        for method in (
            x for name in _methods(options, "accuracy", "4") for x in _DIGIT_METHODS[name]
        ):
            folder = _checkpoint(options, f"experiment-4-{data.name}-{method}")
            rows = digits.accuracy(data, method, 10 if options.quick else 1000, folder)
            records.update(options.records / "digits.csv", rows)
    if "examples" in options.stages:
        figures.overlaid_digits(data, options.figures)


def _check_the_sample(folder: Path) -> None:
    """The bounds leave room for the spread of a few draws."""
    measured = records.read(folder / "measurements.csv")
    for oracle in records.select(measured, experiment="1", m=1, method="oracle"):
        for method, ratio in {"default": 1.25, "poa": 3, "adm": 3}.items():
            (row,) = records.select(
                measured, experiment="1", m=1, sigma=oracle["sigma"], method=method
            )
            require(row["signal"] < ratio * oracle["signal"], f"{row} to be near {oracle}")
    for row in records.select(records.read(folder / "digits.csv"), method="likelihood"):
        require(row["both"] >= 0.5, f"half of the mixtures to be named in {row}")


def main(arguments: list[str] | None = None) -> None:
    """Run what the command line asks for, and tabulate all measurements so far."""
    options = _parse(arguments)
    jax.config.update("jax_enable_x64", True)
    for folder in (options.out, options.figures):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        _synthetic(options)
        if "4" in options.experiments and options.stages:
            _digits(options)
    except jd.CheckpointError as error:
        sys.exit(f"{error} Or pass --fresh to start again.")
    written = tables.write(options.records, options.out)
    figures.times(records.read(options.records / "measurements.csv"), options.figures)
    if options.docs:
        page = (_DOCS / "paper.md").read_text("utf-8")
        for name in IN_THE_MANUAL:
            page = splice(page, name, written[name])
        (_DOCS / "paper.md").write_text(page, "utf-8")
    print(f"The tables are in {options.out}, and the figures in {options.figures}.")
    if options.is_sampled and "accuracy" in options.stages:
        _check_the_sample(options.records)


if __name__ == "__main__":
    main()
