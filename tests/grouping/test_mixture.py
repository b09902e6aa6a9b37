"""Mixtures, against flexmix and against their likelihood written out."""

import json
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logsumexp, softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import grouppanel as gp
from grouppanel.grouping.index import IndexLikelihood
from grouppanel.grouping.kernels._index import IndexComponents
from grouppanel.grouping.kernels._objective import Pass
from grouppanel.grouping.kernels._shares import LogitShares
from tests.common import LogisticErrors, flat, quietly
from tests.coverage.designs import three_trends
from tests.grouping import mixtures
from tests.grouping.mixtures import PATHS, SLOPES, overlapping

FLEXMIX = json.loads((Path(__file__).parent / "reference/mixtures.json").read_text())
FAMILIES = ["gaussian", "poisson", "logit", "probit"]
WAGES = "wages", "lwage ~ exper + union + (1 + union | nr)", "educ + black"
REAL = {
    "wages": (*WAGES, {}),
    "wages_by_group_variance": (
        "wages",
        "lwage ~ exper + union + (1 + exper + union | nr)",
        "educ + black",
        {"cov": "zero", "variance": "group"},
    ),
    "states": (
        "productivity",
        "log(gsp) ~ log(emp) + log(pc) + (1 | state)",
        "unit_mean(unemp)",
        {},
    ),
    "murders": (
        "murders",
        "murders ~ perc2029 + (1 | countyid)",
        "unit_mean(log(popul))",
        {"family": "poisson", "exposure": "popul"},
    ),
    "unions": (
        "wages",
        "union ~ married + (1 + married | nr)",
        "educ + black",
        {"family": "logit"},
    ),
}


@pytest.mark.parametrize("name", REAL)
def test_agrees_with_flexmix_and_is_never_lower(name):
    panel, formula, membership, options = REAL[name]
    theirs, cls = FLEXMIX[name], gp.GRE if "cov" in options else gp.GFE
    data = gp.datasets.load(panel)
    model = cls.from_formula(formula, data, membership=membership, **options)
    res = model.fit(len(theirs["logit"]))
    # flexmix divides its variances by the degrees of freedom, so it is a little lower.
    assert -1e-6 < res.llf - theirs["llf"] < 0.01
    assert_allclose(res.bic, theirs["n_params"] * np.log(res.nobs) - 2 * res.llf)
    expected = pd.DataFrame(theirs["parameters"]).filter(like="coef.")
    expected.columns = expected.columns.str[5:].str.replace("(Intercept)", "Intercept")
    ours = res.group_params.assign(**res.params.drop(res.group_params.columns))
    assert_allclose(ours[expected.columns], expected, atol=1e-3)
    gaps = (res.membership_params - np.array(theirs["logit"])).abs()
    assert (gaps <= 0.02 * res.membership_bse).all(axis=None)
    first_units = data[res.groups.index.name].unique()[:20]
    assert_allclose(
        res.group_probs.loc[first_units], theirs["probabilities"], atol=0.01
    )


@cache
def fitted(family, **options):
    data = overlapping(family=family)
    model = gp.GFE.from_formula(SLOPES, data, family=family, membership="educ")
    return data, model.fit(2, **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_is_the_maximum_of_the_likelihood_written_out(family):
    data, res = fitted(family)
    theta = mixtures.theta_of(res, family)
    loglikes = partial(mixtures.unit_loglikes, data, family)
    assert_allclose(res.llf, loglikes(theta).sum())
    scores = approx_fprime(theta, loglikes, centered=True)
    assert (np.abs(scores.sum(axis=0)) < 1e-3 * np.linalg.norm(scores, axis=0)).all()
    chances = softmax(mixtures.log_weights(data, family, theta), axis=1)
    assert_allclose(res.group_probs, chances, atol=1e-10)
    assert res.groups.tolist() == chances.argmax(axis=1).tolist()
    assert_allclose(res.unit_params, chances @ res.group_params, atol=1e-9)
    assert res.bic == pytest.approx(len(theta) * np.log(len(data)) - 2 * res.llf)


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "probit"])
def test_errors_are_the_sandwich_over_all_parameters(family, cov_type):
    data, res = fitted(family, cov_type=cov_type)
    theta, n, N = mixtures.theta_of(res, family), len(data), res.n_units
    loglikes = partial(mixtures.unit_loglikes, data, family)
    bread = np.linalg.inv(-approx_hess(theta, lambda t: loglikes(t).sum()))
    influence = approx_fprime(theta, loglikes, centered=True) @ bread
    educ = data.groupby("id").educ.first().to_numpy()

    def slopes(t):
        return t[2] + (t[4] - t[2]) * expit(t[5] + t[6] * educ)

    J = approx_fprime(theta, lambda t: slopes(t).mean(), centered=True)
    own = (slopes(theta) - slopes(theta).mean()) / N
    if cov_type == "cluster":
        factor = N / (N - 4) * (n - 1) / (n - 5)
        cov = factor * influence.T @ influence
        of_average = factor * np.sum((influence @ J + own) ** 2)
    else:
        cov, of_average = bread, J @ bread @ J + own @ own
    groups = res.group_bse.to_numpy().ravel()
    found = np.r_[res.bse["w"], groups, res.membership_bse.loc[1]]
    assert_allclose(found, np.sqrt(cov.diagonal()[:7]), rtol=2e-3)
    assert_allclose(res.params["x"], slopes(theta).mean(), rtol=1e-5)
    assert_allclose(res.bse["x"], np.sqrt(of_average), rtol=2e-3)


def test_a_linear_margin_and_an_average_effect_are_the_rows_of_params():
    data = overlapping().query("t < 2")
    res = gp.GFE.from_formula(SLOPES, data, membership="educ").fit(2)
    margins = res.get_margeff()
    average = res.average_effect(lambda coef: coef[["x", "w"]])
    for found in (margins, average):
        assert_allclose(found.params, res.params[["x", "w"]], rtol=1e-5)
        assert_allclose(found.bse, res.bse[["x", "w"]], rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        (SLOPES, "gaussian"),
        (SLOPES, "logit"),
        (PATHS, "gaussian"),
        ("y ~ x + w + EntityEffects + (0 + x | id)", "gaussian"),
    ],
)
def test_gre_without_spread_is_gfe(formula, family):
    data, options = overlapping(family=family, gap=1.5), {"time": "t", "family": family}
    gfe = gp.GFE.from_formula(formula, data, **options).fit(2, method="mixture")
    gre = gp.GRE.from_formula(formula, data, cov="zero", **options)
    gre = gre.fit(2, method="mixture")
    assert_allclose([gre.llf, gre.bic], [gfe.llf, gfe.bic], rtol=1e-9)
    for name in ("params", "bse", "group_params", "group_bse", "membership_bse"):
        assert_allclose(
            getattr(gre, name), getattr(gfe, name), 2e-3, 1e-5, err_msg=name
        )
    assert_allclose(gre.fittedvalues, gfe.fittedvalues, atol=1e-4)


def test_gre_is_a_mixture_of_mixed_models():
    data = overlapping(gap=2.5, spread=0.6)
    res = gp.GRE.from_formula("y ~ x + (1 | id)", data, membership="educ").fit(2)

    def loglikes(theta):
        slope, levels, sds, sd_e, logit = theta[0], *np.split(theta[1:], [2, 4, 5])
        found = []
        for _, unit in data.groupby("id"):
            odds = logit[0] + logit[1] * unit.educ.iloc[0]
            covs = sds[:, None, None] ** 2 + sd_e**2 * np.eye(len(unit))
            errors = (unit.y - slope * unit.x).to_numpy() - levels[:, None]
            squares = (errors * np.linalg.solve(covs, errors[..., None])[..., 0]).sum(1)
            logs = -(squares + np.linalg.slogdet(2 * np.pi * covs)[1]) / 2
            found.append(logsumexp(logs + np.log(expit([-odds, odds]))))
        return np.array(found)

    prior, levels = res.group_prior, res.group_params["Intercept"]
    spread = np.r_[prior["sd[Intercept]"], prior["sigma_e"][0]]
    theta = np.r_[res.params["x"], levels, spread, res.membership_params.loc[1]]
    assert_allclose(res.llf, loglikes(theta).sum())
    scores = approx_fprime(theta, loglikes, centered=True)
    assert (np.abs(scores.sum(axis=0)) < 1e-3 * np.linalg.norm(scores, axis=0)).all()
    assert_allclose(
        res.posterior_average(lambda c: c["Intercept"]).params,
        res.params["Intercept"],
        atol=1e-4,
    )


@pytest.mark.parametrize("entity_effects", [False, True])
def test_paths_with_slopes_have_the_likelihood_written_out(entity_effects):
    data = overlapping(gap=2).query("t < 2") if entity_effects else overlapping(gap=2)
    formula = "y ~ x + w + (0 + x + C(t) | id)" + " + EntityEffects" * entity_effects
    res = gp.GFE.from_formula(formula, data, time="t", membership="1").fit(2)
    logs = np.log(res.group_probs.mean().to_numpy()) + np.zeros((res.n_units, 1))
    n_free = data.groupby("id").size() - entity_effects
    variance = res.ssr / n_free.sum()
    for group, (slope, *path) in enumerate(res.group_params.to_numpy()):
        errors = data.y - slope * data.x - res.params["w"] * data.w
        errors -= np.array(path)[data.t]
        errors -= entity_effects * errors.groupby(data.id).transform("mean")
        squares = (errors**2).groupby(data.id).sum()
        logs[:, group] -= (
            squares / variance + n_free * np.log(2 * np.pi * variance)
        ) / 2
    assert_allclose(res.llf, logsumexp(logs, axis=1).sum(), rtol=1e-7)
    assert np.isfinite(res.group_bse).all(axis=None)


def test_a_likelihood_of_ones_own_gives_the_built_in_fit():
    class Poisson:
        def loglike(self, data, effects, common):
            mean = np.exp(data.linear_index(effects, common))
            return data.sum_by_unit(stats.poisson.logpmf(data.y, mean))

    data, built_in = fitted("poisson")
    model = gp.GFE.from_formula(SLOPES, data, family=Poisson(), membership="educ")
    res = model.fit(2, n_starts=2)
    assert_allclose(res.llf, built_in.llf)
    for name in ("params", "bse", "group_bse", "membership_params", "membership_bse"):
        assert_allclose(getattr(res, name), getattr(built_in, name), 5e-3, err_msg=name)
    assert_allclose(res.classify(data), res.group_probs, atol=1e-9)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(FAMILIES[:3]))
def test_more_groups_or_terms_never_lower_the_likelihood(seed, family):
    build = partial(gp.GFE.from_formula, SLOPES, overlapping(seed, 40, family=family))
    with quietly():
        constant = build(family=family, membership="1")
        fits = constant.fit(1), constant.fit(2), constant.fit(3)
        described = build(family=family, membership="educ").fit(2)
    assert np.all(np.diff([fit.llf for fit in fits]) > -1e-4)
    assert described.llf > fits[1].llf - 0.05  # a separating term has a penalty


def test_one_group_is_least_squares_and_bic_finds_two():
    data = overlapping(gap=1.5)
    model = gp.GFE.from_formula(SLOPES, data)
    one, groups = model.fit(1, method="mixture"), {"groups": data.id}
    ols = smf.ols("y ~ x + w", data).fit(cov_type="cluster", cov_kwds=groups)
    assert_allclose([one.params, one.bse], [ols.params, ols.bse], rtol=1e-5)
    assert_allclose(one.llf, ols.llf)
    res = model.fit(method="mixture", max_groups=5)
    assert res.n_groups == res.selection.bic.idxmin() == 2
    assert list(res.selection.index) == [1, 2, 3, 4, 5]
    assert_allclose(res.selection.llf[2], model.fit(2, method="mixture").llf)
    assert res.n_starts >= res.n_starts_at_best >= 3


def test_the_default_for_paths_has_shares_that_depend_on_the_regressors():
    data = overlapping(n=300, gap=1.2)
    data["y"] += 0.3 * data.high * data.t + 0.7 * data.high
    data["x"] += 1.0 * data.high  # so the groups explain part of y's rise with x
    model = gp.GFE.from_formula(PATHS, data, time="t")
    res = model.fit(max_groups=2)
    assert "mixture" in str(res.summary()) and "regressors' paths" in flat(
        res.summary()
    )
    assert res.membership_params.columns[1] == "path component 1"
    assert abs(res.membership_params.iloc[1, 1]) > 4 * res.membership_bse.iloc[1, 1]
    assert_allclose(res.classify(data), res.group_probs, atol=1e-9)
    assert_allclose(model.fit(2, method="mixture").params, res.params, rtol=1e-5)
    for name in ("ssr", "classification_loss", "aic", "params_uncorrected", "moments"):
        assert np.nansum(getattr(res, name)) != 0
    # What a mixture cannot honour is still the two-step estimator.
    for options in ({"n_groups": "bic"}, {"cov_type": "robust"}, {"convention": "0.1"}):
        assert "two-step" in str(model.fit(max_groups=2, **options).summary())


def test_a_lagged_outcome_gives_the_shares_only_its_first_value():
    model = gp.GFE.from_formula("y ~ lag(y) + (0 + C(t) | id)", overlapping(), time="t")
    res = model.fit(2, method="mixture")
    assert list(res.membership_params) == ["Intercept", "first lag(y)"]


def test_a_collapsing_variance_is_not_returned():
    data = overlapping(n=40, gap=0.0)
    data.loc[data.id == 0, "y"] = 5.0  # alone in a group, it would have no error
    model = gp.GRE.from_formula("y ~ (1 | id)", data, cov="zero", variance="group")
    with pytest.warns(gp.PanelWarning, match="bear only 1 of the 2 groups"):
        res = model.fit(2, method="mixture")
    assert res.n_groups == 1 and res.group_prior.sigma_e.min() > 0.5
    assert "variance collapsed" in flat(res.summary())


def test_groups_that_copy_others_are_dropped():
    data = pd.DataFrame({"id": np.repeat(range(30), 4), "y": np.tile([0, 1, 1, 2], 30)})
    model = gp.GFE.from_formula("y ~ (1 | id)", data, family="poisson")
    with pytest.warns(gp.PanelWarning, match="bear only 1 of the 3 groups"):
        assert model.fit(3, method="mixture").n_groups == 1


def test_a_lone_unit_and_an_infinite_effect_are_reported():
    data = overlapping(gap=0.0)
    data.loc[data.id == 0, "y"] += 9
    with pytest.warns(gp.PanelWarning, match=r"Group\(s\) 1 rest on one unit"):
        res = gp.GFE.from_formula("y ~ x + (1 | id)", data).fit(2, method="mixture")
    assert res.group_bse.Intercept.isna().tolist() == [False, True]
    data = overlapping(n=200, t=8, family="logit")
    data["y"] = 1 * (data.high & ((data.t < 2) | (data.y == 1)))
    model = gp.GFE.from_formula("y ~ x + (1 | id)", data, family="logit")
    with pytest.warns(gp.PanelWarning, match=r"do not determine .* group\(s\) 0"):
        res = model.fit(2, method="mixture")
    assert np.isnan(res.bse["Intercept"]) and res.bse["x"] < 0.2


@pytest.mark.parametrize("name", ["GFE", "GRE"])
def test_the_bootstrap_has_errors_like_the_sandwich(name):
    data = overlapping(n=250, gap=1.6)
    model = getattr(gp, name).from_formula("y ~ x + (1 | id)", data, membership="educ")
    plain = model.fit(2)
    res = model.fit(2, cov_type="bootstrap", n_boot=40, n_starts=2, n_jobs=1)
    res.save("fit.gp")
    for field in ("bse", "group_bse", "membership_bse"):
        assert_allclose(getattr(gp.load("fit.gp"), field), getattr(plain, field), 0.45)
    assert_allclose(res.get_margeff().bse, res.bse["x"], rtol=1e-6)
    draws = plain.bootstrap(5, lambda fit: fit.membership_params.loc[1, "educ"])
    assert (draws.draws > 0).all(axis=None)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("GFE", {"method": "joint"}, "membership= does not apply to method='joint'"),
        ("GFE", {"groups": "high"}, "groups= does not apply to a mixture"),
        ("GFE", {"iterate": 1}, "iterate="),
        ("GFE", {"xi": 0.5}, "xi="),
        ("GFE", {"bias_correction": "jackknife"}, "bias_correction="),
        ("GFE", {"cov_type": "robust"}, "cov_type='robust'"),
        ("GFE", {"convention": "0.1"}, "convention="),
        ("GFE", {"n_groups": 2, "max_groups": 3}, "max_groups="),
        ("GRE", {"method": "vb"}, "membership= does not apply to method='vb'"),
        ("GRE", {"n_groups": "dp"}, "n_groups='dp'"),
        ("GRE", {"groups": "high"}, "groups="),
        ("GRE", {"concentration": 2.0}, "concentration="),
    ],
)
def test_options_that_a_mixture_would_ignore_are_refused(name, options, cause):
    model = getattr(gp, name).from_formula(SLOPES, overlapping(), membership="educ")
    with pytest.raises(gp.PanelDataError, match=cause):
        model.fit(**options)


def test_a_loaded_mixture_prints_without_its_likelihood():
    data = overlapping(n=40, gap=2)
    model = gp.GFE.from_formula("y ~ x + (1 | id)", data, family=LogisticErrors())
    res = model.fit(2, method="mixture", n_starts=1)
    res.save("fit.gp")
    assert str(gp.load("fit.gp").summary()) == str(res.summary())


def test_the_kernels_refuse_arrays_that_do_not_conform():
    model = gp.GFE.from_formula(PATHS, overlapping(), time="t")
    likelihood = IndexLikelihood(model._design, model._family)
    rows, kernel, units = likelihood._rows, model._family.kernel, likelihood.order
    for change in (
        {"period": rows.period + 1},
        {"starts": rows.starts[:-1]},
        {"counts": rows.counts[1:]},
        {"q": 5},
    ):
        with pytest.raises(ValueError):
            IndexComponents(rows._replace(**change), kernel, 2)
    terms, precisions = np.ones((len(units), 1)), np.zeros(1)
    for shares in (
        LogitShares(terms[1:], precisions, 2, 64),
        LogitShares(terms, precisions, 3, 64),
        LogitShares(terms, precisions, 2, 8),
    ):
        with pytest.raises(ValueError, match="do not match"):
            Pass(likelihood.kernel(2), units, shares)


@pytest.mark.parametrize(
    ("cls", "formula", "assumed"),
    [
        (gp.GFE, "y ~ x + EntityEffects + (0 + C(t) | id)", {}),
        (gp.GRE, "exp(y) ~ x + (0 + C(t) | id)", {"family": "weibull"}),
    ],
)
def test_the_shares_of_paths_are_those_that_classify_uses(cls, formula, assumed):
    data = three_trends(np.random.default_rng(0), n=80, t=4)[0]
    with quietly():
        model = cls.from_formula(formula, data, time="t", **assumed)
        res = model.fit(2, method="mixture", n_starts=2, n_jobs=1)
    assert res.n_groups == 2
    assert_allclose(res.classify(data), res.group_probs, atol=1e-6)
