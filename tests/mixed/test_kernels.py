"""Each kernel against its NumPy twin, and its checks of shapes."""

import numpy as np
import pytest
from grouppanel.mixed._rotate import rotate_units
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.mixed._em import EMIterations
from grouppanel.mixed._passes import score_units, solve_units
from tests.mixed import twins
from tests.mixed.panels import make_panel

SHAPES = [(1, 1, 1), (3, 5, 37), (8, 3, 16), (2, 12, 50)]


def random_inputs(q, k, n):
    rng = np.random.default_rng(q)
    R = rng.normal(size=(q, q, n + 3)) * np.triu(np.ones((q, q)))[..., None]
    C, factor = rng.normal(size=(q, k, n + 3)), rng.normal(size=(q, q))
    factor[:, -1] *= q == 1  # a singular covariance
    return R[..., 3:], C[..., 3:], factor, rng.uniform(0.1, 2, n)


@pytest.mark.parametrize(("q", "k", "n"), SHAPES)
def test_solve_units(q, k, n):
    given = random_inputs(q, k, n)
    inverse, solved = np.empty((q, q, n)), np.empty((q, k, n))
    logdet = solve_units(*given, inverse, solved)
    expected = twins.solve_units(*given)
    for ours, theirs in zip((inverse, solved, logdet), expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize(("q", "k", "n"), SHAPES)
def test_score_units(q, k, n):
    given = (*random_inputs(q, k, n), np.array([-1.0, 0.7, 2.0]))
    expected = twins.score_units(*given)
    found = [np.empty(array.shape) for array in expected]
    score_units(*given, *found)
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def rotate(Z, X, y, starts, demean=False):
    q, k, n = Z.shape[1], X.shape[1] + 1, len(starts) - 1
    out = (
        np.zeros((q, q, n)),
        np.empty((q, k, n)),
        np.zeros((k, k)),
        np.empty((k, k, n)),
    )
    shift, scale = np.zeros(q + k), np.ones(q + k)
    rotate_units(Z.T.copy(), X.T.copy(), y, starts, shift, scale, demean, 0, n, *out)
    return out


@pytest.mark.parametrize("demean", [False, True])
@pytest.mark.parametrize(("q", "p"), [(0, 2), (3, 0), (3, 4), (6, 3)])
def test_rotate_units(q, p, demean):
    rng = np.random.default_rng(0)
    starts = np.cumsum([0, 1, 2, 3, 9, 12, 8])
    Z, W = rng.normal(size=(starts[-1], q)), rng.normal(size=(starts[-1], p + 1))
    Z[-8:, 1:2] = 3 * Z[-8:, :1]  # the last unit's Z lacks full rank
    R, C, E, unit_E = rotate(Z, W[:, :p], W[:, p].copy(), starts, demean)
    for i, pair in enumerate(
        zip(np.split(Z, starts[1:-1]), np.split(W, starts[1:-1]), strict=True)
    ):
        z, w = (a - demean * a.mean(axis=0) for a in pair)
        rank, within = twins.rotate_unit(z, w)
        assert np.count_nonzero(R[..., i].diagonal()) == rank
        assert_allclose(R[..., i].T @ R[..., i], z.T @ z, atol=1e-12)
        assert_allclose(R[..., i].T @ C[..., i], z.T @ w, atol=1e-12)
        assert_allclose(unit_E[..., i], within, atol=1e-12)
    assert_allclose(E, unit_E.sum(axis=2))


def test_em_iterations_are_the_papers():
    data = make_panel(n_units=19).assign(one=1.0)
    X, Z = data[["one", "x1", "f", "x3"]].to_numpy(), data[["one", "x1"]].to_numpy()
    y, counts = data["y"].to_numpy(), data.groupby("id").size().to_numpy()
    starts = np.cumsum([0, *counts])
    R, C, _, E = rotate(Z, X, y, starts)
    state = np.zeros(4), np.array([[1.0, 0.3], [0.3, 2.0]]), np.linspace(0.5, 2, 19)
    expected = [array.copy() for array in state]
    run = EMIterations(R, C, E, counts - 2.0, counts - 3.0, np.ones((2, 2)), *state)
    assert not run.advance(4, 1e-8) and run.iterations == 4
    for _ in range(4):
        expected = twins.em_step(
            *(np.split(a, starts[1:-1]) for a in (y, X, Z)), *expected
        )
    for ours, theirs in zip(state, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-10)


def test_em_starts_from_swamy():
    data = make_panel(shortest=14, longest=18)
    model = gp.MixedCoefREML.from_formula("y ~ x1 + (1 + x1 | id)", data)
    swamy = model.fit("swamy")
    with pytest.warns(gp.ConvergenceWarning, match="1 iteration"):
        one_step = model.fit("em", max_iter=1)
    units = [unit.assign(one=1.0) for _, unit in data.groupby("id")]
    ys, Xs = (
        [u["y"].to_numpy() for u in units],
        [u[["one", "x1"]].to_numpy() for u in units],
    )
    start = (part.to_numpy() for part in (swamy.params, swamy.cov_re, swamy.scale))
    _, cov, variances = twins.em_step(ys, Xs, Xs, *start)
    assert_allclose(one_step.cov_re, cov, rtol=1e-9)
    assert_allclose(one_step.scale, variances, rtol=1e-9)
    assert not one_step.converged

    em = model.fit("em", tol=1e-13)
    end = [part.to_numpy() for part in (em.params, em.cov_re, em.scale)]
    for again, ours in zip(twins.em_step(ys, Xs, Xs, *end), end, strict=True):
        assert_allclose(again, ours, rtol=1e-8)


def test_kernels_refuse_mismatched_buffers():
    R, C, factor, variances = random_inputs(2, 3, 5)
    inverse, solved = np.empty(R.shape), np.empty(C.shape)
    with pytest.raises(ValueError, match="variances"):
        solve_units(R, C, factor, variances[:4], inverse, solved)
    with pytest.raises(ValueError, match="squares"):
        traces = np.empty((2, 5))
        score_units(
            R, C, factor, variances, np.ones(3), inverse, traces, solved, solved
        )
    with pytest.raises(ValueError, match="shapes"):
        EMIterations(
            R, C, C, variances, variances, factor, np.ones(2), factor, variances
        )
    for starts in ([0, 9], [0, 3, 2, 4], [-1, 4]):
        with pytest.raises(ValueError, match="buffers"):
            rotate(np.ones((4, 1)), np.ones((4, 1)), np.ones(4), np.array(starts))
