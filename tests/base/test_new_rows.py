"""A row's prediction does not depend on which other rows come with it, lags aside."""

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from tests.common import LogisticErrors, clean_panel, fit

DATA = clean_panel()
SOME = DATA.iloc[[200, 5, 17]]


def mixed(terms, data=DATA):
    return fit("MixedCoefREML", data, f"y ~ {terms} + (1 | id)")


def alone(res, rows):
    return [res.predict(rows.iloc[[i]]).item() for i in range(len(rows))]


def test_summaries_keep_their_fitted_values(name):
    terms = (
        "I(year - year.min()) + C(w > np.median(w)) + lag(x / x.std())"
        " + x.clip(x.quantile(0.1)) + I(d * len(d) / sum(d))"
    )
    res = fit(name, DATA, f"y ~ {terms} + (1 | id)")
    res.save("fit.gp")
    for each in (res, gp.load("fit.gp")):
        np.testing.assert_allclose(each.predict(SOME), res.fittedvalues[SOME.index])


@pytest.mark.parametrize(
    "term",
    [
        "I(x - x[year == 2001].mean())",
        "I(x - x.iloc[7])",
        "I(x / x.size)",
        "I(x - spread(w))",
        "C(np.digitize(x, x.quantile([0.3, 0.6])))",
        "I(x - d.map(x.groupby(d).mean()))",
        "x.apply(lambda value: max(value, x.mean()))",
    ],
)
def test_summaries_of_every_shape(term):
    def spread(values):
        return values.max() - values.min()

    res = gp.MixedCoefREML.from_formula(f"y ~ {term} + (1 | id)", DATA).fit()
    np.testing.assert_allclose(alone(res, SOME), res.fittedvalues[SOME.index])


def test_a_summary_is_of_the_rows_used_and_in_a_lag_of_all():
    data = DATA.assign(w=DATA.w.where(DATA.index % 7 > 0, -1))
    terms = "I(x - x.mean()) + lag(I(x - x.mean())) + center(d) + lag(center(d))"
    with pytest.warns(gp.PanelWarning, match="undefined"):
        res = mixed(f"{terms} + log(w)", data)
    X = res.model._design.X
    assert X[:, 1].mean() == pytest.approx(0)
    lags = (data.x - data.x.mean()).shift()[res.resid.index]
    np.testing.assert_allclose(X[:, 2], lags)
    np.testing.assert_allclose(res.predict(data).dropna(), res.fittedvalues)


def test_margins_hold_a_summary_fixed():
    res = mixed("I((x - x.mean())**2)")
    found = res.get_margeff(at={"x": 2}).params.item()
    assert found == pytest.approx(2 * (2 - DATA.x.mean()) * res.params.iloc[1])


@pytest.mark.parametrize(
    "term",
    [
        "np.cumsum(x)",
        "I(x.groupby(id).transform('max'))",
        "C(x.rank() > 100)",
        "pd.qcut(x, 3, labels=False)",
        "lag(x.rank())",
        "trimmed(x)",
    ],
)
def test_anything_else_warns_whatever_the_length(term):
    def trimmed(values):
        return values.clip(upper=values.quantile(0.99))

    formula = f"y ~ {term} + (1 | id)"
    res = gp.MixedCoefREML.from_formula(formula, DATA, time="year").fit()
    for rows in (DATA.assign(x=-DATA.x), DATA[:100]):
        with pytest.warns(gp.PanelWarning, match="depends on other rows"):
            res.predict(rows)


def test_a_new_units_mean_warns_if_it_is_of_several_rows():
    res = mixed("x + unit_mean(x)")
    with pytest.warns(gp.PanelWarning, match=r"new unit, unit_mean\(x\)"):
        res.predict({"id": 0, "x": [1, 2]})
    rows = pd.DataFrame({"id": [1, 1, 0, -1], "x": [1, 2, 3, 4]})
    np.testing.assert_allclose(res.predict(rows), alone(res, rows))


def test_new_labels_take_the_fitted_order():
    grades = pd.Categorical(DATA.sector, ["shop", "farm", "mill"], ordered=True)
    res = mixed("I(sector > 'farm')", DATA.assign(sector=grades))
    np.testing.assert_allclose(res.predict(DATA), res.fittedvalues)
    assert res.get_margeff().params.tolist() == pytest.approx([0, res.params.iloc[1]])
    with pytest.raises(gp.PanelDataError, match="sector holds bank"):
        res.predict({"sector": ["mill", "bank"]})


def test_scenarios_for_one_unit_and_period(name):
    res = fit(name, DATA, "y ~ x + lag(y) + diff(x) + lag(sector) + (1 | id)")
    rows = pd.DataFrame(
        {"id": [1, 2, 1, 2, 1, 3], "year": [2007, 2004] * 3, "x": np.arange(6.0)}
    )
    found = res.predict(rows)
    assert found.notna().all()
    np.testing.assert_allclose(found, alone(res, rows))


def test_scenarios_over_several_periods():
    res = mixed("w + lag(x)")
    rows = pd.DataFrame({"id": 1, "year": [2006, 2006, 2007, 2007], "w": [1, 2, 1, 2]})
    np.testing.assert_allclose(res.predict(rows), alone(res, rows))
    # Where scenarios agree, theirs is the lag.
    change = res.predict(rows.assign(x=9.0)) - res.predict(rows)
    step = res.params["lag(x)"] * (9 - DATA.x[5])
    np.testing.assert_allclose(change, [0, 0, step, step], atol=1e-12)
    with pytest.warns(gp.PanelWarning, match="differ in 'x'"):
        found = res.predict(rows.assign(x=[1, 2, 1, 2]))
    np.testing.assert_allclose(found, res.predict(rows))


def test_a_column_that_new_rows_lack_is_lagged_from_the_fit():
    res = mixed("lag(y) + diff(x)")
    found = res.predict(DATA.drop(columns="y"))
    np.testing.assert_allclose(found.dropna(), res.fittedvalues)
    with pytest.raises(gp.PanelDataError, match="no column 'x'"):
        res.predict(DATA.drop(columns="x"))


class SharedWithinUnit(LogisticErrors):
    """Its mean depends on the unit's other rows."""

    def mean(self, data, effects, common):
        total = data.sum_by_unit(data.X[:, 0])[data.unit]
        return data.linear_index(effects, common) + total


def test_new_units_under_a_likelihood_are_not_one_unit():
    data, options = DATA[DATA.id < 9], {"n_groups": 1, "n_starts": 1}
    res = fit(
        "GRE", data, "y ~ x + (1 | id)", family=SharedWithinUnit(), fit_options=options
    )
    rows = pd.DataFrame({"id": [100, 101, 3], "x": [1.0, 2.0, 3.0]})
    np.testing.assert_allclose(res.predict(rows), alone(res, rows))
