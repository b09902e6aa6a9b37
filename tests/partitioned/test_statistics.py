"""The pieces, against the same sums in memory."""

import dask
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from grouppanel.panel.condensed import Cells, StandIns
from grouppanel.panel.partitioned.vectors import Vector


def products(rows, cell):
    chosen = rows.cell == cell
    columns = np.column_stack([np.ones(chosen.sum()), rows.columns[chosen]])
    return (columns.T * rows.weights[chosen]) @ columns


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 60), st.integers(1, 4))
def test_stand_ins_keep_the_products_however_the_rows_are_split(seed, n_rows, n_parts):
    rng = np.random.default_rng(seed)
    cell = np.sort(rng.integers(6, size=n_rows))
    x = rng.normal(size=n_rows)
    columns = np.column_stack([x, 0.1 * cell, 2 * x, rng.normal(size=n_rows)])
    rows = StandIns(cell, columns, rng.uniform(0.5, 2, n_rows))
    part = rng.integers(n_parts, size=n_rows)
    cells = Cells.merged(
        [Cells.of(StandIns(*(v[part == j] for v in rows[:3]))) for j in np.unique(part)]
    )
    found = cells.stand_ins()
    assert (cells.counts == np.unique(cell, return_counts=True)[1]).all()
    assert np.bincount(found.cell).max() <= 5
    assert (found.columns[:, 1] == 0.1 * found.cell).all()
    for code in np.unique(cell):
        np.testing.assert_allclose(
            products(found, code), products(rows, code), atol=1e-9
        )


@pytest.mark.parametrize("rounding", [0, 9])
def test_quantiles_are_exact(rounding):
    values = np.random.default_rng(0).standard_cauchy(30_000).round(rounding)
    parts = np.split(
        np.append(np.sort(values[:20_000]), values[20_000:]), [0, 7, 9_000]
    )
    vector = Vector([dask.delayed(np.sort(part)) for part in parts])
    levels = [0, 1e-5, 0.25, 0.5, 0.731, 1]
    np.testing.assert_allclose(
        vector.quantiles(levels), np.quantile(values, levels), 1e-13
    )
