"""The figures of a quasi-Bayesian fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray, IntArray
from grouppanel.report.plots import group_colours, literal, new_axes, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def coclustering(together: FloatArray, groups: IntArray, ax: Any) -> "Figure":
    """Draw the matrix for units that are sorted by their `groups`."""
    figure, (panel,) = new_axes(ax)
    image = panel.imshow(
        together, vmin=0, vmax=1, cmap="Blues", interpolation="nearest"
    )
    names, first, sizes = np.unique(groups, return_index=True, return_counts=True)
    for edge in first[1:] - 0.5:
        panel.axhline(edge, color="0.2", linewidth=0.6)
        panel.axvline(edge, color="0.2", linewidth=0.6)
    for axis in panel.xaxis, panel.yaxis:
        axis.set_ticks(first + (sizes - 1) / 2, [str(name) for name in names])
        axis.set_label_text("Units, by most probable group")
    panel.tick_params(length=0)
    panel.spines[:].set_visible(True)
    figure.colorbar(image, ax=panel, label="Probability of sharing a group")
    return figure


def traces(panels: dict[str, FloatArray], ax: Any) -> "Figure":
    """Draw (chains, draws) or (chains, draws, G) values, chain after chain."""
    figure, axes = new_axes(ax, len(panels))
    for panel, (name, values) in zip(axes, panels.items(), strict=True):
        n_chains, n_draws = values.shape[:2]
        lines = values.reshape(n_chains * n_draws, -1).T
        colours = group_colours(len(lines)) if values.ndim == 3 else ["0.3"]
        for line, colour in zip(lines, colours, strict=True):
            panel.plot(line, color=colour, linewidth=0.4, alpha=0.8)
        for chain in range(1, n_chains):
            panel.axvline(chain * n_draws, color="0.6", linewidth=0.8, linestyle=":")
        middles = (np.arange(n_chains) + 0.5) * n_draws
        panel.set_xticks(middles, [str(chain) for chain in range(n_chains)])
        panel.set(xlabel=f"Chain ({n_draws:,} draws each)", title=literal(name))
        panel.tick_params(axis="x", length=0)
        panel.margins(x=0)
        if values.dtype.kind == "i":
            whole_ticks(panel.yaxis)
    return figure


def calibration(path: pd.DataFrame, level: float, ax: Any) -> "Figure":
    """Draw the bootstrap's coverage at each learning rate that was tried."""
    from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

    figure, (panel,) = new_axes(ax)
    ordered = path[path["widening"] == 1].sort_values("learning_rate")
    chosen = path[path["chosen"]]
    panel.axhline(level, color="0.4", linestyle="--", linewidth=1, label="wanted")
    panel.plot(
        ordered["learning_rate"], ordered["coverage"], "o-", label="tried (step)"
    )
    panel.plot(
        chosen["learning_rate"],
        chosen["coverage"],
        "o",
        markersize=13,
        markerfacecolor="none",
        label="chosen",
    )
    for step, row in path.iterrows():
        point = row["learning_rate"], row["coverage"]
        text, offset, side = str(step), (7, 7), "left"
        if row["widening"] > 1:
            text, offset, side = f"widened by {row['widening']:.2f}", (-9, 7), "right"
        panel.annotate(text, point, xytext=offset, textcoords="offset points", ha=side)
    low, high = ordered["learning_rate"].iloc[[0, -1]]
    panel.set(xscale="log", xlim=(low / 1.6, high * 1.6))
    panel.set(xlabel="Learning rate", ylabel="Bootstrap coverage of the target")
    panel.margins(y=0.15)
    marks = [1, 2, 5] if high > 8 * low else [1, 1.5, 2, 3, 5, 7]
    panel.xaxis.set_major_locator(LogLocator(subs=[1] if high > 300 * low else marks))
    panel.xaxis.set_major_formatter("{x:.3g}")
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    panel.legend(frameon=False)
    return figure
