"""The sum of the units' losses, in working coordinates, as the kernels take it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import BoundLikelihood, UserFamily
from grouppanel.families.family import IndexFamily
from grouppanel.panel.design import Design
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import starts_of, take_units
from grouppanel.quasibayes.kernels import _sampler
from grouppanel.quasibayes.solver.coordinates import Coordinates, Whitening
from grouppanel.quasibayes.solver.products import Products, cross_products, in_blocks
from grouppanel.quasibayes.solver.rows import (
    Batch,
    Regression,
    n_period_effects,
    unit_batches,
)

_DENSITY_SAMPLE = 200_000
_SECANT = 0.05
_PYTHON_CALL = 200_000  # in the units of Loss.work


class State(NamedTuple):
    """Where a chain is: its effects (G, dim), common (p,), labels and total loss."""

    effects: FloatArray
    common: FloatArray
    labels: IntArray
    loss: float = np.nan


class Loss(ABC):
    """A sum of unit losses, with cross-products that give or approximate it."""

    products: Products
    work: int  # roughly the operations in one pass over the units

    @abstractmethod
    def kernel(
        self, prior: _sampler.Prior, n_slots: int, units: IntArray | None
    ) -> _sampler.QuadraticLoss:
        """Return a new workspace for one chain, on a resample of `units` or on all."""

    @abstractmethod
    def approximate(self, state: State) -> float:
        """Renew `products` about a state, and return the rate that suits it.

        That rate is the curvature over the variance of the score: the one that would
        be right if the groups were known and the rows independent.
        """


def build_loss(
    design: Design, family: IndexFamily | UserFamily, coordinates: Coordinates
) -> Loss:
    """Return a design's loss, approximated about the pooled fit."""
    if isinstance(family, UserFamily):
        return UserLoss(design, family, coordinates)
    assert coordinates.whitening is not None
    kind = QuadraticLoss if family.is_least_squares else RowLoss
    return kind(design, family, coordinates.whitening)


class QuadraticLoss(Loss):
    """The squared or GMM loss, which its products give exactly."""

    def __init__(
        self, design: Design, family: IndexFamily, whitening: Whitening
    ) -> None:
        self._design, self._family, self._whitening = design, family, whitening
        self.products = cross_products(design, self._batches())
        self.work = self.products.blocks.size

    def _batches(self) -> Iterator[tuple[Batch, FloatArray, FloatArray | None]]:
        for batch, columns in Regression(self._design, self._family):
            yield batch, self._whitening.apply(batch, columns), batch.weights

    @cached_property
    def _rows(self) -> tuple[FloatArray, IntArray]:
        """The rows of W = [X y] times their weights' roots, and their starts.

        Only a pilot needs them.
        """
        batches, columns, _ = zip(*self._batches(), strict=True)
        counts = np.concatenate([np.diff(batch.starts) for batch in batches])
        W = np.hstack([each[self._design.Z.shape[1] :] for each in columns])
        if batches[0].total_weights is not None:
            W *= np.sqrt(np.concatenate([batch.total_weights for batch in batches]))
        return W, starts_of(counts)

    def kernel(
        self, prior: _sampler.Prior, n_slots: int, units: IntArray | None
    ) -> _sampler.QuadraticLoss:
        """See Loss."""
        products = self.products
        if units is not None:
            W, starts = self._rows
            W = W.take(take_units(starts, units)[0], axis=1)
            products = products.take(units, W @ W.T)
        return _sampler.QuadraticLoss(prior, n_slots, products)

    def approximate(self, state: State) -> float:
        """See Loss."""
        if "instruments" in self._family.options:
            counts = np.diff(self._rows[1])
        else:
            counts = self._design.unit_nobs - self._design.entity_effects
        n_free = self._design.total(counts, of_rows=False)
        return 0.5 / max(state.loss / max(n_free, 1), 1e-12)


class RowLoss(Loss):
    """A family's loss, summed over rows whose columns are [y offset Z X]."""

    def __init__(
        self, design: Design, family: IndexFamily, whitening: Whitening
    ) -> None:
        self._design, self._family = design, family
        q, p = design.Z.shape[1], design.X.shape[1]
        self._columns = np.empty((2 + q + p, design.n_rows))
        for batch, columns in Regression(design, family):
            working, out = whitening.apply(batch, columns), self._columns[:, batch.rows]
            y = design.y[batch.rows]
            pooled = columns[-1] - whitening.scale * working[-1]  # the fitted index
            if design.offset is not None:
                pooled += design.offset[batch.rows]
            if family.outcome_power:  # the loss is one of the residual
                out[0], out[1] = (y - pooled) / whitening.scale, 0.0
            else:
                out[0], out[1] = y, pooled
            out[2:] = working[:-1]
        self.work = (20 + 2 * len(self._columns)) * design.n_rows
        # Half of each row's second derivative. Single precision will do for proposals.
        self._curvature = np.empty(design.n_rows, dtype=np.float32)
        one_group = np.zeros(design.n_units, dtype=np.intp)
        effects = np.zeros((1, len(design.varying_names)))
        self.approximate(State(effects, np.zeros(p), one_group))

    def kernel(
        self, prior: _sampler.Prior, n_slots: int, units: IntArray | None
    ) -> _sampler.QuadraticLoss:
        """See Loss."""
        design, products, columns = self._design, self.products, self._columns
        starts, weights = design.starts, design.row_weights
        period = design.period if design.varying_periods else None
        if units is not None:
            rows, starts = take_units(starts, units)
            columns = columns.take(rows, axis=1)
            period = None if period is None else period[rows]
            weights = take(weights, rows)
            X = columns[2 + design.Z.shape[1] :]
            shared = np.zeros_like(products.shared)  # proposals never read y's part
            shared[:-1, :-1] = (X * self._curvature[rows]) @ X.T
            products = products.take(units, shared)
        return _sampler.RowLoss(
            prior,
            n_slots,
            products,
            self._family.kernel,
            columns,
            starts,
            period,
            weights,
        )

    def approximate(self, state: State) -> float:
        """See Loss."""
        family, totals = self._family, np.zeros(2)  # of the weights and squared scores
        density = None if family.is_smooth else self._density(state)

        def working_rows(batch: Batch) -> tuple[Batch, FloatArray, FloatArray]:
            y, index = self._columns[0, batch.rows], self._index(state, batch)
            if not family.outcome_power:
                index = index.clip(-30, 30)
            _, score, weight, _ = family.derivatives(y, index)
            if density is not None:
                weight[:] = density
            masses = batch.total_weights
            squares = weighted(score, masses) @ weighted(score, batch.weights)
            totals[:] += weighted(weight, masses).sum(), squares
            half = (np.maximum(weight, 1e-8) / 2).astype(np.float32).astype(np.float64)
            self._curvature[batch.rows] = weighted(half, masses)
            columns = np.vstack([self._columns[2:, batch.rows], score / (2 * half)])
            return batch, columns, weighted(half, batch.weights)

        parts = map(working_rows, unit_batches(self._design))
        self.products = cross_products(self._design, parts)
        rate = float(totals[0] / max(totals[1], 1e-12))
        # Under a link, separated outcomes would send it to infinity.
        return rate if family.outcome_power else min(rate, 1.0)

    def _index(self, state: State, batch: Batch) -> FloatArray:
        n_periods, q = n_period_effects(self._design), self._design.Z.shape[1]
        columns = self._columns[:, batch.rows]
        labels = state.labels[batch.units][batch.unit]
        index = columns[1] + state.common @ columns[2 + q :]
        for j in range(q):
            index += columns[2 + j] * state.effects[:, n_periods + j][labels]
        if batch.period is not None:
            index += state.effects[labels, batch.period]
        return index

    def _density(self, state: State) -> float:
        """Estimate the residuals' density at zero from the fifth of them nearest it."""
        stride, sizes = 1 + self._design.n_rows // _DENSITY_SAMPLE, []
        for batch in unit_batches(self._design):
            residuals = self._columns[0, batch.rows] - self._index(state, batch)
            sizes.append(np.abs(residuals[::stride]))
        return 0.1 / max(float(np.quantile(np.concatenate(sizes), 0.2)), 1e-6)


class UserLoss(Loss):
    """Minus a user's log-likelihood, whose shape is measured by secants."""

    def __init__(
        self, design: Design, family: UserFamily, coordinates: Coordinates
    ) -> None:
        self._design, self._family, self._coordinates = design, family, coordinates
        self._unit_losses = partial(_unit_losses, family.bind(design), coordinates)
        self.work = _PYTHON_CALL + 100 * design.n_rows
        self._set_products(design.counts, np.zeros((coordinates.dim, design.n_units)))

    def _set_products(self, curvature: np.ndarray, scores: FloatArray) -> None:
        """Give each unit the half Hessian ``curvature * I``."""
        (dim, n_units), width = scores.shape, len(self._family.common) + 1
        values = np.zeros((dim + dim * width, n_units))
        values[:dim], values[dim + width - 1 :: width] = curvature, scores
        entries = np.repeat(np.arange(dim), 2).reshape(dim, 2)
        weights = self._design.unit_weights
        self._curvature = weighted(curvature, weights)
        shared = self._curvature.sum() * np.eye(width)
        self.products = Products(
            n_units, in_blocks(values), entries, shared, 0, weights
        )

    def kernel(
        self, prior: _sampler.Prior, n_slots: int, units: IntArray | None
    ) -> _sampler.QuadraticLoss:
        """See Loss."""
        products, function = self.products, self._unit_losses
        if units is not None:
            shared = self._curvature[units].sum() * np.eye(len(products.shared))
            products = products.take(units, shared)
            bound = self._family.bind(self._design.take_units(units))
            function = partial(_unit_losses, bound, self._coordinates)
        return _sampler.CallbackLoss(prior, n_slots, products, function)

    def approximate(self, state: State) -> float:
        """See Loss."""
        labels, counts = state.labels, self._design.counts
        b, c = state.effects[labels], state.common
        value, moves = self._unit_losses(b, c), _SECANT * np.eye(b.shape[1])
        up = np.array([self._unit_losses(b + move, c) for move in moves])
        down = np.array([self._unit_losses(b - move, c) for move in moves])
        usable = np.isfinite(up + down + value)
        with np.errstate(invalid="ignore"):
            scores = np.where(usable, down - up, 0.0) / (4 * _SECANT)
            second = np.where(usable, up + down - 2 * value, 0.0) / (2 * _SECANT**2)
        # One unit's secant is noisy where the loss has kinks: use its group's.
        n_rows = np.maximum(np.bincount(labels, counts), 1)
        per_row = np.bincount(labels, second.mean(axis=0)) / n_rows
        self._set_products(np.maximum(per_row, 1e-4)[labels] * counts, scores)
        variance = max(self._design.total((scores**2).mean(axis=0), False), 1e-12)
        return float(self._curvature.sum() / (2 * variance))


def _unit_losses(
    bound: BoundLikelihood, coordinates: Coordinates, b: FloatArray, c: FloatArray
) -> FloatArray:
    """Return the working losses at b of shape (dim,) or (n_units, dim)."""
    effects = coordinates.effects(np.atleast_2d(b), c)
    return bound.loglike(effects, coordinates.common(c)) / -coordinates.loss_scale
