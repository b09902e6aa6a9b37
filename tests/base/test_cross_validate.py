"""Forecasts of each unit's last periods, against the same done by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import grouppanel as gp
from tests.base.models import MODELS
from tests.common import CLASSES, clean_panel, fit, panel_of_every_outcome, quietly

# Each of these terms would bring the held-out rows in, were it not computed again.
FORMULA = "y ~ lag(y) + scale(x) + unit_mean(w) + I(w - w.max()) + (1 | id)"


def unbalanced():
    data = clean_panel()
    return data[data.year <= 2002 + data.id % 5].sample(frac=1, random_state=0)


def split(data, holdout, spare):
    """Hold out the last rows of the units that have more than `spare` others."""
    years = data.groupby("id").year
    is_late = years.rank(ascending=False) <= holdout
    is_held_out = is_late & (years.transform("size") > holdout + spare)
    return data[~is_held_out], data[is_held_out]


@pytest.mark.parametrize("holdout", [1, 2])
def test_rmse_is_that_of_refits_on_the_earlier_rows(holdout):
    data = unbalanced()
    early, late = split(data, holdout, spare=1)
    with quietly():
        table = gp.cross_validate({n: fit(n, data, FORMULA) for n in CLASSES}, holdout)
        errors = [late.y - fit(name, early, FORMULA).predict(late) for name in CLASSES]
    assert list(table.index) == CLASSES and (table.nobs == len(late)).all()
    assert_allclose(table.rmse, np.sqrt(np.mean(np.square(errors), axis=1)), rtol=1e-6)
    gaps = (errors[0] ** 2 - table.rmse.iloc[0] ** 2).groupby(late.id).sum()
    error = np.sqrt((gaps**2).sum() * len(gaps) / (len(gaps) - 1)) / len(late)
    assert_allclose(table.rmse_se.iloc[0], error / (2 * table.rmse.iloc[0]))
    assert table.rmse_gap_se[table.rmse.idxmin()] == 0
    assert (table.log_score_gap_se < 1.2 * table.log_score_se).all()


def test_log_scores_are_the_predictive_densities():
    data, formula = clean_panel(), "y ~ x + (1 + x | id)"
    early, late = split(data, 1, spare=0)
    mixed = fit("MixedCoefREML", early, formula).predict_interval(late)
    gfe = fit("GFE", early, formula)
    soft = fit("GFE", early, formula, membership="1")
    means = soft.group_params.Intercept.to_numpy() + np.outer(
        late.x, soft.group_params.x
    )
    densities = stats.norm.pdf(
        late.y.to_numpy()[:, None], means, np.sqrt(soft.ssr / 200)
    )
    gre = fit("GRE", early, "y ~ x + (1 | id)")
    expected = [
        stats.norm.logpdf(late.y, mixed.predicted, mixed.std_err),
        stats.norm.logpdf(late.y, gfe.predict(late), np.sqrt(gfe.ssr / 196)),
        np.log((densities * soft.group_probs).sum(axis=1)),
        stats.norm.logpdf(
            late.y, gre.predict(late), np.sqrt(gre.scale + gre.unit_bse.Intercept**2)
        ),
    ]
    fits = [fit(name, data, formula) for name in ("MixedCoefREML", "GFE")]
    fits += [
        fit("GFE", data, formula, membership="1"),
        fit("GRE", data, "y ~ x + (1 | id)"),
    ]
    assert_allclose(gp.cross_validate(fits).log_score, np.mean(expected, axis=1), 1e-6)


@pytest.mark.parametrize(
    ("name", "key"),
    [("GFE", "family"), ("GRE", "family"), ("QuasiBayesGrouped", "loss")],
)
def test_a_binary_log_score_is_that_of_the_predicted_probability(name, key):
    data, formula = panel_of_every_outcome(), "binary ~ x + (1 | id)"
    early, late = split(data, 1, spare=0)
    with quietly():
        chance = fit(name, early, formula, **{key: "logit"}).predict(late)
        table = gp.cross_validate([fit(name, data, formula, **{key: "logit"})])
    expected = stats.bernoulli.logpmf(late.binary, chance).mean()
    assert_allclose(table.log_score, expected, rtol=5e-3)


def test_counts_and_durations_under_a_gamma_prior_have_their_closed_forms():
    data = panel_of_every_outcome()
    early, late = split(data, 1, spare=0)
    one = {"fit_options": {"n_groups": 1}}
    counts = {"formula": "visits ~ (1 | id)", "family": "poisson"} | one
    shape, rate = fit("GRE", early, **counts).group_prior.iloc[0]
    events = shape + early.groupby("id").visits.sum().to_numpy()
    expected = stats.nbinom.logpmf(late.visits, events, (rate + 5) / (rate + 6)).mean()
    assert_allclose(
        gp.cross_validate([fit("GRE", data, **counts)]).log_score, expected, 2e-3
    )

    spells = {
        "formula": "spell ~ (1 | id)",
        "family": "exponential",
        "event": "ended",
    } | one
    shape, rate = fit("GRE", early, **spells).group_prior.iloc[0]
    totals = early.groupby("id")[["ended", "spell"]].sum()
    lomax = stats.lomax(
        shape + totals.ended.to_numpy(), scale=rate + totals.spell.to_numpy()
    )
    expected = np.where(late.ended, lomax.logpdf(late.spell), lomax.logsf(late.spell))
    found = gp.cross_validate([fit("GRE", data, **spells)]).log_score
    assert_allclose(found, expected.mean(), rtol=0.02)


@pytest.mark.parametrize(
    "effects", ["C(year) + (1 | id)", "TimeEffects + (1 | id)", "(0 + C(year) | id)"]
)
def test_an_unseen_period_has_the_effects_of_the_last(effects):
    data, formula = clean_panel(), f"y ~ x + {effects}"
    early, late = split(data, 1, spare=0)
    errors = late.y - fit("GFE", early, formula).predict(late.assign(year=2005))
    found = gp.cross_validate([fit("GFE", data, formula)])
    assert_allclose(found.rmse, np.sqrt(np.mean(errors**2)))


def test_an_ar1_carries_its_effect_on():
    data, options = (
        clean_panel(),
        {"cov": "ar1", "mean": "constant", "fit_options": {"n_groups": 1}},
    )
    early, late = split(data, 2, spare=0)
    refit = fit("GRE", early, "y ~ (0 + C(year) | id)", **options)
    rho, sigma_v, sigma_e = refit.group_prior.iloc[0]
    cov = (
        sigma_v**2 / (1 - rho**2) * rho ** np.abs(np.subtract.outer(range(6), range(6)))
    )
    cov += sigma_e**2 * np.eye(6)
    gain, mean = np.linalg.solve(cov[:4, :4], cov[:4, 4:]), refit.params["Intercept"]
    means = mean + (early.y.to_numpy().reshape(-1, 4) - mean) @ gain
    deviations = np.sqrt((cov[4:, 4:] - cov[4:, :4] @ gain).diagonal())
    expected = stats.norm.logpdf(late.y.to_numpy().reshape(-1, 2), means, deviations)
    found = gp.cross_validate(
        [fit("GRE", data, "y ~ (0 + C(year) | id)", **options)], 2
    )
    assert_allclose(found.log_score, expected.mean(), rtol=1e-5)


@pytest.mark.parametrize("model", [name for name in MODELS if "workerfirm" not in name])
def test_every_model_is_scored_and_a_loaded_one_alike(model):
    res = MODELS[model].fit()
    res.save("fit.gp")
    with quietly():
        fits = [res] if MODELS[model].likelihood else [res, gp.load("fit.gp")]
        table = gp.cross_validate(fits, n_jobs=1)
    assert table.rmse.nunique() == 1 and table.rmse.iloc[0] > 0
    has_density = not (MODELS[model].likelihood or "quantile" in model)
    assert table.log_score.notna().all() == has_density


def test_what_cannot_be_compared_is_refused():
    data = clean_panel()
    res = fit("GFE", data)
    for other in (
        fit("GFE", data[1:]),
        fit("GFE", data.assign(y=-data.y)),
        fit("GFE", data, "w ~ (1 | id)"),
    ):
        with pytest.raises(gp.PanelDataError, match="same outcome and units"):
            gp.cross_validate([res, other])
    with pytest.raises(gp.PanelDataError, match="holdout=6"):
        gp.cross_validate([res], 6)
    with pytest.raises(gp.PanelDataError, match="not a fitted model"):
        gp.cross_validate([res.get_margeff()])
    with pytest.raises(gp.PanelDataError, match="WorkerFirmGFE"):
        gp.cross_validate([MODELS["workerfirm"].fit()])
    with pytest.warns(gp.PanelWarning, match="Without time="):
        untimed = gp.cross_validate([fit("GFE", data, time=None)])
    assert_allclose(untimed, gp.cross_validate([res]))
