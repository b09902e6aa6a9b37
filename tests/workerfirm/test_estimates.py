"""The numbers, against dummy-variable regressions and the paper's formulas."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.workerfirm.estimate import split_workers

BARS = "(1 | worker) + (1 | firm)"


def model(data, controls="1"):
    formula = f"lwage ~ {controls} + {BARS}"
    return gp.WorkerFirmGFE.from_formula(formula, data, time="year")


def small_panel(seed=0):
    """Four periods with holes, and a control that is correlated with both effects."""
    rng = np.random.default_rng(seed)
    data = gp.datasets.simulate_worker_firm(12, 6, 90, 4, seed=rng)
    data["x"] = data["worker_effect"] + data["firm_effect"] + rng.normal(size=len(data))
    data["lwage"] += 0.5 * data["x"] + 0.1 * data["year"]
    return data.sample(frac=0.8, random_state=seed)


@pytest.mark.parametrize("options", [{"n_groups": 4}, {"method": "fixed-effects"}])
def test_equals_least_squares_with_dummies(options):
    data = small_panel()
    res = model(data, "x + TimeEffects").fit(**options)
    data["group"] = data["firm"].map(res.groups)
    ols = smf.ols("lwage ~ x + C(year) + C(group) + C(worker)", data).fit(
        cov_type="cluster", cov_kwds={"groups": data["worker"], "use_correction": False}
    )
    n, n_workers = len(data), data["worker"].nunique()
    n_free = len(ols.params) - (n_workers - 1)  # worker effects nest in the clusters
    factor = np.sqrt(n_workers / (n_workers - 1) * (n - 1) / (n - n_free))
    effects = res.group_params["firm_effect"]

    assert list(res.params.index) == ["x"]
    assert_allclose(res.params["x"], ols.params["x"])
    assert_allclose(res.bse["x"], factor * ols.bse["x"])
    assert_allclose(effects[1:] - effects[0], ols.params.filter(like="C(group)"))
    pd.testing.assert_series_equal(res.resid, ols.resid, check_names=False)
    if "n_groups" in options:
        ours = res.t_test("firm_effect[3] - firm_effect[0] + x")
        assert_allclose(ours.sd, factor * ols.t_test("C(group)[T.3] + x").sd.item())


def test_decomposition_follows_the_papers_four_steps():
    data = gp.datasets.simulate_worker_firm(40, 15, 300)
    res = model(data).fit(n_groups=3)
    data["k"] = data["firm"].map(res.groups)
    wide = data.pivot(index="worker", columns="year")
    movers = wide[wide["firm", 1] != wide["firm", 2]]
    change = movers["lwage", 2] - movers["lwage", 1]
    steps = np.eye(3)[movers["k", 2]] - np.eye(3)[movers["k", 1]]
    psi = np.linalg.lstsq(steps, change)[0]
    s2 = ((change - steps @ psi) ** 2).mean() / 2
    wage, k = wide["lwage", 1], wide["k", 1]
    mu = wage.groupby(k).transform("mean") - psi[k]
    sigma2 = wage.groupby(k).transform("var", ddof=0) - s2
    var_worker, var_firm = mu.var(ddof=0) + sigma2.mean(), psi[k].var()
    cov = np.cov(mu, psi[k], ddof=0)[0, 1]

    expected = [var_worker, var_firm, cov, cov / np.sqrt(var_worker * var_firm), s2]
    assert_allclose(res.decomposition, expected)
    assert_allclose(res.decomposition @ [1, 1, 2, 0, 1], wage.var(ddof=0))
    assert_allclose(res.group_workers["variance"], sigma2.groupby(k).first())
    assert_allclose(res.firm_effects[wide["firm", 1]], psi[k] - psi[k].mean())


def test_groups_follow_rule_12_on_stayers_first_wages():
    data = gp.datasets.simulate_worker_firm(60, 30, 300)
    res = model(data).fit(method="two-step", xi=0.8)
    stays = data.groupby("worker")["firm"].transform("nunique") == 1
    first = data[stays & (data["year"] == 1)]
    cuts = first["lwage"].quantile(np.arange(1, 21) / 21).to_numpy()
    below = pd.DataFrame(first[["lwage"]].to_numpy() <= cuts).groupby(
        first["firm"].to_numpy()
    )
    ecdf = below.mean()
    loss = ((ecdf - ecdf.groupby(res.groups).transform("mean")) ** 2).sum(axis=1).mean()
    threshold = 0.8 * below.var(ddof=0).sum(axis=1).mean() / 30

    assert_allclose(res.selection.loc[res.n_groups], [loss, threshold])
    assert loss <= threshold < res.selection.loc[res.n_groups - 1, "loss"]


@pytest.mark.parametrize("chain", [False, True])
def test_sparse_solver_recovers_exact_effects(chain):
    data = gp.datasets.simulate_worker_firm(600, 1, 6000)
    if chain:  # the worst case for an iterative solver
        psi = data.groupby("firm")["firm_effect"].first()
        data["firm"] = (data["worker"] % 599) + data["year"] - 1
        data["firm_effect"] = data["firm"].map(psi)
    data["x"] = np.sin(np.arange(len(data)) ** 2)
    data["lwage"] = data["worker_effect"] + data["firm_effect"] + 2 * data["x"]
    res = model(data, "x").fit(method="fixed-effects")
    assert res.converged
    assert_allclose(res.params["x"], 2)
    assert np.ptp(data["firm"].map(res.firm_effects) - data["firm_effect"]) < 1e-7


def test_controls_do_not_leak_into_the_groups():
    data = small_panel()
    plain = model(data, "x").fit(n_groups=3)
    shifted = model(data.assign(lwage=data["lwage"] + 40 * data["x"]), "x").fit(3)
    assert shifted.groups.equals(plain.groups)
    assert_allclose(shifted.decomposition, plain.decomposition)


def test_halves_split_each_firms_stayers_and_movers_evenly():
    jobs = model(small_panel())._jobs
    in_first = split_workers(jobs, np.random.default_rng(0))
    cells = pd.Series(2 * in_first - 1).groupby([jobs.firm[jobs.first], jobs.is_mover])
    assert cells.sum().abs().max() == 1


def test_table_s3_at_a_fifth_of_the_size():
    data = gp.datasets.simulate_worker_firm(1000, 20, 4000, seed=1)
    truth = data.loc[data["year"] == 1, "firm_effect"].var()
    grouped = model(data).fit(bias_correction="jackknife")
    with pytest.warns(gp.PanelWarning, match="connected set"):
        sparse = model(pd.concat([data, data[:2].assign(worker=-1, firm=-1)]))
        fixed = sparse.fit(method="fixed-effects")
    found = [
        grouped.uncorrected_decomposition["var_firm"],
        grouped.decomposition["var_firm"],
        fixed.decomposition["var_firm"],
    ]
    assert grouped.n_groups == 4
    published = np.array([0.0155, 0.0185, 0.0318]) / 0.0204
    assert_allclose(np.array(found) / truth, published, rtol=0.12)
    assert found[0] < found[1] < found[2]


@settings(derandomize=True, deadline=None, max_examples=5)
@given(st.integers(0, 100), st.floats(-6, 6))
def test_row_order_and_units_do_not_matter(seed, power):
    data, scale = small_panel(seed), 10.0**power
    other = data.sample(frac=1, random_state=1).assign(
        lwage=lambda d: scale * (d["lwage"] + 3),
        x=lambda d: d["x"] / scale,
        firm=lambda d: d["firm"].map("f{:03}".format),
    )
    options = {"n_groups": 2, "bias_correction": "jackknife"}
    one = model(data, "x").fit(**options, n_jobs=1)
    two = model(other, "x").fit(**options, n_jobs=2)
    assert (one.groups.to_numpy() == two.groups.to_numpy()).all()
    squares = scale ** np.array([2, 2, 2, 0, 2])
    assert_allclose(two.decomposition / squares, one.decomposition, rtol=1e-7)
