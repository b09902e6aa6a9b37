"""What the results give, against the draws that they are made from."""

import pickle

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel.quasibayes import estimate
from grouppanel.quasibayes.solver import chains, coordinates, priors
from tests.figures import numbers, read_all
from tests.quasibayes.parts import SLOPES, quick


@pytest.fixture(scope="module")
def data():
    return gp.datasets.simulate_grouped_slopes(30)


@pytest.fixture(scope="module", params=[3, "auto"])
def results(data, request):
    """So few units that the labels switch often."""
    return quick(
        "y ~ x1 + time + (0 + x1 + x2 | id)", data, n_groups=request.param, draws=300
    )


def test_every_summary_comes_from_the_same_aligned_draws(results):
    draws = results.posterior(lambda b, g: np.append(len(b), g)).draws.to_numpy()
    modal, labels = draws[:, 0] == results.n_groups, draws[:, 1:]
    inside = labels[modal, :, None] == np.arange(results.n_groups)
    np.testing.assert_allclose(results.group_probs, inside.mean(axis=0))
    together = (labels[:, :, None] == labels[:, None, :]).mean(axis=0)
    np.testing.assert_allclose(results.coclustering(), together)

    groups = results.posterior(lambda b, g: b)
    np.testing.assert_allclose(groups.conf_int(), results.group_conf_int())
    assert results.group_params["x1"].is_monotonic_increasing
    own = results.posterior(lambda b, g: b[g, 1])
    np.testing.assert_allclose(own.params, results.unit_params["x2"])
    np.testing.assert_allclose(own.bse, results._unit_errors()["x2"])
    params = results.posterior(
        lambda b, g, common: {"x1": b[g, 0].mean(), "time": common[1]}
    )
    np.testing.assert_allclose(
        params.conf_int(), results.conf_int().loc[["x1", "time"]]
    )


def test_matching_undoes_label_switching(monkeypatch):
    data = gp.datasets.simulate_grouped_slopes(6, 200).query("group != 1")
    results = quick(SLOPES, data, n_groups=2, chains=1, draws=200)
    sample, rng = chains.Chain.sample, np.random.default_rng(0)

    def switching(chain, n_draws, labels=None):
        draws = sample(chain, n_draws, labels)
        if labels is None:
            return draws
        flips = rng.permuted(np.tile([0, 1], (n_draws, 1)), axis=1)
        labels[:] = np.take_along_axis(flips, labels, axis=1)
        return draws.reordered(flips)

    monkeypatch.setattr(chains.Chain, "sample", switching)
    again = quick(SLOPES, data, n_groups=2, chains=1, draws=200)
    assert again.group_conf_int().equals(results.group_conf_int())
    assert again.group_probs.equals(results.group_probs)
    np.testing.assert_array_equal(again._fit.labels, results._fit.labels)


def test_every_draw_has_its_groups_in_order(results):
    rises = results.posterior(lambda b, g: (np.diff(b[:, 0]) > 0).all()).draws
    assert rises[~results._fit.is_modal].to_numpy().all()


def test_a_function_cannot_change_the_draws_and_is_warned_of_nan(results):
    before = results.posterior(lambda b, g: b[g, 0]).params

    def spoil(b, g, common):
        b[:], g[:], common[:] = 0, 0, 0
        return {"undefined": np.nan, "one": 1.0}

    with pytest.warns(gp.PanelWarning, match="posterior is not finite"):
        spoiled = results.posterior(spoil)
    np.testing.assert_array_equal(spoiled.bse, [np.nan, 0])
    assert results.posterior(lambda b, g: b[g, 0]).params.equals(before)


def test_margins_add_the_sampling_of_the_regressors(data):
    formula = "y ~ 0 + x1 + I(x2**2) + (0 + x1 + I(x2**2) | id)"
    new, old = (quick(formula, data, convention=each) for each in (None, "0.1"))
    assert new.bse.equals(old.bse) and new.cov_type == "quasi-posterior"
    added = new.get_margeff().bse ** 2 - old.get_margeff().bse ** 2
    slopes = 2 * new.params.iloc[1] * data.groupby("id")["x2"].mean()
    np.testing.assert_allclose(added, [0, slopes.var(ddof=0) / 30], 1e-5, 1e-12)


def test_margins_and_predictions_agree_with_the_coefficients(data):
    results = quick(SLOPES, data)
    margins = results.get_margeff()
    np.testing.assert_allclose(margins.params, results.params, rtol=1e-6)
    np.testing.assert_allclose(margins.bse, results.bse, rtol=1e-4)
    new = results.predict({"id": [3, -1], "x1": [1.0, 1.0], "x2": [0.0, 0.0]})
    np.testing.assert_allclose(
        new, [results.unit_params.loc[3, "x1"], results.params["x1"]]
    )
    gap = results.posterior(lambda b, g: b[2, 0] - b[0, 0])
    np.testing.assert_allclose(results.t_test("x1[2] = x1[0]").sd.item(), gap.bse)


def test_a_groups_margin_samples_the_regressors_at_its_own_effects():
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(40), 8)
    x = rng.normal(size=len(unit))
    y = rng.poisson(np.exp(0.5 * x + 3.0 * (unit % 2)))
    panel = pd.DataFrame({"id": unit, "x": x, "y": y})
    now, before = (
        quick("y ~ x + (1 | id)", panel, {"loss": "poisson"}, n_groups=2, convention=c)
        for c in (None, "0.1")
    )
    added = (
        now.get_margeff(by="group").bse ** 2 - before.get_margeff(by="group").bse ** 2
    )
    effect = now.params["x"] * now.fittedvalues
    gaps = effect - effect.groupby(unit % 2).transform("mean")
    expected = (gaps.groupby(unit).sum() ** 2).groupby(np.arange(40) % 2).sum() / 160**2
    np.testing.assert_allclose(added, expected, rtol=1e-4)


def test_many_labels_are_stored_only_on_request(monkeypatch):
    data = gp.datasets.simulate_grouped_slopes(1000, 3)
    unasked = quick(SLOPES, data, draws=500)
    monkeypatch.setattr(estimate, "_MOST_LABELS_KEPT_UNASKED", 100_000)
    few, many = (quick(SLOPES, data, draws=n) for n in (100, 500))
    kept = quick(SLOPES, data, draws=500, keep_labels=True)
    size = [len(pickle.dumps(each)) for each in (few, many, kept)]
    assert size[1] - size[0] < 100 * 800 and size[2] - size[1] >= 1000 * 1000
    units = list(range(0, 1000, 50))
    assert kept.coclustering(units).equals(unasked.coclustering(units))
    assert "groups" not in unasked.to_arviz().posterior


@pytest.mark.parametrize("kept", [0, 10**9])
def test_a_loaded_result_needs_no_sampler(data, tmp_path, monkeypatch, kept):
    monkeypatch.setattr(estimate, "_MOST_LABELS_KEPT_UNASKED", kept)
    assumed = {"loss": "quantile", "graph": [(0, 1)], "groups": {5: "a"}}
    results = quick(SLOPES, data, assumed, n_groups="auto")
    results.save(tmp_path / "fit.gp")
    expected = read_all(results, data[:3])
    monkeypatch.setattr(chains, "_sampler", None)
    monkeypatch.setattr(coordinates.Coordinates, "effects", None)
    monkeypatch.setattr(coordinates.Whitening, "apply", None)
    monkeypatch.setattr(priors, "METROPOLIS_SD", 1.0)
    loaded = gp.load(tmp_path / "fit.gp")
    found = read_all(loaded, data[:3])
    assert found.keys() == expected.keys() >= {"coclustering", "posterior", "margeff"}
    for name, figure in expected.items():
        np.testing.assert_array_equal(numbers(found[name]), numbers(figure), name)
    assert loaded._unit_errors().equals(results._unit_errors())
    assert str(loaded.summary()) == str(results.summary())


def test_arviz_gets_the_draws_and_the_same_diagnostics(data):
    import arviz

    results = quick(SLOPES, data, keep_labels=True)
    posterior = results.to_arviz().posterior
    means = posterior.mean(["chain", "draw"])
    np.testing.assert_allclose(means["group_params"], results.group_params)
    np.testing.assert_allclose(means["groups"], results.group_probs @ [0, 1, 2])
    r_hat = arviz.rhat(results.to_arviz(), var_names=["params"])["params"]
    np.testing.assert_allclose(r_hat, results.diagnostics["r_hat"].iloc[:2])


def test_short_chains_warn_unless_they_may_be_thinned():
    data = gp.datasets.simulate_grouped_slopes()
    model = gp.QuasiBayesGrouped.from_formula(SLOPES, data)
    options = {"n_groups": 3, "learning_rate": 0.5, "draws": 100}
    with pytest.warns(gp.ConvergenceWarning, match="effective sample size"):
        short = model.fit(thin=1, burn=0, **options)
    assert not short.converged and "not converged" in str(short.summary())
    assert model.fit(**options).converged


def test_the_summary_says_when_groups_are_too_many_or_too_few(data):
    pooled = data.assign(y=data["y"] - (data["beta1"] - 1) * (data["x1"] - data["x2"]))
    assert "A group is empty" in str(quick(SLOPES, pooled).summary())
    long = gp.datasets.simulate_grouped_slopes(30, 50)
    assert "Raise" in str(quick(SLOPES, long, n_groups="auto", max_groups=2).summary())


def test_plots_show_the_results(results):
    image = results.plot_coclustering().axes[0].images[0].get_array()
    assert image.sum() == pytest.approx(results.coclustering().to_numpy().sum())
    panels = results.plot_trace("x2").axes
    assert len(panels[0].lines) == results.n_groups + 1  # and a rule between chains
    with pytest.raises(gp.PanelDataError, match="no path"):
        results.plot_calibration()
    with pytest.raises(gp.PanelDataError, match="lists 99"):
        results.coclustering([0, 99])


def test_the_simulators_errors_are_as_described():
    data = gp.datasets.simulate_grouped_slopes(4000, sigma=2, rho=0.7)
    errors = data.eval("y - beta1 * x1 - beta2 * x2").to_numpy().reshape(4000, 10)
    np.testing.assert_allclose(errors.std(axis=0), 2, rtol=0.04)
    assert np.corrcoef(errors[:, 4], errors[:, 5])[0, 1] == pytest.approx(0.7, abs=0.03)
