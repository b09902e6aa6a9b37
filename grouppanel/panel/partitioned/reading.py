"""Read one partition, with what the formula has learnt from them all."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, silenced
from grouppanel._typing import FloatArray, IntArray
from grouppanel.panel import frames, weighting
from grouppanel.panel.dependence import depends_on_other_rows, with_arguments
from grouppanel.panel.design import needs_rows
from grouppanel.panel.expressions import Expression
from grouppanel.panel.factors import Categories, Numbers, TransformState, Values
from grouppanel.panel.labels import match_labels
from grouppanel.panel.misreadings import warn_of_ratios
from grouppanel.panel.partitioned.catalog import Catalog, PartFrame
from grouppanel.panel.recalled import Recalled
from grouppanel.panel.source import Learnt, Request
from grouppanel.panel.times import TimeAxis


@dataclass(frozen=True)
class Brief:
    """What a worker is told.

    Where a factor is undefined, rows go and the transforms learn again. `earlier` holds
    the states with which such rows were found.
    """

    request: Request
    borrowed: dict[str, Any]
    learnt: Learnt
    earlier: tuple[TransformState, ...] = ()


class NoRows(Exception):
    """A partition has no row left, which is no fault of the frame's."""


class PartReading(Recalled):
    """A partition's rows in the whole frame's codes. They are read step by step."""

    def __init__(self, data: pd.DataFrame, catalog: Catalog, brief: Brief) -> None:
        self._data, self._catalog, self._earlier = data, catalog, brief.earlier
        self._n_missing: int | None = None
        frame = PartFrame(data, catalog)
        super().__init__(
            brief.request, frame, brief.borrowed, brief.learnt, catalog.units
        )

    def _read_units(self) -> tuple[IntArray, pd.Index]:
        return self._catalog.codes_in(self._data, self.unit_name), self._units

    def _read_time(self, name: str, step: Any = None) -> tuple[IntArray, TimeAxis]:
        assert self._catalog.axis is not None
        return self._catalog.codes_in(self._data, name), self._catalog.axis

    def no_rows_left(self, zero: str | None = None) -> Exception:
        """Return what stops the reading."""
        return NoRows()

    def _use(self, state: TransformState) -> None:
        self.state.clear()
        self.state.update(state)

    def inputs_of(self, expression: Expression) -> dict[str, pd.Series]:
        """Return an expression's inputs, on the rows that it learns from."""
        if expression.is_argument:
            rows = np.flatnonzero(self.inputs.complete([expression]))
            return self.inputs.on_rows([expression], rows)
        self._choose_rows()
        if expression.text in self.request.multipliers.values() and not self._earlier:
            return self.inputs.on_rows([expression], self.rows)
        return self._inputs_without_zeros()

    def _choose_rows(self) -> None:
        self.rows = self._complete_rows()
        for state in self._earlier:
            self._use(state)
            self._evaluate_or_drop()
        self._use(self.learnt.state)

    def read(self) -> bool:
        """Choose and evaluate the rows; return False if some factor is undefined."""
        self._choose_rows()
        self._n_missing = sum(self.missing.values())
        if (values := self._evaluate_or_drop()) is None:
            return False
        whole = self.values
        self.values = {t: _recoded(t, v, whole.get(t)) for t, v in values.items()}
        return True

    @property
    def lost_rows_to_undefined(self) -> bool:
        """Whether `read` dropped rows that the transforms have learnt from."""
        return self._n_missing not in (None, sum(self.missing.values()))

    def refuse_dependence(self) -> None:
        """Refuse a term that would be computed otherwise on the whole frame."""
        for expression in with_arguments(self.expressions.values()):
            is_empty = (
                expression.is_argument and not self.inputs.complete([expression]).any()
            )
            if not is_empty and depends_on_other_rows(self, expression):
                raise needs_rows(
                    f"{expression.text}, which depends on other rows,",
                    "Make it a column of the frame first.",
                )


def _recoded(text: str, value: Values, whole: Values | None) -> Values:
    """Give a factor the levels that it has in the whole frame, once they are known."""
    if whole is not None and type(value) is not type(whole):
        raise PanelDataError(
            f"{text} is numbers in some partitions, and labels in others."
        )
    if not (isinstance(value, Categories) and isinstance(whole, Categories)):
        return value
    positions = np.append(match_labels(whole.levels, value.levels), -1)
    return replace(whole, codes=positions[value.codes])


@dataclass
class Survey:
    """What one partition adds to `Learnt`, and to the account of the dropped rows."""

    missing: dict[str, int]
    dropped: dict[str, int]
    is_defined: bool = True
    n_rows: int = 0
    examples: dict[str, pd.DataFrame] = field(default_factory=dict)
    weight_sums: dict[str, float] = field(default_factory=dict)
    period_sizes: Any = None


def survey(data: pd.DataFrame, catalog: Catalog, brief: Brief) -> Survey:
    """Read a partition before the factors' levels are known."""
    reading = PartReading(data, catalog, brief)
    found = Survey(reading.missing, reading.dropped)
    try:
        found.is_defined = reading.read()
    except NoRows:
        found.is_defined = not reading.lost_rows_to_undefined
        return found
    if not found.is_defined:
        return found
    warn_of_ratios(reading)
    reading.refuse_dependence()
    weights = {
        text: value.values
        for text in brief.request.multipliers.values()
        if isinstance(value := reading.values[text], Numbers)
    }
    found.n_rows = reading.n_rows
    found.examples = {text: _examples(reading, text) for text in reading.values}
    found.weight_sums = {text: float(each.sum()) for text, each in weights.items()}
    if (axis := catalog.axis) is not None and reading.layout.period is not None:
        period = reading.layout.period[
            slice(None) if reading.rows is None else reading.rows
        ]
        factors = (weights[text] for text in brief.request.multipliers.values())
        sizes = np.bincount(period, weighting.product(*factors), len(axis.labels))
        found.period_sizes = sizes.astype(np.float64)
    return found


def _examples(reading: PartReading, text: str) -> pd.DataFrame:
    """Return a factor's inputs in one row for each level, or else in one row."""
    value, rows = reading.values[text], np.zeros(1, dtype=np.intp)
    if isinstance(value, Categories):
        rows = np.flatnonzero(~pd.Series(value.codes).duplicated())
    rows = rows if reading.rows is None else reading.rows[rows]
    return pd.DataFrame(reading.inputs.on_rows([reading.expressions[text]], rows))


def period_totals(
    data: pd.DataFrame, catalog: Catalog, brief: Brief, name: str
) -> FloatArray:
    """Return each period's count and sum of what ``period_mean`` is applied to."""
    reading = PartReading(data, catalog, brief)
    inputs = (e.inputs.values() for e in with_arguments(reading.expressions.values()))
    source = next(each for some in inputs for each in some if each.name == name)
    with silenced():
        reading.inputs.get(source)  # which refuses what has no mean
    values = frames.as_floats(reading.inputs.argument(source))
    period, moments = reading.layout.cells(True, name)
    is_seen = (period >= 0) & ~np.isnan(values)
    return np.array(
        [np.bincount(period[is_seen], w, len(moments)) for w in (None, values[is_seen])]
    )
