"""Build a design from arrays, through the same checks as a formula."""

from typing import Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel.panel import foreign, frames
from grouppanel.panel.build import build_design
from grouppanel.panel.design import Design
from grouppanel.panel.terms import INTERCEPT

_SINGLE_COLUMNS = ("endog", "entity", "firm")


def design_from_arrays(
    endog: Any,
    exog: Any,
    exog_varying: Any,
    entity: Any,
    time: Any = None,
    *,
    matrices: dict[str, Any] | None = None,
    firm: Any = None,
    **options: Any,
) -> Design:
    """Return the design of arrays whose rows line up. Nothing is added to them.

    `matrices` holds further arrays by key, and `firm` a second unit with an intercept
    of its own. `options` are those of `build_design`.
    """
    given = {"endog": endog, "exog": exog, "exog_varying": exog_varying}
    given |= {"entity": entity, **(matrices or {})}
    given |= {} if firm is None else {"firm": firm}
    n_rows = len(_table(endog, "endog", None))
    tables = {role: _table(values, role, n_rows) for role, values in given.items()}
    for role in _SINGLE_COLUMNS:
        if role in tables and tables[role].shape[1] != 1:
            raise PanelDataError(
                f"{role} must be one column, not {tables[role].shape}."
            )
    labelled = [v for v in given.values() if isinstance(v, pd.Series | pd.DataFrame)]
    if any(not values.index.equals(labelled[0].index) for values in labelled):
        raise PanelDataError(
            "endog, exog, exog_varying and entity have different indexes. Align them "
            "first, or pass NumPy arrays."
        )
    data: dict[str, pd.Series] = {}
    names = {role: _add_columns(data, table, role) for role, table in tables.items()}
    frame = pd.DataFrame(data, copy=False)
    if labelled:
        frame = frame.set_axis(
            labelled[0].index.set_names([None] * labelled[0].index.nlevels)
        )
    terms = {role: _terms(names[role]) for role in names}
    formula = (
        f"`{names['endog'][0]}` ~ {terms['exog']} "
        f"+ ({terms['exog_varying']} | `{names['entity'][0]}`)"
    )
    if firm is not None:
        formula += f" + (1 | `{names['firm'][0]}`)"
        options |= {"ids": names["firm"], "second_unit": True}
    extra = {key: terms[key] for key in matrices or {}}
    return build_design(formula, frame, time=time, matrices=extra, **options)


def _table(values: Any, role: str, n_rows: int | None) -> pd.DataFrame:
    if values is None and n_rows is not None:
        return pd.DataFrame(index=range(n_rows))
    if foreign.is_frame(values):  # its columns are numbered, as an array's are
        values = foreign.as_frame(values)
        values.columns = range(values.shape[1])
    values = foreign.as_array(values)
    if isinstance(values, str) or np.ndim(values) not in (1, 2):
        raise PanelDataError(
            f"{role} must be a vector or a matrix. To fit a formula, call "
            "from_formula(formula, data)."
        )
    if n_rows is not None and len(values) != n_rows:
        raise PanelDataError(
            f"{role} has {len(values):,} rows, but endog has {n_rows:,}."
        )
    return pd.DataFrame(values, copy=True)


def _add_columns(
    data: dict[str, pd.Series], table: pd.DataFrame, role: str
) -> list[str]:
    """Add a table's columns to `data`; return their names. Ones are the intercept."""
    stem = {"endog": "y", "exog": "x", "exog_varying": "z"}.get(role, role)
    single = role in _SINGLE_COLUMNS
    names = []
    for j, label in enumerate(table.columns):
        named = isinstance(label, str) and label and "`" not in label
        name = label if named else stem if single else f"{stem}{j + 1}"
        column = frames.normalise(table.iloc[:, j], name)
        if not single and frames.is_number(column) and (column == 1).all():
            names.append(INTERCEPT)
            continue
        twins = [n for n in data if n not in names and data[n].equals(column)]
        if not named and not single and twins:
            name = twins[-1]  # the same regressor, outside the bar and inside it
        elif name in data and not data[name].equals(column):
            raise PanelDataError(
                f"Two different columns are named {name!r}. Rename one."
            )
        data.setdefault(name, column)
        names.append(name)
    return names


def _terms(names: list[str]) -> str:
    lead = "1" if INTERCEPT in names else "0"
    return " + ".join([lead, *(f"`{name}`" for name in names if name != INTERCEPT)])
