import numpy as np
import pytest

from grouppanel.grouping import _partition
from grouppanel.grouping.labels import match_groups
from grouppanel.grouping.partition import best_partition
from grouppanel.panel.build import build_design
from tests.grouping import twins
from tests.grouping.panels import grouped_panel

FORMULAS = [
    "y ~ x + (1 | id)",
    "y ~ x + (1 + z | id)",
    "y ~ x + (0 + z | id)",
    "y ~ 0 + (0 + x + z | id)",
    "y ~ x + z + (0 + C(t) | id)",
    "y ~ x + (0 + C(t) + z | id)",
]


def design_of(formula, **shape):
    return build_design(formula, grouped_panel(**shape), time="t").grouped()


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(("seed", "n_groups"), [(0, 2), (1, 3), (2, 4)])
def test_small_unbalanced_panels_match_brute_force(formula, seed, n_groups):
    design = design_of(formula, seed=seed, n_units=7, n_periods=5, gaps=0.2)
    best = min(twins.ssr(design, k) for k in twins.partitions(7, n_groups))
    found = best_partition(design, n_groups)
    assert found.ssr == pytest.approx(best, abs=1e-8)
    assert found.ssr == pytest.approx(twins.ssr(design, found.labels), abs=1e-8)
    assert 1 <= found.n_best <= found.n_starts


@pytest.mark.parametrize("formula", FORMULAS)
def test_no_single_move_improves_on_a_hasty_search(formula):
    design = design_of(formula, n_units=30, gaps=0.3)
    found = best_partition(design, 4, n_starts=1, effort=0.01)
    assert np.bincount(found.labels, minlength=4).all()
    nearest = min(twins.ssr(design, k) for k in twins.single_moves(found.labels))
    assert found.ssr <= nearest + 1e-8


def run_kernel(design, labels):
    rows = np.column_stack([design.Z, design.X, design.y]).copy(order="C")
    total = rows[:, 1:].T @ rows[:, 1:]
    return _partition.search(
        *(rows, design.starts, design.period, design.n_periods, total),
        *(np.full(3, 1e-9), np.zeros(1), labels, 0, 0, 0.0, False),
        np.random.PCG64(0),
    )


def test_the_kernel_makes_the_moves_of_its_twin():
    design = design_of(FORMULAS[-1], n_units=24, gaps=0.2)
    labels = np.arange(24) // 8
    expected = twins.relocate(labels, 3, lambda k: twins.ssr(design, k))
    assert run_kernel(design, labels) == pytest.approx(twins.ssr(design, expected))
    np.testing.assert_array_equal(labels, expected)


@pytest.mark.parametrize("labels", [[0, 2] * 12, [-2, 0] * 12, [0] * 23, [-1] * 24])
def test_the_kernel_refuses_bad_labels(labels):
    with pytest.raises(ValueError, match=r"search|negative"):
        run_kernel(design_of(FORMULAS[-1], n_units=24), np.array(labels))


@pytest.mark.parametrize("formula", [FORMULAS[1], FORMULAS[-1]])
def test_a_large_panel_is_sampled_and_its_groups_found(formula):
    design = design_of(formula, n_units=4_500, spread=6.0)
    one, two = (best_partition(design, 3, effort=0.1, n_jobs=n) for n in (1, 2))
    np.testing.assert_array_equal(one.labels, two.labels)
    truth = np.arange(4_500) % 3
    np.testing.assert_array_equal(match_groups(one.labels, truth, 3)[one.labels], truth)
    assert one.ssr == pytest.approx(twins.ssr(design, truth))
