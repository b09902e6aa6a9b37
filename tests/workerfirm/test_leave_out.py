"""The leave-out estimator, against brute force, published figures and the truth."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import grouppanel as gp
from grouppanel.base.options import Run
from grouppanel.workerfirm.kernels._network import mark_articulation_points
from grouppanel.workerfirm.solver import leverages
from tests.common import flat, quietly
from tests.workerfirm import twins
from tests.workerfirm.markets import market, model, truth

VARIANCES = ["var_worker", "var_firm", "var_resid"]


def leave_out(data, controls="x", **options):
    with quietly():
        return model(data, controls).fit(method="leave-out", **{"n_jobs": 1} | options)


def test_veneto_gives_the_authors_figures():
    if not (folder := os.environ.get("GROUPPANEL_REFERENCE_DATA")):
        pytest.skip("GROUPPANEL_REFERENCE_DATA is not set")
    built = model(pd.read_csv(Path(folder) / "veneto.csv.gz"), "1")
    with pytest.warns(gp.PanelWarning, match="connected without any one worker"):
        res = built.fit(method="leave-out")
    parts = ["var_firm", "cov"]
    assert (res.nobs, res.n_firms) == (56_044, 1_684)
    assert res.uncorrected_decomposition[parts].round(6).tolist() == [
        0.019821,
        -0.003909,
    ]
    assert res.decomposition[parts].round(6).tolist() == [0.010289, 0.004629]


@pytest.mark.parametrize("controls", [[], ["x", "year"]])
def test_equals_refitting_without_each_match(controls):
    data = market(6, 8, 6, 0.4, heteroskedastic=True, gaps=0.25, sd_firm=0.5, seed=1)
    spells = (data.groupby("worker")["firm"].diff() != 0).groupby(data["worker"]).sum()
    assert (spells > data.groupby("worker")["firm"].nunique()).any()  # some return
    res = leave_out(data, " + ".join(controls) or "1")
    plug_in, corrected = twins.leave_out(data.loc[res.resid.index], controls)
    assert_allclose(res.uncorrected_decomposition, plug_in, rtol=1e-8)
    assert_allclose(res.decomposition, corrected, rtol=1e-8)


def test_the_kernel_finds_the_articulation_points():
    rng, found = np.random.default_rng(0), 0
    for density in (0.03, 0.06, 0.1, 0.2):
        edges = np.triu(rng.random((25, 25)) < density, 1)
        graph, marked = csr_array(edges | edges.T), np.empty(25, dtype=np.uint8)
        arrays = graph.indptr.astype(np.intp), graph.indices.astype(np.intp)
        kept = rng.random(25) < 0.9
        roots, work = kept - np.intp(1), np.empty((4, 25), dtype=np.intp)
        mark_articulation_points(*arrays, roots, work, marked)
        left = graph.toarray()[np.ix_(kept, kept)]
        assert (marked[kept] == twins.articulation_points(left)).all()
        assert (roots[kept] == np.flatnonzero(kept)[twins.first_vertices(left)]).all()
        assert (roots[~kept] == -1).all() and not marked[~kept].any()
        found += marked.sum()
    assert found > 10


def test_the_sample_loses_all_who_alone_hold_firms_together():
    careers = {
        "ring": ["ab", "bc", "ca", "aa", "cd"],
        "island": ["ef", "ef", "ff"],
        "hinge": ["abef"],  # no one match of this mover is a bridge
        "chain": ["cd", "dg"],
        "later": ["ah", "bhi"],  # without the second, the first is h's only link
        "once": ["a"],
    }
    rows = [
        (f"{kind} {k}", year, firm)
        for kind, paths in careers.items()
        for k, path in enumerate(paths)
        for year, firm in enumerate(path)
    ]
    data = pd.DataFrame(rows, columns=["worker", "year", "firm"])
    res = leave_out(data.assign(lwage=np.sin(data.index)), "1")
    kept = data.loc[res.resid.index]
    assert set(kept["worker"]) == {"chain 0", *(f"ring {k}" for k in range(5))}
    assert all(
        twins.is_connected(kept[kept["worker"] != w]) for w in set(kept["worker"])
    )


@pytest.mark.parametrize(
    "errors",
    [
        {"heteroskedastic": True, "size_spread": 1.0},
        {"serial": 0.7, "gaps": 0.15},
        {"match_share": 0.5},
    ],
    ids=lambda errors: next(iter(errors)),
)
def test_every_component_is_near_the_truth(errors):
    found, plug_in, true = [], [], []
    for seed in range(4):
        data = market(350, 15, 5, 0.1, similarity=0.4, **errors, seed=seed)
        res = leave_out(data)
        found.append(res.decomposition)
        plug_in.append(res.uncorrected_decomposition)
        true.append(truth(data.loc[res.resid.index]))
    found, plug_in, true = (
        pd.DataFrame(rows).mean() for rows in (found, plug_in, true)
    )
    assert_allclose(found[VARIANCES], true[VARIANCES], rtol=0.08)
    assert_allclose(found["corr"], true["corr"], atol=0.03)
    assert plug_in["corr"] < true["corr"] - 0.04
    is_lasting = "heteroskedastic" not in errors
    assert ("correlated within matches" in flat(res.summary())) == is_lasting


def test_the_units_of_wages_and_controls_do_not_matter():
    data = market(30, 8, 4, 0.2, gaps=0.1)
    other = data.assign(lwage=100 * (data["lwage"] + 7), x=data["x"] + 2000)
    scaled = leave_out(other).decomposition / [1e4, 1e4, 1e4, 1, 1e4]
    assert_allclose(scaled, leave_out(data).decomposition, rtol=1e-8)


def test_projections_agree_with_exact_leverages(monkeypatch):
    data = market(450, 6, 4, 0.15)  # enough firms for the iterative solver
    exact = leave_out(data)
    monkeypatch.setattr(leverages, "MOST_EXACT_FIRMS", 0)
    monkeypatch.setattr(leverages, "_MOST_PROJECTIONS", 67)  # enough for two threads
    one, same, other = (
        leave_out(data, seed=seed, n_jobs=n_jobs)
        for seed, n_jobs in [(1, 1), (1, 2), (2, 1)]
    )
    bias = (exact.uncorrected_decomposition - exact.decomposition).abs()
    assert one.decomposition.equals(same.decomposition)
    assert not one.decomposition.equals(other.decomposition)
    for res in (one, other):
        assert ((res.decomposition - exact.decomposition).abs() < 0.03 * bias).all()
    assert "67 random projections" in flat(one.summary())


def test_few_projections_leave_no_bias_in_the_leverages(monkeypatch):
    networks = []
    exact_leverages = leverages.exact_leverages
    monkeypatch.setattr(
        leverages, "exact_leverages", lambda n: networks.append(n) or exact_leverages(n)
    )
    leave_out(market(60, 6, 3, 0.25))
    (network,) = networks
    odds = (1 - network.matches.shares) / exact_leverages(network).unexplained - 1
    draws = [
        leverages.projected_leverages(network, 20, Run(seed)).unexplained
        for seed in range(20)
    ]
    projected = np.mean((1 - network.matches.shares) / draws, axis=0) - 1
    # The plain ratio of the two mean squares is 9% too large here.
    assert_allclose(projected.sum(), odds.sum(), rtol=0.04)


@pytest.mark.parametrize(
    "option", [{"n_groups": 3}, {"xi": 0.5}, {"bias_correction": "jackknife"}]
)
def test_options_that_do_not_apply_are_refused(option):
    with pytest.raises(gp.PanelDataError, match=f"{next(iter(option))}= does not"):
        leave_out(market(10), **option)


def test_a_network_with_no_leave_out_set_is_refused():
    with pytest.raises(gp.PanelDataError, match="No two firms stay connected"):
        leave_out(gp.datasets.simulate_worker_firm(30, 5, 3), "1")
