"""The bootstrap, the reference distributions, and what a saved file depends on."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import grouppanel as gp
from grouppanel.panel.scaling import Scaling
from tests import figures
from tests.mixed.panels import make_panel

DATA = make_panel(n_units=26, shortest=13, longest=15, sds=(1.0, 0.6, 0.0))
FORMULA = "y ~ x1 + x2 + (1 + x1 | id)"


def fit(formula=FORMULA, data=DATA, variance="common", **options):
    model = gp.MixedCoefREML.from_formula(formula, data, variance=variance)
    return model.fit(**options)


@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({}, np.inf),
        ({"cov_type": "cluster"}, 25),
        ({"cov_type": "sandwich", "ddf": "swamy"}, 25),
        ({"cov_type": "cluster", "ddf": "normal"}, np.inf),
        ({"cov_type": "cluster", "convention": "0.1"}, np.inf),
        ({"cov_type": "cluster", "convention": "0.1", "ddf": "cluster"}, 25),
        ({"method": "mg"}, 25),
        ({"method": "mg", "convention": "0.1"}, np.inf),
    ],
)
def test_functions_of_the_coefficients_follow_ddf(options, df):
    res = fit(**options)
    for table in (res.nlcom("x2 / x1"), res.get_margeff()):
        assert_allclose(table.pvalues, 2 * stats.t.sf(abs(table.tvalues), df))


def test_mean_group_keeps_its_covariance_under_either_convention():
    new, old = (fit(method="mg", convention=each) for each in (None, "0.1"))
    assert (new.ddf, old.ddf) == ("cluster", "normal")
    assert new.cov_params().equals(old.cov_params())


def test_margins_allow_for_the_sampling_of_units():
    formula = "y ~ x1 * f + (1 + x1 | id)"
    new, old = (fit(formula, convention=each) for each in (None, "0.1"))
    effects = new.params["x1:f"] * DATA["f"]
    deviations = (effects - effects.mean()).groupby(DATA["id"]).sum() / len(DATA)
    added = new.get_margeff().bse ** 2 - old.get_margeff().bse ** 2
    assert_allclose(added["x1"], (deviations**2).sum(), rtol=1e-5)


@pytest.mark.parametrize("method", ["reml", "ml", "em", "swamy", "mg"])
def test_bootstrap_errors(method, tmp_path):
    options = {"method": method, "cov_type": "bootstrap", "n_boot": 20}
    res = fit(**options, seed=1, n_jobs=1)
    clustered = fit(method=method, cov_type="cluster")
    assert res.params.equals(clustered.params) and res.ddf == "normal"
    assert_allclose(res.bse, clustered.bse, rtol=0.5)
    assert_allclose(res.pvalues, 2 * stats.norm.sf(abs(res.tvalues)))
    assert_allclose(res.get_margeff().bse, res.bse[1:], rtol=1e-5)
    assert res.bse.equals(fit(**options, seed=1, n_jobs=2).bse)
    assert not res.bse.equals(fit(**options).bse)
    assert "bootstrap (20)" in str(res.summary())
    res.save(tmp_path / "fit.gp")
    assert str(gp.load(tmp_path / "fit.gp").summary()) == str(res.summary())


@pytest.mark.parametrize("method", ["swamy", "mg"])
def test_the_bootstrap_draws_only_the_units_that_were_used(method):
    options = {"method": method, "cov_type": "bootstrap", "n_boot": 8}
    with pytest.warns(gp.PanelWarning, match="leaves out 3 of 26"):
        res = fit(data=DATA.query("id > 2 or t < 2"), **options)
    rest = fit(data=DATA.query("id > 2"), **options)
    assert_allclose(res.cov_params(), rest.cov_params())
    assert_allclose(res.get_margeff().bse, rest.get_margeff().bse)
    errors = res.bootstrap(3, lambda refit: refit.bse)
    assert_allclose(errors.draws, rest.bootstrap(3, lambda refit: refit.bse).draws)


@pytest.mark.parametrize("cov_type", ["cluster", "bootstrap"])
def test_one_unit_is_too_few_to_cluster_or_resample(cov_type):
    with pytest.raises(gp.PanelDataError, match="two units or more"):
        fit("y ~ x1 + (0 | id)", DATA.query("id == 0"), cov_type=cov_type)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"variance": "unit"},
        {"ddf": "satterthwaite", "method": "ml"},
        {"cov_type": "cluster"},
        {"method": "em"},
        {"method": "swamy"},
        {"method": "mg"},
        {"formula": "y ~ x1 + x3 + (1 + x3 + f | id)", "ddf": "satterthwaite"},
        {"formula": "y ~ x1 + x2 + EntityEffects + (0 + x1 | id)"},
        {"formula": "y ~ t + (1 + t | id)", "data": DATA.query("t < 2")},
    ],
)
def test_a_loaded_result_does_not_depend_on_the_scaling(options, tmp_path, monkeypatch):
    def read(res):
        found = figures.read_all(res, DATA[:5])
        return found | {"draws": res.sample_unit_params(3)}, str(res.summary())

    def other_scaling(design, usual=Scaling.mixed):
        scaling = usual(design)
        factors = np.linspace(0.3, 7, len(scaling.scale))
        return replace(scaling, shift=scaling.shift / 2, scale=scaling.scale * factors)

    res = fit(**{"formula": "y ~ x1 * f + x2 + (1 + x1 | id)", **options})
    res.save(tmp_path / "fit.gp")
    expected, text = read(res)
    monkeypatch.setattr(Scaling, "mixed", other_scaling)
    loaded = gp.load(tmp_path / "fit.gp")
    found, loaded_text = read(loaded)
    assert loaded._panel.y_scale != res._panel.y_scale
    assert loaded_text == text and found.keys() == expected.keys()
    for name, values in expected.items():
        assert_allclose(found[name], values, rtol=1e-7, atol=1e-10, err_msg=name)
