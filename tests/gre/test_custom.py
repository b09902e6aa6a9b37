"""A user's own likelihood, against the compiled families."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, log_expit

import grouppanel as gp
from tests.gre.panels import SLOPES, fit, outcomes

INTERCEPTS = "y ~ w + (1 | id)"


class Logit:
    def loglike(self, data, effects, common):
        index = data.linear_index(effects, common)
        return data.sum_by_unit(log_expit((2 * data.y - 1) * index))

    def mean(self, data, effects, common):
        return expit(data.linear_index(effects, common))


class Squares:
    """An estimating equation: least squares, with no constant and a unit variance."""

    def loglike(self, data, effects, common):
        return -data.sum_by_unit((data.y - data.linear_index(effects, common)) ** 2) / 2

    def score(self, data, effects, common):
        errors = data.y - data.linear_index(effects, common)
        return data.sum_by_unit(errors[:, None] * np.hstack([data.Z, data.X]))


class Normal:
    common_names = ("w", "log_sd")

    def loglike(self, data, effects, common):
        errors = (data.y - data.linear_index(effects, common)) / np.exp(common[1])
        return data.sum_by_unit(-(errors**2 + np.log(2 * np.pi)) / 2 - common[1])


@pytest.mark.parametrize("approx", ["quadrature", "laplace"])
def test_a_logit_of_ones_own_is_the_built_in_one(tmp_path, approx):
    panel, how = outcomes("logit", 50, 8), {"approx": approx}
    own = fit("y ~ x + (1 | id)", panel, 1, how, family=Logit())
    built_in = fit("y ~ x + (1 | id)", panel, 1, how, family="logit")
    assert own.llf == pytest.approx(built_in.llf, abs=1e-5)
    assert_allclose(own.params, built_in.params, atol=1e-3)
    assert_allclose(own.bse, built_in.bse, rtol=5e-3)
    assert_allclose(own.unit_params, built_in.unit_params, atol=2e-3)
    assert_allclose(own.fittedvalues, built_in.fittedvalues, atol=2e-3)
    assert_allclose(own.predict({"x": [1]}), built_in.predict({"x": [1]}), atol=2e-3)

    own.save(tmp_path / "fit")
    assert str(gp.load(tmp_path / "fit").summary()) == str(own.summary())
    loaded = gp.load(tmp_path / "fit", likelihood=Logit())
    assert_allclose(loaded.fittedvalues, own.fittedvalues)


def test_an_estimating_equation_gives_the_papers_linear_model():
    panel = outcomes("gaussian", 50)
    whole_hessian = {"convention": "0.1"}  # a Likelihood is not known to be Gaussian
    how = {"approx": "laplace", "n_starts": 1, **whole_hessian}
    own = fit(SLOPES, panel, 2, how, family=Squares())
    built_in = fit(SLOPES, panel, 2, whole_hessian, variance=1.0)
    assert own.groups.equals(built_in.groups)
    assert own.llf - own.nobs * np.log(2 * np.pi) / 2 == pytest.approx(built_in.llf)
    assert_allclose(own.group_params, built_in.group_params, atol=1e-3)
    assert_allclose(own.bse, built_in.bse, rtol=5e-3)


@pytest.mark.parametrize("method", ["eamp", "vb"])
def test_further_parameters_in_any_units(method):
    panel = outcomes("gaussian", 30).assign(y=lambda d: 1000 * d.y)
    how = {"approx": "laplace", "n_starts": 1, "method": method}
    own = fit(INTERCEPTS, panel, 2, how, family=Normal())
    built_in = fit(INTERCEPTS, panel, 2, {"method": method})
    assert list(own.params.index) == ["Intercept", "w", "log_sd"]
    assert own.groups.equals(built_in.groups)
    assert np.exp(2 * own.params["log_sd"]) == pytest.approx(built_in.scale, 0.02)
    assert (np.diff(own.trace) >= 0).all()


def test_stages_are_refused():
    class Staged(Logit):
        stages = ()

    with pytest.raises(gp.PanelDataError, match="stages"):
        fit(INTERCEPTS, outcomes("logit"), family=Staged())
