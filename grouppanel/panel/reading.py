"""Apply a request to a frame: compile its factors, choose the rows, evaluate them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import Counted, PanelDataError, check_choice, warn
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel import frames, weighting
from grouppanel.panel.expressions import Expression, Namespace, compile_factor
from grouppanel.panel.factors import (
    Categories,
    Numbers,
    TransformState,
    Values,
    as_values,
    calculate,
)
from grouppanel.panel.formula import Bar, Factor, Term, parse_formula, parse_terms
from grouppanel.panel.inputs import Inputs
from grouppanel.panel.labels import compact, factorize_units
from grouppanel.panel.layout import Layout
from grouppanel.panel.source import Request
from grouppanel.panel.times import TimeAxis, read_time, reads_as_time

_UNNAMED_TIME = "period"


class Reading:
    """One pass of a request over the frame that a model is fitted to.

    Attributes
    ----------
    rows
        The kept rows in (unit, time) order; None if that is all of them, as they are.
    values
        Each factor on those rows, by its text.
    labels
        The factors of ``absorb`` and ``cluster`` on those rows, as labels.
    missing, dropped
        Rows that lack a value, by its name; and rows that a zero removes, by reason.
    """

    def __init__(
        self,
        request: Request,
        frame: frames.Frame,
        scope: Mapping[str, Any],
        *,
        trusted: bool = True,
    ) -> None:
        check_choice("missing", request.missing, ("drop", "raise"))
        self.request = request
        self.namespace = namespace = Namespace(frame, scope, request.is_legacy)
        dotted = [name for name in frame.columns if name != request.time]
        self.formula = parse_formula(
            request.formula,
            dotted,
            one_unit=not request.second_unit,
            is_legacy=request.is_legacy,
        )
        self.unit_name = self.formula.bars[0].unit
        self.time_name = request.time or self._implied_time(frame)
        self.layout = self._place_rows()
        self.bars, self.varying_periods = self._split_off_periods()
        self.matrices = {
            key: parse_terms(text, is_legacy=request.is_legacy)
            for key, text in request.matrices.items()
        }

        self.absorbed = _absorbed_terms(request.absorb)
        self._valued = [factor.text for factor in self._factors()]
        self.expressions = {
            f.text: compile_factor(f, namespace, trusted)
            for f in (*self._factors(), *self._label_factors())
        }
        self.state: TransformState = {}
        self.means: dict[str, pd.Series] = {}
        self.inputs = Inputs(namespace.column, self.layout, self.state, self.means)
        self.missing: dict[str, int] = {}
        self.dropped: dict[str, int] = {}
        self._warn_of_value_labels()
        self._read_rows()

    def _read_rows(self) -> None:
        self.rows = self._complete_rows()
        self.values = self._evaluate()
        self.labels = self._evaluate_labels()

    def used_periods(self) -> tuple[IntArray, IntArray]:
        """Return the kept rows' codes into the periods in use, and those periods."""
        period, axis = self.layout.period, self.layout.axis
        assert period is not None and axis is not None
        if self.rows is None:
            return period, np.arange(len(axis.labels))
        return compact(period[self.rows], len(axis.labels))

    def period_sizes(self, period: IntArray, weights: FloatArray | None) -> np.ndarray:
        """Return the weight of each period in use, given the kept rows' codes."""
        return np.bincount(period, weights)

    def mean_weight(self, text: str) -> float:
        """Return the mean of a factor that gives weights."""
        value = self.values[text]
        assert isinstance(value, Numbers)
        return float(value.values.mean())

    @property
    def n_rows(self) -> int:
        """Number of kept rows."""
        return len(self.layout.unit if self.rows is None else self.rows)

    @property
    def kept_units(self) -> IntArray:
        """Their units' codes."""
        return self.layout.unit if self.rows is None else self.layout.unit[self.rows]

    def time_column(self, frame: frames.Frame) -> pd.Series:
        """Return the times of another frame."""
        assert self.time_name is not None
        if self.time_name not in frame and frame.levels == [self.unit_name, None]:
            return frames.normalise(frame.index.get_level_values(1), self.time_name)
        return frame.column(self.time_name)

    def _implied_time(self, frame: frames.Frame) -> str | None:
        if len(frame.levels) == 2 and self.unit_name in frame.levels:
            other = 1 - frame.levels.index(self.unit_name)
            name = frame.levels[other] or _UNNAMED_TIME
            level = frames.normalise(frame.index.get_level_values(other), name)
            # The other level may be a label, such as the region of a (region, firm).
            if (other == 1 and reads_as_time(level)) or (
                frame.levels[other] and self._could_be_time(name)
            ):
                self.namespace.read.setdefault(name, level)
                return name
        names = self.names_coded_in_bars(frame.columns)
        return next(filter(self._could_be_time, names), None)

    def names_coded_in_bars(self, names: Sequence[str]) -> Iterator[str]:
        """Yield those columns whose ``C(name)`` in a bar may mean a path over time."""
        for bar in self.formula.bars if self.request.code_periods else ():
            for name in names:
                if any(_is_period_term(term, name) for term in bar.terms):
                    yield name

    def _could_be_time(self, name: str) -> bool:
        units = self._read_units()
        try:
            Layout(*units, *self._read_time(name)).sorted_rows()
        except PanelDataError:
            return False
        return True

    def _read_units(self) -> tuple[IntArray, pd.Index]:
        return factorize_units(self.namespace.column(self.unit_name))

    def _read_time(self, name: str, step: Any = None) -> tuple[IntArray, TimeAxis]:
        column = self.namespace.column(name)
        return read_time(column, step, legacy=self.request.is_legacy)

    def _place_rows(self) -> Layout:
        units = self._read_units()
        if self.time_name is not None:
            if self.time_name == self.unit_name:
                raise PanelDataError(
                    f"time={self.time_name!r} is also the unit in the bar. Name the "
                    "time column."
                )
            time = self._read_time(self.time_name, self.request.time_step)
            return Layout(*units, *time)
        if self.formula.time_effects or self.request.time_step is not None:
            user = "TimeEffects" if self.formula.time_effects else "time_step="
            raise PanelDataError(
                f"{user} needs time= with the name of the time column."
            )
        return Layout(*units)

    def _split_off_periods(self) -> tuple[list[Bar], bool]:
        """Take ``C(time)`` out of the bars, with the intercept that it spans."""
        time = self.time_name
        unit_bars = [bar for bar in self.formula.bars if bar.unit == self.unit_name]
        if time is None or not self.request.code_periods:
            return unit_bars, False
        labelled = not frames.is_number(self.namespace.column(time))
        bars, found = [], False
        for bar in unit_bars:
            others = [t for t in bar.terms if not _is_period_term(t, time, labelled)]
            if len(others) < len(bar.terms):
                others, found = [term for term in others if term.factors], True
            bars.append(Bar(tuple(others), bar.unit, bar.diagonal))
        return bars, found

    def _factors(self) -> Iterable[Factor]:
        yield self.formula.outcome
        lists = [
            self.formula.fixed,
            *(b.terms for b in self.bars),
            *self.matrices.values(),
        ]
        yield from (f for terms in lists for term in terms for f in term.factors)
        request = self.request
        others = [*request.columns, *request.ids, *request.multipliers.values()]
        for text in (request.offset, request.exposure, *others):
            if text is not None:
                yield self._as_factor(text)

    def _as_factor(self, text: str) -> Factor:
        return Factor(text, self.namespace.is_column(text) or text.isidentifier())

    def _label_factors(self) -> Iterable[Factor]:
        yield from (factor for term in self.absorbed for factor in term.factors)
        yield from map(self._as_factor, self.request.cluster)

    def _warn_of_value_labels(self) -> None:
        """Warn where numbers that Stata labelled will not act as numbers."""
        for text, expression in self.expressions.items():
            is_label = text in self.request.ids or text not in self._valued
            if text.startswith("C(") or is_label:
                continue
            # Categories that are all numbers do act as such here.
            as_numbers = expression.tree or text == self.formula.outcome.text
            for name in expression.columns:
                column = self.namespace.column(name)
                if frames.has_value_labels(column) and not (
                    as_numbers and column.cat.categories.dtype.kind in "iuf"
                ):
                    warn(
                        f"Column {name!r} is read as {len(column.cat.categories):,} "
                        f"categories, but looks like numbers. {frames.VALUE_LABELS} If "
                        f"categories are meant, write C({name})."
                    )

    def _complete_rows(self) -> IntArray | None:
        layout = self.layout
        gaps = {self.unit_name: layout.unit < 0}
        if self.time_name is not None and layout.period is not None:
            gaps[self.time_name] = layout.period < 0
        rows = layout.sorted_rows()
        if self.request.missing == "raise":  # a lag's first period is not missing data
            self._refuse(gaps | self.inputs.column_gaps(self.expressions.values()))
        gaps |= self.inputs.gaps(self.expressions.values())
        dropped = self._count_dropped(gaps, len(layout.unit))
        if not self.missing:
            return rows
        return np.flatnonzero(~dropped) if rows is None else rows[~dropped[rows]]

    def _refuse(self, gaps: Mapping[str, BoolArray]) -> None:
        for name, mask in gaps.items():
            if mask.any():
                first = self.namespace.frame.index[mask.argmax()]
                rest = (
                    f"row(s), the first at index {first}. Fill or drop them, or pass "
                    "missing='drop'."
                )
                fault = f"Column {name!r} is missing in"
                raise PanelDataError(Counted.of(fault, mask.sum(), rest))

    def _count_dropped(self, gaps: Mapping[str, BoolArray], n_rows: int) -> BoolArray:
        dropped = np.zeros(n_rows, dtype=bool)
        for name, mask in gaps.items():
            count = int(np.count_nonzero(mask & ~dropped))
            if count:
                self.missing[name] = self.missing.get(name, 0) + count
                dropped |= mask
        if dropped.all():
            raise self.no_rows_left()
        return dropped

    def no_rows_left(self, zero: str | None = None) -> Exception:
        """Return the error; `zero` says which weight, if that took the last rows."""
        if zero is not None:
            return PanelDataError(f"{zero} in every complete row.")
        if not self.missing:
            return PanelDataError("The data has no rows.")
        causes = ", ".join(f"{name} in {n:,}" for name, n in self.missing.items())
        shifted = any(name not in self.namespace.read for name in self.missing)
        return PanelDataError(
            f"No rows are left once those with missing values go ({causes}). "
            + (
                "A lag needs rows one step apart: check time= and time_step=."
                if shifted
                else "Fill those columns, or leave them out of the formula."
            )
        )

    def _evaluate(self) -> dict[str, Values]:
        while (values := self._evaluate_or_drop()) is None:
            self.forget(self.state)
        return values

    def forget(self, state: TransformState) -> None:
        """Have center() and the like learn again, from the rows that are left."""
        computed = {t for t, e in self.expressions.items() if e.tree is not None}
        for key in [key for key in state if key[0] in computed]:
            del state[key]

    def _inputs_without_zeros(self) -> dict[str, pd.Series]:
        while True:
            inputs = self.inputs.on_rows(self.expressions.values(), self.rows)
            if not self._drop_zeros(inputs):
                return inputs

    def _evaluate_or_drop(self) -> dict[str, Values] | None:
        """Return the factors; or drop the rows where one is undefined, and None."""
        inputs = self._inputs_without_zeros()
        computed = [t for t, e in self.expressions.items() if e.tree is not None]
        values = {
            text: (self.factor if text in self._valued else self.label)(e, inputs)
            for text, e in self.expressions.items()
            if text in self._valued or text in computed
        }
        undefined = {t: m for t in computed if (m := values[t].missing()).any()}
        if not undefined:
            return values
        for text, mask in undefined.items():
            say = partial(Counted.of, f"{text} is undefined in", mask.sum())
            if self.request.missing == "raise":
                raise PanelDataError(say("row(s). Drop them, or pass missing='drop'."))
            if not self.expressions[text].handles_missing:
                warn(say("row(s), which are dropped."))
        kept = np.flatnonzero(~self._count_dropped(undefined, self.n_rows))
        self.rows = kept if self.rows is None else self.rows[kept]
        return None

    def _drop_zeros(self, inputs: Mapping[str, pd.Series]) -> bool:
        """Drop the rows where a weight is zero; say whether there were any."""
        for key, text in self.request.multipliers.items():
            value = self.factor(self.expressions[text], inputs)
            is_zero = (
                weighting.checked(key, text, value, self.kept_units, self.layout.units)
                == 0
            )
            if is_zero.any():
                reason = f"{key}{text!r} is zero"
                self.dropped[reason] = int(is_zero.sum())
                if is_zero.all():
                    raise self.no_rows_left(reason)
                kept = np.flatnonzero(~is_zero)
                self.rows = kept if self.rows is None else self.rows[kept]
                return True
        return False

    def _evaluate_labels(self) -> dict[str, Categories]:
        needed = [self.expressions[factor.text] for factor in self._label_factors()]
        inputs = self.inputs.on_rows(needed, self.rows)
        return {e.text: self.label(e, inputs) for e in needed}

    def label(
        self, expression: Expression, inputs: Mapping[str, pd.Series]
    ) -> Categories:
        """Evaluate one factor as labels, whatever it holds."""
        result = calculate(expression, inputs, self.state)
        if isinstance(result, Categories):
            return result
        if not isinstance(result, pd.Series):
            raise PanelDataError(f"{expression.text} must be one column of labels.")
        return Categories(*factorize_units(result))

    def factor(self, expression: Expression, inputs: Mapping[str, pd.Series]) -> Values:
        """Evaluate one factor on rows whose inputs are given."""
        if expression.text in self.request.ids:
            return self.label(expression, inputs)
        return as_values(calculate(expression, inputs, self.state), expression.text)


def _absorbed_terms(text: str | None) -> list[Term]:
    if text is None:
        return []
    if "^" in text or "#" in text:
        raise PanelDataError(
            f"In absorb={text!r}, write an interaction with a colon: 'region:year'."
        )
    terms = [term for term in parse_terms(text) if term.factors]
    if not terms:
        raise PanelDataError(f"absorb={text!r} has no terms. Leave it out.")
    return terms


def _is_period_term(term: Term, time: str, labelled: bool = False) -> bool:
    spellings = [f"C({time})", f"C(`{time}`)"]
    if labelled:
        spellings.append(time)
    return len(term.factors) == 1 and term.factors[0].text in spellings
