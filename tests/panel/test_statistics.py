import numpy as np
import pandas as pd
import pytest

from grouppanel.panel._statistics import moments, rotate_units
from grouppanel.panel.build import build_design
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.statistics import UnitStatistics, unit_statistics


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(75), rng.integers(1, 9, 75))
    columns = {name: rng.normal(size=len(unit)) for name in "yxz"}
    data = pd.DataFrame({"id": unit, **columns})
    return data.assign(t=data.groupby("id").cumcount(), x=2000 + data.x, y=1e6 * data.y)


def twin(design, scaling, weights=None, demean=False):
    """Return each unit's cross-products of [Z X y], with the unit axis last."""
    columns = np.column_stack([design.Z, design.X, design.y])
    columns = (columns - scaling.shift) / scaling.scale
    weights = np.ones(design.n_rows) if weights is None else weights
    products = []
    for rows in map(slice, design.starts[:-1], design.starts[1:]):
        block = columns[rows] - demean * np.average(columns[rows], 0, weights[rows])
        products.append(block.T * weights[rows] @ block)
    return np.stack(products, axis=-1)


def statistics(design, **options):
    return unit_statistics(design.Z, design.X, design.y, design.starts, **options)


@pytest.mark.parametrize("terms", ["x + z + (z | id)", "0 + (x | id)", "x + (0 | id)"])
@pytest.mark.parametrize("keep", ["unit_E", "E_roots"])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("demean", [False, True])
def test_kernel_agrees_with_numpy(frame, terms, keep, weighted, demean):
    design = build_design(f"y ~ {terms}", frame)
    weights = np.exp(frame.z.to_numpy()) if weighted else None
    scaling, q = Scaling.mixed(design), design.Z.shape[1]
    found = statistics(
        design, scaling=scaling, weights=weights, demean=demean, keep=keep
    )
    unit_E = found.unit_E
    if keep == "E_roots":
        roots = np.split(found.E_roots, found.root_starts[1:-1])
        unit_E = np.stack([root.T @ root for root in roots], axis=-1)
    top = np.concatenate([found.R, found.C], axis=1)
    products = np.einsum("jan,jbn->abn", top, top)
    np.testing.assert_allclose(found.between, products[q:, q:].sum(axis=-1), atol=1e-9)
    products[q:, q:] += unit_E
    expected = twin(design, scaling, weights, demean)
    np.testing.assert_allclose(products, expected, atol=1e-10)
    np.testing.assert_allclose(found.E, unit_E.sum(axis=-1), atol=1e-10)
    ranks = np.linalg.matrix_rank(expected[:q, :q].T, tol=1e-13) if q else 0
    np.testing.assert_array_equal(found.within_df, design.counts - demean - ranks)


@pytest.mark.parametrize("keep", [None, "unit_E", "E_roots"])
def test_disjoint_sets_of_units_join(frame, keep):
    design = build_design("y ~ x + z + (z | id)", frame)
    options = {"scaling": Scaling.mixed(design), "keep": keep}
    parts = [design.take_units(units) for units in np.split(np.arange(75), [1, 30])]
    joined = UnitStatistics.join([statistics(part, **options) for part in parts])
    for field, expected in vars(statistics(design, **options)).items():
        if expected is None:
            assert getattr(joined, field) is None
        else:
            np.testing.assert_allclose(getattr(joined, field), expected, atol=1e-11)


@pytest.mark.parametrize(
    "terms", ["x + (z | id)", "x + (0 + z | id)", "0 + z + (0 + x | id)"]
)
def test_scaled_least_squares_maps_back(frame, terms):
    design = build_design(f"y ~ {terms}", frame).grouped()
    scaling = Scaling.grouped(design)
    total = twin(design, scaling).sum(axis=-1)
    scaled = np.linalg.solve(total[:-1, :-1], total[:-1, -1])
    expected = np.linalg.lstsq(np.column_stack([design.Z, design.X]), design.y)[0]
    original = scaling.origin + scaling.y_scale * scaling.basis @ scaled
    np.testing.assert_allclose(original, expected, rtol=1e-7)


def test_kernel_refuses_buffers_that_do_not_fit():
    rows, starts = np.zeros((1, 4)), np.array([0, 9])
    R, C, E = np.zeros((1, 1, 1)), np.zeros((1, 2, 1)), np.zeros((2, 2))
    ones = np.ones(3)
    with pytest.raises(ValueError, match="do not match"):
        rotate_units(
            rows, rows, rows[0], None, starts, ones, ones, False, R, C, E, None, None
        )


@pytest.mark.parametrize("n", [1, 127, 1000])
def test_moments(n):
    x = np.random.default_rng(0).normal(size=n)
    for column in (x, x + 1e9, np.append(1e9, x)):
        np.testing.assert_allclose(
            moments(column), [column.mean(), column.var()], 1e-12
        )
    assert moments(np.full(n, 0.1)) == (0.1, 0.0)
