"""A few of the random designs; ``python -m tests.robustness`` runs 10,000."""

import pytest

from tests.robustness.judge import FAILURES, FITTED, STOPPED, judge


@pytest.mark.parametrize("number", [*range(1, 41), 123, 363, 488, 550, 2748])
def test_a_design_is_fitted_or_told_why_not(number):
    found = judge(number)
    assert found["outcome"] not in FAILURES, found


@pytest.mark.parametrize("number", [227, 407, 420, 564, 850, 899, 936])
def test_a_slope_far_from_zero_is_fitted(number):
    assert judge(number)["outcome"] == FITTED


def test_gre_says_when_its_likelihood_has_no_maximum():
    found = judge(2505)
    assert found["outcome"] == STOPPED
    assert "can fit them exactly" in found["detail"]
