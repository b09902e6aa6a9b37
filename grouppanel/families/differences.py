"""Central differences of a function that returns one value per unit.

Units do not interact, so moving one effect of every unit at once gives all their
derivatives: the number of evaluations does not grow with the number of units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray

# A function of the displacement of k parameters from the point of interest.
Displaced = Callable[[FloatArray], FloatArray]

# A step is right when the second difference is about this share of the value:
# rounding and truncation then both cost some 1e-8 of the derivative.
_SECOND_DIFFERENCE = 3e-8
_SIZE_TOLERANCE = 30.0
_MAX_RESIZES = 8
# Eigenvalues of a Hessian with a unit diagonal: one too small to tell from zero, and
# one small enough that differences along the axes measure it poorly.
FLATTEST, _NARROW = 1e-7, 1e-3


class Stencil(NamedTuple):
    """Moves (k, k), one a column, and the (k, n_units) values with and against each."""

    moves: FloatArray
    up: FloatArray
    down: FloatArray

    def score(self) -> FloatArray:
        """Return the (n_units, k) first derivatives."""
        return (self.up - self.down).T @ _inverse(self.moves) / 2


def _inverse(moves: FloatArray) -> FloatArray:
    lengths = np.abs(moves).max(axis=1, initial=0.0)  # parameters differ in their units
    return np.linalg.inv(moves / lengths[:, None]) / lengths


def fit_stencil(
    function: Displaced, value: FloatArray, moves: FloatArray, may_grow: bool = True
) -> Stencil:
    """Resize `moves` to suit the curvature, which makes them right in any units."""
    moves = moves.copy()
    up, down = np.empty((2, len(moves), len(value)))
    finite = np.isfinite(value)
    level = np.abs(value[finite]).sum() or 1.0
    for j, move in enumerate(moves.T):
        for resizes_left in range(_MAX_RESIZES, -1, -1):
            up[j], down[j] = function(move), function(-move)
            size = np.abs(up[j] + down[j] - 2 * value)[finite].sum() / (
                level * _SECOND_DIFFERENCE
            )
            rise = np.abs(up[j] - down[j])[finite].sum() / level
            # Where the function is straight, a clear first difference is enough.
            too_short = may_grow and size < 1 / _SIZE_TOLERANCE and rise < 1e-2
            if not resizes_left or (size <= _SIZE_TOLERANCE and not too_short):
                break
            move *= np.clip(size, 1e-4, 1e6) ** -0.5 if np.isfinite(size) else 1e-2
    return Stencil(moves, up, down)


def differentiate(
    function: Displaced, score: Displaced | None, value: FloatArray, steps: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return (n_units, k) scores and (n_units, k, k) Hessians, from guessed `steps`.

    Nearly collinear parameters, such as an intercept and the slope on a calendar year,
    form a narrow ridge. It is measured again with moves along it and across it.
    """
    stencil = fit_stencil(function, value, np.diag(steps))
    hessian = _hessian(function, score, value, stencil)
    moves = _along_ridges(hessian[np.isfinite(value)].sum(axis=0), stencil.moves)
    if moves is None:
        return stencil.score(), hessian
    # Mixed moves would blur the exact zeros of a parameter that a unit does not use.
    used = ((stencil.up != value) | (stencil.down != value)).T
    stencil = fit_stencil(function, value, moves, may_grow=False)
    refined = _hessian(function, score, value, stencil)
    both_used = used[:, :, None] & used[:, None, :]
    return stencil.score() * used, np.where(both_used, refined, hessian)


def _along_ridges(total: FloatArray, moves: FloatArray) -> FloatArray | None:
    """Return moves of equal curvature, or None if those along the axes will do."""
    sizes = np.sqrt(np.abs(np.diag(total)))
    curved = np.flatnonzero(sizes > 0)
    if len(curved) < 2 or not np.isfinite(total).all():
        return None
    block = np.ix_(curved, curved)
    values, vectors = np.linalg.eigh(total[block] / np.outer(sizes, sizes)[block])
    values = np.where(np.abs(values) < FLATTEST, 1.0, np.abs(values))
    if values.min() > _NARROW:
        return None
    length = np.median((np.diag(moves) * sizes)[curved])
    moves = moves.copy()
    moves[block] = length * vectors / np.sqrt(values) / sizes[curved, None]
    return moves


def _hessian(
    function: Displaced, score: Displaced | None, value: FloatArray, stencil: Stencil
) -> FloatArray:
    moves, up, down = stencil
    if score is None:
        second = second_differences(
            lambda move: function(moves @ move), value, np.ones(len(moves)), up, down
        )
    else:
        second = np.empty((len(value), *moves.shape))
        for i, move in enumerate(moves.T):
            second[:, i] = (score(move) - score(-move)) @ moves / 2
    inverse = _inverse(moves)
    hessian = inverse.T @ second @ inverse
    return (hessian + hessian.transpose(0, 2, 1)) / 2


def second_differences(
    function: Displaced,
    value: FloatArray,
    steps: FloatArray,
    up: FloatArray,
    down: FloatArray,
) -> FloatArray:
    """Return (n_units, k, k) Hessians, given the values `steps` along each axis."""
    moves = np.diag(steps)
    second = up + down - 2 * value
    hessian = np.empty((len(value), len(steps), len(steps)))
    for i, step in enumerate(steps):
        hessian[:, i, i] = second[i] / step**2
        for j in range(i):
            both = moves[i] + moves[j]
            cross = function(both) + function(-both) - 2 * value - second[i] - second[j]
            hessian[:, i, j] = hessian[:, j, i] = cross / (2 * step * steps[j])
    return hessian
