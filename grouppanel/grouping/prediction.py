"""Likelihoods and predictions of units that are in each group with some probability."""

from collections.abc import Callable

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.family import Family, IndexFamily
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import unit_sums


def probabilities_of(log_weights: FloatArray) -> FloatArray:
    """Return probabilities from (units, groups) log weights: equal, if all are -inf."""
    logs = np.maximum(log_weights, -1e300)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    return weights / weights.sum(axis=1, keepdims=True)


def mixture_mean(
    predict: Callable[[IntArray], FloatArray], probabilities: FloatArray, unit: IntArray
) -> FloatArray:
    """Average ``predict(groups)``, which takes a group for each row, over the groups.

    Row r has the weights ``probabilities[unit[r]]``, so a new unit (-1) has the last.
    """
    total = np.zeros(len(unit))
    for group, probability in enumerate(probabilities.T):
        total += probability[unit] * predict(np.full(len(unit), group))
    return total


def by_group(
    design: Design,
    family: Family,
    rows: Rows,
    common: FloatArray,
    effects: FloatArray,
    linear: bool,
) -> FloatArray:
    """Return the (rows, groups) means or indices, for groups without spread."""
    groups = (np.full(len(rows.unit), group) for group in range(len(effects)))
    predictions = [
        family.predict(design, rows, common, effects, g, linear) for g in groups
    ]
    return np.column_stack(predictions)


def unit_loglikes(
    design: Design,
    family: Family,
    common: FloatArray,
    effects: FloatArray,
    variance: float | None,
) -> FloatArray:
    """Return their (units, groups) log-likelihoods, up to a constant for each unit."""
    if isinstance(family, UserFamily):
        bound = family.bind(design)
        return np.column_stack([bound.loglike(each, common) for each in effects])
    assert isinstance(family, IndexFamily)
    rows, logs = Rows.of(design), np.empty((design.n_units, len(effects)))
    first, loglikes = np.zeros_like(rows.unit), np.empty((1, design.n_rows))
    for group in range(len(effects)):
        check_interrupt()
        index = rows.linear_index(common, effects[[group]], first)
        if design.entity_effects:
            index += design.unit_means(design.y - index)[design.unit]
        family.kernel.evaluate(design.y, index, loglikes)
        logs[:, group] = unit_sums(
            weighted(loglikes[0], design.row_weights), design.starts
        )
    return logs if variance is None else logs / max(variance, 1e-200)


def normal_log_density(errors: FloatArray, variances: FloatArray | float) -> FloatArray:
    """Return that of errors with mean zero."""
    return -0.5 * (errors**2 / variances + np.log(2 * np.pi * variances))


def log_density(
    family: Family,
    rows: Rows,
    y: FloatArray,
    common: FloatArray,
    effects: FloatArray,
    probabilities: FloatArray,
    variance: float | None,
) -> FloatArray:
    """Return that of outcomes, given the rows' probabilities; NaN if there is none."""
    if not isinstance(family, IndexFamily) or not family.is_smooth:
        return np.full(len(y), np.nan)
    total, first = np.full(len(y), -np.inf), np.zeros_like(rows.unit)
    for group in np.flatnonzero(probabilities.any(axis=0)):
        index = rows.linear_index(common, effects[[group]], first)
        if variance is None:
            logs = family.log_density(y, rows, index, common[:0])
        else:
            logs = normal_log_density(y - index, variance * rows.relative_variances)
        with np.errstate(divide="ignore"):
            total = np.logaddexp(total, logs + np.log(probabilities[:, group]))
    return total
