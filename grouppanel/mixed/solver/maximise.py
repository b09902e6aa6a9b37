"""Exact REML and ML: where Newton's method starts, and which units get a variance."""

import sys
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.mixed.kernels._passes import Pooled
from grouppanel.mixed.solver.blocks import cov_entries
from grouppanel.mixed.solver.derivatives import differentiate
from grouppanel.mixed.solver.likelihood import GLS, Deviance
from grouppanel.mixed.solver.newton import (
    STEP_RULES,
    Chart,
    Optimum,
    Stopping,
    minimise,
)
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.mixed.solver.regressions import separate_fits, unit_ssr
from grouppanel.mixed.solver.within import ROUNDING
from grouppanel.numerics.elimination import COLLINEAR

# With fewer units than this beyond D's entries, the likelihood may have several peaks.
_FEW_UNITS = 20
# With unit variances, one very precise unit can make a second peak in a larger panel.
_FEW_UNIT_VARIANCES = 200
_ROUGH_TOLERANCE = 1e-3
_SAMPLE = 1_500  # units
# Rows beyond the varying terms that earn a unit its own variance, even when the common
# terms could fit it exactly, as period effects always can.
_SPARE_ROWS = 4
_COLLAPSED = 1e-6  # of the pooled variance
_RULES = STEP_RULES | {
    "rough_tolerance": _ROUGH_TOLERANCE,
    "collinear": COLLINEAR,
    "rounding": ROUNDING,
}


@cache
def _start_sizes(q: int, has_few_units: bool) -> FloatArray:
    """Return points near the likelihood's other peaks, which lie on the cone's faces.

    Each row has D's sizes in the chart, and then what multiplies the error variances.
    """
    starts = [[0.05] * q + [2.0], [5.0] * q + [0.3]]
    if 1 < q <= 4 and has_few_units:
        alone = np.eye(q, dtype=bool)
        for large in alone if q == 2 else [*alone, *~alone]:
            starts.append([*np.where(large, 3.0, 0.05), 1.0])
    return np.array(starts)


def _has_few_units(panel: ScaledPanel, n_units: int) -> bool:
    return panel.q > 0 and n_units < _FEW_UNITS + cov_entries(panel.blocks).shape[1]


def search_pooled(
    panel: ScaledPanel,
    kernel: Pooled,
    stop: Stopping,
    n_units: int,
    least_share: float = 0.0,
) -> Optimum:
    """Run the compiled search on a panel, or on a resample that drew `n_units`.

    The deviance is infinite where there was none: see `Pooled.maximise`.
    """
    starts = _start_sizes(panel.q, True)
    is_large = panel.n_units >= 4 * _SAMPLE
    found = kernel.maximise(
        _RULES,
        stop.tolerance,
        min(stop.max_iter, sys.maxsize),
        n_units,
        panel.n_units // max(_SAMPLE, panel.n_units // 25) if is_large else 1,
        starts if _has_few_units(panel, n_units) else starts[:0],
        least_share,
    )
    factor, whitening, variance, deviance, converged, iterations, singular = found
    common, root = -whitening[-1, :-1], whitening[:-1, :-1].T
    gls = GLS(factor, np.array([variance]), common, root, deviance)
    return Optimum(gls, converged, iterations, singular)


def maximise_pooled(panel: ScaledPanel, restricted: bool, stop: Stopping) -> Optimum:
    """Maximise the likelihood with one error variance for all units."""
    best = search_pooled(
        panel, Deviance(panel, restricted).pooled(), stop, panel.n_units
    )
    if best.gls.variances[0] == 0:
        raise PanelDataError(
            "The formula fits the outcome exactly, so there is no error variance to "
            "estimate. Check for a regressor that repeats the outcome, or an outcome "
            "that is constant within units."
        )
    if best.gls.deviance == np.inf:
        raise PanelDataError(
            "The regressors are too nearly collinear to fit. Remove one of those that "
            "move together, or centre those that enter powers and interactions."
        )
    return best


def _other_starts(deviance: Deviance, free: BoolArray, best: GLS) -> Iterator[GLS]:
    panel = deviance.panel
    precision = differentiate(deviance, best, "nearly observed").precision
    axes = Chart(deviance, best.factor, precision).axes
    for *sizes, ratio in _start_sizes(panel.q, _has_few_units(panel, panel.n_units)):
        yield deviance.at(axes * sizes, best.variances * np.where(free, ratio, 1.0))


def _highest_peak(
    deviance: Deviance, best: Optimum, starts: Iterable[GLS], stop: Stopping
) -> Optimum:
    """Maximise roughly from each start, and finish any run that passes the best."""
    roughly = replace(stop, tolerance=max(stop.tolerance, _ROUGH_TOLERANCE))
    for start in starts:
        if not np.isfinite(start.deviance):
            continue
        gls = minimise(deviance, start, roughly).gls
        if gls.deviance < best.gls.deviance - 1e-6:
            other = minimise(deviance, gls, stop)
            if np.all(other.gls.variances >= stop.floors):
                best = other
    return best


def maximise_by_unit(
    panel: ScaledPanel, restricted: bool, stop: Stopping
) -> tuple[Optimum, BoolArray]:
    """Maximise the likelihood with an error variance for each unit that can bear one.

    The other units are held at the variance of the pooled fit. So is any whose variance
    collapses because the fixed coefficients can fit it exactly: the likelihood has a
    spike there, not an estimate. Also return which units have their own.
    """
    pooled = maximise_pooled(panel, restricted, stop)
    factor, variance = pooled.gls.factor, pooled.gls.variances[0]
    residual_df, exact = separate_fits(panel)
    has_variance = ~exact & ((residual_df > 0) | (panel.within_df >= _SPARE_ROWS))
    ssr = unit_ssr(panel, pooled.gls.contrast)
    guesses = (ssr + 0.01 * variance) / (panel.within_df + 0.01)
    while has_variance.any():
        deviance = Deviance(panel, restricted, has_variance)
        floors = np.where(has_variance & (residual_df == 0), _COLLAPSED * variance, 0.0)
        stop = replace(stop, floors=floors)
        start = deviance.at(factor, np.where(has_variance, guesses, variance))
        best = minimise(deviance, start, stop)
        if panel.q and panel.n_units < _FEW_UNIT_VARIANCES:
            starts = _other_starts(deviance, has_variance, best.gls)
            best = _highest_peak(deviance, best, starts, stop)
        if best.gls.deviance > pooled.gls.deviance:
            level = deviance.at(factor, np.full(panel.n_units, variance))
            best = _highest_peak(deviance, best, [level], stop)
        collapsed = best.gls.variances < floors
        if not collapsed.any():
            return best, has_variance
        has_variance = has_variance & ~collapsed
    return pooled, has_variance
