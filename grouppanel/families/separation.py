"""Outcomes that the regressors predict perfectly, whatever the units' effects are.

Some combination of the columns is then zero on the other rows, and moves each of these
towards its outcome, so the likelihood rises for ever along it (Albert and Anderson,
1984). Newton's method on the pooled model shows those rows: their weights vanish.
"""

from dataclasses import dataclass, replace

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.family import Family, IndexFamily
from grouppanel.numerics.batches import IN_MEMORY, batches, scattered
from grouppanel.numerics.spectral import Spectrum
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling

_SAMPLED_ROWS = 2_000
_MOST_STEPS, _MOST_HALVINGS = 80, 30
_TOLERANCE = 1e-10  # on the Newton decrement
_VANISHED = 1e-7  # a row's weight
_FLAT = 1e-12


@dataclass(frozen=True)
class Separation:
    """The rows that are predicted perfectly, and the infinite coefficients."""

    rows: BoolArray
    names: tuple[str, ...]


class _Pooled:
    """The model without heterogeneity, on standardised columns ``[Z X]``."""

    def __init__(self, design: Design, family: IndexFamily, rows: IntArray) -> None:
        self.design, self.family, self.rows = design, family, rows
        self.scaling, self.y = Scaling.grouped(design), design.y[rows]
        if family.has_log_link:  # only which counts are zero matters
            self.y = (self.y > 0).astype(float)
        self.has_level = design.varying_periods
        self.width = len(self.scaling.shift) - 1 + self.has_level

    def _columns(self, batch: slice) -> FloatArray:
        rows, scaling = self.rows[batch], self.scaling
        columns = np.ones((len(rows), self.width))
        given = np.hstack([self.design.Z[rows], self.design.X[rows]])
        columns[:, : given.shape[1]] = (given - scaling.shift[:-1]) / scaling.scale[:-1]
        return columns

    def _batches(self) -> list[slice]:
        return list(batches(len(self.rows), self.width, IN_MEMORY))

    def products(self, weights: FloatArray, scores: FloatArray) -> FloatArray:
        """Return the weighted cross-products, with the scores' sums as a last row."""
        total = np.zeros((self.width + 1, self.width))
        for batch in self._batches():
            columns = self._columns(batch)
            total += np.vstack([columns.T * weights[batch], scores[batch]]) @ columns
        return total

    def vanishing(self) -> BoolArray:
        """Mark the rows whose weight is gone when the likelihood stops rising."""
        index = np.zeros(len(self.y))
        terms = self.family.derivatives(self.y, index)
        for _ in range(_MOST_STEPS):
            check_interrupt()
            products = self.products(terms.weight, terms.score)
            step = Spectrum.of(products[:-1]).inverse(_FLAT) @ products[-1]
            if step @ products[-1] < _TOLERANCE:
                break
            move = np.concatenate([self._columns(b) @ step for b in self._batches()])
            for halving in range(_MOST_HALVINGS):
                trial = self.family.derivatives(self.y, index + 0.5**halving * move)
                if trial.loglike.sum() >= terms.loglike.sum():
                    break
            else:
                break
            index, terms = index + 0.5**halving * move, trial
        return terms.weight < _VANISHED

    def undetermined(self, by_rows: BoolArray) -> FloatArray:
        """Return the directions, as columns, that are zero on the marked rows."""
        products = self.products(by_rows.astype(float), np.zeros(len(by_rows)))[:-1]
        values, vectors = np.linalg.eigh(products)
        return vectors[:, values < 10 * _FLAT * len(self.rows)]


def _is_ruled_out(design: Design, family: IndexFamily, rows: IntArray) -> bool:
    """Try a few rows first: if they give finite estimates of everything, so do all."""
    size = _SAMPLED_ROWS + 20 * design.X.shape[1]
    if len(rows) < 2 * size:
        return False
    some = _Pooled(design, family, rows[scattered(len(rows), size)])
    return not some.undetermined(~some.vanishing()).size


def _periods_without_variation(design: Design, family: IndexFamily) -> BoolArray:
    if not design.varying_periods or design.period is None:
        return np.zeros(design.n_periods, dtype=bool)
    return np.isinf(family.intercepts(design.y, None, design.period, design.n_periods))


def find_separation(design: Design, family: Family) -> Separation | None:
    """Return any separation in a ``grouped()`` design."""
    if not isinstance(family, IndexFamily) or family.has_identity_link:
        return None
    counted = family.kernel_design(design)[0].y
    design = replace(design, y=counted)
    periods = _periods_without_variation(design, family)
    names = [design.period_names[t] for t in np.flatnonzero(periods)]
    is_perfect = (
        periods[design.period] if names else np.zeros(design.n_rows, dtype=bool)
    )
    rows, columns = np.flatnonzero(~is_perfect), design.z_names + design.x_names
    if len(rows) and columns and not _is_ruled_out(design, family, rows):
        pooled = _Pooled(design, family, rows)
        vanished = pooled.vanishing()
        # A row far out on a regressor has no weight either, but informs nothing alone.
        flat = pooled.undetermined(~vanished) if vanished.any() else np.zeros((0, 0))
        if flat.shape[1] and flat.shape[1] > pooled.undetermined(rows >= 0).shape[1]:
            is_perfect[rows[vanished]] = True
            moves = pooled.scaling.basis @ flat[: len(columns)]
            sizes = np.linalg.norm(moves, axis=1) * pooled.scaling.scale[:-1]
            names += [columns[j] for j in np.flatnonzero(sizes > 1e-5)]
    return Separation(is_perfect, tuple(names)) if is_perfect.any() else None
