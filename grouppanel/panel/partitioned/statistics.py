"""Condense one partition's design, and make one design of all the cells."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel import weighting
from grouppanel.panel.build import assemble
from grouppanel.panel.condensed import Cells, StandIns
from grouppanel.panel.design import Design
from grouppanel.panel.dynamics import LAGS, is_lag
from grouppanel.panel.factors import Numbers
from grouppanel.panel.partitioned.catalog import Catalog
from grouppanel.panel.partitioned.reading import Brief, NoRows, PartReading
from grouppanel.panel.source import (
    FIRST_VALUES,
    HALF,
    LOG_WEIGHTS,
    MULTIPLICITY,
    PRODUCT_GAPS,
    UNIT_WEIGHTS,
    WEIGHTS,
)
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.within import run_starts

CELLS_A_UNIT = 3  # early, an odd middle row, and late

_Key = tuple[str, str]  # what a condensed column is a part of, and its name there
_REGRESSOR, _OUTCOME, _OFFSET = "regressor", "outcome", "offset"


@dataclass(frozen=True)
class Wanted:
    """What a model needs beside its columns.

    Attributes
    ----------
    lagged
        The columns that may be lagged outcomes. They need their first values, and the
        half panels of the jackknife.
    products
        Whether it needs each slope in the bar times the outcome.
    """

    lagged: tuple[str, ...] = ()
    products: bool = False


def _regressors(design: Design) -> dict[str, FloatArray]:
    names, columns = design.x_names + design.z_names, [*design.X.T, *design.Z.T]
    return dict(zip(names, columns, strict=True))


def _columns(design: Design, wanted: Wanted) -> dict[_Key, FloatArray]:
    """Return every column that is to be condensed, once."""
    regressors = _regressors(design)
    columns = {(_REGRESSOR, n): regressors[n] for n in regressors if n != INTERCEPT}
    columns[_OUTCOME, ""] = design.y
    if design.offset is not None:
        columns[_OFFSET, ""] = design.offset
    if UNIT_WEIGHTS in design.extra:
        columns[UNIT_WEIGHTS, ""] = design.extra[UNIT_WEIGHTS]
    for key, names in design.extra_names.items():
        columns |= {(key, n): design.extra[key][:, j] for j, n in enumerate(names)}
    for name in wanted.lagged:
        first = regressors[name][design.starts[:-1]]
        columns[FIRST_VALUES, name] = np.repeat(first, design.counts)
    for name in design.z_names if wanted.products else ():
        if name != INTERCEPT:
            columns[PRODUCT_GAPS, name] = regressors[name] * design.less_offset().y
    return columns


def _halves(design: Design) -> IntArray:
    counts = np.repeat(design.counts, design.counts)
    position = np.arange(design.n_rows) - np.repeat(design.starts[:-1], design.counts)
    return (position >= counts // 2).astype(np.intp) + (position >= (counts + 1) // 2)


def read_design(
    data: pd.DataFrame, catalog: Catalog, brief: Brief
) -> tuple[PartReading, Design | None]:
    """Return a partition's reading, and its design if it has rows."""
    reading = PartReading(data, catalog, brief)
    try:
        reading.read()
    except NoRows:
        return reading, None
    return reading, assemble(reading)


def lag_evidence(design: Design | None, names: tuple[str, ...]) -> IntArray:
    """For each column and lag of y: 1 if they agree, 0 if not, and 2 if none shows."""
    if design is None:
        return np.full((len(names), len(LAGS)), 2)
    columns = _regressors(design)
    verdicts = [is_lag(design, columns[name], lag) for name in names for lag in LAGS]
    return np.reshape([2 if v is None else int(v) for v in verdicts], (-1, len(LAGS)))


class Findings(NamedTuple):
    """What a partition tells of the columns, beside its cells."""

    lag_evidence: IntArray
    unit_means: dict[str, pd.Series]
    # (2, regressors, periods): the least and the greatest value of each in each.
    ranges: FloatArray | None = None


def condense(
    data: pd.DataFrame, catalog: Catalog, brief: Brief, wanted: Wanted
) -> tuple[Cells | None, Findings]:
    """Return the statistics of a partition's rows."""
    reading, design = read_design(data, catalog, brief)
    of_units = reading.means.keys() - brief.learnt.means.keys()
    means = {name: reading.means[name].dropna() for name in of_units}
    findings = Findings(lag_evidence(design, wanted.lagged), means)
    if design is None:
        return None, findings
    cell = CELLS_A_UNIT * reading.kept_units
    if wanted.lagged:
        cell += _halves(design)
    columns, weights = (
        np.array(list(_columns(design, wanted).values())).T,
        design.weights,
    )
    logs = None if weights is None else np.log(weights)
    cells = Cells.of(StandIns(cell, columns, weights, log_weights=logs))
    if design.period is not None and wanted.products:
        findings = findings._replace(ranges=_ranges(design, design.period))
    return cells, findings


def _ranges(design: Design, period: IntArray) -> FloatArray:
    regressors = _regressors(design).values()
    ranges = np.empty((2, len(regressors), design.n_periods))
    ranges[0], ranges[1] = np.inf, -np.inf
    for least, greatest, column in zip(*ranges, regressors, strict=True):
        np.minimum.at(least, period, column)
        np.maximum.at(greatest, period, column)
    return ranges


def follows_period(findings: list[Findings]) -> BoolArray:
    """Mark the regressors that have one value a period; none, if that was not asked."""
    ranges = np.array([each.ranges for each in findings if each.ranges is not None])
    if not len(ranges):
        return np.zeros(0, dtype=bool)
    return (ranges[:, 0].min(axis=0) == ranges[:, 1].max(axis=0)).all(axis=1)


def count_columns(template: Design, wanted: Wanted) -> int:
    """Return how many columns are condensed."""
    return len(_columns(template, wanted))


def condensed_design(
    template: Design, cells: Cells, units: pd.Index, wanted: Wanted, unit_weights: str
) -> Design:
    """Give the cells' stand-ins to a design that has the names, and no rows."""
    rows = cells.stand_ins()
    columns = dict(zip(_columns(template, wanted), rows.columns.T, strict=True))
    columns[_REGRESSOR, INTERCEPT] = np.ones(len(rows.cell))
    unit, half = np.divmod(rows.cell, CELLS_A_UNIT)
    starts = run_starts(unit)

    def matrix(key: str, names: tuple[str, ...] | pd.Index) -> FloatArray:
        chosen = [columns[key, name] for name in names]
        return np.array(chosen).reshape(len(names), len(unit)).T

    y, offset = columns[_OUTCOME, ""].copy(), columns.get((_OFFSET, ""))
    names = dict(template.extra_names)
    for key in (FIRST_VALUES, PRODUCT_GAPS):
        if held := [name for kind, name in columns if kind == key]:
            names[key] = pd.Index(held)
    extra: dict[str, Any] = {key: matrix(key, names[key]) for key in names}
    extra |= {WEIGHTS: rows.weights, MULTIPLICITY: rows.multiplicities}
    if PRODUCT_GAPS in extra:
        outcome = y if offset is None else y - offset
        extra[PRODUCT_GAPS] -= (matrix(_REGRESSOR, names[PRODUCT_GAPS]).T * outcome).T
    if WEIGHTS in template.extra:
        extra[LOG_WEIGHTS] = rows.log_weights
    if UNIT_WEIGHTS in template.extra:  # they may differ between a unit's partitions
        given = Numbers(np.abs(columns[UNIT_WEIGHTS, ""]))
        extra[UNIT_WEIGHTS] = weighting.checked(
            UNIT_WEIGHTS, unit_weights, given, unit, units
        )
    if wanted.lagged:
        extra[HALF] = half
    return replace(
        template,
        y=y,
        X=matrix(_REGRESSOR, template.x_names),
        Z=matrix(_REGRESSOR, template.z_names),
        starts=starts,
        units=units[unit[starts[:-1]]],
        period=None,
        offset=None if offset is None else offset.copy(),
        extra=extra,
        extra_names=names,
    )
