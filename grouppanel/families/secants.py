"""Fit a user's likelihood roughly, with the same effects in every unit, by secants.

Unlike ``driver.py`` this assumes no smoothness. The loss, which is minus the
log-likelihood, is differenced over distances at which its total rises by about its
sampling noise, and such a distance spans many kinks.
"""

from typing import NamedTuple

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.families.adaptor import BoundLikelihood
from grouppanel.families.differences import Displaced, second_differences

_MAX_ITERATIONS, _MAX_RESIZES, _MAX_BACKTRACKS = 25, 30, 20


class SecantFit(NamedTuple):
    """A pooled fit of k parameters, numbered as in `BoundLikelihood`."""

    point: FloatArray  # (k,)
    basis: FloatArray  # (k, k), upper triangular: in it the total Hessian is I
    gradients: FloatArray  # (k, n_units): of each unit's loss, in that basis


def fit_by_secants(bound: BoundLikelihood) -> SecantFit:
    """Take Newton steps on secants, whitening the parameters on the way."""
    q, point = bound.n_effects, np.concatenate(bound.start())
    basis = np.diag(0.1 * np.maximum(np.abs(point), 1.0))

    def losses(move: FloatArray) -> FloatArray:
        moved = point + basis @ move
        return -bound.loglike(moved[:q], moved[q:])

    for iteration in range(_MAX_ITERATIONS):
        value = losses(np.zeros(len(point)))
        rise = np.sqrt(len(value)) * (value.std() or np.abs(value).mean() or 1.0)
        if iteration:
            basis = basis * np.sqrt(rise)
        steps, up, down = _secants(losses, value, rise, bound.names)
        with np.errstate(invalid="ignore"):
            (hessian,) = second_differences(
                lambda move: losses(move).sum(keepdims=True),
                value.sum(keepdims=True),
                steps,
                up.sum(axis=1, keepdims=True),
                down.sum(axis=1, keepdims=True),
            )
        hessian = np.nan_to_num(hessian, posinf=0, neginf=0) * np.outer(steps, steps)
        sizes, vectors = np.linalg.eigh(hessian)
        sizes = np.maximum(np.abs(sizes), 1e-6 * np.abs(sizes).max())
        # An upper triangle keeps the common parameters free of the effects.
        whiten = np.linalg.inv(np.linalg.cholesky((vectors * sizes) @ vectors.T).T)
        gradients = whiten.T @ (up - down) / 2
        basis = (basis * steps) @ whiten
        move = _backtrack(losses, -gradients.sum(axis=1), value.sum())
        point = point + basis @ move
        if iteration and move @ move < 1e-3 * rise:
            break
    return SecantFit(point, basis, gradients)


def _secants(
    losses: Displaced, value: FloatArray, rise: float, names: tuple[str, ...]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return steps whose second difference is about `rise`, and the losses at them."""
    steps = np.ones(len(names))
    up, down = np.empty((2, len(names), len(value)))
    for j, axis in enumerate(np.eye(len(names))):
        step, too_long, found = 1.0, np.inf, False
        for _ in range(_MAX_RESIZES):
            above, below = losses(step * axis), losses(-step * axis)
            size = abs((above + below - 2 * value).sum()) / rise
            if np.isfinite(size) and size > 1e-9:
                steps[j], up[j], down[j] = step, above, below
                found = True
            if 0.25 < size < 4:
                break
            if size > 1:
                too_long = step
                step /= np.sqrt(min(size, 100.0))
            else:
                step = min(step / np.sqrt(max(size, 0.01)), np.sqrt(step * too_long))
        if not found:
            raise PanelDataError(
                f"The likelihood does not bend in {names[j]!r} near its starting "
                "values. Check that `loglike` uses it, or give the likelihood a method "
                "start(data) that returns (effects, common)."
            )
    return steps, up, down


def _backtrack(losses: Displaced, move: FloatArray, total: float) -> FloatArray:
    """Halve a move until it lowers the total loss; return no move if none does."""
    for length in 0.5 ** np.arange(_MAX_BACKTRACKS):
        if losses(length * move).sum() < total:
            return length * move
    return np.zeros_like(move)
