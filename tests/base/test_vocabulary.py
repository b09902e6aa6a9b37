"""One model gets the same errors and tests from every class that can fit it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import grouppanel as gp
from tests.base.models import MODELS
from tests.storage.saved.cases import OwnNames

FIRMS = gp.datasets.load("grunfeld").sample(frac=0.9, random_state=0)
WAGES = gp.datasets.load("wages").query("nr < 1500")
TERMS = "invest ~ value + capital + I(capital**2 / 1000)"


def figures(res):
    names = res.params.index
    margins = res.get_margeff()
    return {
        "table": [res.params, res.bse, res.pvalues, *res.conf_int().T.to_numpy()],
        "F": res.f_test(list(names[1:3])).pvalue,
        "nlcom": res.nlcom(f"{names[1]} / {names[2]}").conf_int(),
        "margins": [margins.bse, margins.pvalues],
    }


def assert_same_inference(found, expected, rtol):
    expected = figures(expected)
    for key, values in figures(found).items():
        assert_allclose(values, expected[key], rtol, 1e-9, err_msg=key)


def clustered(model, units):
    groups = pd.factorize(units)[0]
    return model.fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
@pytest.mark.parametrize("bar", ["(1 | firm)", "(1 + value | firm)"])
def test_one_random_coefficient_model(bar, cov_type):
    formula = f"{TERMS} + {bar}"
    mixed = gp.MixedCoefREML.from_formula(formula, FIRMS)
    grouped = gp.GRE.from_formula(formula, FIRMS).fit(1, cov_type=cov_type)
    expected = mixed.fit("ml", cov_type=cov_type, tol=1e-12)
    assert grouped.cov_type == expected.cov_type == cov_type
    assert_allclose(figures(grouped)["table"], figures(expected)["table"], 2e-3, 1e-9)
    assert figures(grouped)["F"] == pytest.approx(figures(expected)["F"], 2e-3, 1e-9)


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
def test_least_squares_is_that_of_statsmodels(cov_type):
    ols = smf.ols(TERMS, FIRMS)
    expected = clustered(ols, FIRMS.firm) if cov_type == "cluster" else ols.fit()
    mixed = gp.MixedCoefREML.from_formula(f"{TERMS} + (0 | firm)", FIRMS)
    mixed = mixed.fit(cov_type=cov_type)
    one_group = gp.GFE.from_formula(f"{TERMS} + (1 | firm)", FIRMS)
    assert_same_inference(one_group.fit(1, cov_type=cov_type), mixed, 1e-6)
    assert_allclose(mixed.bse, expected.bse)
    assert_allclose(mixed.pvalues, expected.pvalues, 1e-6)
    assert_allclose(figures(mixed)["F"], expected.f_test("value, capital").pvalue, 1e-6)


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
def test_one_logit(cov_type):
    terms = "union ~ married + lwage"
    glm = smf.logit(terms, WAGES)
    expected = clustered(glm, WAGES.nr) if cov_type == "cluster" else glm.fit()
    formula = f"{terms} + (1 | nr)"
    for model in (
        gp.GFE.from_formula(formula, WAGES, family="logit"),
        gp.GRE.from_formula(formula, WAGES, family="logit", cov="zero"),
    ):
        res = model.fit(1, cov_type=cov_type)
        assert_allclose(res.bse, expected.bse, 1e-4)
        assert_allclose(res.pvalues, expected.pvalues, 1e-3, 1e-9)


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
@pytest.mark.parametrize("method", ["two-step", "fixed-effects"])
def test_workers_and_firms_are_fixed_effects_with_dummies(method, cov_type):
    jobs = gp.datasets.simulate_worker_firm(8, 4, 40, n_periods=3)
    jobs["x"] = np.random.default_rng(0).normal(size=len(jobs))
    formula = "lwage ~ x + (1 | worker) + (1 | firm)"
    model = gp.WorkerFirmGFE.from_formula(formula, jobs, time="year")
    res = model.fit(
        3 if method == "two-step" else "auto", method=method, cov_type=cov_type
    )
    jobs["group"] = jobs.firm.map(res.groups)
    dummies = "lwage ~ x + C(group) + EntityEffects + (0 | worker)"
    expected = gp.MixedCoefREML.from_formula(dummies, jobs).fit(cov_type=cov_type)
    # Every group's effect counts in k here, where the dummies leave out a base level.
    spare = len(jobs) - len(expected.params)
    factor = np.sqrt(spare / (spare - 1)) if cov_type == "cluster" else 1.0
    pairs = [("x", "x")]
    if method == "two-step":
        pairs.append(("firm_effect[2] - firm_effect[0]", "C(group)[T.2]"))
    for ours, theirs in pairs:
        found, wanted = res.t_test(ours), expected.t_test(theirs)
        assert_allclose(found.sd, factor * wanted.sd, 1e-7)
        assert found.df_denom == pytest.approx(wanted.df_denom)


@pytest.mark.parametrize(
    ("old", "new"), [("sandwich", "cluster"), ("hessian", "nonrobust")]
)
def test_the_old_spellings_still_work(old, new):
    model = gp.GRE.from_formula(f"{TERMS} + (1 | firm)", FIRMS)
    assert_same_inference(model.fit(1, cov_type=old), model.fit(1, cov_type=new), 0)


def worker_firm(**options):
    jobs = gp.datasets.simulate_worker_firm(12, 10, 120, n_periods=3)
    jobs["x"] = np.random.default_rng(0).normal(size=len(jobs))
    formula = "lwage ~ x + (1 | worker) + (1 | firm)"
    return gp.WorkerFirmGFE.from_formula(formula, jobs, time="year").fit(3, **options)


def grouped(cls):
    panel = gp.datasets.simulate_grouped_effects(60, n_groups=2, separation=8)
    return lambda **options: cls.from_formula("y ~ x + w + (1 | id)", panel).fit(
        2, **options
    )


@pytest.mark.parametrize(
    "fit",
    [
        gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", WAGES).fit,
        grouped(gp.GFE),
        grouped(gp.GRE),
        worker_firm,
    ],
    ids=["mixed", "gfe", "gre", "workerfirm"],
)
def test_bootstrap_errors_in_every_class(fit):
    res, plain = fit(cov_type="bootstrap", n_boot=40), fit(cov_type="cluster")
    assert res.params.equals(plain.params) and "z" in res.summary_frame()
    assert "bootstrap (40)" in str(res.summary())
    assert_allclose(res.bse, plain.bse, rtol=0.4)
    margins = res.get_margeff()
    assert_allclose(margins.bse, res.bse[margins.bse.index], rtol=1e-4)
    if isinstance(res, gp.GroupedResults):
        assert (res.group_bse > 0.6 * plain.group_bse).all(axis=None)
    res.save("fit.gp")
    assert str(gp.load("fit.gp").summary()) == str(res.summary())


@pytest.mark.parametrize("name", ["gfe", "gre", "quasibayes"])
def test_a_likelihoods_own_names_are_all_in_params(name):
    model = MODELS[f"{name}-likelihood"]
    option = {"loss" if name == "quasibayes" else "family": OwnNames()}
    common = ["x", "w", "log_scale"]
    now, before = (
        model.fit(bars="(1 | id)", convention=c, **option) for c in (None, "0.1")
    )
    assert list(now.params.index) == ["own_Intercept", *common]
    assert before.params.equals(now.params if name == "gfe" else now.params[common])
