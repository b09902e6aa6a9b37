"""One group against R (reference/one_group.R), and zero covariances against GFE."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.gre.panels import PATHS, SLOPES, outcomes

R = json.loads((Path(__file__).parent / "reference" / "one_group.json").read_text())
WAGES = gp.datasets.load("wages").assign(t=lambda d: d.year - 1980)
GAPS = WAGES[(WAGES.nr + 3 * WAGES.year) % 7 != 0]
MURDERS = gp.datasets.load("murders").assign(ldens=lambda d: np.log(d.density))
COUNTS = {"family": "poisson", "exposure": "popul"}
WAGE = "lwage ~ union + exper + married + "
UNION = "union ~ married + black + (1 | nr)"
BY_YEAR = "murders ~ ldens + (0 + C(year) | countyid)"

CASES = {
    "full": (WAGE + "(1 + union | nr)", WAGES, {}, {}),
    "diagonal": (WAGE + "(1 + exper | nr)", GAPS, {"cov": "diagonal"}, {}),
    "blocks": (WAGE + "(1 + exper | nr) + (0 + union | nr)", GAPS, {}, {}),
    "ar1": (
        "lwage ~ t + union + (0 + C(year) | nr)",
        GAPS,
        {"time": "year", "cov": "ar1", "mean": "zero"},
        {},
    ),
    "negative_binomial": (
        BY_YEAR,
        MURDERS,
        dict(time="year", cov="iid", mean="constant", **COUNTS),
        {},
    ),
    "logit": (UNION, WAGES, {"family": "logit"}, {}),
    "logit_laplace": (UNION, WAGES, {"family": "logit"}, {"approx": "laplace"}),
    "logit_slopes": (
        "union ~ married + lwage + (1 + lwage | nr)",
        GAPS,
        {"family": "logit"},
        {"approx": "laplace"},
    ),
    "probit": (UNION, WAGES, {"family": "probit"}, {}),
    "poisson": (
        "murders ~ ldens + (1 | countyid)",
        MURDERS,
        dict(prior="normal", **COUNTS),
        {},
    ),
    "poisson_ar1": (
        BY_YEAR,
        MURDERS[MURDERS.year < 1986],
        dict(time="year", cov="ar1", mean="constant", **COUNTS),
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_one_group_matches_r(case):
    formula, data, assumed, how = CASES[case]
    res = gp.GRE.from_formula(formula, data, **assumed).fit(
        1, cov_type="nonrobust", **how
    )
    expected = R[case]
    left_out = R["poisson_saturated"] if case == "poisson" else 0.0
    assert res.llf == pytest.approx(expected["llf"] + left_out, abs=1e-4)
    assert_allclose(res.params, list(expected["coef"].values()), atol=1e-4)
    if "shape" in expected:
        assert res.group_prior.loc[0, "shape"] == pytest.approx(expected["shape"], 1e-5)
        return
    cov = np.array(expected["cov"])
    assert_allclose(res.group_cov[0].iloc[: len(cov), : len(cov)], cov, rtol=1e-3)
    if "family" not in assumed:
        assert res.scale == pytest.approx(expected["scale"], 1e-4)
    if "se" in expected:
        # glmer's errors come from differences of its objective, and so are rougher.
        assert_allclose(
            res.bse, expected["se"], rtol=2e-3 if "family" in assumed else 1e-4
        )
    if "first_units" in expected and case not in ("logit", "probit", "poisson"):
        deviations = (res.unit_params - res.group_params.iloc[0]).head(5)
        assert_allclose(deviations, expected["first_units"], atol=2e-4)


@pytest.mark.parametrize("formula", [SLOPES, PATHS])
def test_zero_covariances_give_joint_gfe(formula):
    panel = outcomes("gaussian", n_units=50)
    gfe = gp.GFE.from_formula(formula, panel, time="time").fit(3, method="joint")
    model = gp.GRE.from_formula(formula, panel, time="time", cov="zero")
    gre = model.fit(3, n_starts=2)
    assert gre.scale * gre.nobs == pytest.approx(gfe.ssr, 1e-6)
    assert gre.groups.equals(gfe.groups)
    assert_allclose(gre.group_params, gfe.group_params, atol=1e-5)
    assert gre.params["w"] == pytest.approx(gfe.params["w"], abs=1e-5)


def test_zero_covariances_give_a_logit_with_dummies():
    import statsmodels.formula.api as smf

    panel = outcomes("logit")
    model = gp.GRE.from_formula("y ~ w + (1 | id)", panel, family="logit", cov="zero")
    res = model.fit(groups="group")
    expected = smf.logit("y ~ 0 + C(group) + w", panel).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": panel.id}
    )
    assert res.llf == pytest.approx(expected.llf)
    assert_allclose(
        [*res.group_bse["Intercept"], res.bse["w"]], expected.bse, rtol=1e-4
    )
