"""The measurements as Markdown tables, beside the figures that the paper prints."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from experiments.markdown import table
from experiments.paper import records
from experiments.paper.plan import DRAWS, EXPERIMENTS
from experiments.paper.records import Row, select

NAMES = {
    "paper": "Paper, POA",
    "paper_adm": "Paper, ADM",
    "poa": "POA as printed",
    "adm": "ADM",
    "default": "Default",
    "oracle": "Oracle",
}
_MISSING = "–"
_EXCERPT_SIZES = (1, 5, 10)  # The values of m that the manual shows of Tables 1 and 2.


def _number(value: float, digits: int = 3) -> str:
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def _spread(row: Row, column: str, unit: float = 1) -> str:
    if column not in row:
        return _MISSING
    return f"{_number(row[column] / unit)} ± {_number(row[f'{column}_sd'] / unit, 2)}"


def with_printed(measured: list[Row], name: str) -> list[Row]:
    """The rows of one experiment, and the paper's for the same settings."""
    ours = select(measured, experiment=name)
    settings = {(row["sigma"], row["m"]) for row in ours}
    printed = records.read(Path(__file__).with_name("printed.csv"))
    theirs = select(printed, experiment=str(EXPERIMENTS[name].number))
    theirs = [row | {"experiment": name} for row in theirs if (row["sigma"], row["m"]) in settings]
    return records.merged(theirs, ours)


def errors(rows: list[Row]) -> str:
    """Tables 1 and 2: a line for each noise level and size, and both components in each cell."""

    def cell(row: Row) -> str:
        return f"{_spread(row, 'phi', 1e-3)} / {_spread(row, 'psi', 1e-3)}{_shortfall(row)}"

    return _by_setting([row for row in rows if "phi" in row], cell)


def times(rows: list[Row]) -> str:
    """The seconds that one problem takes."""
    timed = [row for row in rows if "seconds" in row]
    return _by_setting(timed, lambda row: _spread(row, "seconds"))


def _shortfall(row: Row) -> str:
    kinds = ["draws"] if row.get("draws", DRAWS) != DRAWS else []
    notes = [f"{row[kind]:g} {kind}" for kind in [*kinds, "capped", "failed"] if row.get(kind)]
    return f" ({', '.join(notes)})" if notes else ""


def _by_setting(rows: list[Row], cell: Callable[[Row], str]) -> str:
    methods = [method for method in NAMES if select(rows, method=method)]
    lines = []
    for sigma, m in sorted({(row["sigma"], row["m"]) for row in rows}):
        cells = {row["method"]: cell(row) for row in select(rows, sigma=sigma, m=m)}
        lines.append([f"{sigma:g}", f"{m:g}", *(cells.get(name, _MISSING) for name in methods)])
    return table(["σ", "m", *(NAMES[method] for method in methods)], lines)


def by_method(rows: list[Row]) -> str:
    """Table 3: a line for each noise level and method."""
    order = list(NAMES)
    lines = [
        [
            f"{row['sigma']:g}",
            NAMES[row["method"]] + _shortfall(row),
            *(_spread(row, column, 1e-3) for column in ("signal", "phi", "psi")),
            _spread(row, "seconds"),
        ]
        for row in sorted(rows, key=lambda row: (row["sigma"], order.index(row["method"])))
    ]
    return table(["σ", "Method", "E(β)", "E(β_Φ), tones", "E(β_Ψ), spikes", "Seconds"], lines)


def work(measured: list[Row]) -> str:
    """What each method does for its answer, over all rows of an experiment."""
    columns: dict[str, tuple[str, Callable[[list[float]], float]]] = {
        "Draws": ("draws", np.sum),
        "Capped": ("capped", np.sum),
        "Failed": ("failed", np.sum),
        "Steps": ("steps", np.mean),
        "Certificate": ("certificate", np.median),
        "Atoms kept / true": ("excess_atoms", np.mean),
        "Run, s": ("seconds", np.mean),
        "Compile, s": ("compile", np.mean),
    }
    lines = []
    for name in EXPERIMENTS:
        for method in ("poa", "adm", "default"):
            if rows := select(measured, experiment=name, method=method):
                lines.append([name, NAMES[method]])
                for column, reduce in columns.values():
                    values = [row[column] for row in rows if column in row]
                    digits = 9 if reduce is np.sum else 3
                    lines[-1].append(_number(reduce(values), digits) if values else _MISSING)
    return table(["Experiment", "Method", *columns], lines)


def worst_cases(measured: list[Row]) -> str:
    """The default's worst mean error of a component, against the oracle's and the paper's."""
    lines = []
    for name in EXPERIMENTS:
        rows, ratios = with_printed(measured, name), []
        for ours in select(rows, method="default"):
            peers = {row["method"]: row for row in select(rows, sigma=ours["sigma"], m=ours["m"])}
            oracle, paper = peers.get("oracle", {}), peers["paper"]
            for part in ("phi", "psi", "signal"):
                if part in ours and part in oracle and part in paper:
                    variance = ours[f"{part}_sd"] ** 2 / ours["draws"]
                    variance += paper[f"{part}_sd"] ** 2 / DRAWS
                    excess = (ours[part] - paper[part]) / math.sqrt(variance)
                    ratios.append((ours[part] / oracle[part], ours[part] / paper[part], excess))
        if ratios:
            to_oracle, to_paper, excess = np.max(ratios, axis=0)
            lines.append([name, f"{to_oracle:.3f}", _number(to_paper), f"{excess:+.1f}"])
    header = [
        "Experiment",
        "Default / oracle",
        "Default / paper",
        "Default − paper, standard errors",
    ]
    return table(header, lines)


def cost(rows: list[Row]) -> str:
    """What the default's draws of Experiments 1 to 3 take in all."""
    columns = {"draws": "Draws", "total": "Total, s", "compile": "Compile, s", "run": "Run, s"}
    lines = [[*(f"{row[name]:.0f}" for name in columns), f"{row['peak_gb']:.2f}"] for row in rows]
    return table([*columns.values(), "Peak memory, GB"], lines)


def digits(rows: list[Row]) -> str:
    """Experiment 4. "Matched" means no worse than the residual rule on the exact image."""
    methods = {
        "poa": "Residual rule, POA as printed",
        "residual": "Residual rule, default solver",
        "likelihood": "Likelihood rule",
        "exact": "Residual rule on the exact image",
    }
    shares = {
        "both": "Both right",
        "one": "At least one right",
        "matched_count": "Matched: number right",
        "matched_both": "Matched: both right",
        "matched_one": "Matched: at least one right",
    }
    lines = []
    for data in sorted({row["data"] for row in rows}):
        if data == "USPS":
            lines.append([data, "Paper", "1000", _MISSING, _MISSING, *["95.4%?"] * 3, _MISSING])
        for method, label in methods.items():
            for row in select(rows, data=data, method=method):
                cells = [f"{row[name]:.1%}" if name in row else _MISSING for name in shares]
                failed = f"{row['failed']:g}" if "failed" in row else _MISSING
                lines.append([data, label, f"{row['draws']:g}", *cells, failed])
    return table(["Data", "Method", "Draws", *shares.values(), "Capped or failed"], lines)


def write(source: Path, out: Path) -> dict[str, str]:
    """Write every table that has measurements in `source`, and return their Markdown by name."""
    measured = records.read(source / "measurements.csv")
    tables = {"work": work(measured), "worst": worst_cases(measured)}
    for name, experiment in EXPERIMENTS.items():
        if rows := with_printed(measured, name):
            records.write(out / f"table{name}.csv", rows)
            tables[f"table{name}"] = by_method(rows) if experiment.number == 3 else errors(rows)
            if name in ("1", "2"):
                tables[f"excerpt{name}"] = errors([r for r in rows if r["m"] in _EXCERPT_SIZES])
            if experiment.number != 3 and any("timed_draws" in row for row in rows):
                tables[f"times{name}"] = times(rows)
    for name, tabulate in {"digits": digits, "cost": cost}.items():
        if rows := records.read(source / f"{name}.csv"):
            tables[name] = tabulate(rows)
    for name, text in tables.items():
        (out / f"{name}.md").write_text(f"{text}\n", encoding="utf-8")
    return tables
