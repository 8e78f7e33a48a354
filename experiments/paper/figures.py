"""The paper's Figures 1 to 4."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxdantzig as jd
from experiments.paper import digits
from experiments.paper.plan import EXPERIMENTS, SIGMAS, separate
from experiments.paper.records import Row, select
from experiments.paper.tables import NAMES


def _figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), dpi=90, layout="constrained")


def times(measured: list[Row], folder: Path) -> None:
    """Figure 1: the time of each method on Experiment 1, if any was measured."""
    timed = [row for row in select(measured, experiment="1") if "seconds" in row]
    if not timed:
        return
    figure = _figure(9, 3.6)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, sigma in zip(panels, SIGMAS, strict=True):
        for method, style in {"poa": "C0*-", "adm": "C1o:", "default": "C2s--"}.items():
            if rows := select(timed, sigma=sigma, method=method):
                m, mean, sd = (
                    [row[name] for row in rows] for name in ("m", "seconds", "seconds_sd")
                )
                axes.errorbar(m, mean, sd, fmt=style, capsize=2, label=NAMES[method])
        sizes = sorted({row["m"] for row in timed})
        axes.set(title=f"σ = {sigma}", xlabel="m", xticks=sizes, yscale="log")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Seconds for one problem (mean ± sd)")
    panels[0].legend()
    figure.savefig(folder / "paper-1.png")


def spikes_and_tones(m: int, folder: Path) -> None:
    """Figure 2: one draw of Experiment 2, before and after the refit."""
    draw = jax.jit(EXPERIMENTS["2"].draw, static_argnums=1)(jax.random.key(2), m, 0.05)
    # A tolerance certifies the solve, so that the first panel shows the Dantzig selector itself.
    parts = jd.separate(draw.X, draw.y, draw.dictionary, sigma=draw.sigma, tol=1e-6)
    raw = draw.dictionary.split(parts.solution.coef)["spikes"]
    spikes, tones = draw.components["spikes"].real, draw.components["tones"][:128]
    panels = {
        "Spikes, without the refit": (spikes, raw.real),
        "Spikes, with the refit": (spikes, parts.components["spikes"].real),
        "Tones, real part (first 128 samples)": (tones.real, parts.components["tones"][:128].real),
        "Tones, imaginary part": (tones.imag, parts.components["tones"][:128].imag),
    }
    figure = _figure(9, 5.6)
    grid = figure.subplots(2, 2, sharey="row")
    for axes, (title, (exact, found)) in zip(grid.flat, panels.items(), strict=True):
        axes.plot(found, "o", markerfacecolor="none", markersize=6, label="recovered")
        axes.plot(exact, "+", markersize=5, label="exact")
        axes.set(title=title, xlabel="Sample")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(folder / "paper-2.png")


def impulse_noise(folder: Path) -> None:
    """Figure 3: one draw of Experiment 3."""
    draw = jax.jit(EXPERIMENTS["3"].draw, static_argnums=1)(jax.random.key(3), 1, 0.01)
    parts, signal = separate(draw, None), sum(draw.components.values())
    panels = {
        "Exact signal": signal,
        "Exact minus recovered signal": signal - parts.signal,
        "Recovered tones": parts.components["tones"],
        "Recovered spikes": parts.components["spikes"],
    }
    figure = _figure(9, 5.2)
    for axes, (title, values) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        axes.plot(values, linewidth=0.7)
        axes.set(title=title, xlabel="Sample")
    figure.savefig(folder / "paper-3.png")


def overlaid_digits(data: digits.Digits, folder: Path) -> None:
    """Figure 4: the first two mixtures of the study, by the likelihood rule."""
    root = jax.random.key(digits.SEED)
    trial = jax.jit(lambda index: digits.trial(jax.random.fold_in(root, index), data, "likelihood"))
    figure = _figure(9, 3.6)
    for index, half in enumerate(figure.subfigures(1, 2, squeeze=False, wspace=0.08).flat):
        truth, images, mixture = trial(index)
        lines = {"Exact": (truth, images), "Recovered": (mixture.labels, mixture.components)}
        for row, (kind, (labels, parts)) in zip(half.subplots(2, 3), lines.items(), strict=True):
            titles = [f"{kind} sum", *(f"{kind} {label}" for label in labels)]
            for axes, title, image in zip(row, titles, [np.sum(parts, 0), *parts], strict=True):
                axes.imshow(image, cmap="gray_r", vmin=0, vmax=2 if axes is row[0] else 1)
                axes.set(title=title, xticks=[], yticks=[])
    figure.suptitle(f"{data.name} digits")
    figure.savefig(folder / "paper-4.png")
