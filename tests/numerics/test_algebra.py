"""The shared solvers against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from grouppanel.numerics import stacks
from grouppanel.numerics._elimination import eliminate_stack
from grouppanel.numerics.batches import batches, subsample
from grouppanel.numerics.bordered import Bordered
from grouppanel.numerics.elimination import (
    diagonal,
    independent_columns,
    independent_vectors,
    invert,
)
from grouppanel.numerics.spectral import Spectrum


@pytest.fixture
def columns():
    """Three matrices whose columns 2 and 4 add nothing, on very different scales."""
    columns = np.random.default_rng(0).normal(size=(3, 30, 6))
    columns[..., 2], columns[..., 4] = columns[..., 0] - columns[..., 1], 0.0
    return columns * [1e-6, 1, 1e6, 1, 1, 1e3]


def test_the_earliest_of_a_collinear_set_are_kept(columns):
    products, kept = columns.mT @ columns, [0, 1, 3, 5]
    sizes = diagonal(products)
    assert (independent_columns(products, sizes) == np.isin(range(6), kept)).all()
    assert independent_vectors(columns[0], 1e-10 * np.sqrt(sizes[0])) == kept
    expected = np.zeros_like(products)
    expected[:, *np.ix_(kept, kept)] = np.linalg.inv(products[:, *np.ix_(kept, kept)])
    assert_allclose(invert(products, sizes), expected, rtol=1e-9)
    assert_allclose(invert(products[1], sizes[1]), expected[1], rtol=1e-9)
    assert invert(np.zeros((2, 0, 0)), np.zeros((2, 0))).shape == (2, 0, 0)


def test_the_kernel_refuses_floors_that_do_not_fit():
    with pytest.raises(ValueError, match="conform"):
        eliminate_stack(np.ones((2, 3, 3)), np.ones((2, 4)))


def test_a_spectrum_inverts_whatever_the_units(columns):
    products = columns[0].T @ columns[0]
    spectrum = Spectrum.of(products)
    root = spectrum.inverse_root()
    assert_allclose(root.T @ products @ root, np.eye(4), atol=1e-12)
    assert_allclose(spectrum.inverse(), root @ root.T, rtol=1e-9)
    saddle = Spectrum.of(np.diag([4.0, -1e8]))
    assert_allclose(saddle.positive_inverse(1e-7), np.diag([0.25, 1e-8]))


@pytest.mark.parametrize(("p", "k"), [(2, 3), (0, 2), (2, 0)])
def test_a_bordered_system_matches_a_dense_solve(p, k):
    rng = np.random.default_rng(1)
    A, B, C = (rng.normal(size=(4, *shape)) for shape in [(k, k), (k, p), (p, k)])
    D, right = rng.normal(size=(p, p)), rng.normal(size=p + 4 * k)
    dense = np.block([[D, np.hstack(C)], [np.vstack(B), block_diag(*A)]])
    system = Bordered.eliminate(np.linalg.inv(A), B, D, np.linalg.inv, C)
    found = system.solve(right[:p], right[p:].reshape(4, k))
    assert_allclose(np.append(*found), np.linalg.solve(dense, right))


def test_batches_cover_every_item_once():
    runs = list(batches(1000, 30, budget=2000, multiple=16))
    assert [i for run in runs for i in range(1000)[run]] == list(range(1000))
    assert {run.stop - run.start for run in runs[:-1]} == {64}


def test_only_a_large_panel_is_sampled():
    rng = np.random.default_rng(0)
    assert subsample(20, 10, rng).tolist() == list(range(20))
    assert len(set(subsample(21, 10, rng))) == 10


@pytest.mark.parametrize("k", [1, 3])
def test_stacks_agree_with_numpy(k):
    rng = np.random.default_rng(0)
    left, shared = rng.normal(size=(5, k, k + 1)), rng.normal(size=(2, k))
    stack = left @ left.mT
    values, vectors = stacks.eigensystems(stack)
    for found, expected in [
        (stacks.stack_times(stack, shared.T), stack @ shared.T),
        (stacks.transformed(shared, stack), shared @ stack @ shared.T),
        (stacks.products(stack, left), stack @ left),
        (stacks.inverses(stack), np.linalg.inv(stack)),
        (stacks.determinants(stack), np.linalg.det(stack)),
        (stacks.lower_roots(stack), np.linalg.cholesky(stack)),
        (vectors * values[:, None] @ vectors.mT, stack),
        (stacks.totals(left), left.sum(axis=0)),
        (stacks.count_marks(left[:, 0] > 0), (left[:, 0] > 0).sum(axis=0)),
    ]:
        np.testing.assert_allclose(found, expected, atol=1e-10)
