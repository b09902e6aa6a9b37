"""Read the user's moments: a formula on the panel, or outside measurements."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, suggestion
from grouppanel._records import record
from grouppanel._typing import BoolArray, FloatArray, IntArray
from grouppanel.panel import aligning, frames
from grouppanel.panel.design import Design, needs_rows
from grouppanel.panel.factors import refuse_infinite
from grouppanel.panel.foreign import is_dask_frame
from grouppanel.panel.formula import Term, parse_terms
from grouppanel.panel.labels import factorize, match_labels
from grouppanel.panel.within import starts_of

NAMED = ("means", "ecdf", "paths")
_KEY = "moments="  # in design.extra, where no column can have this name by accident


@record("gfe.measurements")
class Measurements:
    """The user's variables; unit i has rows ``starts[i]:starts[i + 1]``."""

    values: FloatArray  # NaN is a missing cell
    starts: IntArray
    names: tuple[str, ...]
    outside: bool  # False if the rows are those of the design

    def take(self, rows: IntArray | BoolArray, starts: IntArray) -> Self:
        """Return some of the rows, as units that have new `starts`."""
        return replace(self, values=self.values[rows], starts=starts)


def split_formula(text: str, data: Any) -> tuple[list[str], dict[str, str]]:
    """Return a formula's plain numeric columns, and the matrix that the rest make.

    The plain columns stay out of the design, so that a missing value in one of them
    is a missing cell of that moment, and not a dropped row.
    """
    if is_dask_frame(data):
        raise needs_rows(f"moments={text!r}", "Give measurements by unit.")
    frame = frames.Frame(data)
    if text.isidentifier() and text not in frame and suggestion(text, NAMED):
        raise PanelDataError(
            f"moments={text!r} is neither a column nor one of {NAMED}."
            + suggestion(text, [*NAMED, *frame.columns])
        )
    terms = [term for term in parse_terms(text) if term.factors]
    if not terms:
        raise PanelDataError(f"moments={text!r} has no terms. Write, say, 'y + x'.")

    def is_plain(term: Term) -> bool:
        (name, is_name), *others = term.factors
        is_column = is_name and not others and term.scale == 1 and name in frame
        return is_column and frames.is_number(frame.column(name))

    def text_of(term: Term) -> str:
        parts = [f"`{f.text}`" if f.is_name else f"{{{f.text}}}" for f in term.factors]
        return ":".join(parts if term.scale == 1 else [f"{term.scale:f}", *parts])

    rest = [text_of(term) for term in terms if not is_plain(term)]
    plain = [term.factors[0].text for term in terms if is_plain(term)]
    return plain, {_KEY: " + ".join(["0", *rest])} if rest else {}


def from_design(design: Design, plain: list[str]) -> Measurements:
    """Return the variables of a formula that went through `split_formula`."""
    columns = [_numbers(aligning.named_column(design, name)) for name in plain]
    if _KEY in design.extra:
        columns += list(design.extra[_KEY].T)
    values, names = np.array(columns).T, (*plain, *design.extra_names.get(_KEY, ()))
    return _checked(Measurements(values, design.starts, names, outside=False), design)


def like(moments: Measurements, design: Design) -> Measurements:
    """Return the same variables of another design of the same formula."""
    computed = design.extra_names.get(_KEY, ())
    return from_design(design, [name for name in moments.names if name not in computed])


def from_outside(given: Any, design: Design) -> Measurements:
    """Align a frame with the units; it may have one row a unit, or several."""
    aligning.refuse_values_by_row(design, given, "moments")
    if type(given).__module__.startswith("polars") and hasattr(given, "to_dict"):
        given = pd.DataFrame(given.to_dict(as_series=False))
    if not isinstance(given, pd.DataFrame | pd.Series):
        if np.ndim(given) not in (1, 2) or len(given) != design.n_units:
            raise PanelDataError(
                f"moments= must be one of {NAMED}, a formula, or a frame indexed by "
                f"unit. An array needs a row for each of the {design.n_units:,} units."
            )
        given = pd.DataFrame(given, index=design.units).add_prefix("h")
    frame = frames.Frame(pd.DataFrame(given))
    unit, time = str(design.units.name), getattr(design.periods, "name", None)
    names = [name for name in frame.columns if name not in (unit, time)]
    if not names:
        raise PanelDataError("moments= has no column of measurements.")

    if unit not in frame and frame.index.equals(design.sample.index):
        rows = slice(None) if design.sample.rows is None else design.sample.rows
        owner = np.full(len(frame), -1)
        owner[rows] = design.unit
    else:
        ids = frame.column(unit) if unit in frame else frame.index.get_level_values(0)
        codes, labels = factorize(frames.normalise(ids, "moments"))
        owner = np.append(match_labels(design.units, labels), -1)[codes]
    keys = [factorize(frame.column(time))[0]] if time and time in frame else []
    order = np.lexsort([*keys, owner])
    order = order[owner[order] >= 0]
    values = np.array([_numbers(frame.column(name))[order] for name in names]).T
    starts = starts_of(np.bincount(owner[order], minlength=design.n_units))
    return _checked(Measurements(values, starts, tuple(names), outside=True), design)


def _numbers(column: pd.Series) -> FloatArray:
    if not frames.is_number(column):
        raise PanelDataError(
            f"moments= must hold numbers, but {column.name!r} holds values such as "
            f"{column.dropna().iloc[:1].tolist()}. Convert that column, or drop it."
        )
    values = frames.as_floats(column)
    refuse_infinite(values, str(column.name))
    return values


def _checked(measurements: Measurements, design: Design) -> Measurements:
    seen = np.append(0, np.cumsum(~np.isnan(measurements.values).all(axis=1)))
    blank = np.diff(seen[measurements.starts]) == 0
    if blank.any():
        raise PanelDataError(
            f"moments= has no value for {blank.sum():,} of the {len(blank):,} units, "
            f"such as {design.units.name} {design.units[blank.argmax()]}. Drop those "
            "units from the data; a frame of measurements must be indexed by unit."
        )
    return measurements
