"""What every class says of separation and of nearly collinear columns."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from grouppanel._typing import BoolArray
from grouppanel.base.describe import listed
from grouppanel.families.separation import Separation
from grouppanel.panel import aligning
from grouppanel.panel.conditioning import near_dependences
from grouppanel.panel.design import Design
from grouppanel.panel.labels import factorize


def _candidates(design: Design) -> Iterator[pd.Series]:
    """Yield the variables whose levels could be at fault, on the design's rows."""
    if design.periods is not None and (
        design.varying_periods or design.has_time_effects
    ):
        yield pd.Series(design.periods[design.period], name=design.periods.name)
    if design.source is not None:
        for name in design.source.data:
            if name not in (design.y_name, design.units.name):
                yield aligning.named_column(design, name)


def _levels_at_fault(design: Design, rows: BoolArray) -> list[str]:
    """Name the levels that make up the marked rows, if some do."""
    found, left = [], rows.copy()
    for column in _candidates(design):
        codes, labels = factorize(column)
        if len(labels) > max(design.n_rows // 2, 2):  # a continuous variable
            continue
        outside = np.bincount(codes[~rows] + 1, minlength=len(labels) + 1)[1:]
        inside = np.bincount(codes[left] + 1, minlength=len(labels) + 1)[1:]
        levels = np.flatnonzero((outside == 0) & (inside > 0))
        if 0 < len(levels) < len(labels):
            found.append(f"{column.name} is {listed(labels[levels])}")
            left &= ~np.isin(codes, levels)
    return [] if left.any() else found


def separation_warnings(design: Design, found: Separation | None) -> Iterator[str]:
    """Yield a warning that names the levels and the coefficients."""
    if found is None:
        return
    levels = _levels_at_fault(design, found.rows)
    where = f", where {' or '.join(levels)}" if levels else ""
    absorbed = design.x_names[len(design.x_names) - design.n_absorbed :]
    names = dict.fromkeys(
        n.partition("[")[0] if n in absorbed else n for n in found.names
    )
    yield (
        f"Separation: {design.y_name} is predicted perfectly in {found.rows.sum():,} "
        f"row(s){where}, so these coefficients are infinite: {listed(names)}. Any "
        "finite estimate or error of theirs means nothing. Drop those rows, or leave "
        "the terms out."
    )


def collinearity_notes(design: Design) -> Iterator[str]:
    """Yield a note of the columns that others nearly span."""
    names = design.z_names + design.x_names
    found = {names[each.column]: each.own_share for each in near_dependences(design)}
    if shown := [name for name in found if name not in design.unit_terms]:
        yield (
            f"Nearly collinear with other terms: {listed(shown)}, with variance "
            f"inflation up to {min(found[name] for name in shown) ** -2:.0e}. For "
            "powers and products, centre the variables first."
        )
