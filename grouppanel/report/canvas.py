"""A figure's panels, and text that fits them. Lengths are in inches."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel.report import cells

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PAGE = 6.4  # the width of a paper's text
SMALL = "small"
LONGEST_NAME = 30  # characters


def literal(text: object) -> str:
    """Return a name that matplotlib prints as it is."""
    return str(text).replace("$", r"\$")


def line_height(size: str = SMALL) -> float:
    """Return the height that a line of text needs."""
    from matplotlib.font_manager import FontProperties

    return 1.25 * FontProperties(size=size).get_size_in_points() / 72


def text_width(texts: Iterable[str], size: str = SMALL) -> float:
    """Return about the width of the longest line."""
    lines = [line for text in texts for line in text.splitlines()]
    return 0.5 * line_height(size) * max(map(cells.display_width, lines), default=0)


def extent(panel: "Axes") -> tuple[float, float]:
    """Return a panel's width and height, as they are before any layout."""
    return panel.bbox.width / panel.figure.dpi, panel.bbox.height / panel.figure.dpi


def wrapped(text: object, width: float, size: str = "medium") -> str:
    """Break a name into lines of at most `width`, between its words if it has any."""
    most = max(int(width / text_width(["x"], size)), 8)
    lines, line = [], ""
    for word in _words(cells.one_line(text), most):
        if line and cells.display_width((line + word).rstrip()) > most:
            lines.append(line.rstrip())
            line = ""
        line += word
    return literal("\n".join([*lines, line]))


def _words(text: str, most: int) -> list[str]:
    parts = re.findall(r"[^ _:]*[ _:]|[^ _:]+", text)
    return [part[i : i + most] for part in parts for i in range(0, len(part), most)]


def short_names(keys: Iterable[object], most: int = LONGEST_NAME) -> list[str]:
    """Return names of about `most` characters or fewer, which still differ."""
    names = cells.abbreviated([cells.label(key) for key in keys], most, "\u2026")
    return [literal(name) for name in names]


def counted(n: int, noun: str) -> str:
    """Return "1 unit" or "2 units", given "units"."""
    return f"{n:,} {noun.removesuffix('s') if n == 1 else noun}"


def label_axes(panel: "Axes", x: str = "", y: str = "", title: str = "") -> None:
    """Write the labels that are given, on as many lines as the panel needs."""
    width, height = extent(panel)
    if x:
        panel.set_xlabel(wrapped(x, width + 0.3))
    if y:
        panel.set_ylabel(wrapped(y, height + 0.5))
    if title:
        panel.set_title(wrapped(title, width), fontsize="medium")


def whole_ticks(axis: Any) -> None:
    """Put an axis's ticks on whole numbers."""
    from matplotlib.ticker import MaxNLocator

    locator = MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    axis.set_major_locator(locator)


def sparse_ticks(panel: "Axes") -> None:
    """Leave room along the bottom for numbers as long as -0.0025."""
    panel.locator_params(axis="x", nbins=max(int(extent(panel)[0] / 0.6), 2))


def name_ticks(axis: Any, places: Any, names: Sequence[str]) -> None:
    """Name increasing `places`, but for those whose names would run together."""
    is_level = axis.axis_name == "x"
    length = extent(axis.axes)[0 if is_level else 1]
    need = text_width(names) + 0.06 if is_level else line_height()
    gap = need / length * np.ptp(axis.get_view_interval())
    kept: list[int] = []
    for i, place in enumerate(places):
        if not kept or place - places[kept[-1]] >= gap:
            kept.append(i)
    axis.set_ticks([places[i] for i in kept], [names[i] for i in kept], fontsize=SMALL)


class Canvas:
    """The axes to draw on: the user's, or those of a new figure.

    A new figure has panels of `height` in at most `n_columns`, each with a `margin` for
    the names of its rows.
    """

    def __init__(
        self,
        ax: Any,
        n_panels: int = 1,
        *,
        height: float | None = None,
        n_columns: int = 3,
        margin: float = 0.0,
    ) -> None:
        self.is_new = ax is None
        self._keys: dict[str, Any] = {}
        self._notes: list[str] = []
        self.panels: list[Axes] = (
            _new_panels(n_panels, height, n_columns, margin)
            if ax is None
            else list(np.ravel(ax))
        )
        if len(self.panels) != n_panels:
            raise PanelDataError(
                f"This plot has {n_panels} panel(s), but ax= holds {len(self.panels)}. "
                "Pass that many axes, or choose the terms to plot."
            )

    @property
    def panel(self) -> "Axes":
        """The first panel."""
        return self.panels[0]

    @property
    def left_panels(self) -> "list[Axes]":
        """The panels with none to their left."""
        edge = min(panel.bbox.x0 for panel in self.panels)
        return [panel for panel in self.panels if panel.bbox.x0 < edge + 1]

    def key(self, artist: Any, text: str) -> None:
        """Explain a mark in the legend, once."""
        self._keys.setdefault(text, artist)

    def note(self, sentence: str) -> None:
        """Say what the figure leaves out, once."""
        if sentence not in self._notes:
            self._notes.append(sentence)

    def finished(self) -> "Figure":
        """Add the legend and notes: under a new figure, or in the user's first axes."""
        figure: Any = self.panel.figure
        if not (self._keys or self._notes):
            return figure
        width = figure.get_figwidth() - 0.3 if self.is_new else extent(self.panel)[0]
        texts = [wrapped(text, width - 0.6, SMALL) for text in self._keys]
        notes = wrapped(" ".join(self._notes), width, SMALL)
        style: dict[str, Any] = {
            "fontsize": SMALL,
            "title": notes or None,
            "title_fontsize": SMALL,
        }
        artists = list(self._keys.values())
        if not self.is_new:
            self.panel.legend(artists, texts, edgecolor="none", **style)
            return figure
        n_columns = max(min(int(width / (text_width(texts) + 0.6)), len(texts)), 1)
        figure.legend(
            artists,
            texts,
            loc="outside lower center",
            ncols=n_columns,
            frameon=False,
            columnspacing=1.2,
            **style,
        )
        n_lines = math.ceil(len(texts) / n_columns) + len(notes.splitlines())
        figure.set_figheight(figure.get_figheight() + 1.2 * n_lines * line_height())
        return figure


def _new_panels(
    n_panels: int, height: float | None, n_columns: int, margin: float
) -> "list[Axes]":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error

    n_columns = min(n_panels, n_columns, 2 if n_panels == 4 else 3)
    n_rows = math.ceil(n_panels / n_columns)
    height = height or (4.0 if n_panels == 1 else 3.5 if n_rows == 1 else 2.9)
    width = max(PAGE, n_columns * (2.8 + margin))
    figure = pyplot.figure(figsize=(width, n_rows * height), layout="constrained")
    panels = [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]
    for i, panel in enumerate(panels):
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=SMALL)
        # Text is fitted before the layout runs, so start from a cautious guess at it.
        row, column = divmod(i, n_columns)
        inner = width / n_columns - 0.75 - margin, height - 0.9
        corner = column / n_columns, 1 - (row + 1) / n_rows
        panel.set_position((*corner, inner[0] / width, inner[1] / (n_rows * height)))
        panel.set_in_layout(True)
    return panels
