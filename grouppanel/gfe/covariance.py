"""Covariances that take the groups as known: of the parameters, and of averages.

The second step hands over its `Equations`. Their scores are turned into influence
functions a batch at a time, and the result is held in space linear in the groups.
"""

import math

import numpy as np

from grouppanel._typing import BoolArray, FloatArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.gfe.predict import Effects
from grouppanel.gfe.record import Fit, GroupFit
from grouppanel.gfe.solver.panel import Panel
from grouppanel.gfe.solver.step import Equations
from grouppanel.inference.averages import Averaging
from grouppanel.inference.covariance import (
    Covariance,
    cluster_factor,
    grouped_sandwich,
    inverse_information,
    sandwich,
)
from grouppanel.inference.delta import difference_steps, jacobian
from grouppanel.numerics.batches import batches


def covariance(
    panel: Panel, fit: GroupFit, equations: Equations, cov_type: str, ssr: float | None
) -> Covariance:
    """Return the covariance of the stacked parameters."""
    system, by_row = equations.system, cov_type == "robust"
    if cov_type == "nonrobust":
        cov = inverse_information(system)
    else:
        units = np.argsort(fit.labels, kind="stable")  # so that a batch has few groups
        width = len(fit.common) + fit.effects.shape[1]
        scores_each = panel.design.n_rows / len(units) if by_row else 1
        influence = (
            equations.scores(units[batch], by_row).through(system)
            for batch in batches(len(units), scores_each * width)
        )
        cov = grouped_sandwich(influence, system.loadings, fit.n_groups)
    return equations.to_reported(cov).scaled(_factor(panel, fit, cov_type, ssr))


def _factor(panel: Panel, fit: GroupFit, cov_type: str, ssr: float | None) -> float:
    """Return the small-sample factor, or the error variance."""
    if cov_type == "nonrobust" and isinstance(panel.family, UserFamily):
        return 1.0  # its rows need not be its observations
    n_rows = panel.design.n_rows
    df = n_rows - fit.rank - panel.n_absorbed
    if df <= 0:
        return math.nan
    if cov_type == "cluster":
        return cluster_factor(panel.design.n_units, n_rows, fit.rank)
    if cov_type == "robust":
        return n_rows / df
    return 1.0 if ssr is None else ssr / df


def unclustered(fit: Fit) -> BoolArray:
    """Mark the groups whose effects rest on one unit, which is too few to cluster."""
    applies = fit.options.errors.cov_type == "cluster"
    return (fit.whole.sizes == 1) & (applies and fit.options.method != "double")


def effect_errors(fit: Fit) -> FloatArray:
    """Return the effects' (G, k) standard errors: NaN where there is none."""
    whole = fit.whole
    assert whole.covariance is not None
    _, errors = whole.split(np.sqrt(whole.covariance.variances()))
    has_error = np.isfinite(whole.shown()[1]) & ~unclustered(fit)[:, None]
    return np.where(has_error, errors, np.nan)


def coefficient_covariance(fit: Fit, with_effects: bool) -> FloatArray:
    """Return the covariance of the coefficients, and then perhaps of the flat effects.

    An average estimates the population's, so the error in the groups' shares counts.
    """
    whole = fit.whole
    assert whole.covariance is not None
    p, k = len(whole.common), whole.effects.shape[1]
    shares, coefficients = whole.shares(), whole.coefficients()
    combinations = np.zeros((p + k, p + shares.size))
    combinations[:p, :p] = np.eye(p)
    combinations[p + np.arange(k), whole.places] = shares
    lacking = ~np.isfinite(coefficients)
    if with_effects:
        each_effect = np.eye(shares.size, p + shares.size, p)
        combinations = np.vstack([combinations, each_effect])
        lacking = np.append(lacking, np.isnan(effect_errors(fit)))
    cov = whole.covariance.of(combinations)
    gaps = np.where(shares > 0, whole.effects - coefficients[p:], 0.0) * shares
    cov[p : p + k, p : p + k] += sandwich(gaps / np.sqrt(whole.sizes)[:, None])
    cov[lacking] = cov[:, lacking] = np.nan
    return cov


def average_covariance(fit: Fit, effects: Effects, averaging: Averaging) -> FloatArray:
    """Add the parameters' error to that of averaging over a sample of units."""
    whole, cov = fit.whole, fit.whole.covariance
    assert cov is not None
    point, group = whole.stacked(), whole.labels[averaging.unit]

    def by_group(stacked: FloatArray) -> FloatArray:
        return averaging.by_group(effects(whole.at(stacked)), group, whole.n_groups)

    steps = difference_steps(point, cov.variances())
    shorten = not fit.options.errors.is_legacy
    derivatives = jacobian(by_group, point, steps, whole.places, shorten)
    return cov.of(derivatives) + sandwich(averaging.deviations(effects(whole)))
