"""Call a user's ``fn(coef)`` or ``fn(coef, data)``, and check what comes back."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel import aligning, within
from grouppanel.panel.design import Design

EFFECT = "effect"


def as_series(value: Any) -> pd.Series:
    """Return what a user's function gave as a Series of floats."""
    if isinstance(value, pd.DataFrame):
        value = value.stack().dropna()  # pandas 3 keeps the empty cells
    labelled = isinstance(value, pd.Series | Mapping)
    return pd.Series(value if labelled else np.ravel(value), dtype=np.float64)


def warn_unless_finite(values: FloatArray, method: str) -> None:
    """Warn if an average of a user's function is missing or infinite."""
    if not np.isfinite(values).all():
        warn(
            f"The result of {method} is not finite: the function is undefined for some "
            "units or some values of their effects, such as an infinite one."
        )


def _accepts(fn: Any, n_arguments: int) -> bool:
    try:
        inspect.signature(fn).bind(*[None] * n_arguments)
    except TypeError:
        return False
    except ValueError:  # a compiled function with no signature
        return n_arguments == 1
    return True


def _variables(design: Design) -> pd.DataFrame:
    """Return the columns that the formula read or made."""
    design.require_rows("fn(coef, data)", "Write fn(coef), or fit a pandas frame.")
    read = [] if design.source is None else design.source.data.columns
    columns: dict[str, Any] = {
        name: aligning.named_column(design, name) for name in read
    }
    names = [design.y_name, *design.x_names, *design.z_names]
    made = zip(names, [design.y, *design.X.T, *design.Z.T], strict=True)
    return pd.DataFrame(columns | dict(made))


class UserFunction:
    """A function of the parameters `names`, and perhaps of the data.

    With period effects and data, and `with_period_effect`, `coef` also has the column
    "effect": that of the row's own period.

    Attributes
    ----------
    labels
        The names of the function's values, once it has been called.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        design: Design,
        names: Sequence[str],
        method: str,
        with_period_effect: bool = True,
    ) -> None:
        if not (_accepts(fn, 1) or _accepts(fn, 2)):
            raise PanelDataError(
                f"{method} takes a function fn(coef) or fn(coef, data), where the "
                "frame coef holds every parameter: "
                "lambda coef: coef['x'] / (1 - coef['lag(y)'])."
            )
        self._fn, self._design, self._names = fn, design, pd.Index(names)
        self._data = None if _accepts(fn, 1) else _variables(design)
        self._adds_effect = with_period_effect and EFFECT not in names
        self.labels = pd.Index([])

    def take_units(self, units: IntArray) -> Self:
        """Return the function on a resample of the units."""
        other = copy.copy(self)
        other._design = self._design.take_units(units)
        if self._data is not None:
            rows, _ = within.take_units(self._design.starts, units)
            other._data = self._data.take(rows).reset_index(drop=True)
        return other

    def by_row(self, coef: FloatArray) -> FloatArray:
        """Return the (rows, m) values, given each unit's parameters."""
        values = self._evaluate(coef, slice(0, len(coef)))
        return values[self._design.unit] if self._data is None else values

    def by_unit(self, coef: FloatArray, units: slice) -> FloatArray:
        """Return (units, m) values of adjacent units; with data, their rows' means."""
        values = self._evaluate(coef, units)
        if self._data is None:
            return values
        starts = self._design.starts[units.start : units.stop + 1]
        return within.unit_means(values, starts - starts[0])

    def _evaluate(self, coef: FloatArray, units: slice) -> FloatArray:
        design, names = self._design, self._names
        if self._data is None:
            frame = pd.DataFrame(coef, design.units[units], names, copy=False)
            return self._as_values(self._fn(frame), len(frame))
        rows = slice(design.starts[units.start], design.starts[units.stop])
        coef = np.repeat(coef, design.counts[units], axis=0)
        data = self._data.iloc[rows]
        has_paths = design.varying_periods and design.period_names[0] in names
        if has_paths and design.period is not None and self._adds_effect:
            place = list(names).index(design.period_names[0]) + design.period[rows]
            coef = np.column_stack([coef, coef[np.arange(len(coef)), place]])
            names = pd.Index([*names, EFFECT])
        frame = pd.DataFrame(coef, data.index, names, copy=False)
        return self._as_values(self._fn(frame, data.copy()), len(frame))

    def _as_values(self, result: Any, length: int) -> FloatArray:
        labels = getattr(result, "columns", None)
        try:
            if isinstance(result, Mapping):
                labels = list(result)
                result = np.column_stack(np.broadcast_arrays(*result.values()))
            values = np.asarray(result, dtype=np.float64)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim not in (1, 2) or len(values) != length or not values.size:
            raise PanelDataError(
                f"fn must return one number for each of the {length:,} rows of coef, "
                "or a dict or frame of several such columns. They are then averaged."
            )
        if labels is None:
            labels = [EFFECT] if values.ndim == 1 else range(values.shape[1])
        if self.labels.empty:
            self.labels = pd.Index(labels)
        return values.reshape(length, -1)
