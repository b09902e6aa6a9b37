"""Figures of a GRE fit: densities, persistence and the objective's path."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from grouppanel.report.canvas import Canvas, label_axes, sparse_ticks, whole_ticks
from grouppanel.report.marks import INK, PALE

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The two curves often coincide, so a thin dark one lies on a broad pale one.
_STYLES: dict[str, dict[str, Any]] = {
    "posterior": {"color": PALE, "linewidth": 2.6},
    "prior": {"color": "0.1", "linewidth": 0.9, "linestyle": "--"},
}


def _averages(canvas: Canvas, panel: "Axes", table: pd.DataFrame) -> None:
    for name, style in _STYLES.items():
        (line,) = panel.plot(table.index, table[name], **style)
        canvas.key(line, f"{name.capitalize()} average")


def densities(tables: dict[str, pd.DataFrame], ax: Any) -> "Figure":
    """Draw the prior- and posterior-averaged density of each term."""
    canvas = Canvas(ax, len(tables))
    for panel, (label, table) in zip(canvas.panels, tables.items(), strict=True):
        _averages(canvas, panel, table)
        panel.set_ylim(0, None)
        sparse_ticks(panel)
        label_axes(panel, x=label, y="Density")
    return canvas.finished()


def persistence(table: pd.DataFrame, ax: Any) -> "Figure":
    """Draw the expected persistence of a shock against its quantile."""
    canvas = Canvas(ax)
    _averages(canvas, canvas.panel, table)
    canvas.panel.set_xlim(0, 1)
    label_axes(canvas.panel, x="Quantile of the persistent shock", y="Persistence")
    return canvas.finished()


def trace(values: pd.Series, ax: Any) -> "Figure":
    """Draw the objective by iteration."""
    canvas = Canvas(ax)
    canvas.panel.plot(values.index, values, marker=".", color=INK)
    canvas.panel.ticklabel_format(axis="y", useOffset=False)
    what = "ELBO" if values.name == "elbo" else "Log-likelihood"
    label_axes(canvas.panel, x="Iteration", y=what)
    whole_ticks(canvas.panel.xaxis)
    return canvas.finished()
