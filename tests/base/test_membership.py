"""Who belongs, why and how surely: the same in GFE, GRE and QuasiBayesGrouped."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import entr, log_softmax, polygamma, softmax

import grouppanel as gp
from tests.common import GROUPED, fit, flat, quietly
from tests.grouping import mixtures
from tests.grouping.mixtures import SLOPES, overlapping

DATA = overlapping(gap=1.3)
CHAINS = {"learning_rate": 0.78, "draws": 600}


def fit_with(name, data=DATA, formula=SLOPES, fit_options=None, **options):
    chosen = (CHAINS if name == "QuasiBayesGrouped" else {}) | (fit_options or {})
    return fit(name, data, formula, time="t", fit_options=chosen, **options)


@cache
def described(name):
    return fit_with(name, membership="educ")


@pytest.mark.parametrize("name", GROUPED)
def test_membership_finds_the_characteristic_and_prints_it(name):
    res = described(name)
    params, errors = res.membership_params, res.membership_bse
    assert list(params.columns) == ["Intercept", "educ"] and list(params.index) == [
        0,
        1,
    ]
    assert (params.loc[0] == 0).all() and (errors.loc[0] == 0).all()
    assert abs(params.educ[1] - 0.5) < 2 * errors.educ[1] < 0.4
    text, chances = flat(res.summary()), res.group_probs
    entropy = 1 - entr(chances).sum(axis=1).mean() / np.log(2)
    surest = chances[0][res.groups == 0].mean()
    assert f"Classification (entropy {entropy:.3f})" in text and f"{surest:.4f}" in text
    assert f"1, educ {params.educ[1]:.4f} {errors.educ[1]:.4f}" in text
    assert name in gp.compare([res]).as_text()


def test_the_sampler_agrees_with_maximum_likelihood_in_a_large_panel():
    found, expected = described("QuasiBayesGrouped"), described("GFE")
    gaps = (found.membership_params - expected.membership_params).abs()
    assert (gaps <= 0.4 * expected.membership_bse).all(axis=None)
    assert_allclose(found.membership_bse, expected.membership_bse, rtol=0.25)


def test_the_sampler_has_the_logits_posterior_given_the_groups():
    data = overlapping(n=14, gap=3)
    res = fit_with(
        "QuasiBayesGrouped",
        data,
        membership="educ",
        groups="high",
        fit_options={"draws": 8000},
    )
    units = data.groupby("id").first()
    z = (units.educ - units.educ.mean()) / units.educ.std(ddof=0)
    grid = np.linspace(-6, 6, 121), np.linspace(-12, 12, 241)
    level, slope = np.array(list(itertools.product(*grid))).T
    odds = level[:, None] + slope[:, None] * z.to_numpy()
    logs = stats.logistic.logcdf(odds * (2 * units.high.to_numpy() - 1)).sum(axis=1)
    weights = softmax(logs - level**2 / (4 * polygamma(1, 1)) - slope**2 / 50)
    slope /= units.educ.std(ddof=0)
    mean = weights @ slope
    deviation = np.sqrt(weights @ (slope - mean) ** 2)
    assert abs(res.membership_params.educ[1] - mean) < 0.06 * deviation
    assert_allclose(res.membership_bse.educ[1], deviation, rtol=0.06)


def test_the_sampler_counts_the_groups_first_and_calibrates_the_logit():
    model = gp.QuasiBayesGrouped.from_formula(
        SLOPES, overlapping(gap=2), membership="educ", correlated=False
    )
    with quietly():
        res = model.fit(draws=300, burn=100, n_boot=12, max_groups=4, n_jobs=1)
    assert res.n_groups == 2 and "in a first run" in flat(res.summary())
    assert 0.08 < res.membership_bse.educ[1] < 0.25
    assert "membership: educ[1]" in res.diagnostics.index


@pytest.mark.parametrize("name", GROUPED)
def test_constant_shares_are_the_log_odds_of_the_sizes(name):
    res = fit_with(name, membership="1")
    shares = res.group_probs.mean()
    assert_allclose(
        res.membership_params.Intercept, np.log(shares / shares[0]), atol=0.01
    )


@pytest.mark.parametrize("name", GROUPED)
@pytest.mark.parametrize(
    ("membership", "cause"),
    [
        ("educ + x", r"term x changes within a unit.*unit_mean"),
        ("0 + educ", "always has an intercept"),
        ("edu", "educ"),
        (["educ"], "must be terms such as"),
    ],
)
def test_bad_terms_are_refused(name, membership, cause):
    with pytest.raises(gp.PanelDataError, match=cause):
        getattr(gp, name).from_formula(SLOPES, DATA, membership=membership)


def test_collinear_terms_are_dropped_and_missing_ones_drop_their_rows():
    with pytest.warns(gp.PanelWarning, match=r"membership=.*I\(2 \* educ\)"):
        res = fit_with("GFE", membership="educ + I(2 * educ)")
    assert_allclose(res.membership_params, described("GFE").membership_params, 1e-4)
    assert_allclose(res.classify(DATA), res.group_probs, atol=1e-9)
    with pytest.warns(gp.PanelWarning, match="no complete row"):
        res = fit_with(
            "GFE", DATA.assign(educ=DATA.educ.where(DATA.id > 0)), membership="educ"
        )
    assert res.n_units == 119


@pytest.mark.parametrize("name", GROUPED)
def test_separation_names_the_term(name):
    data = overlapping(gap=4)
    data["rare"] = 1 * (data.high & (data.id % 3 == 0))
    with pytest.warns(gp.PanelWarning, match="Separation .* values of rare a group"):
        res = fit_with(name, data, membership="educ + rare")
    assert 2 < res.membership_params.rare[1] < 25 and "Separation" in flat(
        res.summary()
    )


def test_a_fit_with_hard_groups_says_what_gives_shares():
    with pytest.raises(AttributeError, match="method='mixture'"):
        _ = fit_with("GFE").membership_params


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("GFE", {}),
        ("GFE", {"membership": "educ + unit_mean(x)"}),
        ("GFE", {"formula": "y ~ x + EntityEffects + (0 + x | id)", "membership": "1"}),
        ("GRE", {}),
        ("GRE", {"fit_options": {"method": "vb"}}),
        ("GRE", {"membership": "educ", "correlated": True}),
        ("GRE", {"formula": "y ~ lag(y) + (1 | id)", "correlated": True}),
        ("QuasiBayesGrouped", {}),
        ("QuasiBayesGrouped", {"membership": "educ", "correlated": True}),
        ("QuasiBayesGrouped", {"loss": "gmm", "instruments": "x + w"}),
    ],
)
def test_units_under_new_names_are_classified_as_they_were_fitted(name, options):
    with quietly():
        res = fit_with(name, **options)
    copies = DATA.query("id < 9").assign(id=lambda d: d.id + 1000)
    found = res.classify(copies.sample(frac=1, random_state=0))
    assert list(found.index) == list(range(1000, 1009))
    tolerance = 0.06 if name == "QuasiBayesGrouped" else 1e-7
    assert_allclose(found, res.group_probs[:9], atol=tolerance)
    assert_allclose(res.classify(copies.query("id == 1003")), found[3:4], atol=1e-7)


def test_a_unit_without_outcomes_has_its_shares_and_one_without_terms_none():
    res = described("GFE")
    units = pd.DataFrame({"id": ["a", "b", "c"], "educ": [9.0, 15.0, np.nan]})
    logit = res.membership_params
    odds = logit.Intercept.to_numpy() + np.outer(units.educ, logit.educ)
    assert_allclose(res.classify(units), softmax(odds, axis=1))
    assert_allclose(
        res.classify(units.assign(y=np.nan, x=0, w=0)), softmax(odds, axis=1)
    )
    with pytest.raises(gp.PanelDataError, match="changes within a unit"):
        res.classify(units.assign(id="a"))
    with pytest.raises(gp.PanelDataError, match="'id'"):
        res.classify(units.drop(columns="id"))
    with pytest.raises(gp.PanelDataError, match="'y'"):
        fit_with("GFE").classify(DATA.drop(columns="y"))
    counts = fit_with("GFE", overlapping(family="poisson"), family="poisson")
    with pytest.raises(gp.PanelDataError, match="cannot be negative"):
        counts.classify(DATA)


def test_a_new_unit_is_predicted_from_its_terms_and_its_earlier_rows():
    res, new = described("GFE"), DATA.query("id == 5").assign(id=-1)
    theta = mixtures.theta_of(res, "gaussian")
    by_group = [
        level + slope * new.x + theta[0] * new.w
        for level, slope in theta[1:5].reshape(2, 2)
    ]
    prior = log_softmax([0, theta[5] + theta[6] * new.educ.iloc[0]])
    logs = [
        prior,
        *(
            mixtures.log_weights(new[:n], "gaussian", theta)[0]
            for n in range(1, len(new))
        ),
    ]
    expected = (softmax(logs, axis=1) * np.transpose(by_group)).sum(axis=1)
    assert_allclose(res.predict(new[::-1])[::-1], expected)
    assert_allclose(res.predict(new.drop(columns="y")), np.exp(prior) @ by_group)
    assert_allclose(res.predict(new.drop(columns="id")), np.exp(prior) @ by_group)
    with pytest.warns(gp.PanelWarning, match="new units lack educ"):
        found = res.predict(new.drop(columns="educ"))
    assert_allclose(found, res.group_probs.mean() @ np.array(by_group))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("GRE", {"membership": "educ", "correlated": True}),
        ("GRE", {"membership": "1", "family": "poisson"}),
        ("GFE", {"membership": "1", "formula": "y ~ x + EntityEffects + (0 + x | id)"}),
        ("QuasiBayesGrouped", {"membership": "educ"}),
    ],
)
def test_after_all_its_rows_a_new_unit_is_predicted_as_a_known_one(name, options):
    data = overlapping(gap=1.3, spread=0.5, family=options.get("family", "gaussian"))
    with quietly():
        res = fit_with(name, data, **{"formula": "y ~ x + (1 | id)"} | options)
    rows = data.query("id < 4")
    later = rows.groupby("id").tail(1).assign(t=9, y=np.nan, x=0.7)
    both = pd.concat([rows, later], ignore_index=True).assign(id=lambda d: -1 - d.id)
    tolerance = 0.06 if name == "QuasiBayesGrouped" else 1e-6
    assert_allclose(res.predict(both)[-4:], res.predict(later), atol=tolerance)


def test_a_released_estimator_still_gives_new_units_the_average():
    res, new = fit_with("GRE"), DATA.query("id == 5").assign(id=-1)
    assert res.predict(new).equals(res.predict(new.drop(columns="y")))


@pytest.mark.parametrize("statistic", ["mean", "median", "std"])
def test_group_summary_weights_by_the_probabilities(statistic):
    known = fit_with("GFE", fit_options={"groups": "high"})
    weighted = known.group_summary(["educ", "w"], statistic, weighted=True)
    assert_allclose(weighted, known.group_summary(["educ", "w"], statistic))
    res, educ = described("GFE"), DATA.groupby("id").educ.first()
    expected = educ @ res.group_probs / res.group_probs.sum()
    assert_allclose(res.group_summary("educ", weighted=True).educ, expected)


@pytest.mark.parametrize("name", GROUPED)
def test_comparing_estimated_groups_warns_and_names_the_test(name):
    res = described(name)
    for test in (res.t_test, res.f_test, res.wald_test):
        with pytest.warns(gp.PanelWarning, match="cannot show .* n_groups_test"):
            test("x[0] = x[1]")
    with pytest.warns(gp.PanelWarning, match="n_groups_test"):
        res.nlcom("x[1] / x[0]")


@pytest.mark.filterwarnings("error")
def test_other_hypotheses_and_known_groups_need_no_warning():
    assert described("GFE").f_test("x[0] = 0, x[1] = w").pvalue < 0.05
    known = gp.GFE.from_formula(SLOPES, DATA).fit(groups="high")
    assert known.f_test("x[0] = x[1]").pvalue < 0.01
