"""Recovery of known truths, invariances, boundaries and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.grouping import starts
from tests.gre.panels import EARNINGS, PATHS, SLOPES, fit, outcomes, with_gaps

quick = settings(derandomize=True, deadline=None, max_examples=8)
INTERCEPTS = "y ~ w + (1 | id)"


@pytest.mark.parametrize("rule", ["icl", "dp"])
@pytest.mark.parametrize("truth", [1, 3])
def test_the_number_of_groups_is_recovered(rule, truth):
    panel = gp.datasets.simulate_grouped_effects(200, 8, truth)
    res = fit(SLOPES, panel, rule, {"n_starts": 5})
    assert res.n_groups == truth
    assert res.selection[rule].idxmin() == truth
    assert list(res.selection.index) == list(range(1, truth + 4))
    assert (res.groups == panel.groupby("id")["group"].first()).mean() > 0.98


def test_bic_takes_more_groups_than_there_are():
    panel = gp.datasets.simulate_grouped_effects(300, 8, 1)
    res = fit(SLOPES, panel, "bic", {"max_groups": 4})
    table = res.selection
    assert res.n_groups > 1 == table["icl"].idxmin()
    assert list(table.index) == [1, 2, 3, 4]
    assert table["llf"].is_monotonic_increasing
    assert list(table["n_params"]) == [7, 12, 17, 22]
    assert res.bic == pytest.approx(
        -2 * res.llf + table.n_params[res.n_groups] * np.log(2400)
    )


@pytest.mark.parametrize("method", ["eamp", "vb"])
def test_ar1_recovers_each_groups_persistence_and_shocks(method):
    panel = with_gaps(gp.datasets.simulate_earnings(1500, 14))
    res = fit("y ~ time + (0 + C(time) | id)", panel, 3, {"method": method}, **EARNINGS)
    assert_allclose(res.group_prior["rho"], [0.95, 0.8, 0.5], atol=0.06)
    assert_allclose(res.group_prior["sigma_v"], [0.05, 0.2, 0.9], rtol=0.1)
    assert_allclose(res.group_prior["sigma_e"], [0.04, 0.15, 0.5], rtol=0.15)


@pytest.mark.parametrize(
    "family", ["logit", "probit", "poisson", "exponential", "weibull"]
)
def test_variational_bayes_under_each_likelihood(family):
    panel = outcomes(family, 50, 20).assign(v=lambda d: d.a0)
    how = {"method": "vb", "approx": "laplace", "n_starts": 2}
    res = fit(INTERCEPTS, panel, 1, how, family=family, prior="normal")
    ml = fit(INTERCEPTS, panel, 1, {"approx": "laplace"}, family=family, prior="normal")
    assert (np.diff(res.trace) >= 0).all()
    assert res.trace.iloc[-1] < res.llf <= ml.llf
    assert_allclose(res.params, ml.params, atol=0.03)
    assert_allclose(res.bse, ml.bse, rtol=0.1)


def test_the_dirichlet_process_finds_groups_of_counts():
    panel = gp.datasets.simulate_grouped_effects(80, 6, 2)
    panel["y"] = np.random.default_rng(0).poisson(np.exp(3 + panel.a0 + 0.1 * panel.x))
    how = {"max_groups": 3, "n_starts": 2}
    res = fit("y ~ x + (1 | id)", panel, "dp", how, family="poisson", prior="normal")
    assert_allclose(res.group_params["Intercept"], [1, 5], atol=0.25)


@quick
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e6]), st.sampled_from([0.0, 2000.0]))
def test_row_order_and_units_of_measurement_do_not_matter(seed, factor, shift):
    panel = outcomes("gaussian", 40, seed=seed)
    other = panel.assign(
        y=panel.y * factor, w=(panel.w + shift) / factor, x=panel.x * 7
    )
    res, moved = (
        fit(SLOPES, panel),
        fit(SLOPES, other.sample(frac=1, random_state=seed)),
    )
    assert res.groups.equals(moved.groups)
    assert moved.llf + res.nobs * np.log(factor) == pytest.approx(res.llf, abs=1e-6)
    assert_allclose(moved.tvalues[["x", "w"]], res.tvalues[["x", "w"]], rtol=1e-3)
    assert_allclose(moved.resid.sort_index() / factor, res.resid, atol=1e-4)


@quick
@given(
    st.integers(0, 99),
    st.integers(2, 9),
    st.sampled_from(["gaussian", "poisson", "logit"]),
)
def test_the_objective_never_falls_and_no_group_is_empty(seed, n_groups, family):
    res = fit(INTERCEPTS, outcomes(family, 40, seed=seed), n_groups, family=family)
    assert (np.diff(res.trace) >= 0).all()
    assert res.trace.iloc[-1] == pytest.approx(res.llf)
    assert res.n_groups == n_groups
    assert res.group_sizes.min() > 0
    assert res.group_params["Intercept"].is_monotonic_increasing


def test_known_groups_are_kept_whatever_their_labels():
    panel = outcomes("gaussian").assign(name=lambda d: np.where(d.group, "a", "b"))
    model = gp.GRE.from_formula(SLOPES, panel)
    res = model.fit(groups="name")
    assert res.groups.equals(panel.groupby("id")["group"].first().rename("group"))
    assert res.llf == pytest.approx(model.fit(groups=res.groups).llf)
    assert res.bootstrap(3, lambda r: r.group_params["x"], n_jobs=1).draws.shape == (
        3,
        2,
    )


def test_the_seed_alone_decides(monkeypatch):
    monkeypatch.setattr(starts, "_ROWS_WORTH_A_THREAD", 0)
    model = gp.GRE.from_formula(SLOPES, outcomes("gaussian"))
    one, two = (model.fit(5, n_starts=4, n_jobs=n, seed=3) for n in (1, 2))
    assert one.params.equals(two.params)
    assert one.trace.equals(two.trace)


@pytest.mark.parametrize("rule", ["icl", "dp"])
def test_a_search_on_a_sample_ends_at_the_whole_panels_maximum(monkeypatch, rule):
    panel, how = gp.datasets.simulate_grouped_effects(400, 6), {"max_groups": 4}
    whole = fit(SLOPES, panel, rule, how)
    monkeypatch.setattr(starts, "_SAMPLE_SIZE", 100)
    monkeypatch.setattr(starts, "_SAMPLE_PER_GROUP", 1)
    sampled = fit(SLOPES, panel, rule, how)
    assert sampled.n_groups == whole.n_groups == 3
    assert sampled.llf == pytest.approx(whole.llf, abs=0.5)


def test_no_heterogeneity_is_a_clean_boundary():
    panel = gp.datasets.simulate_grouped_effects(80, 5, 1)
    panel["y"] -= panel.groupby("id")["y"].transform("mean")
    res = fit("y ~ (1 | id)", panel, 1)
    assert res.group_cov[0].iloc[0, 0] == 0
    assert len(res.trace) < 20
    assert res.scale == pytest.approx(panel.y.var(ddof=0))
    assert "do not vary within group 0" in str(res.summary())


def test_identical_units_cannot_fill_more_groups():
    panel = pd.DataFrame({"id": np.repeat(range(12), 3), "y": [0, 1, 2, 7, 8, 9] * 6})
    with pytest.warns(gp.PanelWarning, match="Only 2 of the 4 groups"):
        res = fit("y ~ (1 | id)", panel, 4)
    assert_allclose(res.group_params["Intercept"], [1, 8], atol=1e-5)


def test_a_group_that_fits_exactly_stops_at_the_variance_floor():
    panel = outcomes("gaussian", 40)
    panel.loc[panel.id < 8, "y"] = 20.0
    res = fit("y ~ (1 | id)", panel, 3, variance="group")
    assert res.scale.iloc[-1] > 1e-4
    assert "at its floor" in str(res.summary())


def test_a_group_without_events_has_no_standard_error():
    panel = outcomes("logit", 40, 12)
    panel.loc[panel.group == 0, "y"] = 0.0
    res = gp.GRE.from_formula(INTERCEPTS, panel, family="logit").fit(groups="group")
    assert res.group_params.loc[0, "Intercept"] < -10
    assert list(res.group_bse["Intercept"].isna()) == [True, False]
    assert list(res.bse.isna()) == [True, False]


def test_only_the_sum_of_period_and_error_variances_is_reported():
    panel = gp.datasets.simulate_grouped_effects(100, 4, 1)
    res = fit("y ~ (0 + C(time) | id)", panel, 1, time="time")
    wide = panel.pivot(index="id", columns="time", values="y")
    assert_allclose(res.group_cov[0], wide.cov(ddof=0), atol=1e-5)
    assert_allclose(
        res.fittedvalues, panel.groupby("time").y.transform("mean"), atol=1e-5
    )
    assert np.isnan(res.scale)
    assert "Only the sum" in str(res.summary())
    split = fit("y ~ (0 + C(time) | id)", panel, 1, time="time", variance=0.25)
    assert_allclose(split.group_cov[0] + 0.25 * np.eye(4), wide.cov(ddof=0), atol=1e-5)


def test_short_units_offsets_and_arrays():
    panel = outcomes("gaussian", 80, 2)
    res = fit(SLOPES, panel.assign(y=panel.y + panel.time), offset="time")
    ones = np.column_stack([np.ones(len(panel)), panel.x])
    arrays = gp.GRE(panel.y, panel[["w"]], ones, panel.id).fit(2, n_starts=3)
    assert arrays.llf == pytest.approx(res.llf)
    assert_allclose(arrays.resid, res.resid, atol=1e-4)
    spells = outcomes("exponential")
    model = gp.GRE(
        spells.y,
        spells[["w"]],
        np.ones(len(spells)),
        spells.id,
        family="exponential",
        event=spells.ended,
    )
    expected = fit(INTERCEPTS, spells, 1, family="exponential", event="ended")
    assert model.fit(1).llf == pytest.approx(expected.llf)


def test_period_dummies_may_be_common_beside_a_constant_mean():
    panel, options = outcomes("gaussian"), {"time": "time", "cov": "ar1"}
    fits = [
        fit(f"y ~ {terms} + (0 + C(time) | id)", panel, 1, mean=mean, **options)
        for terms, mean in (("0 + C(time) + w", "constant"), ("w", "free"))
    ]
    assert fits[0].llf == pytest.approx(fits[1].llf)
    assert fits[0].bse["w"] == pytest.approx(fits[1].bse["w"], 1e-4)


def test_too_few_iterations_warn():
    with pytest.warns(gp.ConvergenceWarning, match="max_iter"):
        assert not fit(SLOPES, outcomes("gaussian"), 2, {"max_iter": 1}).converged


@pytest.mark.parametrize(
    ("family", "how"), [("gaussian", {"method": "vb"}), ("weibull", {}), ("logit", {})]
)
def test_saved_and_pickled_results_are_the_same(tmp_path, family, how):
    panel = outcomes(family)
    res = fit(INTERCEPTS, panel, 2, how, family=family)
    res.save(tmp_path / "fit")
    for copy in (gp.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert str(copy.summary()) == str(res.summary())
        assert_allclose(copy.predict(panel), res.fittedvalues)


@pytest.mark.parametrize(
    ("formula", "options", "how", "message"),
    [
        (SLOPES, {"family": "gausian"}, {}, "Did you mean 'gaussian'"),
        (SLOPES, {"cov": "ar1"}, {}, "one effect a period"),
        (SLOPES, {"mean": "zero"}, {}, "one effect a period"),
        (SLOPES, {"prior": "gamma"}, {}, "prior='normal'"),
        (SLOPES, {"variance": -1.0}, {}, "variance=-1.0"),
        (SLOPES, {"variance": True}, {}, "variance=True"),
        (SLOPES, {"threshold": 1.0}, {}, "pareto"),
        (SLOPES, {"event": "ended"}, {}, "event= applies only"),
        (SLOPES, {"family": "logit"}, {}, "outside the range"),
        (SLOPES, {"family": "weibull"}, {}, "It must be above 0"),
        ("ended ~ (1 | id)", {"family": "logit", "variance": "group"}, {}, "has none"),
        ("I(y**2) ~ (1 | id)", {"family": "weibull", "event": "time"}, {}, "censored"),
        ("y ~ EntityEffects + (0 + C(time) | id)", {}, {}, "EntityEffects"),
        ("y ~ (0 + x + C(time) | id)", {}, {}, "not both"),
        (PATHS, {"cov": "zero", "mean": "zero"}, {}, "no effects"),
        (SLOPES, {}, {"n_groups": 500}, "more groups"),
        (SLOPES, {}, {"n_groups": 2, "max_groups": 3}, "max_groups= does not apply"),
        (SLOPES, {}, {"n_groups": "dp", "method": "eamp"}, "method='vb'"),
        (SLOPES, {}, {"approx": "laplace"}, "exact"),
        (SLOPES, {}, {"n_points": 5}, "n_points= does not apply"),
        (SLOPES, {}, {"concentration": 2.0}, "concentration= does not apply"),
        (SLOPES, {}, {"groups": "group", "n_groups": 3}, "gives 2 groups"),
        (SLOPES, {}, {"groups": {0: 1}}, "no label for"),
        (SLOPES, {}, {"cov_type": "robust"}, "'cluster'"),
        ("time ~ (1 | id)", {"family": "poisson"}, {"method": "vb"}, "normal prior"),
        (
            "ended ~ (1 | id)",
            {"family": "probit"},
            {"approx": "variational"},
            "logit",
        ),
    ],
)
def test_bad_input_is_refused(formula, options, how, message):
    with pytest.raises(gp.PanelDataError, match=message):
        gp.GRE.from_formula(formula, outcomes("gaussian"), time="time", **options).fit(
            **how
        )
