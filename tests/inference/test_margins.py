import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import grouppanel as gp
from tests.common import GROUPED, fit, flat, quietly


def test_derivatives_go_through_interactions_and_transforms(name, data):
    res = fit(name, data, "y ~ x * d + I(x**2) + log(w) + (1 | id)")
    weights = pd.DataFrame(0.0, ["x", "d", "w"], res.params.index)
    weights.loc["x", ["x", "I(x ** 2)", "x:d"]] = 1, 2 * data.x.mean(), data.d.mean()
    weights.loc["d", ["d", "x:d"]] = 1, data.x.mean()
    weights.loc["w", "log(w)"] = (1 / data.w).mean()
    found = res.get_margeff()
    np.testing.assert_allclose(found.margeff, weights @ res.params, rtol=1e-5)
    fixed = np.diag(weights @ res.cov_params() @ weights.T)
    b = res.params
    by_row = pd.DataFrame(
        {
            "x": 2 * b["I(x ** 2)"] * data.x + b["x:d"] * data.d,
            "d": b["x:d"] * data.x,
            "w": b["log(w)"] / data.w,
        }
    )
    deviations = (by_row - by_row.mean()).groupby(data.id).sum() / len(data)
    expected = np.sqrt(fixed + (deviations**2).sum())
    # GRE also counts the covariance of those two parts.
    tolerance = 0.02 if name == "GRE" else 1e-3
    np.testing.assert_allclose(found.margeff_se, expected, rtol=tolerance)


def test_a_factor_gets_the_change_from_its_base(name, data):
    res = fit(name, data, "y ~ x * C(sector, contr.treatment('mill')) + (1 | id)")
    found = res.get_margeff(variables="sector").params
    assert list(found.index) == ["sector[T.farm]", "sector[T.shop]"]
    shop, mill = (res.predict(data.assign(sector=s)) for s in ("shop", "mill"))
    assert found["sector[T.shop]"] == pytest.approx((shop - mill).mean())


def test_at_values_and_by_a_column(name, data):
    res = fit(name, data, "y ~ x * w + (1 | id)")
    slope, bend = res.params[["x", "x:w"]]
    found = res.get_margeff(at={"w": [1, 5]}, variables="x").params
    np.testing.assert_allclose(found, [slope + bend, slope + 5 * bend], rtol=1e-6)
    found = res.get_margeff(by="sector", variables="x").params.droplevel("variable")
    expected = slope + bend * data.groupby("sector").w.mean()
    np.testing.assert_allclose(found[expected.index], expected, rtol=1e-6)


@pytest.mark.parametrize("name", GROUPED)
def test_by_group(name, data):
    res = fit(name, data)
    found = res.get_margeff(by="group", variables="x")
    expected = res.unit_params.x.groupby(res.groups).mean()
    np.testing.assert_allclose(found.params, expected, rtol=1e-3)
    np.testing.assert_allclose(found.bse, res.group_bse.x, rtol=0.25)


def test_steps_splines_and_lags(data):
    data["k"] = np.round(3 * data.w)
    formula = (
        "y ~ k + I(k >= 5) + I(k == 7) + bs(x, df=4) + lag(x) + unit_mean(x) + (1|id)"
    )
    res = fit("MixedCoefREML", data, formula)
    found = res.get_margeff().params
    assert list(found.index) == ["k", "x", "lag(x)"]
    np.testing.assert_allclose(found[["k", "lag(x)"]], res.params[["k", "lag(x)"]])
    used = data.loc[res.resid.index]
    spline = fit("MixedCoefREML", used, "y ~ bs(x, df=4) + (1|id)")
    inward = 1e-6 * np.where(used.x > 0, -1, 1)
    change = spline.predict(used.assign(x=used.x + inward)) - spline.fittedvalues
    assert spline.get_margeff().params.item() == pytest.approx(
        (change / inward).mean(), rel=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"at": "mean"}, {"dummy": True}, {"method": "eyex"}, {"method": "eydx"}],
    ids=str,
)
def test_a_logit_with_one_group_agrees_with_statsmodels(data, options):
    data["high"] = (data.y > 1.5) * 1
    peer = smf.logit("high ~ w + x + d", data).fit(
        disp=False, cov_type="cluster", cov_kwds={"groups": data.id}
    )
    model = gp.GFE.from_formula("high ~ w + x + d + (1 | id)", data, family="logit")
    res = model.fit(n_groups=1)
    found, expected = res.get_margeff(**options), peer.get_margeff(**options)
    np.testing.assert_allclose(found.margeff, expected.margeff, rtol=1e-5)
    # Ours add the sampling of the units that the effects are averaged over.
    variance = ((res.bse / peer.bse).mean() * expected.margeff_se) ** 2
    if "at" not in options:
        rows = pd.DataFrame(
            peer.get_margeff("all", options.get("method", "dydx")).margeff
        )
        variance += (
            ((rows - rows.mean()).groupby(data.id).sum() / len(rows)) ** 2
        ).sum()
    np.testing.assert_allclose(found.bse, np.sqrt(variance), rtol=1e-3)


def test_bad_requests(reference):
    with pytest.raises(gp.PanelDataError, match=r"no variable 'xx'.*'x'"):
        reference.get_margeff(variables="xx")
    with pytest.raises(gp.PanelDataError, match="not a number"):
        reference.get_margeff(at={"x": "high"})


def test_elasticities_beside_entity_effects_ignore_the_origin(name, data):
    data["y"] += 20
    formula = "y ~ w + EntityEffects + (0 + x | id)"
    near, far = (
        fit(name, data.assign(w=data.w + shift), formula).get_margeff(
            method="eydx", variables="w"
        )
        for shift in (0, 1980)
    )
    np.testing.assert_allclose(far.params, near.params, rtol=1e-3)
    np.testing.assert_allclose(far.bse, near.bse, rtol=1e-3)


def absent(res, reason, **options):
    """Return which effects are NaN, having checked that the user is told why."""
    with pytest.warns(gp.PanelWarning, match=reason):
        found = res.get_margeff(**options)
    missing = found.params.isna()
    assert reason in flat(found.summary())
    assert found.bse.isna().equals(missing) and found.conf_int()[0].isna().equals(
        missing
    )
    return list(found.params.index[missing])


def test_a_variable_with_a_dropped_column_has_no_effect(data):
    data["size"] = data.id % 5
    formula = "y ~ size * x + I(2 * x) + I(id * 2) + EntityEffects + (0 | id)"
    with pytest.warns(gp.PanelWarning, match="collinearity"):
        res = fit("MixedCoefREML", data, formula)
    assert absent(res, "size was dropped") == ["size"]
    assert absent(res, "dropped", variables=["id", "x"]) == ["id"]
    expected = res.params["x"] + res.params["size:x"] * data["size"].mean()
    assert res.get_margeff(variables="x").params.item() == pytest.approx(expected)
    with pytest.raises(gp.PanelDataError, match="dropped"):
        res.get_margeff(at={"id": 1})


def test_only_the_cells_that_need_a_dropped_column_are_nan(data):
    data["x"] *= data.sector != "shop"
    with pytest.warns(gp.PanelWarning, match="collinearity"):
        res = fit("MixedCoefREML", data, "y ~ x * sector + (1 | id)")
    assert absent(res, "dropped", variables="x", by="sector") == [("shop", "x")]
    assert absent(res, "dropped") == ["x", "sector[T.shop]"]


def test_a_regressor_that_the_groups_span_has_no_effect(data):
    data["kind"] = data.id % 2
    with pytest.warns(gp.PanelWarning, match="collinearity"):
        res = gp.GFE.from_formula("y ~ x + kind + (1 | id)", data).fit(groups="kind")
    assert absent(res, "not identified") == ["kind"]


@pytest.mark.parametrize("term", ["d + (1 | id)", "(1 + d | id)"])
def test_an_infinite_coefficient_has_a_discrete_change_but_no_slope(data, term):
    data["kind"] = data.id % 2
    is_hit = (data.d == 1) & ((data.kind == 0) | term.startswith("d"))
    data["visits"] = np.round(2 * data.w) * ~is_hit
    with quietly():
        model = gp.GFE.from_formula(f"visits ~ x + {term}", data, family="poisson")
        res = model.fit(groups="kind")
        assert absent(res, "infinite slope") == ["d"]
        change = res.predict(data.assign(d=1)) - res.predict(data.assign(d=0))
        assert res.get_margeff(dummy=True).params["d"] == pytest.approx(change.mean())


@pytest.mark.parametrize("term", ["sqrt(k)", "np.cbrt(k - 3)", "I((k.max() - k)**0.8)"])
def test_a_term_with_an_infinite_slope(data, term):
    data["k"] = np.round(3 * data.w) - 3
    res = fit("MixedCoefREML", data, f"y ~ x + {term} + (1 | id)")
    assert absent(res, "infinite slope") == ["k"]
    assert absent(res, "infinite slope", at={"k": [0, 3, 6]}, variables="k")
    assert np.isfinite(res.get_margeff(at={"k": 2}).bse).all()


def test_steep_slopes_that_exist(data):
    data["income"] = 1e6 * (data.w - 1) * data.d
    res = fit("MixedCoefREML", data, "y ~ log1p(income) + (1 | id)")
    expected = res.params.iloc[1] * (1 / (1 + data.income)).mean()
    assert res.get_margeff().params.item() == pytest.approx(expected, rel=1e-3)
    res = fit("MixedCoefREML", data, "y ~ sqrt(income) + (1 | id)")
    expected = res.params.iloc[1] * np.sqrt(data.income).mean() / 2
    found = res.get_margeff(method="dyex").params.item()
    assert found == pytest.approx(expected, rel=1e-3)


def test_steps_and_values_outside_a_terms_domain(data):
    res = fit("MixedCoefREML", data, "y ~ I(x > 0) + d:log(w) + (1 | id)")
    assert absent(res, "only through steps") == ["x"]
    assert absent(res, "undefined", at={"w": [-1, 2]}, variables="d") == [(-1, "d")]
    assert res.get_margeff(at={"d": 0}, variables="w").params.item() == 0


def test_a_slope_at_zero_when_zero_is_the_least_value():
    wages = gp.datasets.load("wages")
    formula = "lwage ~ exper + I(exper**2) + (1 | nr)"
    res = gp.MixedCoefREML.from_formula(formula, wages).fit()
    found = res.get_margeff(at={"exper": 0})
    assert wages.exper.min() == 0
    assert found.params.iloc[0] == pytest.approx(res.params["exper"], rel=1e-4)
    assert found.bse.iloc[0] == pytest.approx(res.bse["exper"], rel=1e-4)
