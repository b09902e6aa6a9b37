"""Put new data, or changed inputs, through a fitted formula."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, silenced, warn
from grouppanel._typing import IntArray
from grouppanel.panel import frames, mundlak
from grouppanel.panel.design import Design
from grouppanel.panel.expressions import Expression, Input
from grouppanel.panel.factors import Categories, Numbers, Values, calculate, categorical
from grouppanel.panel.inputs import Inputs
from grouppanel.panel.labels import factorize, match_labels
from grouppanel.panel.layout import Layout
from grouppanel.panel.plan import Plan
from grouppanel.panel.reading import Reading
from grouppanel.panel.rows import Rows
from grouppanel.panel.terms import Column
from grouppanel.panel.times import extend_axis


class Encoder:
    """A design's formula, with what it learnt from the data, ready for other rows.

    It is made by reading the saved columns again, so a fresh, a pickled and a loaded
    model all predict by the same path.
    """

    def __init__(self, design: Design, extra: Sequence[str] = ()) -> None:
        source = design.source
        if source is None:
            raise PanelDataError("This needs a model that was built from a formula.")
        self.design, self._extra = design, extra
        try:
            with silenced():  # the user was told when the model was built
                frame = frames.Frame(source.data)
                self.reading = Reading(
                    source.request, frame, source.borrowed, trusted=source.trusted
                )
        except PanelDataError as error:
            raise PanelDataError(
                f"The model's formula cannot be applied again. {error} A function "
                "of your own is not saved: pass it with gp.load(path, context={...})."
            ) from error
        self._plan = Plan(self.reading)
        own = [name for name in design.x_names if name not in design.unit_terms]
        self._x = _named(self._plan.x, own)
        self._z = _named(self._plan.z, design.z_names)
        request, compiled = source.request, self.reading.expressions
        texts = {text for column in (*self._x, *self._z) for text, _ in column.parts}
        self.regressors = [e for text, e in compiled.items() if text in texts]
        others = (request.offset, request.exposure, *extra)
        self._needed = self.regressors + [compiled[t] for t in others if t in compiled]

    def fitted_inputs(self) -> dict[str, pd.Series]:
        """Return the regressors' inputs on the design's rows."""
        return self.reading.inputs.on_rows(self.regressors, self.design.sample.rows)

    def with_inputs(self, rows: Rows, inputs: Mapping[str, pd.Series]) -> Rows:
        """Return `rows` with X and Z computed from other inputs."""
        return self._fill(rows, self._evaluate(self.regressors, inputs))

    def _fill(self, rows: Rows, values: Mapping[str, Values]) -> Rows:
        X, Z = (
            self._plan.fill(columns, values, rows.period, len(rows.unit))
            for columns in (self._x, self._z)
        )
        if terms := self.design.unit_terms:
            with_new = np.pad(mundlak.unit_values(self.design), [(0, 1), (0, 0)])
            at = self.design.x_names.index(terms[0])
            X = np.hstack([X[:, :at], with_new[rows.unit], X[:, at:]])
        return replace(rows, X=X, Z=Z)

    def _evaluate(
        self, expressions: Sequence[Expression], inputs: Mapping[str, pd.Series]
    ) -> dict[str, Values]:
        return {e.text: self._like_fitted(e, inputs) for e in expressions}

    def _like_fitted(
        self, expression: Expression, inputs: Mapping[str, pd.Series]
    ) -> Values:
        """Evaluate a factor, with the levels that it had in the fit."""
        text, fitted = expression.text, self.reading.values[expression.text]
        if isinstance(fitted, Numbers):
            value = self.reading.factor(expression, inputs)
            if not isinstance(value, Numbers):
                raise PanelDataError(
                    f"{text} was numbers in the fit, but holds {value.levels[0]!r}."
                )
            return value
        result = calculate(expression, inputs, self.reading.state)
        value = result if isinstance(result, Categories) else categorical(result)
        position = match_labels(fitted.levels, value.levels)
        if (position < 0).any() and text not in self.reading.request.ids:
            raise _unseen(text, value.levels[position < 0][0], fitted.levels)
        return replace(fitted, codes=np.append(position, -1)[value.codes])

    def warn_of_whole_column_terms(self) -> None:
        """Warn if a term depends on other rows, so that it cannot be recomputed."""
        inputs = self.reading.inputs.on_rows(self.regressors, self.reading.rows)
        few = np.unique(np.linspace(0, self.reading.n_rows - 1, 3).astype(np.intp))
        sample = {name: frames.take(column, few) for name, column in inputs.items()}
        for expression in self.regressors:
            fitted = self.reading.values[expression.text]
            if expression.tree is None or not isinstance(fitted, Numbers):
                continue
            again = self.reading.factor(expression, sample)
            assert isinstance(again, Numbers)
            if not np.allclose(again.values, fitted.values[few], rtol=1e-9, atol=0):
                warn(
                    f"{expression.text} depends on other rows, and is computed afresh "
                    "here, not as in the fit. Use center(), scale(), lag() or a column."
                )

    def encode(self, frame: frames.Frame) -> tuple[Rows, IntArray]:
        """Return the frame's complete rows, and their positions in it."""
        reading, design = self.reading, self.design
        layout, history = self._place(frame)
        inputs = Inputs(
            lambda name: self._column(frame, name, history),
            layout,
            reading.state,
            reading.unit_means,
        )
        complete = inputs.complete(self._needed)[: len(frame)]
        period = self._fitted_periods(layout, complete)
        at = np.flatnonzero(complete)
        unit = np.append(match_labels(design.units, layout.units), -1)[layout.unit[at]]
        if not len(at):
            return Rows(design.X[:0], design.Z[:0], unit), at
        values = self._evaluate(self._needed, inputs.on_rows(self._needed, at))
        extra = {key: _plain(values[key]) for key in self._extra}
        offset = self._plan.offset(values)
        period = None if period is None else period[at]
        return self._fill(
            Rows(design.X, design.Z, unit, period, offset, extra), values
        ), at

    def _place(self, frame: frames.Frame) -> tuple[Layout, IntArray]:
        """Lay out the new rows, then the fitted rows that their lags may reach."""
        reading, fitted = self.reading, self.reading.layout
        unit, labels = np.full(len(frame), -1), fitted.units[:0]
        if reading.unit_name in frame:
            unit, labels = factorize(frame.column(reading.unit_name))
        shifts = any(_shifts(s) for e in self._needed for s in e.inputs.values())
        by_period = self.design.varying_periods or self.design.n_absorbed > 0
        history = np.empty(0, dtype=np.intp)
        if shifts and reading.unit_name not in frame:
            raise frame.unknown(reading.unit_name)
        if fitted.axis is None or fitted.period is None or not (shifts or by_period):
            return Layout(unit, labels), history
        period, old, axis = extend_axis(fitted.axis, reading.time_column(frame))
        if shifts:
            owner = np.append(match_labels(labels, fitted.units), -1)[fitted.unit]
            when = np.append(old, -1)[fitted.period]
            size = len(axis.labels) + 1
            replaced = np.isin(owner * size + when, unit * size + period)
            history = np.flatnonzero((owner >= 0) & (when >= 0) & ~replaced)
            unit = np.append(unit, owner[history])
            period = np.append(period, when[history])
        return Layout(unit, labels, period, axis), history

    def _column(self, frame: frames.Frame, name: str, history: IntArray) -> pd.Series:
        only_shifted = all(Input(name) not in e.inputs.values() for e in self._needed)
        if name not in frame and only_shifted:  # as y is, in a forecast from lag(y)
            new = pd.Series(np.full(len(frame), np.nan))
        else:
            new = frame.column(name)
        if not len(history):
            return new
        old = frames.take(self.reading.namespace.column(name), history)
        if new.dtype != old.dtype:
            new, old = new.astype(object), old.astype(object)
        return frames.normalise(pd.concat([new, old]), name)

    def _fitted_periods(self, layout: Layout, complete: np.ndarray) -> IntArray | None:
        """Return the design's period codes, and mark rows that need one and lack it."""
        fitted = self.reading.layout.axis
        if layout.axis is None or layout.period is None or fitted is None:
            return None
        known = fitted.moments[self._plan.used_periods]
        given = layout.period[: len(complete)]
        period = np.append(known.get_indexer(layout.axis.moments), -1)[given]
        if self.design.varying_periods or self.design.n_absorbed:
            complete &= given >= 0
            if len(unseen := given[complete & (period < 0)]):
                assert self.design.periods is not None
                name = str(self.design.periods.name)
                raise _unseen(name, layout.axis.labels[unseen[0]], self.design.periods)
        return period


def _named(columns: list[Column], names: Sequence[str]) -> list[Column]:
    by_name = {column.name: column for column in columns}
    return [by_name[name] for name in names]


def _shifts(source: Input) -> bool:
    if source.argument is None:
        return False
    inner = source.argument.inputs.values()
    return source.function != "unit_mean" or any(map(_shifts, inner))


def _plain(value: Values) -> np.ndarray:
    return value.codes if isinstance(value, Categories) else value.values


def _unseen(text: str, label: object, levels: pd.Index) -> PanelDataError:
    shown = ", ".join(map(str, levels[:8])) + (", ..." if len(levels) > 8 else "")
    return PanelDataError(
        f"{text} holds {label}, a category that the fit did not see (it saw {shown}). "
        "Recode or drop those rows."
    )
