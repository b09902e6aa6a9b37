"""What GFE does when the choice is left to it, and `method="within"`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests import figures
from tests.common import LogisticErrors, flat, quietly
from tests.fixedeffects.panels import related_panel
from tests.grouping.panels import grouped_panel

PANEL = related_panel(n_periods=10)
PANEL["past"] = PANEL.groupby("id").y.shift()


def model(formula="y ~ x + (1 | id)", data=PANEL, time="t", **options):
    return gp.GFE.from_formula(formula, data, time=time, **options)


@pytest.mark.parametrize(
    ("formula", "family", "correction"),
    [
        ("y ~ x + z + (1 + z | id)", "gaussian", None),
        ("y ~ lag(x) + (1 | id)", "gaussian", None),
        ("count ~ x + (1 | id)", "poisson", None),
        ("count ~ x + z + (1 + z | id)", "poisson", "analytical"),
        ("binary ~ x + (1 | id)", "logit", "analytical"),
        ("binary ~ x + (1 | id)", "probit", "analytical"),
        ("binary ~ lag(binary) + (1 | id)", "probit", "jackknife"),
        ("y ~ lag(y, 2):x + (1 | id)", "gaussian", "jackknife"),
        ("diff(exp(y)) ~ lag(y) + (1 | id)", "gaussian", "jackknife"),
        ("y ~ past + (1 | id)", "gaussian", "jackknife"),
        ("y ~ x + (1 | id)", LogisticErrors(), "jackknife"),
    ],
)
def test_the_default_is_within_with_the_correction_it_needs(
    formula, family, correction
):
    built = model(formula, family=family)
    res, named = built.fit(), built.fit(method="within", bias_correction=correction)
    every = built.fit(method="fixed-effects", bias_correction=correction)
    for other in (named, every):
        assert res.params.equals(other.params) and res.bse.equals(other.bse)
    method = res.summary().tables[0].loc["Method", "value"]
    assert method == (f"within, {correction}" if correction else "within")
    assert (res.params == res.params_uncorrected).all() == (correction is None)
    assert built.fit(bias_correction=None).params.equals(res.params_uncorrected)


@pytest.mark.parametrize(
    ("assumed", "options"),
    [
        ({}, {"n_groups": 3}),
        ({}, {"n_groups": "bic"}),
        ({}, {"iterate": 1}),
        ({}, {"convention": "0.1"}),
        ({"moments": "means"}, {}),
        ({"formula": "y ~ x + (0 + C(t) | id)"}, {"n_groups": "bic"}),
    ],
)
def test_any_other_choice_keeps_the_two_step_estimator(assumed, options):
    built = model(**assumed)
    assert built.fit(**options).params.equals(
        built.fit(method="two-step", **options).params
    )


def test_the_groups_are_the_best_cut_of_the_estimated_effects():
    res, every = model().fit(), model().fit(method="fixed-effects")
    effects = every.unit_params.Intercept
    assert res.groups[effects.sort_values().index].is_monotonic_increasing
    assert_allclose(res.group_params.Intercept, effects.groupby(res.groups).mean())
    noise = every.ssr / (600 - 61) / 10
    losses = res.selection.loss * noise
    assert losses[res.n_groups] <= noise < losses[res.n_groups - 1]
    spread = (effects - res.unit_params.Intercept).pow(2).mean()
    assert losses[res.n_groups] == pytest.approx(spread)
    assert (res.n_starts, res.n_starts_at_best, every.n_starts) == (1, 1, None)
    assert model().fit(xi=0.1).n_groups > res.n_groups
    assert model().fit(4, method="within").params.equals(res.params)


def test_the_groups_errors_carry_those_of_the_common_coefficients():
    moved = model(data=PANEL.assign(x=PANEL.x + 1000)).fit()
    assert_allclose(moved.group_bse.Intercept, 1000 * moved.bse.x, rtol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_the_seed_moves_no_coefficient(family):
    y = "y" if family == "gaussian" else "binary"
    with quietly():
        fits = [
            model(f"{y} ~ x + z + (1 + z | id)", family=family).fit(seed=s)
            for s in (0, 1)
        ]
    assert fits[0].params.equals(fits[1].params) and fits[0].bse.equals(fits[1].bse)
    assert 1 <= fits[0].n_starts_at_best <= fits[0].n_starts == 40


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust", "bootstrap"])
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ lag(y) + d + f + (1 + d | id)", "gaussian"),
        ("binary ~ x + f + (1 | id)", "logit"),
    ],
)
def test_a_default_result_has_every_figure_of_a_two_step_one(formula, family, cov_type):
    options = {"cov_type": cov_type, "n_jobs": 1}
    options |= {"n_boot": 4} if cov_type == "bootstrap" else {}
    built, rows = model(formula, family=family), PANEL[3:6]
    with quietly():
        res = built.fit(**options)
        found = figures.read_all(res, rows)
        assert found.keys() >= figures.read_all(built.fit(3, **options), rows).keys()
        res.save("fit.gp")
        for copy in (gp.load("fit.gp"), pickle.loads(pickle.dumps(res))):
            assert str(copy.summary()) == str(res.summary())
            assert_allclose(copy.get_margeff().bse, found["margeff.bse"])
    assert np.isfinite(res.bse).all() and np.isfinite(found["margeff.bse"]).all()


@pytest.mark.parametrize(
    ("assumed", "message"),
    [
        (
            {"formula": "y ~ lag(y) + (1 | id)", "data": PANEL.query("t < 4")},
            "more periods",
        ),
        ({"formula": "y ~ past + (1 | id)", "time": None}, "needs time="),
        ({"formula": "y ~ x + I((id < 3) * t) + (1 | id)"}, r"Few units inform I\("),
        ({"data": PANEL.query("id < 8")}, "as few as"),
        ({"formula": "y ~ x + (1 + x | id)", "data": PANEL.query("t < 2")}, "two-step"),
        ({"formula": "I(1 * (f > 0)) ~ (1 | id)", "family": "logit"}, "two-step"),
    ],
)
def test_a_default_that_cannot_cover_warns(assumed, message):
    with pytest.warns(gp.PanelWarning, match=message) as caught:
        res = model(**assumed).fit()
    assert any("may not cover" in str(each.message) for each in caught)
    assert "may not cover" in flat(res.summary())


def test_a_named_estimator_says_what_it_leaves_uncorrected():
    res = model("binary ~ x + (1 | id)", family="logit").fit(method="fixed-effects")
    assert "is bias_correction='analytical'" in flat(res.summary())


ANALYTICAL = {"bias_correction": "analytical"}
LOGIT = {"formula": "binary ~ x + (1 | id)", "family": "logit"}


@pytest.mark.parametrize(
    ("assumed", "options", "message"),
    [
        ({}, ANALYTICAL, "nothing to correct"),
        (
            {"formula": "count ~ x + (1 | id)", "family": "poisson"},
            ANALYTICAL,
            "nothing",
        ),
        (LOGIT, ANALYTICAL | {"n_groups": 3}, "is for method='within'"),
        (LOGIT | {"formula": "binary ~ lag(binary) + (1 | id)"}, ANALYTICAL, "lagged"),
        ({"family": LogisticErrors()}, ANALYTICAL, "built-in family"),
        ({}, {"method": "fixed-effects", "n_groups": 3}, "n_groups= does not apply"),
        ({}, {"method": "fixed-effects", "xi": 0.5}, "xi= does not apply"),
        ({}, {"method": "within", "n_starts": 3}, "n_starts= does not apply"),
        ({}, {"method": "within", "iterate": 1}, "iterate= does not apply"),
        ({}, {"method": "within", "groups": "f"}, "method= does not apply"),
        ({"moments": "y"}, {"method": "within"}, "moments= does not apply"),
        ({"formula": "y ~ (0 + C(t) | id)"}, {"method": "within"}, "period effects"),
        (LOGIT | {"formula": "I(f > 0) ~ (1 | id)"}, {"method": "within"}, "No unit"),
        ({}, {"cov_type": "fixed-t"}, "is for method='joint'"),
    ],
)
def test_what_cannot_be_honoured_is_refused(assumed, options, message):
    with pytest.raises(gp.PanelDataError, match=message):
        model(**assumed).fit(**options)


@pytest.mark.parametrize(("spread", "phrase"), [(1, "too small"), (20, "well apart")])
def test_the_summary_says_whether_the_groups_overlap(spread, phrase):
    summary = flat(model(data=grouped_panel(spread=spread)).fit(3).summary())
    assert phrase in summary and ("'bootstrap'" in summary) == (spread == 1)
