"""Find the coefficient equations (3) of Nocera (2017) among the columns of X.

A column belongs to the equation of a varying term if it is that term times something
constant within units. The test is on the numbers, so a product made by hand counts.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.panel import aligning, frames, within
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT

_FIRST_LOOK = 64  # units, which rule out most columns without a pass over the rest
_SINGLE_PRECISION = 1e-6  # of a column's spread: Stata stores products as floats


@dataclass(frozen=True)
class Characteristic:
    """Column `column` of X is column `term` of Z times `values`, one for each unit."""

    term: int
    column: int
    name: str
    values: FloatArray


def _multiples(x: FloatArray, z: FloatArray, starts: np.ndarray) -> FloatArray | None:
    """Return each unit's f with x = f z (NaN where z is all zero), or None."""
    x, z = x[: starts[-1]], z[: starts[-1]]
    squares = within.unit_sums(z * z, starts)
    ratios = within.unit_sums(z * x, starts) / np.where(squares > 0, squares, 1.0)
    misses = np.abs(x - np.repeat(ratios, np.diff(starts)) * z)
    if np.any(misses > _SINGLE_PRECISION * x.std() + 1e-12 * np.abs(x)):
        return None
    return np.where(squares > 0, ratios, np.nan)


def _other_factors(column: str, term: str) -> str:
    """Return "f" for the column "x:f" of the term "x"."""
    left = column.split(":")
    for factor in term.split(":"):
        if factor not in left:
            return column
        left.remove(factor)
    return ":".join(left) or column


def _find(design: Design, column: int) -> Characteristic | None:
    x, name = design.X[:, column], design.x_names[column]
    if name in design.z_names:
        ones = np.ones(design.n_units)
        return Characteristic(design.z_names.index(name), column, INTERCEPT, ones)
    terms = sorted(enumerate(design.z_names), key=lambda term: term[1] != INTERCEPT)
    for term, term_name in terms:
        z = design.Z[:, term]
        if _multiples(x, z, design.starts[: _FIRST_LOOK + 1]) is None:
            continue
        if (values := _multiples(x, z, design.starts)) is not None:
            return Characteristic(term, column, _other_factors(name, term_name), values)
    return None


def _fill_gaps(design: Design, found: Characteristic) -> None:
    """Recover the characteristic of units whose term is always zero, where possible.

    The product hides it there, but it is usually a column of X or of the data.
    """
    values, known, first = found.values, ~np.isnan(found.values), design.starts[:-1]
    candidates = [np.ones(design.n_units), *design.X[first].T]
    with suppress(PanelDataError):  # the data may have no such column
        if frames.is_number(column := aligning.named_column(design, found.name)):
            candidates.insert(0, frames.as_floats(column)[first])
    if found.name in design.x_names:
        candidates.insert(0, design.X[first, design.x_names.index(found.name)])
    for candidate in candidates:
        if np.allclose(candidate[known], values[known], rtol=_SINGLE_PRECISION, atol=0):
            values[~known] = candidate[~known]
            return


def find_characteristics(design: Design) -> list[Characteristic]:
    """Return the columns of X that belong to the equation of a varying term."""
    shown = range(len(design.x_names) - design.n_absorbed)
    found = [c for column in shown if (c := _find(design, column)) is not None]
    for characteristic in found:
        if np.isnan(characteristic.values).any():
            _fill_gaps(design, characteristic)
    return found
