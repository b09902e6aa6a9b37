"""Standard errors, posterior averages, predictions, densities and persistence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import grouppanel as gp
from grouppanel.gre import predict
from tests.gre import twins
from tests.gre.panels import EARNINGS, PATHS, SLOPES, fit, outcomes, parameters
from tests.replications.adusumilli_checks import coverage

INTERCEPTS = "y ~ w + (1 | id)"


@pytest.fixture(scope="module")
def slopes():
    return fit(SLOPES, outcomes("gaussian", 100))


@pytest.fixture(scope="module")
def earnings():
    panel = gp.datasets.simulate_earnings(400)
    return fit("y ~ time + (0 + C(time) | id)", panel, 3, **EARNINGS)


@pytest.mark.parametrize("convention", [None, "0.1"])
def test_the_sandwich_and_a_posterior_average_match_stacked_equations(convention):
    panel = gp.datasets.simulate_grouped_effects(60, 5, 2, separation=6.0)
    res = fit("y ~ w + (1 | id)", panel, 2, {"convention": convention})
    units, groups = twins.units_of(res._design), res.groups.to_numpy()
    theta, means, covs, variances = parameters(res)
    vector = np.concatenate([theta, means[:, 0], covs[:, 0, 0], variances[:1]])

    def for_each_unit(function, v):
        priors = [(v[1 + g : 2 + g], v[3 + g].reshape(1, 1), v[5]) for g in groups]
        return [function(u, v[:1], *p) for u, p in zip(units, priors, strict=True)]

    def loglikes(v):
        return np.array(for_each_unit(twins.gaussian_loglike, v))

    def averaged(v):
        found = for_each_unit(twins.gaussian_posterior, v)
        return np.array([v[0] * (mean[0] ** 2 + cov[0, 0]) for mean, cov in found])

    information, factor = -approx_hess(vector, lambda v: loglikes(v).sum()), 1.0
    if convention is None:
        information[:3, 3:] = information[3:, :3] = 0.0
        factor = np.sqrt(60 / 59 * 299 / 297)
    scores = approx_fprime(vector, loglikes, centered=True)
    influence = scores @ np.linalg.inv(information)
    errors = factor * np.linalg.norm(influence, axis=0)
    assert_allclose([res.bse["w"], *res.group_bse["Intercept"]], errors[:3], rtol=1e-3)

    average = res.posterior_average(lambda coef: coef["w"] * coef["Intercept"] ** 2)
    values = averaged(vector)
    slope = approx_fprime(vector, averaged, centered=True).mean(axis=0)
    error = factor * np.linalg.norm((values - values.mean()) / 60 + influence @ slope)
    assert average.params.iloc[0] == pytest.approx(values.mean())
    assert average.bse.iloc[0] == pytest.approx(error, 1e-3)


@pytest.mark.parametrize("method", ["eamp", "vb"])
def test_three_routes_to_an_average_coefficient_agree(method):
    panel = gp.datasets.simulate_grouped_effects(150, n_groups=2)
    res = fit(SLOPES, panel, 2, {"method": method})
    average = res.posterior_average(lambda c: {"x": c["x"], "w": c["w"]}, draws=2)
    for other in (average, res.get_margeff()):
        assert_allclose(other.params, res.params[["x", "w"]], atol=1e-3)
        assert_allclose(other.bse, res.bse[["x", "w"]], rtol=0.01)


def test_intervals_cover():
    for share in coverage("poisson", 50, n_units=100).values():
        assert share > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 50)


def test_the_share_with_a_positive_effect(slopes):
    share = slopes.posterior_average(lambda coef: {"positive": coef["x"] > 0})
    exact = stats.norm.cdf(slopes.unit_params["x"] / slopes.unit_bse["x"]).mean()
    assert share.params["positive"] == pytest.approx(exact, abs=0.002)


@pytest.mark.parametrize(
    ("formula", "options", "mean"),
    [
        (INTERCEPTS, {"family": "logit"}, special.expit),
        (INTERCEPTS, {"family": "poisson"}, np.exp),
        (INTERCEPTS, {"family": "poisson", "prior": "normal"}, np.exp),
        (INTERCEPTS, {"family": "exponential"}, lambda index: np.exp(-index)),
        (PATHS, {"family": "poisson", "cov": "iid"}, np.exp),
        (PATHS, {"cov": "ar1"}, lambda index: index),
    ],
)
def test_fitted_values_are_posterior_averages(formula, options, mean):
    panel = outcomes(
        options.get("family", "gaussian"), 40, 4 if formula == PATHS else 8
    )
    res = fit(formula, panel, 1, time="time", **options)
    effect = "effect" if formula == PATHS else "Intercept"
    average = res.posterior_average(lambda c, d: mean(c[effect] + c["w"] * d["w"]), 128)
    by_unit = res.fittedvalues.groupby(panel.id).mean()
    assert average.params.iloc[0] == pytest.approx(by_unit.mean(), 5e-3)
    shuffled = panel.sample(frac=1, random_state=0)
    assert_allclose(res.predict(shuffled).sort_index(), res.fittedvalues)


def test_logit_margins_and_new_units_integrate_over_the_effect():
    panel = outcomes("logit", 80, 10)
    res = fit("y ~ x + (1 | id)", panel, 1, family="logit")

    def slope(coef, data):
        return coef["x"] * stats.logistic.pdf(coef["Intercept"] + coef["x"] * data["x"])

    rows = panel.groupby("id").size().to_numpy()

    def weighted(coef, data):
        return slope(coef, data) * np.repeat(rows, rows) / rows.mean()

    margins, average = res.get_margeff(), res.posterior_average(weighted)
    assert margins.params["x"] == pytest.approx(average.params.iloc[0], 5e-3)
    assert margins.bse["x"] == pytest.approx(average.bse.iloc[0], 0.02)

    prior = stats.norm(res.params["Intercept"], res.group_prior.iloc[0, 0])
    expected = prior.expect(lambda a: special.expit(a + res.params["x"]))
    assert res.predict({"x": [1.0]}).iloc[0] == pytest.approx(expected, 1e-5)


def test_chunks_of_units_change_nothing(monkeypatch):
    def compute():
        res = fit(INTERCEPTS, outcomes("gaussian", 30), 2, {"method": "vb"})
        average = res.posterior_average(lambda c, d: c["Intercept"] * d["w"], draws=2)
        return res.unit_bse, res.fittedvalues, average.params, average.bse

    whole = compute()
    monkeypatch.setattr(predict, "IN_MEMORY", 700)
    for ours, expected in zip(compute(), whole, strict=True):
        assert_allclose(ours, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "fn",
    [3, lambda a, b, c: a, lambda c: 1.0, lambda c: "a"],
)
def test_a_bad_function_is_refused(slopes, fn):
    with pytest.raises(gp.PanelDataError, match="fn"):
        slopes.posterior_average(fn)


def test_a_function_that_is_not_finite_warns(slopes):
    with pytest.warns(gp.PanelWarning, match="not finite"):
        average = slopes.posterior_average(
            lambda c: {"a": c["x"] * np.nan, "b": c["w"]}
        )
    assert list(average.params.isna()) == list(average.bse.isna()) == [True, False]


def test_the_distribution_of_group_parameters(earnings):
    by_unit = earnings.group_prior.loc[earnings.groups]
    table = earnings.group_distribution()
    assert_allclose(table["mean"], by_unit.mean())
    assert_allclose(table["std"], by_unit.std(ddof=0))
    assert_allclose(table["90%"], by_unit.quantile(0.9, interpolation="lower"))


def test_shock_densities_and_persistence_follow_the_papers_formulas(earnings):
    rho, sigma_v, _ = earnings.group_prior.to_numpy().T
    units, groups = twins.units_of(earnings._design), earnings.groups.to_numpy()
    theta, means, covs, variances = parameters(earnings)
    shocks = []
    for unit, g in zip(units, groups, strict=True):
        centre, cov = twins.gaussian_posterior(
            unit, theta, means[g], covs[g], variances[g]
        )
        change = (np.eye(10) - rho[g] * np.eye(10, k=-1))[1:]
        shocks.append([change @ centre, np.sqrt(np.diag(change @ cov @ change.T))])
    posteriors = stats.norm(*np.swapaxes(shocks, 0, 1))

    grid = np.array([0.0999, 0.1, 0.1001])
    density = earnings.posterior_density("persistent", grid).loc[0.1]
    assert density["posterior"] == pytest.approx(posteriors.pdf(0.1).mean(), 1e-5)
    assert density["prior"] == pytest.approx(
        stats.norm.pdf(0.1, 0, sigma_v[groups]).mean(), 1e-5
    )

    curve = earnings.persistence([0.1, 0.5])
    shock = curve.loc[0.1, "shock"]
    weights = posteriors.pdf(shock).sum(axis=1)
    assert posteriors.cdf(shock).mean() == pytest.approx(0.1)
    assert curve.loc[0.1, "posterior"] == pytest.approx(
        np.average(rho[groups], weights=weights)
    )
    weights = 1 / sigma_v[groups]
    assert curve.loc[0.5, "prior"] == pytest.approx(
        np.average(rho[groups], weights=weights)
    )


def test_densities_have_the_right_mass_and_moments(slopes, earnings):
    counts = fit("y ~ x + (1 | id)", outcomes("poisson"), 1, family="poisson")
    for res, term in ((slopes, "x"), (counts, "Intercept"), (earnings, "transitory")):
        table = res.posterior_density(term)
        masses = table * (table.index[1] - table.index[0])
        assert_allclose(masses.sum(), 1, atol=0.005)
        mean = (
            res.unit_params[term].mean() if term != "transitory" else res.resid.mean()
        )
        assert masses["posterior"] @ table.index == pytest.approx(mean, abs=0.01)
    assert_allclose(table["prior"], table["posterior"], atol=0.2)
    with pytest.raises(gp.PanelDataError, match="ar1"):
        slopes.persistence()
    with pytest.raises(gp.PanelDataError, match="increasing"):
        slopes.posterior_density("x", [1, 0])


def test_plots_draw_the_tables(earnings):
    from matplotlib import pyplot

    line = earnings.plot_persistence([0.2, 0.5]).axes[0].lines[0]
    assert_allclose(line.get_ydata(), earnings.persistence([0.2, 0.5])["posterior"])
    labels = [panel.get_xlabel() for panel in earnings.plot_density().axes]
    assert labels == ["Persistent shock", "Transitory shock"]
    assert (
        pd.Series(earnings.plot_trace().axes[0].lines[0].get_ydata()).max()
        == earnings.trace.max()
    )
    pyplot.close("all")
