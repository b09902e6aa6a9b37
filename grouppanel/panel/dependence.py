"""Find the terms whose value in a row depends on the other rows, as a rank does.

A user's function can do anything, so this is found by trial: some of the fitted rows
are computed again alone, and in another order.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, silenced
from grouppanel._typing import IntArray
from grouppanel.panel import frames
from grouppanel.panel.expressions import Expression
from grouppanel.panel.factors import Categories, Numbers, calculate
from grouppanel.panel.reading import Reading

_SAMPLE = 100  # rows


def with_arguments(expressions: Iterable[Expression]) -> Iterator[Expression]:
    """Yield the expressions, and those inside their panel functions."""
    for expression in expressions:
        yield expression
        arguments = (source.argument for source in expression.inputs.values())
        yield from with_arguments(filter(None, arguments))


def panel_functions(expressions: Iterable[Expression]) -> set[str]:
    """Return the names of those that the expressions call."""
    sources = (s for e in with_arguments(expressions) for s in e.inputs.values())
    return {source.function for source in sources if source.function}


def looks_along_units(expressions: Iterable[Expression]) -> bool:
    """Say whether a row's value needs its unit's other rows."""
    return bool(panel_functions(expressions) - {"period_mean"})


def depends_on_other_rows(reading: Reading, expression: Expression) -> bool:
    """Say whether an expression does, even with its summaries and lags held fixed."""
    if expression.tree is None:
        return False
    rows = reading.rows
    if expression.is_argument:
        rows = np.flatnonzero(reading.inputs.complete([expression]))
    inputs = reading.inputs.on_rows([expression], rows)

    def values_on(some: IntArray | None) -> np.ndarray:
        taken = {name: frames.take(column, some) for name, column in inputs.items()}
        return _comparable(calculate(expression, taken, reading.state))

    with silenced():
        whole = values_on(None)
        try:
            trials = _trials(inputs.values(), len(whole))
            return not all(_agree(values_on(some), whole[some]) for some in trials)
        except PanelDataError:  # as quantiles of one row give
            return True


def _trials(columns: Iterable[pd.Series], n_rows: int) -> Iterator[IntArray]:
    size = min(_SAMPLE, n_rows // 2 + 1)
    yield np.linspace(n_rows - 1, 0, size).astype(np.intp)
    # Trimming and winsorising show only at the extremes, and filling at a gap.
    alone = {n_rows // 2}
    for column in columns:
        alone.add(int(column.isna().argmax()))
        if frames.is_number(column) and column.count():
            alone |= {int(column.argmin()), int(column.argmax())}
    yield from (np.array([row]) for row in alone)


def _comparable(result: Any) -> np.ndarray:
    if isinstance(result, Numbers):
        return result.values
    if isinstance(result, Categories):
        return np.append(result.levels.to_numpy(object), np.nan)[result.codes]
    if frames.is_number(result):
        return frames.as_floats(result)
    return result.to_numpy(object, na_value=None)


def _agree(again: np.ndarray, fitted: np.ndarray) -> bool:
    if again.shape != fitted.shape:
        return False
    if object in (again.dtype, fitted.dtype):
        return bool(((again == fitted) | (pd.isna(again) & pd.isna(fitted))).all())
    rounding = 1e-12 * np.abs(fitted[np.isfinite(fitted)]).max(initial=0)
    return np.allclose(again, fitted, rtol=1e-9, atol=rounding, equal_nan=True)
