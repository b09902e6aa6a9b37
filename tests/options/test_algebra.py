"""The options against dense textbook algebra, dummies and brute force."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import grouppanel as gp
from grouppanel.gre.solver.eamp import Objective
from grouppanel.grouping.custom import without_spread
from grouppanel.inference.delta import jacobian
from grouppanel.panel.sweep import Levels, Sweep
from tests.common import flat, quietly
from tests.options.panels import MODELS, panel_for

PATHS = "(0 + C(year) | id)"


@pytest.fixture
def data():
    return panel_for(MODELS["gfe"]).eval("mass = size * copies")


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10_000), st.booleans(), st.booleans())
def test_a_sweep_is_least_squares_on_dummies(seed, is_weighted, has_slope):
    rng, starts = np.random.default_rng(seed), np.arange(0, 61, 5)
    codes = [rng.integers(4, size=60), rng.integers(7, size=60)]
    owners, Z, y = np.arange(12) % 3, rng.normal(size=(60, 1)), rng.normal(size=60)
    weights = rng.uniform(0.1, 5, 60) if is_weighted else None
    sweep = Sweep(
        Levels(codes, [4, 7]), weights, starts, owners, Z=Z, slopes=[0] * has_slope
    )
    of_owner = np.eye(3)[owners.repeat(5)]
    X = np.hstack(
        [np.eye(4)[codes[0]], np.eye(7)[codes[1]], of_owner, of_owner * Z * has_slope]
    )
    root = np.sqrt(weights if is_weighted else np.ones(60))
    expected = y - X @ np.linalg.lstsq(X * root[:, None], y * root)[0]
    assert_allclose(sweep.residuals([y])[:, 0], expected, atol=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "mixed",
        "gfe-within",
        "gfe-fixed-effects",
        "gfe-within-logit",
        "gfe-within-negbin",
        "gfe-mixture",
        "gre",
        "workerfirm-auto",
        "workerfirm-fixed-effects",
    ],
)
def test_absorbed_levels_are_dummies(name):
    model, data = MODELS[name], panel_for(MODELS[name])
    absorbed = model.fit(data, absorb="job", weights="size")
    dummies = model.fit(data, more_terms="C(job)", weights="size")
    if name == "gfe-within-logit":  # the errors differ, as dummies are corrected too
        assert_allclose(absorbed.params["x"], dummies.params["x"], 1e-4)
        absorbed, dummies = (
            model.fit(data, weights="size", bias_correction=None, **each)
            for each in ({"absorb": "job"}, {"more_terms": "C(job)"})
        )
    assert not absorbed.params.index.str.contains("job").any()
    assert_allclose(absorbed.params[["x", "w"]], dummies.params[["x", "w"]], 1e-4)
    assert_allclose(absorbed.bse[["x", "w"]], dummies.bse[["x", "w"]], 1e-3)


@pytest.mark.parametrize("name", ["gfe", "gfe-poisson", "gfe-probit", "gfe-negbin"])
def test_absorbed_levels_are_dummies_beside_known_groups(name, data):
    absorbed = MODELS[name].fit(data, absorb="job + year", groups="kind")
    dummies = MODELS[name].fit(data, more_terms="C(job) + C(year)", groups="kind")
    assert_allclose(absorbed.params[["x", "w"]], dummies.params[["x", "w"]], 1e-5)
    assert_allclose(absorbed.bse[["x", "w"]], dummies.bse[["x", "w"]], 1e-4)
    assert_allclose(absorbed.fittedvalues, dummies.fittedvalues, 1e-5, 1e-7)


@pytest.mark.parametrize("bars", ["(1 + x | id)", PATHS])
@pytest.mark.parametrize("absorb", [None, "job"])
def test_the_joint_estimator_finds_the_weighted_optimum(data, bars, absorb):
    data = data[data.id <= 8].assign(y=lambda d: d.y - 2.4 * (d.kind == "high"))
    own = pd.get_dummies(data.year) if bars == PATHS else data[["x"]].assign(one=1)
    common = [data[["x", "w"]], *([pd.get_dummies(data.job)] if absorb else [])]
    own, common = own.to_numpy(float), np.hstack(common).astype(float)
    root, losses = np.sqrt(data.mass.to_numpy()), []
    for labels in itertools.product((0, 1), repeat=7):
        marks = np.array([0, *labels])[data.id - 1, None]
        X = np.hstack([common, own * marks, own * (1 - marks)]) * root[:, None]
        y = data.y.to_numpy() * root
        losses.append(np.sum((y - X @ np.linalg.lstsq(X, y)[0]) ** 2))
    options = {"weights": "size", "unit_weights": "copies", "absorb": absorb}
    res = MODELS["gfe-joint"].fit(data, bars=bars, **options)
    assert_allclose(data.mass @ res.resid**2, min(losses), 1e-7)


def test_singletons_and_separated_levels_are_dropped_and_counted(data):
    data.loc[0, "job"], data.loc[[7, 20, 33], ["job", "visits"]] = 8, (9, 0)
    res = MODELS["gfe-poisson"].fit(data, absorb="job")
    assert res.nobs == len(data) - 4
    assert "1 row(s) dropped as singletons" in flat(res.summary())
    assert "3 row(s) dropped as separated" in flat(res.summary())


@pytest.mark.parametrize("cluster", ["firm", "year", "state"])
def test_workers_and_firms_take_any_clusters(cluster):
    model = MODELS["workerfirm-fixed-effects"]
    data = panel_for(model)
    res = model.fit(data, weights="size", absorb="job", cluster=cluster)
    data = data.loc[res.resid.index]
    ols = smf.wls("y ~ x + w + C(id) + C(firm) + C(job)", data, weights=data["size"])
    ols = ols.fit(
        cov_type="cluster", cov_kwds={"groups": data[cluster], "use_correction": False}
    )
    nested = {"firm": data.firm, "state": data.id}.get(cluster)
    k = ols.df_model + 1 - (0 if nested is None else nested.nunique() - 1)
    count, n = data[cluster].nunique(), len(data)
    factor = count / (count - 1) * (n - 1) / (n - k)
    assert_allclose(res.params, ols.params[["x", "w"]], 1e-7)
    assert_allclose(res.bse, np.sqrt(factor) * ols.bse[["x", "w"]], 1e-6)
    assert_allclose(res.resid, ols.resid, atol=1e-7)


@pytest.mark.parametrize(
    "name",
    [
        "mixed",
        "mixed-mg",
        "gfe",
        "gfe-within",
        "gfe-mixture",
        "gre",
        "gre-mixture",
        "workerfirm",
    ],
)
def test_clustering_by_the_unit_is_the_default(name):
    model, data = MODELS[name], panel_for(MODELS[name])
    options = {"unit_weights": "copies", "cov_type": "cluster"}
    named, plain = model.fit(data, cluster="id", **options), model.fit(data, **options)
    assert_allclose(named.bse, plain.bse, 1e-7)
    assert_allclose(named.pvalues, plain.pvalues, 1e-5)
    if isinstance(plain, gp.GroupedResults):
        assert_allclose(named.group_bse, plain.group_bse, 1e-7)


@pytest.mark.parametrize("name", ["mixed", "gfe-within", "gfe-mixture", "gre"])
def test_twins_in_one_cluster_add_no_precision(name, data):
    twins = pd.concat([data, data.assign(id=-data.id)]).reset_index(drop=True)
    once = MODELS[name].fit(data, cov_type="cluster")
    twice = MODELS[name].fit(twins, cluster=twins.id.abs())
    assert_allclose(twice.bse, once.bse, 0.06)
    drawn = twice.bootstrap(4, lambda res: res.n_units % 2, n_jobs=1)
    assert not drawn.draws.to_numpy().any()


def test_few_clusters_are_counted_and_warned_of(data):
    model = gp.MixedCoefREML.from_formula("y ~ x + (1 | id)", data)
    with pytest.warns(gp.PanelWarning, match=r"few clusters \(7\)"):
        res = model.fit(cluster="zone")
    assert "Clusters (zone)" in flat(res.summary())
    assert (res.df_denom == 6).all()


@pytest.mark.parametrize("name", ["mixed", "gfe", "gre", "workerfirm"])
def test_a_missing_cluster_drops_its_row(name):
    model, data = MODELS[name], panel_for(MODELS[name])
    data["state"] = data.state.mask(data.index == 3)
    found = model.fit(data, cluster="state")
    expected = model.fit(data.dropna(subset="state"), cluster="state")
    assert found.nobs == expected.nobs
    assert_allclose(found.bse, expected.bse, 1e-8)
    with pytest.raises(gp.PanelDataError, match="state"):
        model.fit(data, cluster="state", missing="raise")


def test_kenward_roger_under_weights_is_that_of_the_scaled_rows(data):
    formula = "y ~ x + w + (1 + x | id)"
    weighted = gp.MixedCoefREML.from_formula(formula, data, weights="size").fit()
    X = data.assign(one=1.0)[["one", "x", "w", "y"]].mul(np.sqrt(data["size"]), axis=0)
    scaled = gp.MixedCoefREML(X.y, X[["one", "x", "w"]], X[["one", "x"]], data.id).fit()
    assert_allclose(weighted.bse, scaled.bse, 1e-5)
    assert_allclose(weighted.df_denom, scaled.df_denom, 1e-5)
    assert_allclose(weighted.unit_bse, scaled.unit_bse, 1e-5)


def test_weighted_paths_have_the_dense_likelihood(data):
    res = MODELS["gre-paths"].fit(data, weights="size", n_groups=1, n_starts=None)
    cov, total = res.group_cov[0].to_numpy(), 0.0
    for unit, rows in data.groupby("id"):
        V = cov + np.diag(res.scale / rows["size"])
        errors = (
            rows.y
            - rows[["x", "w"]] @ res.params[["x", "w"]]
            - res.group_params.to_numpy()[0]
        )
        total += stats.multivariate_normal(cov=V).logpdf(errors)
        shift = res.unit_params.loc[unit] - res.group_params.iloc[0]
        assert_allclose(shift, cov @ np.linalg.solve(V, errors), atol=1e-7)
    assert_allclose(res.llf, total)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("gre-paths", {}),
        ("gre-negbin", {}),
        ("gre-negbin", {"approx": "laplace", "n_points": None, "bars": "(1 + x | id)"}),
        ("gre-logit", {"approx": "variational", "n_points": None}),
        ("gre-probit", {}),
        ("gre-weibull", {}),
        ("gre-weibull-gamma", {}),
        ("gfe-mixture-negbin", {}),
    ],
)
def test_weighted_kernels_have_their_own_gradients(name, options, data):
    res = MODELS[name].fit(data, weights="size", unit_weights="copies", **options)
    if isinstance(res, gp.GREResults):
        likelihood = res._likelihood
        working = likelihood.working(res._fit.parameters)
    else:
        likelihood = without_spread(res._design, res.model._family)
        working = likelihood.start().take(np.zeros(2, dtype=int))
    compiled = Objective(likelihood, likelihood.order).compiled(len(working.by_group))
    labels, point = likelihood.order % len(working.by_group), working.vector() + 0.05
    expected = jacobian(
        lambda at: np.array([compiled.evaluate(at, labels, True)[0]]),
        point,
        np.full(len(point), 1e-5),
        shorten=False,
    )
    assert_allclose(compiled.evaluate(point, labels, True)[1], expected[0], 1e-5, 1e-5)


def test_weighted_gamma_effects_have_the_integrated_likelihood(data):
    data["size"] /= data["size"].mean()
    res = MODELS["gre-poisson-gamma"].fit(data, weights="size", n_groups=1)
    shape, rate = res.group_prior.iloc[0][["shape", "rate"]]
    effects = stats.gamma(shape, scale=1 / rate).ppf((np.arange(4000) + 0.5) / 4000)
    means = (
        np.exp(data[["x", "w"]] @ res.params[["x", "w"]]).to_numpy()[:, None] * effects
    )
    logs = pd.DataFrame(
        stats.poisson(means).logpmf(data[["visits"]]) * data[["size"]].to_numpy()
    )
    expected = np.log(np.exp(logs.groupby(data.id).sum()).mean(axis=1)).sum()
    assert_allclose(res.llf, expected, 1e-4)


@pytest.mark.parametrize("bars", ["(1 | id)", "(1 + x | id)"])
def test_instruments_beside_known_groups_are_two_stage_least_squares(data, bars):
    res = MODELS["gfe"].fit(
        data, bars=bars, instruments="lever + w", groups="kind", weights="size"
    )
    groups = pd.get_dummies(data.kind).to_numpy(float)
    split = groups if "x" in bars else np.ones((len(data), 1))
    X, Z = (
        np.hstack([data[["w"]], groups, split * data[[n]].to_numpy()])
        for n in ("x", "lever")
    )
    Z *= data[["size"]].to_numpy()
    bread = np.linalg.inv(Z.T @ X)
    coef = bread @ Z.T @ data.y
    scores = (
        pd.DataFrame(Z).mul(data.y - X @ coef, axis=0).groupby(data.id).sum() @ bread[0]
    )
    factor = 40 / 39 * (len(X) - 1) / (len(X) - len(coef))
    assert_allclose(res.params[["w", "x"]], [coef[0], coef[3:].mean()], 1e-7)
    assert_allclose(res.bse["w"], np.sqrt(factor * scores @ scores), 1e-6)
    assert_allclose(res.resid, data.y - X @ coef, atol=1e-8)


def test_the_first_stage_is_reported_and_judged(data):
    formula = "y ~ x + w + (1 | id)"
    res = gp.GFE.from_formula(formula, data, instruments="lever + w").fit()
    first = gp.GFE.from_formula("x ~ lever + w + (1 | id)", data).fit()
    assert_allclose(res.first_stage_f["x"], first.tvalues["lever"] ** 2, 1e-6)
    assert "First-stage F" in flat(res.summary())
    with pytest.warns(gp.PanelWarning, match="weak"):
        gp.GFE.from_formula(formula, data, instruments="extra + w").fit(
            method="fixed-effects"
        )
    with pytest.raises(gp.PanelDataError, match="instrument"):
        gp.GFE.from_formula(formula, data, instruments="w").fit()


def test_pesaran_and_yamagata_by_their_formula(data):
    with quietly():
        res = gp.MixedCoefREML.from_formula("y ~ x + w + (x + w | id)", data).fit()
    columns = data[["x", "w", "y"]] - data.groupby("id")[["x", "w", "y"]].transform(
        "mean"
    )
    X, y = np.split(columns.to_numpy().reshape(40, 6, 3), [2], axis=2)
    pooled = np.linalg.solve((X.mT @ X).sum(axis=0), (X.mT @ y).sum(axis=0))
    variances = ((y - X @ pooled) ** 2).sum(axis=1, keepdims=True) / 5
    A, b = X.mT @ X / variances, X.mT @ y / variances
    gaps = np.linalg.solve(A, b) - np.linalg.solve(A.sum(axis=0), b.sum(axis=0))
    excess = np.sqrt(40) * ((gaps.mT @ A @ gaps).mean() - 2)
    test = res.homogeneity_test("pesaran-yamagata")
    assert_allclose([test.statistic, test.adjusted], excess / np.sqrt([4, 4 * 3 / 7]))
    assert_allclose(test.pvalue, 2 * stats.norm.sf(abs(test.statistic)))
    assert "Adjusted delta" in repr(test)


def test_a_period_mean_is_over_the_units(data):
    data["mean_x"] = data.groupby("year").x.transform("mean")
    term, made = (
        MODELS["mixed"].fit(data, each) for each in ("period_mean(x)", "mean_x")
    )
    assert_allclose(term.params, made.params, 1e-8)


@pytest.mark.parametrize(
    ("tries", "message"), [(0.5, "whole numbers"), (-1, "negative"), (1, "successes")]
)
def test_bad_trials_are_refused(data, tries, message):
    with pytest.raises(gp.PanelDataError, match=message):
        MODELS["gfe-logit"]._replace(outcome="hits").fit(
            data.assign(n=tries), trials="n"
        )


@pytest.mark.parametrize("name", ["gfe-within", "gfe"])
def test_a_slope_that_the_levels_span_is_read_as_beside_time_effects(name, data):
    data["x"] = data.year - 2000.0 + (data.zone if name == "gfe-within" else 0)
    options = {"groups": "kind"} if name == "gfe" else {}
    absorbed = MODELS[name].fit(data, absorb="year", **options)
    dummies = MODELS[name].fit(data, more_terms="TimeEffects", **options)
    assert_allclose(absorbed.params, dummies.params, 1e-7)
    assert_allclose(absorbed.bse, dummies.bse, 1e-7)


def test_the_summary_says_when_an_option_has_nothing_left_to_fit(data):
    assert "take up the units' intercepts" in flat(
        MODELS["gre"].fit(data, absorb="id").summary()
    )
    res = MODELS["gfe-negbin"]._replace(outcome="binary").fit(data)
    assert "this is a Poisson fit" in flat(res.summary())
