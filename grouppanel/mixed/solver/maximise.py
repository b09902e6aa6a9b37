"""Exact REML and ML: where Newton's method starts, and which units get a variance."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import BoolArray, FloatArray
from grouppanel.mixed.solver.blocks import cov_entries
from grouppanel.mixed.solver.derivatives import differentiate
from grouppanel.mixed.solver.likelihood import GLS, Deviance
from grouppanel.mixed.solver.newton import (
    Chart,
    Optimum,
    Stopping,
    minimise,
    scoring_step,
)
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.mixed.solver.regressions import separate_fits, unit_ssr
from grouppanel.mixed.solver.within import ROUNDING, fit_within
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


def rough_start(panel: ScaledPanel) -> tuple[FloatArray, FloatArray]:
    """Return a factor of D and a common variance that are of the right size."""
    total, rows = panel.E + panel.between, panel.total(panel.counts)
    pooled_ssr, within = fit_within(total).ssr, fit_within(panel.E, panel.between)
    spare = panel.total(panel.within_df) - within.rank
    ssr, before = (within.ssr, panel.E) if spare > 0 else (pooled_ssr, total)
    if ssr <= ROUNDING * rows + 0.01 * COLLINEAR * before[-1, -1]:
        raise PanelDataError(
            "The formula fits the outcome exactly, so there is no error variance to "
            "estimate. Check for a regressor that repeats the outcome, or an outcome "
            "that is constant within units."
        )
    spread = pooled_ssr / rows
    variance = within.ssr / spare if spare > 0 else spread / 2
    mean_squares = np.einsum("jkn,jkn->k", panel.R, panel.weighted(panel.R)) / rows
    sizes = np.sqrt(spread / np.maximum(panel.q * mean_squares, 1e-300))
    return np.diag(sizes), np.array([variance])


def _first_start(deviance: Deviance) -> GLS:
    """Improve the rough start by scoring: on a sample first, if the panel is large."""
    panel = deviance.panel
    factor, variances = rough_start(panel)
    if panel.n_units >= 4 * _SAMPLE and panel.within_df.any():
        step = panel.n_units // max(_SAMPLE, panel.n_units // 25)
        thinned = replace(panel, unit_E=None).take(np.arange(0, panel.n_units, step))
        sample = Deviance(thinned, deviance.restricted)
        gls = sample.at(factor, variances)
        if np.isfinite(gls.deviance):  # the sample may not identify beta
            gls = scoring_step(sample, gls)
            factor, variances = gls.factor, gls.variances
    start = deviance.at(factor, variances)
    if not np.isfinite(start.deviance):
        raise PanelDataError(
            "The regressors are too nearly collinear to fit. Remove one of those that "
            "move together, or centre those that enter powers and interactions."
        )
    return scoring_step(deviance, start)


def _other_starts(deviance: Deviance, best: GLS) -> Iterator[GLS]:
    """Yield points near the likelihood's other peaks, which lie on the cone's faces."""
    precision = differentiate(deviance, best, "expected").precision
    axes = Chart(deviance, best.factor, precision).axes
    q = deviance.panel.q
    free = True if deviance.has_variance is None else deviance.has_variance
    yield deviance.at(0.05 * axes, best.variances * np.where(free, 2.0, 1.0))
    yield deviance.at(5.0 * axes, best.variances * np.where(free, 0.3, 1.0))
    if 1 < q <= 4 and _has_few_units(deviance.panel):
        alone = np.eye(q, dtype=bool)
        for large in alone if q == 2 else [*alone, *~alone]:
            yield deviance.at(axes * np.where(large, 3.0, 0.05), best.variances)


def _has_few_units(panel: ScaledPanel) -> bool:
    entries = len(cov_entries(panel.blocks)[0])
    return panel.q > 0 and panel.n_units < _FEW_UNITS + entries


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


def maximise_pooled(panel: ScaledPanel, restricted: bool, stop: Stopping) -> Optimum:
    """Maximise the likelihood with one error variance for all units."""
    deviance = Deviance(panel, restricted)
    best = minimise(deviance, _first_start(deviance), stop)
    if _has_few_units(panel):
        return _highest_peak(deviance, best, _other_starts(deviance, best.gls), stop)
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
            starts = _other_starts(deviance, best.gls)
            best = _highest_peak(deviance, best, starts, stop)
        if best.gls.deviance > pooled.gls.deviance:
            level = deviance.at(factor, np.full(panel.n_units, variance))
            best = _highest_peak(deviance, best, [level], stop)
        collapsed = best.gls.variances < floors
        if not collapsed.any():
            return best, has_variance
        has_variance = has_variance & ~collapsed
    return pooled, has_variance
