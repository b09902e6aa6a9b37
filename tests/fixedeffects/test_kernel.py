"""The kernel that profiles out the effects, beside its twin in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from grouppanel.families.builtin import Gaussian, Logit, Poisson, Probit, Quantile
from grouppanel.fixedeffects._units import UnitRows

RNG = np.random.default_rng(0)
STARTS, P, K = np.array([0, 30, 55, 90]), 2, 2
X, Z, OFFSET = (
    RNG.normal(size=(P, 90)),
    RNG.normal(size=(2, 90)),
    RNG.normal(size=90) / 4,
)
Y = RNG.integers(2, size=90).astype(float)
COMMON, SHIFT = np.array([0.3, -0.2]), np.array([0.1])


def rows(**changed):
    given = {"y": Y, "offset": OFFSET, "X": X, "Z": Z, "slopes": np.array([1])}
    given |= {"shift": SHIFT, "starts": STARTS, "has_intercept": True, "weights": None}
    return UnitRows(**given | changed)


def buffers(n_units=2, n_rows=60):
    shapes = [
        (n_units, K),
        n_units,
        *[(n_units, K, K)] * 2,
        (n_units, K, P),
        (P, n_rows),
    ]
    return [np.zeros(shape) for shape in [*shapes, (3, n_rows)]]


def twin(family, span):
    """Return one unit's effects, information, inverse, response and partialled X."""
    z = np.column_stack([np.ones(90), Z[1] - SHIFT])[span]
    x, effects = X.T[span], np.zeros(K)
    for _ in range(50):
        terms = family.derivatives(Y[span], OFFSET[span] + x @ COMMON + z @ effects)
        information = z.T * terms.weight @ z
        effects += 0.7 * np.linalg.solve(information, z.T @ terms.score)
    response = np.linalg.solve(information, z.T * terms.weight @ x)
    inverse = np.linalg.inv(information)
    return terms, (effects, information, inverse, response, (x - z @ response).T)


@pytest.mark.parametrize(
    "family", [Gaussian(), Logit(), Probit(), Poisson(), Quantile(0.3).smoothed(0.5)]
)
def test_the_kernel_matches_its_twin(family):
    effects, loglikes, *matrices, partialled, by_row = found = buffers()
    rows().profile(family.kernel, COMMON, 1, 1e-20, 50, 0.0, False, *found)
    terms, expected = zip(
        twin(family, slice(30, 55)), twin(family, slice(55, 90)), strict=True
    )
    for j, values in enumerate([effects, *matrices]):
        assert_allclose(values, [each[j] for each in expected], atol=1e-8)
    assert_allclose(partialled, np.hstack([each[-1] for each in expected]), atol=1e-8)
    assert_allclose(by_row[:2], np.hstack(terms)[1:3], atol=1e-8)
    assert loglikes.sum() == pytest.approx(np.hstack(terms)[0].sum())


def test_the_smoothed_loss_has_its_own_derivatives_and_tends_to_the_check_loss():
    eta, step = np.linspace(-2, 3, 90), 1e-5
    at, above, below = (
        Quantile(0.3).smoothed(0.5).derivatives(Y, eta + h) for h in (0, step, -step)
    )
    assert_allclose(at.score, (above.loglike - below.loglike) / (2 * step), atol=1e-8)
    assert_allclose(at.weight, (below.score - above.score) / (2 * step), atol=1e-8)
    sharp = Quantile(0.3).smoothed(1e-9).derivatives(Y, eta).loglike
    assert_allclose(sharp, Quantile(0.3).derivatives(Y, eta).loglike, atol=1e-8)


@pytest.mark.parametrize(
    "changed",
    [
        {"offset": OFFSET[1:]},
        {"weights": np.ones(89)},
        {"slopes": np.array([2])},
        {"starts": np.array([0, 30, 30, 90])},
        {"starts": np.array([0, 30, 95])},
    ],
)
def test_rows_that_do_not_agree_are_refused(changed):
    with pytest.raises(ValueError, match="shapes"):
        rows(**changed)


@pytest.mark.parametrize(("first", "n_rows"), [(2, 60), (-1, 60), (1, 59)])
def test_buffers_that_do_not_agree_are_refused(first, n_rows):
    with pytest.raises(ValueError, match="shapes"):
        rows().profile(
            Logit().kernel, COMMON, first, 0.0, 5, 0.0, False, *buffers(2, n_rows)
        )
