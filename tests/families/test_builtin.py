import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.families.builtin import get_family
from grouppanel.panel.build import build_design
from tests.families.twins import row_terms

GLM = {
    "gaussian": sm.families.Gaussian(),
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}


def named(name, **given):
    return get_family("family", name, lambda family: True, **given)


def design_of(y):
    return build_design("visits ~ (1 | id)", {"visits": y, "id": np.arange(len(y))})


def loglike(family, y, eta):
    out = np.empty((1, len(y)))
    family.kernel.evaluate(y, eta, out)
    return out[0]


@pytest.mark.parametrize("name", GLM)
@pytest.mark.parametrize("outcome", [0.0, 1.0])
def test_rows_match_the_twin_far_into_the_tails(name, outcome):
    eta = np.concatenate([np.linspace(-35, 35, 701), [-300.0, 300.0]])
    y = np.full_like(eta, outcome)
    family = named(name)
    terms = family.derivatives(y, eta)
    assert_allclose(terms[:3], row_terms(name, y, eta), rtol=1e-10, atol=1e-300)
    assert_allclose(loglike(family, y, eta), terms.loglike, rtol=1e-14)
    up, down = (family.derivatives(y, eta + h).weight for h in (1e-4, -1e-4))
    assert_allclose(terms.weight_slope, (up - down) / 2e-4, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", GLM)
def test_family_matches_statsmodels(name):
    rng = np.random.default_rng(0)
    family, glm = named(name), GLM[name]
    eta = rng.normal(size=50)
    y = rng.integers(2 if name in ("logit", "probit") else 9, size=50).astype(float)
    mean = family.mean(eta)
    assert_allclose(mean, glm.link.inverse(eta))
    assert_allclose(family.link(mean), eta)
    total = loglike(family, y, eta).sum() + family.kernel_design(design_of(y))[1]
    assert_allclose(total, glm.loglike_obs(y, mean).sum())


@pytest.mark.parametrize(
    ("name", "y", "eta"),
    [(name, 0.0, -np.inf) for name in ("logit", "probit", "poisson")]
    + [(name, 1.0, np.inf) for name in ("logit", "probit")],
)
def test_infinite_index_that_fits_exactly_contributes_nothing(name, y, eta):
    family = named(name)
    assert not np.any(family.derivatives(np.array([y]), np.array([eta]))[:3])
    assert loglike(family, np.array([1 - y]), np.array([eta])) == -np.inf


@pytest.mark.parametrize(
    ("name", "value"),
    [("logit", 2), ("probit", 0.5), ("poisson", -1), ("poisson", 1.5)],
)
def test_outcome_out_of_range_is_shown(name, value):
    with pytest.raises(gp.PanelDataError, match=f"'visits'.*example {value}"):
        named(name).checked(design_of([0.0, value]), whole=True)


@pytest.mark.parametrize("name", [*GLM, "quantile"])
def test_the_vectorised_forms_agree_with_single_rows(name):
    family, rng = named(name), np.random.default_rng(1)
    y, eta = 1.0 * rng.integers(2, size=600), 7 * rng.normal(size=(600, 5))
    exact = family.derivatives(np.repeat(y, 5), eta.ravel())
    losses, slopes = eta.ravel().copy(), np.empty(eta.size)
    family.kernel.evaluate_losses(np.repeat(y, 5), losses, slopes)
    assert_allclose(losses, -exact.loglike, rtol=1e-14, atol=1e-9)
    assert_allclose(slopes, -exact.score, rtol=1e-14, atol=1e-7)
    totals = np.ones(5)
    family.kernel.evaluate_at_points(y, eta, totals)
    assert_allclose(totals - 1, exact.loglike.reshape(600, 5).sum(axis=0), rtol=1e-13)
    assert_allclose(eta.ravel(), exact.score, rtol=1e-12, atol=1e-15)


def test_a_family_carries_its_parameter():
    y, eta = np.array([1.0, -1.0]), np.zeros(2)
    assert_allclose(loglike(named("quantile", quantile=0.9), y, eta), [-0.9, -0.1])
    with pytest.raises(gp.PanelDataError, match=r"threshold= applies only .*'pareto'"):
        named("weibull", threshold=2.0)


def test_kernel_refuses_what_does_not_conform():
    kernel = named("logit").kernel
    with pytest.raises(ValueError, match="conform"):
        kernel.evaluate(np.zeros(3), np.zeros(2), np.empty((1, 3)))
    with pytest.raises(ValueError, match="conform"):
        kernel.evaluate_losses(np.zeros(3), np.zeros(3), np.empty(2))
    with pytest.raises(ValueError, match="conform"):
        kernel.evaluate_at_points(np.zeros(3), np.zeros((3, 4)), np.empty(5))
