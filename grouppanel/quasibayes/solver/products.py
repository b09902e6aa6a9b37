"""Each unit's cross-products of the working columns, laid out for the kernels.

Here Z starts with the period dummies, and W = [X y].
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.statistics import unit_statistics
from grouppanel.panel.weighting import take
from grouppanel.quasibayes.kernels._sampler import BLOCK_SIZE
from grouppanel.quasibayes.solver.rows import Batch, n_period_effects


@dataclass(frozen=True)
class Products:
    """Half of each unit's Hessian, and in y's place minus half its gradient.

    Attributes
    ----------
    blocks
        (n_blocks, n_entries + dim * (p + 1), BLOCK_SIZE): for each unit, the listed
        `entries` of Z'Z, and then Z'W by rows.
    entries
        (n_entries, 2): the cells (row >= column) of Z'Z that can differ from zero.
    shared
        (p + 1, p + 1): W'W, summed over the units with any `unit_weights`.
    n_demeaned
        The first so many columns of Z are period dummies, to be demeaned within the
        unit. Their counts d are the first entries, and Z'Z loses d d' / sum(d).
    """

    n_units: int
    blocks: FloatArray
    entries: IntArray
    shared: FloatArray
    n_demeaned: int = 0
    unit_weights: FloatArray | None = None

    def take(self, units: IntArray, shared: FloatArray) -> "Products":
        """Return the products of the listed units, whose W'W is `shared`."""
        blocks = in_blocks(self.blocks[units // BLOCK_SIZE, :, units % BLOCK_SIZE].T)
        return replace(
            self,
            n_units=len(units),
            blocks=blocks,
            shared=shared,
            unit_weights=take(self.unit_weights, units),
        )

    def unit_estimates(self) -> FloatArray:
        """Return each unit's own least-squares b at c = 0, shrunk a little to zero."""
        n_entries, width = len(self.entries), len(self.shared)
        row, column = self.entries.T
        dim = int(row.max()) + 1
        diagonal = np.flatnonzero(row == column)
        ridge = 0.1 * self.blocks.sum(axis=(0, 2))[diagonal] / self.n_units + 1e-12
        estimates = []
        for block in self.blocks:
            gram = np.zeros((BLOCK_SIZE, dim, dim))
            gram[:, row, column] = gram[:, column, row] = block[:n_entries].T
            gram[:, row[diagonal], row[diagonal]] += ridge
            scores = block[n_entries + width - 1 :: width].T
            estimates.append(np.linalg.solve(gram, scores[:, :, None])[:, :, 0])
        return np.concatenate(estimates)[: self.n_units]


def in_blocks(values: FloatArray) -> FloatArray:
    """Cut (n_products, n_units) into (n_blocks, n_products, BLOCK_SIZE)."""
    padded = np.zeros((len(values), -(-values.shape[1] // BLOCK_SIZE) * BLOCK_SIZE))
    padded[:, : values.shape[1]] = values
    return padded.reshape(len(values), -1, BLOCK_SIZE).transpose(1, 0, 2).copy()


def cross_products(
    design: Design, parts: Iterable[tuple[Batch, FloatArray, FloatArray | None]]
) -> Products:
    """Return the products of batches of working columns, with any rows' weights."""
    n_periods, q = n_period_effects(design), design.Z.shape[1]
    width, lower = design.X.shape[1] + 1, np.tril_indices(q)
    periods = range(n_periods)  # two of their dummies are never both 1
    cells = [(t, t) for t in periods]
    cells += [(n_periods + j, t) for t in periods for j in range(q)]
    cells += zip(n_periods + lower[0], n_periods + lower[1], strict=True)
    n_products = len(cells) + (n_periods + q) * width
    check_size(
        f"Cross-products for {design.n_units:,} units",
        design.n_units * n_products,
        MAX_CELLS,
        "Use fewer columns, or a sample of the units.",
    )
    blocks = np.empty((-(-design.n_units // BLOCK_SIZE), n_products, BLOCK_SIZE))
    shared = np.zeros((width, width))
    for batch, columns, weights in parts:
        Z, X, y = columns[:q].T, columns[q:-1].T, columns[-1]
        found = unit_statistics(
            Z, X, y, batch.starts, weights=weights, unit_weights=batch.unit_weights
        )
        shared += found.E + found.between
        by_period = np.zeros((n_periods, 1 + len(columns), found.n_units))
        if batch.period is not None:  # a unit has one row at most in a period
            rows = np.vstack([np.ones(len(y)), columns])
            weighted = rows if weights is None else rows * weights
            by_period[batch.period, :, batch.unit] = weighted.T
        pieces = [
            by_period[:, 0],
            by_period[:, 1 : 1 + q],
            np.einsum("aji,aki->jki", found.R, found.R)[lower],
            by_period[:, 1 + q :],
            np.einsum("aji,aki->jki", found.R, found.C),
        ]
        filled = in_blocks(np.vstack([x.reshape(-1, found.n_units) for x in pieces]))
        blocks[batch.units.start // BLOCK_SIZE :][: len(filled)] = filled
    n_demeaned = n_periods if design.entity_effects else 0
    return Products(
        design.n_units, blocks, np.array(cells), shared, n_demeaned, design.unit_weights
    )
