"""A few of the random designs; ``python -m tests.robustness`` runs 10,000."""

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from tests.robustness.judge import FAILURES, FITTED, STOPPED, judge


@pytest.mark.parametrize(
    "number", [*range(1, 41), 123, 363, 488, 550, 2748, 4635, 5700]
)
def test_a_design_is_fitted_or_told_why_not(number):
    found = judge(number)
    assert found["outcome"] not in FAILURES, found


@pytest.mark.parametrize("number", [227, 407, 564, 850, 899, 936])
def test_a_slope_far_from_zero_is_fitted(number):
    assert judge(number)["outcome"] == FITTED


@pytest.mark.parametrize("number", [5187, 6647, 7758])
def test_unit_variances_converge_where_period_effects_all_but_fit_a_unit(number):
    assert judge(number)["outcome"] == FITTED


def test_gre_says_when_its_likelihood_has_no_maximum():
    found = judge(2505)
    assert found["outcome"] == STOPPED
    assert "can fit them exactly" in found["detail"]


def test_gre_says_when_the_variances_of_binary_paths_run_away():
    rng = np.random.default_rng(3)
    unit, time = np.indices((8, 5)).reshape(2, -1)
    x = rng.normal(size=40)
    y = x + rng.normal(size=8)[unit] + rng.normal(size=40) > 0
    data = pd.DataFrame({"id": unit, "t": time, "x": x, "y": y})
    model = gp.GRE.from_formula("y ~ x + (0 + C(t) | id)", data, family="logit")
    with pytest.warns(gp.PanelWarning) as caught:
        res = model.fit(1)
    assert res.group_prior.max().max() > 20
    assert any("The variances run away" in str(each.message) for each in caught)
