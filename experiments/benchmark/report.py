"""Turn the stored rows into tables and plots, and put them in the manual's page."""

from collections.abc import Iterable
from pathlib import Path

from experiments.benchmark import figures, results, targets
from experiments.benchmark.tables import TABLES
from experiments.markdown import splice

PLOTS = {"accuracy": figures.accuracy, "sweep": figures.sweep}


def write(folder: Path, sections: Iterable[str], page: Path | None) -> str:
    """Write report.md and the plots to the folder, or update `page`. Returns the targets' table."""
    stored = {section: results.load(folder, section) for section in sections}
    rows = {section: content["rows"] for section, content in stored.items()}
    blocks = {"targets": targets.summary(rows)}
    blocks |= {name: render(rows[name]) for name, render in TABLES.items() if rows[name]}
    blocks["versions"] = "\n\n".join(
        dict.fromkeys(
            f"{content['cores']} cores; "
            + ", ".join(f"{name} {version}" for name, version in content["versions"].items())
            for content in stored.values()
            if content["rows"]
        )
    )
    pictures = folder if page is None else page.parent / "figures"
    pictures.mkdir(exist_ok=True)
    for name, plot in PLOTS.items():
        if rows[name]:
            plot(rows[name], pictures / f"benchmark-{name}.png")

    if page is None:
        text = "\n".join(f"## {name}\n\n{block}\n" for name, block in blocks.items())
    else:
        text = page.read_text(encoding="utf-8")
        for name, block in blocks.items():
            text = splice(text, name, block)
    (page or folder / "report.md").write_text(text, encoding="utf-8")
    return blocks["targets"]
