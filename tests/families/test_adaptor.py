import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.families.adaptor import BoundLikelihood, UserFamily, check_likelihood
from grouppanel.panel.build import build_design
from tests.families.models import Logit, LogitWithHessian, LogitWithScore, likelihood

WAGES = gp.datasets.load("wages").iloc[:400]
FORMULA = "union ~ married + hours + (1 + exper | nr)"


def bind(model, data=WAGES, **options):
    return BoundLikelihood(model, build_design(FORMULA, data, **options).grouped())


@settings(derandomize=True, deadline=None, max_examples=8)
@given(st.floats(-8, 8), st.sampled_from([Logit, LogitWithScore]), st.booleans())
def test_numerical_derivatives_hold_in_any_units(power, model, at_zero):
    scale = 10.0**power
    data = WAGES.assign(hours=WAGES["hours"] / 2000 * scale)
    effects = np.random.default_rng(0).normal(size=(50, 2)) * [1, 0.1]
    common = np.array([0.3, 0.0 if at_zero else -0.5 / scale])
    found = bind(model(), data).derivatives(effects, common)
    exact = bind(LogitWithHessian(), data).derivatives(effects, common)
    units = np.array([1, 5, 1, scale])
    assert_allclose(found.score / units, exact.score / units, atol=2e-6)
    units = np.outer(units, units)
    assert_allclose(found.hessian / units, exact.hessian / units, atol=2e-5)


@pytest.mark.parametrize("model", [Logit, LogitWithScore, LogitWithHessian])
def test_derivatives_in_some_parameters(model):
    bound, point, some = bind(model()), (np.array([-1, 0.1]), np.zeros(2)), [2, 0]
    full, part = bound.derivatives(*point), bound.derivatives(*point, some)
    assert_allclose(part.score, full.score[:, some], atol=1e-6)
    assert_allclose(bound.score(*point, some), part.score, atol=1e-6)
    assert_allclose(part.hessian, full.hessian[:, some][:, :, some], atol=1e-5)


def test_the_view_is_read_only_and_keeps_labels():
    data = WAGES.assign(sector=np.where(WAGES["hours"] > 2000, "full", "part"))[::-1]
    view = bind(Logit(), data, time="year", columns=("sector", "educ")).data
    assert view["sector"].tolist() == data["sector"][::-1].tolist()
    assert view["educ"].tolist() == WAGES["educ"].tolist()
    for values in (view.y, view.X, view.unit, view.period, view.starts, view["educ"]):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 0
    with pytest.raises(gp.PanelDataError, match="list it in"):
        view["lwage"]


def zeros(data, effects, common):
    return np.zeros(data.n_units)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Logit, "pass an instance"),
        (zeros, "neither a name nor a Likelihood"),
        (None, "Pass it again"),
        (likelihood(columns="educ"), "list of names"),
        (likelihood(effect_names=["married"]), "different name"),
        (
            likelihood(loglike=lambda data, *_: data.y),
            r"shape \(50,\), not shape \(400",
        ),
        (likelihood(loglike=lambda *_: None), "not None"),
        (likelihood(loglike=lambda *a: np.log(zeros(*a))), "not finite.*such as 13"),
        (likelihood(start=lambda data: np.zeros(4)), "a pair"),
        (likelihood(start=lambda data: ([0], [0, 0])), r"`start`.*\(2,\)"),
        (likelihood(stages=[zeros]), "must be a pair"),
        (likelihood(stages=[(["maried"], zeros)]), "Did you mean 'married'"),
        (likelihood(stages=[(["married"], zeros)]), "'Intercept' is in 0"),
    ],
)
def test_a_faulty_likelihood_is_explained(model, message):
    with pytest.raises(gp.PanelDataError, match=message):
        check_likelihood(model)
        UserFamily.of(model)
        bind(model).start()
        bind(model).stages()
