"""A result's summary, as text, HTML and LaTeX."""

import textwrap
from bisect import bisect_left
from functools import cached_property
from itertools import zip_longest

import pandas as pd

from grouppanel.report import cells, grids
from grouppanel.report.content import Report, Table
from grouppanel.report.excerpts import Excerpt, excerpt
from grouppanel.report.grids import WIDTH, Grid

_SCREEN = 50  # lines, beyond those of the coefficients
_LONGEST_TABLE, _SHORTEST_TABLE = 30, 5  # rows
_HALF = (WIDTH - 4) // 2


class Summary:
    """The printed form of a result. It shows as text, and as HTML in a notebook.

    Both fit on a screen: about 50 lines, and one more for each coefficient. A table
    that is cut for that names the attribute that holds it, and `tables` has it whole.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> model = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages)
    >>> latex = model.fit().summary().as_latex()
    """

    def __init__(self, report: Report) -> None:
        self._report = report
        self._title = cells.one_line(report.title)
        self._tables = [table for table in report.tables if table.frame.size]
        self._in_order = sorted(self._tables, key=lambda table: table.rank != "leading")
        self._notes = [cells.one_line(note) for note in report.notes]
        self._facts = [
            [cells.one_line(label), cells.one_line(cells.number(value))]
            for label, value in report.facts
        ]

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The header, the coefficients and each further table, as uncut frames."""
        header = pd.DataFrame(self._report.facts, columns=["", "value"]).set_index("")
        return [header, *(table.frame.copy() for table in self._tables)]

    def _header_lines(self) -> list[str]:
        short, lines = [], []
        for label, value in self._facts:
            room = _HALF - cells.display_width(label)
            if cells.display_width(value) < room - 1 and label != "Formula":
                short.append(label + cells.pad(value, room, ">"))
            else:
                lines += _wrap(f"{label}: {value}", "    ")
        middle = (len(short) + 1) // 2
        pairs = zip_longest(short[:middle], short[middle:], fillvalue="")
        return lines + [f"{left}    {right}".rstrip() for left, right in pairs]

    def _lines(self, excerpts: list[Excerpt], notes: list[str]) -> list[str]:
        lines = [*_wrap(self._title, ""), "=" * WIDTH]
        if self._facts:
            lines += [*self._header_lines(), "=" * WIDTH]
        for title, grid in excerpts:
            lines += _wrap(cells.one_line(title), "")
            lines += [*grids.as_text(grid), "=" * WIDTH]
        for number, note in enumerate(notes, 1):
            lines += _wrap(f"[{number}] {note}", "    ")
        return lines

    def _cut(self, hidden: list[Table], rows: int) -> tuple[list[Excerpt], list[str]]:
        """Return the tables that are not `hidden`, with so many rows, and the notes."""
        shown = [t for t in self._in_order if not any(t is h for h in hidden)]
        places = "; ".join(f"{table.title}, see {table.source}" for table in hidden)
        notes = [*self._notes, f"Not shown: {places}."] if hidden else self._notes
        return [excerpt(table, rows, one_panel=True) for table in shown], notes

    def _most_rows(self, hidden: list[Table]) -> int:
        """Return how many rows of each table fit a screen, or 0 if too few do."""
        room = _SCREEN + len(self._report.tables[0].frame)

        def fits(rows: int) -> bool:
            return len(self._lines(*self._cut(hidden, rows))) <= room

        if fits(_LONGEST_TABLE):
            return _LONGEST_TABLE
        tried = [*range(_LONGEST_TABLE - 1, _SHORTEST_TABLE - 1, -1), 0]
        return tried[bisect_left(tried, True, hi=len(tried) - 1, key=fits)]

    @cached_property
    def _screenful(self) -> tuple[list[Excerpt], list[str]]:
        """The tables and notes, with as little left out as a screen allows."""
        if not any(table.source for table in self._tables):
            return self._cut([], _LONGEST_TABLE)
        minor = [table for table in self._tables if table.rank == "minor"]
        without_minor = self._cut(minor, self._most_rows(minor) or _SHORTEST_TABLE)
        for hidden in (minor[:n] for n in range(len(minor))):
            rows = self._most_rows(hidden)
            if rows and self._cut(minor, rows) == without_minor:
                return self._cut(hidden, rows)
        return without_minor

    def as_text(self) -> str:
        """Return the summary as text of at most 88 columns."""
        return "\n".join(self._lines(*self._screenful))

    def as_html(self) -> str:
        """Return the summary as HTML tables."""
        excerpts, notes = self._screenful
        lines = ["<div>", f"<p><strong>{cells.escape_html(self._title)}</strong></p>"]
        lines += grids.as_html(Grid([], self._facts)) if self._facts else []
        for title, grid in excerpts:
            lines += grids.as_html(grid, title)
        if notes:
            items = (f"<li>{cells.escape_html(note)}</li>" for note in notes)
            lines += ["<ol>", *items, "</ol>"]
        return "\n".join([*lines, "</div>"])

    def as_latex(self) -> str:
        """Return the summary as LaTeX tables, which need the booktabs package.

        They are for a page, so every table has all its columns and up to 30 rows.
        """
        blocks = [rf"\textbf{{{cells.escape_latex(self._title)}}}"]
        long = [fact for fact in self._facts if len(fact[1]) > _HALF]
        short = [fact for fact in self._facts if fact not in long]
        blocks += [cells.escape_latex(": ".join(fact)) for fact in long]
        blocks += ["\n".join(grids.as_latex(Grid([], short)))] if short else []
        for table in self._in_order:
            title, grid = excerpt(table, _LONGEST_TABLE, one_panel=False)
            blocks += [cells.escape_latex(title)] if title else []
            blocks += ["\n".join(grids.as_latex(p)) for p in grids.panels(grid)]
        blocks += [rf"{{\footnotesize {cells.escape_latex(n)}}}" for n in self._notes]
        body = "\n\n\\smallskip\n".join(blocks)
        return f"\\begin{{center}}\n{body}\n\\end{{center}}\n"

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def _wrap(text: str, indent: str) -> list[str]:
    width = WIDTH if cells.display_width(text) <= len(text) else WIDTH // 2
    return textwrap.wrap(text, width, subsequent_indent=indent, break_on_hyphens=False)
