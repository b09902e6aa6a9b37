"""Find the regressors that are the outcome's own past.

Such a regressor depends on earlier errors. That biases an estimator with an effect for
every unit (Nickell, 1981), and its unit mean is no control for those effects.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel.design import Design
from grouppanel.panel.expressions import Expression
from grouppanel.panel.terms import Column

LAGS = (1, 2, 3, 4)  # that a column which the user made may be
_FIRST_LOOK = 500  # rows, which rule out most columns


def _columns_read(expression: Expression, only_past: bool = False) -> set[str]:
    """Return the frame's columns that a factor reads, or reads in earlier periods."""
    found: set[str] = set()
    for source in expression.inputs.values():
        if source.function == "period_mean":  # of which one unit is a small part
            continue
        if source.argument is not None:
            looks_back = source.function in ("lag", "diff")
            found |= _columns_read(source.argument, only_past and not looks_back)
        elif not only_past:
            found.add(source.name)
    return found


def written_as_lags(
    outcome: Expression, columns: Iterable[Column], factors: Mapping[str, Expression]
) -> tuple[str, ...]:
    """Name the columns with a factor that lags all that the outcome is made from."""
    sources = _columns_read(outcome)
    lags = {
        text
        for text, factor in factors.items()
        if sources and sources <= _columns_read(factor, only_past=True)
    }
    names = (c.name for c in columns if any(text in lags for text, _ in c.parts))
    return tuple(dict.fromkeys(names))


def lagged_outcomes(design: Design) -> list[str]:
    """Name the columns that the formula lags, and those that equal a lag of y."""
    names, columns = design.x_names + design.z_names, [*design.X.T, *design.Z.T]
    # A condensed design's rows show no lags, so its `lagged` names them all.
    lags = () if design.is_condensed else LAGS
    found = (
        name
        for name, column in zip(names, columns, strict=True)
        if name in design.lagged or any(is_lag(design, column, lag) for lag in lags)
    )
    return list(dict.fromkeys(found))


def lag_sources(design: Design, column: FloatArray) -> IntArray | None:
    """Return the row whose outcome each entry of a column is: -1 before the sample.

    It is None unless the column is a plain lag of the outcome.
    """
    for lag in LAGS:
        if is_lag(design, column, lag):
            sources = np.full(design.n_rows, -1)
            shown = np.flatnonzero(_shows_lag(design, lag, design.n_rows))
            sources[shown + lag] = shown
            return sources
    return None


def _shows_lag(design: Design, lag: int, n_rows: int) -> BoolArray:
    """Mark those of the first rows whose unit has a row `lag` periods later."""
    now, before = slice(lag, n_rows), slice(0, max(n_rows - lag, 0))
    shows = design.unit[now] == design.unit[before]
    if design.period is not None:
        shows &= design.period[now] - design.period[before] == lag
    return shows


def is_lag(design: Design, column: FloatArray, lag: int) -> bool | None:
    """Say whether a column is y of `lag` periods before; None if no row shows it."""
    for n_rows in (min(_FIRST_LOOK, design.n_rows), design.n_rows):
        before = np.flatnonzero(_shows_lag(design, lag, n_rows))
        lagged, values = design.y[before], column[before + lag]
        if (abs(values - lagged) > 1e-6 * abs(lagged)).any():  # Stata stores floats
            return False
    return True if len(lagged) > 1 and np.ptp(lagged) else None
