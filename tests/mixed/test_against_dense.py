"""Fits and their inference against n x n textbook algebra."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import grouppanel as gp
from grouppanel.mixed.solver import arrow, panel
from tests.mixed.panels import make_panel
from tests.mixed.twins import Dense

pytestmark = pytest.mark.filterwarnings("ignore:Unit-specific error variances")

WITH_F = "y ~ x1 * f + x2 + (1 + x1 | id)"
CASES = {
    "common": (WITH_F, "common", {"sds": (2.0, 0.6, 0.0)}),
    "unit": (WITH_F, "unit", {}),
    "unit, blocks": ("y ~ x1 + x2 + x3 + (1 + x1 | id) + (0 + x2 | id)", "unit", {}),
    "unit, short": (
        "y ~ x1 + x2 + (1 + x1 | id)",
        "unit",
        {"n_units": 36, "shortest": 1},
    ),
    "unit, no random part": ("y ~ x1 + x2 + (0 | id)", "unit", {}),
}


def dense_twin(res):
    design = res.model._design
    is_by_unit = isinstance(res.scale, pd.Series)
    has_variance = res.scale_bse.notna().to_numpy() if is_by_unit else None
    variances = np.broadcast_to(res.scale, res.n_units)
    parts = design.y, design.X, design.Z, design.unit, design.blocks
    return Dense(*parts, res.cov_re.to_numpy(), variances, has_variance)


@cache
def build(name):
    formula, variance, shape = CASES[name]
    return gp.MixedCoefREML.from_formula(
        formula, make_panel(**shape), variance=variance
    )


@cache
def fit(name):
    res = build(name).fit()
    return res, dense_twin(res)


def assert_kenward_roger(res, dense):
    assert_allclose(res.cov_params(), dense.adjusted, rtol=1e-8)
    eye = np.eye(len(res.params))
    separate = [dense.kenward_roger(row[None])[1] for row in eye]
    assert_allclose(res.df_denom, separate, rtol=1e-8)
    for L in (eye[1:], eye[:2] - 2 * eye[-2:]):
        test = res.f_test(L)
        assert_allclose([test.fvalue, test.df_denom], dense.kenward_roger(L), rtol=1e-8)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_fit_is_a_stationary_point(name, method):
    res = build(name).fit(method, ddf="satterthwaite", tol=1e-10)
    dense, restricted = dense_twin(res), method == "reml"
    assert not res.on_boundary
    assert_allclose(res.llf, dense.loglike(restricted), rtol=1e-11)
    assert_allclose(res.params, dense.beta, rtol=1e-9)
    assert_allclose(dense.gradient(restricted), 0, atol=1e-6)
    df = [dense.satterthwaite(row, restricted) for row in np.eye(len(dense.beta))]
    assert_allclose(res.df_denom, df, rtol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_kenward_roger(name):
    assert_kenward_roger(*fit(name))


@pytest.mark.parametrize("rereads", [False, True])
def test_kenward_roger_by_woodbury_in_batches(rereads, monkeypatch):
    whole = fit("unit, short")[0]
    monkeypatch.setattr(panel, "is_wide_and_short", lambda design: rereads)
    monkeypatch.setattr(arrow, "_ALWAYS_DENSE", 0)
    monkeypatch.setattr(arrow, "IN_MEMORY", 168)
    monkeypatch.setattr(panel, "IN_MEMORY", 1)
    monkeypatch.setattr(panel, "IN_CACHE", 1)
    formula, _, shape = CASES["unit, short"]
    model = gp.MixedCoefREML.from_formula(formula, make_panel(**shape), variance="unit")
    res = model.fit()
    assert_allclose(res.llf, whole.llf, rtol=1e-10)
    assert_kenward_roger(res, dense_twin(res))
    for method in ("reml", "ml"):
        res = model.fit(method, ddf="satterthwaite", tol=1e-10)
        expected = dense_twin(res).satterthwaite(np.eye(3)[1], method == "reml")
        assert_allclose(res.df_denom["x1"], expected, rtol=1e-6)


def test_em_gets_kenward_roger_and_the_papers_f():
    res = build("unit").fit("em")
    dense = dense_twin(res)
    assert_kenward_roger(res, dense)
    assert_allclose(res.llf, dense.loglike(True))
    assert res.llf < fit("unit")[0].llf

    swamy = build("unit").fit("em", ddf="swamy")
    n, k = res.n_units, len(res.params)
    wald = dense.beta @ np.linalg.solve(dense.adjusted, dense.beta)
    test = swamy.f_test(np.eye(k))
    assert_allclose(
        [test.fvalue, test.df_denom], [(n - k) / (k * (n - 1)) * wald, n - k]
    )
    assert (swamy.df_denom == n - 1).all()


@pytest.mark.parametrize("name", ["common", "unit"])
def test_unit_params_and_equation_47(name):
    res, dense = fit(name)
    assert list(res.params.index) == ["Intercept", "x1", "f", "x2", "x1:f"]
    values, errors = res.unit_params, res.unit_bse
    for i, f in make_panel().groupby("id")["f"].first().items():
        F = np.array([[1, 0, f, 0, 0], [0, 1, 0, 0, f]])
        expected, cov = dense.blup(i, F)
        assert_allclose(values.loc[i], expected, rtol=1e-8)
        assert_allclose(errors.loc[i], np.sqrt(cov.diagonal()), rtol=1e-8)


def test_draws_follow_equation_48():
    res, dense = fit("unit")
    draws = res.sample_unit_params(20_000, seed=1)
    assert draws.equals(res.sample_unit_params(20_000, seed=1))
    Z, draws = dense.Z[dense.unit == 3], draws.xs(3, level="id")
    cov = np.linalg.inv(Z.T @ Z / dense.variances[3] + np.linalg.inv(dense.cov))
    assert_allclose(draws.cov(), cov, rtol=0.05)
    assert (abs(draws.mean() - res.unit_params.loc[3]) < 4 * draws.sem()).all()


def test_variance_components_standard_errors():
    res, dense = fit("unit, blocks")
    errors = res.cov_re_bse.to_numpy()[[0, 1, 1, 2], [0, 0, 1, 2]]
    expected = np.sqrt(dense.Upsilon.diagonal())
    assert_allclose([*errors, *res.scale_bse], expected, rtol=1e-8)
    assert np.isnan(res.cov_re_bse.loc["x1", "x2"])


def test_prediction_intervals():
    res, dense = fit("unit")
    new = pd.DataFrame({"id": [5, 99, 5], "x1": [3.0, 3.0, np.nan], "x2": -1, "f": 0.5})
    x, z = np.array([1, 3, 0.5, -1, 1.5]), np.array([1, 3])
    known = dense.prediction_variance(x, z, 5)
    fresh = x @ dense.Phi @ x + z @ dense.cov @ z
    mean = res.predict_interval(new, which="mean")
    assert_allclose(mean["std_err"] ** 2, [known, fresh, np.nan], rtol=1e-8)
    assert_allclose(mean["predicted"], res.predict(new))
    assert_allclose(mean["predicted"][1], x @ dense.beta)

    whole = res.predict_interval(new, alpha=0.1)
    errors = np.sqrt([known + res.scale[5], fresh + res.scale.mean(), np.nan])
    assert_allclose(whole["upper"] - whole["lower"], 2 * stats.norm.isf(0.05) * errors)


def test_entity_effects_equal_dummies():
    data = make_panel()
    absorbed, dummies = (
        gp.MixedCoefREML.from_formula(
            f"y ~ x1 + x2 + {term} + (0 + x1 | id)", data, variance="unit"
        ).fit(tol=1e-11)
        for term in ("EntityEffects", "C(id)")
    )
    assert_allclose([absorbed.llf, absorbed.aic], [dummies.llf, dummies.aic])
    shown = absorbed.summary_frame()
    assert_allclose(
        shown, dummies.summary_frame().loc[shown.index], rtol=1e-4, atol=1e-9
    )
    new = data.iloc[::20].assign(x1=4.0)
    assert_allclose(
        absorbed.predict_interval(new), dummies.predict_interval(new), rtol=1e-4
    )
    with pytest.raises(gp.PanelDataError, match="new unit"):
        absorbed.predict_interval(new.assign(id=99))


@pytest.mark.parametrize("name", ["common", "unit"])
def test_cluster_robust_covariance(name):
    res, dense = build(name).fit(cov_type="cluster"), fit(name)[1]
    scores = dense.X * (dense.projector @ dense.y)[:, None]
    scores = pd.DataFrame(scores).groupby(dense.unit).sum().to_numpy() @ dense.Phi
    n, (rows, k) = res.n_units, dense.X.shape
    released = scores.T @ scores * n / (n - 1)
    assert_allclose(res.cov_params(), released * (rows - 1) / (rows - k), rtol=1e-8)
    assert (res.df_denom == n - 1).all() and "clustered" in str(res.summary())

    old = build(name).fit(cov_type="cluster", convention="0.1")
    assert_allclose(old.cov_params(), released, rtol=1e-8)
    assert (res.ddf, old.ddf) == ("cluster", "swamy")
    for each, multiplier, df in (res, 1, n - 1), (old, (n - 2) / (n - 1), n - 2):
        test, wald = each.f_test("x1, x2"), each.wald_test("x1, x2").statistic
        assert_allclose([test.fvalue, test.df_denom], [multiplier * wald / 2, df])


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
@pytest.mark.parametrize("terms", ["x1 + x2", "x1 * x2 + f", "x1 + x2 + TimeEffects"])
def test_no_random_part_has_the_errors_of_statsmodels(terms, cov_type):
    data = make_panel()
    model = gp.MixedCoefREML.from_formula(f"y ~ {terms} + (0 | id)", data, time="t")
    res = model.fit(cov_type=cov_type)
    groups = {"groups": data["id"]} if cov_type == "cluster" else None
    ols = smf.ols(f"y ~ {terms}".replace("TimeEffects", "C(t)"), data).fit(
        cov_type=cov_type, cov_kwds=groups, use_t=True
    )
    # TimeEffects gives the intercept another meaning than C(t) does.
    names = res.params.index[1:] if "TimeEffects" in terms else res.params.index
    assert_allclose(res.bse[names], ols.bse[names], rtol=1e-8)
    assert_allclose(res.pvalues[names], ols.pvalues[names], rtol=1e-7)
    ours, theirs = res.f_test("x1 = 0, x2 = 0"), ols.f_test("x1 = 0, x2 = 0")
    assert_allclose([ours.fvalue, ours.pvalue], [theirs.fvalue, theirs.pvalue])


def test_absorbed_unit_effects_do_not_count_in_the_cluster_factor():
    data = make_panel()
    formula = "y ~ x1 + x2 + EntityEffects + (0 | id)"
    res = gp.MixedCoefREML.from_formula(formula, data).fit(cov_type="cluster")
    ols = smf.ols("y ~ 0 + x1 + x2", data - data.groupby("id").transform("mean")).fit(
        cov_type="cluster", cov_kwds={"groups": data["id"]}, use_t=True
    )
    assert_allclose([res.bse, res.pvalues], [ols.bse, ols.pvalues], rtol=1e-7)


@pytest.mark.parametrize("terms", ["x1 + x2", "x1 * x2", "x1 + x2 + EntityEffects"])
def test_no_random_part_is_least_squares(terms):
    data = make_panel()
    res = gp.MixedCoefREML.from_formula(f"y ~ {terms} + (0 | id)", data).fit()
    ols = smf.ols(f"y ~ {terms}".replace("EntityEffects", "C(id)"), data).fit()
    names = res.params.index
    assert_allclose(res.params, ols.params[names])
    assert_allclose(res.conf_int(), ols.conf_int().loc[names])
    assert_allclose(res.fittedvalues, ols.fittedvalues)
    ours, theirs = res.f_test("x1 = 0, x2 = 0"), ols.f_test("x1 = 0, x2 = 0")
    assert_allclose([ours.fvalue, ours.df_denom], [theirs.fvalue, theirs.df_denom])
    assert res.unit_params.shape == (14, 0) and "var(residual)" in str(res.summary())
