"""The three kinds of standard error, and their independence of the working units."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import grouppanel as gp
from grouppanel.gre.solver import likelihood
from tests.common import flat, quietly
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


def two_kinds(seed, gap):
    """Two groups that differ in their error variance, and so are worth finding."""
    rng, unit = np.random.default_rng(seed), np.repeat(np.arange(200), 6)
    is_wild, x = unit % 2, rng.normal(size=1200)
    y = x + gap * is_wild + (1 + 3 * is_wild) * rng.normal(size=1200)
    return {"id": unit, "x": x, "y": y}


def test_the_defaults_errors_allow_for_the_classification():
    def fits(seed):
        options = {"variance": "group", "correlated": False}
        model = gp.GRE.from_formula("y ~ x + (1 | id)", two_kinds(seed, 2), **options)
        return [
            model.fit(n, max_groups=2, n_starts=3, n_jobs=1) for n in ("auto", "icl")
        ]

    default, named = fits(0)
    assert default.n_groups == 2 and default.params.equals(named.params)
    assert (default.group_bse > named.group_bse).all(axis=None)
    assert "allow for units that may be in another group" in flat(default.summary())
    assert "treat the groups as known" in flat(named.summary())
    assert (default.n_starts, default.n_starts_at_best) == (3, 3)


def test_the_missing_information_is_how_the_mixtures_hessian_differs():
    model = gp.GRE.from_formula("y ~ x + (1 | id)", two_kinds(0, 2), variance="group")
    influence = model.fit(2, n_starts=3)._influence
    units, size = influence.objective.units, len(influence.point)

    def logs(point):
        return influence.objective.compiled(2).log_weights(influence._vector(point))

    chances = influence.objective.probabilities(influence.working, units)

    def excess(point):
        """The mixture's log-likelihood, less its bound at these chances."""
        return np.logaddexp(*logs(point).T).sum() - np.sum(chances * logs(point))

    free = np.flatnonzero(influence._scales > 0)
    direction = np.zeros(size)
    direction[free] = 1e-4 * influence._scales[free] * np.cos(free)
    values = [excess(influence.point + sign * direction) for sign in (1, 0, -1)]
    curvature = direction @ influence._missing_information()[0] @ direction
    assert np.dot(values, [1, -2, 1]) == pytest.approx(curvature, rel=1e-3)


def test_a_default_that_depends_on_the_seed_says_so():
    # Three diets of a few rats: the groups and the diets can stand in for each other.
    rng, rat = np.random.default_rng(3), np.repeat(np.arange(16), 8)
    diet = np.searchsorted([8, 12], rat, side="right")
    level = 3.0 * diet + rng.standard_t(1, size=16).clip(-6, 6)[rat]
    x = np.tile(np.arange(8.0), 16)
    y = level + (1 + 0.2 * rng.normal(size=16)[rat]) * x + 0.1 * rng.normal(size=128)
    data = {"id": rat, "x": x, "diet": diet, "y": y}
    model = gp.GRE.from_formula("y ~ x * C(diet) + (1 + x | id)", data)
    with quietly():
        fits = [model.fit(seed=seed, n_jobs=1) for seed in range(3)]
    assert np.ptp([fit.params / fits[0].bse for fit in fits], axis=0).max() > 0.3
    assert all("may depend on the seed" in flat(fit.summary()) for fit in fits)
