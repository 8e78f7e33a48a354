"""A slice of the reliability campaign, and proof that its judge can fail an answer."""

from types import SimpleNamespace

import numpy as np
import pytest

import jaxdantzig as jd
from experiments import campaign
from experiments.degenerate import SHAPES, Instance, campaign_shape, instance


@pytest.mark.parametrize("first", [0, 1, 2, 3], ids=lambda first: str(SHAPES[first]))
@pytest.mark.slow
def test_degenerate_problems_are_solved(first):
    outcomes = [campaign.attempt(first + len(SHAPES) * k) for k in range(25)]
    assert [outcome for outcome in outcomes if outcome.verdict != "right"] == []


def test_an_index_fixes_its_problem():
    np.testing.assert_equal(instance(11), instance(11))
    assert not np.array_equal(instance(11).y, instance(11 + len(SHAPES)).y)


@pytest.mark.parametrize(
    ("coef", "dual", "converged", "verdict"),
    [
        ([2, 0], [-1, 0], True, "right"),
        ([2.0001, 0], [-1, 0], True, "wrong"),
        ([1.9999, 0], [-1, 0], True, "wrong"),
        ([0, 0], [0, 0], True, "wrong"),
        ([2, 0], [-1.0001, 0], True, "wrong"),
        ([2, 0], [-0.9999, 0], True, "wrong"),
        ([2.0001, 0], [-1, 0], False, "unconverged"),
        ([np.nan, 0], [-1, 0], False, "NaN"),
    ],
)
def test_the_judge_on_a_soft_threshold(coef, dual, converged, verdict):
    problem = Instance(np.eye(2), np.array([3.0, 0.5]), 1.0, np.ones(2), "")
    status = jd.Status.CONVERGED if converged else jd.Status.MAX_STEPS
    answer = SimpleNamespace(coef=coef, dual=dual, converged=converged, status=status)
    assert campaign.judge(0, problem, answer).verdict == verdict


def test_the_certificate_alone_can_fail_an_answer_and_two_runs_can_disagree():
    problem = Instance(np.eye(2), np.array([3.0, 0.5]), 1.0, np.ones(2), "")
    for first, verdict in [(2, "certified"), (2.0001, "wrong")]:
        answer = SimpleNamespace(coef=[first, 0], dual=[-1, 0], converged=True, status=0)
        assert campaign.judge(0, problem, answer, ask=False).verdict == verdict
    outcome = campaign.attempt(0, ask=False)
    other = outcome._replace(objective=1.0001 * outcome.objective)
    assert campaign.agreement([outcome] * 2, [outcome, other])["disagreements"] == 1


def test_the_campaign_has_hundreds_of_shapes_down_to_one_entry():
    firsts = {campaign_shape(index): index for index in range(0, 100_000, 19)}
    assert len(firsts) > 150 and (1, 1, True) in firsts
    for (n, q, is_complex), index in firsts.items():
        M = campaign.numbered(index).M
        assert (M.shape, np.iscomplexobj(M)) == ((n, q), is_complex)
