"""A result's values by row, as Dask objects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, silenced
from grouppanel.panel.dependence import (
    depends_on_other_rows,
    looks_along_units,
    panel_functions,
    with_arguments,
)
from grouppanel.panel.design import Design
from grouppanel.panel.foreign import is_dask_frame
from grouppanel.panel.frames import Frame
from grouppanel.panel.times import extend_axis

_OUTCOME = "<outcome>"

# A method of a result that gives a value, or a frame of them, for each row of a frame.
Method = Callable[[Any, pd.DataFrame], pd.Series | pd.DataFrame]


def is_needed(design: Design, data: Any) -> bool:
    """Say whether the rows are Dask's: those of `data`, or for None the fit's."""
    return design.is_condensed if data is None else is_dask_frame(data)


@dataclass(frozen=True)
class _OnPartition:
    """Applies a method on a worker."""

    results: Any
    borrowed: dict[str, Any]  # which a pickled result may have left out
    method: Method
    with_outcome: bool

    def __call__(self, data: pd.DataFrame) -> pd.DataFrame:
        self.results._design.source.borrowed.update(self.borrowed)
        encoder = self.results.model._encoder
        if not self.with_outcome:
            _refuse_new_period_means(encoder.reading, Frame(data))
            return pd.DataFrame(self.method(self.results, data))
        with silenced():  # the user was told when the model was built
            y = encoder.outcomes_of_used_rows(Frame(data))
            values = pd.DataFrame(self.method(self.results, data))
        return values.assign(**{_OUTCOME: y})


def _refuse_new_period_means(reading: Any, frame: Frame) -> None:
    if "period_mean" in panel_functions(reading.expressions.values()):
        _, fitted, axis = extend_axis(reading.layout.axis, reading.time_column(frame))
        if len(axis.labels) > len(fitted):
            raise PanelDataError(
                "period_mean() in a period that the fit did not see needs all of that "
                "period's rows at once. Predict those from a pandas frame."
            )


def _applied(results: Any, method: Method, data: Any, columns: Sequence[str]) -> Any:
    from grouppanel.panel.partitioned import applying

    source, reading = results._design.source, results.model._encoder.reading
    factors, is_fitted = reading.expressions.values(), data is None
    if is_fitted and (data := source.dask_frame) is None:
        raise PanelDataError(
            "This result was fitted from a Dask frame, and holds no rows. Pass the "
            "frame to predict()."
        )
    for factor in () if results._design.is_condensed else with_arguments(factors):
        if depends_on_other_rows(reading, factor):
            raise PanelDataError(
                f"{factor.text} depends on other rows, so it cannot be computed one "
                "partition at a time. Predict from a pandas frame."
            )
    if not is_fitted:
        results.model._encoder.encode(Frame(data._meta))  # which needs its columns
    reads_history = looks_along_units(factors) or (
        not is_fitted and getattr(results, "_knows_newcomers", False)
    )
    has_units = reading.unit_name in (*data.columns, data.index.name)
    names = [*columns, _OUTCOME] if is_fitted else columns
    return applying.by_row(
        data,
        _OnPartition(results, source.borrowed, method, is_fitted),
        meta=pd.DataFrame({name: np.empty(0) for name in names}),
        names=list(source.data.columns),
        unit=reading.unit_name if reads_history and has_units else None,
    )


def of_rows(
    results: Any, method: Method, data: Any, columns: Sequence[str] = ("predicted",)
) -> Any:
    """Return a method's `columns` for a Dask frame; for None, on the rows used."""
    values = _applied(results, method, data, columns)
    return values if data is not None else _of_used_rows(values)[list(columns)]


def residuals(results: Any) -> Any:
    """Return those of the rows used."""
    values = _applied(results, type(results).predict, None, ["predicted"])
    values = _of_used_rows(values)
    return (values[_OUTCOME] - values["predicted"]).rename("resid")


def _of_used_rows(values: Any) -> Any:
    return values.dropna(subset=[_OUTCOME])
