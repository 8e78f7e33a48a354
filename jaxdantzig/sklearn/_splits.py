"""The splits of a cross-validation, and the metadata that goes to its splitter."""

from typing import Any

import numpy as np
import sklearn
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from jaxdantzig.sklearn._data import Split


def splitter_router(owner: str, cv: Any) -> MetadataRouter:
    """A router from `fit` to the splitter's `split`. A generator of splits is not touched."""
    router = MetadataRouter(owner=owner)
    if hasattr(cv, "split"):
        router.add(splitter=cv, method_mapping=MethodMapping().add(caller="fit", callee="split"))
    return router


def split_arguments(router: MetadataRouter, usual: dict[str, Any], others: dict[str, Any]) -> Any:
    """What `split` gets of `fit`'s own arguments and the others, all of which it must ask for."""
    given = {name: value for name, value in (usual | others).items() if value is not None}
    is_on = sklearn.get_config()["enable_metadata_routing"]
    wanted = router.consumes("fit", list(given)) if is_on else set()
    if unwanted := [name for name in others if name in given and name not in wanted]:
        cause = "cv has not requested it" if is_on else "metadata routing is off"
        raise TypeError(f"fit got an unexpected keyword argument {unwanted[0]!r}, and {cause}")
    arguments = {"groups": usual["groups"]}
    if wanted:
        routed = router.route_params(caller="fit", params={name: given[name] for name in wanted})
        arguments |= routed.splitter.split
    return arguments


def read_splits(
    cv: Any, X: Any, y: np.ndarray, weights: np.ndarray, arguments: dict[str, Any]
) -> list[Split]:
    """The training and test indices of each fold, which may be given as boolean masks."""
    samples, named = np.arange(len(weights)), dict(arguments)
    splits = check_cv(cv).split(X, y, named.pop("groups"), **named)
    folds = [(samples[train], samples[test]) for train, test in splits]
    if not folds:
        raise ValueError("cv gives no folds. A generator is used up by one fit: pass a list.")
    for number, fold in enumerate(folds):
        for part, indices in zip(("training", "test"), fold, strict=True):
            if not weights[indices].any():
                raise ValueError(f"Fold {number} of cv has no {part} sample of non-zero weight")
    return folds
