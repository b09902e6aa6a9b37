"""Pollard's errors for the joint estimator."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.common import LogisticErrors
from tests.grouping.panels import grouped_panel
from tests.replications import democracy

FIXED_T = {"method": "joint", "cov_type": "fixed-t", "n_jobs": 1}


@pytest.mark.parametrize("n_groups", [4, 6, 10])
def test_the_published_errors_for_democracy(n_groups):
    if not (folder := os.environ.get("GROUPPANEL_REFERENCE_DATA")):
        pytest.skip("GROUPPANEL_REFERENCE_DATA is not set")
    model, published = democracy.load(Path(folder))
    expected = published.loc[n_groups, ["se_fixedT_democracy", "se_fixedT_income"]]
    assert_allclose(model.fit(n_groups, **FIXED_T).bse, expected, atol=6e-4)


def test_two_means_of_a_normal_have_pollards_variance():
    n, y = 40_000, np.random.default_rng(0).normal(size=40_000)
    model = gp.GFE.from_formula("y ~ (1 | id)", pd.DataFrame({"id": range(n), "y": y}))
    res = model.fit(2, n_starts=1, **FIXED_T)
    # The centres are +-sqrt(2 / pi). Their sum loses a share 2 / pi of its curvature.
    left = 1 - 2 / np.pi
    of_sum, of_gap = 4 * left / left**2, 4 * left
    assert_allclose(res.group_bse, np.sqrt((of_sum + of_gap) / 4 / n), rtol=0.08)
    assert res.bse.Intercept == pytest.approx(y.std() / np.sqrt(n), rel=0.01)


@pytest.mark.parametrize(
    ("y", "family"), [("y", "gaussian"), ("count", "poisson"), ("y", LogisticErrors())]
)
def test_overlap_widens_the_groups_errors(y, family):
    data = grouped_panel(n_units=90, spread=0.5)
    model = gp.GFE.from_formula(f"{y} ~ x + (1 | id)", data, family=family)
    res, known = (
        model.fit(2, n_starts=1, **FIXED_T),
        model.fit(2, method="joint", n_starts=1),
    )
    assert res.params.equals(known.params)
    assert (res.group_bse > 1.1 * known.group_bse).all(axis=None)
    assert res.summary_frame().df.iloc[0] == 89
    assert np.isfinite(res.get_margeff().bse).all()
