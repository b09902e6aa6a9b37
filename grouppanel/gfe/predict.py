"""Predictions, and average effects (section 3.3) with the fit's bias correction.

An effect is always evaluated on all the panel's rows, as the user's code expects them.
A half panel or a resample supplies the parameters and the groups, and picks its rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.gfe.record import Fit, GroupFit
from grouppanel.gfe.solver.panel import Panel
from grouppanel.grouping.prediction import mixture_mean
from grouppanel.inference.averages import Averaging
from grouppanel.panel.rows import Rows

Effects = Callable[[GroupFit], list[FloatArray]]  # each has a value for every row


def predict(panel: Panel, fit: GroupFit, rows: Rows, linear: bool) -> FloatArray:
    """Return the rows' means or indices. A new unit gets the average over the units."""
    of_rows = partial(panel.family.predict, panel.design, linear=linear)
    values = of_rows(rows, fit.common, fit.effects, fit.labels[rows.unit])
    new = np.flatnonzero(rows.unit < 0)
    if not len(new):
        return values
    of_new, first = partial(of_rows, rows.take(new), fit.common), np.zeros_like(new)
    if linear or panel.family.has_identity_link:
        average = fit.coefficients()[len(fit.common) :]
        average = np.where(np.isnan(average), fit.effects[0], average)
        values[new] = of_new(average[None], first)
    else:
        shares = fit.sizes[None] / len(fit.labels)
        values[new] = mixture_mean(partial(of_new, fit.effects), shares, first)
    return values


def unit_parameters(fit: GroupFit) -> FloatArray:
    """Return each unit's (N, p + k) common parameters and effects."""
    return np.hstack([np.tile(fit.common, (fit.n_groups, 1)), fit.effects])[fit.labels]


def restricted(
    effects: Effects, n_units: int, units: IntArray, rows: IntArray | BoolArray
) -> Effects:
    """Return the effects on some `rows`, as a function of a fit to their `units`."""

    def on_rows(fit: GroupFit) -> list[FloatArray]:
        labels = np.zeros(n_units, dtype=np.intp)
        labels[units] = fit.labels
        return [effect[rows] for effect in effects(replace(fit, labels=labels))]

    return on_rows


def average(
    panel: Panel, fit: Fit, effects: Effects, averaging: Averaging
) -> FloatArray:
    """Return the averages, with the jackknife's correction if there is one."""
    whole, design = averaging.means(effects(fit.whole)), panel.design
    if not fit.halves:
        return whole
    corrected = 2 * whole
    for half, (rows, weight) in zip(fit.halves, panel.halves(), strict=True):
        if panel.is_outside:  # only the measurements were split
            rows = np.ones(design.n_rows, dtype=bool)
        unit = design.unit[rows]
        units = np.flatnonzero(np.bincount(unit))
        values = restricted(effects, design.n_units, units, rows)(half)
        corrected -= weight * averaging.take(rows, unit).means(values)
    return corrected
