"""The moments, the number of groups, iteration and the joint estimator."""

import os
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize

import grouppanel as gp
from tests.grouping import twins
from tests.grouping.panels import grouped_panel
from tests.replications import democracy

PANEL = grouped_panel(n_units=90, gaps=0.2, spread=2.0)
quick = settings(derandomize=True, deadline=None, max_examples=3)


def model(formula="y ~ x + (1 | id)", data=PANEL, **options):
    return gp.GFE.from_formula(formula, data, time="t", **options)


def standardized(frame):
    return (frame - frame.mean()) / frame.std(ddof=0)


def noise(values, unit):
    by_unit = values.groupby(unit)
    return (by_unit.var(ddof=0) / by_unit.count()).sum().sum() / by_unit.ngroups


@pytest.mark.parametrize("xi", [1.0, 0.3])
def test_rule_12_in_an_unbalanced_panel(xi):
    res = model().fit(xi=xi, method="two-step")
    values = standardized(PANEL[["y", "x"]])
    moments = values.groupby(PANEL["id"]).mean()
    assert_allclose(res.moments, moments, atol=1e-12)
    threshold, losses = xi * noise(values, PANEL["id"]), res.selection["loss"]
    assert_allclose(res.selection["threshold"], threshold)
    assert losses[res.n_groups] <= threshold < losses[res.n_groups - 1]
    gaps = moments - moments.groupby(res.groups).transform("mean")
    assert res.classification_loss == pytest.approx((gaps**2).sum(axis=1).mean())
    assert res.groups.equals(model().fit(res.n_groups).groups)
    assert res.group_params["Intercept"].is_monotonic_increasing


def test_means_leave_out_what_says_nothing_about_a_unit():
    formula = "y ~ x + C(t) + I(id % 7) + (1 + z | id)"
    assert list(model(formula).fit(2).moments) == ["y", "z", "x", "z:y"]


def test_slopes_are_classified_when_levels_are_alike():
    data = grouped_panel(n_units=90, n_periods=60)
    data["y"] = 3 * (data["group"] - 1) * data["z"] + np.sin(np.arange(len(data)))
    for formula in ("y ~ (1 + z | id)", "y ~ EntityEffects + (0 + z | id)"):
        res = model(formula, data).fit(3)
        assert_allclose(np.sort(res.group_params["z"]), [-3, 0, 3], atol=0.06)


def test_distributions_tell_apart_groups_with_one_mean():
    data = grouped_panel(n_units=60, n_periods=80, spread=0.0)
    data["y"] *= np.where(data["group"] == 0, 5, 1)
    res = model("y ~ (1 | id)", data, moments="ecdf").fit(2)
    assert pd.crosstab(res.groups, np.arange(60) % 3 == 0).max(axis=1).sum() == 60
    point = np.quantile(data["y"], 0.05, method="inverted_cdf")
    expected = (data["y"] <= point).groupby(data["id"]).mean() * 0.1**0.5
    assert_allclose(res.moments.iloc[:, 0], expected)


def test_paths_with_gaps_tell_apart_groups_with_one_mean():
    data = grouped_panel(n_units=90, n_periods=10, gaps=0.2, spread=0.0)
    data["y"] += 2 * (data["group"] - 1) * (data["t"] - 4.5)
    res = model("y ~ x + (0 + C(t) | id)", data).fit("bic", max_groups=5)
    assert res.n_groups == 3 == res.selection["bic"].idxmin()
    assert pd.crosstab(res.groups, np.arange(90) % 3).max(axis=1).sum() == 90
    assert res.moments.isna().sum().sum() == 2 * (900 - len(data))
    assert res.group_params.mean(axis=1).is_monotonic_increasing
    assert "BIC of Bonhomme and Manresa" in str(res.summary())


def test_a_formula_of_moments_keeps_rows_with_a_missing_cell():
    data = PANEL.assign(high=PANEL["y"].where(PANEL["z"] > 0))
    res = model(data=data, moments="high + I(x**2)").fit()
    values = standardized(data.assign(square=data["x"] ** 2)[["high", "square"]])
    assert res.nobs == len(data) and res.moments["high"].isna().any()
    assert_allclose(res.moments, values.groupby(data["id"]).mean(), atol=1e-12)
    assert_allclose(res.selection["threshold"], noise(values, data["id"]))


def test_outside_measurements_classify_a_cross_section():
    rng = np.random.default_rng(0)
    alpha = rng.normal(size=2000)
    x = alpha + rng.normal(size=2000)
    data = pd.DataFrame({"id": np.arange(2000) + 7, "x": x})
    data["y"] = x + alpha + 0.3 * rng.normal(size=2000)
    scores = alpha[:, None] + rng.normal(size=(2000, 20))
    long = pd.DataFrame({"id": data["id"].repeat(20), "score": scores.ravel()})
    long = long.sample(frac=1, random_state=0)
    repeated = gp.GFE.from_formula("y ~ x + (1 | id)", data, moments=long)
    plain, corrected = (
        repeated.fit(xi=0.2),
        repeated.fit(xi=0.2, bias_correction="jackknife"),
    )
    assert abs(corrected.params["x"] - 1) < 0.025 < plain.params["x"] - 1 < 0.1

    means = long.groupby("id").mean()
    for given_as in (
        means,
        means["score"].iloc[::-1],
        means.to_numpy(),
        means.reset_index(),
    ):
        single = gp.GFE.from_formula("y ~ x + (1 | id)", data, moments=given_as)
        assert single.fit(plain.n_groups).groups.equals(plain.groups)
    assert "bic" in single.fit().selection


def test_a_poisson_outcome_is_classified_on_its_rate():
    res = model("count ~ (1 | id)", family="poisson", exposure="size").fit(3)
    rates = standardized(PANEL["count"] / PANEL["size"]).groupby(PANEL["id"]).mean()
    assert_allclose(res.moments["count"], rates, atol=1e-12)


@quick
@given(st.integers(0, 99), st.sampled_from([1e-6, 1e6]), st.sampled_from([0.0, 2000.0]))
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + z + (1 + z | id)", {"bias_correction": "jackknife"}),
        (
            "y ~ x + z + (1 + z | id)",
            {"bias_correction": "jackknife", "method": "two-step"},
        ),
        ("y ~ x + z + (1 + z | id)", {"method": "double"}),
        ("y ~ x + z + (0 + C(t) | id)", {"n_groups": 3, "iterate": 2}),
        ("y ~ x + z + (1 + z | id)", {"n_groups": 3, "method": "joint"}),
    ],
)
def test_row_order_and_units_change_nothing(formula, options, seed, scale, shift):
    changed = PANEL.sample(frac=1, random_state=seed)
    changed = changed.assign(
        x=(changed["x"] + shift) * scale, y=changed["y"] * 50 + shift
    )
    res, other = (model(formula, data).fit(**options) for data in (PANEL, changed))
    assert pd.crosstab(res.groups, other.groups).max(axis=1).sum() == 90
    assert_allclose(res.tvalues[["x", "z"]], other.tvalues[["x", "z"]], rtol=1e-6)
    assert other.params["x"] == pytest.approx(res.params["x"] * 50 / scale)


def test_one_iteration_is_equations_9_and_10():
    first, second = (model().fit(4, iterate=times) for times in (0, 1))
    partial = (PANEL["y"] - first.params["x"] * PANEL["x"]).groupby(PANEL["id"]).mean()
    nearest = np.abs(
        partial.to_numpy()[:, None] - first.group_params.T.to_numpy()
    ).argmin(1)
    assert_array_equal(second.groups, nearest)
    assert_allclose(second.params, model().fit(groups=nearest).params)


@pytest.mark.parametrize(("y", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_iteration_and_the_joint_search_only_raise_the_likelihood(y, family):
    built = model(f"{y} ~ x + (1 + z | id)", family=family)
    fits = [built.fit(4, iterate=times) for times in (0, 1, 2, 50)]
    fits.append(built.fit(4, method="joint", n_starts=3))
    assert all(a.llf <= b.llf + 1e-9 for a, b in pairwise(fits))
    assert fits[0].llf < fits[-1].llf - 1
    assert 1 <= fits[-1].n_starts_at_best <= fits[-1].n_starts == 3


@pytest.mark.parametrize(
    ("y", "family", "n_groups"),
    [("binary", "logit", 2), ("binary", "probit", 3), ("count", "poisson", 3)],
)
def test_nonlinear_joint_matches_brute_force(y, family, n_groups):
    data = grouped_panel(seed=3, n_units=6, n_periods=16, gaps=0.25, spread=0.5)
    built = model(f"{y} ~ x + (1 + z | id)", data, family=family)
    design, terms = built._design, built._family.derivatives

    def lowest(labels):
        columns = twins.dummies(design, labels)

        def loss(parameters):
            rows = terms(design.y, columns @ parameters)
            return -rows.loglike.sum(), -columns.T @ rows.score

        return minimize(loss, np.zeros(columns.shape[1]), jac=True).fun

    _, constant = built._family.kernel_design(design)
    best = constant - min(map(lowest, twins.partitions(6, n_groups)))
    assert built.fit(n_groups, method="joint").llf == pytest.approx(best, abs=1e-4)


def test_bic_finds_separated_groups_of_counts():
    data = grouped_panel(n_units=45, n_periods=10, spread=1.5)
    built = model(
        "count ~ x + (0 + C(t) + z | id)", data, family="poisson", exposure="size"
    )
    res = built.fit("bic", method="joint", max_groups=4, n_starts=2)
    assert res.n_groups == 3
    size = 1 + 3 * 11 + 45
    assert res.selection.loc[3, "bic"] == pytest.approx(
        (size * np.log(450) - 2 * res.llf) / 450
    )


@pytest.fixture(scope="module")
def reference():
    folder = os.environ.get("GROUPPANEL_REFERENCE_DATA")
    if not folder:
        pytest.skip("GROUPPANEL_REFERENCE_DATA is not set")
    return democracy.load(Path(folder))


def test_democracy_reaches_every_best_known_objective(reference):
    built, published = reference
    res = built.fit("bic", method="joint", max_groups=15)
    assert_allclose(res.selection["ssr"], democracy.best_known(published), atol=6e-4)
    assert_allclose(res.selection["bic"], published["bic"], atol=1e-3)


@pytest.mark.parametrize("n_groups", [1, 4, 7])
def test_democracy_has_the_published_estimates(reference, n_groups):
    built, published = reference
    res, row = built.fit(n_groups, method="joint", seed=1), published.loc[n_groups]
    assert_allclose(res.params, row[["lag_democracy", "lag_income"]], atol=1e-3)
    assert_allclose(res.bse, row.filter(like="se_largeT"), rtol=0.08)
