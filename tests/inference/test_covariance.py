"""Sandwiches, the delta method and averages, against dense algebra and statsmodels."""

from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from grouppanel.inference.averages import Averaging
from grouppanel.inference.covariance import (
    GroupedInfluence,
    cluster_factor,
    dense_sandwich,
    draws_covariance,
    grouped_sandwich,
    inverse_information,
    sandwich,
)
from grouppanel.inference.delta import delta_method, jacobian
from grouppanel.numerics.bordered import Bordered, sum_by_group

N, GROUPS = 60, 4
RNG = np.random.default_rng(0)
GROUP, CLUSTERS = np.arange(N) % GROUPS, RNG.permutation(N) % 7
X, Z, Y = RNG.normal(size=(N, 3)), RNG.normal(size=(N, 2)), RNG.normal(size=N)
DUMMIES = (np.eye(GROUPS)[GROUP][:, :, None] * Z[:, None]).reshape(N, -1)
OLS = sm.OLS(Y, np.hstack([X, DUMMIES]))
IDENTITY = np.eye(OLS.exog.shape[1])


@pytest.fixture(scope="module")
def system():
    A, B = (sum_by_group(Z[:, :, None] * W[:, None], GROUP, GROUPS) for W in (Z, X))
    return Bordered.eliminate(np.linalg.inv(A), B, X.T @ X, np.linalg.inv)


def influence(system):
    resid = OLS.fit().resid[:, None]
    return [
        GroupedInfluence((X * resid)[rows], (Z * resid)[rows], GROUP[rows]).through(
            system
        )
        for rows in (slice(2), slice(2, N))
    ]


def test_a_clustered_sandwich_is_that_of_stata(system):
    expected = OLS.fit(cov_type="cluster", cov_kwds={"groups": CLUSTERS}).cov_params()
    factor = cluster_factor(7, N, len(IDENTITY))
    terms = OLS.exog * OLS.fit().resid[:, None] @ OLS.normalized_cov_params
    assert_allclose(factor * sandwich(terms, CLUSTERS), expected)
    add_up = partial(sandwich, clusters=CLUSTERS)
    grouped = dense_sandwich(influence(system), system.loadings, GROUPS, add_up)
    assert_allclose(grouped.scaled(factor).of(IDENTITY), expected)


def test_the_grouped_forms_are_the_dense_ones(system):
    found = grouped_sandwich(influence(system), system.loadings, GROUPS)
    expected = OLS.fit(cov_type="HC0").cov_params()
    assert_allclose(found.of(IDENTITY), expected)
    assert_allclose(found.variances(), np.diag(expected))
    assert_allclose(inverse_information(system).of(IDENTITY), OLS.normalized_cov_params)
    moves, weights = RNG.normal(size=(2, len(IDENTITY), 2))
    shift = IDENTITY + moves @ weights.T
    assert_allclose(found.shifted(moves, weights.T).of(IDENTITY), found.of(shift))


@pytest.mark.parametrize("sizes", [(1, 10, 2), (5, 10, 10)])
def test_no_factor_without_information(sizes):
    assert np.isnan(cluster_factor(*sizes))


def test_draws_with_gaps_use_what_each_column_has():
    draws = np.where(np.arange(N * 3).reshape(N, 3) % 7, X, np.nan)
    assert_allclose(draws_covariance(X), np.cov(X.T))
    assert_allclose(np.diag(draws_covariance(draws)), np.nanvar(draws, axis=0, ddof=1))


def test_averages_their_derivatives_and_the_units_deviations():
    unit, cell = np.arange(N) // 5, np.arange(N) % 3
    averaging, point = Averaging(unit, cell, n_cells=2), RNG.normal(size=1 + GROUPS)
    inside = (cell[:, None] == [0, 1]) / 20

    def effect(theta):
        return np.exp(theta[0] * Y + theta[1:][GROUP])

    slopes = inside.T @ (effect(point)[:, None] * np.c_[Y, np.eye(GROUPS)[GROUP]])
    steps, places = np.full(len(point), 1e-6), 1 + np.arange(GROUPS)[:, None]
    plain = jacobian(lambda theta: averaging.means([effect(theta)]), point, steps)
    by_group = jacobian(
        lambda theta: averaging.by_group([effect(theta)], GROUP, GROUPS),
        point,
        steps,
        places,
    )
    assert_allclose([plain, by_group], [slopes, slopes], rtol=1e-6)
    gaps = inside * (Y[:, None] - Y @ inside)
    assert_allclose(averaging.deviations([Y]).toarray(), gaps.reshape(-1, 5, 2).sum(1))


def test_the_delta_method_survives_an_intercept_far_from_the_data():
    # An index of 0.5 with an error of 0.1, at a regressor of 2000.
    row, shift = np.array([1.0, 2000.0]), np.array([[1.0, -2000.0], [0.0, 1.0]])
    point, cov = shift @ [0.5, 0.3], shift @ np.diag([0.01, 0.04]) @ shift.T
    found = delta_method(lambda theta: np.exp([row @ theta]), point, cov)
    assert_allclose(np.sqrt(found.item()), 0.1 * np.exp(0.5), rtol=1e-4)
