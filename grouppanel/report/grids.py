"""Lay out a grid of text cells as plain text, Markdown, HTML or LaTeX."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from grouppanel.report import cells

WIDTH = 88
_GAP = 2
_NARROWEST_NAMES = 16


@dataclass(frozen=True)
class Grid:
    """Rows of cells whose first column holds names.

    A rule is drawn above each row whose number is in `rules`.
    """

    head: list[list[str]]
    body: list[list[str]]
    rules: tuple[int, ...] = ()

    @property
    def widths(self) -> list[int]:
        """The widest cell of each column."""
        columns = zip(*self.head, *self.body, strict=True)
        return [max(map(cells.display_width, column)) for column in columns]


def _line(row: list[str], widths: list[int]) -> Iterator[str]:
    """Yield a row's lines: a long name wraps, and the values go on its last line."""
    fits = cells.display_width(row[0]) <= widths[0]
    room = widths[0] if row[0].isascii() else widths[0] // 2
    *earlier, last = [row[0]] if fits else textwrap.wrap(row[0], room)
    yield from earlier
    values = (cells.pad(c, w, ">") for c, w in zip(row[1:], widths[1:], strict=True))
    yield (cells.pad(last, widths[0], "<") + "".join(values)).rstrip()


def panels(grid: Grid) -> Iterator[Grid]:
    """Split a grid into runs of columns that fit the page."""
    widths = grid.widths
    room, first = WIDTH - min(widths[0], _NARROWEST_NAMES), 1
    for end in range(2, len(widths) + 1):
        if end == len(widths) or sum(w + _GAP for w in widths[first : end + 1]) > room:
            head, body = (
                [[r[0], *r[first:end]] for r in p] for p in (grid.head, grid.body)
            )
            yield Grid(head, body, grid.rules)
            first = end


def _shortened(cell: str) -> str:
    longest = WIDTH - _NARROWEST_NAMES - _GAP
    return cell if len(cell) <= longest else cell[: longest - 3] + "..."


def as_text(grid: Grid, stretch: bool = True) -> list[str]:
    """Return lines of at most `WIDTH` columns; `stretch` fills that width."""
    head = [[name, *map(_shortened, values)] for name, *values in grid.head]
    body = [[name, *map(_shortened, values)] for name, *values in grid.body]
    lines: list[str] = []
    for panel in panels(Grid(head, body, grid.rules)):
        names, *values = panel.widths
        values = [width + _GAP for width in values]
        spare = max(0, WIDTH - max(names, 24 if stretch else 0) - sum(values))
        values = [w + min(spare // len(values), max(0, 12 - w)) for w in values]
        names = WIDTH - sum(values) if stretch else min(names, WIDTH - sum(values))
        widths = [names, *values]
        rule = "-" * sum(widths)
        lines += [rule] if lines else []
        lines += [line for row in panel.head for line in _line(row, widths)]
        for number, row in enumerate(panel.body):
            lines += [rule] if number == 0 or number in grid.rules else []
            lines += _line(row, widths)
    return lines


def as_markdown(grid: Grid) -> list[str]:
    """Return a pipe table; Markdown has one header row, so several are joined."""
    head = [" ".join(filter(None, column)) for column in zip(*grid.head, strict=True)]
    rows = [[cells.escape_markdown(cell) for cell in row] for row in (head, *grid.body)]
    rows.insert(1, [":--", *["--:"] * (len(head) - 1)])
    return ["| " + " | ".join(row) + " |" for row in rows]


def as_html(grid: Grid, caption: str = "") -> list[str]:
    """Return an HTML table."""

    def line(row: list[str], tag: str, ruled: bool = False) -> str:
        name, *values = map(cells.escape_html, row)
        style = ' style="border-top:1px solid"' if ruled else ""
        others = "".join(f'<{tag} style="text-align:right">{v}</{tag}>' for v in values)
        return f'<tr{style}><th style="text-align:left">{name}</th>{others}</tr>'

    lines = ["<table>"]
    if caption:
        lines.append(f"<caption>{cells.escape_html(caption)}</caption>")
    if grid.head:
        lines += ["<thead>", *(line(row, "th") for row in grid.head), "</thead>"]
    body = [line(row, "td", i in grid.rules) for i, row in enumerate(grid.body)]
    return [*lines, "<tbody>", *body, "</tbody>", "</table>"]


def as_latex(
    grid: Grid, escape: Callable[[str], str] = cells.escape_latex
) -> list[str]:
    """Return a booktabs tabular; `escape` is for the cells that hold values."""

    def line(row: list[str]) -> str:
        return " & ".join([cells.escape_latex(row[0]), *map(escape, row[1:])]) + r" \\"

    lines = [rf"\begin{{tabular}}{{l{'r' * (len(grid.widths) - 1)}}}", r"\toprule"]
    lines += map(line, grid.head)
    for number, row in enumerate(grid.body):
        if number in grid.rules or (number == 0 and grid.head):
            lines.append(r"\midrule")
        lines.append(line(row))
    return [*lines, r"\bottomrule", r"\end{tabular}"]
