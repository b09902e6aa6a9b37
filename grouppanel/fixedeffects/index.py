"""Profile a family in which a row depends on its linear index.

The working effects are any intercept, at the means of Z, and then the slopes. One pass
of least squares finds what the regressors identify. Newton's method then climbs the
profile likelihood, which is concave. A unit whose outcome is always 0 (or always 1) has
an infinite intercept from the start. Other separation shows as rows whose weight has
vanished when the likelihood stops rising.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families._rows import GaussianRows, RowKernel
from grouppanel.families.family import IndexFamily
from grouppanel.fixedeffects._units import UnitRows
from grouppanel.fixedeffects.absorbing import without_levels
from grouppanel.fixedeffects.instruments import second_stage
from grouppanel.fixedeffects.profile import Geometry, Profile, Profiler
from grouppanel.numerics.batches import IN_CACHE, batches
from grouppanel.numerics.elimination import diagonal, invert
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


class Rows(NamedTuple):
    """What the kernel finds on the rows of some adjacent units."""

    units: slice
    starts: IntArray  # from the first of those rows
    partialled: FloatArray  # (p, m) X less its weighted regression on the unit's Z
    scores: FloatArray
    weights: FloatArray
    skews: FloatArray  # times the row's leverage over its weight
    unit_weights: FloatArray | None  # which none of those include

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
    loglike: float = 0.0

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
        )


class IndexProfiler(Profiler):
    """The profile likelihood of an `IndexFamily`, on a ``grouped()`` design."""

    def __init__(self, design: Design, family: IndexFamily) -> None:
        design, self.projection = without_levels(second_stage(design), family)
        design, self._constant = family.kernel_design(design.absorbed())
        self.design, self.family = design, family
        k, p = len(design.z_names), len(design.x_names)
        size, remedy = design.n_units * k * (k + p), "Use fewer terms, or groups."
        check_size("Derivatives of the units' effects", size, MAX_CELLS // 5, remedy)
        self.slopes = [j for j, name in enumerate(design.z_names) if name != INTERCEPT]
        self.has_intercept = len(self.slopes) < k
        scaling = Scaling.grouped(design)
        self.shift, self._scale = scaling.shift[self.slopes], scaling.scale[k:-1]
        if not self.has_intercept:  # dummies in the bar may stand for one
            spreads = np.array([column.std() for column in design.X.T])
            self._scale = np.where(spreads > 0, spreads, self._scale)
        self._resolution = family.resolution(design.y, scaling.y_scale)
        self._rows = UnitRows(
            y=design.y,
            offset=design.offset,
            weights=design.row_weights,
            X=design.X.T,
            Z=design.Z.T,
            slopes=np.array(self.slopes, dtype=np.intp),
            shift=self.shift,
            starts=design.starts,
            has_intercept=self.has_intercept,
        )

    def working_columns(self, rows: slice) -> FloatArray:
        """Return the (k, m) columns that the working effects multiply."""
        slopes = (self.design.Z[rows, self.slopes] - self.shift).T
        return np.pad(slopes, [(int(self.has_intercept), 0), (0, 0)], constant_values=1)

    def _sweep(
        self,
        kernel: RowKernel,
        common: FloatArray,
        start: FloatArray,
        expected: bool = False,
        visit: Callable[[Rows], None] | None = None,
    ) -> _Sweep:
        """Maximise over every unit's effects, and show each batch's rows to `visit`."""
        p, starts = len(common), self.design.starts
        found, is_quadratic = (
            _Sweep.starting(start, p),
            isinstance(kernel, GaussianRows),
        )
        may_separate = not (is_quadratic or self.family.has_identity_link)
        for units in batches(len(start), (p + 3) * starts[-1] / len(start), IN_CACHE):
            bounds = starts[units.start : units.stop + 1] - starts[units.start]
            partialled, by_row = np.zeros((p, bounds[-1])), np.zeros((3, bounds[-1]))
            loglikes = np.zeros(len(bounds) - 1)
            self._rows.profile(
                kernel,
                common,
                first=units.start,
                tolerance=0.0 if is_quadratic else _UNIT_TOLERANCE * self._resolution,
                max_steps=1 if is_quadratic else _MAX_STEPS,
                flat=_FLAT * self._resolution if may_separate else 0.0,
                expected=expected,
                effects=found.effects[units],
                loglikes=loglikes,
                information=found.information[units],
                inverse=found.inverse[units],
                response=found.response[units],
                partialled=partialled,
                by_row=by_row,
            )
            unit_weights = take(self.design.unit_weights, units)
            scores, weights, skews = by_row
            rows = Rows(units, bounds, partialled, scores, weights, skews, unit_weights)
            is_plain = is_quadratic and self.design.row_weights is None
            times_weights = partialled if is_plain else partialled * rows.weights
            found.loglike += weighted(loglikes, unit_weights).sum()
            found.scores[units] = rows.sums(partialled * rows.scores)
            found.curvatures[units] = rows.sums(times_weights * partialled)
            found.hessian += rows.times_unit_weights(times_weights) @ partialled.T
            if visit is not None:
                visit(rows)
        return found

    @cached_property
    def _least_squares(self) -> _Sweep:
        """The pass with weights of 1, at zero."""
        effects = np.zeros((self.design.n_units, len(self.design.z_names)))
        return self._sweep(GaussianRows(), np.zeros(len(self._scale)), effects)

    def _invert(self, hessian: FloatArray, weight: float = 1.0) -> FloatArray:
        """Invert, keeping period dummies before a column that they span."""
        order = np.ix_(*[self.design.x_priority()] * 2)
        sizes = weight * self.design.nobs * self._scale**2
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
            alias_moves=-plain.response @ aliases,
        )

    @cached_property
    def _free(self) -> FloatArray:
        """Ones where the Hessian is of two parameters that are not held at zero."""
        free = self._invert(self._least_squares.hessian).diagonal() != 0
        return np.outer(free, free).astype(np.float64)

    def _evaluate(self, common: FloatArray, start: FloatArray) -> Profile:
        return self._profile(common, self._sweep(self.family.kernel, common, start))

    def _profile(self, common: FloatArray, found: _Sweep) -> Profile:
        scores, hessian, loglike = found.scores, found.hessian, found.loglike
        if self.family.further_names:
            further = self.family.further_terms(self.design, common[-1])
            scores[:, -1] += unit_sums(further.score, self.design.starts)
            hessian[-1, -1] += further.weight.sum()
            loglike += further.loglike.sum()
        weight = 1.0 if self.family.is_least_squares else self._mean_weight(found)
        bread = self._invert(hessian * self._free, weight)
        is_lost = (bread.diagonal() == 0) & (self._free.diagonal() > 0)
        identified = self.geometry.identified
        has_lost_rank = (diagonal(found.inverse) > 0) != identified
        return Profile(
            geometry=self.geometry,
            common=common,
            effects=found.effects,
            diverging=identified & has_lost_rank.any(axis=1, keepdims=True),
            information=found.information,
            inverse=found.inverse,
            response=found.response,
            scores=scores,
            hessian=hessian,
            bread=bread,
            infinite=is_lost & (np.abs(common) * self._scale > _NEGLIGIBLE),
            loglike=loglike,
            unit_curvatures=found.curvatures,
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
            return self._evaluate(common, plain.effects - plain.response @ common)
        offset = design.offset
        if family.further_names:
            common[-1] = 1.0
            offset = design.X[:, -1] + (0.0 if offset is None else offset)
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
            gradient = profile.scores.sum(axis=0)
            step = profile.bread @ gradient
            # Least squares takes one step, and a second to mend its rounding error.
            is_exact = is_quadratic and iteration > 0
            if is_exact or gradient @ step <= _TOLERANCE * self._resolution:
                effects = profile.effects - profile.response @ step
                loglike = min(profile.loglike + gradient @ step / 2, 0.0)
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
        # A separated unit has no weights left, so it follows the unweighted tangent.
        is_separated = near.diverging.any(axis=1, keepdims=True)
        move, plain = common - near.common, self._least_squares.response
        falls = near.response @ move
        if is_separated.any():
            falls = np.where(is_separated, plain @ move, falls)
        return self._evaluate(common, near.effects - falls)

    def llf(self, profile: Profile) -> float:
        """Return the full log-likelihood; for least squares, at the best variance."""
        return self.family.llf(profile.loglike, self._constant, self.design)

    def _by_row(
        self, profile: Profile, of: Callable[[Rows], FloatArray], expected: bool = False
    ) -> FloatArray:
        """Return (n, ...) values, which `of` gives for a batch with the rows last."""
        parts: list[FloatArray] = []
        point = profile.common, profile.effects
        self._sweep(self.family.kernel, *point, expected, lambda r: parts.append(of(r)))
        return np.concatenate(parts, axis=-1).T

    def row_scores(self, profile: Profile) -> FloatArray:
        """Return the rows' (n, p) profile scores."""
        return self._by_row(
            profile, lambda rows: rows.times_unit_weights(rows.partialled * rows.scores)
        )

    def leverages(self, profile: Profile) -> FloatArray:
        """Return each row's on its unit's effects, in a family with a log link."""
        return self._by_row(profile, lambda rows: rows.skews, expected=True)

    def index(self, profile: Profile) -> FloatArray:
        """Return each row's linear index."""
        design = self.design
        index = design.X @ profile.common
        columns = self.working_columns(slice(None))
        for column, effects in zip(columns, profile.effects.T, strict=True):
            index += column * np.repeat(effects, design.counts)
        return index if design.offset is None else index + design.offset

    def influence_through_levels(
        self, profile: Profile, estimated: BoolArray
    ) -> FloatArray:
        """Return the units' (N, k) influence on the effects' averages through `absorb`.

        An intercept's is left at zero, as the levels' effects are centred.
        """
        design, (n_units, k) = self.design, estimated.shape
        scores, weights = self._by_row(
            profile, lambda r: r.times_unit_weights(np.array([r.scores, r.weights]))
        ).T.copy()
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
        squares = np.empty(self.design.n_units)

        def add(rows: Rows) -> None:
            weights = np.where(rows.weights > 0, rows.weights, np.inf)
            squares[rows.units] = unit_sums(rows.scores**2 / weights, rows.starts)

        self._sweep(self.family.kernel, profile.common, profile.effects, True, add)
        return squares

    def bias(self, profile: Profile) -> Bias:
        """Return the biases of the estimates, were they those of `profile`."""
        scores, pulls = np.empty_like(profile.scores), np.empty_like(profile.effects)

        inverse = np.full_like(profile.inverse, np.nan)

        def add(rows: Rows) -> None:
            first, last = self.design.starts[[rows.units.start, rows.units.stop]]
            Z, skews = self.working_columns(slice(first, last)), -0.5 * rows.skews
            if self.design.weights is not None and not self.family.has_identity_link:
                skews, inverse[rows.units] = self._weighted_skews(profile, rows, Z)
            scores[rows.units] = rows.sums(rows.partialled * skews)
            pulls[rows.units] = unit_sums((Z * skews).T, rows.starts)

        kernel = self.family.kernel
        found = self._sweep(kernel, profile.common, profile.effects, True, add)
        estimated = np.outer(*[profile.bread.diagonal() != 0] * 2)
        bread = self._invert(found.hessian * estimated, self._mean_weight(found))
        effects = np.einsum("ijk,ik->ij", found.inverse, pulls)
        inverse = np.where(np.isnan(inverse), found.inverse, inverse)
        return Bias(bread @ scores.sum(axis=0), scores, effects, inverse)

    def _weighted_skews(
        self, profile: Profile, rows: Rows, Z: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the rows' parts in the bias, and the effects' variances.

        The variance of a unit's score is then no longer its information.
        """
        design, counts = self.design, np.diff(rows.starts)
        span = slice(*design.starts[[rows.units.start, rows.units.stop]])
        assert design.weights is not None and design.row_weights is not None
        weights, is_used = design.weights[span], rows.weights > 0
        eta = design.X[span] @ profile.common
        eta += 0.0 if design.offset is None else design.offset[span]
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
