"""What the results of the three grouped models share."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_choice
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.describe import few_units_warnings
from grouppanel.base.estimates import level_name, limits_frame
from grouppanel.base.results import Results
from grouppanel.grouping.labels import nearest_groups
from grouppanel.inference import wald
from grouppanel.inference.covariance import draws_covariance, draws_deviations
from grouppanel.panel import aligning, foreign, frames
from grouppanel.panel.labels import factorize
from grouppanel.panel.limits import check_size
from grouppanel.report import plots
from grouppanel.report.content import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVELS = 200
_MOST_COEFFICIENTS_IN_FULL = 30


class GroupedResults(Results):
    """Base of the results that put units into groups.

    Groups are labelled 0, 1, ... in order of their first varying coefficient, or of
    the mean of their path.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.GFE.from_formula("lwage ~ union + (1 | nr)", wages).fit(n_groups=3)
    >>> res.group_params.shape, int(res.group_sizes.sum())
    ((3, 1), 545)
    """

    # The hooks that every grouped estimator fills in.

    @abstractmethod
    def _labels(self) -> IntArray:
        """Return each unit's group."""

    @abstractmethod
    def _group_values(self) -> FloatArray:
        """Return the groups' coefficients: (groups, varying terms)."""

    @abstractmethod
    def _group_errors(self) -> FloatArray:
        """Return their standard errors; a bootstrap never asks for them."""

    @abstractmethod
    def _joint_covariance(self) -> FloatArray:
        """Return the covariance of `_coefficients` and then the flat group values."""

    @property
    @abstractmethod
    def selection(self) -> pd.DataFrame:
        """One row for each number of groups that was considered."""

    # The hooks that have a default.

    def _varying_names(self) -> Sequence[str]:
        return self.model._effect_names

    def _group_limits(self, alpha: float) -> FloatArray:
        """Return intervals for the flat group values, as two columns."""
        values, errors = self._group_values().ravel(), self.group_bse.to_numpy().ravel()
        return wald.intervals(values, errors, self._reference_df, alpha)

    def _selection_curves(self) -> tuple[pd.DataFrame, int]:
        """Return the columns of `selection` that chose, and the row that they chose."""
        return self.selection.iloc[:, -1:], self.n_groups

    @property
    def _is_default(self) -> bool:
        """Whether the library chose the estimator, and so answers for its coverage."""
        return False

    def _starts(self) -> tuple[int | None, int | None]:
        """Return the number of starts, and of those that reached the best objective."""
        return None, None

    # What the hooks give.

    @property
    def n_starts(self) -> int | None:
        """The starts of the search for groups: 1 if it is exact, None without one."""
        return self._starts()[0]

    @property
    def n_starts_at_best(self) -> int | None:
        """How many of `n_starts` reached the best objective."""
        return self._starts()[1]

    def _reliability_warnings(self) -> list[str]:
        """Return the warnings that need the finished result, and not a resample's."""
        found: list[str] = []
        if self._is_checked_unasked:
            with suppress(PanelDataError):
                remedy = (
                    "See hausman_test()." if self._design.unit_terms else self._remedy
                )
                found += self._contrast.far_estimates(remedy)
                reference = self._contrast.reference
                if self._is_default:
                    units = pd.Series(reference.effective_units, reference.values.index)
                    found += few_units_warnings(units)
        return found

    def _comparison_notes(self) -> list[str]:
        return self._reliability_warnings() + super()._comparison_notes()

    def _cells(self, by: Any) -> pd.Series:
        if isinstance(by, str) and by == "group":
            return pd.Series(self._labels()[self._design.unit], name="group")
        return super()._cells(by)

    def _draw(self, refit: Self, units: IntArray) -> FloatArray:
        nearest = nearest_groups(self._labels()[units], refit._labels(), self.n_groups)
        values = np.where(nearest[:, None] < 0, np.nan, refit._group_values()[nearest])
        values[~np.isfinite(self._group_values())] = np.nan
        return np.append(super()._draw(refit, units), values)

    def _further_names(self) -> list[str]:
        names = self._varying_names()
        return [f"{name}[{group}]" for group in range(self.n_groups) for name in names]

    def _with_further(self) -> tuple[FloatArray, FloatArray]:
        flat, draws = self._group_values().ravel(), self._draws
        values = np.append(self.params.to_numpy(), flat)
        if draws is not None:
            both = np.hstack([draws.coefficients[:, self._shown], draws.group_values])
            return values, draws_covariance(np.where(np.isfinite(values), both, np.nan))
        kept = np.append(self._shown, len(self._coefficients()) + np.arange(len(flat)))
        return values, self._joint_covariance()[np.ix_(kept, kept)]

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self._group_values())

    @property
    def _group_index(self) -> pd.Index:
        return pd.RangeIndex(self.n_groups, name="group")

    def _by_group(self, values: FloatArray) -> pd.DataFrame:
        columns = pd.Index(self._varying_names())
        return pd.DataFrame(values, self._group_index, columns, copy=True)

    def _by_unit(self, values: FloatArray) -> pd.DataFrame:
        columns = pd.Index(self._varying_names())
        return pd.DataFrame(values, self._design.units, columns, copy=True)

    @property
    def groups(self) -> pd.Series:
        """Each unit's group."""
        return pd.Series(self._labels(), self._design.units, name="group", copy=True)

    @property
    def group_sizes(self) -> pd.Series:
        """The number of units in each group."""
        sizes = np.bincount(self._labels(), minlength=self.n_groups)
        return pd.Series(sizes, self._group_index, name="units")

    @property
    def group_params(self) -> pd.DataFrame:
        """Each group's coefficients on the varying terms."""
        return self._by_group(self._group_values())

    @property
    def group_bse(self) -> pd.DataFrame:
        """The standard errors of `group_params`."""
        if self._draws is None:
            return self._by_group(self._group_errors())
        values = self._group_values()
        errors = np.linalg.norm(draws_deviations(self._draws.group_values), axis=0)
        errors = np.where(np.isfinite(values), errors.reshape(values.shape), np.nan)
        return self._by_group(errors)

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's coefficients on the varying terms: those of its group."""
        return self._by_unit(self._group_values()[self._labels()])

    def group_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for `group_params`, with one row for each (group, term).

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.GFE.from_formula("lwage ~ union + (1 | nr)", wages).fit(n_groups=3)
        >>> low, high = res.group_conf_int().loc[(0, "Intercept")]
        """
        levels = [self._group_index, self._varying_names()]
        index = pd.MultiIndex.from_product(levels, names=["group", "term"])
        return limits_frame(self._group_limits(alpha), index)

    def group_summary(
        self, columns: Any = None, statistic: str = "mean"
    ) -> pd.DataFrame:
        """Describe the units of each group.

        Each column is averaged within units first, so that every unit counts once. A
        column of labels gives the share of each label.

        Parameters
        ----------
        columns : str, list of str, Series or DataFrame, optional
            Columns of the fitted frame, whether or not the formula uses them; or
            values by row or by unit. By default, the formula's own variables.
        statistic : {"mean", "median", "std"}
            How to summarise the units of a group.

        Returns
        -------
        DataFrame
            One row a group, and one column a variable.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.GFE.from_formula("lwage ~ union + (1 | nr)", wages).fit(n_groups=3)
        >>> res.group_summary(["educ", "black"])["educ"].is_monotonic_increasing
        True
        """
        check_choice("statistic", statistic, ("mean", "median", "std"))
        means: dict[str, pd.Series] = {}
        for column in self._described(columns):
            name, unit = str(column.name), self._design.unit
            if frames.is_number(column):
                means[name] = pd.Series(frames.as_floats(column)).groupby(unit).mean()
                continue
            if frames.is_categorical(column):
                frames.refuse_numbers_as_text(column)
            codes, labels = factorize(column)
            check_size(
                f"Labels in {name!r}", len(labels), _MOST_LEVELS, "Leave it out."
            )
            for code, label in enumerate(labels):
                marked = pd.Series(np.where(codes < 0, np.nan, codes == code))
                means[f"{name}[{label}]"] = marked.groupby(unit).mean()
        units = pd.RangeIndex(self._design.n_units)
        table = pd.DataFrame(means, units).groupby(self._labels())
        return table.agg(statistic).reindex(self._group_index)

    def _described(self, columns: Any) -> list[pd.Series]:
        design = self._design
        if columns is None and design.source is not None:
            skipped = (design.units.name, design.source.request.time)
            columns = [name for name in design.source.data if name not in skipped]
        columns = foreign.keyed_as_frame(columns, design.units.name)
        if isinstance(columns, pd.DataFrame):
            if not columns.index.equals(design.sample.index):
                columns = aligning.by_unit(design, columns, "columns")
            return [aligning.by_row(design, columns[name], name) for name in columns]
        is_one = isinstance(columns, str | pd.Series) or foreign.is_vector(columns)
        listed = [columns] if is_one else columns
        return [
            aligning.named_column(design, c)
            if isinstance(c, str)
            else aligning.by_row(design, c, getattr(c, "name", None) or "value")
            for c in listed
        ]

    def _group_tables(self, alpha: float) -> list[Table]:
        """Return the summary's table of groups: in full if it is small."""
        values, sizes = self.group_params, self.group_sizes
        if values.size > _MOST_COEFFICIENTS_IN_FULL:
            if self._design.varying_periods and self._design.periods is not None:
                labels = map(str, self._design.periods)
                values = values.rename(
                    columns=dict(zip(self._design.period_names, labels, strict=True))
                )
            return [Table("Groups", pd.concat([sizes.rename("Units"), values], axis=1))]
        limits = self.group_conf_int(alpha)
        units = np.full(values.shape, None)
        units[:, :1] = sizes.to_numpy()[:, None]
        table = {
            "Units": units.ravel(),
            "Coef.": values.to_numpy().ravel(),
            "Std. err.": self.group_bse.to_numpy().ravel(),
            f"[{level_name(alpha)}": limits.iloc[:, 0].to_numpy(),
            "interval]": limits.iloc[:, 1].to_numpy(),
        }
        return [Table("Groups", pd.DataFrame(table, limits.index))]

    def plot_groups(
        self,
        terms: str | Sequence[str] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> "Figure":
        """Draw each group's coefficients with their intervals.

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
        >>> res = gp.GFE.from_formula("lwage ~ union + (1 | nr)", wages).fit(n_groups=3)
        >>> figure = res.plot_groups()
        """
        values, limits = self.group_params, self.group_conf_int(alpha)
        chosen = self._terms(terms, values.columns)
        return plots.group_coefficients(values[chosen], limits, level_name(alpha), ax)

    def plot_paths(self, alpha: float = 0.05, ax: Any = None) -> "Figure":
        """Draw each group's period effects over time.

        Parameters
        ----------
        alpha : float
            One minus the bands' level.
        ax : Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union + (0 + C(year) | nr)"
        >>> res = gp.GFE.from_formula(formula, wages, time="year").fit(n_groups=3)
        >>> figure = res.plot_paths()
        """
        design, values = self._design, self.group_params
        names = list(design.period_names)
        if design.periods is None or not set(names) <= set(values.columns):
            raise PanelDataError(
                "Paths need period effects in the bar, as in (0 + C(year) | id)."
            )
        limits = self.group_conf_int(alpha)
        return plots.group_paths(
            values[names], limits, design.periods, self.group_sizes, ax
        )

    def plot_selection(self, ax: Any = None) -> "Figure":
        """Draw the criterion against the number of groups.

        Parameters
        ----------
        ax : Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.GFE.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> figure = res.plot_selection()
        """
        return plots.selection(*self._selection_curves(), ax)
