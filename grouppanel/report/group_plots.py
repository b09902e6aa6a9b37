"""Figures of groups: their coefficients, paths, members and number."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray, IntArray
from grouppanel.report import cells, marks
from grouppanel.report.canvas import (
    Canvas,
    counted,
    extent,
    label_axes,
    name_ticks,
    text_width,
    whole_ticks,
)
from grouppanel.report.marks import Intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED = 30  # groups, beyond which they are ranked
_MOST_COLUMNS = 1_000  # of units
# Neighbours differ in lightness and in hatching.
_FILLS = (
    ("#1F4E79", ""),
    ("#F3D9A4", "///"),
    ("#BB5566", ""),
    ("#CFE3F0", "..."),
    ("#5E9C76", "\\\\\\"),
    ("#F2F2F2", ""),
)
_CRITERIA = {
    "loss": "Classification loss",
    "threshold": "Threshold, from the noise",
    "ssr": "Sum of squared residuals",
    "llf": "Log-likelihood",
    "dp": "Dirichlet process criterion",
    "probability": "Posterior probability",
}


def _intervals(values: pd.DataFrame, limits: pd.DataFrame) -> Intervals:
    """Return (terms, groups) arrays, given limits by group and term."""
    low, high = (limits[side].unstack()[values.columns].to_numpy() for side in limits)
    return Intervals(values.to_numpy().T, low.T, high.T)


def coefficients(
    values: pd.DataFrame, limits: pd.DataFrame, sizes: pd.Series, level: str, ax: Any
) -> "Figure":
    """Draw one panel a term: each group's coefficient and its interval."""
    (n_groups, n_terms), found = values.shape, _intervals(values, limits).finite()
    is_ranked, is_stacked = n_groups > _MOST_NAMED, n_groups > 8 and n_terms <= 4
    n_columns = 1 if is_stacked else 2 if n_groups > 8 else 3
    height = 2.6 if is_stacked and n_terms > 1 else None
    canvas = Canvas(ax, n_terms, height=height, n_columns=n_columns)
    why = _why_bare(sizes[found.is_bare.any(axis=0)])
    for j, panel in enumerate(canvas.panels):
        shown, places = found.at(j), np.arange(n_groups)
        if is_ranked:
            order = np.argsort(shown.values, kind="stable")
            shown = shown.at(order[: np.isfinite(shown.values).sum()])
            places = np.arange(1, len(shown.values) + 1)
        marks.caterpillar(canvas, panel, places, shown, why, upright=True)
        if is_ranked:
            whole_ticks(panel.xaxis)
            panel.margins(x=0.01)
            label_axes(panel, x="Groups, by rank of this coefficient")
        else:
            _name_groups(panel, sizes)
        label_axes(panel, title=values.columns[j])
        marks.mark_zero(panel)
    for panel in canvas.left_panels:
        label_axes(panel, y=f"Coefficient, {level} interval")
    if n_lost := np.isnan(found.values).any(axis=0).sum():
        canvas.note(
            "Coefficients that are infinite or not identified are left out, in "
            f"{counted(n_lost, 'groups')}."
        )
    return canvas.finished()


def _why_bare(sizes: pd.Series) -> str:
    """Return what the legend says of the groups that have these sizes."""
    n_lone, reasons = (sizes == 1).sum(), []
    if n_lone:
        one = str(sizes.name).removesuffix("s")
        reasons.append(f"{counted(n_lone, 'groups')} of one {one}")
    if n_others := len(sizes) - n_lone:
        reasons.append(f"{counted(n_others, 'groups')} with no standard error")
    return f"No interval: {' and '.join(reasons)}"


def _name_groups(panel: "Axes", sizes: pd.Series) -> None:
    """Put the groups on the axis, with their sizes if there is room."""
    panel.set_xlim(-0.6, len(sizes) - 0.4)
    names, label = [f"{group}\n({n:,})" for group, n in sizes.items()], "Group"
    if (text_width(names) + 0.06) * (len(sizes) + 0.2) < extent(panel)[0]:
        label += f" ({sizes.name})"
    else:
        names = [str(group) for group in sizes.index]
    name_ticks(panel.xaxis, np.arange(len(sizes)), names)
    label_axes(panel, x=label)


def paths(
    values: pd.DataFrame,
    limits: pd.DataFrame,
    periods: pd.Index,
    sizes: pd.Series,
    level: str,
    ax: Any,
) -> "Figure":
    """Draw each group's period effects."""
    canvas = Canvas(ax, height=4.6 if len(values) > marks.FEW else None)
    times = periods.to_timestamp() if isinstance(periods, pd.PeriodIndex) else periods
    found = _intervals(values, limits)
    named = sizes.set_axis([f"Group {group}" for group in sizes.index])
    marks.curves(canvas, canvas.panel, times, found, named, level, mark_points=True)
    label_axes(canvas.panel, x=str(periods.name), y="Group effect")
    return canvas.finished()


def membership(probabilities: pd.DataFrame, ax: Any) -> "Figure":
    """Draw the units' probabilities, by most probable group and then by leaning."""
    values, canvas = probabilities.to_numpy(), Canvas(ax)
    (n_units, n_groups), panel = values.shape, canvas.panel
    likeliest = values.argmax(axis=1)
    order = np.lexsort([values @ np.arange(n_groups), likeliest])
    edges = np.linspace(0, n_units, min(n_units, _MOST_COLUMNS) + 1).round().astype(int)
    columns = np.add.reduceat(values[order], edges[:-1]) / np.diff(edges)[:, None]
    if n_groups <= len(_FILLS):
        _stack(canvas, edges, columns)
    else:
        box = 0, n_units, -0.5, n_groups - 0.5
        shade(panel, columns.T, box, n_groups, "Probability of the group")
        whole_ticks(panel.yaxis)
        label_axes(panel, y="Group")
    panel.set_xlim(0, n_units)
    if n_groups <= _MOST_NAMED:
        divide(panel.xaxis, likeliest[order])
    else:
        whole_ticks(panel.xaxis)
    label_axes(panel, x=f"{counted(n_units, 'units')}, by most probable group")
    return canvas.finished()


def _stack(canvas: Canvas, edges: IntArray, columns: FloatArray) -> None:
    tops = columns.cumsum(axis=1)
    for group, (top, own) in enumerate(zip(tops.T, columns.T, strict=True)):
        colour, hatch = _FILLS[group]
        area = canvas.panel.stairs(
            top,
            edges,
            baseline=top - own,
            fill=True,
            facecolor=colour,
            hatch=hatch,
            edgecolor="0.35",
            linewidth=0,
        )
        canvas.key(area, f"Group {group}")
    canvas.panel.set_ylim(0, 1)
    canvas.panel.spines[:].set_visible(True)
    label_axes(canvas.panel, y="Probability of each group")


def shade(
    panel: "Axes", chances: FloatArray, box: Any, n_groups: int, label: str
) -> None:
    """Draw probabilities as shades, in the `box` (left, right, bottom, top)."""
    from matplotlib.colors import PowerNorm

    # Among many groups the probabilities are small, so spend more shades on those.
    image = panel.imshow(
        chances,
        norm=PowerNorm(1 if n_groups <= _MOST_NAMED else 0.5, 0, 1),
        cmap="Blues",
        aspect="auto",
        origin="lower",
        extent=box,
        interpolation="none",
    )
    panel.spines[:].set_visible(True)
    panel.figure.colorbar(image, ax=panel, label=label)


def divide(axis: Any, groups: IntArray) -> None:
    """Name the runs of sorted `groups` on an axis, and rule off a few runs."""
    names, first, sizes = np.unique(groups, return_index=True, return_counts=True)
    rule = axis.axes.axvline if axis.axis_name == "x" else axis.axes.axhline
    for edge in first[1:] if len(names) <= _MOST_NAMED else ():
        rule(edge, color="0.2" if len(names) <= 10 else "0.6", linewidth=0.5)
    name_ticks(axis, first + sizes / 2, [str(name) for name in names])
    axis.set_tick_params(length=0)


def selection(curves: pd.DataFrame, chosen: int, ax: Any) -> "Figure":
    """Draw the criteria against the number of groups, and mark the one chosen.

    An index named, say, "n_classes" counts those instead, and a name for the columns
    stands in for theirs: each is then a moment, whose curve ends at its own choice.
    """
    canvas, curves = Canvas(ax), curves.where(np.isfinite(curves)).sort_index()
    panel, names = canvas.panel, [_criterion(name) for name in curves.columns]
    for i, name in enumerate(cells.abbreviated(names, 40)):
        style = marks.series_style(i)
        if curves.columns[i] == "threshold" and len(curves) > 1:
            style["marker"] = ""
        (line,) = panel.plot(curves.index, curves.iloc[:, i], **style)
        if len(names) > 1:
            canvas.key(line, name)
    things = str(curves.index.name or "groups").removeprefix("n_")
    rule = panel.axvline(chosen, color="0.3", linestyle=":", linewidth=1.2)
    canvas.key(rule, f"Chosen: {'up to ' if curves.columns.name else ''}{chosen:,}")
    if len(curves) == 1:
        canvas.note(f"No other number of {things} was tried.")
        panel.set_xlim(chosen - 1, chosen + 1)
    tried, values = curves.index, curves.to_numpy(np.float64)
    what = _criterion(curves.columns.name or curves.columns[0])
    if list(curves.columns) == ["icl", "bic"]:
        what = "Information criterion"
    x_label = f"Number of {things}"
    if tried.max() > max(2 * len(tried), 16) and len(tried) > 1:  # a search that leaps
        panel.set_xscale("log")
        plain_log_ticks(panel.xaxis)
        x_label += " (log scale)"
    elif len(tried) == 1:
        panel.set_xticks(tried)
    else:
        whole_ticks(panel.xaxis)
    if what == _CRITERIA["probability"]:
        panel.set_ylim(0, None)
    elif (values[~np.isnan(values)] > 0).all() and (
        np.nanmax(values, initial=0) > 20 * np.nanmin(values, initial=np.inf)
    ):
        panel.set_yscale("log")
        plain_log_ticks(panel.yaxis)
        what += " (log scale)"
    else:
        panel.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 9))
    label_axes(panel, x=x_label, y=what)
    return canvas.finished()


def _criterion(name: Any) -> str:
    if name.startswith("loss["):  # of one moment
        return name.removeprefix("loss[").removesuffix("]")
    return _CRITERIA.get(name, name.upper())


def plain_log_ticks(axis: Any) -> None:
    """Write a logarithmic axis in ordinary numbers, as many as its range allows."""
    from matplotlib.ticker import LogLocator, NullLocator

    low, high = axis.get_view_interval()
    steps = [1, 2, 5] if high > 8 * low else [1, 1.5, 2, 3, 5, 7]
    axis.set_major_locator(LogLocator(subs=[1] if high > 2_000 * low else steps))
    axis.set_major_formatter("{x:,g}")
    axis.set_minor_locator(NullLocator())
