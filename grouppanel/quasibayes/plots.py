"""The figures of a quasi-Bayesian fit."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray, IntArray
from grouppanel.report import group_plots, marks
from grouppanel.report.canvas import SMALL, Canvas, label_axes, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Traces are too ragged for dashes, so neighbours differ in lightness.
_SHADES = ("#004488", "#C9971C", "#882255", "#66AACC", "#222222")


def coclustering(together: FloatArray, groups: IntArray, ax: Any) -> "Figure":
    """Draw the matrix for units that are sorted by their `groups`."""
    canvas = Canvas(ax, height=5.2)
    panel, edges = canvas.panel, (0, len(groups))
    n_groups, label = len(np.unique(groups)), "Probability of sharing a group"
    group_plots.shade(panel, together, edges * 2, n_groups, label)
    for axis in panel.xaxis, panel.yaxis:
        group_plots.divide(axis, groups)
    label = "Units, by most probable group"
    label_axes(panel, x=label, y=label)
    return canvas.finished()


def _least_settled(values: FloatArray, most: int) -> IntArray:
    """Return the groups whose half chains differ most, for their spread."""
    halves = np.array_split(values.reshape(-1, values.shape[2]), 2 * len(values))
    means = pd.DataFrame([pd.DataFrame(half).mean() for half in halves])
    ratios = means.var() / pd.DataFrame(np.vstack(halves)).var()
    return np.sort(np.argsort(-ratios.fillna(0).to_numpy(), kind="stable")[:most])


def traces(panels: dict[str, FloatArray], ax: Any) -> "Figure":
    """Draw (chains, draws) or (chains, draws, G) values, chain after chain."""
    n_columns = 1 if len(panels) <= 4 else 2
    canvas = Canvas(ax, len(panels), height=2.1, n_columns=n_columns)
    for panel, (name, values) in zip(canvas.panels, panels.items(), strict=True):
        n_chains, n_draws = values.shape[:2]
        lines = values.reshape(n_chains * n_draws, -1).T
        shown = np.arange(len(lines))
        if len(lines) > len(_SHADES):
            shown = _least_settled(values, len(_SHADES))
            canvas.note(
                f"Each panel has the {len(shown)} of {len(lines):,} groups whose "
                "chains agree least."
            )
        for line, colour in zip(lines[shown], _SHADES, strict=False):
            panel.plot(line, color=colour, linewidth=0.5)
        for chain in range(1, n_chains):
            panel.axvline(chain * n_draws, color="0.4", linewidth=0.8, linestyle=":")
        panel.margins(x=0)
        if values.ndim == 3:
            recent = pd.DataFrame(lines[shown].T).apply(
                lambda v: v.dropna()[-20:].mean()
            )
            texts = [f"Group {group}" for group in shown]
            end, colours = lines.shape[1] - 1, ["0.1"] * len(shown)
            marks.label_ends(panel, end, recent.to_numpy(), texts, colours)
        middles = (np.arange(n_chains) + 0.5) * n_draws
        panel.set_xticks(middles, [str(chain) for chain in range(n_chains)])
        label_axes(panel, x=f"Chain ({n_draws:,} draws each)", title=name)
        panel.tick_params(axis="x", length=0)
        if values.ndim == 2:  # line the chains up with the first panel's
            panel.set_xlim(canvas.panel.get_xlim())
            panel.spines["bottom"].set_bounds(0, lines.shape[1] - 1)
        if values.dtype.kind == "i":
            whole_ticks(panel.yaxis)
    return canvas.finished()


def calibration(path: pd.DataFrame, level: float, ax: Any) -> "Figure":
    """Draw the bootstrap's coverage at each learning rate that was tried."""
    from matplotlib.ticker import PercentFormatter

    canvas = Canvas(ax)
    panel, axes = canvas.panel, ["learning_rate", "coverage"]
    tried = path[path["widening"] == 1].sort_values("learning_rate")[axes]
    wanted = panel.axhline(level, color="0.4", linestyle="--", linewidth=1)
    (line,) = panel.plot(*tried.to_numpy().T, "o-", color=marks.INK)
    ring: dict[str, Any] = {
        "color": marks.ACCENT,
        "markersize": 13,
        "markerfacecolor": "none",
    }
    (chosen,) = panel.plot(*path.loc[path["chosen"], axes].to_numpy().T, "o", **ring)
    canvas.key(line, "Tried")
    canvas.key(wanted, f"Wanted: {100 * level:g}%")
    canvas.key(chosen, "Chosen")
    for _, row in path[path["widening"] > 1].iterrows():
        panel.plot(*row[axes], "s", color=marks.ACCENT, markersize=5)
        panel.annotate(
            f"widened by {row['widening']:.2f}",
            tuple(row[axes]),
            xytext=(0, 10),
            textcoords="offset points",
            ha="center",
            fontsize=SMALL,
        )
    low, high = tried["learning_rate"].iloc[[0, -1]]
    panel.set(xscale="log", xlim=(low / 1.6, high * 1.6))
    label_axes(
        panel, x="Learning rate (log scale)", y="Bootstrap coverage of the target"
    )
    panel.margins(y=0.15)
    panel.set_yticks([tick for tick in panel.get_yticks()[1:-1] if tick <= 1 + 1e-9])
    group_plots.plain_log_ticks(panel.xaxis)
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    return canvas.finished()
