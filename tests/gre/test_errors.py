"""The three kinds of standard error, and their independence of the working units."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import grouppanel as gp
from grouppanel.gre.solver import likelihood
from tests.figures import numbers, read_all
from tests.gre import twins
from tests.gre.panels import PATHS, SLOPES, fit, outcomes, parameters

INTERCEPTS = "y ~ w + (1 | id)"
INVESTMENT = "invest ~ value + capital + (1 + value | firm)"


@pytest.fixture(scope="module")
def grunfeld():
    return gp.GRE.from_formula(INVESTMENT, gp.datasets.load("grunfeld"))


@pytest.mark.parametrize("cov_type", ["cluster", "nonrobust"])
def test_one_group_has_the_errors_of_generalised_least_squares(grunfeld, cov_type):
    res = grunfeld.fit(1, cov_type=cov_type)
    theta, (mean,), (cov,), (variance,) = parameters(res)
    information, scores = 0.0, []
    for y, X, Z in twins.units_of(res._design):
        columns = np.hstack([Z, X])
        solved = np.linalg.solve(Z @ cov @ Z.T + variance * np.eye(len(y)), columns)
        information += columns.T @ solved
        scores.append((y - X @ theta - Z @ mean) @ solved)
    expected, reference = np.linalg.inv(information), stats.norm
    if cov_type == "cluster":
        n_units, influence = res.n_units, scores @ expected
        factor = n_units / (n_units - 1) * (res.nobs - 1) / (res.nobs - 3)
        expected, reference = factor * influence.T @ influence, stats.t(n_units - 1)
    assert_allclose(res.cov_params(), expected, rtol=1e-5)
    assert_allclose(res.pvalues, 2 * reference.sf(np.abs(res.tvalues)))


def test_one_group_has_the_errors_of_the_mixed_model(grunfeld):
    mixed = gp.MixedCoefREML.from_formula(INVESTMENT, gp.datasets.load("grunfeld"))
    ours, theirs = grunfeld.fit(1), mixed.fit(method="ml", cov_type="cluster")
    assert_allclose(ours.bse, theirs.bse, rtol=1e-5)
    assert_allclose(ours.pvalues, theirs.pvalues, atol=1e-5)


def test_a_linear_terms_marginal_effect_is_its_row_of_the_table(grunfeld):
    two_groups = fit(SLOPES, gp.datasets.simulate_grouped_effects(60, 5, 2))
    for res in grunfeld.fit(1), two_groups:
        margins = res.get_margeff().summary_frame()
        assert_allclose(margins, res.summary_frame().loc[margins.index], rtol=1e-4)
    res = grunfeld.fit(1, cov_type="nonrobust")
    assert res.get_margeff().bse["capital"] == pytest.approx(res.bse["capital"], 1e-6)


@pytest.mark.parametrize(
    ("old", "new"), [("sandwich", "cluster"), ("hessian", "nonrobust")]
)
def test_the_old_spellings_still_work(grunfeld, old, new):
    assert grunfeld.fit(1, cov_type=old).bse.equals(grunfeld.fit(1, cov_type=new).bse)


@pytest.mark.parametrize("how", [{"n_groups": 2, "n_starts": 2}, {"groups": "group"}])
def test_the_bootstrap_serves_coefficients_groups_and_averages(tmp_path, how):
    panel = gp.datasets.simulate_grouped_effects(100, 6, 2, separation=6.0)
    model = gp.GRE.from_formula(SLOPES, panel)
    res = model.fit(cov_type="bootstrap", n_boot=120, n_jobs=1, **how)
    clustered = model.fit(**how)
    assert res.params.equals(clustered.params)
    assert_allclose(res.bse, clustered.bse, rtol=0.3)
    assert_allclose(res.group_bse, clustered.group_bse, rtol=0.3)
    assert "bootstrap (120)" in str(res.summary())

    res.save(tmp_path / "fit")
    loaded = gp.load(tmp_path / "fit")
    average = loaded.posterior_average(lambda c, d: {"x": c["x"], "w": c["w"]}, draws=2)
    for other in average, loaded.get_margeff():
        assert_allclose(other.bse, res.bse[["x", "w"]], rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "how"),
    [
        (SLOPES, {"variance": "group"}, {}),
        (SLOPES, {}, {"method": "vb"}),
        (PATHS, {"cov": "ar1"}, {}),
        (PATHS, {"cov": "iid"}, {"convention": "0.1"}),
        (SLOPES, {"family": "logit"}, {"n_points": 3}),
        (INTERCEPTS, {"family": "weibull", "event": "ended"}, {}),
    ],
)
def test_other_working_units_move_no_loaded_figure(
    tmp_path, monkeypatch, formula, options, how
):
    panel = outcomes(options.get("family", "gaussian"), 40, 4)
    res = fit(formula, panel, 2, how, time="time", **options)
    res.save(tmp_path / "fit")
    expected, usual = read_all(res, panel[:3]), likelihood.column_scaling

    def rescaled(design, assumptions):
        scaling = usual(design, assumptions)
        factors = np.where(scaling.anchor == np.arange(len(scaling.scale)), 1.0, 3.0)
        factors[-1] = 0.5 if assumptions.family.is_least_squares else 1.0
        return replace(scaling, scale=factors * scaling.scale)

    monkeypatch.setattr(likelihood, "column_scaling", rescaled)
    loaded = gp.load(tmp_path / "fit")
    assert not np.allclose(loaded._likelihood.scale.basis, res._likelihood.scale.basis)
    for name, figure in read_all(loaded, panel[:3]).items():
        assert_allclose(
            numbers(figure), numbers(expected[name]), 1e-5, 1e-9, err_msg=name
        )


def test_exposure_is_an_offset_in_a_family_that_has_none():
    panel = outcomes("gaussian").assign(
        size=lambda d: 1 + d.time, log=lambda d: np.log1p(d.time)
    )
    with pytest.warns(gp.PanelWarning, match="offset="):
        res = fit(SLOPES, panel, exposure="size")
    assert_allclose(res.params, fit(SLOPES, panel, offset="log").params)
