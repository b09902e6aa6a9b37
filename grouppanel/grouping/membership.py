"""The groups' shares, as a multinomial logit in the units' characteristics.

Unit i, with the terms w_i, is in group g with odds ``exp(w_i' gamma_g)``. The terms are
the user's; or, for paths, summaries of the regressors' paths, without which the common
coefficients would be those of random effects; or else the intercept alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from grouppanel._errors import PanelDataError, warn
from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.grouping.prediction import probabilities_of
from grouppanel.inference.covariance import sandwich
from grouppanel.numerics.batches import batches
from grouppanel.numerics.elimination import independent_vectors
from grouppanel.numerics.spectral import Spectrum
from grouppanel.panel.design import Design
from grouppanel.panel.dynamics import lagged_outcomes
from grouppanel.panel.source import MEMBERSHIP
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import deviation, weighted
from grouppanel.panel.within import demean, run_starts, varies_within

PRIOR_VARIANCE = 25.0  # of the gap between two groups' slopes on a standardised term
_MOST_SPANS = 24  # a longer path is averaged over this many spans of periods
_MOST_COMPONENTS = 12
_BETWEEN = 0.05
_LEAST_INFORMATION = 1e-3  # on a standardised slope that is finite
_NEWTON_STEPS = 40
_TOLERANCE = 1e-6  # of a term's spread, as in `rank`


def membership_matrices(membership: object) -> dict[str, str]:
    """Return what a design must read for the option."""
    if membership is None:
        return {}
    if not isinstance(membership, str) or not membership.strip(" ~"):
        raise PanelDataError(
            "membership= must be terms such as 'educ + unit_mean(x)', or '1' for "
            f"constant shares, not {membership!r:.60}."
        )
    return {MEMBERSHIP: membership.strip().removeprefix("~")}


def is_given(design: Design) -> bool:
    """Say whether the user gave the terms."""
    return MEMBERSHIP in design.extra


def refuse_changes(names: Sequence[str], values: FloatArray, unit: IntArray) -> None:
    """Refuse a term that varies within a unit, on rows that are sorted by unit."""
    for name, column in zip(names, values.T, strict=True):
        if len(unit) and varies_within(column, run_starts(unit)):
            raise PanelDataError(
                f"The membership term {name} changes within a unit, but a unit has one "
                "group. Use a characteristic that does not, or the unit_mean() of a "
                "number."
            )


def with_checked_terms(design: Design) -> Design:
    """Refuse terms that vary within a unit, and drop those that others span."""
    if not is_given(design):
        return design
    names, values = design.extra_names[MEMBERSHIP], design.extra[MEMBERSHIP]
    if INTERCEPT not in names:
        raise PanelDataError(
            "membership= always has an intercept, for the groups' sizes. Remove the "
            "'0 +' or '- 1'."
        )
    refuse_changes(names, values, design.unit)
    by_unit = values[design.starts[:-1]]
    centred = by_unit - (names != INTERCEPT) * by_unit.mean(axis=0)
    sizes = np.maximum(np.linalg.norm(centred, axis=0), 1e-7 * np.abs(by_unit).max(0))
    kept = independent_vectors(centred, _TOLERANCE * sizes)
    if len(kept) == len(names):
        return design
    dropped = ", ".join(names.delete(kept))
    warn(f"Dropped from membership= because of collinearity: {dropped}.")
    return replace(
        design,
        extra=design.extra | {MEMBERSHIP: values[:, kept]},
        extra_names=design.extra_names | {MEMBERSHIP: names[kept]},
    )


@record("membership.paths")
class PathComponents:
    """The leading principal components of the regressors' paths.

    The regressors are first whitened by their covariance within units, so that the
    components are the ways in which units differ, and not in which rows do. They grow
    in number with the units, so that what they miss shrinks beside the errors. A unit
    with gaps gets their expectation given its rows (Tipping and Bishop, 1999).

    A lagged outcome's path is the outcome's own, so it gives only its first value
    (Wooldridge, 2005).
    """

    regressors: tuple[str, ...]
    lagged: tuple[str, ...]
    centres: FloatArray  # (regressors, periods)
    whitening: FloatArray  # (regressors, regressors)
    loadings: FloatArray  # (regressors * spans, components), orthonormal
    shrinkage: FloatArray  # (components,) the noise's variance over each one's own

    @classmethod
    def of(cls, design: Design) -> Self:
        """Find those of a design that has period effects in the bar."""
        assert design.period is not None
        lagged = tuple(lagged_outcomes(design))
        names = dict.fromkeys(design.x_names + design.z_names)
        others = {*lagged, *design.unit_terms, *(design.dummies or ())}
        regressors = tuple(n for n in names if n not in others)
        means = [design.period_means(_column(design, n)) for n in regressors]
        centres, none = np.reshape(means, (-1, design.n_periods)), np.zeros((0, 0))
        found = cls(regressors, lagged, centres, none, none, np.zeros(0))
        if not regressors:
            return found
        gaps = found._gaps(design)
        # A little of the whole covariance serves regressors that no unit changes.
        products = sandwich(demean(gaps, design.starts)) + _BETWEEN * sandwich(gaps)
        spectrum = Spectrum.of(products / design.n_rows)
        found = replace(found, whitening=spectrum.inverse_root())
        paths, seen = found._paths(design)
        pairs = sandwich(seen.astype(float)).clip(1)
        variances, axes = np.linalg.eigh(sandwich(paths) / pairs)
        variances, axes = variances[::-1], axes[:, ::-1]
        wanted = np.clip(round(design.n_units**0.5 / 2.5), 2, _MOST_COMPONENTS)
        count = min(wanted, np.sum(variances > 1e-8 * variances.max(initial=0.0)))
        kept, rest = variances[:count], variances[count:].clip(0)
        noise = max(rest.sum() / max(len(rest), 1), kept.min(initial=np.inf) / 10)
        axes = axes[:, :count]
        signs = np.sign(axes[np.abs(axes).argmax(axis=0), range(count)]) if count else 1
        shrinkage = noise / np.maximum(kept - noise, noise / 10)
        return replace(found, loadings=axes * signs, shrinkage=shrinkage)

    @property
    def names(self) -> tuple[str, ...]:
        """The terms' names."""
        components = (f"path component {j + 1}" for j in range(len(self.shrinkage)))
        return *components, *(f"first {name}" for name in self.lagged)

    def _gaps(self, design: Design) -> FloatArray:
        """Return the regressors less their period's means, and any absorbed ones."""
        columns = np.array([_column(design, name) for name in self.regressors])
        gaps = (columns - self.centres[:, design.period]).T
        return demean(gaps, design.starts) if design.entity_effects else gaps

    def _paths(self, design: Design) -> tuple[FloatArray, BoolArray]:
        """Return the whitened paths, with zeros in the gaps, and mark what is seen."""
        assert design.period is not None
        n_spans = min(design.n_periods, _MOST_SPANS)
        cell = design.unit * n_spans + design.period * n_spans // design.n_periods
        counts = np.bincount(cell, minlength=design.n_units * n_spans)
        whitened = (self._gaps(design) @ self.whitening).T
        paths = np.zeros((design.n_units, len(whitened), n_spans))
        for j, column in enumerate(whitened):
            means = np.bincount(cell, column, len(counts)) / counts.clip(1)
            paths[:, j] = means.reshape(-1, n_spans)
        seen = np.tile(counts.reshape(-1, n_spans) > 0, len(whitened))
        return paths.reshape(seen.shape), seen

    def values(self, design: Design) -> FloatArray:
        """Return the terms of any design's units."""
        scores, loadings = np.zeros((design.n_units, 0)), self.loadings
        if len(self.shrinkage):
            paths, seen = self._paths(design)
            scores = paths @ loadings
            for units in batches(design.n_units, loadings.size):
                products = (seen[units, None] * loadings.T) @ loadings
                products += np.diag(self.shrinkage)
                scores[units] = np.linalg.solve(products, scores[units, :, None])[
                    ..., 0
                ]
        firsts = (_column(design, name)[design.starts[:-1]] for name in self.lagged)
        return np.column_stack([scores, *firsts])


def _column(design: Design, name: str) -> FloatArray:
    if name in design.x_names:
        return design.X[:, design.x_names.index(name)]
    return design.Z[:, design.z_names.index(name)]


def term_values(design: Design, paths: PathComponents | None) -> FloatArray:
    """Return the units' (N, m) terms, of which the intercept is the first."""
    if is_given(design):
        return design.extra[MEMBERSHIP][design.starts[:-1]]
    ones = np.ones((design.n_units, 1))
    return ones if paths is None else np.hstack([ones, paths.values(design)])


@record("membership.logit")
class Logit:
    """A fitted logit, in the user's units."""

    names: tuple[str, ...]
    coefficients: FloatArray  # (G, m), with zeros for group 0
    paths: PathComponents | None
    is_penalised: bool  # by PRIOR_VARIANCE
    separating: tuple[str, ...] = ()  # terms that would have no finite coefficient


@dataclass(frozen=True)
class Terms:
    """Some units' terms. Working coefficients belong to the standardised ones."""

    names: tuple[str, ...]
    values: FloatArray  # (N, m)
    paths: PathComponents | None = None
    weights: FloatArray | None = None  # the units'

    @classmethod
    def of(cls, design: Design, logit: Logit | None = None) -> Self:
        """Return those of a fitted `logit`, or those that a new fit should have."""
        if logit is not None:
            names, paths = logit.names, logit.paths
        elif is_given(design):
            names, paths = tuple(design.extra_names[MEMBERSHIP]), None
        elif design.varying_periods:
            paths = PathComponents.of(design)
            names = (INTERCEPT, *paths.names)
        else:
            names, paths = (INTERCEPT,), None
        return cls(names, term_values(design, paths), paths, design.unit_weights)

    def mean(self, values: FloatArray) -> FloatArray:
        """Return the mean over the units."""
        return np.average(values, axis=0, weights=self.weights)

    @cached_property
    def basis(self) -> FloatArray:
        """B, such that ``values @ B`` are centred and scaled."""
        deviations = deviation(self.values, self.weights)
        is_flat = deviations <= 1e-12 * np.abs(self.values).max(axis=0)
        basis = np.diag(1 / np.where(is_flat, 1.0, deviations))
        basis[0, 1:] = -(self.mean(self.values) @ basis)[1:]
        return basis

    @cached_property
    def standardised(self) -> FloatArray:
        """The (N, m) terms that working coefficients multiply."""
        return np.ascontiguousarray(self.values @ self.basis)

    def precisions(self, is_penalised: bool) -> FloatArray:
        """Return those of the penalty on each of a group's working coefficients."""
        is_slope = np.arange(len(self.names)) > 0
        return np.where(is_slope & is_penalised, 2 / PRIOR_VARIANCE, 0.0)

    def coefficients(self, working: FloatArray) -> FloatArray:
        """Return (..., G, m) working coefficients in the user's units, from group 0."""
        return (working - working[..., :1, :]) @ self.basis.T

    def working(self, coefficients: FloatArray) -> FloatArray:
        """Undo `coefficients`, with a sum of zero over the groups."""
        values = np.linalg.solve(self.basis, coefficients.T).T
        return np.asarray(values - values.mean(axis=0), dtype=float)

    def shares(self, working: FloatArray, units: IntArray | slice) -> FloatArray:
        """Return some units' shares of each group."""
        return probabilities_of(self.standardised[units] @ working.T)

    def information(self, working: FloatArray) -> FloatArray:
        """Return that on the flat working coefficients, were the groups known.

        A change that is the same in every group has no effect, and is given some.
        """
        shares, terms = self.shares(working, slice(None)), self.standardised
        rows = [
            [
                (terms.T * weighted(share * ((g == h) - other), self.weights)) @ terms
                for h, other in enumerate(shares.T)
            ]
            for g, share in enumerate(shares.T)
        ]
        return np.block(rows) + np.tile(np.eye(len(self.names)), (len(rows),) * 2)

    def fitted_to(self, probabilities: FloatArray) -> FloatArray:
        """Return the working coefficients that best fit given probabilities."""
        working = np.zeros((probabilities.shape[1], len(self.names)))
        for _ in range(_NEWTON_STEPS):
            gaps = probabilities - self.shares(working, slice(None))
            slope = (weighted(gaps, self.weights).T @ self.standardised).ravel()
            step = np.linalg.lstsq(self.information(working), slope)[0]
            working += step.reshape(working.shape) / max(np.abs(step).max() / 3, 1)
        return working

    def separating(self, working: FloatArray) -> tuple[str, ...]:
        """Name the terms whose coefficients at a maximum are bound for infinity."""
        values, axes = np.linalg.eigh(self.information(working))
        flat = axes[:, values < _LEAST_INFORMATION]
        loads = (flat**2).sum(axis=1).reshape(working.shape).sum(axis=0)
        is_loaded = loads[1:] > max(0.2 * loads[1:].max(initial=0.0), 1e-3)
        return tuple(self.names[j + 1] for j in np.flatnonzero(is_loaded))
