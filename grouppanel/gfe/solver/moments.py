"""The unit moments h_i on which the first step classifies.

Each variable is centred and divided by its standard deviation over rows. So no choice
of units changes the groups, and a moment that is only noise fades as T grows, as the
theory requires; scaling by the spread of the unit means would keep it at full weight.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import Family
from grouppanel.gfe.solver.measurements import Measurements
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.within import unit_sums, varies_within

_QUANTILES = (np.arange(10) + 0.5) / 10

Variable = tuple[str, FloatArray]


@dataclass(frozen=True)
class Moments:
    """Scaled moments, and each one's share of V_h / T (None if that is unknown)."""

    values: FloatArray  # (N, d)
    names: tuple[str, ...]
    noise: FloatArray | None


def unit_moments(design: Design, kind: str | Measurements, family: Family) -> Moments:
    """Return the moments of a design, without those that all units share."""
    if isinstance(kind, Measurements):
        variables = zip(kind.names, kind.values.T, strict=True)
        moments = _averages(_standardized(variables), kind.starts)
    elif kind == "paths":
        moments = _paths(design, family)
    else:
        scaling = _standardized if kind == "means" else _indicators
        built_in = chain(_levels(design, family), _products(design, family))
        moments = _averages(scaling(built_in), design.starts)
    if not moments.names:
        raise PanelDataError(
            "The moments are the same for every unit, so there is nothing to classify "
            "on. Pass other moments=, or use method='joint'."
        )
    return moments


def _outcome(design: Design, family: Family) -> FloatArray:
    if design.offset is not None and family.has_identity_link:
        return design.y - design.offset
    if design.offset is not None and family.has_log_link:
        return design.y * np.exp(design.offset.min() - design.offset)
    return design.y


def _follows_period(values: FloatArray, design: Design) -> bool:
    if design.period is None:
        return False
    by_period = np.empty(design.n_periods)
    by_period[design.period] = values
    head = slice(1000)  # usually enough to say no
    return all(
        np.array_equal(by_period[design.period[rows]], values[rows])
        for rows in (head, slice(None))
    )


def _levels(design: Design, family: Family) -> Iterator[Variable]:
    """Yield the outcome, and the regressors that say something about a unit."""
    yield design.y_name, _outcome(design, family)
    shown = len(design.x_names) - design.n_absorbed
    common = list(zip(design.x_names[:shown], design.X.T, strict=False))
    is_in_outcome = family.has_identity_link or family.has_log_link
    if design.offset is not None and not is_in_outcome:
        common.append(("offset", design.offset))
    for name, column in zip(design.z_names, design.Z.T, strict=True):
        if name != INTERCEPT and not _follows_period(column, design):
            yield name, column
    for name, column in common:
        if varies_within(column, design.starts) and not _follows_period(column, design):
            yield name, column


def _products(design: Design, family: Family) -> Iterator[Variable]:
    """Yield z y for each varying slope: within units, if their levels differ too."""
    levels_differ = INTERCEPT in design.z_names or design.varying_periods
    for name, column in zip(design.z_names, design.Z.T, strict=True):
        if name == INTERCEPT:
            continue
        within = levels_differ and varies_within(column, design.starts)
        product = np.ones(design.n_rows)
        for values in (column, _outcome(design, family)):
            if within:
                product *= values - np.repeat(design.unit_means(values), design.counts)
            else:
                product *= values - values.mean()
        yield f"{name}:{design.y_name}", product


def _standardized(variables: Iterable[Variable]) -> Iterator[Variable]:
    for name, values in variables:
        missing = np.isnan(values)
        observed = values[~missing] if missing.any() else values
        if len(observed) and observed.min() < observed.max():
            scale = observed.std()
            values = values - observed.mean()
            values /= scale
            yield name, values


def _indicators(variables: Iterable[Variable]) -> Iterator[Variable]:
    """Yield 1{value <= w} at quantiles w, each weighted by its share of the grid."""
    for name, values in variables:
        grid = np.quantile(values, _QUANTILES, method="inverted_cdf")
        below_top = values.max(where=values < values.max(), initial=values.min())
        points, counts = np.unique(np.minimum(grid, below_top), return_counts=True)
        for point, count in zip(points, counts, strict=True):
            weight = np.sqrt(count / len(grid))
            yield f"{name} <= {point:.6g}", (values <= point) * weight


def _averages(variables: Iterable[Variable], starts: IntArray) -> Moments:
    """Average each variable within units; the variables' buffers are used up."""
    counts = np.diff(starts)
    n_units, totals = len(counts), partial(unit_sums, starts=starts)
    columns, noise, names, repeated = [], [], [], False
    for name, values in variables:
        check_interrupt()
        missing, seen = np.isnan(values), counts.astype(float)
        if missing.any():
            values[missing] = 0.0
            seen -= totals(missing)
        used = seen > 0
        means = np.divide(totals(values), seen, np.full(n_units, np.nan), where=used)
        between = means[used].var() * used.mean()
        if between < 1e-18:
            continue
        squares = totals(np.square(values, out=values))[used] / seen[used]
        within = np.maximum(squares - means[used] ** 2, 0.0) / seen[used]
        repeated |= bool(seen.max() > 1)
        columns.append(means)
        names.append(name)
        # A trend passes for noise, but noise cannot exceed all the variation there is.
        noise.append(min(within.sum() / n_units, between * (1 + 1e-9)))
    values = np.stack(columns, axis=1) if columns else np.empty((n_units, 0))
    return Moments(values, tuple(names), np.array(noise) if repeated else None)


def _paths(design: Design, family: Family) -> Moments:
    """Give each period of each variable a column, and weight them as one moment."""
    assert design.period is not None and design.periods is not None
    levels, n_periods = list(_levels(design, family)), design.n_periods
    slopes = _averages(_standardized(_products(design, family)), design.starts)
    width = len(levels) * n_periods + len(slopes.names)
    check_size(
        "Cells in the units' paths",
        design.n_units * width,
        MAX_CELLS // 4,
        "Use coarser periods, or moments='means'.",
    )
    values = np.full((design.n_units, width), np.nan)
    cells = np.repeat(np.arange(design.n_units) * width, design.counts) + design.period
    names: list[str] = []
    for name, column in levels:
        check_interrupt()
        scale = column.std()
        column = column - design.period_means(column)[design.period]
        if column.std() > 1e-9 * scale > 0:
            column /= column.std() * np.sqrt(n_periods)
            values.reshape(-1)[len(names) :][cells] = column
            names += [f"{name}[{period}]" for period in design.periods]
    values[:, len(names) : len(names) + len(slopes.names)] = slopes.values
    names += slopes.names
    return Moments(values[:, : len(names)], tuple(names), None)
