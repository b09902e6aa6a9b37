"""Checks of a formula that need its data: what was read may not be what was meant."""

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, warn
from grouppanel.panel.dependence import depends_on_other_rows, with_arguments
from grouppanel.panel.factors import Numbers, Values
from grouppanel.panel.formula import ENTITY_EFFECTS, TIME_EFFECTS
from grouppanel.panel.reading import Reading


def check_reading(reading: Reading) -> None:
    """Raise or warn where the formula would fit something other than it says."""
    check_excluded(reading)
    _check_other_frames(reading)
    warn_of_ratios(reading)


def warn_of_ratios(reading: Reading) -> None:
    """Warn of ``a / b`` between continuous factors."""
    for typed, factors in reading.formula.ratios.items():
        if all(_is_continuous(reading.values.get(factor.text)) for factor in factors):
            warn(
                f"In a formula a / b is a + a:b, so {typed} is not a ratio. For that "
                f"write I({typed}); to keep these terms, write them out."
            )


def _is_continuous(value: Values | None) -> bool:
    if not isinstance(value, Numbers) or value.suffixes is not None:
        return False
    return len(np.unique(value.values)) > 2


def check_excluded(reading: Reading) -> None:
    """Refuse a misspelt name in ``. - name``, which leaves the column in."""
    frame = reading.namespace.frame
    for factor in sorted(reading.formula.excluded):
        is_term = factor.text in (*reading.expressions, ENTITY_EFFECTS, TIME_EFFECTS)
        if not (is_term or factor.text in frame):
            raise frame.unknown(factor.text)


def _check_other_frames(reading: Reading) -> None:
    """Refuse ``I(x * df.z)`` once the rows are no longer in the order of ``df``."""
    frame = reading.namespace.frame
    if reading.rows is None and frame.index.equals(pd.RangeIndex(len(frame))):
        return
    for expression in with_arguments(reading.expressions.values()):
        for name, value in expression.names.items():
            if isinstance(value, pd.DataFrame) and depends_on_other_rows(
                reading, expression
            ):
                raise PanelDataError(
                    f"{expression.text} reads rows of the frame {name}, which do not "
                    "line up with the sorted, complete rows of the fit. Write a "
                    "column's name alone, without its frame's."
                )
