"""The steps by which every process of a study takes up its checkpoint."""

import warnings

import jax
import numpy as np

from jaxdantzig.study.checkpoint import Checkpoint
from jaxdantzig.study.draws import Draws
from jaxdantzig.study.record import Record


def resume(
    store: Checkpoint, work: Draws, record: Record, is_trusted: bool
) -> dict[str, np.ndarray]:
    """Fill `record` with the stored draws, if they are this study's. Return who ran which."""
    cluster, draws = work.cluster, len(record.done)

    def survey() -> tuple[list[int], int]:
        return store.open(is_trusted).tolist(), draws - store.count(draws)

    listed, missing = cluster.on_leader(survey)
    if listed:
        probes = np.array(listed)
        rerun = _rerun(work, probes, missing or len(probes))
        if difference := cluster.on_leader(lambda: store.difference(probes, rerun, work.roles())):
            store.refuse_rerun(difference)

    stored = cluster.on_leader(lambda: store.restore(record))
    cluster.broadcast(jax.tree.leaves(record))
    if others := [
        f"{len(runs)} by {label}" for label, runs in stored.items() if label != work.label
    ]:
        warnings.warn(
            f"Versions are mixed in {store.folder}. Its draws are kept as they were run: "
            f"{'; '.join(others)}. This is {work.label}. The study's `versions` tells them apart.",
            stacklevel=3,
        )
    return {label: np.array(numbers) for label, numbers in stored.items()}


def _rerun(work: Draws, probes: np.ndarray, draws: int) -> list[np.ndarray]:
    """The leaves of some draws, from the program that suits `draws` draws."""
    program = work.program(draws)
    pieces = np.split(probes, range(program.size, len(probes), program.size))
    leaves = (jax.tree.leaves(program.run(piece)[0]) for piece in pieces)
    return [np.concatenate(rows) for rows in zip(*leaves, strict=True)]
