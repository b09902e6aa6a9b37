"""The bootstrap test of one group fewer."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.grouping.mixture.simulate import Simulator, check_can_simulate
from tests.common import (
    GROUPED,
    LogisticErrors,
    fit,
    flat,
    panel_of_every_outcome,
    quietly,
)
from tests.grouping.mixtures import SLOPES, overlapping

LEVELS = "y ~ x + (1 | id)"


@pytest.mark.parametrize("name", GROUPED)
def test_real_groups_are_found_by_every_class(name):
    res = fit(name, overlapping(n=60, gap=3), SLOPES, time="t")
    test = res.n_groups_test(19, n_jobs=1)
    assert test.pvalue == 0.05 and test.statistic > 2 * test.draws.max()
    assert "1 against 2 groups" in flat(test.summary())


def test_the_statistic_is_the_likelihood_ratio_and_the_seed_sets_the_draws():
    model = gp.GFE.from_formula(SLOPES, overlapping(n=50), membership="educ")
    with quietly():
        res, smaller = model.fit(3), model.fit(2)
    test = res.n_groups_test(6, n_jobs=1)
    assert_allclose(test.statistic, 2 * (res.llf - smaller.llf), atol=1e-4)
    assert test.draws.tolist() == res.n_groups_test(6, n_jobs=2).draws.tolist()
    assert test.draws.tolist() != res.n_groups_test(6, seed=1).draws.tolist()


def test_without_groups_it_rarely_rejects_where_the_f_test_always_does():
    pvalues = []
    for seed in range(25):
        data = overlapping(seed, n=40, gap=0.0)
        data["y"] *= np.exp(0.5 * np.abs(data.x))  # the errors' variance is not one
        with quietly():
            res = gp.GFE.from_formula("y ~ 0 + x + (0 + x | id)", data).fit(
                2, method="joint", n_starts=2
            )
            pvalues.append(
                [
                    res.n_groups_test(9, n_jobs=1).pvalue,
                    res.f_test("x[0] = x[1]").pvalue,
                ]
            )
    bootstrap, naive = np.transpose(pvalues)
    assert (bootstrap <= 0.1).sum() <= 5 and bootstrap.mean() > 0.4
    assert (naive < 0.05).all()


def simulator(res):
    lag_rows = check_can_simulate(res._design, res.model._family)
    return Simulator(res._design, res._objective, res._working, lag_rows)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("GFE", "y ~ lag(y) + x + (1 | id)", {}),
        ("GFE", "y ~ x + EntityEffects + (0 + x | id)", {}),
        ("GFE", "binary ~ x + (1 | id)", {"family": "probit"}),
        ("GRE", "y ~ x + (1 + x | id)", {}),
        ("GRE", "visits ~ x + (1 | id)", {"family": "poisson", "exposure": "w"}),
        ("GRE", "spell ~ x + (1 | id)", {"family": "weibull"}),
        ("GRE", "spell ~ x + (1 | id)", {"family": "exponential"}),
        ("GRE", "wealth ~ x + (1 | id)", {"family": "pareto", "threshold": 2.0}),
    ],
)
def test_simulated_panels_give_the_fit_back(name, formula, options):
    one = {"n_groups": 1, "method": "mixture"}
    with quietly():
        res = fit(name, panel_of_every_outcome(), formula, fit_options=one, **options)
        rng, model, draws = np.random.default_rng(0), res.model, simulator(res)
        models = (model._create(draws.draw(rng), model._assumptions) for _ in range(25))
        found = np.array([each.fit(**one).params for each in models])
    assert (np.abs(found.mean(axis=0) - res.params) < found.std(axis=0)).all()


def test_a_simulated_lag_is_that_of_the_simulated_outcome():
    model = gp.GFE.from_formula("y ~ lag(y) + (1 | id)", overlapping(), time="t")
    res = model.fit(1, method="mixture")
    old, new = res._design, simulator(res).draw(np.random.default_rng(0))
    follows = np.flatnonzero((np.diff(new.unit) == 0) & (np.diff(new.period) == 1))
    assert (
        new.X[follows + 1, 0].tolist()
        == new.y[follows].tolist()
        != old.y[follows].tolist()
    )
    assert (
        np.delete(new.X, follows + 1).tolist() == np.delete(old.X, follows + 1).tolist()
    )


@pytest.mark.parametrize(
    ("name", "formula", "options", "cause"),
    [
        ("GFE", LEVELS, {"fit_options": {"n_groups": 1}}, "has one group"),
        ("GFE", LEVELS, {"fit_options": {"groups": "kind"}}, "were given"),
        ("GFE", LEVELS, {"family": LogisticErrors()}, "does not say how to draw"),
        ("GFE", "y ~ lag(y):x + (1 | id)", {}, "not a plain lag"),
        (
            "GRE",
            "spell ~ (1 | id)",
            {"family": "weibull", "event": "ended"},
            "censored",
        ),
        ("QuasiBayesGrouped", LEVELS, {"loss": "quantile"}, "needs a likelihood"),
    ],
)
def test_what_cannot_be_tested_is_refused(name, formula, options, cause):
    res = fit(name, panel_of_every_outcome(), formula, **options)
    with pytest.raises(gp.PanelDataError, match=cause):
        res.n_groups_test(5)


def test_simulated_errors_keep_their_skew():
    rng = np.random.default_rng(0)
    data = overlapping(n=400).assign(y=lambda d: d.x + rng.exponential(size=len(d)))
    with quietly():
        res = gp.GFE.from_formula("y ~ x + (1 | id)", data).fit(1, method="mixture")
    new = simulator(res).draw(rng)
    errors = pd.Series(new.y - new.X[:, 0])
    assert errors.skew() == pytest.approx(res.resid.skew(), rel=0.1)
    assert np.mean((errors > 0) != (res.resid.to_numpy() > 0)) > 0.2
