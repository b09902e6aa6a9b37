"""A resample keeps its formula and its units' labels, and one rule drops it."""

import numpy as np
import pandas as pd
import pytest

import grouppanel as gp
from grouppanel.base import resampling
from tests.base.models import MODELS
from tests.common import quietly

LINEAR = ["mixed", "gfe", "gfe-within", "gfe-mixture", "gre-correlated", "quasibayes"]


def every_statistic(res):
    new = res.predict({"x": 0.0, "w": [0.0, 1.0], "extra": 1.0, "year": 2001})
    margin = res.get_margeff(variables="w").params.iloc[0]
    return {"slope": res.params["w"], "margin": margin, "change": new[1] - new[0]}


@pytest.mark.parametrize("name", LINEAR)
def test_margins_and_predictions_have_the_draws_of_the_slope(name):
    res = MODELS[name].fit()
    with quietly():
        draws = res.bootstrap(3, every_statistic, n_jobs=1).draws
        slopes = res.bootstrap(3, n_jobs=1).draws["w"]
    assert slopes.std() > 0
    np.testing.assert_allclose(draws, np.tile(slopes, (3, 1)).T, rtol=1e-5)


@pytest.mark.parametrize("name", [n for n in MODELS if "likelihood" not in n])
def test_a_resample_is_labelled_by_the_rows_that_it_drew(name):
    model, seen = MODELS[name], []
    data = model.data.sample(frac=1, random_state=0).rename(index=lambda i: f"r{i}")
    res = model.fit(data)

    def outcomes(fit):
        seen.append((fit.fittedvalues, fit.unit_params.index))
        return fit.get_margeff(variables="w").params

    with quietly():
        res.bootstrap(2, outcomes, n_jobs=1)
    fitted, units = seen[-1]
    assert not units.is_unique
    drawn = (
        data.id[fitted.index].value_counts() / data.id[res.resid.index].value_counts()
    )
    assert drawn.dropna().to_dict() == units.value_counts().to_dict()


def test_unit_coefficients_are_paired_by_label():
    """With a given slope, a unit's fixed effect is its mean of y less that of x."""
    data = MODELS["gfe"].data.assign(id=lambda d: "u" + d.id.astype(str))
    res = gp.GFE.from_formula("y ~ w + (1 | id)", data).fit(method="fixed-effects")
    effects = res.bootstrap(12, lambda fit: fit.unit_params, n_jobs=1)
    slopes = res.bootstrap(12, n_jobs=1).draws["w"]
    means = data.groupby("id")[["y", "w"]].mean().loc[res.unit_params.index]
    right = means.y.to_numpy() - np.outer(slopes, means.w)
    is_drawn = effects.draws.notna().to_numpy()
    assert 0.55 < is_drawn.mean() < 0.72
    np.testing.assert_allclose(effects.draws.to_numpy()[is_drawn], right[is_drawn])
    right = pd.DataFrame(np.where(is_drawn, right, np.nan))
    np.testing.assert_allclose(effects.bse, right.std())
    np.testing.assert_allclose(effects.bse**2, np.diag(effects.cov_params()))
    np.testing.assert_allclose(effects.conf_int(), right.quantile([0.025, 0.975]).T)


def test_a_unit_that_was_not_drawn_is_not_predicted_as_a_new_one():
    res, row = MODELS["mixed"].fit(), {"id": [1, -1], "x": 0.0, "w": 0.0}
    with pytest.warns(gp.PanelWarning, match="a unit that was not drawn"):
        draws = res.bootstrap(12, lambda fit: fit.predict(row), n_jobs=1).draws
    effects = res.bootstrap(
        12, lambda fit: fit.unit_params["Intercept"], n_jobs=1
    ).draws
    np.testing.assert_allclose(draws[0], effects[1])
    assert draws[1].notna().all()


def test_fitted_values_are_paired_by_row():
    res = MODELS["mixed"].fit()
    found = res.bootstrap(8, lambda fit: fit.fittedvalues + fit.resid, n_jobs=1)
    assert found.bse.max() < 1e-12


@pytest.mark.parametrize("name", ["gfe", "gre", "gfe-mixture", "quasibayes"])
def test_every_class_drops_the_resamples_without_a_level(name):
    data = MODELS[name].data
    data["g"] = np.where(data.id == 1, "a", np.where(data.id % 2, "b", "c"))

    def kept(model):
        with pytest.warns(gp.PanelWarning, match="does not vary"):
            return len(model.fit(data, "g").bootstrap(12, n_jobs=1).draws)

    assert kept(MODELS[name]) == kept(MODELS["mixed"]) < 12


def test_a_separated_resample_is_dropped():
    data = MODELS["gre"].data.assign(rare=lambda d: 1.0 * (d.year == d.year.min()))
    data.loc[data.rare == 1, "visits"] = 1 * (data.id == 1)
    with quietly():
        res = gp.GRE.from_formula(
            "visits ~ rare + (1 | id)", data, family="poisson"
        ).fit(1)
    with pytest.warns(gp.PanelWarning, match="Separation makes rare infinite"):
        assert res.bootstrap(12, n_jobs=1).draws["rare"].min() > -8


@pytest.mark.parametrize("name", ["mixed", "gfe", "gre"])
def test_bootstrapped_margins_use_the_workers_of_the_fit(name, monkeypatch):
    res, asked = MODELS[name].fit(cov_type="bootstrap", n_boot=2), []
    resample = resampling.resample_units

    def counted(*args, **run):
        asked.append(run["n_jobs"])
        return resample(*args, **run)

    monkeypatch.setattr(resampling, "resample_units", counted)
    res.get_margeff()
    assert asked == [1]


@pytest.mark.parametrize("mean", ["constant", "zero"])
def test_a_trend_beside_paths_without_free_means_is_resampled(mean):
    model = gp.GRE.from_formula(
        "y ~ year + (0 + C(year) | id)", MODELS["gre"].data, cov="ar1", mean=mean
    )
    assert len(model.fit(1).bootstrap(3, n_jobs=1).draws) == 3
