"""Points with intervals, and labelled curves. No two series differ in colour alone."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from grouppanel._typing import BoolArray, FloatArray
from grouppanel.report.canvas import (
    SMALL,
    Canvas,
    counted,
    extent,
    line_height,
    name_ticks,
    short_names,
    sparse_ticks,
    text_width,
    whole_ticks,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# All are dark enough for thin lines and small text in print.
COLOURS = ("#004488", "#BB5566", "#117733", "#997700", "#3399BB", "#882255", "#555555")
INK, ACCENT = COLOURS[:2]
PALE = "#9DB4CE"
FEW = 6  # curves that get bands
_MARKERS = "os^DvP<>hp"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_MOST_MARKERS = 12  # on one curve
_MOST_LABELS = 24
_BACKGROUND: dict[str, Any] = {"color": "0.75", "linewidth": 0.4, "zorder": 1}


class Intervals(NamedTuple):
    """Estimates and their limits, in arrays of one shape."""

    values: FloatArray
    low: FloatArray
    high: FloatArray

    def at(self, key: Any) -> "Intervals":
        """Index all three."""
        return Intervals(*(part[key] for part in self))

    def finite(self) -> "Intervals":
        """Return them with NaN for what cannot be drawn."""
        is_known = np.isfinite(self.values)
        is_bounded = is_known & np.isfinite(self.low) & np.isfinite(self.high)
        return Intervals(
            np.where(is_known, self.values, np.nan),
            np.where(is_bounded, self.low, np.nan),
            np.where(is_bounded, self.high, np.nan),
        )

    @property
    def is_bare(self) -> BoolArray:
        """Which estimates have no interval."""
        return np.isfinite(self.values) & ~np.isfinite(self.high - self.low)


def series_style(i: int) -> dict[str, Any]:
    """Return the colour, dashes and marker of the `i`th series."""
    colour, is_hollow = COLOURS[i % len(COLOURS)], (i + i // len(_MARKERS)) % 2
    return {
        "color": colour,
        "linestyle": _DASHES[i % len(_DASHES)],
        "marker": _MARKERS[i % len(_MARKERS)],
        "markerfacecolor": "white" if is_hollow else colour,
        "markersize": 4.5,
        "linewidth": 1.3,
    }


def mark_zero(panel: "Axes", vertical: bool = False) -> None:
    """Rule the zero, if it is in view."""
    low, high = panel.get_xlim() if vertical else panel.get_ylim()
    if not low < 0 < high:
        return
    style: dict[str, Any] = {"color": "0.6", "linewidth": 0.7, "zorder": 0}
    if vertical:
        panel.axvline(0, **style)
    else:  # short of the curves' labels
        (left, right), ends = panel.get_xlim(), panel.dataLim.intervalx
        share = (ends[1] - left) / (right - left) if panel.texts else 1
        panel.axhline(0, xmax=share, **style)


def dots(
    canvas: Canvas,
    panel: "Axes",
    found: Intervals,
    rows: Sequence[str],
    series: Sequence[str] | None = None,
) -> None:
    """Draw (rows, series) estimates across the page, with the first row on top."""
    found, (n_rows, n_series) = found.finite(), found.values.shape
    places = np.arange(n_rows)
    for j in range(n_series):
        style: dict[str, Any] = series_style(j) | {"linestyle": "none"}
        values, low, high = found.at(np.s_[:, j])
        shifted = places + 0.8 * (j - (n_series - 1) / 2) / n_series
        (line,) = panel.plot(values, shifted, zorder=3, **style)
        panel.hlines(shifted, low, high, color=style["color"], linewidth=1.2)
        if series is not None:
            canvas.key(line, series[j])
    if n_series > 1:
        for row in places[1::2]:
            panel.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=-1)
    if found.is_bare.any():
        canvas.note("An estimate without a bar has no standard error.")
    panel.set_ylim(n_rows - 0.5, -0.5)
    name_ticks(panel.yaxis, places, rows)
    panel.tick_params(axis="y", length=0)
    sparse_ticks(panel)
    mark_zero(panel, vertical=True)


def curves(
    canvas: Canvas,
    panel: "Axes",
    points: pd.Index,
    found: Intervals,
    sizes: pd.Series | None,
    level: str,
    *,
    mark_points: bool = False,
) -> None:
    """Draw (points, series) estimates as curves, which `sizes` names and counts."""
    found, n_series = found.finite(), found.values.shape[1]
    x = _abscissae(panel, points)
    named = np.arange(n_series)
    if sizes is not None and n_series > min(_room_for_labels(panel), _MOST_LABELS):
        most = min(FEW, _room_for_labels(panel))
        named = np.sort(np.argsort(-sizes.to_numpy(), kind="stable")[:most])
        canvas.note(f"The {most} largest of {n_series:,} are labelled.")
    styles = {int(j): series_style(i) for i, j in enumerate(named)}
    for j, values in enumerate(found.values.T):
        style = styles.get(j, dict(_BACKGROUND))
        if len(named) > 2 * FEW:
            style |= {"markersize": 3, "linewidth": 1}
        if n_series == 1 and not mark_points and len(x) > 1:
            style["marker"] = ""
        every = -(-len(x) // _MOST_MARKERS) if np.isfinite(values).all() else 1
        panel.plot(x, values, markevery=every, **style)
        if n_series <= FEW:
            _, low, high = found.at(np.s_[:, j])
            if len(x) == 1:
                panel.vlines(x, low, high, color=style["color"])
            panel.fill_between(x, low, high, color=style["color"], alpha=0.16, lw=0)
    if n_series > FEW:
        canvas.note(f"Intervals are drawn for up to {FEW} curves.")
    else:
        canvas.note(f"Bands are pointwise {level} intervals.")
        if found.is_bare.any():
            canvas.note("There is no band where there is no standard error.")
    if np.isnan(found.values).any():
        canvas.note("Estimates that are infinite or not identified are left out.")
    if sizes is not None:
        names = short_names(sizes.index[named], 22)
        counts = [counted(n, str(sizes.name)) for n in sizes.iloc[named]]
        texts = [f"{name} ({n})" for name, n in zip(names, counts, strict=True)]
        ends = pd.DataFrame(found.values[:, named]).ffill().to_numpy()[-1]
        colours = [style["color"] for style in styles.values()]
        label_ends(panel, x[-1], ends, texts, colours)
    if points.dtype.kind not in "iufM":
        name_ticks(panel.xaxis, x, short_names(points, 16))


def _abscissae(panel: "Axes", points: pd.Index) -> FloatArray:
    """Return where the points lie, after setting the axis up for their kind."""
    from matplotlib import dates

    if points.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=6)
        panel.xaxis.set_major_locator(locator)
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return dates.date2num(pd.DatetimeIndex(points).tz_localize(None))
    if points.dtype.kind not in "iuf":
        return np.arange(len(points), dtype=np.float64)
    x = points.to_numpy(np.float64)
    if (x == x.round()).all():
        whole_ticks(panel.xaxis)
    panel.ticklabel_format(axis="x", useOffset=False)
    return x


def _room_for_labels(panel: "Axes") -> int:
    return max(int(extent(panel)[1] / line_height()), 1)


def label_ends(
    panel: "Axes",
    end: float,
    heights: FloatArray,
    texts: Sequence[str],
    colours: Sequence[Any],
) -> None:
    """Name curves to the right of their `end`, within the panel and apart."""
    (width, height), (left, right) = extent(panel), panel.get_xlim()
    bottom, top = panel.get_ylim()
    share = min((text_width(texts) + 0.25) / width, 0.6)
    ticks = [tick for tick in panel.get_xticks() if left <= tick <= right]
    panel.set_xticks(ticks[:: 1 if width * (1 - share) > 0.5 * len(ticks) else 2])
    if not panel.spines["right"].get_visible():
        panel.spines["bottom"].set_bounds(left, right)
    panel.set_xlim(left, left + (end - left) / (1 - share) if end > left else right + 1)
    order = [i for i in np.argsort(heights) if np.isfinite(heights[i])]
    wanted = (heights[order] - bottom) / (top - bottom)
    start = (end - left) / np.ptp(panel.get_xlim()) + 0.22 / width
    for i, place in zip(order, _spread(wanted, line_height() / height), strict=True):
        leader = {"arrowstyle": "-", "color": colours[i], "lw": 0.5, "relpos": (0, 0.5)}
        panel.annotate(
            texts[i],
            (end, heights[i]),
            (start, place),
            textcoords="axes fraction",
            va="center",
            color=colours[i],
            fontsize=SMALL,
            arrowprops=leader | {"shrinkA": 1, "shrinkB": 4, "patchA": None},
        )


def _spread(places: FloatArray, gap: float) -> FloatArray:
    """Move sorted places in (0, 1) until they are `gap` apart."""
    steps = gap * np.arange(len(places))
    slack = places - steps  # which must not decrease
    up, down = np.maximum.accumulate(slack), np.minimum.accumulate(slack[::-1])[::-1]
    return np.clip((up + down) / 2, gap / 2, 1 + gap / 2 - gap * len(places)) + steps


def caterpillar(
    canvas: Canvas,
    panel: "Axes",
    places: Any,
    found: Intervals,
    why_bare: str,
    *,
    upright: bool,
) -> None:
    """Draw an estimate and its bar at each place; the bars are `upright` or level.

    Estimates that have no bar are marked, if `why_bare` gives the legend a reason.
    """
    values, low, high = found.finite()
    is_dense, is_vast = len(values) > 50, len(values) > 5_000
    size = 4.5 if len(values) <= 30 else 2 if is_dense else 3
    (panel.vlines if upright else panel.hlines)(
        places,
        low,
        high,
        color=PALE if is_dense else INK,
        linewidth=0.8 if is_dense else 1.1,
        rasterized=is_vast,
    )
    step = 1 if upright else -1
    style: dict[str, Any] = {"color": INK, "markersize": size, "rasterized": is_vast}
    panel.plot(*(places, values)[::step], "o", markeredgewidth=0, **style)
    _keep_estimates_in_view(canvas, panel, found.finite(), upright)
    if why_bare and (bare := found.finite().is_bare).any():
        style = {"color": ACCENT, "markersize": 8, "marker": "x", "linestyle": "none"}
        heights = values[bare]
        if is_dense:  # crosses would merge with the points, so mark the axis
            edge = panel.get_xaxis_transform if upright else panel.get_yaxis_transform
            style |= {"marker": "|" if upright else "_", "transform": edge()}
            heights, style["markeredgewidth"] = np.full(len(heights), 0.025), 0.7
        (line,) = panel.plot(*(places[bare], heights)[::step], **style)
        canvas.key(line, why_bare)


def _keep_estimates_in_view(
    canvas: Canvas, panel: "Axes", found: Intervals, upright: bool
) -> None:
    """Let a few vast intervals run off the panel, rather than flatten the others."""
    values, low, high = found
    if np.isnan(low).all():
        return
    first, last = np.nanmin(values), np.nanmax(values)
    reach = max(last - first, 3 * np.nanmedian(high - low))
    if reach > 0 and (np.nanmin(low) < first - reach or np.nanmax(high) > last + reach):
        limits = max(np.nanmin(low), first - reach), min(np.nanmax(high), last + reach)
        (panel.set_ylim if upright else panel.set_xlim)(
            limits[0] - 0.03 * reach, limits[1] + 0.03 * reach
        )
        canvas.note("The widest intervals run off the axes.")
