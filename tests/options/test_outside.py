"""Published figures, and stored results of R and pyfixest, on real panels."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp

pytestmark = pytest.mark.filterwarnings("ignore:There are few clusters")

FOLDER = Path(__file__).parent / "reference"
R, PYFIXEST = (
    json.loads((FOLDER / f"{n}.json").read_text()) for n in ("r", "pyfixest")
)
INPUTS = "log(pcap) + log(pc) + log(emp) + unemp"
COUNTS = "murders ~ perc2029 + log(popul) + (1 | countyid)"


def stored(name):
    return pd.read_csv(FOLDER / f"{name}.csv.gz")


@pytest.fixture(scope="module")
def states():
    data = gp.datasets.load("productivity")
    return data.assign(region=data.state.map(R["regions"]))


@pytest.fixture(scope="module")
def gaps():
    wages = gp.datasets.load("wages")
    return wages[((wages.nr + 3 * wages.year) % 7 > 1) | (wages.nr % 3 == 0)]


@pytest.fixture(scope="module")
def murders():
    return gp.datasets.load("murders")


def within(terms, unit, data, estimator="GFE", fit=None, **options):
    """Fit unit effects, in either class that can."""
    if estimator == "GFE":
        model = gp.GFE.from_formula(f"{terms} + (1 | {unit})", data, **options)
        return model.fit(method="fixed-effects", **fit or {})
    formula = f"{terms} + EntityEffects + (0 | {unit})"
    return gp.MixedCoefREML.from_formula(formula, data, **options).fit(**fit or {})


def assert_agrees(res, expected, rtol=1e-6, errors_rtol=None):
    for attribute, tolerance in ("params", rtol), ("bse", errors_rtol or rtol):
        values = pd.Series(expected.get(attribute, {}), dtype=float)
        values = values.rename({"(Intercept)": "Intercept"})
        assert_allclose(getattr(res, attribute)[values.index], values, tolerance)


def assert_bias_reduced(res, expected):
    names = ["log(emp)", "unemp"]
    assert_allclose(res.params[names], expected["params"], 1e-5)
    assert_allclose(res.bse[names], expected["bse"], 1e-5)
    assert_allclose([res.f_test(n).df_denom for n in names], expected["df"], 1e-5)
    joint = res.f_test(", ".join(names))
    assert_allclose(
        [joint.fvalue, joint.df_denom], [expected["f"], expected["f_df"]], 1e-5
    )


both = pytest.mark.parametrize("estimator", ["GFE", "MixedCoefREML"])


@both
@pytest.mark.parametrize("periods", [("+ TimeEffects", None), ("", "year")])
@pytest.mark.parametrize(
    ("weights", "printed"),
    [(None, (7.587708, 2.513082, 24.579)), ("pop", (7.780055, 2.134818, 8.520))],
)
def test_the_drinking_age_with_cr2(estimator, periods, weights, printed):
    res = within(
        f"mrate ~ legal + beertaxa {periods[0]}",
        "state",
        stored("mortality"),
        estimator,
        {"cov_type": "cr2"},
        time="year",
        weights=weights,
        absorb=periods[1],
    )
    assert_allclose([res.params["legal"], res.bse["legal"]], printed[:2], 0, 5e-7)
    assert_allclose(res.f_test("legal").df_denom, printed[2], 0, 5e-4)


@pytest.mark.parametrize(
    ("cluster", "printed"),
    [("firm", 0.050596), ("year", 0.033389), (["firm", "year"], 0.053558)],
)
def test_petersens_errors(cluster, printed):
    data = stored("petersen")
    pooled = gp.MixedCoefREML.from_formula("y ~ x + (0 | firm)", data)
    one_group = gp.GFE.from_formula("y ~ x + (1 | firm)", data)
    for res in pooled.fit(cluster=cluster), one_group.fit(1, cluster=cluster):
        assert_allclose(res.bse["x"], printed, 0, 5e-7)


@both
def test_region_by_year_effects(states, estimator):
    res = within(
        f"log(gsp) ~ {INPUTS}", "state", states, estimator, absorb="region:year"
    )
    printed = [0.0735643, 0.1349890, 0.8554907, -0.0000894]
    assert_allclose(res.params[INPUTS.split(" + ")], printed, 0, 5e-8)


def mean_group(terms, data):
    formula = f"log(gsp) ~ {terms} + ({terms} | state)"
    return gp.MixedCoefREML.from_formula(formula, data, time="year").fit("mg")


def test_common_correlated_effects(states):
    names = INPUTS.split(" + ")
    means = " + ".join(f"period_mean({name})" for name in ["log(gsp)", *names])
    res = mean_group(f"{INPUTS} + {means}", states)
    assert_allclose(res.params[names], R["cce"], 1e-7)
    # plm's pcce prints these, and is itself 1.2e-7 from its pmg in the third.
    printed = [0.0899850, 0.0335784, 0.6258657, -0.0031178]
    assert (abs(res.params[names] - printed) < [5e-8, 5e-8, 2e-7, 5e-8]).all()


@both
def test_cross_sectional_dependence(states, gaps, estimator):
    assert_allclose(mean_group(INPUTS, states).cd_test().statistic, 40.19766, 0, 5e-6)
    res = within(f"log(gsp) ~ {INPUTS}", "state", states, estimator, time="year")
    assert_allclose(res.cd_test().statistic, 30.3685, 0, 5e-5)
    res = within("lwage ~ union + married", "nr", gaps, estimator, time="year")
    assert_allclose(res.cd_test().statistic, R["cd"], 1e-8)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_weights_as_in_lme4(gaps, method):
    formula, expected = "lwage ~ union + exper + (1 + exper | nr)", R[method]
    model = gp.MixedCoefREML.from_formula(formula, gaps, weights=gaps.hours / 2000)
    res = model.fit(method, ddf="satterthwaite")
    assert_agrees(res, expected, 1e-5)
    assert_allclose([res.llf, res.scale], [expected["llf"], expected["scale"]], 1e-6)
    assert_allclose(res.cov_re, expected["cov_re"], 1e-4)
    if method == "reml":
        assert_allclose(res.df_denom, expected["df"], 1e-3)


def test_weights_in_one_group_of_random_effects(gaps):
    formula, expected = "lwage ~ union + exper + (1 + exper | nr)", R["ml"]
    res = gp.GRE.from_formula(formula, gaps, weights=gaps.hours / 2000)
    res = res.fit(1, cov_type="nonrobust")
    assert_agrees(res, expected, 1e-4)
    assert_allclose([res.llf, res.scale], [expected["llf"], expected["scale"]], 1e-5)


def test_cr2_of_a_mixed_model_as_in_clubsandwich(states):
    formula = "log(gsp) ~ log(emp) + unemp + (1 + unemp | state)"
    model = gp.MixedCoefREML.from_formula(formula, states)
    assert_bias_reduced(model.fit(cov_type="cr2", cluster="region"), R["mixed_cr2"])


@both
def test_cr2_with_weights_as_in_clubsandwich(states, estimator):
    fit, terms = {"cov_type": "cr2", "cluster": "region"}, "log(gsp) ~ log(emp) + unemp"
    res = within(terms, "state", states, estimator, fit, absorb="year", weights="emp")
    names = ["log(emp)", "unemp"]
    assert_allclose(res.bse[names], R["within_cr2"]["bse"], 1e-6)

    # The df by the formula of Pustejovsky and Tipton (2018), with dense matrices.
    dummies = pd.get_dummies(states[["state", "year"]].astype(str), dtype=float)
    X = np.column_stack([np.log(states.emp), states.unemp, dummies.iloc[:, 1:]])
    left = X.T * states.emp.to_numpy()
    to_coefficients = np.linalg.solve(left @ X, left)
    to_residuals, parts = np.eye(len(X)) - X @ to_coefficients, []
    for rows in states.groupby("region").indices.values():
        values, axes = np.linalg.eigh(to_residuals[rows] @ to_residuals[rows].T)
        values, axes = values[values > 1e-9], axes[:, values > 1e-9]
        parts.append(
            to_coefficients[:2, rows]
            @ (axes / values**0.5)
            @ axes.T
            @ to_residuals[rows]
        )
    covs = np.einsum("gjn,hjn->jgh", parts, parts)
    expected = np.einsum("jgg->j", covs) ** 2 / (covs**2).sum(axis=(1, 2))
    assert_allclose([res.f_test(name).df_denom for name in names], expected, 1e-6)


def test_two_way_clusters_with_weights_as_in_sandwich(gaps):
    formula = "lwage ~ union + married + educ + (0 | nr)"
    model = gp.MixedCoefREML.from_formula(formula, gaps, weights="hours")
    assert_agrees(model.fit(cluster=["nr", "year"]), R["two_way"])


def test_trials_as_in_lme4_and_glmmtmb():
    formula, data = "incidence ~ C(period) + (1 | herd)", stored("cbpp")
    res = gp.GRE.from_formula(formula, data, family="logit", trials="size").fit(1)
    assert_allclose(res.params, R["herds"]["params"], 1e-3)
    assert_allclose(res.group_prior.iloc[0, 0], R["herds"]["sd"], 1e-3)
    model = gp.GRE.from_formula(formula, data, family="probit", trials="size")
    res = model.fit(1, approx="laplace")
    assert_allclose(res.params, R["probit"]["params"], 1e-4)
    assert_allclose(res.llf, R["probit"]["llf"], 1e-8)


def test_trials_in_known_groups_as_in_glm():
    data, expected = stored("cbpp").eval("early = herd <= 7"), R["by_herd"]
    formula = "incidence ~ period + (1 | herd)"
    model = gp.GFE.from_formula(formula, data, family="logit", trials="size")
    res = model.fit(groups="early", cov_type="nonrobust")
    found = res.params["period"], res.bse["period"], res.llf
    assert_allclose(found, list(expected.values()), 1e-4)


def test_the_negative_binomial_as_in_glmmtmb(murders):
    model, expected = gp.GRE.from_formula(COUNTS, murders, family="negbin"), R["counts"]
    res = model.fit(1, approx="laplace", cov_type="nonrobust")
    assert_agrees(res, expected, 1e-3)
    assert_allclose(res.llf, expected["llf"], 1e-8)
    assert_allclose(res.dispersion, expected["dispersion"], 1e-3)


def test_weighted_counts_as_in_glmmtmb(murders):
    options = {"family": "poisson", "prior": "normal", "weights": np.log(murders.popul)}
    res = gp.GRE.from_formula(COUNTS, murders, **options).fit(1, approx="laplace")
    assert_agrees(res, R["weighted_counts"], 1e-3)
    assert_allclose(res.llf, R["weighted_counts"]["llf"], 1e-8)


def test_the_negative_binomial_in_known_groups_as_in_mass(murders):
    expected = R["by_state"]
    res = gp.GFE.from_formula(COUNTS, murders, family="negbin").fit(groups="state")
    assert_agrees(res, expected)
    assert_allclose(
        [res.llf, res.dispersion], [expected["llf"], expected["dispersion"]], 1e-6
    )
    model = gp.QuasiBayesGrouped.from_formula(
        COUNTS, murders, loss="negbin", groups="state"
    )
    sampled = model.fit(learning_rate=1.0, draws=300, burn=100, chains=2, thin=1)
    assert_allclose(sampled.dispersion, expected["dispersion"], 1e-4)
    assert (abs(sampled.params - res.params) < 0.3 * sampled.bse).all()


@pytest.mark.parametrize(
    ("name", "options", "fit"),
    [
        ("absorbed", {"absorb": "occupation:year", "weights": "hours"}, {}),
        ("nonrobust", {"absorb": "occupation"}, {"cov_type": "nonrobust"}),
        ("by_occupation", {"absorb": "occupation:year"}, {"cluster": "occupation"}),
        ("two_way", {"absorb": "occupation:year"}, {"cluster": ["nr", "year"]}),
        (
            "instrumented",
            {"absorb": "year", "instruments": "married + hours + expersq"},
            {},
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The instruments are weak")
def test_linear_fixed_effects_as_in_pyfixest(gaps, name, options, fit):
    res = within("lwage ~ union + married", "nr", gaps, fit=fit, **options)
    assert res.nobs == PYFIXEST[name]["nobs"]
    assert_agrees(res, PYFIXEST[name])


def test_poisson_fixed_effects_as_in_pyfixest(murders):
    terms = "murders ~ perc2029 + density"
    res = within(terms, "countyid", murders, family="poisson", absorb="state:year")
    assert res.nobs == PYFIXEST["poisson"]["nobs"]
    assert_agrees(res, PYFIXEST["poisson"], 1e-5)


def test_group_slopes_on_the_democracy_panel_as_in_xtgfe():
    if not (folder := os.environ.get("GROUPPANEL_REFERENCE_DATA")):
        pytest.skip("GROUPPANEL_REFERENCE_DATA is not set")
    slopes, data = "lag_democracy + lag_income", pd.read_csv(f"{folder}/democracy.csv")
    formula = f"democracy ~ {slopes} + (0 + {slopes} + C(year) | country)"
    res = gp.GFE.from_formula(formula, data, time="year").fit(4, method="joint")
    assert_allclose(res.ssr, 13.540, 0, 5e-4)
