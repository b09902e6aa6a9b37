"""Columns that others nearly span, such as a calendar year and its square.

They are estimable, but a solver that differences its gradient loses them in rounding.
It can work instead on what is their own, which changes only the coordinates.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.panel import within
from grouppanel.panel.design import Design
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.terms import INTERCEPT

# Of a column's standard deviation. Below the first, `rank` has dropped it.
_EXACT, _NEARLY = 1e-7, 3e-3
_NEARLY_CONSTANT = 3e-2  # of a common intercept, beside the varying terms
_SAMPLED_ROWS = 4_000


class Dependence(NamedTuple):
    """A column of ``[Z X]``, less its regression on the others, keeps `own_share`."""

    column: int
    own_share: float
    coefficients: FloatArray


def _less_period_means(values: FloatArray, design: Design) -> FloatArray:
    return values - design.period_means(values)[design.period]


def _sample(design: Design) -> Design:
    """Return evenly spread units: any rough regression serves as well as the exact."""
    wanted = _SAMPLED_ROWS + 4 * len(design.x_names)
    stride = design.n_rows // wanted
    if stride < 2:
        return design
    return design.take_units(np.arange(0, design.n_units, stride))


def near_dependences(design: Design) -> list[Dependence]:
    """Find the columns that those before them, and any absorbed effects, nearly span.

    The intercept comes first, then the rest of Z, and then X.
    """
    names = design.z_names + design.x_names
    order = sorted(
        map(names.index, set(names)), key=lambda j: (names[j] != INTERCEPT, j)
    )
    if len(order) - (INTERCEPT in names) < 2 - design.varying_periods:
        return []
    some = _sample(design)
    columns = np.hstack([some.Z, some.X])[:, order]
    spreads = columns.std(axis=0) * np.sqrt(len(columns))
    if design.entity_effects:
        columns = within.demean(columns, some.starts)
    if design.varying_periods:
        columns = np.array([_less_period_means(each, some) for each in columns.T]).T
    R = np.asarray(np.linalg.qr(columns, mode="r"))
    own, spreads, found = np.abs(R.diagonal()), spreads[: len(R)], []
    for j in np.flatnonzero((own > _EXACT * spreads) & (own < _NEARLY * spreads)):
        lengths = np.linalg.norm(R[:j, :j], axis=0).clip(1e-300)
        coefficients = np.zeros(len(names))
        solution = np.linalg.lstsq(R[:j, :j] / lengths, R[:j, j])[0]
        coefficients[order[:j]] = solution / lengths
        found.append(Dependence(order[j], own[j] / spreads[j], coefficients))
    return found


class Conditioned(NamedTuple):
    """A design whose nearly collinear columns are replaced by what is their own.

    The user's coefficients on ``[Z, period effects, X]`` are `mixing` times its own.
    """

    design: Design
    mixing: FloatArray | None = None


def conditioned(design: Design, *, mixes_varying: bool) -> Conditioned:
    """Condition a ``grouped()`` design; its Z too, if a model `mixes_varying` terms."""
    q, d = len(design.z_names), len(design.varying_names)
    # A varying term may lean on no common one, which the groups would have to share.
    has_common_intercept = INTERCEPT in design.x_names
    found = [
        each
        for each in near_dependences(design)
        if each.column >= q or (mixes_varying and not has_common_intercept)
    ]
    leaning = _intercept_on_slopes(design) if has_common_intercept else None
    if not found and leaning is None:
        return Conditioned(design)
    given = np.hstack([design.Z, design.X])
    columns, mixing = given.copy("F"), np.eye(d + len(design.x_names))
    places = np.delete(np.arange(len(mixing)), np.s_[q:d])
    for j, _, coefficients in found:
        columns[:, j] -= given @ coefficients
        mixing[places, places[j]] -= coefficients
        if design.varying_periods:
            mixing[q:d, places[j]] = -design.period_means(columns[:, j])
            columns[:, j] = _less_period_means(columns[:, j], design)
    x_names = design.x_names
    if leaning is not None:  # it is then no constant, so it centres the others first
        one = q + x_names.index(INTERCEPT)
        means = np.append(np.zeros(q), columns[:, q:].mean(axis=0))
        means[one] = 0.0
        columns -= means
        mixing[one] -= means
        columns[:, one] -= design.Z @ leaning
        mixing[:q, one] -= leaning
        x_names = tuple(f"{n} less Z" if n == INTERCEPT else n for n in x_names)
    design = replace(design, Z=columns[:, :q], X=columns[:, q:], x_names=x_names)
    return Conditioned(design, mixing)


def _intercept_on_slopes(design: Design) -> FloatArray | None:
    """Return the regression of 1 on Z, if a varying term is far from zero."""
    if design.varying_periods or not design.z_names:
        return None
    Z = _sample(design).Z
    lengths = np.linalg.norm(Z, axis=0).clip(1e-300)
    coefficients = np.linalg.lstsq(Z / lengths, np.ones(len(Z)))[0] / lengths
    own_share = np.sqrt(np.mean((1 - Z @ coefficients) ** 2))
    return coefficients if _EXACT < own_share < _NEARLY_CONSTANT else None


def distances_from_zero(design: Design, scaling: Scaling) -> FloatArray:
    """Return the size of each scaled column of Z over its standard deviation.

    Its coefficient must be that much larger to move the index as far. A constant has 1.
    """
    spreads = np.array([column.std() for column in design.Z.T])
    scales = scaling.scale[: scaling.q]
    return scales / np.where(spreads > _EXACT * scales, spreads, scales)
