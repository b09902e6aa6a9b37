"""Options, labels, errors and the coefficient equations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.mixed.panels import make_panel

DATA = make_panel(n_units=26, shortest=13, longest=15)
FORMULA = "y ~ x1 + x2 + (1 + x1 | id)"


def build(formula=FORMULA, data=DATA, **options):
    return gp.MixedCoefREML.from_formula(formula, data, **options)


def test_arrays_give_the_formulas_fit():
    X = np.column_stack([np.ones(len(DATA)), DATA["x1"], DATA["x2"]])
    arrays = gp.MixedCoefREML(DATA["y"], X, X[:, :2], DATA["id"], variance="unit").fit()
    formula = build(variance="unit").fit()
    assert_allclose(arrays.summary_frame(), formula.summary_frame())
    assert_allclose(arrays.unit_params, formula.unit_params)


@pytest.mark.parametrize(
    ("method", "ddf"),
    [
        ("reml", "kenward-roger"),
        ("ml", "normal"),
        ("em", "kenward-roger"),
        ("swamy", "normal"),
        ("mg", "cluster"),
    ],
)
def test_every_method_has_the_whole_interface(method, ddf, tmp_path):
    res = build().fit(method)
    assert (res.method, res.ddf) == (method, ddf)
    assert isinstance(res.scale, float if method in ("reml", "ml") else pd.Series)
    assert np.isinf(res.df_denom).all() == (ddf == "normal")
    assert_allclose(res.unit_params.mean(), res.params[:2], atol=1e-10)  # equation (35)
    assert (res.unit_bse > 0).all(axis=None)
    assert_allclose(res.predict(DATA), res.fittedvalues)
    assert_allclose(res.get_margeff().bse, res.bse[1:], rtol=1e-5)
    assert 0.4 < res.bootstrap(6, n_jobs=1).bse["x1"] / res.bse["x1"] < 2.5
    text = str(res.summary())
    assert max(map(len, text.splitlines())) <= 88
    res.save(tmp_path / "fit.gp")
    for copy in (gp.load(tmp_path / "fit.gp"), pickle.loads(pickle.dumps(res))):
        assert str(copy.summary()) == text
        assert_allclose(copy.predict_interval(DATA), res.predict_interval(DATA))


def test_results_do_not_share_their_arrays():
    res = build(variance="unit").fit()
    for name in (
        "params",
        "cov_re",
        "scale",
        "unit_params",
        "random_effects",
        "df_denom",
    ):
        before, changed = getattr(res, name).copy(), getattr(res, name)
        changed.iloc[:] = 0.0
        assert getattr(res, name).equals(before)


def test_coefficient_equations_are_laid_out_as_table_1():
    data = DATA.assign(g=np.where(DATA["id"] % 2, "a", "b"))
    res = build("y ~ x1 * f + x1:g + x2 + x1:x2 + (1 + x1 + x3 | id)", data).fit()
    table, b = res.coefficient_equations(), res.params
    assert list(table.index) == ["Intercept", "x1", "x3"]
    assert list(table.columns) == ["Intercept", "f", "g[T.b]"]
    expected = [[b["Intercept"], b["f"], np.nan], b[["x1", "x1:f", "x1:g[T.b]"]]]
    assert_allclose(table, [*expected, [np.nan] * 3])
    statistics = res.coefficient_equations("fvalues")
    assert_allclose(statistics.loc["x1", "f"], res.f_test("x1:f").fvalue)
    assert res.coefficient_equations("bse").loc["x1", "f"] == res.bse["x1:f"]


@pytest.mark.parametrize("terms", ["x1 * f", "x1 + x1:f", "x1 + f + product"])
def test_unit_params_where_a_units_term_is_always_zero(terms):
    data = DATA.assign(x1=DATA["x1"] * (DATA["id"] > 0))
    data["product"] = (data["x1"] * data["f"]).astype("float32")
    res = build(f"y ~ {terms} + (1 + x1 | id)", data).fit()
    f = data.groupby("id")["f"].first()
    fixed = res.params["x1"] + res.params.iloc[-1] * f
    assert_allclose(res.unit_params["x1"], res.random_effects["x1"] + fixed, atol=1e-6)


def test_no_fixed_part():
    res = build("y ~ 0 + (1 + x1 | id)").fit()
    assert res.params.empty and res.unit_params.equals(res.random_effects)
    assert (res.unit_bse > 0).all(axis=None) and "var(x1)" in str(res.summary())


def test_unit_variances_warn_on_a_short_panel():
    with pytest.warns(gp.PanelWarning, match="median unit has 6 rows"):
        res = build(data=DATA.query("t < 6"), variance="unit").fit()
    assert "so short a panel" in str(res.summary())


def test_running_out_of_iterations_warns():
    with pytest.warns(gp.ConvergenceWarning, match="max_iter"):
        res = build(variance="unit").fit(max_iter=1)
    assert not res.converged and "did not converge" in str(res.summary())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "relm"}, "Did you mean 'reml'"),
        ({"ddf": "kr"}, "not one of"),
        ({"method": "ml", "ddf": "kenward-roger"}, "does not apply with method='ml'"),
        (
            {"cov_type": "cluster", "ddf": "satterthwaite"},
            "does not apply with cov_type",
        ),
        ({"method": "mg", "cov_type": "nonrobust"}, "always clustered"),
        ({"method": "swamy", "max_iter": 5}, "does not iterate"),
        ({"swamy_cov": "consistent"}, "only with method='swamy'"),
        ({"ddf": "cluster"}, "does not apply with .* cov_type='nonrobust'"),
        ({"cov_type": "bootstrap", "ddf": "swamy"}, "Use one of 'normal'"),
        ({"seed": 0}, "seed= does not apply without"),
        ({"progress": True}, "progress= does not apply without"),
        ({"cov_type": "cluster", "n_boot": 9}, "n_boot= does not apply without"),
        ({"convention": "0.2"}, "not one of"),
        ({"tol": 0}, "tol=0"),
        ({"n_jobs": 0}, "n_jobs=0"),
        ({"variance": "unit"}, "Pass it to from_formula"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(gp.PanelDataError, match=message):
        build().fit(**options)


@pytest.mark.parametrize(
    ("formula", "rows", "method", "message"),
    [
        (FORMULA, "id == 0", "reml", "one value"),
        (FORMULA, "t == 0", "reml", "one row"),
        ("y ~ x1 + (0 | id)", "id == 0 and t < 2", "reml", "too few"),
        ("y ~ x1 + (0 + C(t) | id)", "t < 4", "reml", "Use GRE"),
        ("y ~ x1 + (1 + C(t) | id)", "t < 4", "ml", "Use GRE"),
        ("y ~ (0 + C(id * 2 + t % 2) | id)", "t < 4", "reml", "past the limit of 30"),
        ("I(2 * x1 - x2) ~ x1 + x2 + (1 | id)", "t >= 0", "reml", "exactly"),
        ("f ~ x1 + (1 | id)", "t >= 0", "ml", "constant within units"),
        (FORMULA, "t < 2", "swamy", "at least two units"),
        (FORMULA, "t < 3", "em", "rank of its regressors"),
        ("y ~ x1 + (0 | id)", "t >= 0", "mg", "needs a term in the bar"),
        ("y ~ x1 + (0 | id)", "t >= 0", "em", "needs a term in the bar"),
        ("y ~ f + (1 | id)", "id < 2", "mg", "do not identify"),
    ],
)
def test_models_that_cannot_be_fitted(formula, rows, method, message):
    with pytest.raises(gp.PanelDataError, match=message):
        build(formula, DATA.query(rows), time="t").fit(method)


def test_likelihood_ratio_for_unit_variances():
    common, unit = (build(variance=kind).fit() for kind in ("common", "unit"))
    statistic, pvalue, df = unit.compare_lr_test(common)
    assert (statistic, df) == (2 * (unit.llf - common.llf), 25) and pvalue < 1e-4


@pytest.mark.parametrize(
    ("small", "methods", "message"),
    [
        ("y ~ x1 + (1 + x1 | id)", ("reml", "reml"), "different fixed parts"),
        ("y ~ x1 + I(2 * x2) + (1 | id)", ("reml", "reml"), "different fixed parts"),
        ("y ~ x1 + x2 + (1 | id)", ("reml", "ml"), "both fits"),
        ("y ~ x1 + x2 + (1 | id)", ("mg", "mg"), "both fits"),
        ("y ~ x3 + (1 | id)", ("ml", "ml"), "not a special case"),
        ("y ~ x1 + x2 + (0 + x2 | id)", ("ml", "ml"), "not a special case"),
        ("x3 ~ x1 + (1 | id)", ("ml", "ml"), "different outcomes"),
        ("y ~ x1 + EntityEffects + (0 | id)", ("ml", "ml"), "EntityEffects"),
        (FORMULA, ("ml", "ml"), "same model"),
    ],
)
def test_likelihood_ratio_refusals(small, methods, message):
    with pytest.raises(gp.PanelDataError, match=message):
        build().fit(methods[0]).compare_lr_test(build(small).fit(methods[1]))
