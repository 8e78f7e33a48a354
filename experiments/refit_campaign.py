"""Judge what `separate` returns on thousands of seeded problems that are unkind to a refit.

Each signal's error is set against that of the bare Dantzig selector at the same delta. The exit
status is 1 if a result marked ok has over twice that error (or twice the noise, if that is more),
if the median is worse than the selector's, or if too many results are not ok.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxdantzig as jd
from experiments.unkind import ROTA, Instance, in_single_precision, instance

HARM = 2
MOST_NOT_OK = 0.03
# The selector runs in float64 to this certificate, and is a yardstick if it comes within the last.
SELECTOR_TOL, SELECTOR_STEPS, USABLE_CERTIFICATE = 0.03, 5000, 0.1


class Call(NamedTuple):
    """How `separate` is called."""

    name: str
    is_single: bool
    gives_sigma: bool
    delta: str | None


CALLS = (
    Call("float64", False, True, None),
    Call("float32", True, True, None),
    Call('float32, delta="auto"', True, True, "auto"),
    Call("float64, sigma estimated", False, False, None),
)
# The calls take turns in this order. The last two cost several solves each.
TURNS = (0, 1, 0, 1, 2, 0, 1, 3)


class Outcome(NamedTuple):
    """`verdict` is "harmless", "harmful", "not ok" or, with no usable selector, "unchecked"."""

    number: int
    verdict: str
    status: str
    over_selector: float
    over_bound: float  # Over the larger of the selector's error and the noise.
    traits: dict[str, str]


@partial(jax.jit, static_argnames="delta")
def _separate(X: Any, y: Any, B: Any, sigma: Any, delta: str | None) -> jd.Separation:
    return jd.separate(X, y, B, sigma=sigma, delta=delta)  # type: ignore[arg-type]


@jax.jit
def _selector(X: Any, y: Any, B: Any, delta: Any) -> tuple[jax.Array, jax.Array]:
    found = jd.solve(X, y, delta, dictionary=B, tol=SELECTOR_TOL, max_steps=SELECTOR_STEPS)
    return B @ found.coef, found.error


def judge(index: int, problem: Instance, parts: Any, selected: Any, certificate: float) -> Outcome:
    ours, theirs = (
        float(np.linalg.norm(np.ravel(signal) - problem.truth))
        for signal in (parts.signal, selected)
    )
    over_bound = ours / max(theirs, problem.noise)
    if not parts.ok:
        verdict = "not ok"
    elif not certificate <= USABLE_CERTIFICATE:
        verdict = "unchecked" if np.isfinite(ours) else "harmful"
    else:
        verdict = "harmless" if over_bound <= HARM else "harmful"
    status = jd.Status(int(parts.solution.status)).name
    return Outcome(index, verdict, status, ours / theirs, over_bound, problem.traits)


def attempt(index: int, call: Call | None = None) -> Outcome:
    call = call or CALLS[TURNS[index // len(ROTA) % len(TURNS)]]
    problem = instance(index)
    data = (problem.X, problem.y, problem.B)
    sigma = problem.sigma if call.gives_sigma else None
    parts = _separate(*(in_single_precision(data) if call.is_single else data), sigma, call.delta)
    problem.traits.update(call=call.name, **({} if call.gives_sigma else {"sigma": "estimated"}))
    return judge(index, problem, parts, *_selector(*data, np.float64(parts.delta)))


def summarise(outcomes: list[Outcome]) -> dict[str, Any]:
    judged = [o for o in outcomes if o.verdict in ("harmless", "harmful")]
    verdicts = [o.verdict for o in outcomes]
    return {
        "problems": len(outcomes),
        **{name: verdicts.count(name) for name in ("harmful", "not ok", "unchecked")},
        "median": float(np.median([o.over_selector for o in judged] or [np.nan])),
        "worst": max((o.over_bound for o in judged), default=np.nan),
    }


def _print_table(outcomes: list[Outcome]) -> None:
    groups = {"all": outcomes}
    for trait in ("setting", "signal", "sigma", "call"):
        for value in sorted({o.traits[trait] for o in outcomes}):
            groups[f"{trait}: {value}"] = [o for o in outcomes if o.traits[trait] == value]
    print(
        "| Group | Problems | Harmful | Not ok | Unchecked | Median | Worst |\n" + "|---" * 7 + "|"
    )
    for name, group in groups.items():
        print(
            "| {} | {} | {} | {} | {} | {:.2f} | {:.2f} |".format(name, *summarise(group).values())
        )


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m experiments.refit_campaign", description=__doc__
    )
    parser.add_argument("--count", type=int, default=2016, help="how many problems")
    parser.add_argument("--start", type=int, default=0, help="the index of the first")
    parser.add_argument("--quick", action="store_true", help="120 problems, all with sigma given")
    parser.add_argument("--out", type=Path, default=Path("results/refit_campaign.json"))
    args = parser.parse_args()
    if args.count < 1 or args.start < 0:
        parser.error("--count must be at least 1, and --start at least 0")
    jax.config.update("jax_enable_x64", True)

    indices = list(range(args.start, args.start + args.count))
    if args.quick:
        indices = [i for i in indices if TURNS[i // len(ROTA) % len(TURNS)] < 2][:120]
    outcomes = []
    for index in indices:
        outcomes.append(outcome := attempt(index))
        if outcome.verdict != "harmless":
            print(f"{outcome}\n  repeat it with --start {index} --count 1", flush=True)
    _print_table(outcomes)
    summary = summarise(outcomes)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    rows = [outcome._asdict() for outcome in outcomes]
    record = {"format": 1, "engine": jd.engine(), "summary": summary, "outcomes": rows}
    args.out.write_text(json.dumps(record))
    is_rare = summary["not ok"] <= MOST_NOT_OK * len(outcomes)
    return int(summary["harmful"] > 0 or not summary["median"] <= 1 or not is_rare)


if __name__ == "__main__":
    sys.exit(main())
