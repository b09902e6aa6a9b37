"""The effects of ``absorb``'s levels, beside those of units or groups, with no dummies.

Newton's method on all the parameters is a weighted regression at each step, which
``panel/sweep.py`` solves. At the maximum, write the levels' effects as a function of
the common coefficients, along the direction in which they would follow them::

    effects = base - slopes @ common

With the levels' dummies D, that is a model without levels, whose X is ``X - D slopes``
and whose offset gains ``D base``. It has the same estimates, and the same scores and
curvature in `common` once all effects are profiled out. So every estimator and every
covariance of the package serves, as it is.

Much of the effects' level could go to the owners instead. The levels' effects average
zero over the rows. Beside units they take all they can, as an industry's does from its
firms; beside groups, only what the groups cannot fit.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from grouppanel._records import record
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import IndexFamily
from grouppanel.numerics.batches import batches
from grouppanel.numerics.elimination import invert
from grouppanel.numerics.stacks import stack_times
from grouppanel.panel import levels as absorbed_levels
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.sweep import TOLERANCE, Fitted, Levels, Sweep
from grouppanel.panel.weighting import take, weighted

_MAX_STEPS, _MAX_HALVINGS = 100, 40
_DECREMENT = 1e-10
_ROUGH_TOLERANCE = 1e-3  # of a sweep, while Newton's method is far from the maximum
_SPANNED = 1e-7
_VANISHING = 1e-6  # of the rows' mean weight
_LONGEST_STEP = 10.0  # in a row's index


@record("projection")
class Projection:
    """The levels' effects, as above."""

    base: FloatArray  # (L,)
    slopes: FloatArray  # (L, p)
    converged: bool = True

    def _apply(self, levels: Levels, rows: Rows | Design) -> dict[str, FloatArray]:
        X, offset = np.array(rows.X, order="F"), np.zeros(len(rows.X))
        for column, slopes in zip(X.T, self.slopes.T, strict=True):
            levels.add_to(column, -slopes)
        levels.add_to(offset, self.base)
        return {
            "X": X,
            "offset": offset if rows.offset is None else offset + rows.offset,
        }

    def design(self, design: Design) -> Design:
        """Return the design of the model without levels."""
        changes: dict[str, Any] = self._apply(Levels.of(design), design)
        for column, given in zip(changes["X"].T, design.X.T, strict=True):
            if np.ptp(column) < _SPANNED * np.ptp(given):  # what is left is rounding
                column[:] = 0.0
        return replace(design, dummies={}, **changes)

    def rows(self, design: Design, rows: Rows) -> Rows:
        """Return the same of any rows that have a design's codes."""
        changes: dict[str, Any] = self._apply(Levels.of(design, rows.extra), rows)
        return replace(rows, **changes)


def without_levels(
    design: Design, family: IndexFamily, groups: IntArray | None = None
) -> tuple[Design, Projection | None, FloatArray | None]:
    """Return the model without levels, given each unit's own effects or its group's.

    Last come the common coefficients, if finite ones were found on the way.
    """
    if not design.sweeps_levels:
        return design, None, None
    plain = design.absorbed().less_offset() if family.is_least_squares else design
    sweep = Sweep.of(plain, design.total_weights, groups)
    if family.is_least_squares:
        fitted, common = sweep.fit([*plain.X.T, plain.y]), None
    else:
        newton = _Newton(plain, family, sweep)
        fitted = newton.maximise()
        common = newton.common if fitted.converged and newton.is_finite else None
    effects = normalised(design, sweep, fitted, of_units=groups is None)
    projection = Projection(effects[:, -1].copy(), effects[:, :-1], fitted.converged)
    return projection.design(design), projection, common


def net_of_levels(design: Design, column: FloatArray) -> FloatArray:
    """Take the levels' effects out of a variable, leaving in the units' own means."""
    if not design.levels:
        return column
    units, column = np.arange(design.n_units), np.array(column)
    sweep = Sweep(Levels.of(design), design.total_weights, design.starts, units)
    effects = normalised(design, sweep, sweep.fit([column]), of_units=True)
    return sweep.levels.add_to(column, -effects[:, 0])


def normalised(
    design: Design, sweep: Sweep, fitted: Fitted, *, of_units: bool
) -> FloatArray:
    """Return the levels' (L, m) coefficients, shared with the owners' as above."""
    levels, effects = sweep.levels, fitted.levels.copy()
    if of_units and sweep.n_cells == 1:
        effects += _between_units(design, levels, fitted.effects[:, -1])
    if absorbed_levels.has_intercept(design):
        shares = levels.totals(design.total_weights) / design.total(1.0)
        for part, of_term in zip(*map(levels.split, (effects, shares)), strict=True):
            part -= of_term @ part
    return effects


def _between_units(design: Design, levels: Levels, intercepts: FloatArray) -> Any:
    """Return what the levels can take of the units' (N, m) intercepts.

    That is their regression on the sets of levels that no unit leaves.
    """
    sets = levels.connected_sets(design.unit_codes())
    firsts = design.starts[:-1]
    codes = [of[term[firsts]] for of, term in zip(sets, levels.codes, strict=True)]
    if not any(np.ptp(each) for each in codes):
        return 0.0
    is_finite = np.isfinite(intercepts).all(axis=1)
    of_units = Levels(codes, [each.max() + 1 for each in sets])
    weights = weighted(np.where(is_finite, 1.0, 0.0), design.unit_weights)
    everyone = np.arange(design.n_units + 1)
    sweep = Sweep(of_units, weights, everyone, np.zeros_like(firsts))
    found = sweep.fit([*np.where(is_finite, intercepts.T, 0.0).copy()]).levels
    return np.vstack(
        [part[of] for part, of in zip(of_units.split(found), sets, strict=True)]
    )


class _Newton:
    """Iteratively reweighted least squares, which keeps each row's index."""

    def __init__(self, design: Design, family: IndexFamily, sweep: Sweep) -> None:
        self.design, self.family, self.sweep = design, family, sweep
        self.working, self.weights = np.empty((2, design.n_rows))
        n_owners, k = sweep.owners.max() + 1, len(design.varying_names)
        self.common = np.zeros(len(design.x_names))
        self.effects = np.zeros((n_owners, k))
        self.levels = np.zeros(sweep.levels.firsts[-1])
        self.index = self._start()

    @property
    def is_finite(self) -> bool:
        """Whether no row is on its way to an infinite index, to judge by its weight."""
        is_vanishing = self.weights < _VANISHING * self.weights.mean()
        return not (is_vanishing & np.isfinite(self.index)).any()

    def _start(self) -> FloatArray:
        """Give every cell the intercept that fits its mean, which may be infinite."""
        design, sweep = self.design, self.sweep
        index = (
            np.zeros(design.n_rows) if design.offset is None else design.offset.copy()
        )
        if not sweep.n_cells:
            self.levels[: sweep.levels.sizes[0]] = level = self.family.level(design)
            return index + level
        cells = np.repeat(sweep.owners * sweep.n_cells, design.counts)
        if sweep.period is not None:
            cells += sweep.period
        size = len(self.effects) * sweep.n_cells
        intercepts = self.family.intercepts(
            design.y, design.offset, cells, size, design.total_weights
        )
        self.effects[:, len(sweep.slopes) :] = intercepts.reshape(len(self.effects), -1)
        index += intercepts[cells]
        return index

    def _evaluate(self, move: FloatArray | None = None, length: float = 0.0) -> float:
        """Return the log-likelihood a step away, and set the regression's rows."""
        design, total = self.design, 0.0
        for rows in batches(design.n_rows, 8):
            index = self.index[rows] + (0.0 if move is None else length * move[rows])
            loglike, score, weight, _ = self.family.derivatives(design.y[rows], index)
            given, is_used = take(design.total_weights, rows), weight > 1e-100
            self.working[rows] = is_used * score / np.where(is_used, weight, 1.0)
            self.weights[rows] = weighted(is_used * weight, given)
            total += weighted(loglike, given).sum()
        return total

    def maximise(self) -> Fitted:
        """Return the coefficients of X's columns, and then those of `base`."""
        design, columns = self.design, [*self.design.X.T, self.working]
        resolution = self.family.resolution(design.y, 1.0)
        loglike, tolerance = self._evaluate(), _ROUGH_TOLERANCE
        start, converged = np.zeros((len(self.levels), len(columns))), False
        for _ in range(_MAX_STEPS):
            sweep = replace(self.sweep, weights=self.weights)
            sizes = sweep.sizes(columns)
            fitted = sweep.fit(columns, start, tolerance, sizes)
            products = sweep.products(columns, fitted)
            step = invert(products[:-1, :-1], sizes[:-1]) @ products[:-1, -1]
            contrast = np.append(-step, 1.0)
            change = Fitted(
                fitted.levels @ contrast[:, None],
                stack_times(fitted.effects, contrast[:, None]),
            )
            move = sweep.residuals([], change)[:, 0]
            for rows in batches(design.n_rows, len(columns)):
                move[rows] = design.X[rows] @ step - move[rows]
            decrement = np.einsum("n,n,n->", self.weights, move, self.working)
            is_last = decrement <= _DECREMENT * resolution and tolerance == TOLERANCE
            longest = np.abs(move).max(where=self.weights > 0, initial=_LONGEST_STEP)
            for length in _LONGEST_STEP / longest * 0.5 ** np.arange(_MAX_HALVINGS):
                with np.errstate(all="ignore"):  # a long step may overflow
                    trial = self._evaluate(move, length)
                if loglike - trial <= 1e-11 * abs(loglike):
                    break
            else:
                break
            move *= length
            self.index += move
            del move
            self.common += length * step
            self.levels += length * change.levels[:, 0]
            self.effects += length * change.effects[:, :, 0]
            if is_last:
                converged = fitted.converged
                break
            gain = max(decrement, 0.0) / sizes[-1] if sizes[-1] else 0.0
            tolerance = TOLERANCE if gain < 1e-7 else min(gain, _ROUGH_TOLERANCE)
            loglike = trial
            start = fitted.levels * (np.arange(len(columns)) < len(step))
        fitted.levels[:, -1] = self.levels + fitted.levels[:, :-1] @ self.common
        fitted.effects[:, :, -1] = (
            self.effects + fitted.effects[:, :, :-1] @ self.common
        )
        return fitted._replace(converged=converged)
