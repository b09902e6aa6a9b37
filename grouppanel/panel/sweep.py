"""Weighted least squares on the levels of some terms and on owners' effects.

An *owner* is a unit or a group. With D the levels' dummies, and M the operator that
takes the owners' effects out of a column v, the levels' coefficients solve::

    D'W M D levels = D'W M v

Conjugate gradients need only products with that matrix, which are two passes over the
rows, so no dummy is ever built. They are preconditioned by the levels' total weights.
Where the solution is not unique, that leaves to the owners all that they can fit.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.numerics import stacks
from grouppanel.numerics.batches import IN_CACHE, batches
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.panel._sweep import SweptRows, connect
from grouppanel.panel.design import Design
from grouppanel.panel.labels import compact
from grouppanel.panel.source import ABSORB
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import starts_of

TOLERANCE = 1e-10  # on what a step could still explain, as a share of a column's spread
_MAX_STEPS = 10_000

Columns = Sequence[FloatArray]


@dataclass(frozen=True)
class Levels:
    """Some terms' codes by row. Their levels are numbered one term after another."""

    codes: list[IntArray]
    sizes: list[int]

    @classmethod
    def of(cls, design: Design, extra: dict[str, np.ndarray] | None = None) -> Self:
        """Return those of ``absorb``, on the design's rows or on others' `extra`."""
        keys = [ABSORB + name for name in design.levels]
        codes = [(extra or design.extra)[key] for key in keys]
        return cls(codes, [len(design.extra_names[key]) for key in keys])

    @property
    def firsts(self) -> IntArray:
        """Where each term starts, and last the number of levels."""
        return starts_of(np.array(self.sizes, dtype=np.intp))

    def split(self, values: FloatArray) -> list[FloatArray]:
        """Return views of each term's part of values by level."""
        return np.split(values, self.firsts[1:])[:-1]

    def totals(self, values: FloatArray | None) -> FloatArray:
        """Return D'v; without `values`, each level's number of rows."""
        terms = zip(self.codes, self.sizes, strict=True)
        return np.concatenate([[], *(np.bincount(c, values, n) for c, n in terms)])

    def add_to(self, column: FloatArray, effects: FloatArray) -> FloatArray:
        """Add each row's effects to a column, in place, and return it."""
        for codes, of_term in zip(self.codes, self.split(effects), strict=True):
            for rows in batches(len(column), 1):
                column[rows] += of_term[codes[rows]]
        return column

    def connected_sets(self, links: IntArray) -> list[IntArray]:
        """Return, for each term, the set of each level. Rows with one link join."""
        found = [np.empty(size, dtype=np.intp) for size in self.sizes]
        for codes, sets in zip(self.codes, found, strict=True):
            connect(codes, links, sets)
        return [compact(sets, len(sets))[0] for sets in found]


class Fitted(NamedTuple):
    """The coefficients of m columns."""

    levels: FloatArray  # (L, m)
    effects: FloatArray  # (G, k, m): the slopes, and then the cells' intercepts
    converged: bool = True


@dataclass(frozen=True)
class Sweep:
    """The regression. Owners have `slopes` on Z, and `n_cells` intercepts by `period`.

    If it `demeans`, every unit has an intercept too, and Z must be free of those.
    """

    levels: Levels
    weights: FloatArray | None
    starts: IntArray
    owners: IntArray
    n_cells: int = 1
    demeans: bool = False
    Z: FloatArray | None = None
    slopes: list[int] = field(default_factory=list)
    period: IntArray | None = None

    @classmethod
    def of(
        cls, design: Design, weights: FloatArray | None, groups: IntArray | None = None
    ) -> Self:
        """Return that of an ``absorbed()`` design's levels, and its units or groups."""
        slopes = [j for j, name in enumerate(design.z_names) if name != INTERCEPT]
        return cls(
            Levels.of(design) if design.sweeps_levels else Levels([], []),
            weights,
            design.starts,
            np.arange(design.n_units) if groups is None else groups,
            len(design.varying_names) - len(slopes),
            design.entity_effects,
            design.Z,
            slopes,
            design.period if design.varying_periods else None,
        )

    @property
    def _columns_of_Z(self) -> FloatArray:
        return np.zeros((0, self.starts[-1])) if self.Z is None else self.Z.T

    @cached_property
    def _shift(self) -> FloatArray:
        means = np.array([self._columns_of_Z[j].mean() for j in self.slopes])
        return means * (self.n_cells > 0)

    @cached_property
    def _rows(self) -> SweptRows:
        return SweptRows(
            self.levels.codes,
            self.levels.firsts,
            self.weights,
            self.starts,
            self.owners,
            self._columns_of_Z,
            np.array(self.slopes, dtype=np.intp),
            self._shift,
            self.period,
            self.n_cells,
        )

    def _by_owner(
        self, m: int, columns: Columns, levels: FloatArray | None, demeans: bool
    ) -> FloatArray:
        k, n_units = len(self.slopes) + self.n_cells, len(self.owners)
        sums = np.zeros((self.owners.max() + 1, k, m))
        if k:
            self._rows.visit(m, [*columns], levels, None, demeans, 0, n_units, sums)
        return sums

    @cached_property
    def _inverse(self) -> FloatArray:
        """(G, k, k), of each owner's cross-products."""
        q, slopes = len(self.slopes), self._columns_of_Z[self.slopes].T - self._shift
        columns = [*np.ascontiguousarray(slopes.T), np.ones(self.starts[-1])]
        sums = self._by_owner(q + 1, columns, None, False)
        if sums.shape[1:] == (1, 1):  # an intercept alone
            return np.divide(1.0, sums, out=sums, where=sums > 0)
        products = sums[:, :, -1:] * np.eye(sums.shape[1])
        products[:, :, :q], products[:, :q, q:] = sums[..., :q], sums[:, q:, :q].mT
        order = np.roll(np.arange(sums.shape[1]), -q)  # intercepts are kept first
        ordered = products[:, order[:, None], order]
        products[:, order[:, None], order] = invert(ordered, diagonal(ordered))
        return products

    def given(self, levels: FloatArray, columns: Columns = ()) -> Fitted:
        """Return the best effects given the levels'; without `columns`, for zeros."""
        sums = self._by_owner(levels.shape[1], columns, levels, self.demeans)
        return Fitted(levels, stacks.products(self._inverse, sums))

    @cached_property
    def _has_only_unit_means(self) -> bool:
        """Whether M is demeaning within units, which needs no pass of its own."""
        if self.slopes or self.n_cells != 1:
            return False
        return bool(np.bincount(self.owners).max() == 1)

    def _by_level(self, levels: FloatArray, columns: Columns = ()) -> FloatArray:
        """Return ``D'W M (v - D levels)``."""
        effects, demeans, sums = None, True, np.zeros(levels.shape)
        if not self._has_only_unit_means:
            effects, demeans = self.given(levels, columns).effects, self.demeans
        arguments = [*columns], levels, effects, demeans, 0, len(self.owners)
        self._rows.visit(levels.shape[1], *arguments, by_level=sums)
        return sums

    def solve(
        self, totals: FloatArray, sizes: FloatArray, tolerance: float = TOLERANCE
    ) -> tuple[FloatArray, bool]:
        """Solve for (L, m) `totals`, of columns whose sums of squares are `sizes`."""
        masses = self.levels.totals(self.weights)[:, None]
        masses[masses <= 0] = np.inf
        solution, rest = np.zeros(totals.shape), totals.copy()
        direction = rest / masses
        left = np.einsum("lm,lm->m", rest, direction)
        for _ in range(_MAX_STEPS):
            is_open = left > tolerance**2 * sizes
            if not is_open.any():
                return solution, True
            moved = self._by_level(-direction)
            curvature = np.einsum("lm,lm->m", direction, moved)
            is_open &= curvature > 0
            lengths = np.divide(left, curvature, np.zeros_like(left), where=is_open)
            solution += lengths * direction
            rest -= lengths * moved
            before, left = left, is_open * np.einsum("lm,lm->m", rest, rest / masses)
            direction = rest / masses + direction * left / np.where(is_open, before, 1)
        return solution, False

    def sizes(self, columns: Columns) -> FloatArray:
        """Return the columns' weighted sums of squares, about their means."""
        n_rows, weights = self.starts[-1], self.weights
        mass = n_rows if weights is None else weights.sum()
        totals = [each.sum() if weights is None else each @ weights for each in columns]
        means, sizes = np.array(totals) / mass, np.zeros(len(columns))
        for rows in batches(n_rows, 8):
            for j, column in enumerate(columns):
                gaps = column[rows] - means[j]
                sizes[j] += weighted(gaps, take(weights, rows)) @ gaps
        return sizes + 1e-8 * mass * means**2  # what rounding leaves of a constant

    def fit(
        self,
        columns: Columns,
        start: FloatArray | None = None,
        tolerance: float = TOLERANCE,
        sizes: FloatArray | None = None,
    ) -> Fitted:
        """Regress contiguous columns, perhaps from a guess of the levels' effects."""
        shape = self.levels.firsts[-1], len(columns)
        levels, converged = np.zeros(shape) if start is None else start, True
        if len(levels):
            totals = self._by_level(levels, columns)
            sizes = self.sizes(columns) if sizes is None else sizes
            step, converged = self.solve(totals, sizes, tolerance)
            levels = levels + step
        return self.given(levels, columns)._replace(converged=converged)

    def residual_batches(
        self, columns: Columns, fitted: Fitted
    ) -> Iterator[tuple[slice, FloatArray]]:
        """Yield some rows, and their (rows, m) residuals."""
        m, starts = fitted.levels.shape[1], self.starts
        for units in batches(len(self.owners), m * starts[-1] / len(starts), IN_CACHE):
            rows = slice(starts[units.start], starts[units.stop])
            values = np.empty((rows.stop - rows.start, m))
            arguments = [*columns], *fitted[:2], self.demeans, units.start, units.stop
            self._rows.visit(m, *arguments, by_row=values)
            yield rows, values

    def residuals(self, columns: Columns, fitted: Fitted | None = None) -> FloatArray:
        """Return the (n, m) residuals; without `columns`, minus the fitted values."""
        fitted = fitted or self.fit(columns)
        values = np.empty((fitted.levels.shape[1], self.starts[-1]))
        for rows, batch in self.residual_batches(columns, fitted):
            values[:, rows] = batch.T
        return values.T

    def products(self, columns: Columns, fitted: Fitted) -> FloatArray:
        """Return the residuals' weighted cross-products."""
        total = np.zeros((len(columns),) * 2)
        for rows, batch in self.residual_batches(columns, fitted):
            if self.weights is not None:
                batch *= np.sqrt(self.weights[rows, None])
            total += batch.T @ batch
        return total
