"""Each kernel against its NumPy twin, and its checks of shapes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import grouppanel as gp
from grouppanel.mixed.kernels._em import iterate
from grouppanel.mixed.kernels._passes import (
    Pooled,
    adjust_units,
    score_units,
    solve_units,
)
from grouppanel.panel.statistics import unit_statistics
from tests.mixed import twins
from tests.mixed.panels import make_panel

SHAPES = [(1, 1, 1), (3, 5, 37), (8, 3, 32), (2, 12, 50)]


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


@pytest.mark.parametrize("is_common", [True, False])
@pytest.mark.parametrize(("q", "k", "n"), SHAPES)
def test_adjust_units(q, k, n, is_common):
    R, C, factor, variances = random_inputs(q, k, n)
    rng, m = np.random.default_rng(0), 1 if is_common else n
    sides = rng.normal(size=(q, q))
    given = R, C, factor, variances[:m], np.kron(sides, sides)
    given += rng.normal(size=(q, q, m)), rng.normal(size=m)
    adjust_units(*given, total := np.empty((k, k)))
    assert_allclose(total, twins.adjust_units(*given), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("is_free", [np.ones((2, 2)), np.eye(2)])
def test_em_iterations_are_the_papers(is_free):
    data = make_panel(n_units=19).assign(one=1.0)
    X, Z = data[["one", "x1", "f", "x3"]].to_numpy(), data[["one", "x1"]].to_numpy()
    y, counts = data["y"].to_numpy(), data.groupby("id").size().to_numpy()
    starts = np.cumsum([0, *counts])
    ys, Xs, Zs = (np.split(a, starts[1:-1]) for a in (y, X, Z))
    beta, variances = np.zeros(4), np.linspace(0.5, 2, 19)
    cov = np.array([[1.0, 0.3], [0.3, 2.0]]) * is_free
    contrast, factor = np.append(-beta, 1.0), np.linalg.cholesky(cov)
    found, panel = variances.copy(), unit_statistics(Z, X, y, starts, keep="unit_E")
    outcome = iterate(
        panel.R,
        panel.C,
        panel.unit_E,
        np.stack([x.T @ x for x in Xs], axis=2),
        within_df=counts - 2.0,
        divisors=counts - 3.0,
        is_free=is_free,
        contrast=contrast,
        factor=factor,
        variances=found,
        tolerance=1e-8,
        max_iter=4,
    )
    assert outcome == (False, 4)
    for _ in range(4):
        beta, cov, variances = twins.em_step(ys, Xs, Zs, beta, cov, variances)
        cov *= is_free
    assert_allclose(-contrast[:-1], beta, rtol=1e-10)
    assert_allclose(factor @ factor.T, cov, rtol=1e-10)
    assert_allclose(found, variances, rtol=1e-10)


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
    traces, s = np.empty((2, 1, 5)), variances
    with pytest.raises(ValueError, match=r"shapes are .*\(4,\)"):
        solve_units(R, C, factor, s[:4], inverse, solved)
    with pytest.raises(ValueError, match=r"shapes are .* not .*\(6, 2, 5\)"):
        score_units(R, C, factor, s, np.ones(3), inverse, traces, solved, solved)
    with pytest.raises(ValueError, match=r"shapes are .* not .*\(3, 3, 5\)"):
        iterate(R, C, C, R, s, s, factor, np.ones(3), factor, s, 1e-8, 1)
    with pytest.raises(ValueError, match=r"shapes are .* not .*\(4, 4\)"):
        adjust_units(R, C, factor, s, factor, R, s, np.empty((3, 3)))

    counts, entries = np.full(5, 4), np.array([[0, 1], [0, 1]])
    good = [R, C, np.eye(3), counts, counts, s, entries, True]
    bad = R[..., 1:], C[:1], np.eye(2), counts[1:], counts[1:], s[1:], entries + 1
    for place, buffer in enumerate(bad):
        with pytest.raises(ValueError, match="shapes"):
            Pooled(*good[:place], buffer, *good[place + 1 :])
    with pytest.raises(ValueError, match="shapes"):
        Pooled(*good).differentiate(factor, 1.0, np.eye(2), True)
