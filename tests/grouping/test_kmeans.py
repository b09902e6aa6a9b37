import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from grouppanel import PanelDataError
from grouppanel.grouping import _kmeans
from grouppanel.grouping.kmeans import fewest_groups, kmeans
from grouppanel.grouping.labels import group_order, match_groups, renumber
from tests.grouping import twins

quick = settings(derandomize=True, deadline=None, max_examples=12)


def cloud(seed, n, d, missing=0.0):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(n, d))
    points[:, 1:][rng.random((n, d - 1)) < missing] = np.nan
    return points, rng.uniform(0.2, 3, n)


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_kernels_agree_with_their_twins(missing):
    points, weights = cloud(0, 60, 3, missing)
    uniforms = np.random.default_rng(1).random((2, 5, 3))
    centers, labels = np.empty((2, 3, 5)), np.empty((2, 60), dtype=np.intp)
    _kmeans.seed_centers(points, weights, uniforms, centers)
    starts, losses = centers.mT.copy(), np.empty(2)
    _kmeans.descend(points, weights, centers, labels, losses, 0.0, 1e-9)
    for draws, start, found, loss in zip(uniforms, starts, labels, losses, strict=True):
        np.testing.assert_array_equal(start, twins.seed_centers(points, weights, draws))
        np.testing.assert_array_equal(found, twins.descend(points, weights, start))
        assert loss == pytest.approx(twins.kmeans_loss(points, found, weights))


@quick
@given(st.integers(0, 1000), st.sampled_from([1, 3]), st.integers(2, 4))
def test_small_problems_match_brute_force(seed, d, n_groups):
    points, weights = cloud(seed, 7, d, missing=0.25)
    best = min(
        twins.kmeans_loss(points, k, weights) for k in twins.partitions(7, n_groups)
    )
    found = kmeans(points, n_groups, weights=weights)
    assert found.loss * weights.sum() == pytest.approx(best)


def test_a_line_matches_the_quadratic_programme():
    points, weights = cloud(2, 70, 1)
    order = points[:, 0].argsort()
    x, w = points[order], weights[order]
    cost = np.full((71, 71), np.inf)
    for i, j in zip(*np.triu_indices(71, 1), strict=True):
        cost[i, j] = twins.kmeans_loss(x[i:j], np.zeros(j - i), w[i:j])
    best = cost[0]
    for n_groups in range(2, 25):
        best = (best[:, None] + cost).min(axis=0)
        found = kmeans(points, n_groups, weights=weights)
        assert found.loss * weights.sum() == pytest.approx(best[-1])


def test_a_whole_weight_is_a_repeated_point():
    points, _ = cloud(3, 12, 2)
    counts = np.arange(12) % 3 + 1
    repeated = kmeans(np.repeat(points, counts, axis=0), 3)
    weighted = kmeans(points, 3, weights=counts)
    np.testing.assert_allclose(weighted.centers, repeated.centers)


@pytest.mark.parametrize("d", [1, 2])
def test_identical_points_stay_together(d):
    points = np.repeat(cloud(4, 3, d)[0], 5, axis=0)
    found = kmeans(points, 6)
    assert (found.n_groups, found.loss) == (3, pytest.approx(0, abs=1e-25))
    assert fewest_groups(points, 0.0, max_groups=15)[0].n_groups == 3
    assert kmeans(np.zeros((5, d)), 2).n_groups == 1


@pytest.mark.parametrize("d", [1, 3])
def test_the_rule_takes_the_fewest_groups_that_suffice(d):
    points, _ = cloud(5, 200, d)
    found, losses = fewest_groups(points, 0.1 * d**2, max_groups=200)
    assert losses[found.n_groups] <= 0.1 * d**2 < losses[found.n_groups - 1]
    np.testing.assert_array_equal(found.labels, kmeans(points, found.n_groups).labels)
    assert fewest_groups(points, 1e-6, max_groups=6)[0].n_groups == 6


def test_sampling_a_large_problem_keeps_a_rare_far_group():
    rng = np.random.default_rng(6)
    truth = np.append(rng.integers(3, size=30_000), [3, 3])
    points = np.array([0, 8, 16, 500])[truth, None] + rng.normal(size=(len(truth), 2))
    one, two = (kmeans(points, 4, n_jobs=n_jobs) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.labels, truth)
    np.testing.assert_array_equal(one.centers, two.centers)


def test_bad_input_is_refused():
    points, weights = cloud(7, 5, 2)
    for arguments in ({"n_groups": 6}, {"n_groups": 2, "weights": 0 * weights}):
        with pytest.raises(PanelDataError):
            kmeans(points, **arguments)
    buffers = np.zeros((1, 3, 2)), np.zeros((1, 5), np.intp), np.zeros(1)
    with pytest.raises(ValueError, match="shapes"):
        _kmeans.descend(points, weights, *buffers, 0, 0)


def test_labels_are_ordered_and_matched():
    coefficients = np.array([[2.0, 0.0], [1.0, 5.0], [np.nan, 0.0]])
    labels = np.array([0, 1, 2, 1])
    assert group_order(coefficients).argsort()[labels].tolist() == [1, 0, 2, 0]
    by_mean = group_order(coefficients, path=True)
    assert by_mean.argsort()[labels].tolist() == [1, 2, 0, 2]
    assert renumber(np.array([5, 0, 3, 5])).tolist() == [2, 0, 1, 2]
    reference = np.array([2, 0, 1, 0])
    assert match_groups(labels, reference, 3)[labels].tolist() == reference.tolist()
