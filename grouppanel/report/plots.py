"""Figures of any fit: its units, its marginal effects, and it beside other fits."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grouppanel.report import marks
from grouppanel.report.canvas import (
    Canvas,
    counted,
    label_axes,
    line_height,
    name_ticks,
    short_names,
    sparse_ticks,
    text_width,
    whole_ticks,
)
from grouppanel.report.marks import Intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMED_UNITS = 50
_TALLEST = 60.0  # inches


def _canvas_of_rows(
    ax: Any, n_panels: int, rows: Sequence[str], n_series: int = 1, spacing: float = 1.5
) -> Canvas:
    """Return panels with room for the names of the `rows`, and for their series."""
    each = line_height() * max(spacing, 0.7 * n_series + 0.6 * (n_series > 1))
    height, margin = min(1.3 + each * len(rows), _TALLEST), text_width(rows)
    n_columns = 3 if margin < 0.6 else 2
    return Canvas(ax, n_panels, height=height, n_columns=n_columns, margin=margin)


def caterpillar(
    values: pd.DataFrame, half_widths: pd.DataFrame | None, level: str, ax: Any
) -> "Figure":
    """Draw one panel a term: the units in order of their coefficient."""
    n_units, n_terms = values.shape
    names = short_names(values.index, 24) if n_units <= _MOST_NAMED_UNITS else None
    canvas = (
        Canvas(ax, n_terms)
        if names is None
        else _canvas_of_rows(ax, n_terms, names, spacing=1.0)
    )
    interval = "" if half_widths is None else f", {level} interval"
    for panel, term in zip(canvas.panels, values.columns, strict=True):
        column = values[term].to_numpy(np.float64)
        column = np.where(np.isfinite(column), column, np.nan)
        half = np.nan if half_widths is None else half_widths[term].to_numpy()
        order = np.argsort(column, kind="stable")[: np.isfinite(column).sum()]
        found = Intervals(column, column - half, column + half).at(order)
        ranks = np.arange(1, len(order) + 1)
        why = "" if half_widths is None else "No interval: there is no standard error"
        marks.caterpillar(canvas, panel, ranks, found, why, upright=False)
        sparse_ticks(panel)
        if n_lost := n_units - len(order):
            canvas.note(
                f"{term} is infinite or not identified, and left "
                f"out, for {counted(n_lost, 'units')}."
            )
        if names is None:
            whole_ticks(panel.yaxis)
        else:
            panel.set_ylim(0.4, max(len(order), 1) + 0.6)
            name_ticks(panel.yaxis, ranks, [names[i] for i in order])
        label_axes(panel, x=f"Coefficient{interval}", title=term)
        marks.mark_zero(panel, vertical=True)
    if names is None:
        for panel in canvas.left_panels:
            label_axes(panel, y=f"Units ({values.index.name}), by rank")
    return canvas.finished()


def margins(
    effects: dict[str, Intervals],
    points: pd.Index,
    sizes: pd.Series | None,
    what: str,
    level: str,
    ax: Any,
) -> "Figure":
    """Draw one panel a variable, of (points, cells) effects; `sizes` has the cells."""
    if sizes is not None and sizes.index.dtype.kind in "iufb":  # bare numbers
        sizes = sizes.set_axis(f"{sizes.index.name} " + sizes.index.astype(str))
    if points.dtype.kind != "f":
        return _margins_at_levels(
            effects, points, sizes, f"{what}, {level} interval", ax
        )
    order = np.argsort(points)
    is_tall = sizes is not None and len(sizes) > marks.FEW
    n_columns = 3 if sizes is None else 1
    height = 4.6 if is_tall else None
    canvas = Canvas(ax, len(effects), height=height, n_columns=n_columns)
    for panel, (name, found) in zip(canvas.panels, effects.items(), strict=True):
        marks.curves(canvas, panel, points[order], found.at(order), sizes, level)
        by = "" if sizes is None else f", by {sizes.index.name}"
        label_axes(panel, x=str(points.name), title=f"Effect of {name}{by}")
        marks.mark_zero(panel)
    for panel in canvas.left_panels:
        label_axes(panel, y=what)
    return canvas.finished()


def _margins_at_levels(
    effects: dict[str, Intervals],
    levels: pd.Index,
    sizes: pd.Series | None,
    what: str,
    ax: Any,
) -> "Figure":
    rows, series, shown = short_names(levels), None, np.arange(1)
    if sizes is not None:
        shown = np.sort(np.argsort(-sizes.to_numpy(), kind="stable")[:20])
        series = [str(cell) for cell in sizes.index[shown]]
    canvas = _canvas_of_rows(ax, len(effects), rows, len(shown))
    if sizes is not None and len(shown) < len(sizes):
        canvas.note(f"The {len(shown)} largest of {len(sizes):,} are drawn.")
    for panel, (name, found) in zip(canvas.panels, effects.items(), strict=True):
        marks.dots(canvas, panel, found.at(np.s_[:, shown]), rows, series)
        label_axes(
            panel, x=what, title=f"Effect of {name}, at each value of {levels.name}"
        )
    return canvas.finished()


def comparison(
    found: Intervals,
    terms: Sequence[str],
    fits: Sequence[str],
    level: str,
    same_scale: bool,
    ax: Any,
) -> "Figure":
    """Draw (terms, fits) estimates: in one panel, or in one for each term."""
    what = f"Estimate, {level} interval"
    if same_scale:
        rows = short_names(terms)
        canvas = _canvas_of_rows(ax, 1, rows, len(fits))
        marks.dots(canvas, canvas.panel, found, rows, fits)
        label_axes(canvas.panel, x=what)
    else:
        rows = short_names(fits)
        canvas = _canvas_of_rows(ax, len(terms), rows)
        for i, panel in enumerate(canvas.panels):
            marks.dots(canvas, panel, found.at(np.s_[i, :, None]), rows)
            label_axes(panel, x=what, title=terms[i])
            if canvas.is_new and panel not in canvas.left_panels:
                panel.tick_params(labelleft=False)
    if np.isinf(found.values).any():
        canvas.note("Infinite estimates are left out.")
    return canvas.finished()
