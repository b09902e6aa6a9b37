"""The kernels against their twins, numerical integrals and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import grouppanel as gp
from grouppanel.gre.kernels._coefficients import CoefficientIntegrals
from grouppanel.gre.kernels._gamma import GammaIntegrals
from grouppanel.gre.solver.eamp import Objective
from grouppanel.grouping.kernels._objective import Pass
from grouppanel.grouping.likelihood import Stage
from tests.gre import twins
from tests.gre.panels import EARNINGS, PATHS, SLOPES, fit, outcomes, parameters

INTERCEPTS = "y ~ w + (1 | id)"
GAUSSIAN = [
    (SLOPES, {}),
    (SLOPES, {"cov": "diagonal", "variance": "group"}),
    ("y ~ (1 + x | id) + (0 + w + time | id)", {"variance": 0.8}),
    *((PATHS, {"cov": cov, "variance": 0.3}) for cov in ("full", "diagonal", "iid")),
    (PATHS, {"cov": "ar1", "variance": "group"}),
    (PATHS, {"cov": "ar1", "mean": "constant"}),
    (PATHS, {"cov": "ar1", "mean": "zero"}),
]
ALL_KERNELS = [
    *((formula, options, {}) for formula, options in GAUSSIAN),
    (SLOPES, {}, {"method": "vb"}),
    (PATHS, {"cov": "ar1"}, {"method": "vb"}),
    (PATHS, {"cov": "iid", "mean": "constant"}, {"method": "vb"}),
    (INTERCEPTS, {"family": "weibull", "event": "ended"}, {}),
    (PATHS, {"family": "poisson"}, {}),
    (SLOPES, {"family": "logit"}, {"approx": "laplace"}),
    (SLOPES, {"family": "logit"}, {"approx": "variational"}),
    (SLOPES, {"family": "probit"}, {"n_points": 3}),
    (SLOPES, {"family": "weibull"}, {"n_points": 2}),
    (PATHS, {"family": "poisson", "cov": "ar1"}, {}),
]


def at_estimates(res):
    """Return a fit's objective and its working parameters."""
    likelihood = res._likelihood
    return Objective.of(likelihood, res._fit), likelihood.working(res._fit.parameters)


@pytest.mark.parametrize(("formula", "options", "how"), ALL_KERNELS)
def test_gradients_and_traces(formula, options, how):
    panel = outcomes(options.get("family", "gaussian"))
    res = fit(formula, panel, 2, {"n_starts": 1, **how}, time="time", **options)
    assert len(res.trace) > 1
    assert (np.diff(res.trace) >= 0).all()

    objective, working = at_estimates(res)
    lower, upper = objective.bounds(working, Stage.SEARCH)
    vector = working.vector() + np.random.default_rng(0).uniform(0.02, 0.2, len(lower))
    vector = np.clip(vector, lower + 0.01, np.maximum(upper - 0.01, lower + 0.01))
    size = working.by_group.size + len(working.common)
    steps = 1e-5 * np.eye(len(vector))[:size]
    labels, known = res._labels()[objective.units], "method" not in how
    compiled = objective.compiled(res.n_groups)
    above, below = (
        np.array([compiled.evaluate(moved, labels, known)[0] for moved in vectors])
        for vectors in (vector + steps, vector - steps)
    )
    gradient = compiled.evaluate(vector, labels, known)[1]
    assert_allclose(gradient[:size], (above - below) / 2e-5, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("formula", [INTERCEPTS, SLOPES])
@pytest.mark.parametrize("stretch", [0.01, 1, 30, 1000])
@pytest.mark.parametrize("n_periods", [5, 1500])
def test_a_logits_rows_together_equal_its_rows_one_by_one(formula, stretch, n_periods):
    """Rows that have weights go one by one, so their odds need never be multiplied."""
    res = fit(formula, outcomes("logit", 40), 1, {"n_points": 5}, family="logit")
    objective, working = at_estimates(res)
    likelihood, rng = objective.likelihood, np.random.default_rng(0)
    chosen = rng.integers(len(likelihood.rows.y), size=3 * n_periods)
    rows = likelihood.rows._replace(
        **{name: getattr(likelihood.rows, name)[chosen] for name in "yxz"},
        starts=n_periods * np.arange(4),
    )
    vector, units = stretch * (working.vector() + 0.5), np.arange(3)
    found = []
    for weights in None, np.ones(len(chosen)):
        likelihood.rows = rows._replace(weights=weights)
        compiled = Pass(likelihood.kernel(1), units, None)
        found.append(np.append(*compiled.evaluate(vector, 0 * units, True)[:2]))
    assert np.isfinite(found).all()
    assert_allclose(*found, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(("formula", "options"), GAUSSIAN)
def test_gaussian_kernels_match_dense_algebra(formula, options):
    res = fit(formula, outcomes("gaussian", 70), time="time", **options)
    units, mine = twins.units_of(res._design), (np.arange(res.n_units), res.groups)
    loglikes, centres, spreads = twins.gaussian_steps(units, *parameters(res))
    assert res.llf == pytest.approx(loglikes.max(axis=1).sum(), abs=1e-7)
    assert (loglikes.argmax(axis=1) == res.groups).all()
    assert_allclose(res.group_probs, special.softmax(loglikes, axis=1), atol=1e-8)
    assert_allclose(res.unit_params, centres[mine], atol=1e-8)
    assert_allclose(res.unit_bse**2, np.einsum("iaa->ia", spreads[mine]), atol=1e-8)


def test_absorbed_intercepts_leave_the_likelihood_of_within_contrasts():
    res = fit("y ~ w + EntityEffects + (0 + x | id)", outcomes("gaussian", 80, 4))
    units = []
    for unit in twins.units_of(res._design):
        contrasts = linalg.null_space(np.ones((1, len(unit.y)))).T
        units.append(twins.Unit(*(contrasts @ values for values in unit)))
    loglikes, _, _ = twins.gaussian_steps(units, *parameters(res))
    assert res.llf == pytest.approx(loglikes.max(axis=1).sum(), abs=1e-7)


def test_the_estimate_is_a_fixed_point_of_the_papers_algorithm():
    res = fit(SLOPES, outcomes("gaussian", 100), variance=1.0)
    units, (theta, means, covs, _) = twins.units_of(res._design), parameters(res)
    loglikes, centres, spreads = twins.gaussian_steps(units, *parameters(res))
    weights = np.eye(2)[loglikes.argmax(axis=1)]
    _, new_means, new_covs = twins.step_p(weights, centres, spreads)
    assert_allclose(twins.step_m(units, weights, centres), theta, atol=1e-6)
    assert_allclose(new_means, means, atol=1e-6)
    assert_allclose(new_covs, covs, atol=1e-6)


def test_the_ar1_estimate_is_where_the_papers_algorithm_leads():
    panel = gp.datasets.simulate_earnings(150, 8)
    res = fit("y ~ time + (0 + C(time) | id)", panel, 3, **EARNINGS)
    y, X = panel.y.to_numpy().reshape(150, 8), np.vander(np.arange(8.0), 2, True)
    ours = twins.Earnings(res.params.to_numpy(), *res.group_prior.to_numpy().T)
    moved, llf = twins.earnings_iteration(y, X, ours)
    assert llf == pytest.approx(res.llf, abs=1e-8)
    assert_allclose(np.concatenate(moved), np.concatenate(ours), atol=1e-6)

    state, trace = ours._replace(rho=0.9 * ours.rho, sigma_e=1.2 * ours.sigma_e), []
    for _ in range(200):
        state, llf = twins.earnings_iteration(y, X, state)
        trace.append(llf)
    assert (np.diff(trace) > -1e-9).all()
    assert trace[-1] == pytest.approx(res.llf, abs=0.5)


def test_the_gaussian_closed_form_matches_numerical_integration():
    res = fit(INTERCEPTS, outcomes("gaussian", 12, n_groups=3))
    theta, means, covs, variances = parameters(res)
    total = 0.0
    for unit, g in zip(twins.units_of(res._design), res.groups, strict=True):
        mean, sd = means[g, 0], np.sqrt(covs[g, 0, 0])

        def log_density(u, unit=unit, mean=mean, sd=sd):
            errors = unit.y - unit.X @ theta - mean - sd * u
            logs = np.log(2 * np.pi * variances[0]) + errors**2 / variances[0]
            return -(logs.sum() + u**2 + np.log(2 * np.pi)) / 2

        total += twins.log_integral(log_density, 0.0, 0.5)
    assert covs.max() > 0.05
    assert res.llf == pytest.approx(total, abs=1e-7)


@pytest.mark.parametrize("by_period", [False, True])
@pytest.mark.parametrize("family", ["poisson", "exponential", "weibull", "pareto"])
def test_gamma_closed_forms_match_numerical_integration(family, by_period):
    panel, options = outcomes(family, 20, 3, seed=1, n_groups=3), {"family": family}
    options |= {} if family == "poisson" else {"event": "ended"}
    options |= {"threshold": 2.0} if family == "pareto" else {}
    options |= {"time": "time", "cov": "iid"} if by_period else {}
    formula = "y ~ x + " + ("(0 + C(time) | id)" if by_period else "(1 | id)")
    res = fit(formula, panel, 1, **options)
    prior, total = res.group_prior.iloc[0], 0.0
    assert prior["shape"] < 100
    for key, rows in panel.groupby(["id", "time"] if by_period else ["id"]):
        name = f"C(time)[{key[1]}]" if by_period else "Intercept"
        rate = prior[f"rate[{name}]" if by_period else "rate"]
        y, ended = rows.y.to_numpy(), rows.ended.to_numpy()
        base = res.params["x"] * rows.x.to_numpy()
        form = res.params.get("shape", 1.0), 2.0

        def log_density(a, y=y, base=base, ended=ended, rate=rate, form=form):
            rows = twins.row_loglikes(family, y, base + a, *form, ended)
            return rows.sum() + twins.log_gamma_density(a, prior["shape"], rate)

        total += twins.log_integral(log_density, res.group_params.loc[0, name], 1.0)
    assert res.llf == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("phi", [1e-9, 1e-4, 0.099, 0.101, 30.0])
def test_the_negative_binomial_holds_for_any_shape_and_count(phi):
    panel = outcomes("poisson", 10).assign(y=lambda d: d.y**2)
    res = fit(
        "y ~ (0 + C(time) | id)",
        panel,
        1,
        time="time",
        family="poisson",
        cov="iid",
        mean="constant",
    )
    compiled = at_estimates(res)[0].compiled(1)
    value = compiled.evaluate(np.array([3.0, phi]), res._labels(), True)[0]
    events = panel.y.to_numpy().astype(int)
    rising = sum(np.log1p(phi * np.arange(y)).sum() for y in events)
    expected = rising + np.sum(
        3 * events - (1 / phi + events) * np.log1p(phi * np.e**3)
    )
    assert value == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("family", ["logit", "probit", "poisson", "weibull"])
def test_quadrature_matches_a_fine_grid_in_two_dimensions(family):
    res = fit(SLOPES, outcomes(family, 20), 1, family=family, prior="normal")
    theta, means, covs, _ = parameters(res)
    line = np.linspace(-6, 6, 241)
    grid = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    values, vectors = np.linalg.eigh(covs[0])
    effects = means[0] + grid @ (vectors * np.sqrt(values.clip(0))).T
    log_prior = stats.norm.logpdf(grid).sum(axis=1) + 2 * np.log(0.05)
    total, centres = 0.0, []
    for unit in twins.units_of(res._design):
        index = unit.X @ theta[:1] + effects @ unit.Z.T
        rows = twins.row_loglikes(family, unit.y, index, res.params.get("shape", 1.0))
        total += special.logsumexp(rows.sum(axis=1) + log_prior)
        centres.append(special.softmax(rows.sum(axis=1) + log_prior) @ effects)
    assert res.llf == pytest.approx(total, abs=2e-3)
    assert_allclose(res.unit_params, centres, atol=2e-3)


def test_the_jaakkola_jordan_fit_solves_the_corrected_equations():
    panel, formula = outcomes("logit", 60, 10), "y ~ x + (1 | id)"
    res = fit(formula, panel, 1, {"approx": "variational"}, family="logit")
    units, (theta, means, covs, _) = twins.units_of(res._design), parameters(res)
    found = [twins.jaakkola_jordan(u, theta, means[0], covs[0]) for u in units]
    assert res.llf == pytest.approx(sum(bound for bound, _, _ in found), abs=1e-6)
    assert_allclose(res.unit_params, [centre for _, centre, _ in found], atol=1e-6)
    left = right = 0.0
    for unit, (_, centre, lam) in zip(units, found, strict=True):
        left += 2 * unit.X.T @ (lam[:, None] * unit.X)
        right += unit.X.T @ (unit.y - 0.5 - 2 * lam * (unit.Z @ centre))
    assert_allclose(np.linalg.solve(left, right), theta, atol=1e-5)
    assert res.llf < fit(formula, panel, 1, family="logit").llf


@pytest.mark.parametrize("n_groups", [2, "dp"])
def test_variational_bayes_matches_the_textbook_updates_and_bound(n_groups):
    how = {"method": "vb", "concentration": 1.5}
    how |= {"max_groups": 2} if n_groups == "dp" else {}
    res = fit(SLOPES, outcomes("gaussian", 80), n_groups, how)
    hyperprior, units = res._fit.hyperprior, twins.units_of(res._design)
    (_, means, covs, _), counts = parameters(res), res._fit.parameters.counts
    prior = twins.NIW(hyperprior.centre, 0.05, 3 * hyperprior.cov, 3.0)
    posteriors = [
        twins.NIW(mean, 0.05 + n, (3 + n) * cov, 3 + n)
        for mean, cov, n in zip(means, covs, counts, strict=True)
    ]
    share_terms = twins.stick_terms if n_groups == "dp" else twins.dirichlet_terms
    log_shares, divergence = share_terms(counts, 1.5)
    loglikes, centres, spreads = twins.gaussian_steps(units, *parameters(res))
    logs = loglikes + log_shares + [q.correction() for q in posteriors]
    for q in posteriors:
        divergence += q.expected_log_density(q) - q.expected_log_density(prior)
    elbo = special.logsumexp(logs, axis=1).sum() - divergence
    assert res.trace.iloc[-1] == pytest.approx(elbo, abs=1e-7)

    weights = special.softmax(logs, axis=1)
    assert_allclose(res.group_probs, weights, atol=1e-9)
    assert_allclose(res.unit_params, np.einsum("ig,iga->ia", weights, centres))
    for q, *moments in zip(
        posteriors, *twins.step_p(weights, centres, spreads), strict=True
    ):
        for ours, theirs in zip(q, prior.updated(*moments), strict=True):
            assert_allclose(ours, theirs, rtol=1e-4)


def test_kernels_refuse_shapes_and_codes_that_would_overrun():
    res = fit(SLOPES, outcomes("gaussian", 20))
    objective, working = at_estimates(res)
    slopes, units, vector = res._likelihood, objective.units, working.vector()
    counts = fit(PATHS, outcomes("poisson", 20), 1, time="time", family="poisson")
    rows, layout = counts._likelihood.rows, counts._likelihood.layout
    calls = [
        lambda: objective.compiled(2).log_weights(vector[:3]),
        lambda: objective.probabilities(working, units + 1),
        lambda: slopes.kernel(2).scores(vector[:3], 0, units),
        lambda: slopes.kernel(2).scores(vector, 0, units + 1),
        lambda: slopes.kernel(2).scores(vector, 2, units),
        lambda: objective.maximise(working, res._labels() + 1, Stage.FINAL),
        lambda: objective.maximise(working, res._labels()[1:], Stage.FINAL),
        lambda: GammaIntegrals(layout, 1, rows._replace(period=rows.period + 1)),
        lambda: CoefficientIntegrals(
            slopes.layout,
            1,
            slopes.statistics,
            slopes.root_starts + 1,
            slopes.pooled_root,
            variance_by_group=False,
        ),
    ]
    for call in calls:
        with pytest.raises(ValueError):
            call()
