"""Several fits side by side, as Stata's esttab sets them."""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grouppanel._errors import (
    PanelDataError,
    check_between,
    check_choice,
    check_count,
    suggestion,
)
from grouppanel.report import cells, grids, plots
from grouppanel.report.grids import Grid
from grouppanel.report.marks import Intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_STATISTICS = {
    "nobs": "Rows",
    "n_units": "Units",
    "n_groups": "Groups",
    "llf": "Log-likelihood",
    "aic": "AIC",
    "bic": "BIC",
    "cov_type": "Standard errors",
    "converged": "Converged",
}


class Comparison:
    """The table that `compare` makes. It shows as text, and as HTML in a notebook.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
    >>> gp.compare([res]).as_frame().loc["Units"].tolist()
    ['545']
    """

    def __init__(
        self, grid: Grid, note: str, fits: list[Any], labels: dict[str, str]
    ) -> None:
        self._grid, self._note = grid, note
        self._fits, self._labels = fits, labels

    def as_frame(self) -> pd.DataFrame:
        """Return the cells as text, with the first header row as columns."""
        rows = [*self._grid.head[1:], *self._grid.body]
        index = pd.Index([row[0] for row in rows])
        return pd.DataFrame([row[1:] for row in rows], index, self._grid.head[0][1:])

    def as_text(self) -> str:
        """Return plain text of at most 88 columns."""
        grid = self._grid
        body = [[row[0], *map(_hang, row[1:])] for row in grid.body]
        head = [[row[0], *(cell + "   " for cell in row[1:])] for row in grid.head]
        lines = grids.as_text(Grid(head, body, grid.rules), stretch=False)
        rule = "=" * max(map(cells.display_width, lines))
        return "\n".join([rule, *lines, rule, self._note])

    def as_markdown(self) -> str:
        """Return a Markdown table."""
        note = cells.escape_markdown(self._note)
        return "\n".join([*grids.as_markdown(self._grid), "", note])

    def as_html(self) -> str:
        """Return an HTML table."""
        note = f"<p>{cells.escape_html(self._note)}</p>"
        return "\n".join([*grids.as_html(self._grid), note])

    def as_latex(self) -> str:
        """Return a tabular, which needs the booktabs package."""
        *lines, end = grids.as_latex(self._grid, _latex_cell)
        span, note = len(self._grid.widths), cells.escape_latex(self._note)
        foot = rf"\multicolumn{{{span}}}{{l}}{{\footnotesize {note}}} \\"
        return "\n".join([*lines, foot, end, ""])

    def plot(
        self,
        terms: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        same_scale: bool | None = None,
    ) -> "Figure":
        """Draw the fits' coefficients side by side, with their intervals.

        Parameters
        ----------
        terms : str or list of str, optional
            Some of the table's coefficients; by default all.
        alpha : float
            One minus the intervals' level.
        ax : Axes or list of Axes, optional
        same_scale : bool, optional
            True draws all the terms in one panel, with a marker for each fit, as
            Stata's coefplot does. False gives each term a panel, with a row for each
            fit. By default, True if `ax` is one Axes or there are over 12 terms.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union + married + (1 | nr)"
        >>> mixed = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> grouped = gp.GFE.from_formula(formula, wages).fit()
        >>> table = gp.compare({"Mixed": mixed, "GFE": grouped})
        >>> figure = table.plot(["union", "married"])
        """
        level = cells.level_name(alpha)
        chosen = _chosen(terms, list(self._labels), "The table has no coefficient")
        if not chosen:
            raise PanelDataError("There is no coefficient to plot.")
        found = np.full((3, len(chosen), len(self._fits)), np.nan)
        for j, fit in enumerate(self._fits):
            values, limits = _by_name(fit.params), _by_name(fit.conf_int(alpha))
            for i, term in enumerate(chosen):
                if term in values:
                    found[:, i, j] = values[term], *limits[term]
        if check_choice("same_scale", same_scale, (None, False, True)) is None:
            is_one = len(chosen) > _MOST_PANELS if ax is None else np.size(ax) == 1
            same_scale = is_one and len(chosen) > 1
        shown, names = [self._labels[term] for term in chosen], self._grid.head[0][1:]
        return plots.comparison(
            Intervals(*found), shown, names, level, bool(same_scale), ax
        )

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def _hang(cell: str) -> str:
    """Let stars and a closing bracket hang to the right, so that the digits line up."""
    return cell + " " * max(0, 3 - len(cell) + len(cell.rstrip("*)]")))


def _latex_cell(cell: str) -> str:
    if match := re.fullmatch(r"(-?\d[\d.,e+-]*)(\*+)", cell):
        return rf"{cells.escape_latex(match[1])}\rlap{{$^{{{match[2]}}}$}}"
    if match := re.fullmatch(r"\((-?\d[\d.,e+-]*)\)", cell):
        return rf"({cells.escape_latex(match[1])}\rlap{{)}}"
    return cells.escape_latex(cell)


def _by_name(values: Any) -> dict[str, Any]:
    """Key a Series, or a frame's rows, by the label that prints."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        values = pd.DataFrame(values).squeeze(axis=1)
    return dict(zip(map(cells.label, values.index), values.to_numpy(), strict=True))


def _column(
    fit: Any, below: str, stars: list[float], digits: int
) -> dict[str, tuple[str, str]]:
    """Return the two cells of each of a fit's coefficients."""
    pvalues = _by_name(fit.pvalues)
    by_kind = {"se": fit.bse, "t": fit.tvalues, "p": fit.pvalues}
    beneath = _by_name(fit.conf_int() if below == "ci" else by_kind[below])
    return {
        name: (
            cells.number(value, digits) + "*" * sum(pvalues[name] < s for s in stars),
            _bracketed(beneath[name], below, digits),
        )
        for name, value in _by_name(fit.params).items()
    }


def _bracketed(value: Any, below: str, digits: int) -> str:
    if below == "ci":
        return f"[{', '.join(cells.number(limit, digits) for limit in value)}]"
    text = cells.number(value, digits) if below == "se" else f"{value:.{digits}f}"
    return "" if np.isnan(value) else f"({text})"


def compare(
    results: Sequence[Any] | Mapping[str, Any],
    names: Sequence[str] | None = None,
    *,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    below: str = "se",
    stars: bool | Sequence[float] = True,
    statistics: Sequence[str] = ("nobs", "n_units", "n_groups", "llf"),
    digits: int = 3,
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    results : list or dict
        Results of any class, marginal effects, or statsmodels results. A dict's keys
        name the columns.
    names : list of str, optional
        The columns' names; by default (1), (2), ...
    terms : list of str, optional
        The coefficients to show, in order.
    labels : dict, optional
        What to call coefficients and outcomes in the table.
    below : {"se", "t", "p", "ci"}
        What goes under each coefficient.
    stars : bool or list of float
        The p-values below which a star is added; True means 0.1, 0.05 and 0.01.
    statistics : list of str
        From "nobs", "n_units", "n_groups", "llf", "aic", "bic", "cov_type" and
        "converged". A row that no fit has is left out.
    digits : int

    Returns
    -------
    Comparison
        With ``as_text``, ``as_markdown``, ``as_html``, ``as_latex``, ``as_frame`` and
        ``plot``.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> formula = "lwage ~ union + (1 | nr)"
    >>> mixed = gp.MixedCoefREML.from_formula(formula, wages).fit()
    >>> grouped = gp.GFE.from_formula(formula, wages).fit()
    >>> table = gp.compare({"Mixed": mixed, "GFE": grouped}, terms=["union"])
    >>> latex = table.as_latex()
    """
    fits, names = fits_and_names(results, names, "compare")
    check_choice("below", below, ("se", "t", "p", "ci"))
    check_count("digits", digits, minimum=0)
    given = (0.1, 0.05, 0.01) if stars is True else stars or ()
    levels = sorted((check_between("stars", s, 0, 1) for s in given), reverse=True)
    columns = [_column(fit, below, levels, digits) for fit in fits]
    known = list(dict.fromkeys(name for column in columns for name in column))
    terms = _chosen(terms, known, "No fit has a coefficient")

    def shown(name: str) -> str:
        return cells.one_line((labels or {}).get(name, name))

    body = []
    for term in terms:
        values, beneath = zip(*(c.get(term, ("", "")) for c in columns), strict=True)
        body += [[shown(term), *values], ["", *beneath]]
    models = [getattr(fit, "model", None) for fit in fits]
    outcomes = [shown(getattr(model, "endog_names", "")) for model in models]
    head = [["", *map(cells.one_line, names)]]
    if any(outcomes):
        head.append(["", *outcomes])
    foot = [["Model", *("" if m is None else type(m).__name__ for m in models)]]
    for key in [statistics] if isinstance(statistics, str) else statistics:
        label = _STATISTICS[check_choice("statistics", key, _STATISTICS)]
        foot.append([label, *(cells.number(_statistic(fit, key), 2) for fit in fits)])
    foot = [row for row in foot if any(row[1:])]
    grid = Grid(head, body + foot, (len(body),))
    return Comparison(grid, _note(below, levels), fits, {t: shown(t) for t in terms})


def _chosen(
    terms: str | Sequence[str] | None, known: list[str], refusal: str
) -> list[str]:
    """Return the terms that were asked for, or else all those that are `known`."""
    asked = [terms] if isinstance(terms, str) else known if terms is None else terms
    chosen = list(asked)
    for term in chosen:
        if term not in known:
            raise PanelDataError(f"{refusal} {term!r}.{suggestion(term, known)}")
    return chosen


def fits_and_names(
    results: Any, names: Sequence[str] | None, user: str
) -> tuple[list[Any], list[str]]:
    """Return the results that the function `user` was given, and a name for each."""
    if isinstance(results, Mapping):
        results, names = list(results.values()), names or list(results)
    fits = [results] if hasattr(results, "params") else list(results)
    if not fits or not all(hasattr(fit, "params") for fit in fits):
        raise PanelDataError(
            f"{user} takes a list of fitted results: call fit() first."
        )
    listed = [f"({i + 1})" for i in range(len(fits))] if names is None else list(names)
    if len(listed) != len(fits):
        raise PanelDataError(f"names= has {len(listed)} names for {len(fits)} fits.")
    return fits, listed


def _statistic(fit: Any, key: str) -> Any:
    try:
        value = getattr(fit, key, None)
    except PanelDataError:  # as llf, for a method with no likelihood
        return None
    return int(value) if key == "nobs" and value is not None else value


def _note(below: str, levels: list[float]) -> str:
    what = {
        "se": "Standard errors in parentheses.",
        "t": "Test statistics in parentheses.",
        "p": "p-values in parentheses.",
        "ci": "95% intervals in brackets.",
    }[below]
    key = ", ".join(f"{'*' * n} p<{level:g}" for n, level in enumerate(levels, 1))
    return f"{what} {key}".strip()
