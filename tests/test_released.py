"""Programs written against a release, and what they stored, keep working.

The files in tests/released were written by that release. Never write them again.
"""

import functools
import importlib
import json
import operator
import pickle
import re
import tomllib

import jax
import numpy as np
import pytest
from matplotlib import pyplot as plt
from sklearn.base import clone

import jaxdantzig as jd
from jaxdantzig import plots
from tests.pages import ROOT
from tests.released.record import EXAMPLES, HERE, TRUTH, X, Y, arguments, facts

RELEASES = ["e31577e", "9106dfb", "82b113e"]
OFFERED = {r: json.loads((HERE / f"interface_{r}.json").read_text()) for r in RELEASES}
STORED = {
    f"{release} {name}": stored
    for release in RELEASES
    for name, stored in pickle.loads((HERE / f"classes_{release}.pickle").read_bytes()).items()
}
OPERATORS = [name for name, (_, known) in STORED.items() if ".to_dense()" in known]

# Defaults that were changed on purpose, for a better result from the same call.
NEW_DEFAULTS = {"e31577e": {"refit"}, "9106dfb": set(), "82b113e": set()}
each_release = pytest.mark.parametrize("release", RELEASES)


def load(name):
    return pickle.loads(STORED[name][0])


def test_the_package_its_metadata_and_its_citation_state_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    cited = re.findall(r"^version: (.*)", (ROOT / "CITATION.cff").read_text(), re.MULTILINE)
    assert [jd.__version__] == [project["version"]] == cited


@each_release
def test_the_status_codes_keep_their_values(release):
    codes = OFFERED[release]["statuses"]
    assert {name: jd.Status[name] for name in codes} == codes


@pytest.mark.parametrize(
    ("release", "name"), [(r, name) for r in RELEASES for name in OFFERED[r]["names"]]
)
def test_every_released_call_still_binds(release, name):
    module, attribute = name.split(":")
    thing = operator.attrgetter(attribute)(importlib.import_module(module))
    if isinstance(thing, type) and {"__new__", "__init__"} <= vars(thing).keys():
        thing = functools.partial(thing.__init__, None)  # Its `__new__` only picks a subclass.
    offered = OFFERED[release]["names"][name]
    old, new = (
        [t.split(" ", 2) for t in texts] for texts in (offered, offered and arguments(thing))
    )
    by_name = {argument: (kind, default) for argument, kind, default in new}
    required = "<class 'inspect._empty'>"
    for place, (argument, kind, default) in enumerate(old):
        if kind.startswith("POSITIONAL"):
            assert new[place][:2] == [argument, kind]
        assert argument in by_name
        if default != required:
            assert by_name[argument][1] != required
            assert argument in NEW_DEFAULTS[release] or by_name[argument][1] == default
    added = [row for row in new if row[0] not in {argument for argument, _, _ in old}]
    assert all(kind.startswith("VAR") or default != required for _, kind, default in added)


@each_release
def test_every_released_name_is_exported_and_every_class_is_among_the_pickles(release):
    kinds = {
        kind for name in STORED if name.startswith(release) for kind in type(load(name)).__mro__
    }
    for module, name in (name.split(":") for name in OFFERED[release]["names"]):
        if "." not in name:
            assert name in importlib.import_module(module).__all__
            thing = getattr(importlib.import_module(module), name)
            assert not isinstance(thing, type) or thing in kinds


@pytest.mark.core
@pytest.mark.parametrize("name", STORED)
def test_a_pickle_loads_whole_and_prints(name):
    thing = load(name)
    assert "(...)" not in repr(thing) and "object at" not in repr(thing)
    copies = [thing, pickle.loads(pickle.dumps(thing)), jax.tree.map(lambda leaf: leaf, thing)]
    for path, expected in STORED[name][1].items():
        for copy in copies:
            found = np.asarray(eval(f"copy{path}", {"copy": copy}))
            if expected.dtype.kind in "fc":
                np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6, err_msg=path)
            else:
                np.testing.assert_array_equal(found, expected, err_msg=path)


@pytest.mark.parametrize("name", OPERATORS)
def test_a_pickled_operator_works_under_jit(name):
    op, matrix = load(name), STORED[name][1][".to_dense()"]
    v, u = (np.cos(np.arange(size)) for size in matrix.shape[::-1])
    forward, backward = jax.jit(lambda op: (op @ v, op.H @ u))(op)
    np.testing.assert_allclose(forward, matrix @ v, atol=1e-5)
    np.testing.assert_allclose(backward, matrix.conj().T @ u, atol=1e-5)


@each_release
def test_a_pickled_dictionary_separates(release):
    blocks = {name: load(f"{release} {name}") for name in ("Identity", "Wavelet", "columns")}
    parts = jd.separate(
        load(f"{release} Mask, boolean"),
        (2 * np.eye(16)[4])[np.arange(16) % 3 > 0],
        jd.Dictionary(blocks),
        sigma=0.01,
    )
    np.testing.assert_allclose(parts.signal[4], 2, atol=0.05)


@each_release
def test_pickled_methods_and_solutions_go_into_a_solve(release):
    solution = load(f"{release} Solution")
    warm = jd.solve(X, Y, 0.1, init=solution)
    assert warm.converged
    for found in (
        warm,
        jd.solve(X, Y, 0.1, method=load(f"{release} POA")),
        jd.solve(X, Y, 0.1, method=load(f"{release} ADM")),
    ):
        np.testing.assert_allclose(found.coef, solution.coef, atol=0.05)


@each_release
def test_pickled_classes_classify(release):
    residuals = load(f"{release} ClassDictionary").residuals(EXAMPLES[0])
    bases = STORED[f"{release} ClassDictionary"][1][".bases"]
    expected = [np.linalg.norm(EXAMPLES[0] - basis @ (basis.T @ EXAMPLES[0])) for basis in bases]
    np.testing.assert_allclose(residuals, expected, rtol=1e-4)


@each_release
def test_pickled_results_are_plotted(release):
    for plot, name in [
        (plots.components, "Separation"),
        (plots.components, "FrameSeparation"),
        (plots.path, "Path"),
        (plots.convergence, "History"),
        (plots.cross_validation, "DantzigSelectorCV"),
    ]:
        figure = plot(load(f"{release} {name}"))
        assert any(ax.lines for ax in figure.axes)
        plt.close(figure)


def assert_estimator_works(model, features):
    np.testing.assert_allclose(model.predict(features), features @ model.coef_.T + model.intercept_)
    assert clone(model).get_params().keys() == type(model)().get_params().keys()
    assert type(model).__name__ in repr(model)


@pytest.mark.parametrize("name", [name for name in STORED if "DantzigSelector" in name])
def test_a_pickled_estimator_predicts_and_fits_again(name):
    model = load(name)
    assert_estimator_works(model, X)
    np.testing.assert_allclose(model.fit(X, Y).coef_, TRUTH, atol=0.1)


def test_a_users_pickle_loads_prints_and_works():
    things = pickle.loads((HERE / "objects_e31577e.pickle").read_bytes())
    for name in ("selector", "cv"):
        assert_estimator_works(things[name], X[:, : things[name].n_features_in_].astype(float))
    B, parts, study = things["dictionary"], things["parts"], things["study"]
    np.testing.assert_allclose(B @ parts.coef, parts.signal, atol=1e-5)
    assert parts.ok and list(parts.components) == list(B.names)
    for name, thing in things.items():
        assert repr(thing).startswith(type(thing).__name__), name
    assert len(jax.tree.leaves(study.results)[0]) == len(study.failed) == len(study.to_frame())


def test_a_users_pickle_of_9106dfb_loads_prints_and_works():
    things = pickle.loads((HERE / "objects_9106dfb.pickle").read_bytes())
    y = things.pop("y")
    for name, thing in things.items():
        assert repr(thing).startswith(type(thing).__name__) and "(...)" not in repr(thing), name
        assert dict(facts(thing)), name
    for name in ("estimator", "cv"):
        assert_estimator_works(things[name], X[:, : things[name].n_features_in_].astype(float))
    for name in ("gabor", "stationary", "wavelet"):
        assert jd.dot_test(things[name], rtol=1e-4)
    parts, frames = things["parts"], things["frames"]
    assert parts.ok and list(parts.components) == list(things["dictionary"].names)
    np.testing.assert_allclose(parts.signal + parts.residual, y, atol=1e-5)
    np.testing.assert_allclose(parts.frequencies["hum"], [0.9 / (2 * np.pi)], atol=1e-4)
    np.testing.assert_allclose(sum(frames.components.values()), frames.signal, atol=1e-5)


def test_a_users_pickle_of_82b113e_loads_prints_and_works():
    things = pickle.loads((HERE / "objects_82b113e.pickle").read_bytes())
    y, blurred = things.pop("y"), things.pop("blurred")
    for name, thing in things.items():
        assert repr(thing).startswith(type(thing).__name__) and "(...)" not in repr(thing), name
        assert dict(facts(thing)), name
    for name in ("dictionary", "blur", "variation", "analysis", "cut"):
        assert jd.dot_test(things[name], rtol=1e-4)
    parts, steps = things["parts"], things["steps"]
    assert parts.ok and steps.ok and things["bands"].ok
    np.testing.assert_allclose(parts.signal + parts.residual, y, atol=1e-5)
    np.testing.assert_allclose(parts.frequencies["star"], [0.37], atol=1e-4)
    np.testing.assert_allclose(things["blur"] @ steps.signal + steps.residual, blurred, atol=1e-5)
    assert things["study"].to_frame().groupby(["k", "n"]).size().tolist() == [6] * 4
