"""A slice of the campaign on `separate`, and proof that its judge can fail a result."""

import numpy as np
import pytest

from experiments import refit_campaign as campaign
from experiments.families import SIGMAS, instance


def test_a_held_out_family_comes_to_no_harm_and_gains():
    outcomes = [campaign.attempt("causal decay", len(SIGMAS) * k) for k in range(12)]
    assert all(o.ok and not o.is_harmful for o in outcomes)
    assert np.median([o.error / o.nothing for o in outcomes]) < 0.8


def test_a_seed_fixes_its_problem():
    np.testing.assert_equal(instance("causal decay", 6), instance("causal decay", 6))
    assert not np.array_equal(instance("causal decay", 6).y, instance("causal decay", 7).y)


@pytest.mark.parametrize(
    ("error", "ok", "is_harmful"),
    [(2.4, True, False), (2.6, True, True), (np.nan, True, True), (99, False, False)],
)
def test_the_judge(error, ok, is_harmful):
    assert campaign.Outcome(0, ok, error, 2.0, {}).is_harmful == is_harmful
