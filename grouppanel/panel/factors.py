"""Evaluate a compiled factor on rows, as numbers or as categories."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import (
    Contrasts,
    CustomContrasts,
    TreatmentContrasts,
)

from grouppanel._errors import Counted, PanelDataError
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel import frames
from grouppanel.panel.expressions import Expression
from grouppanel.panel.functions import FUNCTIONS
from grouppanel.panel.labels import factorize
from grouppanel.panel.summaries import WATCH, Summaries

_LARGEST = 1e140


@dataclass(frozen=True)
class Numbers:
    """A numeric factor: one column, or several with `suffixes`, as from ``poly``."""

    values: FloatArray
    suffixes: tuple[str, ...] | None = None

    def missing(self) -> BoolArray:
        """Mark the rows that have no value."""
        gaps = np.isnan(self.values)
        return gaps if gaps.ndim == 1 else np.logical_or.reduce(gaps, axis=1)


@dataclass(frozen=True)
class Categories:
    """A categorical factor: each row's position in `levels`, or -1."""

    codes: IntArray
    levels: pd.Index
    contrasts: Contrasts = field(default_factory=TreatmentContrasts)

    def missing(self) -> BoolArray:
        """Mark the rows that have no value."""
        return self.codes < 0


Values = Numbers | Categories
# What center(), poly() and the like learnt from the data, by factor and call, and the
# factors' summaries.
TransformState = dict[tuple[str, str], dict[Any, Any]]


def categorical(
    data: Any, contrasts: Any = None, *, levels: Any = None, **unknown: Any
) -> Categories:
    """Stand in for ``C()``: keep codes, and only the levels in use."""
    if unknown or isinstance(contrasts, str | int | float | pd.Series):
        raise ValueError(
            "C() takes one column and a coding. Write C(a, contr.treatment('base')) "
            "for a base level, or C(a):C(b) for two columns."
        )
    codes, found = factorize(frames.normalise(_unwrap(data), "C()"))
    if levels is not None:
        wanted = pd.Index(list(levels))
        position = wanted.get_indexer(found)
        if (position < 0).any():
            raise ValueError(f"{found[position < 0][0]!r} is not among its levels")
        codes, found = np.append(position, -1)[codes], wanted
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = (
            TreatmentContrasts() if contrasts is None else CustomContrasts(contrasts)
        )
    return Categories(codes, found, contrasts)


def calculate(
    expression: Expression, inputs: Mapping[str, pd.Series], state: TransformState
) -> Any:
    """Run the expression on its inputs; return a Series, `Numbers` or `Categories`."""
    columns = {key: inputs[source.name] for key, source in expression.inputs.items()}
    first = next(iter(columns.values()))
    if expression.tree is None:
        return first
    names = {
        key: _bind(value, learnt_by(state, expression, key))
        for key, value in expression.names.items()
    }
    place, failures = place_of_summaries(expression), []
    # Floats first: ints overflow, and True + True is True. But "&" needs booleans,
    # and x.astype(str) may need the ints.
    keeps_order = expression.ranks and not expression.is_legacy
    for convert in (_for_arithmetic, partial(_as_held, keeps_order=keeps_order)):
        summaries = Summaries(state.get(place), len(first))
        try:
            code = compile(expression.tree, "<formula>", "eval")
            with np.errstate(all="ignore"):
                given = {key: convert(column) for key, column in columns.items()}
                result = eval(code, {**names, **given, WATCH: summaries.watch})
            state.setdefault(place, summaries.kept)
            return _as_column(result, expression.text, len(first))
        except PanelDataError:
            raise
        except Exception as error:
            failures.append(error)
    for column in filter(frames.is_categorical, columns.values()):
        frames.refuse_numbers_as_text(column)
    reason = str(failures[0])
    if "truth value" in reason:
        reason = (
            "and, or, not, if, in, max() and a < x < b do not work row by row. Write "
            "(a > 0) & (b > 0), |, ~, np.where, x.isin, np.maximum or x.between."
        )
    raise PanelDataError(
        f"{expression.text} cannot be computed: {reason}"
    ) from failures[0]


def place_of_summaries(expression: Expression) -> tuple[str, str]:
    """Return the key of an expression's summaries in a `TransformState`."""
    # A lag's argument is summarised over all rows, and a factor over those used.
    return (WATCH, expression.text) if expression.is_argument else (expression.text, "")


def is_stateful(function: Any) -> bool:
    """Say whether a function learns from the data, as ``center`` does."""
    return function is not FUNCTIONS["C"] and bool(
        getattr(function, "__is_stateful_transform__", False)
    )


def learnt_by(
    state: TransformState, expression: Expression, key: str
) -> dict[Any, Any]:
    """Return what a call has learnt. center(x) and lag(center(x)) share a mean."""
    shared = state.setdefault((expression.text, key), {})
    if expression.is_argument:  # which keeps it if the factor must learn again
        return state.setdefault((key, expression.text), shared)
    return shared


def _bind(value: Any, state: dict[str, Any]) -> Any:
    if value is FUNCTIONS["C"]:
        return categorical
    return partial(_call_stateful, value, state) if is_stateful(value) else value


def _call_stateful(
    transform: Callable[..., Any], state: dict[str, Any], *args: Any, **options: Any
) -> Any:
    """Keep a missing or infinite row from spoiling what the transform learns."""
    data = np.asarray(_unwrap(args[0]), dtype=np.float64)
    bad = ~np.isfinite(data)
    if data.ndim > 1 or not bad.any() or bad.all():
        return transform(data, *args[1:], _state=state, **options)
    transform(data[~bad], *args[1:], _state=state, **options)
    filled = np.where(bad, data[~bad][0], data)
    result = transform(filled, *args[1:], _state=state, **options)
    held = _unwrap(result)
    for part in held.values() if isinstance(held, dict) else [held]:
        part.T[..., bad] = data[bad]
    return result


def _for_arithmetic(column: pd.Series) -> pd.Series:
    if frames.is_categorical(column):
        return column if column.cat.ordered else _as_held(column)
    if not frames.is_number(column):
        return column
    floats = frames.as_floats(column)
    if column.dtype.kind in "iu" and (np.abs(floats) > 2**53).any():
        return column  # labels, which floats would merge
    return pd.Series(floats, name=column.name, copy=False)


def _as_held(column: pd.Series, keeps_order: bool = False) -> pd.Series:
    if not frames.is_categorical(column):
        return column
    is_ranked = column.cat.ordered and column.cat.categories.dtype.kind == "O"
    if keeps_order and is_ranked:  # as text, its labels would rank by the alphabet
        return column
    return pd.Series(np.asarray(column), name=column.name)


def _unwrap(value: Any) -> Any:
    return value.__wrapped__ if hasattr(value, "__formulaic_metadata__") else value


def _as_column(result: Any, text: str, n_rows: int) -> Any:
    if isinstance(result, Categories):
        return result
    metadata = getattr(result, "__formulaic_metadata__", None)
    result = _unwrap(result)
    if isinstance(result, dict):
        result = pd.DataFrame(
            {key: value for key, value in result.items() if str(key)[:2] != "__"}
        )
    shape = np.shape(result)
    if len(shape) not in (1, 2) or shape[0] != n_rows:
        raise PanelDataError(f"{text} must give one value a row, not shape {shape}.")
    if 0 in shape[1:]:
        raise PanelDataError(f"{text} makes no column. Raise its degree, or remove it.")
    if len(shape) == 1:
        if isinstance(result, pd.Series) and not result.index.is_monotonic_increasing:
            result = result.sort_index()
        return frames.normalise(result, text)
    names = getattr(result, "columns", getattr(metadata, "column_names", None))
    suffixes = tuple(
        f"[{name}]" for name in (range(shape[1]) if names is None else names)
    )
    return Numbers(np.asarray(result, dtype=np.float64), suffixes)


def as_values(result: Any, text: str) -> Values:
    """Return what `calculate` gave as numbers or categories, checked."""
    if isinstance(result, pd.Series):
        if frames.is_categorical(result):
            frames.refuse_numbers_as_text(result)
            return categorical(result)
        if not frames.is_number(result):
            raise PanelDataError(
                f"{text} holds dates, such as {result.iloc[0]}. Write C({text}) for "
                "one effect a date, or make a numeric trend of it."
            )
        result = Numbers(frames.as_floats(result))
    if isinstance(result, Numbers):
        refuse_infinite(result.values, text)
    return result


def refuse_infinite(values: FloatArray, text: str) -> None:
    """Raise if any value is infinite, or so large that its square is."""
    if np.vdot(values, values) < _LARGEST**2:  # one quick pass, for a usual column
        return
    bad = (values > _LARGEST) | (values < -_LARGEST)
    if bad.any():
        cause = " (the log of zero?)" if "log" in text else ""
        fault = f"{text} is infinite or too large in"
        rest = f"such as {values[bad][0]}{cause}. Drop those rows, or set them to NaN."
        raise PanelDataError(Counted.of(fault, bad.sum(), f"row(s), {rest}"))
