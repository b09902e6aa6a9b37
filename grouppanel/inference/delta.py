"""The delta method for functions that are given only by their values."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.inference.covariance import transform

Function = Callable[[FloatArray], FloatArray]

# In standard errors: far above rounding, and mostly far below where a function bends.
_STEP = 1e-3
# The most that a second difference may be, as a share of the first.
_BEND = 1e-3


def difference_steps(point: FloatArray, variances: FloatArray) -> FloatArray:
    """Return a step for each parameter: zero for one that is infinite or certain."""
    sizes = np.abs(np.nan_to_num(point, posinf=0.0, neginf=0.0))
    errors = np.where(
        np.isfinite(variances), np.sqrt(np.abs(variances)), np.maximum(sizes, 1.0)
    )
    moves = np.isfinite(point) & (variances != 0)
    return np.where(moves, np.maximum(_STEP * errors, 1e-9 * sizes), 0.0)


def jacobian(
    function: Function,
    point: FloatArray,
    steps: FloatArray,
    places: IntArray | None = None,
    shorten: bool = True,
) -> FloatArray:
    """Return the (m, len(point)) derivatives of m values, by central differences.

    With `places` (G, k), `function` returns (G, m): each group's part of the values,
    which no other group's parameters at ``point[places]`` affect. One evaluation then
    serves a parameter of every group. With `shorten`, a step over which the function
    bends is taken again, shorter: an intercept far from the data has a huge error.
    """
    places = np.empty((0, 0), dtype=np.intp) if places is None else places
    common = np.setdiff1d(np.arange(len(point)), places)
    # Each evaluation may be a pass over the data, and the differences do not need this.
    centre = cache(partial(function, point))
    columns = {}
    for moved in [*common[:, None], *places.T]:
        if not steps[moved].any():
            continue
        check_interrupt()
        step = np.zeros(len(point))
        step[moved] = steps[moved]
        above, below = function(point + step), function(point - step)
        if shorten and (bend := _bend(below, centre(), above)) > _BEND:
            step *= max(0.5 * _BEND / bend, 1e-3)
            above, below = function(point + step), function(point - step)
        changes = np.atleast_2d(above - below)
        if len(moved) == 1:
            changes = changes.sum(axis=0, keepdims=True)
        for j, change in zip(moved, changes, strict=True):
            if step[j]:
                columns[j] = change / (2 * step[j])
    n_values = (next(iter(columns.values())) if columns else centre()).shape[-1]
    derivatives = np.zeros((n_values, len(point)))
    for j, column in columns.items():
        derivatives[:, j] = column
    return derivatives


def _bend(below: FloatArray, centre: FloatArray, above: FloatArray) -> float:
    """Return the second difference over the first, with each value on its own scale."""
    with np.errstate(invalid="ignore", divide="ignore"):
        first, second = np.abs(above - below), np.abs(above - 2 * centre + below)
        scale = np.abs(centre) + first
        # The floor keeps the noise in values that do not move from counting as a bend.
        return float(np.nansum(second / scale) / (np.nansum(first / scale) + 1e-3))


def delta_method(function: Function, point: FloatArray, cov: FloatArray) -> FloatArray:
    """Return the covariance of a vector function's value at `point`."""
    steps = difference_steps(point, np.diag(cov))
    return transform(jacobian(function, point, steps), cov)
