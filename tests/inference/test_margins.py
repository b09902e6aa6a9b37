import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import grouppanel as gp
from tests.common import GROUPED, fit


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
