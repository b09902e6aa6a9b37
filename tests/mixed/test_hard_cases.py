"""Boundaries, bad scaling, tiny units, and the invariances of the estimator."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.mixed.solver import maximise, panel
from grouppanel.panel import statistics
from tests.mixed.panels import make_panel, sleepstudy
from tests.replications.nocera_random_designs import shortfall

pytestmark = pytest.mark.filterwarnings("ignore:Unit-specific error variances")

FORMULA = "y ~ x1 + x2 + (1 + x1 | id)"
METHODS = [("reml", "common"), ("ml", "unit"), ("swamy", "unit"), ("mg", "unit")]
quick = settings(derandomize=True, deadline=None, max_examples=8)


def fit(data, formula=FORMULA, method="reml", variance="common", **options):
    model = gp.MixedCoefREML.from_formula(formula, data, variance=variance)
    return model.fit(method, **options)


def notes(res):
    return " ".join(str(res.summary()).split())


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_random_designs_reach_statsmodels_likelihood(seed):
    assert shortfall(seed) < 1e-6


@quick
@given(st.integers(0, 100), st.sampled_from(METHODS))
def test_row_order_and_labels_do_not_matter(seed, setting):
    data = make_panel(seed, n_units=30)
    shuffled = data.sample(frac=1, random_state=seed)
    first = fit(data, FORMULA, *setting)
    second = fit(shuffled.assign(id=-shuffled["id"]), FORMULA, *setting)
    assert_allclose(second.summary_frame(), first.summary_frame(), rtol=1e-5, atol=1e-9)
    assert_allclose(second.unit_params[::-1], first.unit_params, atol=1e-6)


@quick
@given(*[st.integers(-8, 8)] * 2, st.sampled_from(METHODS))
def test_rescaling_changes_no_test(y_power, x_power, setting):
    data, a, b = make_panel(n_units=30), 10.0**y_power, 10.0**x_power
    first = fit(data, FORMULA, *setting)
    moved = data.assign(y=a * data["y"], x1=b * (data["x1"] + 2000), x2=data["x2"] / b)
    second = fit(moved, FORMULA, *setting)
    assert_allclose(second.params[1:], first.params[1:] * [a / b, a * b], rtol=1e-6)
    assert_allclose(second.pvalues[1:], first.pvalues[1:], rtol=1e-4)
    assert_allclose(second.scale, a**2 * first.scale, rtol=1e-6)


@quick
@given(st.integers(0, 100))
def test_larger_models_fit_at_least_as_well(seed):
    data = make_panel(seed, n_units=30, sds=(0.3, 0.1, 0.0))
    bars = ["0 |", "1 |", "1 + x1 ||", "1 + x1 |", "1 + x1 + x2 |"]
    values = [fit(data, f"y ~ x1 + x2 + ({bar} id)").llf for bar in bars]
    assert np.diff(values).min() > -1e-7


def test_no_heterogeneity_is_a_clean_boundary():
    data = make_panel(sds=(0, 0, 0))
    noise = data["x3"] - data.groupby("id")["x3"].transform("mean")
    res = fit(data.assign(y=noise), "y ~ 1 + (1 | id)")
    assert res.converged and res.on_boundary and res.cov_re.iloc[0, 0] == 0
    assert (res.unit_params["Intercept"] == res.params["Intercept"]).all()
    assert "on the boundary" in notes(res)
    assert "boundary" not in notes(fit(make_panel()))


@pytest.mark.parametrize("variance", ["common", "unit"])
def test_eight_random_coefficients_on_38_units(variance):
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(38), rng.integers(60, 88, 38))
    names = [f"x{j}" for j in range(7)]
    X = np.column_stack([np.ones(len(unit)), rng.normal(size=(len(unit), 7))])
    effects = rng.normal(size=(38, 3)) @ rng.normal(size=(3, 8)) * 0.1
    noise = rng.normal(size=len(unit)) * np.exp(rng.normal(size=38))[unit]
    data = pd.DataFrame(X[:, 1:] * 10.0 ** np.arange(-3, 4), columns=names)
    data = data.assign(id=unit, y=(X * (0.1 + effects[unit])).sum(axis=1) + noise)
    terms = " + ".join(names)
    res = fit(data, f"y ~ {terms} + ({terms} | id)", variance=variance)
    assert res.converged and res.on_boundary and res.n_iter < 30
    assert res.llf > fit(data, f"y ~ {terms} + ({terms} || id)", variance=variance).llf
    assert (abs(res.params * [1, *10.0 ** np.arange(-3, 4)] - 0.1) < 0.1).all()
    assert np.isfinite(res.summary_frame()).all(axis=None)


def test_units_that_differ_by_millions():
    data = make_panel()
    levels = np.random.default_rng(0).normal(size=14)[data["id"]]
    res = fit(data.assign(y=data["y"] + 1e7 * levels), "y ~ x1 + x2 + (1 | id)")
    within = fit(data, "y ~ x1 + x2 + EntityEffects + (0 | id)")
    assert res.converged
    assert_allclose(res.summary_frame()[1:], within.summary_frame(), rtol=1e-5)


def test_an_almost_exact_fit():
    data = make_panel()
    plain, tight = fit(data), fit(data.assign(y=data["y"] + 1e8 * data["x2"]))
    assert_allclose(tight.llf, plain.llf, rtol=0, atol=1e-4)
    assert_allclose(tight.params - [0, 0, 1e8], plain.params, atol=1e-5)
    assert_allclose(tight.bse, plain.bse, rtol=1e-5)


def test_two_periods_with_a_random_slope():
    data = make_panel(n_units=150, shortest=2, longest=2)
    assert 0 < fit(data).bse.max() < 1

    # With x the same for every unit, only the two periods' covariance is identified.
    res = fit(data, "y ~ t + (1 + t | id)")
    wide = data.pivot(index="id", columns="t", values="y")
    change = wide[1] - wide[0]
    assert res.converged and "not separately identified" in notes(res)
    assert_allclose(
        [res.params["t"], res.bse["t"]], [change.mean(), change.sem()], 1e-5
    )
    assert_allclose(res.df_denom["t"], 149, rtol=1e-5)


def test_a_vanishing_error_variance_is_a_boundary():
    data = make_panel(1, n_units=60, shortest=2, longest=2)
    a, b = np.random.default_rng(2).normal(size=(2, 60))[:, data["id"]]
    res = fit(data.assign(y=a + b * data["x2"]), "y ~ x2 + (1 + x2 | id)")
    assert res.converged and res.on_boundary and "error variance is zero" in notes(res)
    assert_allclose(res.params, [a.mean(), b.mean()], atol=1e-4)


@pytest.mark.parametrize("method", ["reml", "ml", "em"])
def test_short_and_exact_units_share_the_pooled_variance(method):
    data = make_panel(shortest=12, longest=15).query("id > 1 or t <= id")
    data.loc[data["id"] == 2, "y"] = 4.0
    res = fit(data, method=method, variance="unit")
    pooled = fit(data, method="ml" if method == "ml" else "reml").scale
    assert_allclose(res.scale[:3], pooled, rtol=1e-6)
    assert res.converged and res.scale[3:].nunique() == 11
    assert list(res.scale_bse.isna()) == [True] * 3 + [False] * 11
    assert "3 unit(s) are too short" in notes(res)


def test_unit_variances_when_no_unit_can_have_one():
    data = make_panel(n_units=40, shortest=3, longest=3)
    res = fit(data, variance="unit")
    assert_allclose(res.scale, fit(data).scale)
    assert "40 unit(s) are too short" in notes(res)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_unit_variances_beside_period_effects(method):
    data = make_panel(n_units=25, shortest=15, longest=15)
    formula = "y ~ x1 + x2 + C(t) + (1 + x1 | id)"
    res = fit(data, formula, method, "unit")
    assert res.converged and res.scale.nunique() == 25
    assert res.llf > fit(data, formula, method).llf + 10


def test_the_sampled_start_leads_to_the_same_fit(monkeypatch):
    data = make_panel(n_units=400, shortest=2, longest=6)
    data["rare"] = 1.0 * (data["id"] == 1)  # a column that the sample misses
    for formula in (FORMULA, f"{FORMULA} + rare"):
        direct = fit(data, formula)
        with monkeypatch.context() as patch:
            patch.setattr(maximise, "_SAMPLE", 50)
            assert_allclose(fit(data, formula).llf, direct.llf, rtol=0, atol=1e-6)


@pytest.mark.parametrize("variance", ["common", "unit"])
def test_threads_and_batches_do_not_change_the_fit(variance, monkeypatch):
    data = make_panel(n_units=270, shortest=1)
    whole = fit(data, variance=variance).summary_frame()
    monkeypatch.setattr(panel, "IN_CACHE", 1)
    monkeypatch.setattr(panel, "IN_MEMORY", 1)
    monkeypatch.setattr(statistics, "IN_MEMORY", 2000)
    one, two = (fit(data, variance=variance, n_jobs=n).summary_frame() for n in (1, 2))
    assert one.equals(two)
    assert_allclose(one, whole, rtol=1e-7)


def test_em_near_a_singular_covariance_does_not_depend_on_rounding():
    data = gp.datasets.load("grunfeld")
    formula = "invest ~ value + capital + (1 + value + capital | firm)"
    with pytest.warns(gp.ConvergenceWarning):
        first, second = (
            fit(data.assign(firm=firm), formula, "em", max_iter=50_000)
            for firm in (data["firm"], -pd.factorize(data["firm"])[0])
        )
    assert_allclose(first.cov_re, second.cov_re, rtol=1e-9)


def test_further_starts_under_a_common_variance(monkeypatch):
    given = make_panel(169, 5, 4, 8), "y ~ x1 + (1 + x1 || id)", "ml"
    best = fit(*given).llf
    monkeypatch.setattr(maximise, "_FEW_UNITS", 0)
    assert best > fit(*given).llf + 0.04


def test_further_starts_find_the_higher_peak(monkeypatch):
    data = gp.datasets.simulate_random_coefficients(30, 10)
    formula = "y ~ x + lag(y) + (1 + x + lag(y) | unit)"
    model = gp.MixedCoefREML.from_formula(formula, data, time="time", variance="unit")
    best = model.fit().llf
    monkeypatch.setattr(maximise, "_FEW_UNIT_VARIANCES", 0)
    assert best > model.fit().llf + 1


@pytest.mark.parametrize("method", ["reml", "ml", "em", "swamy", "mg"])
def test_rereading_the_rows_gives_the_same_fit(method, monkeypatch):
    data = make_panel(n_units=30, shortest=2).assign(w=lambda d: 1 + d["id"] % 3)

    def table(rereads):
        monkeypatch.setattr(panel, "is_wide_and_short", lambda design: rereads)
        options = {"variance": "unit", "unit_weights": "w", "weights": data["t"] + 1}
        res = gp.MixedCoefREML.from_formula(FORMULA, data, **options).fit(method)
        return [*res.params, *res.bse, *res.scale, res.homogeneity_test().fvalue]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* leaves out")
        assert_allclose(table(True), table(False), rtol=1e-7)


def test_sleepstudy_has_the_published_figures():
    res = fit(sleepstudy(), "Reaction ~ Days + (1 + Days | Subject)")
    assert_allclose([*res.params, *res.bse], [251.405, 10.467, 6.825, 1.546], atol=1e-3)
    assert_allclose([-2 * res.llf, res.scale], [1743.63, 654.94], atol=1e-2)
