"""What only comparing units can tell: the effects' averages, and the aliases.

An effect's average is its mean over the units that estimate it (Arellano and Bonhomme,
2012). A regressor that is constant within units gets its coefficient from a regression
of the effects on it (Pesaran and Zhou, 2018); so does its product with a varying term.
Both solve one linear system, in `unknowns`: the k averages, then a step along each
alias. An effect that a unit does not estimate is held at the average, and its other
effects make up for that.
"""

from functools import cached_property

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.fixedeffects.normal import Regression
from grouppanel.fixedeffects.profile import Geometry, Profile
from grouppanel.numerics.elimination import diagonal, independent_columns, invert
from grouppanel.numerics.stacks import count_marks, products, stack_times, totals
from grouppanel.panel.weighting import quantile, take, weighted

# Graham and Powell (2012) trim below N^(-1/3) / 2 standard deviations of the change in
# a regressor. For normal changes, that is N^(-1/3) times this share of their median.
_BANDWIDTH = 0.74
_LEAST_RATIO = 5.0  # of a trimmed unit's standard error to the median one


def _median(values: FloatArray, weights: FloatArray | None) -> float:
    if weights is not None:
        return float(quantile(values, 0.5, weights))
    ordered, n = np.sort(values), len(values)  # several times quicker than np.median
    return (ordered[(n - 1) // 2] + ordered[n // 2]) / 2


def near_stayers(
    geometry: Geometry, noise: FloatArray | None, weights: FloatArray | None
) -> BoolArray:
    """Mark the (N, k) slopes whose regressors hardly move.

    A unit whose errors have little `noise` needs less movement.
    """
    n_units, trimmed = len(geometry.identified), np.zeros_like(geometry.identified)
    ratio = max(n_units ** (1 / 3) / _BANDWIDTH, _LEAST_RATIO)
    for j in range(int(geometry.has_intercept), trimmed.shape[1]):
        units = np.flatnonzero(geometry.identified[:, j])
        if not len(units):
            continue
        plain = geometry.variances[units, j]
        kinds = [plain] if noise is None else [plain, plain * noise[units]]
        limits = [ratio**2 * _median(each, take(weights, units)) for each in kinds]
        trimmed[units, j] = (kinds[0] > limits[0]) & (kinds[-1] > limits[-1])
    return trimmed


def _partly(estimated: BoolArray) -> IntArray:
    """Return the units that estimate some of their effects, but not all."""
    counts = sum(estimated.T)
    return np.flatnonzero((counts > 0) & (counts < estimated.shape[1]))


def _keeping(geometry: Geometry, estimated: BoolArray) -> FloatArray:
    """Return K (N, k, k): a unit's effects are ``average + K (its own - average)``."""
    n_units, k = estimated.shape
    keep = np.zeros((n_units, k * k))
    keep[:, :: k + 1] = estimated
    keep = keep.reshape(n_units, k, k)
    if k > 1 and len(partly := _partly(estimated)):
        whole, free = geometry.products[partly], estimated[partly]
        among_free = whole * free[:, :, None] * free[:, None, :]
        making_up = invert(among_free, diagonal(whole)) @ whole
        keep[partly] = np.where(free[:, None, :], keep[partly], making_up)
    return keep


def _instruments(
    geometry: Geometry, estimated: BoolArray, columns: FloatArray, moves: FloatArray
) -> FloatArray:
    """Return (N, k, unknowns) instruments, each for the equation of one effect.

    A unit that cannot tell a slope from its intercept thus has no say in that slope.
    """
    k, instruments = estimated.shape[1], np.zeros_like(columns)
    for j, marks in enumerate(estimated.T):
        if marks.any():
            instruments[:, j, j] = marks
        else:
            instruments[:, :, j] = columns[:, :, j]
    for alias, moved in enumerate(geometry.moved_effects.T):
        if moved.any():
            last = np.flatnonzero(moved)[-1]
            instruments[:, last, k + alias] = estimated[:, last] * moves[:, last, alias]
    return instruments


class Between:
    """The solution of that system for the `estimated` effects of a `Profile`.

    `normal` holds a regression, the effects that it has, and those among them whose
    estimates give way to its fitted values.
    """

    unknowns: FloatArray  # (k + m,) zero where they are not `solved`
    solved: BoolArray

    def __init__(
        self,
        profile: Profile,
        estimated: BoolArray,
        normal: tuple[Regression, BoolArray, BoolArray] | None = None,
        unit_weights: FloatArray | None = None,
    ) -> None:
        geometry, k = profile.geometry, estimated.shape[1]
        values = np.where(np.isfinite(profile.effects), profile.effects, 0.0)
        self._keep = keep = _keeping(geometry, estimated)
        self._kept = estimated
        targets, moves = np.einsum("njk,nk->nj", keep, values), geometry.alias_moves
        if normal is not None:
            regression, used, replaced = normal
            keep = keep.copy()
            keep[:, replaced] = _keeping(geometry, geometry.identified)[:, replaced]
            keep[:, np.outer(replaced, used)] = np.eye(k)[np.outer(replaced, used)]
            coefficients = regression.coefficients[:, replaced[used]]
            targets[:, replaced] = regression.features @ coefficients
            self._keep[:, replaced] = 0.0
            estimated, moves = estimated | replaced, regression.alias_moves
        columns = keep
        if moves.size:
            columns = np.concatenate([keep, -products(keep, moves)], axis=2)
        if moves.size or not estimated.all():
            instruments = _instruments(geometry, estimated, columns, moves)
            instruments = weighted(instruments, unit_weights)
            self._weights, self.solved = _solver(instruments, columns)
        else:  # the unknowns are plain means
            mass = len(keep) if unit_weights is None else unit_weights.sum()
            self._weights = weighted(keep / mass, unit_weights)
            self.solved = np.ones(k, dtype=bool)
        self.unknowns = targets.ravel() @ self._weights.reshape(targets.size, -1)
        self._profile, self._normal, self._estimated = profile, normal, estimated
        self._targets, self._columns = targets, columns

    @property
    def counts(self) -> IntArray:
        """The (k,) numbers of units over which the effects are averaged."""
        return count_marks(self._estimated)

    @cached_property
    def _loads(self) -> FloatArray:
        """(f, replaced, k + m): the unknowns' derivatives in the regression's."""
        assert self._normal is not None
        regression, _, replaced = self._normal
        return np.tensordot(regression.features.T, self._weights[:, replaced], 1)

    @cached_property
    def own(self) -> FloatArray:
        """Each unit's (N, k + m) influence, given the common parameters."""
        weights, columns = self._weights, self._columns
        residuals = self._targets - stack_times(columns, self.unknowns)
        leverages = np.einsum("nku,nku->nk", weights, columns)
        residuals = _unshrunk(residuals, leverages, self._estimated)
        own = np.einsum("nku,nk->nu", weights, residuals)
        if self._normal is not None:
            regression, used, replaced = self._normal
            influence = regression.influence[:, :, replaced[used]]
            own += np.tensordot(influence, self._loads, 2)
        return own

    @cached_property
    def slopes(self) -> FloatArray:
        """The (k + m, p) derivatives of the unknowns in the common parameters."""
        keep, weights = self._keep, self._weights
        of_effects, partly = weights * diagonal(keep)[:, :, None], _partly(self._kept)
        of_effects[partly] = keep[partly].mT @ weights[partly]
        slopes = -np.tensordot(of_effects, self._profile.response, ([0, 1], [0, 1]))
        if self._normal is not None:
            regression, used, replaced = self._normal
            among = regression.slopes[:, replaced[used]]
            slopes += np.tensordot(self._loads, among, ([0, 1], [0, 1]))
        return slopes


def _solver(
    instruments: FloatArray, columns: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return each estimate's (N, k, unknowns) weights, and mark the solved ones."""
    basis, width = instruments.reshape(-1, columns.shape[2]), columns.shape[2]
    crossed = basis.T @ basis
    solved = independent_columns(crossed, crossed.diagonal())
    if np.count_nonzero(crossed) == width and solved.all():  # they are orthogonal
        scales = crossed.diagonal() ** -0.5
    else:
        basis, scales = np.linalg.qr(basis[:, solved])[0], np.ones(solved.sum())
    system = scales[:, None] * (basis.T @ columns.reshape(-1, width))[:, solved]
    lengths, solution = np.linalg.norm(system, axis=0), np.zeros((len(scales), width))
    inverse = np.linalg.lstsq(system / lengths, np.diag(scales), rcond=1e-15)[0]
    solution[:, solved] = inverse.T / lengths
    return np.dot(basis, solution).reshape(columns.shape), solved


def _unshrunk(
    residuals: FloatArray, leverages: FloatArray, estimated: BoolArray
) -> FloatArray:
    """Undo the fit's pull on the residuals; an exact fit gets their typical size."""
    room = np.where(estimated, 1 - leverages, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        spare = totals(room)
        typical = np.sqrt(totals(residuals**2) / np.where(spare > 0.5, spare, np.inf))
        return np.where(room > 0.01, residuals / np.sqrt(room), typical * estimated)


def filled_effects(
    profile: Profile,
    estimated: BoolArray,
    unknowns: FloatArray,
    move: FloatArray | None = None,
) -> FloatArray:
    """Return the units' working effects, with the common parameters changed by `move`.

    A unit whose likelihood has no maximum keeps the values that fit its rows.
    """
    geometry, k = profile.geometry, estimated.shape[1]
    average, along = unknowns[:k], stack_times(geometry.alias_moves, unknowns[k:])
    effects = profile.effects + along
    if move is not None:
        effects -= profile.falls(move)
    if not estimated.all():
        is_saturated = np.isinf(effects)
        is_finite = ~profile.diverging.any(axis=1, keepdims=True)
        gaps = np.where(is_saturated, 0.0, effects - average)
        filled = average + np.einsum("njk,nk->nj", _keeping(geometry, estimated), gaps)
        is_filled = (
            is_finite | is_saturated.any(axis=1, keepdims=True)
        ) & ~is_saturated
        effects = np.where(is_filled, filled, effects)
    return effects
