"""The part of a table that a summary prints, under a title that owns up to the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from grouppanel.report import cells, grids
from grouppanel.report.content import Table
from grouppanel.report.grids import Grid

_GAP = "..."
_LONGEST_HEADING, _LONGEST_NAME = 22, 34


class Excerpt(NamedTuple):
    """A table as it prints."""

    title: str
    grid: Grid


def excerpt(table: Table, most_rows: int, one_panel: bool) -> Excerpt:
    """Return at most `most_rows` rows; with `one_panel`, only the columns that fit."""
    frame, cuts = table.frame, []
    if not table.source:
        return Excerpt(table.title, _grid(frame))
    if len(frame) > most_rows and table.brief is not None:
        frame = table.brief
    if frame is table.brief:
        cuts.append("estimates only")
    head, tail = _ends(frame.index, most_rows)
    if head + tail < len(frame):
        cuts.append(f"{head + tail} of {len(frame):,} rows")
        grid = _grid(frame.iloc[[*range(head), *range(-tail, 0)]])
        grid.body.insert(head, [_GAP, *[""] * frame.shape[1]])
    else:
        grid = _grid(frame)
    if one_panel:
        names = cells.abbreviated([row[0] for row in grid.body], _LONGEST_NAME)
        body = [[name, *row[1:]] for name, row in zip(names, grid.body, strict=True)]
        grid = Grid(grid.head, body)
    if one_panel and not _fits(grid):
        grid, n_shown = _narrowed(grid)
        if n_shown < frame.shape[1]:
            cuts.append(f"{n_shown} of {frame.shape[1]:,} columns")
    remark = f": {', '.join(cuts)}; see {table.source}" if cuts else ""
    return Excerpt(table.title + remark, grid)


def _ends(index: pd.Index, most: int) -> tuple[int, int]:
    """Return how many first and last rows to show, in whole groups if some fit."""
    if len(index) <= most:
        return len(index), 0
    room, block = most - 1, len(index) // index.get_level_values(0).nunique()
    if 2 * block > room:
        block = 1
    n_blocks = room // block
    return block * (n_blocks - n_blocks // 2), block * (n_blocks // 2)


def _column_text(name: str, column: pd.Series) -> list[str]:
    decimals = 3 if name.startswith("P>") else {"t": 2, "z": 2, "df": 1}.get(name)
    if decimals is None or column.dtype.kind != "f":
        return ["" if pd.isna(v) else cells.one_line(cells.number(v)) for v in column]
    return [f"{v:.{decimals}f}" if abs(v) < 1e6 else cells.number(v) for v in column]


def _grid(frame: pd.DataFrame) -> Grid:
    names = [cells.label(name) for name in frame.columns]
    columns = [_column_text(n, frame.iloc[:, j]) for j, n in enumerate(names)]
    rows = zip(map(cells.label, frame.index), *columns, strict=True)
    corner = cells.label(tuple(name or "" for name in frame.index.names))
    return Grid([[corner, *names]], [list(row) for row in rows])


def _fits(grid: Grid) -> bool:
    return len(next(grids.panels(grid)).head[0]) == len(grid.head[0])


def _narrowed(grid: Grid) -> tuple[Grid, int]:
    """Shorten the headings, and then drop columns before the last; count the rest."""
    corner, *names = grid.head[0]
    grid = Grid([[corner, *cells.abbreviated(names, _LONGEST_HEADING)]], grid.body)
    if _fits(grid):
        return grid, len(names)

    def first(n: int, rows: Sequence[list[str]]) -> list[list[str]]:
        return [[*row[: n + 1], _GAP, row[-1]] for row in rows]

    n = len(next(grids.panels(grid)).head[0]) - 1
    while n > 1 and not _fits(Grid(first(n, grid.head), first(n, grid.body))):
        n -= 1
    if n + 1 == len(names):  # two wide columns, which take a panel each
        return grid, len(names)
    return Grid(first(n, grid.head), first(n, grid.body)), n + 1
