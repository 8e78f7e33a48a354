"""A slice of the campaign on `separate`, and proof that its judge can fail a result."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxdantzig as jd
from experiments import refit_campaign as campaign
from experiments.unkind import ROTA, Instance, instance


def test_unkind_dense_problems_come_to_no_harm():
    outcomes = [campaign.attempt(len(ROTA) * k, campaign.CALLS[0]) for k in range(24)]
    summary = campaign.summarise(outcomes)
    assert summary["harmful"] == 0 and summary["not ok"] + summary["unchecked"] <= 1
    assert summary["median"] < 1


def test_an_index_fixes_its_problem():
    np.testing.assert_equal(instance(6), instance(6))
    assert not np.array_equal(instance(6).y, instance(6 + len(ROTA)).y)


@pytest.mark.parametrize(
    ("signal", "selected", "ok", "certificate", "verdict"),
    [
        (3.9, 2, True, 0, "harmless"),
        (4.1, 2, True, 0, "harmful"),
        (1.9, 0.1, True, 0, "harmless"),
        (2.1, 0.1, True, 0, "harmful"),
        (np.nan, 2, True, 0, "harmful"),
        (np.nan, 2, True, 1, "harmful"),
        (99, 2, True, 1, "unchecked"),
        (99, 2, False, 0, "not ok"),
    ],
)
def test_the_judge(signal, selected, ok, certificate, verdict):
    problem = Instance(None, np.zeros(1), None, 1.0, np.zeros(1), 1.0, {})
    parts = SimpleNamespace(signal=signal, ok=ok, solution=SimpleNamespace(status=jd.Status.ROUGH))
    assert campaign.judge(0, problem, parts, selected, certificate).verdict == verdict


@pytest.mark.parametrize(("index", "call"), [(44, 1), (530, 1), (783, 0), (1340, 3)])
def test_fits_that_once_passed_for_sparse_come_to_no_harm(index, call):
    outcome = campaign.attempt(index, campaign.CALLS[call])
    # The JAX engine has no double precision to fall back on, and may have to say so.
    may_give_up = jd.engine() == "jax" and campaign.CALLS[call].is_single
    assert outcome.verdict == "harmless" or (may_give_up and outcome.status == "PRECISION_LIMIT")
    assert outcome.over_bound <= campaign.HARM
