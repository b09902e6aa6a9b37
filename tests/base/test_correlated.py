"""Effects that depend on the units' regressors, in the classes that allow them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.common import ComplementaryLogLog, fit, flat, quietly
from tests.coverage import designs
from tests.fixedeffects.panels import R, fixed_effects, related_panel, unbalanced_wages

CLASSES = ["MixedCoefREML", "GRE", "QuasiBayesGrouped"]
FORMULA, PANEL = "y ~ x + z + TimeEffects + (1 | id)", related_panel(gaps=0.3)
AUTO = {
    "MixedCoefREML": {},
    "GRE": {"max_groups": 2},
    "QuasiBayesGrouped": {"max_groups": 3},
}


def correlated(name, formula=FORMULA, data=PANEL, fit_options=None, **assumed):
    assumed = {"time": "t", "correlated": True} | assumed
    return fit(name, data, formula, fit_options=fit_options, **assumed)


def test_the_mixed_model_is_lme4_with_the_means():
    formula = "lwage ~ union + married + expersq + educ + (1 | nr)"
    model = gp.MixedCoefREML.from_formula(formula, unbalanced_wages(), correlated=True)
    res, expected = model.fit(ddf="normal"), pd.DataFrame(R["mundlak"])
    assert_allclose(res.params[1:], expected.params, rtol=1e-5)
    assert_allclose(res.bse[1:], expected.bse, rtol=1e-4)
    assert "educ: constant within units" in flat(res.summary())
    assert list(res.coefficient_equations().columns) == ["Intercept", "educ"]


@pytest.mark.parametrize("name", CLASSES)
def test_an_unbalanced_panel_gets_fixed_effects(name):
    res, within = correlated(name), fixed_effects(FORMULA, PANEL)
    tolerance = 0.01 if name == "QuasiBayesGrouped" else 1e-6
    assert list(res.params.index) == ["Intercept", "x", "z"]
    assert_allclose(res.params[1:], within.params[1:], atol=tolerance)
    assert "(correlated)" in flat(res.summary())


@pytest.mark.parametrize("name", CLASSES)
def test_a_units_intercept_and_predictions_hold_the_added_terms(name):
    res = correlated(name, "y ~ x + (1 | id)")
    intercepts = res.unit_params.Intercept
    assert_allclose(res.fittedvalues, PANEL.id.map(intercepts) + res.params.x * PANEL.x)
    assert_allclose(res.predict(PANEL[5:6]), res.fittedvalues[5:6])
    new = res.predict(pd.DataFrame({"id": [-1, -1], "x": [0.0, 1.0]}))
    assert_allclose(new, res.params.cumsum(), atol=1e-6)
    assert res.get_margeff().params.x == pytest.approx(res.params.x)
    res.save("fit.gp")
    assert gp.load("fit.gp").predict(PANEL).equals(res.predict(PANEL))


@pytest.mark.parametrize("name", CLASSES[:2])
def test_the_intercept_is_the_populations(name):
    data = related_panel(n_units=400)
    res = correlated(
        name, "y ~ x + (1 | id)", data, {"n_groups": 1} if name == "GRE" else {}
    )
    within = fixed_effects("y ~ x + (1 | id)", data)
    assert res.params.Intercept == pytest.approx(within.params.Intercept, abs=1e-6)
    assert res.bse.Intercept == pytest.approx(within.bse.Intercept, rel=0.02)


def test_functions_of_the_effects_see_the_whole_intercept_and_no_added_term():
    res = correlated("GRE", "y ~ x + (1 | id)")

    def moments(coef):
        assert list(coef.columns) == ["Intercept", "x"]
        return coef["Intercept"] ** 2

    squares = (res.unit_params**2 + res.unit_bse**2).Intercept.mean()
    assert res.posterior_average(moments).params.item() == pytest.approx(squares)
    density = res.posterior_density()
    found = density.mul(density.index**2, axis=0).sum() / density.sum()
    assert_allclose(found, squares, rtol=0.05)
    drawn = correlated("QuasiBayesGrouped", "y ~ x + (1 | id)")
    common = drawn.posterior(lambda coefficients, groups, common: common)
    assert_allclose(common.params, [drawn.params.x])


@pytest.mark.parametrize("name", CLASSES[:2])
def test_a_short_dynamic_panel_conditions_on_the_first_outcome(name):
    data, formula, _ = designs.short_dynamic(np.random.default_rng(0), 3000, 4)
    one_group = {"n_groups": 1} if name == "GRE" else {}
    res = correlated(name, formula, data, one_group)
    assert (abs(res.params[1:] - [0.5, 1]) < 2.5 * res.bse[1:]).all()
    assert fixed_effects(formula, data).params["lag(y)"] < 0.4
    own = data.assign(past=data.groupby("id").y.shift()).dropna()
    assert_allclose(
        correlated(name, "y ~ past + x + (1 | id)", own, one_group).params, res.params
    )


@pytest.mark.parametrize("name", CLASSES)
def test_auto_is_on_only_where_the_groups_are_left_to_the_library(name):
    def is_on(formula="y ~ x + (1 | id)", **options):
        with quietly():
            res = correlated(name, formula, correlated="auto", fit_options=options)
        return "(correlated)" in flat(res.summary())

    assert not is_on()
    if name != "MixedCoefREML":
        auto = {"n_groups": "auto", **AUTO[name]}
        assert is_on(**auto)
        assert not is_on(convention="0.1", **auto)
        assert not is_on("y ~ x + (0 + x | id)", **auto)
    if name == "GRE":
        assert not is_on(n_groups="icl", max_groups=2) and not is_on(
            method="eamp", **auto
        )


def test_a_results_model_fits_as_the_users_did():
    model = gp.GRE.from_formula("y ~ x + (1 | id)", PANEL)
    assert model.fit().model.fit(2).params.equals(model.fit(2).params)


class FixedWidth(ComplementaryLogLog):
    common_names = ("slope",)


def test_a_likelihood_takes_the_terms_if_it_reads_the_formula():
    formula, options = "binary ~ x + (1 | id)", {"n_groups": 1, "n_points": 5}
    assumed = {"family": ComplementaryLogLog(), "fit_options": options}
    res = correlated("GRE", formula, **assumed)
    written = correlated(
        "GRE", f"{formula} + unit_mean(x)", correlated=False, **assumed
    )
    assert list(res.params.index) == ["Intercept", "x"]
    assert res.params.x == pytest.approx(written.params.x, rel=1e-4)
    auto = {"n_groups": "auto", "max_groups": 1, "n_points": 5}
    other = correlated(
        "GRE", formula, family=FixedWidth(), correlated="auto", fit_options=auto
    )
    assert "(correlated)" not in flat(other.summary())


def test_a_mean_in_the_formula_is_not_added_again():
    formula = "y ~ x + unit_mean(x) + (1 | id)"
    plain = correlated("MixedCoefREML", formula, correlated=False)
    assert correlated("MixedCoefREML", formula).params.equals(plain.params)


@pytest.mark.parametrize(
    ("name", "formula", "assumed", "message"),
    [
        ("MixedCoefREML", "y ~ x + (0 + x | id)", {}, "Put one in the bar"),
        ("GRE", "y ~ x + EntityEffects + (0 + x | id)", {}, "is not needed"),
        ("GRE", FORMULA, {"correlated": "yes"}, "not one of"),
        ("GRE", "binary ~ x + (1 | id)", {"family": FixedWidth()}, "data.x_names"),
        (
            CLASSES[2],
            "y ~ x + (1 | id)",
            {"loss": "gmm", "instruments": "z"},
            "instruments",
        ),
    ],
)
def test_a_model_that_cannot_honour_it_says_so(name, formula, assumed, message):
    with pytest.raises(gp.PanelDataError, match=message):
        correlated(name, formula, **assumed)
