"""How many coefficients 100 Gaussian measurements of 400 unknowns can recover.

It compares the plain call of `separate` and the bare selector with the limit of l1 minimisation.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from matplotlib.figure import Figure

import jaxdantzig as jd
from experiments.checks import require
from jaxdantzig.study.l1_limit import l1_limit

N, P, SIGMA = 100, 400, 0.01
RECOVERED = 0.1  # The largest relative error of a draw that counts as recovered.
NONZEROS = [20, 24, 28, 32, 36, 40, 43, 46, 49, 52, 56]
METHODS = {"separate": "separate", "selector": "bare selector"}


def draw(key: Array, k: Array) -> dict[str, Array]:
    """The relative errors on one problem with k Gaussian coefficients."""
    sensing, values, places, noise = jax.random.split(key, 4)
    X = jax.random.normal(sensing, (N, P)) / np.sqrt(N)
    truth = jax.random.normal(values, (P,)) * (jax.random.permutation(places, P) < k)
    y = X @ truth + SIGMA * jax.random.normal(noise, (N,))
    parts = jd.separate(X, y, sigma=SIGMA)
    solution = jd.solve(X, y, SIGMA * np.sqrt(2 * np.log(P)))
    found = {"separate": parts.signal, "selector": solution.coef}
    errors = {
        name: jnp.linalg.norm(x - truth) / jnp.linalg.norm(truth) for name, x in found.items()
    }
    return {**errors, "ok": parts.ok & solution.converged}


def half_way(shares: pd.Series) -> float:
    """The k at which the share recovered first falls through a half, or NaN if it does not."""
    below = np.argmax(shares.to_numpy() < 0.5)
    pair = shares.iloc[[below, below - 1]]
    return float(np.interp(0.5, pair, pair.index)) if below else np.nan


def plot(shares: pd.DataFrame, draws: int) -> Figure:
    """The shares against k, and where they pass a half in Donoho and Tanner's plane."""
    figure = Figure(figsize=(9, 3.6), dpi=90, layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    for name, label in METHODS.items():
        left.plot(shares.index, shares[name], "o-", label=label)
        right.plot(N / P, half_way(shares[name]) / N, "o")
    left.axvline(N * l1_limit(N / P), color="black", linestyle="--", label="limit of $\\ell_1$")
    left.set(xlabel="non-zeros k", ylabel=f"share of {draws} draws recovered")
    left.set_title(f"n = {N}, p = {P}, σ = {SIGMA}")
    left.legend()
    undersampling = np.linspace(0.02, 0.8, 100)
    right.plot(undersampling, l1_limit(undersampling), "k--")
    right.set(xlabel="n / p", ylabel="k / n", ylim=(0, None), title="Where half are recovered")
    for axes in (left, right):
        axes.grid(alpha=0.3)
    return figure


def main(arguments: list[str] | None = None) -> None:
    """Run the sweep, print the shares and save the figure."""
    parser = argparse.ArgumentParser("python -m experiments.phase_transition", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="three values of k and a few draws")
    parser.add_argument("--draws", type=int, help="draws for each k (default: 200)")
    parser.add_argument("--checkpoint", type=Path, help="a folder from which a killed run resumes")
    parser.add_argument("--figure", type=Path, default=Path("results", "phase-transition.png"))
    options = parser.parse_args(arguments)
    draws = options.draws or (4 if options.quick else 200)

    study = jd.monte_carlo(
        draw,
        draws,
        grid={"k": NONZEROS[::5] if options.quick else NONZEROS},
        failed=lambda result: ~result["ok"],
        checkpoint=options.checkpoint,
        chunk_size=20,
    )
    table = study.to_frame()
    shares = (table[list(METHODS)] < RECOVERED).groupby(table.k).mean()
    print(shares.assign(failed=table.groupby("k").failed.sum()).to_string())
    for name, label in METHODS.items():
        print(f"{label}: half are recovered at k = {half_way(shares[name]):.1f}")
    print(f"The limit of l1 is k = {N * l1_limit(N / P):.1f}.")
    options.figure.parent.mkdir(parents=True, exist_ok=True)
    plot(shares, draws).savefig(options.figure)
    if options.quick:
        easy, hard, _ = shares.itertuples()
        require(easy.separate >= 0.75 and easy.selector > 0, f"both to recover at k = {easy.Index}")
        require(hard.separate >= 0.5 > hard.selector, f"only `separate` to at k = {hard.Index}")


if __name__ == "__main__":
    main()
