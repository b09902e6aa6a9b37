"""Predictions, and average effects (section 3.3) with the fit's bias correction.

An effect is always evaluated on all the panel's rows, as the user's code expects them.
A half panel or a resample supplies the parameters and the groups, and picks its rows.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.fixedeffects import averages
from grouppanel.fixedeffects.absorbing import Projection
from grouppanel.fixedeffects.estimate import FixedEffects
from grouppanel.fixedeffects.solution import Linearised
from grouppanel.gfe.record import Fit, GroupFit
from grouppanel.gfe.solver.panel import Panel
from grouppanel.grouping.prediction import mixture_mean
from grouppanel.inference.averages import Averaging
from grouppanel.panel.rows import Rows

Effects = Callable[[GroupFit], list[FloatArray]]  # each has a value for every row


def predict(panel: Panel, fit: GroupFit, rows: Rows, linear: bool) -> FloatArray:
    """Return the rows' means or indices. A new unit gets the average over the units."""
    if fit.projection is not None:
        rows = fit.projection.rows(panel.design, rows)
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
        shares = fit.masses[None] / fit.masses.sum()
        values[new] = mixture_mean(partial(of_new, fit.effects), shares, first)
    return values


class SoftFit(NamedTuple):
    """What a mixture's predictions depend on."""

    common: FloatArray
    effects: FloatArray
    probabilities: FloatArray  # (N + 1, G); the last row is a new unit's


def predict_soft(panel: Panel, fit: SoftFit, rows: Rows, linear: bool) -> FloatArray:
    """Return the rows' means or indices, averaged over their units' groups."""
    family, probabilities = panel.family, fit.probabilities
    if (linear or family.has_identity_link) and not isinstance(family, UserFamily):
        return rows.linear_index(fit.common, probabilities @ fit.effects, rows.unit)
    in_groups = partial(
        family.predict, panel.design, rows, fit.common, fit.effects, linear=linear
    )
    return mixture_mean(in_groups, probabilities, rows.unit)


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
        everyone = replace(fit, labels=labels, unit_weights=None)
        return [effect[rows] for effect in effects(everyone)]

    return on_rows


class HalfAverage(NamedTuple):
    """What a half panel averages."""

    weight: float
    units: IntArray
    effects: Effects
    averaging: Averaging


def of_halves(
    panel: Panel, effects: Effects, averaging: Averaging
) -> Iterator[HalfAverage]:
    """Yield the same averages for each half of the jackknife."""
    design = panel.design
    for rows, weight in panel.halves():
        if panel.is_outside:  # only the measurements were split
            rows = np.ones(design.n_rows, dtype=bool)
        units, unit = np.unique(design.unit[rows], return_inverse=True)
        on_rows = restricted(effects, design.n_units, units, rows)
        yield HalfAverage(weight, units, on_rows, averaging.take(rows, unit))


def average(
    panel: Panel, fit: Fit, effects: Effects, averaging: Averaging
) -> FloatArray:
    """Return the averages, with the jackknife's correction if there is one."""
    values = averaging.means(effects(fit.whole))
    if fit.halves:
        values *= 2
        for half, of in zip(
            fit.halves, of_halves(panel, effects, averaging), strict=True
        ):
            values -= of.weight * of.averaging.means(of.effects(half))
    return values


def within_average(
    fit: Fit,
    estimator: FixedEffects,
    effects: Effects,
    averaging: Averaging,
    with_slopes: bool,
) -> Linearised:
    """Return the averages at each unit's own effects, rather than its group's."""
    less_noise, everyone = fit.options.corrects_noise, np.arange(len(fit.whole.labels))

    def on_rows(
        common: FloatArray, own: FloatArray, projection: Projection | None
    ) -> list[FloatArray]:
        at = replace(fit.whole, labels=everyone, projection=projection)
        return effects(replace(at, common=common, effects=own))

    return averages.average(
        estimator, on_rows, averaging, less_noise=less_noise, with_slopes=with_slopes
    )
