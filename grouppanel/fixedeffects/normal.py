"""The mean of the effects in a nonlinear model, where their estimates will not do.

An estimated effect is biased there, and often infinite. So, with the common parameters
held at their estimates, the effects are taken to be normal about a regression on
`features` of the units, and are integrated out by adaptive quadrature. As the panel
grows long, that regression becomes least squares on the estimates themselves.

With the prior N(m, S) and ``u = S^-1 (effects - m)``, a unit's score in m is E[u], and
in S it is (E[uu'] - S^-1) / 2, over its posterior. Derivatives follow Louis (1982).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.fixedeffects.index import IndexProfiler
from grouppanel.fixedeffects.profile import Geometry, Profile
from grouppanel.numerics.batches import IN_CACHE, batches
from grouppanel.numerics.elimination import independent_vectors
from grouppanel.numerics.rules import gauss_hermite
from grouppanel.numerics.spectral import Spectrum
from grouppanel.numerics.stacks import (
    determinants,
    eigensystems,
    inverses,
    lower_roots,
    products,
    totals,
    transformed,
)
from grouppanel.panel.design import Design
from grouppanel.panel.dynamics import lagged_outcomes
from grouppanel.panel.mundlak import unit_summaries
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import take_units, unit_means, unit_sums

POINTS = {1: 15, 2: 7, 3: 5, 4: 3}  # of quadrature, by the number of effects
_MAX_STEPS = 60
# On a step's squared length in standard errors: the aim, and the least that will do.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-12, 1e-4
_COLLAPSED = 0.1  # a posterior with this share of its nodes' volume lies between them
_LARGEST_RATIO = 3.0  # by which a variance may change in one step
_LEAST_VARIANCE = 0.02  # as a share of the noise in one unit's estimate


class Regression(NamedTuple):
    """The effects' means, ``features @ coefficients``, and how they were estimated."""

    features: FloatArray  # (N, f)
    coefficients: FloatArray  # (f, k)
    influence: FloatArray  # (N, f, k) given the common parameters
    slopes: FloatArray  # (f, k, p) in the common parameters
    alias_moves: FloatArray  # those of the `Geometry`, filled in for every unit


class _Posteriors(NamedTuple):
    means: FloatArray  # (N, k)
    covariances: FloatArray  # (N, k, k)
    with_spread: FloatArray  # (N, k, s) the covariance of u and the score in S
    with_common: FloatArray  # (N, k + s, p) of both with the score in `common`


class _Sites(NamedTuple):
    """Each unit's likelihood as a normal one, which says where to put its nodes."""

    precisions: FloatArray  # (N, k, k)
    pulls: FloatArray  # (N, k, 1) those times the means

    @classmethod
    def matching(
        cls, found: _Posteriors, spreads: FloatArray, means: FloatArray, cov: FloatArray
    ) -> "_Sites":
        """Return those that, with the prior N(means, cov), give the moments found.

        Where nodes with these `spreads` missed the posterior, they move only part way.
        """
        whiten = np.linalg.inv(np.linalg.cholesky(cov))
        volumes = determinants(found.covariances) / determinants(spreads)
        blend = np.where(volumes < _COLLAPSED, _COLLAPSED, 0.0)[:, None, None]
        values, vectors = eigensystems(
            transformed(whiten, found.covariances + blend * spreads)
        )
        excess = (1 / values.clip(1e-12, 1) - 1)[:, None]
        precisions = transformed(whiten.T, products(vectors * excess, vectors.mT))
        gaps = np.dot(found.means - means, whiten.T @ whiten)
        pulls = products(precisions, found.means[:, :, None]) + gaps[:, :, None]
        return cls(precisions, pulls)

    def posteriors(
        self, means: FloatArray, cov: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the centres and covariances that they give with a prior."""
        precision = np.linalg.inv(cov)
        covariances = inverses(precision + self.precisions)
        pulls = self.pulls + np.dot(means, precision)[:, :, None]
        return products(covariances, pulls)[:, :, 0], covariances


class _Rows(NamedTuple):
    """What the units' likelihoods depend on, given the common parameters."""

    y: FloatArray
    base: FloatArray  # the index, but for the effects
    weights: FloatArray | None
    X: FloatArray
    starts: IntArray

    @classmethod
    def of(cls, profiler: IndexProfiler, profile: Profile) -> "_Rows":
        """Return the design's rows, or one for each unit where that is as good."""
        design, base = (
            profiler.design,
            profiler.common_index(profile.common, slice(None)),
        )
        rows = cls(design.y, base, design.row_weights, design.X, design.starts)
        if profiler.family.has_gamma_conjugate and not profiler.slopes:
            return rows._pooled(profile)
        return rows

    def _pooled(self, profile: Profile) -> "_Rows":
        """Add up counts and exposures, which is all that a Poisson intercept sees."""
        starts, counts = self.starts, np.diff(self.starts)
        largest = np.maximum.reduceat(self.base, starts[:-1])
        exposures = weighted(np.exp(self.base - largest.repeat(counts)), self.weights)
        # A profile has X's means by exposure, except where no row has any weight.
        X, lost = profile.response[:, 0].copy(), np.flatnonzero(profile.diverging)
        if len(lost):
            rows, bounds = take_units(starts, lost)
            for means, column in zip(X.T, self.X.T, strict=True):
                means[lost] = unit_means(column[rows], bounds, exposures[rows])
        y = unit_sums(weighted(self.y, self.weights), starts)
        base = largest + np.log(unit_sums(exposures, starts))
        return _Rows(y, base, None, X, np.arange(len(starts)))


def _filled_moves(geometry: Geometry) -> FloatArray:
    """Fill in how an alias moves the slopes of units that do not identify them.

    For x:w that is w, which is usually a regressor too, and so moves the intercept.
    """
    moves, identified = geometry.alias_moves.copy(), geometry.identified
    is_complete = identified[:, geometry.is_ever_identified].all(axis=1)
    of_slopes = geometry.moved_effects[int(geometry.has_intercept) :].any(axis=0)
    known = np.column_stack([np.ones(len(moves)), moves[:, 0, ~of_slopes]])
    for alias in np.flatnonzero(of_slopes & is_complete.any()):
        fit = np.linalg.lstsq(known[is_complete], moves[is_complete, :, alias])[0]
        moves[~is_complete, :, alias] = known[~is_complete] @ fit
    return moves


def _features(design: Design, profile: Profile, moves: FloatArray) -> FloatArray:
    """Return orthonormal columns: 1, what the aliases move, and the regressors' means.

    The means of X enter as one index, so that many regressors cost nothing.
    """
    common, lagged = profile.common * profile.is_within, lagged_outcomes(design)
    lags = [j for j, name in enumerate(design.x_names) if name in lagged]
    summaries = unit_summaries(design.select(lags, range(len(design.z_names))), lagged)
    of_lags, of_Z = np.split(summaries, [len(lags)], axis=1)
    index = of_lags @ common[lags]
    common[lags] = 0.0
    index += design.unit_means(design.X @ common)
    moves = moves * np.sqrt(profile.geometry.mean_squares)[:, None]
    moves = moves.reshape(design.n_units, -1)
    columns = np.column_stack([moves, of_Z, index])
    columns -= columns.mean(axis=0)
    sizes = np.concatenate([np.ones(moves.shape[1]), design.Z.std(axis=0), [1.0]])
    floors = 1e-6 * np.sqrt(design.n_units) * np.where(sizes > 0, sizes, 1.0)
    kept = independent_vectors(columns, floors)[: design.n_units // 3]
    columns = np.column_stack([np.ones(design.n_units), columns[:, kept]])
    roots = np.sqrt(weighted(np.ones((design.n_units, 1)), design.unit_weights))
    return np.linalg.qr(roots * columns)[0] / roots


class NormalEffects:
    """The integrated likelihood of the `used` effects; the others are held at zero."""

    def __init__(
        self,
        profiler: IndexProfiler,
        profile: Profile,
        used: BoolArray,
        dispersion: float,
    ) -> None:
        self._profiler, self._profile = profiler, profile
        self._used, self._dispersion = used, dispersion
        self._moves, k = _filled_moves(profile.geometry), int(used.sum())
        self._features = _features(profiler.design, profile, self._moves)
        self._weights = profiler.design.unit_weights
        self._weighted_features = weighted(self._features, self._weights)
        # The intercept undoes a regressor's mean exactly, and quadrature only nearly.
        self._X_means = profiler.X_means
        self._rows = _Rows.of(profiler, profile)
        self._rule = gauss_hermite(POINTS[k], k)
        self._information = profile.information[:, used][:, :, used] / dispersion
        # In these coordinates a typical unit's estimates have a variance of 1.
        self._noise_root = Spectrum.of(self._information.mean(axis=0)).inverse_root()
        rows, columns = np.triu_indices(k)
        self._axes = np.zeros((len(rows), k, k))  # the directions in which S may move
        self._axes[np.arange(len(rows)), rows, columns] = 1.0
        self._axes[np.arange(len(rows)), columns, rows] = 1.0

    def fit(self, start: FloatArray) -> Regression | None:
        """Maximise from finite (N, k) estimates of the effects; None if that fails."""
        features, (n_units, k) = self._features, start.shape
        if self._noise_root.shape[1] < k:
            return None
        # The wildest estimates are mostly noise.
        tamed = start.clip(*np.quantile(start, [0.1, 0.9], axis=0))
        coefficients = self._weighted_features.T @ tamed
        gaps = tamed - features @ coefficients
        cov, at_floor = self._floored(gaps.T @ gaps / n_units)
        sites = _Sites(
            self._information, products(self._information, start[:, :, None])
        )
        length, share = np.inf, 1.0
        change: np.ndarray = np.zeros_like(cov)
        for iteration in range(_MAX_STEPS, -1, -1):
            means, is_last = (
                features @ coefficients,
                length < _TOLERANCE or not iteration,
            )
            centres, covariances = sites.posteriors(means, cov)
            found = self._posteriors(means, cov, centres, covariances, is_last)
            scores, hessian = self._derivatives(means, cov, found)
            if is_last or not np.isfinite(hessian).all():
                break
            sites = _Sites.matching(found, covariances, means, cov)
            gradient, before = totals(scores), change
            following, at_floor = self._next_cov(gradient, hessian, cov)
            change = np.linalg.solve(cov, following - cov)
            if np.trace(change @ before) < -0.5 * np.trace(before @ before):
                share /= 2  # S swings to and fro
            move, n = share * (following - cov), coefficients.size
            rest = gradient[:n] - hessian[:n, n:] @ move[np.triu_indices(k)]
            step = Spectrum.of(hessian[:n, :n]).positive_inverse(1e-6) @ rest
            coefficients, cov = coefficients + step.reshape(-1, k), cov + move
            length = float(step @ rest)
        if not (length < _ROUGH_TOLERANCE and np.isfinite(hessian).all()):
            return None
        return self._regression(coefficients, scores, hessian, found, at_floor)

    def _floored(self, cov: FloatArray) -> tuple[FloatArray, bool]:
        whiten = np.linalg.inv(self._noise_root)
        values, vectors = np.linalg.eigh(whiten @ cov @ whiten.T)
        root = self._noise_root @ vectors * np.sqrt(values.clip(_LEAST_VARIANCE))
        return root @ root.T, bool(values[0] < _LEAST_VARIANCE)

    def _next_cov(
        self, gradient: FloatArray, hessian: FloatArray, cov: FloatArray
    ) -> tuple[FloatArray, bool]:
        """Return S after a step of limited length, and whether that is at a floor."""
        n, axes = len(gradient) - len(self._axes), self._axes
        inverse = Spectrum.of(hessian).positive_inverse(0.05)
        root = np.linalg.cholesky(cov)
        whiten = np.linalg.inv(root)
        change = np.tensordot(inverse[n:] @ gradient, axes, 1)
        values, vectors = np.linalg.eigh(whiten @ change @ whiten.T)
        ratios = (1 + values).clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)
        root = root @ vectors * np.sqrt(ratios)
        return self._floored(root @ root.T)

    def _derivatives(
        self, means: FloatArray, cov: FloatArray, found: _Posteriors
    ) -> tuple[FloatArray, FloatArray]:
        """Return the units' scores and minus the Hessian, in the coefficients and S."""
        features, axes = self._features, self._axes
        precision = np.asarray(np.linalg.inv(cov))
        (n_units, f), k = features.shape, len(cov)
        sampled, u = self._weighted_features, np.dot(found.means - means, precision)
        weights = precision - transformed(precision, found.covariances)
        of_means = (features[:, :, None] * u[:, None, :]).reshape(n_units, f * k)
        squares = u[:, :, None] * u[:, None, :] - weights
        of_spread = 0.5 * np.tensordot(squares, axes, ([1, 2], [1, 2]))

        means_block = np.empty((f, k, f, k))
        for a, b in np.ndindex(k, k):
            means_block[:, a, :, b] = (sampled.T * weights[:, a, b]) @ features
        cross = np.tensordot(u, (precision @ axes).T, 1) - found.with_spread
        cross = np.tensordot(sampled.T, cross, 1).reshape(f * k, -1)
        fourth = np.tensordot(weighted(weights, self._weights), weights, (0, 0))
        spread_block = 0.5 * np.einsum("jakb,sak,tbj->st", fourth, axes, axes)
        blocks = [[means_block.reshape(f * k, -1), cross], [cross.T, spread_block]]
        scores = weighted(np.hstack([of_means, of_spread]), self._weights)
        return scores, np.block(blocks)

    def _regression(
        self,
        coefficients: FloatArray,
        scores: FloatArray,
        hessian: FloatArray,
        found: _Posteriors,
        at_floor: bool,
    ) -> Regression:
        features, (f, k), n = self._features, coefficients.shape, coefficients.size
        n_units, p = len(features), found.with_common.shape[2]
        with_common = weighted(found.with_common, self._weights)
        of_means = np.tensordot(features.T, with_common[:, :k], 1).reshape(n, p)
        slopes = np.vstack([of_means, totals(with_common[:, k:])])
        free = n if at_floor or Spectrum.of(hessian).values[0] < 0.01 else len(hessian)
        inverse = Spectrum.of(hessian[:free, :free]).positive_inverse(1e-6)[:n]
        influence = scores[:, :free] @ inverse.T * np.sqrt(n_units / (n_units - f))
        slopes = (inverse @ slopes[:free]).reshape(f, k, p)
        slopes[:, 0] -= np.outer(self._weighted_features.sum(axis=0), self._X_means)
        influence = influence.reshape(n_units, f, k)
        return Regression(features, coefficients, influence, slopes, self._moves)

    def _posteriors(
        self,
        means: FloatArray,
        cov: FloatArray,
        centres: FloatArray,
        covariances: FloatArray,
        with_common: bool,
    ) -> _Posteriors:
        """Integrate, on nodes that are spread by `covariances` about `centres`."""
        parts = self._batches(means, cov, centres, covariances, with_common)
        return _Posteriors(*map(np.concatenate, zip(*parts, strict=True)))

    def _batches(
        self,
        means: FloatArray,
        cov: FloatArray,
        centres: FloatArray,
        covariances: FloatArray,
        with_common: bool,
    ) -> Iterator[_Posteriors]:
        """Yield those of some units. Values by node are (..., nodes, units)."""
        (points, masses), starts = self._rule, self._rows.starts
        precision, p = np.linalg.inv(cov), self._rows.X.shape[1] if with_common else 0
        log_masses = (np.log(masses) + 0.5 * (points**2).sum(axis=1))[:, None]
        width = len(masses) * (starts[-1] / len(means) + 4 * len(cov))
        for units in batches(len(means), width, IN_CACHE):
            roots = lower_roots(covariances[units]).transpose(1, 2, 0)
            nodes = np.array([np.dot(points, each) for each in roots])
            nodes += centres[units].T[:, None]
            losses, slopes = self._at_nodes(units, nodes)
            gaps = nodes - means[units].T[:, None]
            u = np.tensordot(precision, gaps, 1)
            logs = log_masses - losses - 0.5 * np.einsum("kqn,kqn->qn", gaps, u)
            weights = np.exp(logs - logs.max(axis=0))
            weights /= weights.sum(axis=0)
            posterior_means = np.einsum("qn,kqn->kn", weights, nodes)
            deviations = nodes - posterior_means[:, None]
            pulls = weights * deviations
            of_spread = np.tensordot(0.5 * self._axes, u[:, None] * u, 2)
            of_common = np.zeros((len(posterior_means.T), len(cov) + len(of_spread), 0))
            if p:
                both = np.concatenate([u, of_spread])
                both -= np.einsum("qn,cqn->cn", weights, both)[:, None]
                of_common = self._with_scores(units, weights * both, slopes)
            with_spread = np.einsum("kqn,sqn->ksn", pulls, of_spread)
            yield _Posteriors(
                posterior_means.T,
                np.einsum("jqn,kqn->jkn", pulls, deviations).T,
                np.tensordot(precision, with_spread, 1).transpose(2, 0, 1),
                of_common,
            )

    def _span(self, units: slice) -> tuple[slice, IntArray]:
        """Return some units' rows, and where each unit starts among those."""
        starts = self._rows.starts[units.start : units.stop + 1]
        return slice(starts[0], starts[-1]), starts - starts[0]

    def _at_nodes(
        self, units: slice, nodes: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the units' losses, and the (nodes, rows) slopes in the index."""
        given, (rows, starts) = self._rows, self._span(units)
        index = _by_row(nodes, starts)
        if self._profiler.slopes:
            columns = self._profiler.working_columns(rows)[self._used]
            index = np.einsum("km,kqm->qm", columns, index)[None]
        index = np.add(index[0], given.base[rows], order="C")
        y, slopes = np.tile(given.y[rows], len(index)), np.empty_like(index)
        self._profiler.family.kernel.evaluate_losses(y, index.ravel(), slopes.ravel())
        if given.weights is not None:
            index *= given.weights[rows]
            slopes *= given.weights[rows]
        return _by_unit(index, starts) / self._dispersion, slopes

    def _with_scores(
        self, units: slice, values: FloatArray, slopes: FloatArray
    ) -> FloatArray:
        """Return the (units, c, p) sums over nodes of `values` times X's scores."""
        rows, starts = self._span(units)
        by_row = np.einsum("cqm,qm->cm", _by_row(values, starts), slopes)
        X = (self._rows.X[rows] - self._X_means).T
        return _by_unit(X[:, None] * by_row, starts).T / -self._dispersion


def _by_row(values: FloatArray, starts: IntArray) -> FloatArray:
    """Repeat (..., units) values for each of a unit's rows."""
    is_same = starts[-1] == values.shape[-1]
    return values if is_same else values.repeat(np.diff(starts), axis=-1)


def _by_unit(values: FloatArray, starts: IntArray) -> FloatArray:
    """Add up (..., rows) values."""
    return values if starts[-1] < len(starts) else unit_sums(values.T, starts).T
