"""The jackknife, the bootstrap and average effects."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import norm
from scipy.stats import t as student

import grouppanel as gp
from tests.grouping.panels import grouped_panel
from tests.replications import gfe_paths, gfe_probit

PANEL = grouped_panel(n_units=120, n_periods=8)


def fit(data=PANEL, formula="y ~ x + (1 | id)", family="gaussian", **options):
    model = gp.GFE.from_formula(formula, data, time="t", family=family)
    return model.fit(**{"method": "two-step"} | options)


def probit_slope(coef, data):
    return coef["x"] * norm.pdf(coef["Intercept"] + coef["x"] * data["x"])


def by_hand(data, statistic, **options):
    """The half-panel jackknife, from separate fits of each unit's own halves."""
    by_unit = data.groupby("id")["t"]
    position, count = by_unit.cumcount(), by_unit.transform("size")
    total = 2 * statistic(fit(data, **options))
    for cut in (count // 2, (count + 1) // 2):
        for half in (position < cut, position >= cut):
            total -= half.mean() / 2 * statistic(fit(data[half], **options))
    return total


@pytest.mark.parametrize(
    ("data", "formula"),
    [
        (PANEL, "y ~ x + z + (1 + z | id)"),
        (PANEL.query("t < 7"), "y ~ x + (1 | id)"),
        (grouped_panel(n_periods=9, gaps=0.4), "y ~ x + (1 | id)"),
        (PANEL, "y ~ x + z + EntityEffects + (0 + z | id)"),
    ],
)
def test_the_jackknife_repeats_the_whole_estimation_in_each_half(data, formula):
    res = fit(data, formula, bias_correction="jackknife")
    assert_allclose(res.params, by_hand(data, lambda r: r.params, formula=formula))
    assert_allclose(res.params_uncorrected, fit(data, formula).params)


def test_the_jackknife_covers_average_effects():
    data = grouped_panel(n_units=120, n_periods=9, gaps=0.2)
    options = {"formula": "binary ~ x + (1 | id)", "family": "probit"}
    res = fit(data, bias_correction="jackknife", **options)
    for statistic in (
        lambda r: r.average_effect(probit_slope).params,
        lambda r: r.average_effect(lambda coef: norm.cdf(coef["Intercept"])).params,
        lambda r: r.get_margeff().params,
    ):
        assert_allclose(statistic(res), by_hand(data, statistic, **options), rtol=1e-6)


@pytest.mark.parametrize("method", ["two-step", "double"])
def test_the_jackknife_reports_the_corrected_estimates_errors(method):
    # With groups far apart, leaving out a unit moves no other.
    data = grouped_panel(n_units=45, n_periods=6, spread=1.0)
    step = 3 * (data.t > 2) * (data.id % 2)  # which neither half can see
    data = data.assign(y=data.y + 30 * data.group + step / 2, x=data.x + step)
    built = partial(gp.GFE.from_formula, "y ~ x + (1 | id)", time="t", moments="y")
    options = {"n_groups": 3, "method": method, "bias_correction": "jackknife"}
    res = built(data).fit(**options)
    known = {"groups": "group", "bias_correction": "jackknife", "n_jobs": 1}
    without = (built(data[data.id != i], moments=None) for i in range(45))
    draws = [model.fit(**known).params for model in without]
    assert_allclose(res.bse, np.std(draws, axis=0) * np.sqrt(44), rtol=0.1)
    assert res.get_margeff().bse.x == pytest.approx(res.bse.x)
    released = built(data).fit(convention="0.1", **options)
    assert released.bse.equals(built(data).fit(3, method=method).bse)
    assert res.bse.x != pytest.approx(released.bse.x, rel=0.15)


def test_the_jackknife_removes_most_of_the_dynamic_bias():
    rng = np.random.default_rng(0)
    alpha, y = rng.normal(size=3000), np.zeros((3000, 41))
    for t in range(40):
        y[:, t + 1] = 0.5 * y[:, t] + alpha + rng.normal(size=3000)
    unit, time = np.indices((3000, 17)).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": time, "y": y[:, -17:].ravel()})
    res = fit(
        data, "y ~ lag(y) + (1 | id)", xi=0.05, n_starts=1, bias_correction="jackknife"
    )
    assert res.params_uncorrected["lag(y)"] < 0.43
    assert res.params["lag(y)"] == pytest.approx(0.5, abs=0.02)


def test_the_jackknife_leaves_what_a_half_cannot_estimate():
    res = fit(formula="y ~ x + I(t > 3) + (1 | id)", bias_correction="jackknife")
    changed = res.params != res.params_uncorrected
    assert changed[changed].index.tolist() == ["x"]
    assert "cannot correct" in " ".join(str(res.summary()).split())


def test_marginal_effects_match_statsmodels_with_one_group():
    res = fit(formula="binary ~ x + z + (1 | id)", family="probit", n_groups=1)
    expected = smf.probit("binary ~ x + z", PANEL).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": PANEL["id"]}
    )
    margins, fixed = res.get_margeff(), expected.get_margeff()
    assert_allclose(margins.params, fixed.margeff, rtol=1e-6)
    density = pd.Series(norm.pdf(expected.fittedvalues)).groupby(PANEL["id"]).mean()
    sampling = expected.params[1:] ** 2 * density.var(ddof=0) / 120
    assert_allclose(margins.bse**2, fixed.margeff_se**2 + sampling, rtol=1e-5)


def test_average_effects_agree_with_params_and_nlcom():
    res = fit(formula="y ~ x + z + (1 + z | id)", n_groups=5)
    found = res.average_effect(lambda c: {"z": c["z"], "ratio": c["z"] / (1 - c["x"])})
    expected = res.nlcom({"z": "z", "ratio": "z / (1 - x)"})
    assert_allclose(found.params, expected.params)
    assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-5)
    by_group = res.get_margeff(variables="z", by="group")
    assert_allclose(by_group.params, res.group_params["z"], rtol=1e-6)
    assert_allclose(by_group.bse, res.group_bse["z"], rtol=1e-5)


@pytest.mark.parametrize("fn", [lambda coef: coef["x"].mean(), "x", lambda: 1])
def test_average_effect_refuses_other_functions(fn):
    with pytest.raises(gp.PanelDataError, match="fn"):
        fit(n_groups=2).average_effect(fn)


def test_the_bootstrap_classifies_again():
    options = {"n_groups": 3, "n_starts": 2}
    res = fit(cov_type="bootstrap", n_boot=80, **options)
    clustered = fit(**options)
    assert_allclose(res.params, clustered.params)
    assert (res.group_bse > 1.2 * clustered.group_bse).all().all()
    known = fit(groups="group", cov_type="bootstrap", n_boot=150)
    assert_allclose(known.bse, fit(groups="group").bse, rtol=0.2)
    assert_allclose(known.group_bse, fit(groups="group").group_bse, rtol=0.2)


def test_bootstrapped_averages_use_the_same_resamples_whatever_the_workers():
    options = {"n_starts": 2, "bias_correction": "jackknife", "n_groups": 3}
    one, two = (
        fit(cov_type="bootstrap", n_boot=6, n_jobs=n, **options) for n in (1, 2)
    )
    assert one.bse.equals(two.bse)
    average = one.average_effect(lambda coef: coef[["Intercept", "x"]])
    assert_allclose(average.params, one.params)
    assert_allclose(average.bse, one.bse)


def test_a_resample_keeps_its_known_groups_and_measurements():
    draws = (
        fit(groups="group").bootstrap(5, lambda r: r.group_params["Intercept"]).draws
    )
    assert_allclose(draws.mean(), [-0.7, 0, 0.7], atol=0.15)
    outside = PANEL.groupby("id")["group"].first()
    res = gp.GFE.from_formula("y ~ x + (1 | id)", PANEL, moments=outside).fit(3)
    assert_allclose(
        res.bootstrap(5, lambda r: r.group_params["Intercept"]).draws, draws
    )


def test_the_error_of_paths_falls_like_log_t_over_t():
    errors = [gfe_paths.squared_errors(T, n_samples=2).mean() for T in (10, 20)]
    assert errors[1] / errors[0] == pytest.approx(np.log(20) / np.log(10) / 2, abs=0.12)


def test_double_gfe_beats_two_step_with_two_dimensions():
    estimates = gfe_probit.estimates(2, n_periods=20, n_samples=2).mean()
    assert abs(estimates["double"] - 1) < abs(estimates["two-step"] - 1)


def test_clustered_tests_use_t_in_every_family_but_not_under_the_old_convention():
    options = {"formula": "binary ~ x + (1 | id)", "family": "logit", "n_groups": 2}
    res, old = fit(**options), fit(convention="0.1", **options)
    assert res.bse.equals(old.bse)
    assert_allclose(res.pvalues, 2 * student.sf(abs(res.tvalues), 119))
    assert_allclose(old.pvalues, 2 * norm.sf(abs(res.tvalues)))


def test_a_generator_gives_the_resamples_of_the_same_int_seed():
    options = {"n_groups": 3, "n_starts": 1, "cov_type": "bootstrap", "n_boot": 4}
    res = fit(seed=np.random.default_rng(5), **options)
    assert res.bse.equals(fit(seed=5, **options).bse)


def test_a_function_sees_the_panels_units_and_only_the_parameters():
    data = PANEL.assign(id=PANEL["id"] + 1000)
    formula, seen = "y ~ x + (0 + C(t) | id)", []
    res = fit(data, formula, groups="group", cov_type="bootstrap", n_boot=3)
    res.average_effect(lambda coef: seen.append(coef.index) or coef["x"], n_jobs=1)
    assert all(index.equals(res.groups.index) for index in seen)
    found = res.average_effect(lambda coef, data: coef)
    assert list(found.params.index) == ["x", *res.group_params.columns]
