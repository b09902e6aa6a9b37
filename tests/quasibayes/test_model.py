"""Invariances, recovery of known truths, and refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import grouppanel as gp
from grouppanel.quasibayes.solver.starts import find_starts
from tests.quasibayes.parts import SLOPES, quick, sampler_of


@pytest.fixture(scope="module")
def data():
    return gp.datasets.simulate_grouped_slopes(60, 12, sigma=0.6)


class Check:
    """The quantile loss, as a user would write it."""

    def loglike(self, data, effects, common):
        errors = data.y - data.linear_index(effects, common)
        return -data.sum_by_unit(errors * (0.5 - (errors < 0)))

    def mean(self, data, effects, common):
        return data.linear_index(effects, common)


@pytest.mark.parametrize(
    ("assumed", "n_groups", "power"),
    [
        ({}, 3, 2),
        ({}, "auto", 2),
        ({"loss": "quantile"}, 2, 1),
        ({"loss": "gmm", "instruments": ["x1", "x2", "time"]}, 2, 2),
    ],
)
def test_scaling_y_scales_the_intervals_and_nothing_else(
    data, assumed, n_groups, power
):
    options = {"learning_rate": "calibrate", "n_boot": 10, "n_groups": n_groups}
    small, large = (
        quick("y ~ time + x1 + (0 + x1 + x2 | id)", frame, assumed, **options)
        for frame in (data, data.assign(y=1000 * data["y"]))
    )
    for limits in "conf_int", "group_conf_int":
        expected = 1000 * getattr(small, limits)()
        np.testing.assert_allclose(getattr(large, limits)(), expected, rtol=1e-7)
    assert large.group_probs.equals(small.group_probs)
    assert large.n_groups_posterior.equals(small.n_groups_posterior)
    assert large.calibration["coverage"].equals(small.calibration["coverage"])
    assert large.learning_rate == pytest.approx(small.learning_rate / 1000**power)


@settings(derandomize=True, deadline=None, max_examples=4)
@given(st.sampled_from([1e-6, 1e6]), st.sampled_from([2000, -1e6]), st.integers(0, 99))
def test_row_order_and_the_regressors_units_change_nothing(data, scale, origin, seed):
    formula = "y ~ time + (0 + x1 + x2 | id)"
    moved = data.assign(x2=scale * data["x2"], time=origin + data["time"])
    before, after = (
        quick(formula, data),
        quick(formula, moved.sample(frac=1, random_state=seed)),
    )
    assert after.group_probs.equals(before.group_probs)
    np.testing.assert_allclose(after.group_params * [1, scale], before.group_params)


def test_workers_do_not_change_the_result(data):
    options = {"learning_rate": "calibrate", "n_boot": 20, "chains": 3}
    one, two = (quick(SLOPES, data, n_jobs=n, **options) for n in (1, 2))
    assert one.unit_params.equals(two.unit_params)
    assert one.calibration.equals(two.calibration)
    assert not one.params.equals(quick(SLOPES, data, seed=1, **options).params)


def test_chains_from_one_group_and_from_ten_agree():
    data = gp.datasets.simulate_grouped_slopes(1000, 30)
    results = quick(SLOPES, data, n_groups="auto", draws=300, burn=250)
    starts, _ = find_starts(sampler_of(results), 2, np.random.default_rng(0))
    assert [len(start.shares) for start in starts] == [10, 1]
    visits = results._fit.by_chain(results._fit.n_occupied)
    assert ((visits == 3).mean(axis=1) > 0.85).all()
    truth = data.groupby("id")["group"].first()
    assert (results.groups == truth).mean() > 0.97


def test_known_groups_give_least_squares_with_dummies(data):
    formula = "y ~ x2 + (1 + x1 | id)"
    ols = smf.ols("y ~ 0 + C(group) + C(group):x1 + x2", data).fit()
    options = {"n_groups": "auto", "learning_rate": 0.5 / ols.scale, "draws": 3000}
    results = quick(formula, data, {"groups": "group", "prior_cov": 1e6}, **options)
    order = np.argsort(ols.params.iloc[:3].to_numpy())
    by_group = lambda values: values.to_numpy()[:6].reshape(2, 3).T[order]  # noqa: E731
    np.testing.assert_allclose(results.group_params, by_group(ols.params), atol=0.003)
    np.testing.assert_allclose(results.group_bse, by_group(ols.bse), rtol=0.04)
    assert results.bse["x2"] == pytest.approx(ols.bse["x2"], rel=0.04)
    assert set(results.group_probs.to_numpy().ravel()) == {0, 1}


@pytest.mark.parametrize("loss", ["logit", "probit", "poisson"])
def test_one_group_is_the_pooled_likelihood(loss):
    wages = gp.datasets.load("wages").iloc[:1600]
    pooled = getattr(smf, loss)("union ~ educ + year + married", wages).fit(disp=0)
    formula = "union ~ educ + year + married + (1 + married | nr)"
    results = quick(
        formula, wages, {"loss": loss}, n_groups=1, learning_rate=1, draws=500
    )
    np.testing.assert_allclose(
        (results.params - pooled.params) / pooled.bse, 0, atol=0.2
    )
    np.testing.assert_allclose(results.bse, pooled.bse, rtol=0.12)
    np.testing.assert_allclose(results.fittedvalues, pooled.predict(), atol=0.01)


def test_quantiles_resist_outliers(data):
    noise = np.random.default_rng(0).standard_cauchy(len(data))
    wild = data.assign(y=data["y"] + 0.1 * noise + 1e7 * (data.index == 5))
    results = quick(SLOPES, wild, {"loss": "quantile"}, learning_rate=2, draws=200)
    truth = data.groupby("group")[["beta1", "beta2"]].first()
    np.testing.assert_allclose(results.group_params, truth, atol=0.2)


def test_a_users_loss_agrees_with_the_built_in_one(data):
    large = data.assign(y=1e4 * data["y"] + 1e6)
    formula, options = "y ~ (0 + x1 + x2 | id)", {"learning_rate": 2e-4, "draws": 250}
    built_in, own = (
        quick(formula, large, {"loss": loss}, burn=100, **options)
        for loss in ("quantile", Check())
    )
    gaps = (own.group_params - built_in.group_params) / built_in.group_bse
    np.testing.assert_allclose(gaps, 0, atol=1)
    np.testing.assert_allclose(own.predict(large), own.fittedvalues)


def test_gmm_removes_most_of_the_bias_of_least_squares():
    data = gp.datasets.simulate_grouped_slopes(60, 100)
    shock = np.random.default_rng(1).standard_normal(len(data))
    data = data.assign(x=data["x1"] + shock)
    data = data.assign(y=data["id"] + data["beta1"] * data["x"] + shock)
    formula = "y ~ x + EntityEffects + (0 + x | id)"
    gmm = quick(formula, data, {"loss": "gmm", "instruments": "x1"})
    np.testing.assert_allclose(gmm.group_params["x"], [0.4, 1, 1.6], atol=0.07)
    assert quick(formula, data).params["x"] > gmm.params["x"] + 0.4


def test_the_prior_holds_a_coefficient_on_the_users_scale(data):
    prior = {"prior_mean": {"x1": 0, "Intercept": 7}, "prior_cov": [1e-10, 100]}
    results = quick("y ~ I(x2 + 5) + (1 + x1 | id)", data, prior)
    np.testing.assert_allclose(results.group_params["Intercept"], 7, atol=1e-4)


def test_a_strong_graph_ties_units_across_any_loss(data):
    ties = pd.DataFrame({"a": [0, 1], "b": [59, 58]})
    results = quick(SLOPES, data, {"graph": ties, "graph_strength": 5000})
    assert results.coclustering([0, 59]).iloc[0, 1] == 1
    assert results.bootstrap(2, n_jobs=1).draws.shape == (2, 2)


def test_arrays_give_the_formulas_result(data):
    x = data[["x1", "x2"]]
    model = gp.QuasiBayesGrouped(data["y"], x, x, data["id"], loss="gmm", instruments=x)
    assumed = {"loss": "gmm", "instruments": "0 + x1 + x2"}
    expected = gp.QuasiBayesGrouped.from_formula(SLOPES, data, **assumed)
    options = {"n_groups": 1, "learning_rate": 1, "draws": 200}
    assert model.fit(**options).params.equals(expected.fit(**options).params)


@pytest.mark.parametrize(
    ("assumed", "options", "message"),
    [
        ({"loss": "square"}, {}, "Did you mean 'squared'"),
        ({"loss": "gaussian"}, {}, "not one of"),
        ({"loss": "weibull"}, {}, "not one of"),
        ({}, {"convention": "0.0"}, "not one of"),
        ({"loss": object()}, {}, "neither a name nor a Likelihood"),
        ({"loss": "logit"}, {}, "outside the range"),
        ({"quantile": 0.5}, {}, "applies only with loss='quantile'"),
        ({"loss": "quantile", "quantile": 1}, {}, "below 1"),
        ({"loss": "gmm"}, {}, "needs instruments"),
        ({"loss": "gmm", "instruments": "0 + x1"}, {}, "1 instruments"),
        ({"loss": "gmm", "instruments": "x1 + I(2 * x1)"}, {}, "collinear"),
        ({"exposure": "time"}, {}, "applies only with loss='poisson'"),
        ({"prior_mean": [1, 2, 3]}, {}, "2 varying terms"),
        ({"prior_mean": {"x1": 0, "x3": 0}}, {}, "not a varying term"),
        ({"prior_cov": [[1, 2], [2, 1]]}, {}, "definite"),
        ({"prior_cov": "wide"}, {}, "finite numbers"),
        ({"concentration": 0}, {}, "above 0"),
        ({"n_groups_prior": [1, -1]}, {}, "none negative"),
        ({"n_groups_prior": [1, 1]}, {}, "only when the number of groups is sampled"),
        ({"groups": "group"}, {"n_groups": 4}, "leaves no unit free"),
        ({"groups": {0: 0, 1: 1, 2: 2}}, {"n_groups": 2}, "names 3 groups"),
        ({"graph": [(0, 999)]}, {}, "names 999"),
        ({"graph": np.eye(60)}, {}, "adjacency"),
        ({"graph": [(0, 1, 1), (1, 0, 2)]}, {}, "two weights"),
        ({"graph_strength": 2}, {}, "only with graph="),
        ({}, {"n_groups": 61}, "more groups than"),
        ({}, {"max_groups": 5}, "only when the number of groups is sampled"),
        ({}, {"learning_rate": -1}, "above 0"),
        ({}, {"n_boot": 50}, "only with learning_rate='calibrate'"),
        ({}, {"learning_rate": "calibrate", "target": "mean"}, "not one of"),
        (
            {},
            {"learning_rate": "calibrate", "target": lambda b: b},
            "must be a function",
        ),
        ({}, {"learning_rate": "calibrate", "target": lambda b, g: None}, "numbers"),
        ({}, {"draws": 10**9}, "past the limit"),
    ],
)
def test_bad_options_are_refused(data, assumed, options, message):
    with pytest.raises(gp.PanelDataError, match=message):
        quick(SLOPES, data, assumed, **options)


@pytest.mark.parametrize(
    ("formula", "assumed", "message"),
    [
        ("y ~ EntityEffects + (0 + x1 | id)", {"loss": "quantile"}, "EntityEffects"),
        ("y ~ TimeEffects + (x1 | id)", {"loss": "gmm", "instruments": "x1"}, "period"),
        ("I(2 * x1) ~ (x1 | id)", {}, "exactly"),
    ],
)
def test_models_that_cannot_be_fitted_are_refused(data, formula, assumed, message):
    with pytest.raises(gp.PanelDataError, match=message):
        quick(formula, data, assumed | {"time": "time"})
