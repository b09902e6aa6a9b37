"""The unit moments h_i on which the first step classifies.

Each variable is centred and divided by its standard deviation over rows. So no choice
of units changes the groups, and a moment that is only noise fades as T grows, as the
theory requires; scaling by the spread of the unit means would keep it at full weight.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import Family
from grouppanel.fixedeffects.absorbing import net_of_levels
from grouppanel.gfe.solver.measurements import Measurements
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.source import PRODUCT_GAPS
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import deviation, take, weighted
from grouppanel.panel.within import unit_sums, varies_within

_QUANTILES = (np.arange(10) + 0.5) / 10

Variable = tuple[str, FloatArray]


@dataclass(frozen=True)
class Moments:
    """Scaled moments, and each one's share of V_h / T (None if that is unknown)."""

    values: FloatArray  # (N, d)
    names: tuple[str, ...]
    noise: FloatArray | None
    weights: FloatArray | None = None  # (N,) in k-means


def kmeans_weights(design: Design) -> FloatArray | None:
    """Return each unit's sampling weight, times the mean weight of its rows."""
    weights = design.total_weights
    if weights is None or not design.has_weights:
        return None
    return unit_sums(weights, design.starts) / design.unit_nobs


def unit_moments(design: Design, kind: str | Measurements, family: Family) -> Moments:
    """Return the moments of a design, without those that all units share."""
    if isinstance(kind, Measurements):
        variables = zip(kind.names, kind.values.T, strict=True)
        rows = _Rows.of(design, kind)
        moments = _averages(_standardized(variables, rows.total_weights), rows)
    elif kind == "paths":
        moments = _paths(design, family)
    else:
        scaling = _standardized if kind == "means" else _indicators
        built_in = chain(_levels(design, family), _products(design, family))
        moments = _averages(scaling(built_in, design.total_weights), _Rows.of(design))
    if not moments.names:
        raise PanelDataError(
            "The moments are the same for every unit, so there is nothing to classify "
            "on. Pass other moments=, or use method='joint'."
        )
    return replace(moments, weights=kmeans_weights(design))


class _Rows(NamedTuple):
    """Whose rows some variables are on, and with what weights."""

    starts: IntArray
    weights: FloatArray | None
    total_weights: FloatArray | None
    unit_weights: FloatArray | None
    multiplicities: FloatArray | None = None

    @classmethod
    def of(cls, design: Design, given: Measurements | None = None) -> Self:
        weights = kmeans_weights(design)
        if given is None or not given.outside:
            return cls(
                design.starts,
                design.row_weights,
                design.total_weights,
                weights,
                design.multiplicities,
            )
        units = np.repeat(np.arange(design.n_units), np.diff(given.starts))
        return cls(given.starts, None, take(design.unit_weights, units), weights)


def _outcome(design: Design, family: Family) -> FloatArray:
    if design.offset is not None and family.has_identity_link:
        return design.y - design.offset
    if design.offset is not None and family.has_log_link:
        return design.y * np.exp(design.offset.min() - design.offset)
    return design.y


def _follows_period(name: str, values: FloatArray, design: Design) -> bool:
    if design.period is None:
        return name in design.period_only
    by_period = np.empty(design.n_periods)
    by_period[design.period] = values
    head = slice(1000)  # usually enough to say no
    return all(
        np.array_equal(by_period[design.period[rows]], values[rows])
        for rows in (head, slice(None))
    )


def _levels(design: Design, family: Family) -> Iterator[Variable]:
    """Yield the outcome, and the regressors that say something about a unit."""
    net = partial(net_of_levels, design)
    yield design.y_name, net(_outcome(design, family))
    shown = len(design.x_names) - design.n_absorbed
    common = list(zip(design.x_names[:shown], design.X.T, strict=False))
    is_in_outcome = family.has_identity_link or family.has_log_link
    if design.offset is not None and not is_in_outcome:
        common.append(("offset", design.offset))
    for name, column in zip(design.z_names, design.Z.T, strict=True):
        if name != INTERCEPT and not _follows_period(name, column, design):
            yield name, net(column)
    for name, column in common:
        if varies_within(column, design.starts) and not _follows_period(
            name, column, design
        ):
            yield name, net(column)


def _products(design: Design, family: Family) -> Iterator[Variable]:
    """Yield z y for each varying slope: within units, if their levels differ too."""
    levels_differ = INTERCEPT in design.z_names or design.varying_periods
    for name, column in zip(design.z_names, design.Z.T, strict=True):
        if name == INTERCEPT:
            continue
        within = levels_differ and varies_within(column, design.starts)
        product = np.ones(design.n_rows)
        for values in (column, _outcome(design, family)):
            values = net_of_levels(design, values)
            if within:
                product *= values - np.repeat(design.unit_means(values), design.counts)
            else:
                product *= values - np.average(values, weights=design.total_weights)
        if design.is_condensed:
            place = design.extra_names[PRODUCT_GAPS].get_loc(name)
            product += design.extra[PRODUCT_GAPS][:, place]
        yield f"{name}:{design.y_name}", product


def _standardized(
    variables: Iterable[Variable], weights: FloatArray | None
) -> Iterator[Variable]:
    for name, values in variables:
        missing = np.isnan(values)
        seen = ~missing if missing.any() else slice(None)
        observed = values[seen]
        if len(observed) and observed.min() < observed.max():
            scale = deviation(observed, take(weights, seen))
            values = values - np.average(observed, weights=take(weights, seen))
            values /= scale
            yield name, values


def _indicators(
    variables: Iterable[Variable], weights: FloatArray | None
) -> Iterator[Variable]:
    """Yield 1{value <= w} at quantiles w, each weighted by its share of the grid."""
    for name, values in variables:
        grid = np.quantile(values, _QUANTILES, method="inverted_cdf", weights=weights)
        below_top = values.max(where=values < values.max(), initial=values.min())
        points, counts = np.unique(np.minimum(grid, below_top), return_counts=True)
        for point, count in zip(points, counts, strict=True):
            weight = np.sqrt(count / len(grid))
            yield f"{name} <= {point:.6g}", (values <= point) * weight


def _averages(variables: Iterable[Variable], rows: _Rows) -> Moments:
    """Average each variable within units; the variables' buffers are used up."""
    counts = np.diff(rows.starts)
    n_units, totals = len(counts), partial(unit_sums, starts=rows.starts)
    shares = weighted(np.ones(n_units), rows.unit_weights)
    shares /= shares.sum()
    columns, noise, names, repeated = [], [], [], False
    for name, values in variables:
        check_interrupt()
        missing, seen = np.isnan(values), counts.astype(float)
        if missing.any():
            values[missing] = 0.0
            seen -= totals(missing)
        used = seen > 0
        repeats = bool(seen.max() > 1)
        if rows.weights is not None:
            seen = totals(rows.weights * ~missing)
        sums = totals(weighted(values, rows.weights))
        means = np.divide(sums, seen, np.full(n_units, np.nan), where=used)
        between = deviation(means[used], shares[used]) ** 2 * shares[used].sum()
        if between < 1e-18:
            continue
        values -= np.repeat(means, counts)
        values[missing] = 0.0
        values = weighted(values, rows.weights)
        np.square(values, out=values)
        if rows.multiplicities is not None:
            values /= rows.multiplicities
        within = totals(values)[used] / seen[used] ** 2
        repeated |= repeats
        columns.append(means)
        names.append(name)
        # A trend passes for noise, but noise cannot exceed all the variation there is.
        noise.append(min(within @ shares[used], between * (1 + 1e-9)))
    values = np.stack(columns, axis=1) if columns else np.empty((n_units, 0))
    return Moments(values, tuple(names), np.array(noise) if repeated else None)


def _paths(design: Design, family: Family) -> Moments:
    """Give each period of each variable a column, and weight them as one moment."""
    assert design.period is not None and design.periods is not None
    levels, n_periods = list(_levels(design, family)), design.n_periods
    weights = design.total_weights
    slopes = _averages(
        _standardized(_products(design, family), weights), _Rows.of(design)
    )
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
            column /= deviation(column, weights) * np.sqrt(n_periods)
            values.reshape(-1)[len(names) :][cells] = column
            names += [f"{name}[{period}]" for period in design.periods]
    values[:, len(names) : len(names) + len(slopes.names)] = slopes.values
    names += slopes.names
    return Moments(values[:, : len(names)], tuple(names), None)
