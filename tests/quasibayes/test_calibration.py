"""The search for the learning rate."""

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel.quasibayes.solver.calibration import next_log_rate
from grouppanel.quasibayes.solver.coverage import Bootstrap
from tests.fixedeffects.panels import fixed_effects, related_panel
from tests.quasibayes.parts import SLOPES, quick
from tests.replications import huang

CALIBRATE = {"learning_rate": "calibrate", "n_boot": 30}


def one_group(n_units, rho, seed=0):
    """An intercept whose errors have correlation `rho` between any two of five rows."""
    rng = np.random.default_rng(seed)
    errors = rng.multivariate_normal(np.zeros(5), rho + (1 - rho) * np.eye(5), n_units)
    return {"id": np.repeat(range(n_units), 5), "y": errors.ravel()}


@pytest.mark.parametrize(("rho", "n_units"), [(-0.15, 200), (0.6, 2100)])
def test_one_group_gets_the_clustered_standard_error(rho, n_units):
    data = one_group(n_units, rho)
    options = CALIBRATE | {"n_groups": 1, "n_boot": 60, "draws": 500}
    results = quick("y ~ (1 | id)", data, **options)
    clustered = data["y"].reshape(-1, 5).mean(axis=1).std() / np.sqrt(n_units)
    assert results.bse["Intercept"] == pytest.approx(clustered, rel=0.2)
    path = results.calibration
    assert path.loc[path["chosen"], "learning_rate"].item() == results.learning_rate
    assert path.loc[path["chosen"], "coverage"].item() >= 0.95
    assert ("resamples of 2,000 of" in str(results.summary())) == (n_units > 2000)


def test_params_get_clustered_errors_whatever_the_rate_and_the_seed():
    data, formula = related_panel(), "y ~ x + z + (1 | id)"
    data["y"] += data.groupby("id").z.transform("first") * data.x  # far from the model
    options = CALIBRATE | {"n_groups": "auto", "max_groups": 3, "draws": 300}
    within = fixed_effects(formula, data)
    for seed in range(3):
        res = quick(formula, data, seed=seed, **options)
        np.testing.assert_allclose(res.bse, 1.02 * within.bse, rtol=0.08)
        assert (abs(res.params - within.params) < 0.15 * within.bse).all()


def test_coverage_is_reported_from_resamples_that_set_nothing():
    options = CALIBRATE | {"n_boot": 10, "draws": 200}
    fits = [
        quick("y ~ (1 | id)", one_group(80, 0.5), seed=s, **options) for s in range(6)
    ]
    chosen = pd.concat(each.calibration.query("chosen") for each in fits)
    assert chosen.coverage.min() >= 0.95 > chosen.fresh_coverage.min()
    assert chosen.fresh_params_coverage.between(0.6, 1).all()
    old = quick("y ~ (1 | id)", one_group(80, 0.5), convention="0.1", **options)
    assert "fresh_coverage" not in old.calibration
    np.testing.assert_allclose(old.params, fits[0].params, atol=1e-12)


def test_alpha_sets_the_level():
    options = CALIBRATE | {"n_groups": 1, "n_boot": 100, "alpha": 0.3}
    results = quick("y ~ (1 | id)", one_group(50, 0.5), **options)
    path = results.calibration
    assert path.loc[path["chosen"], "coverage"].item() == pytest.approx(0.7, abs=0.05)


def test_the_average_as_a_function_calibrates_like_the_average():
    data = gp.datasets.simulate_grouped_slopes(40)
    options = CALIBRATE | {"n_boot": 10, "n_groups": 2}
    named = quick(SLOPES, data, target="average", **options)
    written = quick(SLOPES, data, target=lambda b, g: b[g].mean(axis=0), **options)
    # Only under a function are the draws of `params` calibrated apart.
    written, named = (
        each.calibration.drop(columns="fresh_params_coverage")
        for each in (written, named)
    )
    np.testing.assert_allclose(written.to_numpy(float), named.to_numpy(float))


def test_a_target_that_depends_on_the_labels_is_refused():
    data = gp.datasets.simulate_grouped_slopes(40)
    with pytest.raises(gp.PanelDataError, match="swap labels"):
        quick(SLOPES, data, target=lambda b, groups: b[0], **CALIBRATE)


def test_an_unreachable_level_warns():
    # Known groups have a share that varies between resamples, but not between draws.
    data = gp.datasets.simulate_grouped_slopes(40)
    options = CALIBRATE | {"n_boot": 10, "target": lambda b, groups: groups.sum()}
    with pytest.warns(gp.ConvergenceWarning, match="Calibration did not reach"):
        missed = quick(SLOPES, data, {"groups": "group"}, **options)
    assert "did not reach" in str(missed.summary())


def test_groups_that_a_low_rate_would_dissolve_get_widened_intervals():
    data, options = one_group(300, 0.5), {"n_groups": 3, "draws": 300}
    results = quick("y ~ (1 | id)", data, **CALIBRATE | options)
    first, last = results.calibration.iloc[0], results.calibration.iloc[-1]
    assert last["chosen"] and last["learning_rate"] == first["learning_rate"]
    assert first["coverage"] < 0.95
    summary = " ".join(str(results.summary()).split())
    assert f"{first['coverage']:.1%} of the time" in summary
    assert f"coefficients {last['fresh_coverage']:.1%} of the time" in summary
    assert results.widening > 1.2 and results.group_sizes.min() > 20
    plain = quick("y ~ (1 | id)", data, learning_rate=results.learning_rate, **options)
    np.testing.assert_allclose(results.group_params, plain.group_params)
    np.testing.assert_allclose(results.group_bse, results.widening * plain.group_bse)
    own = results.posterior(lambda coefficients, groups: coefficients)
    np.testing.assert_allclose(own.conf_int(), results.group_conf_int())
    assert "widened by" in results.plot_calibration().axes[0].texts[-1].get_text()


def test_an_unknown_number_of_groups_is_calibrated():
    data = gp.datasets.simulate_grouped_slopes(n_periods=40)
    results = quick(SLOPES, data, n_groups="auto", max_groups=5, **CALIBRATE)
    assert results.n_groups == 3
    assert 0.15 < results.learning_rate < 1


@pytest.mark.parametrize("right", [-6.0, -0.4, 1.0])
def test_the_search_ends_near_the_right_rate(right):
    from scipy.stats import norm

    bootstrap, logs = Bootstrap("groups", 0.95, 1000, 0, 0, 1, [], None, None), [0.0]
    while True:
        stretch = np.exp(0.3 * (np.array(logs) - right))  # not the power it assumes
        coverage = 2 * norm.cdf(1.96 / stretch) - 1
        if (step := next_log_rate(np.array(logs), coverage, bootstrap, -9, 2)) is None:
            break
        logs.append(step)
    assert len(logs) <= 10
    assert logs[-1] == pytest.approx(right, abs=0.16)


def stretches(results, truth):
    """Return the factors by which the groups' intervals just reach the truth."""
    means = results.group_params.to_numpy().ravel()
    low, high = results.group_conf_int().to_numpy().T
    return (truth - means) / (np.where(truth > means, high, low) - means)


def test_calibrated_intervals_cover_the_truth():
    found, options = [], CALIBRATE | {"n_boot": 20, "draws": 300, "burn": 100}
    for seed in range(60):
        data = gp.datasets.simulate_grouped_slopes(seed=seed)
        truth = data.groupby("group")[["beta1", "beta2"]].first().to_numpy().ravel()
        found.append(stretches(quick(SLOPES, data, seed=seed, **options), truth))
    # Coverage has an error of 0.012. Intervals a third too short would miss the bar.
    assert np.mean(np.less(found, 1)) > 0.9 > np.mean(np.less(found, 2 / 3))


def test_widened_intervals_cover_in_fresh_panels():
    # These units have no groups, so the truth is what the estimates average.
    options = CALIBRATE | {"n_boot": 20, "draws": 200}
    fits = [
        quick("y ~ (1 | id)", one_group(300, 0.5, seed), seed=seed, **options)
        for seed in range(40)
    ]
    truth = np.mean([each.group_params.to_numpy().ravel() for each in fits], axis=0)
    widened = [each for each in fits if each.widening > 1]
    after = np.array([stretches(each, truth) for each in widened])
    before = after * np.array([[each.widening] for each in widened])
    assert len(widened) >= 15
    assert np.mean(after < 1) > 0.85 > np.mean(before < 1)


def test_intervals_cover_more_often_than_those_of_known_groups():
    sampled, joint = huang.replicate(0, huang.CELLS["T = 10, sd 2"])
    assert sampled["coverage"] > 0.8 > joint["coverage"]
