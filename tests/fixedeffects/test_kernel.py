"""The kernel that profiles out the effects, beside its twin in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from grouppanel.families.builtin import Gaussian, Logit, Poisson, Probit, Quantile
from grouppanel.fixedeffects._units import (
    maximise_units,
    partial_out,
    partial_out_dummies,
    unit_products,
)

RNG = np.random.default_rng(0)
STARTS, FIRST, P, K = np.array([0, 25, 60]), 30, 2, 2
X, Z, OFFSET = (
    RNG.normal(size=(P, 90)),
    RNG.normal(size=(2, 90)),
    RNG.normal(size=90) / 4,
)
Y = RNG.integers(2, size=90).astype(float)
COMMON, SHIFT = np.array([0.3, -0.2]), np.array([0.1])


def arguments(kernel, k=K):
    """Return those of `maximise_units`, for the rows from `FIRST` on."""
    z = np.array([np.ones(90), Z[1] - SHIFT])[:k, FIRST:].copy()
    given = {"kernel": kernel, "y": Y[FIRST:], "weights": None, "z": z}
    given |= {"base": (OFFSET + COMMON @ X)[FIRST:], "starts": STARTS}
    given |= {"tolerance": 1e-20, "flat": 0.0, "expected": False}
    shapes = {"loglikes": 2, "information": (2, k, k), "inverse": (2, k, k)}
    return given | {"effects": np.zeros((2, k))} | buffers(by_row=(3, 60), **shapes)


def buffers(**shapes):
    return {name: np.full(shape, np.nan) for name, shape in shapes.items()}


def for_columns(found, columns=X, n_used=P):
    """Return the arguments of `partial_out`, after those of `maximise_units`."""
    p, k = len(columns), len(found["z"])
    given = {name: found[name] for name in ("z", "starts", "inverse", "by_row")}
    shapes = {"response": (2, k, p), "scores": (2, p), "curvatures": (2, p)}
    given |= buffers(partialled=(n_used, 60), **shapes)
    return given | {"X": columns, "first_row": FIRST}


def for_dummies(found):
    """Return those of `partial_out_dummies`, and the same columns written out."""
    places, constants = np.arange(90) % 4 - 1, np.array([-0.2, 0.0, 0.4])
    columns = np.vstack([X, (places == np.arange(3)[:, None]) + constants[:, None]])
    partial_out(**(given := for_columns(found, columns)))
    for name in ("X", "first_row", "z", "inverse"):
        del given[name]
    given |= {"places": places[FIRST:], "constants": constants}
    given |= {"unit_weights": np.array([0.5, 2.0]), "hessian": np.zeros((3, P + 3))}
    return given, columns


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
    maximise_units(
        **(found := arguments(None if family.is_least_squares else family.kernel))
    )
    partial_out(**(rest := for_columns(found)))
    terms, expected = zip(
        twin(family, slice(30, 55)), twin(family, slice(55, 90)), strict=True
    )
    for j, name in enumerate(["effects", "information", "inverse", "response"]):
        assert_allclose((found | rest)[name], [e[j] for e in expected], atol=1e-8)
    partialled = [each[-1] for each in expected]
    assert_allclose(rest["partialled"], np.hstack(partialled), atol=1e-8)
    for i, (columns, rows) in enumerate(zip(partialled, terms, strict=True)):
        assert_allclose(rest["scores"][i], columns @ rows.score, atol=1e-8)
        assert_allclose(rest["curvatures"][i], columns**2 @ rows.weight, atol=1e-8)
    assert_allclose(found["by_row"][:2], np.hstack(terms)[1:3], atol=1e-8)
    assert found["loglikes"].sum() == pytest.approx(np.hstack(terms)[0].sum())


@pytest.mark.parametrize("first_effect", [0.0, -np.inf])
def test_dummies_give_what_their_columns_do(first_effect):
    found = arguments(Poisson().kernel, k=1)
    found["effects"][0] = first_effect
    maximise_units(**found)
    given, columns = for_dummies(found)
    partial_out_dummies(**given)
    partial_out(**(dense := for_columns(found, columns, len(columns))))
    for name in ("response", "scores", "curvatures"):
        assert_allclose(given[name], dense[name], atol=1e-12)
    weights = found["by_row"][1] * given["unit_weights"].repeat(np.diff(STARTS))
    hessian = dense["partialled"] * weights @ dense["partialled"].T
    assert_allclose(given["hessian"], hessian[P:], atol=1e-12)


def for_products():
    """Return the arguments of `unit_products`, with two plain dummies."""
    places = np.arange(90) % 3 - 1
    given = {"X": np.vstack([X, places == np.arange(2)[:, None]]), "d": P}
    given |= {"first_row": FIRST, "places": places[FIRST:], "starts": STARTS}
    return given | {"values": OFFSET[FIRST:], "products": np.zeros((2, P + 2))}


@pytest.mark.parametrize("changed", [{}, {"places": None, "d": P + 2}])
def test_the_products_are_by_unit(changed):
    unit_products(**(given := for_products() | changed))
    expected = np.add.reduceat((given["X"] * OFFSET).T[FIRST:], STARTS[:-1])
    assert_allclose(given["products"], expected, atol=1e-12)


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
    "kernel", [maximise_units, partial_out, partial_out_dummies, unit_products]
)
def test_buffers_that_do_not_agree_are_refused(kernel):
    maximise_units(**(given := arguments(Logit().kernel, k=1)))
    wrong = [
        {"starts": np.array(each)} for each in ([0, 0, 60], [0, 25, 65], [-1, 9, 60])
    ]
    if kernel is maximise_units:
        wrong += [{"weights": np.ones(59)}]
    elif kernel is partial_out:
        given = for_columns(given)
        wrong += [{"first_row": -1}, {"first_row": FIRST + 1}]
    elif kernel is unit_products:
        given = for_products()
        wrong += [{"d": -1}, {"d": P + 1}, {"first_row": FIRST + 1}]
    else:
        given, _ = for_dummies(given)
        wrong += [{"places": given["places"] + 1}]
    for name, values in given.items():
        if isinstance(values, np.ndarray):
            wrong += [{name: np.ascontiguousarray(values[..., 1:])}]
    for changed in wrong:
        with pytest.raises(ValueError, match="shapes"):
            kernel(**given | changed)
