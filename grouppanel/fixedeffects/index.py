"""Profile a family in which a row depends on its linear index.

The working effects are any intercept, at the means of Z, and then the slopes. One pass
of least squares finds what the regressors identify. Newton's method then climbs the
profile likelihood, which is concave. A unit whose outcome is always 0 (or always 1) has
an infinite intercept from the start. Other separation shows as rows whose weight has
vanished when the likelihood stops rising.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families._rows import GaussianRows, RowKernel
from grouppanel.families.family import IndexFamily
from grouppanel.fixedeffects._units import (
    maximise_units,
    partial_out,
    partial_out_dummies,
    unit_products,
)
from grouppanel.fixedeffects.absorbing import without_levels
from grouppanel.fixedeffects.instruments import second_stage
from grouppanel.fixedeffects.periods import PeriodDummies
from grouppanel.fixedeffects.profile import Geometry, Profile, Profiler
from grouppanel.numerics.batches import IN_CACHE, batches
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.numerics.stacks import stack_times
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.sweep import Sweep
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import unit_sums

_MAX_STEPS, _MAX_HALVINGS = 100, 60
_TOLERANCE, _FLAT = 1e-10, 1e-7  # on the Newton decrement, and on a row's weight
_UNIT_TOLERANCE, _ROUGH_TOLERANCE = 1e-13, 1e-6
_NEGLIGIBLE = 1e-6  # of a column's spread
_ROUNDING = 1e-13  # of its size


class Rows(NamedTuple):
    """What the kernel finds on the rows of some adjacent units."""

    units: slice
    span: slice  # of the design's rows
    starts: IntArray  # from the first of those rows
    z: FloatArray  # (k, m) the working columns
    by_row: FloatArray  # (3, m)
    unit_weights: FloatArray | None  # which no value by row includes

    @property
    def scores(self) -> FloatArray:
        """The log-likelihood's derivatives in the index."""
        return self.by_row[0]

    @property
    def weights(self) -> FloatArray:
        """Minus its second derivatives."""
        return self.by_row[1]

    @property
    def skews(self) -> FloatArray:
        """What causes bias, times the row's leverage over its weight."""
        return self.by_row[2]

    def sums(self, values: FloatArray) -> FloatArray:
        """Add up (..., m) values by unit, with the units' weights."""
        return weighted(unit_sums(values.T, self.starts), self.unit_weights)

    def times_unit_weights(self, values: FloatArray) -> FloatArray:
        """Multiply (..., m) values by them."""
        if self.unit_weights is None:
            return values
        return values * np.repeat(self.unit_weights, np.diff(self.starts))


class Bias(NamedTuple):
    """The biases of order 1 / T (Fernandez-Val, 2009), by expected derivatives."""

    common: FloatArray  # (p,)
    scores: FloatArray  # (N, p) each unit's part in that of the profile score
    effects: FloatArray  # (N, k) given `common`
    inverse: FloatArray  # (N, k, k) the effects' variances


@dataclass
class _Sweep:
    """What one pass over the units fills in; `Profile` describes it."""

    effects: FloatArray
    information: FloatArray
    inverse: FloatArray
    response: FloatArray
    scores: FloatArray
    curvatures: FloatArray
    hessian: FloatArray
    loglikes: FloatArray

    @classmethod
    def starting(cls, effects: FloatArray, p: int) -> Self:
        n_units, k = effects.shape
        return cls(
            effects=effects.copy(),
            information=np.zeros((n_units, k, k)),
            inverse=np.zeros((n_units, k, k)),
            response=np.zeros((n_units, k, p)),
            scores=np.zeros((n_units, p)),
            curvatures=np.zeros((n_units, p)),
            hessian=np.zeros((p, p)),
            loglikes=np.zeros(n_units),
        )


class IndexProfiler(Profiler):
    """The profile likelihood of an `IndexFamily`, on a ``grouped()`` design."""

    def __init__(self, design: Design, family: IndexFamily) -> None:
        design, self.projection, self._guess = without_levels(
            second_stage(design), family
        )
        design, self._constant = family.kernel_design(design.absorbed())
        self.design, self.family = design, family
        k, p = len(design.z_names), len(design.x_names)
        size, remedy = design.n_units * k * (k + p), "Use fewer terms, or groups."
        check_size("Derivatives of the units' effects", size, MAX_CELLS // 5, remedy)
        self.slopes = [j for j, name in enumerate(design.z_names) if name != INTERCEPT]
        self.has_intercept = len(self.slopes) < k
        scaling = Scaling.grouped(design)
        self.shift, spreads = scaling.shift[self.slopes], scaling.scale[k:-1]
        self.X_means = scaling.shift[k:-1] * self.has_intercept  # which it can undo
        if not self.has_intercept:  # dummies in the bar may stand for one
            spreads = np.array([column.std() for column in design.X.T])
        # In a half panel or a resample, a column may be constant but for rounding.
        sizes = np.hypot(scaling.scale[k:-1], self.X_means)
        self._scale = np.where(spreads > _ROUNDING * sizes, spreads, sizes)
        self.sums_of_squares = (
            design.nobs * np.append(self._scale, scaling.y_scale) ** 2
        )
        self._resolution = family.resolution(design.y, scaling.y_scale)
        self._dummies = PeriodDummies.find(design) if k == self.has_intercept else None

    def working_columns(self, rows: slice) -> FloatArray:
        """Return the (k, m) columns that the working effects multiply."""
        Z, lead = self.design.Z[rows], int(self.has_intercept)
        columns = np.empty(Z.shape[::-1])
        columns[:lead] = 1.0
        for column, j, shift in zip(
            columns[lead:], self.slopes, self.shift, strict=True
        ):
            np.subtract(Z[:, j], shift, out=column)
        return columns

    def common_index(self, common: FloatArray, rows: slice) -> FloatArray:
        """Return the part of some rows' index that is not their units' effects."""
        design, dummies = self.design, self._dummies
        d = len(common) if dummies is None else dummies.first
        index = design.X[rows, :d] @ common[:d]
        if dummies is not None:
            index += dummies.times(common, rows)
        if design.offset is not None:
            index += design.offset[rows]
        return index

    def _maximised(
        self,
        kernel: RowKernel,
        common: FloatArray,
        found: _Sweep,
        expected: bool,
        width: int,
    ) -> Iterator[Rows]:
        """Maximise over the effects in `found`, in batches that fit `width` columns."""
        design, starts = self.design, self.design.starts
        may_separate = not self.family.has_identity_link
        numbers_each = (width + 6) * design.n_rows / design.n_units + len(common)
        for units in batches(design.n_units, numbers_each, IN_CACHE):
            span = slice(starts[units.start], starts[units.stop])
            bounds = starts[units.start : units.stop + 1] - span.start
            z, by_row = self.working_columns(span), np.empty((3, bounds[-1]))
            maximise_units(
                None if isinstance(kernel, GaussianRows) else kernel,
                design.y[span],
                take(design.row_weights, span),
                self.common_index(common, span),
                z,
                bounds,
                tolerance=_UNIT_TOLERANCE * self._resolution,
                flat=_FLAT * self._resolution if may_separate else 0.0,
                expected=expected,
                effects=found.effects[units],
                loglikes=found.loglikes[units],
                information=found.information[units],
                inverse=found.inverse[units],
                by_row=by_row,
            )
            yield Rows(units, span, bounds, z, by_row, take(design.unit_weights, units))

    def _rows_at(self, profile: Profile, expected: bool = False) -> Iterator[Rows]:
        """Yield a profile's rows, where nothing is wanted of X."""
        found = _Sweep.starting(profile.effects, 0)
        return self._maximised(self.family.kernel, profile.common, found, expected, 0)

    def _sweep(
        self,
        kernel: RowKernel,
        common: FloatArray,
        start: FloatArray,
        expected: bool = False,
        visit: Callable[[Rows, FloatArray], None] | None = None,
    ) -> _Sweep:
        """Maximise over every unit's effects, and take them out of X.

        `visit` is shown each batch's rows, and the (p, m) columns that are left of X.
        """
        design, found = self.design, _Sweep.starting(start, len(common))
        dummies = self._dummies if visit is None else None
        d = len(common) if dummies is None else dummies.first
        is_plain = isinstance(kernel, GaussianRows) and design.total_weights is None
        for rows in self._maximised(kernel, common, found, expected, d):
            units, partialled = rows.units, np.empty((d, rows.starts[-1]))
            sums = found.response[units], found.scores[units], found.curvatures[units]
            given = rows.z, rows.starts, found.inverse[units], rows.by_row
            partial_out(design.X.T, rows.span.start, *given, partialled, *sums)
            times_weights = partialled
            if not is_plain:
                times_weights = partialled * rows.times_unit_weights(rows.weights)
            found.hessian[:d, :d] += times_weights @ partialled.T
            if dummies is not None:
                partial_out_dummies(
                    dummies.places[rows.span],
                    dummies.constants,
                    rows.starts,
                    rows.unit_weights,
                    rows.by_row,
                    partialled,
                    *sums,
                    found.hessian[d:],
                )
            if visit is not None:
                visit(rows, partialled)
        found.hessian[:d, d:] = found.hessian[d:, :d].T
        found.scores = weighted(found.scores, design.unit_weights)
        found.curvatures = weighted(found.curvatures, design.unit_weights)
        return found

    @cached_property
    def _least_squares(self) -> _Sweep:
        """The pass with weights of 1, at zero."""
        effects = np.zeros((self.design.n_units, len(self.design.z_names)))
        return self._sweep(GaussianRows(), np.zeros(len(self._scale)), effects)

    def _invert(self, hessian: FloatArray, weight: float = 1.0) -> FloatArray:
        """Invert, keeping period dummies before a column that they span."""
        order = np.ix_(*[self.design.x_priority()] * 2)
        sizes = weight * self.sums_of_squares[:-1]
        inverse = np.empty_like(hessian)
        inverse[order] = invert(hessian[order], sizes[order[1][0]])
        return inverse

    @cached_property
    def geometry(self) -> Geometry:
        """What the regressors identify."""
        plain = self._least_squares
        inverse, variances = self._invert(plain.hessian), diagonal(plain.inverse)
        dropped = inverse.diagonal() == 0
        aliases = (np.eye(len(inverse)) - inverse @ plain.hessian)[:, dropped]
        aliases /= self._scale[dropped]
        aliases[np.abs(aliases) * self._scale[:, None] < _NEGLIGIBLE] = 0.0
        k = variances.shape[1]
        order = np.argsort(
            [*(j for j in range(k) if j not in self.slopes), *self.slopes]
        )
        basis = np.eye(k)
        basis[0, k - len(self.slopes) :] -= self.shift
        return Geometry(
            basis=basis[order],
            order=order,
            has_intercept=self.has_intercept,
            identified=variances > 0,
            products=plain.information,
            variances=variances,
            aliases=aliases,
            alias_moves=-stack_times(plain.response, aliases),
        )

    @cached_property
    def _free(self) -> FloatArray:
        """Ones where the Hessian is of two parameters that are not held at zero."""
        free = self._invert(self._least_squares.hessian).diagonal() != 0
        return np.outer(free, free).astype(np.float64)

    def _evaluate(self, common: FloatArray, start: FloatArray) -> Profile:
        if self.family.is_least_squares:
            return self._profile(common, self._moved_least_squares(common, start))
        return self._profile(common, self._sweep(self.family.kernel, common, start))

    def _moved_least_squares(self, common: FloatArray, start: FloatArray) -> _Sweep:
        """Return `_sweep`, of which only the effects and the scores depend on `common`.

        The residuals are free of a unit's own columns, so X need not be.
        """
        design, dummies, plain = self.design, self._dummies, self._least_squares
        d = len(common) if dummies is None else dummies.first
        found, scores = _Sweep.starting(start, 0), np.zeros(plain.scores.shape)
        for rows in self._maximised(GaussianRows(), common, found, False, d):
            places = None if dummies is None else dummies.places[rows.span]
            given = rows.span.start, places, rows.starts, rows.scores
            unit_products(design.X.T, d, *given, scores[rows.units])
        scores = weighted(scores, design.unit_weights)
        return replace(
            plain, effects=found.effects, scores=scores, loglikes=found.loglikes
        )

    def _profile(self, common: FloatArray, found: _Sweep) -> Profile:
        scores, hessian = found.scores, found.hessian
        loglike = weighted(found.loglikes, self.design.unit_weights).sum()
        if self.family.further_names:
            further = self.family.further_terms(self.design, common[-1])
            scores[:, -1] += unit_sums(further.score, self.design.starts)
            hessian[-1, -1] += further.weight.sum()
            loglike += further.loglike.sum()
        weight = 1.0 if self.family.is_least_squares else self._mean_weight(found)
        bread = self._invert(hessian * self._free, weight)
        is_lost = (bread.diagonal() == 0) & (self._free.diagonal() > 0)
        identified = self.geometry.identified
        diverging = (diagonal(found.inverse) > 0) != identified
        if diverging.any():
            diverging = identified & diverging.any(axis=1, keepdims=True)
        return Profile(
            geometry=self.geometry,
            common=common,
            effects=found.effects,
            diverging=diverging,
            information=found.information,
            inverse=found.inverse,
            response=found.response,
            scores=scores,
            hessian=hessian,
            bread=bread,
            infinite=is_lost & (np.abs(common) * self._scale > _NEGLIGIBLE),
            loglike=loglike,
            unit_curvatures=found.curvatures,
            unit_loglikes=found.loglikes,
        )

    def _mean_weight(self, found: _Sweep) -> float:
        unweighted = self._least_squares.information[:, 0, 0].sum()
        return found.information[:, 0, 0].sum() / unweighted if unweighted else 1.0

    def _start(self) -> Profile:
        """Return least squares at zero, or the profile at the units' mean outcomes."""
        design, family = self.design, self.family
        common = np.zeros(len(design.x_names))
        if family.is_least_squares:
            return self._profile(common, self._least_squares)
        if family.has_identity_link:
            plain = self._least_squares
            common = self._invert(plain.hessian) @ plain.scores.sum(axis=0)
            return self._evaluate(
                common, plain.effects - stack_times(plain.response, common)
            )
        offset = design.offset
        if family.further_names:
            common[-1] = 1.0
            offset = design.X[:, -1] + (0.0 if offset is None else offset)
        elif self._guess is not None and self._free.all() and not self.slopes:
            common = self._guess
            offset = self.common_index(common, slice(None))
        effects = np.zeros((design.n_units, len(design.z_names)))
        if self.has_intercept:
            effects[:, 0] = family.intercepts(
                design.y, offset, design.unit_codes(), weights=design.row_weights
            )
        elif INTERCEPT in design.x_names:
            pooled = family.intercepts(design.y, offset, np.zeros_like(design.unit))
            common[design.x_names.index(INTERCEPT)] = np.clip(pooled.item(), -700, 700)
        return self._evaluate(common, effects)

    def maximise(self) -> Profile:
        """Take Newton steps, halving any that would lower the likelihood."""
        profile, is_quadratic = self._start(), self.family.is_least_squares
        for iteration in range(_MAX_STEPS):
            gradient = profile.gradient
            step = profile.bread @ gradient
            # Least squares takes one step, and a second to mend its rounding error.
            is_exact = is_quadratic and iteration > 0
            if is_exact or gradient @ step <= _TOLERANCE * self._resolution:
                effects = profile.effects - profile.falls(step)
                loglike = min(profile.loglike + float(gradient @ step) / 2, 0.0)
                last = replace(profile, common=profile.common + step, effects=effects)
                return replace(last, loglike=loglike) if is_quadratic else last
            for halving in range(_MAX_HALVINGS):
                with np.errstate(all="ignore"):  # a long step may overflow
                    trial = self.at(profile.common + 0.5**halving * step, profile)
                fall = profile.loglike - trial.loglike
                if is_quadratic or fall <= 1e-11 * abs(profile.loglike):
                    break
            else:
                break
            profile = trial
        # A regressor far from zero leaves more rounding error in the index.
        is_close = gradient @ step <= _ROUGH_TOLERANCE * self._resolution
        return replace(profile, converged=bool(is_close))

    def at(self, common: FloatArray, near: Profile) -> Profile:
        """Return the profile at `common`, starting the effects from their tangents."""
        move, plain = common - near.common, self._least_squares.response
        falls = near.falls(move)
        if near.diverging.any():
            # A separated unit has no weights left: it follows the unweighted tangent.
            is_separated = near.diverging.any(axis=1, keepdims=True)
            falls = np.where(is_separated, stack_times(plain, move), falls)
        return self._evaluate(common, near.effects - falls)

    def llf(self, profile: Profile) -> float:
        """Return the full log-likelihood; for least squares, at the best variance."""
        return self.family.llf(profile.loglike, self._constant, self.design)

    def by_row(
        self, profile: Profile, of: Callable[[Rows, FloatArray], FloatArray]
    ) -> FloatArray:
        """Return (n, ...) values; `of` visits as in `_sweep`, with the rows last."""
        parts: list[FloatArray] = []
        point = self.family.kernel, profile.common, profile.effects
        self._sweep(*point, visit=lambda *shown: parts.append(of(*shown)))
        return np.concatenate(parts, axis=-1).T

    def row_scores(self, profile: Profile) -> FloatArray:
        """Return the rows' (n, p) profile scores."""
        return self.by_row(
            profile, lambda rows, rest: rows.times_unit_weights(rest * rows.scores)
        )

    def leverages(self, profile: Profile) -> FloatArray:
        """Return each row's on its unit's effects, in a family with a log link."""
        return np.concatenate([rows.skews for rows in self._rows_at(profile, True)])

    def index(self, profile: Profile) -> FloatArray:
        """Return each row's linear index."""
        index = self.common_index(profile.common, slice(None))
        columns = self.working_columns(slice(None))
        for column, effects in zip(columns, profile.effects.T, strict=True):
            index += column * np.repeat(effects, self.design.counts)
        return index

    def influence_through_levels(
        self, profile: Profile, estimated: BoolArray
    ) -> FloatArray:
        """Return the units' (N, k) influence on the effects' averages through `absorb`.

        An intercept's is left at zero, as the levels' effects are centred.
        """
        design, (n_units, k) = self.design, estimated.shape
        scores, weights = np.hstack(
            [r.times_unit_weights(r.by_row[:2]) for r in self._rows_at(profile)]
        )
        sweep = Sweep.of(replace(design, dummies=None), weights)
        shares = weighted(estimated * 1.0, design.unit_weights)
        shares = estimated / shares.sum(axis=0).clip(1e-300)
        columns, influence = self.working_columns(slice(None)), np.zeros((n_units, k))
        for j in range(int(self.has_intercept), k):
            responses = profile.inverse[:, j] * shares[:, [j]]
            moves = np.einsum("kn,nk->n", columns, responses[design.unit])
            totals = sweep.levels.totals(weights * moves)[:, None]
            direction, found = sweep.solve(totals, sweep.sizes([moves]), 1e-7)
            if found:  # or else the levels and the slopes cannot be told apart
                rest = sweep.residuals([], sweep.given(direction))[:, 0]
                influence[:, j] = unit_sums(rest * scores, design.starts)
        return influence

    def unit_squares(self, profile: Profile) -> FloatArray:
        """Return each unit's sum of squared Pearson residuals."""
        if self.family.is_least_squares and profile.unit_loglikes is not None:
            return -2 * profile.unit_loglikes
        squares = np.empty(self.design.n_units)
        for rows in self._rows_at(profile, expected=True):
            weights = np.where(rows.weights > 0, rows.weights, np.inf)
            squares[rows.units] = unit_sums(rows.scores**2 / weights, rows.starts)
        return squares

    def bias(self, profile: Profile) -> Bias:
        """Return the biases of the estimates, were they those of `profile`."""
        scores, pulls = np.empty_like(profile.scores), np.empty_like(profile.effects)

        inverse = np.full_like(profile.inverse, np.nan)

        def add(rows: Rows, partialled: FloatArray) -> None:
            skews = -0.5 * rows.skews
            if self.design.weights is not None and not self.family.has_identity_link:
                skews, inverse[rows.units] = self._weighted_skews(profile, rows)
            scores[rows.units] = rows.sums(partialled * skews)
            pulls[rows.units] = unit_sums((rows.z * skews).T, rows.starts)

        kernel = self.family.kernel
        found = self._sweep(kernel, profile.common, profile.effects, True, add)
        estimated = np.outer(*[profile.bread.diagonal() != 0] * 2)
        bread = self._invert(found.hessian * estimated, self._mean_weight(found))
        effects = np.einsum("ijk,ik->ij", found.inverse, pulls)
        inverse = np.where(np.isnan(inverse), found.inverse, inverse)
        return Bias(bread @ scores.sum(axis=0), scores, effects, inverse)

    def _weighted_skews(
        self, profile: Profile, rows: Rows
    ) -> tuple[FloatArray, FloatArray]:
        """Return the rows' parts in the bias, and the effects' variances.

        The variance of a unit's score is then no longer its information.
        """
        design, counts, span, Z = self.design, np.diff(rows.starts), rows.span, rows.z
        assert design.weights is not None and design.row_weights is not None
        weights, is_used = design.weights[span], rows.weights > 0
        eta = self.common_index(profile.common, span)
        eta += np.einsum("km,mk->m", Z, profile.effects[rows.units].repeat(counts, 0))
        _, with_score, slope = self.family.expected_terms(np.where(is_used, eta, 0.0))

        def products(values: FloatArray) -> FloatArray:
            return unit_sums((Z[:, None] * Z * values).T, rows.starts)

        def leverages(matrices: FloatArray) -> FloatArray:
            return np.einsum("jm,mjk,km->m", Z, matrices.repeat(counts, 0), Z)

        information = products(rows.weights)
        inverse = invert(information, diagonal(information))
        variances = inverse @ products(rows.weights * weights) @ inverse
        skews = weights * with_score * leverages(inverse)
        skews -= slope * leverages(variances) / 2
        return skews * design.row_weights[span] * is_used, variances
