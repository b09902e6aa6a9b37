"""An effect for every unit, against plm, dummy variables and dense algebra."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.fixedeffects.solution import Solution
from tests.common import LogisticErrors, flat
from tests.fixedeffects.panels import R, fixed_effects, related_panel, unbalanced_wages

PANEL = related_panel(gaps=0.15)
WAGES = "lwage ~ union + married + expersq + (1 | nr)"
GLMS = {
    "gaussian": ("y", sm.families.Gaussian()),
    "logit": ("binary", sm.families.Binomial()),
    "probit": ("binary", sm.families.Binomial(sm.families.links.Probit())),
    "poisson": ("count", sm.families.Poisson()),
}


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
def test_the_within_estimator_is_plms(cov_type):
    res = fixed_effects(WAGES, unbalanced_wages(), time="year", cov_type=cov_type)
    expected, n = pd.DataFrame(R[cov_type]), res.nobs
    factor = 545 / 544 * (n - 1) / (n - 4) if cov_type == "cluster" else 1
    assert_allclose(res.params[1:], expected.params, rtol=1e-9)
    assert_allclose(res.bse[1:], expected.bse * np.sqrt(factor), rtol=1e-9)


def test_varying_slopes_are_plms_mean_group():
    formula = "invest ~ value + capital + (1 + value + capital | firm)"
    res = fixed_effects(formula, gp.datasets.load("grunfeld"), time="year")
    expected = pd.DataFrame(R["mean_group"])
    assert_allclose(res.params, expected.params, rtol=1e-8)
    assert_allclose(res.bse, expected.bse, rtol=1e-8)


@pytest.mark.parametrize("family", GLMS)
def test_every_family_matches_a_dummy_for_each_unit(family):
    y, kind = GLMS[family]
    res = fixed_effects(f"{y} ~ x + z + (1 | id)", PANEL, family)
    effects = res.unit_params.Intercept
    used = PANEL[PANEL.id.map(np.isfinite(effects))]
    dummies = smf.glm(f"{y} ~ 0 + C(id) + x + z", used, family=kind).fit(
        method="newton",
        tol=1e-12,
        cov_type="cluster",
        cov_kwds={"groups": used.id, "use_correction": False},
    )
    factor = 60 / 59 * (len(PANEL) - 1) / (len(PANEL) - 3)
    assert_allclose(res.params[1:], dummies.params[-2:], rtol=1e-6)
    assert_allclose(res.bse[1:], dummies.bse[-2:] * np.sqrt(factor), rtol=1e-5)
    assert_allclose(effects[np.isfinite(effects)], dummies.params[:-2], atol=1e-5)
    assert_allclose(res.fittedvalues[used.index], dummies.predict(), atol=1e-5)
    assert res.llf == pytest.approx(dummies.llf)
    assert np.isfinite(effects).all() == (family == "gaussian")


@pytest.mark.parametrize(
    ("cov_type", "theirs"), [("robust", "HC1"), ("nonrobust",) * 2]
)
def test_errors_by_row_match_dummies_and_their_products(cov_type, theirs):
    res = fixed_effects("y ~ x + z + (1 + z | id)", PANEL, cov_type=cov_type)
    dummies = smf.ols("y ~ 0 + C(id) + C(id):z + x", PANEL).fit(
        cov_type=theirs, use_t=True
    )
    assert_allclose(res.conf_int().loc["x"], dummies.conf_int().loc["x"], rtol=1e-8)
    assert res.ssr == pytest.approx(dummies.ssr)


def test_entity_effects_are_an_intercept_in_the_bar():
    absorbed = fixed_effects("y ~ x + z + EntityEffects + (0 + z | id)", PANEL)
    in_bar = fixed_effects("y ~ x + z + (1 + z | id)", PANEL)
    assert_allclose(absorbed.params, in_bar.params[1:])
    assert_allclose(absorbed.bse, in_bar.bse[1:], rtol=2e-3)  # k differs by one
    assert_allclose(absorbed.fittedvalues, in_bar.fittedvalues)


def jackknifed_errors(estimate, data):
    """Return errors from leaving out one unit at a time."""
    draws = np.array([estimate(data[data.id != unit]) for unit in data.id.unique()])
    return draws.std(axis=0) * np.sqrt(len(draws) - 1)


def test_a_slope_is_averaged_over_the_units_that_identify_it():
    formula, data = "y ~ x + d + (1 + d | id)", related_panel(n_units=90)
    res = fixed_effects(formula, data)
    cells = (data.y - res.params["x"] * data.x).groupby([data.id, data.d]).mean()
    slopes = cells.unstack().diff(axis=1)[1.0].dropna()
    assert res.params["d"] == pytest.approx(slopes.mean())
    assert f"over the {len(slopes)} of 90 units" in flat(res.summary())
    assert res.unit_params.d.dropna().index.equals(slopes.index)
    assert_allclose(res.get_margeff().params, res.params[1:], rtol=1e-7)
    assert_allclose(res.get_margeff().bse, res.bse[1:], rtol=0.01)
    left_out = jackknifed_errors(lambda some: fixed_effects(formula, some).params, data)
    assert_allclose(res.bse, left_out, rtol=0.03)


def test_a_near_stayer_is_trimmed():
    data = related_panel(n_periods=4)
    data.loc[data.id == 5, "z"] = 1 + 1e-4 * np.arange(4)
    res = fixed_effects("y ~ z + (1 + z | id)", data)
    slopes = res.unit_params.z
    assert abs(slopes[5]) > 100
    assert res.params["z"] == pytest.approx(slopes.drop(5).mean())
    assert "after trimming 1 " in flat(res.summary())


def test_a_constant_regressor_comes_from_a_regression_of_the_effects():
    formula = "y ~ x + f + (1 | id)"
    res, plain = fixed_effects(formula, PANEL), fixed_effects("y ~ x + (1 | id)", PANEL)
    f = PANEL.groupby("id").f.first()
    second = sm.OLS(plain.unit_params.Intercept, sm.add_constant(f)).fit()
    assert_allclose(res.params[["Intercept", "f"]], second.params)
    assert_allclose(res.unit_params.Intercept - res.params.Intercept, second.resid)
    assert_allclose(res.fittedvalues, plain.fittedvalues)
    left_out = jackknifed_errors(
        lambda some: fixed_effects(formula, some).params, PANEL
    )
    assert_allclose(res.bse, left_out, rtol=0.05)
    assert "f: not identified within units" in flat(res.summary())


def test_its_product_with_a_varying_term_comes_from_a_regression_of_the_slopes():
    res = fixed_effects("y ~ d * f + (1 + d | id)", PANEL)
    slopes = fixed_effects("y ~ d + (1 + d | id)", PANEL).unit_params.d.dropna()
    f = PANEL.groupby("id").f.first()[slopes.index]
    second = sm.OLS(slopes, sm.add_constant(f)).fit(cov_type="HC2")
    assert_allclose(res.params[["d", "d:f"]], second.params)
    assert_allclose(res.bse[["d", "d:f"]], second.bse)


def test_a_constant_term_in_the_bar_is_estimated_like_one_outside():
    inside = fixed_effects("y ~ x + f + (1 + f | id)", PANEL)
    assert_allclose(inside.params, fixed_effects("y ~ x + f + (1 | id)", PANEL).params)


def test_age_beside_period_effects_comes_from_the_cohorts():
    data = PANEL.assign(age=PANEL.f + PANEL.t)
    res = fixed_effects("y ~ x + age + TimeEffects + (1 | id)", data)
    cohorts = fixed_effects("y ~ x + f + TimeEffects + (1 | id)", data)
    assert_allclose(res.params[1:], cohorts.params[1:])
    assert_allclose(res.bse[1:], cohorts.bse[1:])


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_a_nonlinear_intercept_is_that_of_normal_random_effects(family, monkeypatch):
    monkeypatch.setattr(
        Solution, "dispersion", 1.0
    )  # which tempers a count's likelihood
    y, data = GLMS[family][0], related_panel(n_units=150)
    res = fixed_effects(f"{y} ~ x + f + (1 | id)", data, family)
    data["index"], data["mean"] = (
        res.params.x * data.x,
        data.groupby("id").x.transform("mean"),
    )
    prior = {"family": family, "prior": "normal", "offset": "index"}
    mixed = gp.GRE.from_formula(f"{y} ~ f + mean + (1 | id)", data, **prior).fit(1)
    units = data.groupby("id").first()
    means = mixed.params @ np.array([np.ones(150), units.f, units["mean"]])
    expected = sm.OLS(means, sm.add_constant(units.f)).fit().params
    assert_allclose(res.params[["Intercept", "f"]], expected, atol=1e-4)


def test_the_errors_of_a_nonlinear_constant_regressor_hold_both_steps():
    formula, data = "binary ~ x + f + (1 | id)", related_panel(n_units=70)
    left_out = jackknifed_errors(
        lambda d: fixed_effects(formula, d, "logit").params, data
    )
    assert_allclose(fixed_effects(formula, data, "logit").bse, left_out, rtol=0.08)


def test_rescaling_counts_moves_only_the_intercept():
    formula = "count ~ x + f + (1 | id)"
    res = fixed_effects(formula, PANEL, "poisson")
    scaled = fixed_effects(formula, PANEL.assign(count=PANEL["count"] / 1e3), "poisson")
    assert_allclose(scaled.params, res.params - [np.log(1e3), 0, 0], atol=1e-5)


class Normal:
    def loglike(self, data, effects, common):
        return -data.sum_by_unit((data.y - data.linear_index(effects, common)) ** 2) / 2


@pytest.mark.parametrize("terms", ["x + f + (1 | id)", "x + d + (1 + d | id)"])
def test_a_likelihood_matches_the_family_that_it_writes_out(terms):
    ours, theirs = (
        fixed_effects(f"y ~ {terms}", PANEL, f) for f in (Normal(), "gaussian")
    )
    assert_allclose(ours.params, theirs.params, atol=1e-5)
    assert_allclose(ours.bse, theirs.bse, rtol=5e-3)


def test_a_likelihood_reports_its_further_parameters():
    res = fixed_effects("y ~ x + (1 | id)", related_panel(), LogisticErrors())
    assert res.converged and np.isfinite(res.bse[["x", "log_scale"]]).all()


def test_a_regressor_that_separates_is_infinite():
    data = PANEL.assign(sure=PANEL.binary * (PANEL.t == 2))
    with pytest.warns(gp.PanelWarning, match="infinite: sure"):
        res = fixed_effects("binary ~ x + sure + (1 | id)", data, "logit")
    rest = fixed_effects("binary ~ x + (1 | id)", data[data.sure == 0], "logit")
    assert res.params["sure"] == np.inf
    assert res.params["x"] == pytest.approx(rest.params["x"], rel=1e-5)


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e6]), st.sampled_from([0.0, 2000.0]))
@pytest.mark.parametrize("family", ["gaussian", "probit"])
def test_row_order_origins_and_units_change_nothing(family, seed, scale, shift):
    formula = f"{GLMS[family][0]} ~ x + z + f + (1 + z | id)"
    data = related_panel(n_units=40, n_periods=16, gaps=0.1)
    changed = data.sample(frac=1, random_state=seed).assign(id=lambda d: 900 - d.id)
    changed[["x", "z", "f"]] = (changed[["x", "z", "f"]] + shift) * scale
    res, other = (fixed_effects(formula, each, family) for each in (data, changed))
    assert_allclose(other.params[1:] * scale, res.params[1:], rtol=1e-5)
    assert_allclose(other.bse[1:] * scale, res.bse[1:], rtol=1e-4)
