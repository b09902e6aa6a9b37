"""Newton's method on the deviance, over positive semi-definite covariances.

Each iteration works in a fresh `Chart` about the present point: error variances are in
logs, and D is the square of a triangular matrix in the basis that diagonalises it. A
singular D is an ordinary point of that chart, so convergence to it is quadratic.

These steps are for unit variances; ``kernels/search.pxd`` takes them for a common one.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.mixed.solver.arrow import Arrow
from grouppanel.mixed.solver.blocks import cov_basis, cov_entries
from grouppanel.mixed.solver.derivatives import Curvature, Derivatives, differentiate
from grouppanel.mixed.solver.likelihood import GLS, Deviance

_SINGULAR = 1e-4  # a standard deviation in the chart's units, below which it is zero
_LONGEST_LOG_STEP = 2.0
_ESCAPE_STEP = 0.3  # along a direction of negative curvature
_FLAT = 1e-9  # curvature per unit
_STALLED = 1e-4  # a predicted gain too small to matter, if rounding hides it
_WIDEST_EXACT = 12  # fixed coefficients, beyond which unit variances skip a term
# Without it a run creeps where those coefficients all but fit one unit, as period
# effects do among few units. So it returns after some iterations, if it is cheap.
_PATIENCE, _MOST_EXACT_WORK = 30, 2e9

# What the compiled steps share with these.
STEP_RULES = {
    "singular": _SINGULAR,
    "longest_log_step": _LONGEST_LOG_STEP,
    "escape_step": _ESCAPE_STEP,
    "flat": _FLAT,
    "stalled": _STALLED,
}


@dataclass(frozen=True)
class Stopping:
    """When a run ends: converged, out of steps, or with a collapsed variance."""

    tolerance: float = 1e-7  # the fall in the deviance that a step still promises
    max_iter: int = 200
    floors: FloatArray | float = 0.0  # below which an error variance has collapsed


@dataclass(frozen=True)
class Optimum:
    """How a run ended."""

    gls: GLS
    converged: bool
    iterations: int
    singular: bool  # D has lost rank


class Chart:
    """Coordinates about a point, scaled so that a step of 1 is a long one.

    D is `axes` L L' `axes`', where L is lower triangular within each block and starts
    at diag(`sizes`). The axes make the mean of Z'V^-1 Z the identity, so a squared size
    is about the share of a unit's estimate along that axis that is signal.
    """

    def __init__(self, deviance: Deviance, factor: FloatArray, precision: FloatArray):
        self.deviance = deviance
        self.rows, self.columns = cov_entries(deviance.panel.blocks)
        self.axes, self.sizes = np.zeros_like(factor), np.zeros(len(factor))
        for block in deviance.panel.blocks:
            members = np.array(sorted(block))
            square = members[:, None], members
            padding = np.diag(1e-13 * precision.diagonal()[members] + 1e-150)
            whiten = np.linalg.cholesky(precision[square] + padding).T
            rotation, self.sizes[members], _ = np.linalg.svd(whiten @ factor[square])
            self.axes[square] = np.linalg.solve(whiten, rotation)

    @cached_property
    def jacobian(self) -> FloatArray:
        """The derivatives of the head's parameters in these coordinates."""
        rows, columns = self.rows, self.columns
        of_rows, of_columns = self.axes[rows], self.axes[columns]
        entries = of_rows[:, rows] * of_columns[:, columns]
        entries += of_rows[:, columns] * of_columns[:, rows]
        jacobian = np.eye(len(rows) + (self.deviance.has_variance is None))
        jacobian[: len(rows), : len(rows)] = entries * self.sizes[columns]
        return jacobian

    def hessian(self, slopes: Derivatives) -> Arrow:
        """Return the observed second derivatives in these, with a positive tail."""
        rows, columns, linear = self.rows, self.columns, slopes.curvature
        corner = self.jacobian.T @ linear.corner @ self.jacobian
        # G, such that the deviance moves by tr(G dD).
        entries = slopes.head_gradient[: len(rows)] / np.where(rows == columns, 1, 2)
        G = (entries @ cov_basis(self.deviance.panel.blocks)).reshape(self.axes.shape)
        gradient = self.axes.T @ G @ self.axes
        # D is quadratic in L, so its gradient adds curvature within each column of L.
        quadratic = np.where(columns[:, None] == columns, gradient[rows][:, rows], 0.0)
        corner[: len(rows), : len(rows)] += 2 * quadratic
        if self.deviance.has_variance is None:
            corner[-1, -1] += slopes.head_gradient[-1]
        return replace(
            linear,
            corner=corner,
            border=linear.border @ self.jacobian,
            diagonal=linear.diagonal + slopes.tail_gradient,
            U_head=self.jacobian.T @ linear.U_head,
        ).with_positive_tail()

    def move(self, gls: GLS, head: FloatArray, tail: FloatArray) -> GLS:
        """Evaluate the model a step away, under unit variances."""
        lower = np.diag(self.sizes)
        lower[self.rows, self.columns] += head
        steps = np.zeros(len(gls.variances))
        steps[self.deviance.has_variance] = tail
        steps = np.clip(steps, -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)
        return self.deviance.at(self.axes @ lower, gls.variances * np.exp(steps))


def _newton_step(
    chart: Chart, slopes: Derivatives
) -> tuple[FloatArray, FloatArray, float]:
    """Return a descent step for the head and the tail, and the gain it promises."""
    hessian = chart.hessian(slopes)
    reduced, coupling = hessian.eliminate_tail()
    gradient = slopes.head_gradient @ chart.jacobian - slopes.tail_gradient @ coupling

    values, vectors = np.linalg.eigh(reduced)
    gradient = gradient @ vectors
    flat = _FLAT * chart.deviance.panel.total(1.0)
    lengths = np.abs(gradient) / np.maximum(np.abs(values), flat)
    # At a saddle, such as a variance of zero that should grow, the gradient is silent.
    lengths[values < -100 * flat] += _ESCAPE_STEP
    lengths = np.minimum(lengths, 1.0)
    gain = lengths @ (np.abs(gradient) - 0.5 * values * lengths)
    head = vectors @ np.where(gradient > 0, -lengths, lengths)

    alone = hessian.solve_tail(slopes.tail_gradient[:, None])[:, 0]
    gain += 0.5 * slopes.tail_gradient @ alone
    return head, -alone - coupling @ head, float(gain)


def _gain_left(chart: Chart, head: FloatArray, tail: FloatArray, gain: float) -> float:
    """Estimate what the step after this one will gain. Exact steps square the error."""
    longest = max(np.abs(head).max(initial=0.0), np.abs(tail).max(initial=0.0))
    radius = chart.sizes.min(initial=1.0) / 3
    return gain if longest >= 0.01 * radius else gain * (longest / radius) ** 2


def minimise(deviance: Deviance, gls: GLS, stop: Stopping) -> Optimum:
    """Descend under unit variances. The step that is judged small enough is taken."""
    panel = deviance.panel
    exact = panel.p <= _WIDEST_EXACT
    can_be_exact = (panel.n_units + panel.p**2) * panel.p**4 <= _MOST_EXACT_WORK
    rounding = 1e-13 * (deviance.df + abs(gls.deviance))
    converged, iterations = False, 0
    while not converged and iterations < stop.max_iter:
        iterations += 1
        exact = exact or (can_be_exact and iterations > _PATIENCE)
        kind: Curvature = "observed" if exact else "nearly observed"
        slopes = differentiate(deviance, gls, kind)
        chart = Chart(deviance, gls.factor, slopes.precision)
        head, tail, gain = _newton_step(chart, slopes)
        length, ceiling = 1.0, gls.deviance + rounding
        trial = chart.move(gls, head, tail)
        while trial.deviance > ceiling and length * gain > rounding:
            length /= 3
            trial = chart.move(gls, length * head, length * tail)
        stalled = length < 1 and trial.deviance >= gls.deviance - rounding
        if trial.deviance <= ceiling:
            gls = trial
        if stalled or np.any(gls.variances < stop.floors):
            converged = stalled and gain < _STALLED
            break
        left = _gain_left(chart, head, tail, gain) if exact and length == 1 else gain
        converged = left < stop.tolerance

    chart = Chart(deviance, gls.factor, slopes.precision)
    gone = chart.sizes < _SINGULAR  # such an axis is removed
    if gone.any():
        factor = chart.axes * np.where(gone, 0.0, chart.sizes)
        gls = deviance.at(factor, gls.variances)
    return Optimum(gls, converged, iterations, bool(gone.any()))
