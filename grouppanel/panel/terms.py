"""Plan the columns that a list of terms expands to, and fill them in."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from formulaic import model_matrix

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray
from grouppanel.panel.factors import Categories, Numbers, Values
from grouppanel.panel.formula import Term
from grouppanel.panel.limits import MAX_COLUMNS, check_size

INTERCEPT = "Intercept"

# A factor's text, and which column of it: an index into a numeric factor, or the value
# that each level of a categorical one takes.
_Part = tuple[str, int | FloatArray | None]


@dataclass(frozen=True)
class Column:
    """One column of a design: `scale` times the product of its parts."""

    name: str
    parts: tuple[_Part, ...] = ()
    scale: float = 1.0


def plan_columns(terms: Sequence[Term], values: Mapping[str, Values]) -> list[Column]:
    """Return the columns of `terms`, named and ordered as formulaic does."""
    products = _products(terms, values)
    widths = [
        math.prod(_width(values[text], reduced) for text, reduced in factors)
        for factors, _ in products
    ]
    if sum(widths) > MAX_COLUMNS:
        widest = ":".join(text for text, _ in products[np.argmax(widths)][0])
        check_size(
            "Columns in the design",
            sum(widths),
            MAX_COLUMNS,
            f"{widest} alone makes {max(widths):,}. If it is meant as a number, "
            "convert it; for one effect a unit, write EntityEffects.",
        )
    columns = []
    for factors, scale in products:
        choices = [_choices(text, values[text], reduced) for text, reduced in factors]
        for backwards in itertools.product(*reversed(choices)):
            chosen = backwards[::-1]
            name = ":".join(name for name, _ in chosen) or INTERCEPT
            columns.append(Column(name, tuple(part for _, part in chosen), scale))
    return columns


def _products(
    terms: Sequence[Term], values: Mapping[str, Values]
) -> list[tuple[list[tuple[str, bool]], float]]:
    """Return each product's factors, with whether each loses a level, and its scale."""
    texts = list(dict.fromkeys(f.text for term in terms for f in term.factors))
    if not any(isinstance(values[text], Categories) for text in texts):
        return [([(f.text, False) for f in t.factors], t.scale) for t in terms]
    # formulaic decides which factors lose a level, on a two-row stand-in for the data.
    alias = {text: f"f{i}" for i, text in enumerate(texts)}
    stand_in = pd.DataFrame(
        {
            alias[text]: pd.Categorical(["a", "b"])
            if isinstance(values[text], Categories)
            else [0.0, 1.0]
            for text in texts
        }
    )
    listed = [":".join(alias[f.text] for f in term.factors) or "1" for term in terms]
    structure = model_matrix(listed, stand_in, context={}).model_spec.structure
    return [
        ([(texts[int(f.factor.expr[1:])], f.reduced) for f in part.factors], term.scale)
        for term, encoded in zip(terms, structure, strict=True)
        for part in encoded.scoped_terms
    ]


def _width(value: Values, reduced: bool) -> int:
    if isinstance(value, Categories):
        return len(value.levels) - reduced
    return len(value.suffixes or "1")


def _choices(text: str, value: Values, reduced: bool) -> list[tuple[str, _Part]]:
    if isinstance(value, Numbers):
        if value.suffixes is None:
            return [(text, (text, None))]
        return [(text + suffix, (text, j)) for j, suffix in enumerate(value.suffixes)]
    levels = list(value.levels)
    if reduced and len(levels) == 1:  # a zero column, to be reported as dropped
        return [(f"{text}[{levels[0]}]", (text, np.zeros(1)))]
    try:
        coding = value.contrasts.get_coding_matrix(levels, reduced_rank=reduced)
    except (ValueError, TypeError) as error:
        raise PanelDataError(f"{text} cannot be coded: {error}") from None
    template = value.contrasts.get_factor_format(levels, reduced_rank=reduced)
    matrix = coding.to_numpy(np.float64)
    return [
        (template.format(name=text, field=field), (text, matrix[:, j]))
        for j, field in enumerate(coding.columns)
    ]


def fill_columns(
    columns: Sequence[Column], values: Mapping[str, Values], n_rows: int
) -> FloatArray:
    """Return the columns as a Fortran-ordered matrix."""
    matrix = np.empty((n_rows, len(columns)), order="F")
    for out, column in zip(matrix.T, columns, strict=True):
        pieces = (_piece(values[text], which) for text, which in column.parts)
        np.multiply(next(pieces, 1.0), column.scale, out=out)
        for piece in pieces:
            out *= piece
    return matrix


def _piece(value: Values, which: int | FloatArray | None) -> FloatArray:
    if isinstance(value, Categories):
        assert isinstance(which, np.ndarray)
        return np.append(which, np.nan)[value.codes]
    return value.values[:, which] if isinstance(which, int) else value.values
