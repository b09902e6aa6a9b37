"""Put new data, or changed inputs, through a fitted formula."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, silenced, warn
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel import frames, levels, mundlak
from grouppanel.panel.dependence import (
    depends_on_other_rows,
    panel_functions,
    with_arguments,
)
from grouppanel.panel.design import Design
from grouppanel.panel.expressions import MEANS, Expression, Input
from grouppanel.panel.factors import Categories, Numbers, Values, calculate, categorical
from grouppanel.panel.history import History
from grouppanel.panel.inputs import Inputs
from grouppanel.panel.labels import factorize, match_labels
from grouppanel.panel.layout import Layout
from grouppanel.panel.plan import Plan, combinations, one_column
from grouppanel.panel.recalled import read_again
from grouppanel.panel.rows import AHEAD, Rows
from grouppanel.panel.terms import Column
from grouppanel.panel.times import extend_axis


class Encoder:
    """A design's formula, with what it learnt from the data, ready for other rows.

    It is made by reading the saved columns again, so a fresh, a pickled and a loaded
    model all predict by the same path. It also reads the `extra` columns and matrices,
    or `only_extra` those. If it `forecasts`, a period that the fit did not see has the
    effects of the last one before it, and ``extra[AHEAD]`` says how far back that is.

    Attributes
    ----------
    regressors
        The factors of the design's columns.
    kept, dropped
        The formula's columns that the design has, and those that it has not.
    """

    def __init__(
        self,
        design: Design,
        extra: Sequence[str] = (),
        *,
        only_extra: bool = False,
        forecasts: bool = False,
    ) -> None:
        source = design.source
        if source is None:
            raise PanelDataError("This needs a model that was built from a formula.")
        if only_extra:
            design = replace(design.select([], []), varying_periods=False)
        self.design, self._extra = design, extra
        self._only_extra, self._forecasts = only_extra, forecasts
        try:
            with silenced():  # the user was told when the model was built
                self.reading = read_again(source, design.units)
        except PanelDataError as error:
            raise PanelDataError(
                f"The model's formula cannot be applied again. {error} A function "
                "of your own is not saved: pass it with gp.load(path, context={...})."
            ) from error
        self._plan = Plan(self.reading)
        added = {*design.unit_terms, *(design.dummies or ())}
        own = [name for name in design.x_names if name not in added]
        self._x = _named(self._plan.x, own)
        self._z = _named(self._plan.z, design.z_names)
        request, compiled = source.request, self.reading.expressions
        self.kept = [*self._x, *self._z]
        self.regressors = self.factors_of(self.kept)
        self._matrices = {
            key: _named(columns, design.extra_names[key])
            for key, columns in self._plan.matrices.items()
            if key in extra
        }
        others = extra if only_extra else (request.offset, request.exposure, *extra)
        others = [request.multipliers.get(key, key) for key in others if key]
        self._needed = self.regressors + [compiled[t] for t in others if t in compiled]
        self._absorbed = {} if only_extra else self._plan.absorbed
        self._labels = [compiled[t] for texts in self._absorbed.values() for t in texts]
        for columns in self._matrices.values():
            self._needed += self.factors_of(columns)
        names = {*design.x_names, *design.z_names}
        planned = {column.name: column for column in (*self._plan.x, *self._plan.z)}
        self.dropped = [column for name, column in planned.items() if name not in names]
        self._depends: dict[tuple[str, bool], bool] = {}

    @property
    def columns(self) -> list[str]:
        """The frame's columns that it reads."""
        needed = self._needed + self._labels
        return list(dict.fromkeys(name for e in needed for name in e.columns))

    def factors_of(self, columns: Iterable[Column]) -> list[Expression]:
        """Return the factors that some columns are made of, in the formula's order."""
        texts = {text for column in columns for text, _ in column.parts}
        return [e for text, e in self.reading.expressions.items() if text in texts]

    def fitted_inputs(self, expressions: Iterable[Expression]) -> dict[str, pd.Series]:
        """Return the inputs of some factors on the design's rows."""
        return self.reading.inputs.on_rows(expressions, self.design.sample.rows)

    def columns_at(
        self, columns: list[Column], inputs: Mapping[str, pd.Series]
    ) -> FloatArray:
        """Return some columns on the design's rows, computed from other inputs."""
        values = self._evaluate(self.factors_of(columns), inputs)
        return self._plan.fill(columns, values, self.design.period, self.design.n_rows)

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
        if dummies := self.design.dummies:
            used = [dummies[name] for name in self.design.x_names if name in dummies]
            X = np.hstack([X, levels.dummy_columns(used, rows.extra, len(X))])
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
        if self._forecasts and expression.columns == [self.reading.time_name]:
            position[position < 0] = len(fitted.levels) - 1
        if (position < 0).any() and text not in self.reading.request.ids:
            raise _unseen(text, value.levels[position < 0][0], fitted.levels)
        return replace(fitted, codes=np.append(position, -1)[value.codes])

    def warn_of_other_rows(self, expressions: Iterable[Expression]) -> None:
        """Warn of each expression that cannot be computed a row at a time."""
        if self.design.is_condensed:  # such an expression was refused
            return
        for expression in expressions:
            key = expression.text, expression.is_argument
            if key not in self._depends:
                self._depends[key] = depends_on_other_rows(self.reading, expression)
            if self._depends[key]:
                warn(
                    f"{expression.text} depends on other rows, and is computed afresh "
                    "here, not as in the fit. Use center(), scale(), lag(), a summary "
                    "such as x.mean(), or a column."
                )

    def encode(self, frame: frames.Frame) -> tuple[Rows, IntArray]:
        """Return the frame's complete rows, and their positions in it."""
        reading, design = self.reading, self.design
        self.warn_of_other_rows(with_arguments(self._needed))
        layout, history = self._place(frame, self._needed)
        self._warn_of_new_unit_means(layout, len(frame))
        column = cache(partial(self._column, frame, history))
        inputs = Inputs(column, layout, reading.state, reading.means)
        complete = inputs.complete(self._needed + self._labels)[: len(frame)]
        if history is not None and design.is_condensed:
            self._warn_of_lost_history(inputs)
        period = self._fitted_periods(layout, complete)
        absorbed = self._fitted_levels(inputs, complete)
        at = np.flatnonzero(complete)
        unit = np.append(match_labels(design.units, layout.units), -1)[layout.unit[at]]
        if not len(at):
            return Rows(design.X[:0], design.Z[:0], unit), at
        values = self._evaluate(self._needed, inputs.on_rows(self._needed, at))
        extra = {key: _plain(values[key]) for key in self._extra if key in values}
        multipliers = self._plan.multipliers(values)
        extra |= {key: multipliers[key] for key in self._extra if key in multipliers}
        extra |= {key: codes[at] for key, codes in absorbed.items()}
        for key, columns in self._matrices.items():
            extra[key] = self._plan.fill(columns, values, None, len(at))
        if self._forecasts and period is not None:
            extra[AHEAD] = self._steps_ahead(layout, at, period[at])
        offset = None if self._only_extra else self._plan.offset(values)
        period = None if period is None else period[at]
        return self._fill(
            Rows(design.X, design.Z, unit, period, offset, extra), values
        ), at

    def outcomes_of_used_rows(self, frame: frames.Frame) -> FloatArray:
        """Return y where the fit would have used a row of its own frame, or NaN."""
        reading, y = self.reading, np.full(len(frame), np.nan)
        factors = list(reading.expressions.values())
        layout, history = self._place(frame, factors)
        column = cache(partial(self._column, frame, history))
        inputs = Inputs(column, layout, reading.state, reading.means)
        is_used = inputs.complete(factors)[: len(frame)]
        known = np.append(match_labels(self.design.units, layout.units), -1)
        is_used &= known[layout.unit[: len(frame)]] >= 0
        if reading.time_name is not None:
            is_used &= reading.time_column(frame).notna().to_numpy()
        at = np.flatnonzero(is_used)
        for text in reading.request.multipliers.values() if len(at) else ():
            given = inputs.on_rows([weights := reading.expressions[text]], at)
            at = at[one_column(reading.factor(weights, given), text) > 0]
        for factor in factors if len(at) else ():
            value = reading.factor(factor, inputs.on_rows([factor], at))
            if not len(at := at[~value.missing()]):
                return y
        if len(at):
            outcome = reading.expressions[self.design.y_name]
            value = self._like_fitted(outcome, inputs.on_rows([outcome], at))
            y[at] = self.as_outcomes(_plain(value))
        return y

    def as_outcomes(self, values: np.ndarray) -> FloatArray:
        """Return the outcome's numbers, or codes of labels, as the fit has them."""
        levels = getattr(self.reading.values[self.design.y_name], "levels", ())
        if len(levels) > 2:
            return pd.Index(levels).to_numpy(np.float64)[values]
        return values.astype(np.float64)

    def _fitted_levels(
        self, inputs: Inputs, complete: BoolArray
    ) -> dict[str, IntArray]:
        """Return the absorbed terms' codes, and unmark the rows of other levels."""
        reading, found = self.reading, {}
        at = np.flatnonzero(complete)
        given = inputs.on_rows(self._labels, at)
        for key, texts in self._absorbed.items() if len(at) else ():
            factors = []
            for text in texts:
                fitted = reading.labels[text]
                new = reading.label(reading.expressions[text], given)
                position = np.append(match_labels(fitted.levels, new.levels), -1)
                factors.append(replace(fitted, codes=position[new.codes]))
            codes = self.design.extra_names[key].get_indexer(combinations(factors))
            is_unseen = ~np.isin(codes, self.design.extra[key])
            if is_unseen.any():
                warn(
                    f"{is_unseen.sum():,} row(s) have a level of {':'.join(texts)} "
                    "whose effect the fit did not estimate, so they get NaN."
                )
            complete[at[is_unseen]] = False
            found[key] = np.zeros(len(complete), dtype=np.intp)
            found[key][at] = codes
        return found

    def undrawn(self, frame: frames.Frame) -> BoolArray:
        """Mark the rows of fitted units that a resample lacks: they are not new."""
        name = self.reading.unit_name
        if not self.design.sample.is_resample or name not in frame:
            return np.zeros(len(frame), dtype=bool)
        unit, labels = factorize(frame.column(name))
        is_fitted = match_labels(self.reading.layout.units, labels) >= 0
        is_drawn = match_labels(self.design.units, labels) >= 0
        return np.append(is_fitted & ~is_drawn, False)[unit]

    def _place(
        self, frame: frames.Frame, needed: Sequence[Expression]
    ) -> tuple[Layout, History | None]:
        """Lay out the new rows, then the fitted rows that their lags may reach."""
        reading, fitted = self.reading, self.reading.layout
        unit, labels = np.full(len(frame), -1), fitted.units[:0]
        if reading.unit_name in frame:
            unit, labels = factorize(frame.column(reading.unit_name))
        shifts = any(_shifts(s) for e in needed for s in e.inputs.values())
        by_period = self.design.varying_periods or self.design.has_time_effects
        by_period |= "period_mean" in panel_functions(needed)
        if shifts and reading.unit_name not in frame:
            raise frame.unknown(reading.unit_name)
        if fitted.axis is None or fitted.period is None or not (shifts or by_period):
            return Layout(unit, labels), None
        period, old, axis = extend_axis(fitted.axis, reading.time_column(frame))
        layout = Layout(unit, labels, period, axis)
        if not shifts:
            return layout, None
        history = History(layout, fitted, old)
        self._warn_of_ambiguous_lags(frame, history)
        return history.layout, history

    def _column(
        self, frame: frames.Frame, history: History | None, name: str
    ) -> pd.Series:
        """Return a column on the new rows and their history."""
        # A forecast from lag(y) needs no y, and a known unit's unit_mean(x) no x.
        is_needed = name in frame or (name, 0) in _reads(self._needed + self._labels)
        new = frame.column(name) if is_needed else None
        fitted = self.reading.namespace.column(name)
        if history is not None:
            new = history.column(new, fitted)
        elif new is None:
            new = pd.Series(np.full(len(frame), np.nan))
        return self.in_fitted_order(fitted, new)

    def in_fitted_order(self, fitted: pd.Series, new: pd.Series) -> pd.Series:
        """Give new labels the declared order, where ``a > "low"`` needs it."""
        if not (frames.is_categorical(fitted) and fitted.cat.ordered):
            return new
        name, levels = str(fitted.name), fitted.cat.categories
        ranking = [e for e in with_arguments(self._needed) if e.ranks]
        read = [s.name for e in with_arguments(ranking) for s in e.inputs.values()]
        if name not in read:
            return new
        codes = levels.get_indexer(np.asarray(new))
        if len(unseen := new[new.notna() & (codes < 0)]):
            raise _unseen(name, unseen.iloc[0], levels)
        return pd.Series(
            pd.Categorical.from_codes(codes, dtype=fitted.dtype), name=name
        )

    def _warn_of_ambiguous_lags(self, frame: frames.Frame, history: History) -> None:
        for name, periods in dict.fromkeys(_reads(self._needed)):
            is_given = periods and name in frame
            if is_given and history.is_ambiguous(frame.column(name), periods):
                warn(
                    f"Rows for one unit and period differ in {name!r}, so other "
                    "periods take its lag from the fitted frame, as they would alone. "
                    "To follow a scenario over time, predict each in a call of its own."
                )
                return

    def _warn_of_lost_history(self, inputs: Inputs) -> None:
        """Warn if no row of a frame has a lag that the fitted rows might have given."""
        for name, gaps in inputs.gaps(self._needed).items():
            if name not in self.reading.namespace.frame and gaps.all():
                warn(
                    f"{name} is missing in every row, so they get NaN. A model of a "
                    "Dask frame holds no rows to take it from: add the earlier periods."
                )

    def _warn_of_new_unit_means(self, layout: Layout, n_rows: int) -> None:
        inputs = (s for e in with_arguments(self._needed) for s in e.inputs.values())
        mean = next((s.name for s in inputs if s.function == "unit_mean"), None)
        if mean is None:
            return
        counts = np.bincount(layout.unit[:n_rows] + 1, minlength=len(layout.units) + 1)
        is_new = match_labels(self.reading.layout.units, layout.units) < 0
        if (counts[1:][is_new] > 1).any():
            warn(
                f"For a new unit, {mean} depends on its other rows: it is their mean. "
                "Give all its periods together, and each scenario an id of its own."
            )

    def _steps_ahead(
        self, layout: Layout, at: IntArray, period: IntArray
    ) -> FloatArray:
        """Return how far some rows lie past the fitted `period` that they have."""
        axis, fitted = layout.axis, self.reading.layout.axis
        assert axis is not None and fitted is not None and layout.period is not None
        known = axis.moments.get_indexer(fitted.moments[self._plan.used_periods])
        ticks = np.arange(len(axis.labels)) if axis.ticks is None else axis.ticks
        return (ticks[layout.period[at]] - ticks[known[period]]) / axis.stride

    def _fitted_periods(self, layout: Layout, complete: np.ndarray) -> IntArray | None:
        """Return the design's period codes, and mark rows that need one and lack it."""
        fitted = self.reading.layout.axis
        if layout.axis is None or layout.period is None or fitted is None:
            return None
        known = fitted.moments[self._plan.used_periods]
        given = layout.period[: len(complete)]
        method = "ffill" if self._forecasts else None
        period = np.append(known.get_indexer(layout.axis.moments, method), -1)[given]
        if self.design.varying_periods or self.design.has_time_effects:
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
    return source.function not in MEANS or any(map(_shifts, inner))


def _reads(
    expressions: Iterable[Expression], lag: int = 0
) -> Iterator[tuple[str, int]]:
    """Yield each column outside a mean, with how many periods back it is read."""
    for source in (s for e in expressions for s in e.inputs.values()):
        if source.argument is None:
            yield source.name, lag
        k = source.periods
        steps = {"lag": [k], "lead": [-k], "diff": [0, k]}.get(
            source.function or "", []
        )
        for step in steps:
            assert source.argument is not None
            yield from _reads([source.argument], lag + step)


def _plain(value: Values) -> np.ndarray:
    return value.codes if isinstance(value, Categories) else value.values


def _unseen(text: str, label: object, levels: pd.Index) -> PanelDataError:
    shown = ", ".join(map(str, levels[:8])) + (", ..." if len(levels) > 8 else "")
    return PanelDataError(
        f"{text} holds {label}, a category that the fit did not see (it saw {shown}). "
        "Recode or drop those rows."
    )
