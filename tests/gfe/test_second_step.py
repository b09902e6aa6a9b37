"""With known groups, every family is a GLM with dummies."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.grouping.panels import grouped_panel
from tests.grouping.twins import dummies

PANEL = grouped_panel(n_units=150, n_periods=5, gaps=0.2, spread=0.7)
FAMILIES = {
    "gaussian": ("y", sm.families.Gaussian()),
    "logit": ("binary", sm.families.Binomial()),
    "probit": ("binary", sm.families.Binomial(sm.families.links.Probit())),
    "poisson": ("count", sm.families.Poisson()),
}
TERMS = [
    "x + z + (1 | id)",
    "x + (1 + z | id)",
    "x + (0 + z | id)",
    "0 + (0 + x + z | id)",
    "x + (0 + C(t) | id)",
    "x + (0 + C(t) + z | id)",
    "x + TimeEffects + (1 | id)",
]


def fit_known(formula, data=PANEL, cov_type="cluster", **options):
    model = gp.GFE.from_formula(formula, data, time="t", **options)
    return model.fit(groups="group", cov_type=cov_type)


def reference(res, family, cov_type="cluster", columns=None):
    design = res.model._design
    columns = dummies(design, res.groups.to_numpy()) if columns is None else columns
    options = {"cov_type": {"robust": "HC1"}.get(cov_type, cov_type)}
    if cov_type == "cluster":
        options["cov_kwds"] = {"groups": design.unit}
    if family == "gaussian":
        offset = 0 if design.offset is None else design.offset
        return sm.OLS(design.y - offset, columns).fit(**options)
    glm = sm.GLM(design.y, columns, FAMILIES[family][1], offset=design.offset)
    return glm.fit(method="newton", tol=1e-12, **options)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("terms", TERMS)
def test_known_groups_match_statsmodels(family, terms):
    extra = {"exposure": "size"} if family == "poisson" else {"offset": "I(size / 9)"}
    res = fit_known(f"{FAMILIES[family][0]} ~ {terms}", family=family, **extra)
    expected, design = reference(res, family), res.model._design
    p = len(design.x_names)
    for j, name in enumerate(design.x_names[: p - design.n_absorbed]):
        assert res.params[name] == pytest.approx(expected.params[j], abs=1e-8)
        assert res.bse[name] == pytest.approx(expected.bse[j], rel=1e-6)
    assert_allclose(res.group_params.to_numpy().ravel(), expected.params[p:], atol=1e-7)
    assert_allclose(res.group_bse.to_numpy().ravel(), expected.bse[p:], rtol=1e-6)
    assert (res.llf, res.aic) == pytest.approx((expected.llf, expected.aic))
    offset = design.offset if family == "gaussian" else 0
    assert_allclose(res.fittedvalues, expected.fittedvalues + offset, atol=1e-7)
    term, k = design.varying_names[0], len(design.varying_names)
    if term.isidentifier():
        contrast = np.eye(len(expected.params))[[p, p + k]].T @ [1, -1]
        found = res.t_test(f"{term}[0] = {term}[1]")
        assert_allclose(
            np.ravel(found.sd), np.ravel(expected.t_test(contrast).sd), 1e-6
        )


@pytest.mark.parametrize("cov_type", ["robust", "nonrobust"])
@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_other_covariances_match_statsmodels(family, cov_type):
    formula = f"{FAMILIES[family][0]} ~ x + (0 + C(t) + z | id)"
    res = fit_known(formula, cov_type=cov_type, family=family)
    expected = reference(res, family, cov_type)
    errors = expected.bse
    if (family, cov_type) == ("logit", "robust"):  # its GLM leaves out n / (n - k)
        errors = errors * np.sqrt(res.nobs / expected.df_resid)
    assert_allclose(np.append(res.bse, res.group_bse), errors, rtol=1e-6)


def test_entity_effects_are_unit_dummies():
    formula = "y ~ x + EntityEffects + (0 + z | id)"
    res = fit_known(formula, cov_type="nonrobust")
    expected = smf.ols("y ~ x + z:C(group) + C(id)", PANEL).fit()
    slopes = expected.params.filter(like="z:").sort_values()
    assert_allclose(res.group_params["z"], slopes)
    assert_allclose(res.group_bse["z"], expected.bse[slopes.index])
    assert res.pvalues["x"] == pytest.approx(expected.pvalues["x"], rel=1e-6)
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-10)
    assert (res.ssr, res.bic) == pytest.approx((expected.ssr, expected.bic))


def test_entity_effects_beside_paths_need_balance():
    formula, balanced = "y ~ x + EntityEffects + (0 + C(t) | id)", grouped_panel()
    res = fit_known(formula, balanced, "nonrobust")
    within = balanced - balanced.groupby("id").transform("mean")
    within = within[["x", "y"]].join(balanced[["t", "group"]])
    expected = smf.ols("y ~ 0 + x + C(t):C(group)", within).fit()
    assert res.ssr == pytest.approx(expected.ssr)
    spare = len(balanced) - 60 - 3 * 5 - 1
    assert res.bse["x"] == pytest.approx(
        expected.bse["x"] * (expected.df_resid / spare) ** 0.5
    )
    with pytest.raises(gp.PanelDataError, match="balanced"):
        fit_known(formula)


def test_an_average_counts_the_error_in_the_shares():
    res = fit_known("y ~ x + z + (1 + z | id)")
    slopes, shares = res.unit_params["z"], res.group_sizes / res.n_units
    fixed = res.t_test(" + ".join(f"{s} * z[{g}]" for g, s in shares.items()))
    assert res.params["z"] == pytest.approx(slopes.mean())
    variance = np.ravel(fixed.sd)[0] ** 2 + slopes.var(ddof=0) / res.n_units
    assert res.bse["z"] ** 2 == pytest.approx(variance)


def test_an_unidentified_slope_is_nan_and_predicts_as_the_average():
    data = PANEL.assign(z=PANEL["z"].where(PANEL["group"] != 2, 2.0))
    res = fit_known("y ~ x + z + (1 + z | id)", data)
    assert res.group_params["z"].isna().tolist() == [False, False, True]
    assert "cannot identify z" in " ".join(str(res.summary()).split())
    expected = reference(
        res,
        "gaussian",
        columns=dummies(res.model._design, res.groups.to_numpy())[:, :-1],
    )
    assert_allclose(res.fittedvalues, expected.fittedvalues)
    assert res.get_margeff().params["z"] == pytest.approx(res.params["z"], abs=2e-3)
    intercept = expected.t_test([0, 0, -1, 0, -1, 1])  # its level, less 2 x the average
    assert res.group_params.loc[2, "Intercept"] == pytest.approx(intercept.effect[0])
    assert res.group_bse.loc[2, "Intercept"] == pytest.approx(intercept.sd[0, 0])


def test_an_empty_cell_is_nan_and_predicts_as_the_average():
    data = PANEL.query("group != 0 or t != 4")
    res = fit_known("y ~ x + (0 + C(t) | id)", data)
    last = res.group_params["C(t)[4]"]
    assert last.isna().tolist() == [True, False, False]
    assert res.predict({"id": 0, "t": 4, "x": 0.0}).item() == pytest.approx(last.mean())


def test_a_regressor_that_the_groups_span_is_dropped():
    with pytest.warns(gp.PanelWarning, match="collinearity with the groups: w"):
        res = fit_known("y ~ x + w + (1 | id)", PANEL.assign(w=PANEL["group"] ** 2))
    assert np.isnan(res.params["w"]) and np.isnan(res.bse["w"])
    assert res.bse["x"] == pytest.approx(fit_known("y ~ x + (1 | id)").bse["x"])


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_a_group_without_events_has_an_infinite_effect(family):
    y = FAMILIES[family][0]
    data = PANEL.assign(**{y: PANEL[y] * (PANEL["group"] > 0)})
    formula = f"{y} ~ x + z + (1 + z | id)"
    res = fit_known(formula, data, "nonrobust", family=family)
    rest = fit_known(formula, data.query("group > 0"), "nonrobust", family=family)
    assert res.group_params.loc[0, "Intercept"] == -np.inf
    assert res.group_bse.loc[0].isna().all() and res.converged
    assert_allclose(res.params, rest.params, atol=1e-8)
    assert_allclose(res.bse, rest.bse, rtol=1e-6)
    assert (res.fittedvalues[data["group"] == 0] == 0).all()
    share = (data["group"] > 0).mean()
    assert_allclose(res.get_margeff().params, share * rest.get_margeff().params, 1e-6)
    assert "infinite effect" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_separation_by_a_slope_is_found(family):
    y, treated = FAMILIES[family][0], (PANEL["z"] > 0) * 1
    hit = (treated == 1) & (PANEL["group"] == 0)
    data = PANEL.assign(d=treated, **{y: PANEL[y].mask(hit, 0)})
    formula = f"{y} ~ x + (1 + d | id)"
    res = fit_known(formula, data, "nonrobust", family=family)
    rest = fit_known(formula, data[~hit], "nonrobust", family=family)
    assert np.isinf(res.group_params).sum().to_dict() == {"Intercept": 0, "d": 1}
    assert res.group_params.loc[0, "d"] == -np.inf
    assert_allclose(res.group_bse, rest.group_bse, rtol=1e-6)
    assert_allclose(res.group_params[1:], rest.group_params[1:], atol=1e-7)
    with pytest.warns(gp.PanelWarning, match="infinite slope"):
        res.get_margeff()

    data = PANEL.assign(d=treated, **{y: PANEL[y] * (1 - treated)})
    with pytest.warns(gp.PanelWarning, match="infinite: d"):
        res = fit_known(f"{y} ~ x + d + (1 | id)", data, family=family)
    assert res.params["d"] == -np.inf and np.isfinite(res.group_bse).all().all()


def test_hundreds_of_groups_match_the_within_estimator():
    data = grouped_panel(n_units=1500).assign(group=lambda d: d["id"] // 3)
    res = fit_known("y ~ x + (1 | id)", data)
    within = data[["x", "y"]] - data.groupby("group")[["x", "y"]].transform("mean")
    slope = within["x"] @ within["y"] / (within["x"] @ within["x"])
    assert (res.n_groups, res.params["x"]) == (500, pytest.approx(slope))


@pytest.mark.parametrize("family", ["gaussian", "probit"])
@pytest.mark.parametrize("bar", ["1", "1 + z"])
def test_double_gfe_is_a_glm_with_additive_dummies(family, bar):
    y = FAMILIES[family][0]
    data = grouped_panel(n_units=300, n_periods=8, spread=0.7)
    formula = f"{y} ~ x + ({bar} | id)"
    model = gp.GFE.from_formula(formula, data, family=family, moments=f"{y} + x")
    res = model.fit(3, method="double")
    design, classes = model._design, res.classes.to_numpy().T
    k = design.Z.shape[1]
    columns = np.hstack(
        [dummies(design, classes[0]), dummies(design, classes[1])[:, 1 + k :]]
    )
    expected = reference(res, family, columns=columns)
    assert res.params["x"] == pytest.approx(expected.params[0])
    assert res.bse["x"] == pytest.approx(expected.bse[0], rel=1e-6)
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-8)
    assert res.n_groups == len(res.classes.drop_duplicates())
    contrast = columns[0] * (np.arange(columns.shape[1]) % k == 1 % k)
    contrast[0] = 0
    error = res.group_bse.loc[res.groups[0], "Intercept"]
    assert error == pytest.approx(expected.t_test(contrast).sd.item(), rel=1e-6)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_double_gfe_fills_a_slope_that_a_class_cannot_identify():
    data = PANEL.assign(z=PANEL["z"] * (PANEL["group"] > 0))
    model = gp.GFE.from_formula("y ~ z + (1 + z | id)", data, moments="group + x")
    res = model.fit(3, method="double")
    lacking = res.unit_params["z"].isna()
    assert lacking.tolist() == (res.classes["group"] == 0).tolist()
    filled = res.average_effect(lambda coef: coef["z"]).params
    assert filled.item() == pytest.approx(res.params["z"])
    classes = res.classes.loc[data["id"]].set_axis(["a", "b"], axis=1)
    expected = smf.ols(
        "y ~ z * (C(a) + C(b))", data.join(classes.reset_index()[["a", "b"]])
    )
    assert_allclose(res.fittedvalues, expected.fit().fittedvalues, atol=1e-10)


def test_double_gfe_survives_constant_outcomes_and_regressors():
    wages = gp.datasets.load("wages")
    model = gp.GFE.from_formula(
        "union ~ lwage + married + (1 + married | nr)", wages, family="logit"
    )
    res = model.fit(9, method="double")
    never = wages.groupby("nr")["union"].max() == 0
    assert (res.unit_params.loc[never, "Intercept"] == -np.inf).all()
    assert res.converged and np.isfinite(res.bse).all()


def test_rounding_in_millions_of_rows_does_not_hide_a_spanned_regressor():
    rng, n = np.random.default_rng(0), 2_000_000
    unit = np.arange(n) // 10
    group = (unit % 7 < 2) * 1
    y, ones = rng.normal(size=n), np.ones(n)
    for levels in rng.normal(size=(3, 2)):
        model = gp.GFE(y, levels[group, None], ones, unit)
        with pytest.warns(gp.PanelWarning, match="collinearity with the groups"):
            model.fit(groups=group[::10], cov_type="nonrobust")
