"""The network's solver, projections and pruning, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import grouppanel as gp
from grouppanel.panel.sweep import Sweep
from grouppanel.workerfirm.kernels import _network as kernel
from grouppanel.workerfirm.solver import network
from grouppanel.workerfirm.solver.matches import leave_out_workers
from tests.common import quietly
from tests.workerfirm import twins
from tests.workerfirm.markets import market, model


def laplacian(n_nodes=60, n_movers=70):
    """Return one with unequal weights, several connected sets and lone nodes."""
    rng = np.random.default_rng(0)
    node, starts = rng.integers(n_nodes, size=2 * n_movers), 2 * np.arange(n_movers + 1)
    found = network.Laplacian(node, starts, n_nodes, rng.lognormal(size=len(node)))
    assert found.rank < n_nodes - 2
    return found


def test_the_solver_and_the_inverse_equal_the_pseudoinverse(monkeypatch):
    monkeypatch.setattr(network, "_MOST_DENSE_NODES", 0)
    found = laplacian()
    inverse = np.linalg.pinv(found.matrix.toarray(), 1e-10)
    totals = np.random.default_rng(1).normal(size=(60, kernel.WIDTH + 3))
    totals[:, 1], totals[:, 2] = 0.0, 1e9 * totals[:, 2]
    solved, sizes = found.solve(totals), np.abs(totals).max(axis=0).clip(1)
    assert found.converged
    assert_allclose(solved / sizes, inverse @ totals / sizes, atol=1e-8)
    assert_allclose(found.solve(totals[:, :1]), solved[:, :1], atol=1e-12)
    assert_allclose(found.inverse(), inverse, atol=1e-10)


def test_a_solver_that_runs_out_of_steps_says_so(monkeypatch):
    def one_step(*arguments, max_steps):
        return kernel.conjugate_gradients(*arguments, 1)

    monkeypatch.setattr(network, "_MOST_DENSE_NODES", 0)
    monkeypatch.setattr(network, "conjugate_gradients", one_step)
    found = laplacian()
    with pytest.warns(gp.ConvergenceWarning, match="firm effects did not converge"):
        found.solve(np.arange(60.0)[:, None])
    assert not found.converged


def projection():
    """Return the matches of three movers, and signs with two columns unused."""
    rng = np.random.default_rng(0)
    starts, firm = np.array([0, 2, 5, 7]), np.array([0, 1, 1, 2, 3, 0, 3])
    masses, mover = rng.lognormal(size=7), np.repeat([0, 1, 2], np.diff(starts))
    signs = rng.choice(np.int8([-1, 1]), (7, kernel.WIDTH))
    signs[:, -2:] = 0
    return starts, firm, masses**-0.5, masses / np.bincount(mover, masses)[mover], signs


def test_projections_equal_their_twin():
    matches, rng = projection(), np.random.default_rng(1)
    effects, spreading = rng.normal(size=(2, 4, kernel.WIDTH))
    totals, sums = np.ones_like(effects), np.ones((7, 6))
    kernel.project(*matches, totals)
    kernel.project(*matches, effects, spreading, sums)
    expected = twins.project(*matches, effects, spreading)
    assert_allclose(totals - 1, expected[0], atol=1e-12)
    assert_allclose(sums - 1, expected[1], atol=1e-12)


def test_the_kernels_refuse_arrays_that_do_not_conform():
    starts, firm, *rest = projection()
    by_firm, sums = np.zeros((4, kernel.WIDTH)), np.zeros((7, 6))
    solver = laplacian()._triangles, np.zeros((60, 8)), np.zeros((239, 8))
    search = np.zeros(3, np.intp), np.zeros((4, 3), np.intp), np.zeros(3, np.uint8)
    for function, arguments in [
        (kernel.project, (starts, firm, *rest, by_firm[:3])),
        (kernel.project, (starts, firm - 1, *rest, by_firm)),
        (kernel.project, (starts[[0, 2, 1, 3]], firm, *rest, by_firm)),
        (kernel.project, (starts, firm, *rest, by_firm, None, sums)),
        (kernel.conjugate_gradients, (*solver[0], *solver[1:], 1e-5, 9)),
        (kernel.mark_articulation_points, (starts, firm, *search)),
    ]:
        with pytest.raises(ValueError, match="do not conform"):
            function(*arguments)


@pytest.mark.parametrize("seed", range(6))
def test_pruning_equals_brute_force(seed):
    data = market(14, 3, 4, 0.17, gaps=0.2, seed=seed)
    built = model(data, "1")
    kept = built._design.units[leave_out_workers(built._jobs)]
    assert_array_equal(kept, twins.leave_out_workers(data))


def test_the_default_fits_absorbed_levels_once(monkeypatch):
    calls, fit = [], Sweep.fit
    monkeypatch.setattr(Sweep, "fit", lambda *given: calls.append(1) or fit(*given))
    formula = "lwage ~ (1 | worker) + (1 | firm)"
    data = market(30, 10, 4, 0.2)
    with quietly():
        gp.WorkerFirmGFE.from_formula(formula, data, time="year", absorb="year").fit()
    assert len(calls) == 1
