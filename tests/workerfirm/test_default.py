"""The default: its decomposition, its controls, and the calls that it leaves alone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.base.options import Run
from grouppanel.inference.covariance import cluster_factor
from tests.common import flat, quietly
from tests.figures import numbers, read_all
from tests.workerfirm.markets import SLOPE, market, model, truth

VARIANCES = ["var_worker", "var_firm", "var_resid"]


def fit(data, controls="x", **options):
    with quietly():
        return model(data, controls).fit(n_jobs=1, **options)


def thin(**options):
    return market(60, 8, 2, 0.08, **options)


def test_fifteen_workers_a_firm_give_the_firm_variance_and_the_slope():
    data = market(1000, 15, 5, 0.1)
    res, old = model(data).fit(n_jobs=1), fit(data, method="two-step")
    assert_allclose(res.decomposition[VARIANCES], truth(data)[VARIANCES], rtol=0.1)
    assert old.decomposition["var_firm"] < 0.7 * truth(data)["var_firm"]
    assert abs(res.params["x"] - SLOPE) < 2 * res.bse["x"]
    assert abs(old.params["x"] - SLOPE) > 4 * old.bse["x"]
    assert res.decomposition_method == "leave-out"
    assert "75,000 rows and 1,000 firms that stay connected" in flat(res.summary())


def test_it_reports_the_leave_out_decomposition_and_keeps_every_firm():
    data = market(60, 10, 3, 0.15, size_spread=1.0)
    res, named = fit(data), fit(data, method="leave-out")
    assert named.nobs < res.nobs == len(data)
    assert_allclose(res.decomposition, named.decomposition)
    assert_allclose(res.uncorrected_decomposition, named.uncorrected_decomposition)
    assert f"{named.nobs:,} rows and {named.n_firms} firms" in flat(res.summary())


def test_thin_mobility_uses_the_groups_and_says_so():
    data = market(5000, 10, 2, 0.06, heteroskedastic=True)
    res, true = model(data).fit(n_jobs=1), truth(data)
    assert res.decomposition_method == "groups"
    assert "too thin for leave-out" in flat(res.summary())
    assert_allclose(res.decomposition[VARIANCES], true[VARIANCES], rtol=0.12)
    assert_allclose(res.decomposition["corr"], true["corr"], atol=0.06)
    net_wages = data["lwage"] - res.params["x"] * data["x"]
    for parts in (res.decomposition, res.uncorrected_decomposition):
        assert_allclose(parts @ [1, 1, 2, 0, 1], net_wages.var(ddof=0))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (thin(), "uses the groups. Even so var_firm and cov may be far off"),
        (market(900, 10, 2, 0.08, similarity=0.7), "understate var_firm"),
    ],
)
def test_it_warns_when_the_groups_may_be_far_off(data, message):
    with pytest.warns(gp.PanelWarning) as caught:
        model(data).fit(n_jobs=1)
    assert any(message in str(warning.message) for warning in caught)


def test_firms_are_classified_on_the_mean_wages_of_spells():
    data = market(40, 10, 4, 0.2).sort_values(["worker", "year"])
    res = fit(data, "1")
    spell = (data[["worker", "firm"]].diff() != 0).any(axis=1).cumsum()
    spells = data.groupby(spell)[["firm", "lwage"]].mean()
    cuts = np.quantile(spells["lwage"], np.arange(1, 21) / 21)
    below = pd.DataFrame(spells[["lwage"]].to_numpy() <= cuts, spells["firm"])
    ecdf = below.groupby("firm").transform("mean")
    centers = below.groupby(res.groups[below.index].to_numpy()).transform("mean")
    loss = ((ecdf - centers) ** 2).sum(axis=1).mean()
    assert_allclose(res.selection.loc[res.n_groups, "loss"], loss)
    assert 1 <= res.n_starts_at_best <= res.n_starts
    assert fit(data, method="fixed-effects").n_starts is None


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
def test_controls_are_those_of_fixed_effects(cov_type):
    data = market(20, 10, 4, 0.2, gaps=0.1)
    res = fit(data, "x + C(year)", cov_type=cov_type)
    fixed = fit(data, "x + C(year)", cov_type=cov_type, method="fixed-effects")
    assert_allclose(res.summary_frame(), fixed.summary_frame(), rtol=1e-8)
    rest = fit(data.assign(lwage=data["lwage"] - SLOPE * data["x"]), "x + C(year)")
    assert_allclose(rest.group_params, res.group_params)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_every_effect_is_least_squares_on_all_connected_sets():
    data = market(30, 4, 3, 0.08).assign(size=lambda d: d["firm"] ** 2)
    data = data.assign(
        w=np.sin(data.index), tied=np.sin(data.index) + data["firm"] ** 3
    )
    res = fit(data, "x + size + w + tied", n_groups=3)
    assert fit(data, method="fixed-effects").nobs < res.nobs == len(data)
    reference = res._fixed_effects()
    coef, influence = reference.values, reference.influence
    net = {
        name: smf.ols(f"{name} ~ w + C(firm) + C(worker)", data).fit().resid
        for name in ("x", "lwage")
    }
    slope = net["x"] @ net["lwage"] / (net["x"] @ net["x"])
    scores = (
        (net["x"] * (net["lwage"] - slope * net["x"])).groupby(data["worker"]).sum()
    )
    assert_allclose(coef, [slope, np.nan, np.nan, np.nan])
    assert_allclose(influence[:, 0], scores / (net["x"] @ net["x"]), atol=1e-12)
    assert list(res.hausman_test().table.index) == ["x"]


@pytest.mark.parametrize("method", ["auto", "two-step", "fixed-effects", "leave-out"])
def test_influence_gives_the_errors_after_loading(method):
    res = fit(market(30, 6, 4, 0.1), "x + I(x**2) + TimeEffects", method=method)
    res.save("fit.gp")
    influence, n_nodes = (
        gp.load("fit.gp")._params_influence(),
        res._fit.n_nodes_with_controls,
    )
    factor = cluster_factor(res.n_units, res.nobs, 5 + n_nodes)
    assert influence.shape == (res.n_units, 2)
    assert_allclose(factor * influence.T @ influence, res.cov_params())


def test_a_control_that_is_constant_within_firms_is_left_to_the_groups():
    data = market(20, 10, 4, 0.2).assign(size=lambda d: np.sin(d["firm"]))
    with pytest.warns(gp.PanelWarning, match="would absorb size, which only"):
        res = model(data, "size + x").fit()
    # This is instrumental variables, with each control net of the effects it survives.
    data["group"] = data["firm"].map(res.groups)

    def net(name, of):
        return smf.ols(f"{name} ~ C({of}) + C(worker)", data).fit().resid

    W = np.column_stack([net("size", "group"), net("x", "firm")])
    bread = np.linalg.inv(W.T @ data[["size", "x"]].to_numpy())
    assert_allclose(res.params, bread @ W.T @ data["lwage"])
    data["rest"] = data["lwage"] - data[["size", "x"]] @ res.params
    scores = pd.DataFrame(
        W * np.column_stack([net("rest", "group"), net("rest", "firm")])
    )
    expected = scores.groupby(data["worker"].to_numpy()).sum() @ bread.T
    assert_allclose(res._params_influence(), expected, atol=1e-12)


@pytest.mark.parametrize("data", [market(100, 15, 4, 0.1), market(200, 10, 2, 0.08)])
def test_the_seed_is_no_part_of_the_answer(data):
    first, *others = (fit(data, seed=seed) for seed in range(3))
    for res in others:
        assert_allclose([res.params, res.bse], [first.params, first.bse])
        assert_allclose(res.decomposition, first.decomposition, rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [{"n_groups": 3}, {"bias_correction": "jackknife"}, {"convention": "0.1"}],
)
def test_other_calls_mean_two_step(options):
    data = market(20, 10, 3, 0.2)
    res, named = fit(data, **options), fit(data, method="two-step", **options)
    assert res.decomposition_method == "two-step"
    assert str(res.summary()) == str(named.summary())


@pytest.mark.parametrize(
    "data", [market(20, 10, 3, 0.2), thin()], ids=["thick", "thin"]
)
def test_the_default_has_every_figure_of_two_step(data):
    res, rows = fit(data), data[:3]
    res.save("fit.gp")
    found, loaded = read_all(res, rows), read_all(gp.load("fit.gp"), rows)
    assert found.keys() == read_all(fit(data, method="two-step"), rows).keys()
    for name, figure in found.items():
        assert np.isfinite(numbers(figure)).all(), name
        assert_allclose(numbers(loaded[name]), numbers(figure), err_msg=name)
    assert all(plot().axes for plot in (res.plot_groups, res.plot_selection))


@pytest.mark.parametrize(
    "data", [market(20, 10, 3, 0.2), thin()], ids=["thick", "thin"]
)
def test_resamples_keep_the_method_and_count_a_copied_mover_once(data):
    res = fit(data)
    workers = np.arange(res.n_units)
    twice = np.repeat(workers, 2)
    options = res._resample_options(twice)
    with quietly():
        again = res.model._resample(twice)._estimate(options, Run())
    assert again.decomposition_method == res.decomposition_method
    assert_allclose(
        again.decomposition["var_firm"], res.decomposition["var_firm"], 0.05
    )
    assert (res.bootstrap(4, n_jobs=1).bse > 0).all()


def test_a_negative_variance_leaves_the_other_errors():
    res = fit(market(20, 10, 3, 0.2, sd_firm=1e-6, seed=3))
    assert res.decomposition["var_firm"] < 0
    assert "negative variance" in flat(res.summary())
    boot = res.bootstrap(4, n_jobs=1)
    assert boot.bse.isna().tolist() == (boot.bse.index == "corr").tolist()
    assert "var_firm" in str(boot)
