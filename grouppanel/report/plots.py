"""Figures that the estimators share. Each returns its matplotlib figure."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

from grouppanel._errors import PanelDataError

_MOST_LABELS = 12
_MOST_NAMED_UNITS = 50


def literal(text: object) -> str:
    """Return a name that matplotlib prints as it is."""
    return str(text).replace("$", r"\$")


def new_axes(ax: Any = None, n_panels: int = 1) -> "tuple[Figure, list[Axes]]":
    """Return a figure and one axes a panel: the user's `ax`, or new ones."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) != n_panels:
            raise PanelDataError(
                f"This plot has {n_panels} panel(s), but ax= holds {len(axes)}. Pass "
                "that many axes, or choose the terms to plot."
            )
        return axes[0].figure, axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error

    n_columns = min(n_panels, 2 if n_panels == 4 else 3)
    n_rows = math.ceil(n_panels / n_columns)
    size = (6.4, 4.2) if n_panels == 1 else (3.9 * n_columns, 3.3 * n_rows)
    figure = pyplot.figure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def group_colours(n_groups: int) -> list[Any]:
    """Return one colour a group: distinct for a few groups, a ramp for many."""
    from matplotlib import colormaps

    if n_groups <= 10:
        return [colormaps["tab10"](g) for g in range(n_groups)]
    return list(colormaps["viridis"](np.linspace(0, 0.95, n_groups)))


def whole_ticks(axis: Any) -> None:
    """Put an axis's ticks on whole numbers."""
    from matplotlib.ticker import MaxNLocator

    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _finite(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.where(np.isfinite(frame))


def _mark_zero(ax: "Axes", vertical: bool = False) -> None:
    low, high = ax.get_xlim() if vertical else ax.get_ylim()
    if low < 0 < high:
        (ax.axvline if vertical else ax.axhline)(
            0, color="0.6", linewidth=0.8, zorder=0
        )


def group_coefficients(
    values: pd.DataFrame, limits: pd.DataFrame, level: str, ax: Any
) -> "Figure":
    """Draw one panel a term: each group's coefficient and its interval."""
    figure, axes = new_axes(ax, values.shape[1])
    colours = group_colours(len(values))
    values, limits = _finite(values), _finite(limits)
    for panel, term in zip(axes, values.columns, strict=True):
        low, high = limits.xs(term, level=1).to_numpy().T
        panel.vlines(values.index, low, high, colors=colours)
        panel.scatter(values.index, values[term], c=colours, s=28, zorder=3)
        panel.set(xlabel="Group", title=literal(term), xlim=(-0.5, len(values) - 0.5))
        whole_ticks(panel.xaxis)
        _mark_zero(panel)
    axes[0].set_ylabel(f"Coefficient, {level} interval")
    return figure


def group_paths(
    paths: pd.DataFrame,
    limits: pd.DataFrame,
    periods: pd.Index,
    sizes: pd.Series,
    ax: Any,
) -> "Figure":
    """Draw each group's period effects; with few groups, bands and a legend too."""
    figure, (panel,) = new_axes(ax)
    times = periods.to_timestamp() if isinstance(periods, pd.PeriodIndex) else periods
    if times.dtype.kind not in "iufM":
        times = pd.Index([literal(label) for label in times])
    few, paths, limits = len(paths) <= _MOST_LABELS, _finite(paths), _finite(limits)
    for group, colour in zip(paths.index, group_colours(len(paths)), strict=True):
        label = f"{group} ({sizes[group]:,} units)"
        panel.plot(times, paths.loc[group], "o-", ms=3, color=colour, label=label)
        if few:
            low, high = limits.loc[group].loc[paths.columns].to_numpy().T
            panel.fill_between(times, low, high, color=colour, alpha=0.15, linewidth=0)
    panel.set(xlabel=literal(periods.name), ylabel="Group effect")
    if times.dtype.kind != "M" and times.dtype.kind != "f":
        whole_ticks(panel.xaxis)
    if few:
        panel.legend(
            title="Group", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5)
        )
    return figure


def caterpillar(
    values: pd.DataFrame, half_widths: pd.DataFrame | None, level: str, ax: Any
) -> "Figure":
    """Draw one panel a term: the units in order of their coefficient."""
    figure, axes = new_axes(ax, values.shape[1])
    named, ranks = len(values) <= _MOST_NAMED_UNITS, np.arange(len(values))
    if named and ax is None:
        figure.set_figheight(max(figure.get_figheight(), 1 + 0.14 * len(values)))
    for panel, term in zip(axes, values.columns, strict=True):
        ordered = _finite(values)[term].sort_values()
        many = len(values) > 5000
        if half_widths is not None:
            half = half_widths[term].loc[ordered.index]
            low, high = ordered - half, ordered + half
            panel.hlines(
                ranks,
                low,
                high,
                color="C0",
                alpha=0.6 if named else 0.25,
                linewidth=1,
                rasterized=many,
            )
        panel.plot(
            ordered, ranks, "o", ms=3 if named else 1.2, color="C0", rasterized=many
        )
        interval = "" if half_widths is None else f", {level} interval"
        panel.set(title=literal(term), xlabel=f"Coefficient{interval}")
        if named:
            panel.set_yticks(ranks, map(literal, ordered.index), fontsize="x-small")
        _mark_zero(panel, vertical=True)
    axes[0].set_ylabel(literal(values.index.name) + ("" if named else ", by rank"))
    return figure


def selection(curves: pd.DataFrame, chosen: int, ax: Any) -> "Figure":
    """Draw the criteria against the number of groups, and mark the one chosen.

    An index named, say, "n_classes" counts those instead, and a name for the columns
    stands in for theirs.
    """
    figure, (panel,) = new_axes(ax)
    for name, curve in _finite(curves).sort_index().items():
        panel.plot(curve.index, curve, "o-", ms=4, label=literal(name))
    panel.axvline(chosen, color="0.4", linestyle="--", linewidth=1, label="chosen")
    counted = str(curves.index.name or "groups").removeprefix("n_")
    criteria = curves.columns.name or ", ".join(curves.columns)
    panel.set(xlabel=f"Number of {counted}", ylabel=literal(criteria))
    whole_ticks(panel.xaxis)
    tried = curves.index
    if tried.max() > 2 * len(tried) and tried.min() > 0:  # a search that leaps
        panel.set_xscale("log", base=2)
        panel.xaxis.set_major_formatter("{x:g}")
    panel.legend(frameon=False)
    return figure
