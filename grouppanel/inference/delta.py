"""The delta method for functions that are given only by their values."""

from collections.abc import Callable

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.inference.covariance import transform

# In standard errors: far above rounding, far below where a smooth function bends.
_STEP = 1e-3


def difference_steps(point: FloatArray, variances: FloatArray) -> FloatArray:
    """Return a step for each parameter: zero for one that is infinite or certain."""
    sizes = np.abs(np.nan_to_num(point, posinf=0.0, neginf=0.0))
    errors = np.where(
        np.isfinite(variances), np.sqrt(np.abs(variances)), np.maximum(sizes, 1.0)
    )
    moves = np.isfinite(point) & (variances != 0)
    return np.where(moves, np.maximum(_STEP * errors, 1e-9 * sizes), 0.0)


def jacobian(
    function: Callable[[FloatArray], FloatArray],
    point: FloatArray,
    steps: FloatArray,
    places: IntArray | None = None,
) -> FloatArray:
    """Return the (m, len(point)) derivatives of m values, by central differences.

    With `places` (G, k), `function` returns (G, m): each group's part of the values,
    which no other group's parameters at ``point[places]`` affect. One evaluation then
    serves a parameter of every group.
    """
    places = np.empty((0, 0), dtype=np.intp) if places is None else places
    common = np.setdiff1d(np.arange(len(point)), places)
    derivatives = np.zeros((function(point).shape[-1], len(point)))
    for moved in [*common[:, None], *places.T]:
        if not steps[moved].any():
            continue
        check_interrupt()
        step = np.zeros(len(point))
        step[moved] = steps[moved]
        changes = np.atleast_2d(function(point + step) - function(point - step))
        if len(moved) == 1:
            changes = changes.sum(axis=0, keepdims=True)
        for j, change in zip(moved, changes, strict=True):
            if steps[j]:
                derivatives[:, j] = change / (2 * steps[j])
    return derivatives


def delta_method(
    function: Callable[[FloatArray], FloatArray], point: FloatArray, cov: FloatArray
) -> FloatArray:
    """Return the covariance of a vector function's value at `point`."""
    steps = difference_steps(point, np.diag(cov))
    return transform(jacobian(function, point, steps), cov)
