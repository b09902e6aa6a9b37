"""What only comparing units can tell: the effects' averages, and the aliases.

An effect's average is its mean over the units that estimate it (Arellano and Bonhomme,
2012). A regressor that is constant within units gets its coefficient from a regression
of the effects on it (Pesaran and Zhou, 2018); so does its product with a varying term.
Both solve one linear system, in `unknowns`: the k averages, then a step along each
alias. An effect that a unit does not estimate is held at the average, and its other
effects make up for that.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.fixedeffects.normal import Regression
from grouppanel.fixedeffects.profile import Geometry, Profile
from grouppanel.numerics.elimination import diagonal, independent_columns, invert
from grouppanel.panel.weighting import quantile, take, weighted

# Graham and Powell (2012) trim below N^(-1/3) / 2 standard deviations of the change in
# a regressor. For normal changes, that is N^(-1/3) times this share of their median.
_BANDWIDTH = 0.74
_LEAST_RATIO = 5.0  # of a trimmed unit's standard error to the median one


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
        medians = [quantile(each, 0.5, take(weights, units)) for each in kinds]
        is_noisy = np.array(kinds) > ratio**2 * np.array(medians)[:, None]
        trimmed[units, j] = np.all(is_noisy, axis=0)
    return trimmed


def _keeping(geometry: Geometry, estimated: BoolArray) -> FloatArray:
    """Return K (N, k, k): a unit's effects are ``average + K (its own - average)``."""
    keep = estimated[:, :, None] * np.eye(estimated.shape[1])
    partly = np.flatnonzero(estimated.any(axis=1) & ~estimated.all(axis=1))
    products, free = geometry.products[partly], estimated[partly]
    among_free = products * free[:, :, None] * free[:, None, :]
    making_up = invert(among_free, diagonal(products)) @ products
    keep[partly] = np.where(free[:, None, :], keep[partly], making_up)
    return keep


def _instruments(
    geometry: Geometry, estimated: BoolArray, columns: FloatArray, moves: FloatArray
) -> FloatArray:
    """Return (N, k, unknowns) instruments, each for the equation of one effect.

    A unit that cannot tell a slope from its intercept thus has no say in that slope.
    """
    k, instruments = estimated.shape[1], np.zeros_like(columns)
    instruments[:, :, :k] = estimated[:, :, None] * np.eye(k)
    never = np.flatnonzero(~estimated.any(axis=0))
    instruments[:, :, never] = columns[:, :, never]
    for alias, moved in enumerate(geometry.moved_effects.T):
        if moved.any():
            last = np.flatnonzero(moved)[-1]
            instruments[:, last, k + alias] = estimated[:, last] * moves[:, last, alias]
    return instruments


@dataclass(frozen=True)
class Between:
    """The solution of that system, given a `Profile`."""

    unknowns: FloatArray  # (k + m,) zero where they are not `solved`
    solved: BoolArray
    own: FloatArray  # (N, k + m) each unit's influence, given the common parameters
    slopes: FloatArray  # (k + m, p) in the common parameters
    counts: IntArray  # (k,) the units over which each effect is averaged

    @classmethod
    def of(
        cls,
        profile: Profile,
        estimated: BoolArray,
        normal: tuple[Regression, BoolArray, BoolArray] | None = None,
        unit_weights: FloatArray | None = None,
    ) -> Self:
        """Solve it for the `estimated` effects.

        `normal` holds a regression, the effects that it has, and those among them whose
        estimates give way to its fitted values.
        """
        geometry, k = profile.geometry, estimated.shape[1]
        values = np.where(np.isfinite(profile.effects), profile.effects, 0.0)
        keep, falls = _keeping(geometry, estimated), profile.response
        targets, falls = keep @ values[:, :, None], keep @ falls
        moves = geometry.alias_moves
        if normal is not None:
            regression, used, replaced = normal
            among = replaced[used]
            keep[:, replaced] = _keeping(geometry, geometry.identified)[:, replaced]
            keep[:, np.outer(replaced, used)] = np.eye(k)[np.outer(replaced, used)]
            features = regression.features
            targets[:, replaced, 0] = features @ regression.coefficients[:, among]
            falls[:, replaced] = -np.tensordot(features, regression.slopes[:, among], 1)
            estimated, moves = estimated | replaced, regression.alias_moves
        columns = np.concatenate([keep, -keep @ moves], axis=2)
        instruments = _instruments(geometry, estimated, columns, moves)
        weights, solved = _solver(weighted(instruments, unit_weights), columns)

        unknowns = np.einsum("nku,nk->u", weights, targets[:, :, 0])
        residuals = targets[:, :, 0] - columns @ unknowns
        leverages = np.einsum("nku,nku->nk", weights, columns)
        residuals = _unshrunk(residuals, leverages, estimated)
        own = np.einsum("nku,nk->nu", weights, residuals)
        if normal is not None:
            loads = np.einsum("nf,nku->fku", features, weights[:, replaced])
            own += np.tensordot(regression.influence[:, :, among], loads, 2)
        slopes = -np.tensordot(weights, falls, axes=([0, 1], [0, 1]))
        return cls(unknowns, solved, own, slopes, estimated.sum(axis=0))


def _solver(
    instruments: FloatArray, columns: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """Return each estimate's (N, k, unknowns) weights, and mark the solved ones."""
    flat, width = instruments.reshape(-1, columns.shape[2]), columns.shape[2]
    products = flat.T @ flat
    solved = independent_columns(products, products.diagonal())
    basis, _ = np.linalg.qr(flat[:, solved])
    system = basis.T @ columns.reshape(-1, width)[:, solved]
    lengths = np.linalg.norm(system, axis=0)
    weights = np.zeros_like(flat)
    weights[:, solved] = basis @ np.linalg.pinv(system / lengths).T / lengths
    return weights.reshape(columns.shape), solved


def _unshrunk(
    residuals: FloatArray, leverages: FloatArray, estimated: BoolArray
) -> FloatArray:
    """Undo the fit's pull on the residuals; an exact fit gets their typical size."""
    room = np.where(estimated, 1 - leverages, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        spare = np.where(room.sum(axis=0) > 0.5, room.sum(axis=0), np.inf)
        typical = np.sqrt((residuals**2).sum(axis=0) / spare)
        return np.where(room > 0.01, residuals / np.sqrt(room), typical * estimated)


def filled_effects(
    profile: Profile, estimated: BoolArray, unknowns: FloatArray, move: FloatArray
) -> FloatArray:
    """Return the units' working effects, with the common parameters changed by `move`.

    A unit whose likelihood has no maximum keeps the values that fit its rows.
    """
    geometry, k = profile.geometry, estimated.shape[1]
    average, along = unknowns[:k], geometry.alias_moves @ unknowns[k:]
    effects = profile.effects - profile.response @ move + along
    if not estimated.all():
        is_saturated = np.isinf(effects)
        is_finite = ~profile.diverging.any(axis=1, keepdims=True)
        gaps = np.where(is_saturated, 0.0, effects - average)[:, :, None]
        filled = average + (_keeping(geometry, estimated) @ gaps)[:, :, 0]
        is_filled = (
            is_finite | is_saturated.any(axis=1, keepdims=True)
        ) & ~is_saturated
        effects = np.where(is_filled, filled, effects)
    return effects
