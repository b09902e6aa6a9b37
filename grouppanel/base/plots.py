"""The plots that every result has."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, suggestion
from grouppanel.base.estimates import MarginalEffects
from grouppanel.inference import wald
from grouppanel.inference.margins import Margins
from grouppanel.panel.design import Design
from grouppanel.report import plots
from grouppanel.report.cells import level_name
from grouppanel.report.marks import Intervals

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each point of each curve is a row and a column of the effects' covariance.
_FEWEST_POINTS, _MOST_POINTS, _POINTS_IN_ALL = 5, 25, 1_000
_EFFECTS = {
    "dydx": "Marginal effect",
    "eyex": "Elasticity",
    "eydx": "Semi-elasticity (eydx)",
    "dyex": "Semi-elasticity (dyex)",
}


class _Result(Protocol):
    """What the plots read."""

    @property
    def _design(self) -> Design: ...
    @property
    def unit_params(self) -> pd.DataFrame: ...
    @property
    def get_margeff(self) -> Callable[..., MarginalEffects]: ...
    def _unit_errors(self) -> pd.DataFrame | None: ...
    def _margins(self, method: str, dummy: bool) -> Margins: ...
    def _cells(self, by: Any) -> pd.Series: ...
    def _terms(self, terms: Any, known: pd.Index) -> list[str]: ...


class Plots:
    """The part of `Results` that draws."""

    def _terms(
        self: _Result, terms: str | Sequence[str] | None, known: pd.Index
    ) -> list[str]:
        """Return the varying terms to plot: by default, all but period effects."""
        if terms is None:
            periods = self._design.period_names
            terms = [term for term in known if term not in periods] or list(known)
        chosen = [terms] if isinstance(terms, str) else list(terms)
        for term in chosen:
            if term not in known:
                hint = suggestion(term, known)
                raise PanelDataError(f"{term!r} is not a varying term.{hint}")
        if not chosen:
            raise PanelDataError(
                "No term varies across units, so there is none to plot."
            )
        return chosen

    def plot_units(
        self: _Result,
        terms: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Draw a caterpillar plot of `unit_params`, with intervals where they exist.

        Parameters
        ----------
        terms : str or list of str, optional
            The varying terms, one to a panel.
        alpha : float
            One minus the intervals' level.
        ax : Axes or list of Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> figure = res.plot_units()
        """
        values, errors = self.unit_params, self._unit_errors()
        chosen = self._terms(terms, values.columns)
        width = wald.intervals(np.zeros(1), np.ones(1), None, alpha)[0, 1]
        half_widths = None if errors is None else width * errors[chosen]
        return plots.caterpillar(values[chosen], half_widths, level_name(alpha), ax)

    def plot_margeff(
        self: _Result,
        variable: str,
        over: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        values: Sequence[Any] | None = None,
        by: Any = None,
        method: str = "dydx",
        dummy: bool = False,
    ) -> "Figure":
        """Draw a variable's average marginal effect over the range of a regressor.

        The numbers are those of ``get_margeff(at={over: values}, variables=variable)``,
        and the intervals are pointwise.

        Parameters
        ----------
        variable : str
            Whose effect to draw. A factor gets a panel for each level but its base.
        over : str, optional
            The regressor that is set to each of `values`; by default `variable` itself.
        alpha : float
            One minus the intervals' level.
        ax : Axes or list of Axes, optional
        values : list, optional
            By default a factor's levels, or up to 25 values from the regressor's least
            to its greatest.
        by : str or Series, optional
            Draw a curve for each ``"group"``, or for each value of a column.
        method : {"dydx", "eyex", "eydx", "dyex"}
            The derivative, the elasticity, or a semi-elasticity.
        dummy : bool
            Take a numeric variable with two values as a factor.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union * exper + I(exper**2) + (1 | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> figure = res.plot_margeff("exper")
        >>> figure = res.plot_margeff("union", over="exper")
        """
        names = [variable, variable if over is None else over]
        if not all(isinstance(name, str) for name in names):
            raise PanelDataError("variable and over= each take one variable's name.")
        level, margins = level_name(alpha), self._margins(method, dummy)
        variable, over = margins.variables(names)
        cells = None if by is None else self._cells(by)
        n_curves = 1 if cells is None else max(cells.nunique(), 1)
        n_points = np.clip(_POINTS_IN_ALL // n_curves, _FEWEST_POINTS, _MOST_POINTS)
        span, is_factor = margins.span(over, int(n_points))
        if is_factor and over == variable:
            raise PanelDataError(
                f"{variable} has levels and no range, so its effect is one number for "
                "each. Name another regressor in over=, or use get_margeff()."
            )
        if values is not None:
            span = list(dict.fromkeys(np.atleast_1d(np.asarray(values, dtype=object))))
        effects = self.get_margeff(
            {over: span}, method, variables=variable, by=by, dummy=dummy
        )
        index, limits = effects.params.index, effects.conf_int(alpha).to_numpy()
        contrasts = index.unique(-1)
        sizes = None
        if cells is not None:
            sizes = cells.value_counts().reindex(index.unique(1)).rename("rows")
        table = np.vstack([effects.params, *limits.T])
        table = table.reshape(3, len(span), -1, len(contrasts))
        panels = {name: Intervals(*table[..., j]) for j, name in enumerate(contrasts)}
        points = pd.Index(span, object if is_factor else float, name=over)
        what = f"{_EFFECTS[method]} on {self._design.y_name}"
        return plots.margins(panels, points, sizes, what, level, ax)
