"""The test against fixed effects, and what fits say of it unasked."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.base.models import MODELS
from tests.base.test_invariances import fitted
from tests.common import fit, flat, quietly
from tests.fixedeffects.panels import R, fixed_effects, related_panel

FORMULA = "y ~ x + z + f + (1 | id)"
PANEL = related_panel(n_units=200, n_periods=4).assign(
    y=lambda d: d.y + 3 * d.groupby("id").x.transform("mean")
)


def test_random_effects_get_plms_robust_statistic():
    formula, wages = (
        "hours ~ union + married + (1 | nr)",
        gp.datasets.load("wages"),
    )
    test = gp.MixedCoefREML.from_formula(formula, wages).fit().hausman_test()
    # plm's comes from an auxiliary regression, which agrees if the null is true.
    assert (test.statistic, test.df) == (pytest.approx(R["hausman"], rel=0.02), 2)
    within = fixed_effects(formula, wages, time="year")
    assert_allclose(test.table.fixed_effects, within.params[1:])
    assert_allclose(test.table.fixed_effects_std_err, within.bse[1:])
    assert "Chi-squared(2)" in repr(test)


@pytest.mark.parametrize("model", MODELS)
def test_every_result_has_the_test(model):
    res = fitted(model)
    test = res.hausman_test()
    assert 0 <= test.pvalue <= 1 and test.statistic >= 0 and "w" in test.table.index
    assert_allclose(test.table.estimate, res.params[test.table.index])
    # These models are near enough to the truth for the two estimates to be alike.
    assert abs(test.table.difference.w) < 3 * test.table.fixed_effects_std_err.w


@pytest.mark.parametrize("name", ["MixedCoefREML", "GRE", "GFE"])
def test_the_influence_functions_give_the_clustered_errors(name):
    res = fit(
        name,
        PANEL,
        "y ~ x + z + (1 + z | id)",
        time="t",
        fit_options={"cov_type": "cluster"},
    )
    assert_allclose(np.linalg.norm(res._params_influence(), axis=0), res.bse, rtol=0.02)


def test_it_holds_its_size_under_heteroskedasticity_and_serial_correlation():
    rejected, rng, (unit, _) = [], np.random.default_rng(0), np.indices((60, 5))
    for _ in range(150):
        x, z = rng.normal(size=(2, 60, 1)) + rng.normal(size=(2, 60, 5))
        errors = (0.5 + np.abs(x)) * rng.normal(size=(60, 5)).cumsum(axis=1) / 2
        y = x + rng.normal(size=(60, 1)) + errors
        data = {k: v.ravel() for k, v in {"id": unit, "x": x, "z": z, "y": y}.items()}
        res = gp.MixedCoefREML.from_formula("y ~ x + z + (1 | id)", data).fit(n_jobs=1)
        rejected.append(res.hausman_test().pvalue < 0.05)
    assert 0.015 <= np.mean(rejected) <= 0.09


@pytest.mark.parametrize("name", ["GFE", "GRE", "QuasiBayesGrouped"])
def test_a_grouped_fit_warns_when_it_is_far_from_fixed_effects(name):
    with pytest.warns(gp.PanelWarning, match="Far from fixed effects: x is"):
        model = getattr(gp, name).from_formula(FORMULA, PANEL)
        res = model.fit(1, **({"learning_rate": 0.2} if name[0] == "Q" else {}))
    summary = flat(res.summary())
    assert "hausman_test() rejects (p < 0.001)" in summary
    assert ("method='within'" if name == "GFE" else "correlated=True") in summary


def test_the_mixed_model_notes_it_without_a_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = gp.MixedCoefREML.from_formula(FORMULA, PANEL).fit()
    assert "hausman_test() rejects" in flat(res.summary())
    assert list(res.hausman_test().table.index) == ["x", "z"]


@pytest.mark.parametrize("name", ["GFE", "GRE"])
def test_a_default_is_no_different_from_fixed_effects(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = getattr(gp, name).from_formula(FORMULA, PANEL).fit()
    assert (res.hausman_test().statistic, res.hausman_test().pvalue) == (0, 1)
    assert "hausman" not in flat(res.summary())


def test_paths_are_compared_with_unit_and_period_effects():
    res = gp.GFE.from_formula("y ~ x + (0 + C(t) | id)", PANEL, time="t").fit(2)
    two_way = fixed_effects("y ~ x + TimeEffects + (1 | id)", PANEL)
    assert res.hausman_test().table.fixed_effects.x == pytest.approx(two_way.params.x)


def test_instruments_are_compared_with_two_stage_least_squares_within_units():
    data = MODELS["quasibayes-gmm"].data
    within = data.groupby("id")[["y", "x", "w", "z", "d"]].transform(
        lambda v: v - v.mean()
    )
    instruments, X = within[["z", "w", "d"]], within[["x", "w"]]
    first_stage = instruments @ np.linalg.lstsq(instruments, X)[0]
    found = fitted("quasibayes-gmm").hausman_test().table.fixed_effects
    assert_allclose(found[["x", "w"]], np.linalg.lstsq(first_stage, within.y)[0])


def test_nothing_to_compare_is_an_error_that_a_summary_survives():
    with quietly():
        res = gp.GFE.from_formula("y ~ f + (1 | id)", PANEL).fit(2)
    with pytest.raises(gp.PanelDataError, match="varies within units"):
        res.hausman_test()
    assert "hausman" not in flat(res.summary())
