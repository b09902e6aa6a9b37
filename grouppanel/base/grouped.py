"""What the results of the three grouped models share."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_choice, check_count, warn
from grouppanel._parallel import single_threaded_blas
from grouppanel._typing import FloatArray, IntArray, Progress, Seed
from grouppanel.base import absorbing, classification, group_tables
from grouppanel.base.describe import few_units_warnings
from grouppanel.base.estimates import level_name, limits_frame
from grouppanel.base.group_count import NGroupsTest
from grouppanel.base.identification import separation_warnings
from grouppanel.base.model import GroupedModel
from grouppanel.base.options import Run
from grouppanel.base.results import Results
from grouppanel.grouping import membership
from grouppanel.grouping.labels import nearest_groups
from grouppanel.grouping.membership import Terms
from grouppanel.grouping.mixture import count
from grouppanel.grouping.mixture.search import Effort
from grouppanel.grouping.prediction import by_group
from grouppanel.inference import wald
from grouppanel.inference.covariance import draws_covariance, draws_deviations
from grouppanel.panel import aligning, foreign, frames
from grouppanel.panel.design import Design
from grouppanel.panel.frames import Frame
from grouppanel.panel.labels import factorize
from grouppanel.panel.limits import check_size
from grouppanel.panel.rows import Rows
from grouppanel.report import plots
from grouppanel.report.content import Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LEVELS = 200
_NOT_OF_UNITS = "This needs groups of units, and those of this fit are of firms."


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

    @property
    def _are_known(self) -> bool:
        """Whether the user gave the groups."""
        return False

    @property
    def _is_soft(self) -> bool:
        """Whether the estimates rest on the groups' probabilities, not on labels."""
        return False

    @property
    def _knows_newcomers(self) -> bool:
        """Whether `predict` uses a new unit's characteristics and earlier rows."""
        return False

    def _probabilities_of(self, design: Design) -> FloatArray:
        """Return the (units, groups) probabilities of any design's units."""
        raise PanelDataError(_NOT_OF_UNITS)

    def _probabilities(self) -> FloatArray:
        """Return those of the fitted units."""
        if self._are_known:
            return np.eye(self.n_groups)[self._labels()]
        return self._probabilities_of(self._design)

    def _average_shares(self) -> FloatArray:
        """Return the probabilities of a unit of which nothing is known."""
        weights = self._design.unit_weights
        if self._is_soft:
            return np.average(self._probabilities(), axis=0, weights=weights)
        sizes = np.bincount(self._labels(), weights, self.n_groups)
        return sizes / sizes.sum()

    def _shares_of(self, terms: FloatArray) -> FloatArray:
        """Return the probabilities that rows of membership terms give."""
        raise NotImplementedError

    def _predict_by_group(
        self, rows: Rows, history: Design | None, linear: bool
    ) -> FloatArray:
        """Return (rows, groups) predictions, given the units' rows in any `history`."""
        common = self._coefficients().to_numpy()[: len(self.model._common_names)]
        effects = self._group_values()
        return by_group(self._design, self.model._family, rows, common, effects, linear)

    def _logit(self) -> tuple[tuple[str, ...], FloatArray]:
        """Return the membership terms, and their (groups, terms) coefficients."""
        raise AttributeError(
            "This fit puts each unit in one group, and has no model of the shares. Use "
            "method='mixture', or from_formula(membership=...)."
        )

    def _logit_errors(self) -> FloatArray:
        """Return their standard errors."""
        raise NotImplementedError

    def _logit_draw(
        self, refit: Self, units: IntArray, nearest: IntArray
    ) -> FloatArray:
        """Return a resample's flat coefficients, given its `nearest` groups."""
        return np.zeros(0)

    def _likelihood_maker(self) -> count.Maker:
        """Return a function that gives the likelihood of groups in any design."""
        raise PanelDataError(_NOT_OF_UNITS)

    def _as_mixture(self) -> tuple[Terms, float]:
        """Return the terms of the shares, and a log-likelihood known to be reached."""
        return Terms.of(self._design), -np.inf

    # What the hooks give.

    def _predict_frame(
        self, frame: Frame, rows: Rows, positions: IntArray, linear: bool
    ) -> FloatArray:
        values = super()._predict_frame(frame, rows, positions, linear)
        if self._knows_newcomers and len(new := np.flatnonzero(rows.unit < 0)):
            values[new] = classification.predict_newcomers(
                self, frame, rows.take(new), positions[new], linear
            )
        return values

    def _check_contrasts(self, matrix: FloatArray) -> None:
        further = matrix[:, len(self.params) :]
        if self._are_known or not further.size:
            return
        involved = (further != 0).reshape(len(matrix), self.n_groups, -1).any(axis=2)
        has_average = (matrix[:, : len(self.params)] != 0) & self.params.index.isin(
            self._varying_names()
        )
        if (involved.sum(axis=1) + has_average.any(axis=1) > 1).any():
            warn(
                "This compares estimated groups with each other. They were formed to "
                "differ, so it cannot show that groups exist: n_groups_test() can."
            )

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
        found = list(separation_warnings(self._design, self.model._separation))
        if self._is_checked_unasked:
            with suppress(PanelDataError):
                remedy = (
                    "See hausman_test()." if self._design.unit_terms else self._remedy
                )
                found += self._contrast.far_estimates(remedy)
                reference = self._contrast.reference
                if self._is_default and not self._design.clusters:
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
        logit = self._logit_draw(refit, units, nearest)
        return np.concatenate([super()._draw(refit, units), values.ravel(), logit])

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
    def dispersion(self) -> float:
        """The negative binomial's alpha: the variance is ``mean + alpha * mean**2``."""
        if not self.model._family.has_dispersion:
            raise AttributeError("Only the negative binomial has a dispersion.")
        return self.model._family.dispersion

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

    @property
    def group_probs(self) -> pd.DataFrame:
        """Each unit's probability of each group, given its rows.

        A fit that puts each unit in one group takes its estimates as the truth here.
        """
        values = self._probabilities()
        return pd.DataFrame(values, self._design.units, self._group_index, copy=True)

    @property
    def membership_params(self) -> pd.DataFrame:
        """Each group's log odds against group 0, by membership term."""
        names, values = self._logit()
        return pd.DataFrame(values, self._group_index, pd.Index(names), copy=True)

    @property
    def membership_bse(self) -> pd.DataFrame:
        """The standard errors of `membership_params`: zero for group 0."""
        values = self.membership_params
        return pd.DataFrame(self._logit_errors(), values.index, values.columns)

    def classify(self, data: Any) -> pd.DataFrame:
        """Return the probabilities of the groups for any units, new ones included.

        They rest on the rows in `data` alone, and on any membership terms. A unit with
        no outcome gets the shares that its terms give, and one that lacks a term NaN.

        Parameters
        ----------
        data : DataFrame
            With the unit column and the formula's variables.

        Returns
        -------
        DataFrame
            A row for each unit of `data`, and a column for each group.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> others = wages.query("nr > 200")
        >>> formula = "lwage ~ exper + (1 | nr)"
        >>> res = gp.GFE.from_formula(formula, others, membership="educ").fit(3)
        >>> res.classify(wages.query("nr == 17")).round(1)
        group    0    1    2
        nr
        17     0.0  1.0  0.0
        """
        if not isinstance(self.model, GroupedModel):
            raise PanelDataError(_NOT_OF_UNITS)
        with single_threaded_blas:
            return classification.classify(self, data)

    def n_groups_test(
        self,
        n_boot: int = 199,
        *,
        seed: Seed = 0,
        n_jobs: int = -1,
        progress: Progress = "auto",
    ) -> NGroupsTest:
        """Test one group fewer against this fit's number, by the bootstrap.

        The statistic is the likelihood ratio of two mixtures of this model, whatever
        the method of the fit. Its distribution comes from panels that are simulated
        with one group fewer, for the same units and regressors.

        Parameters
        ----------
        n_boot : int
            The number of simulated panels. The least p-value is ``1 / (n_boot + 1)``.
        seed : int or Generator
        n_jobs : int
            The number of workers, which does not affect the result.
        progress : {"auto", True, False}

        Returns
        -------
        NGroupsTest
            With `statistic`, `pvalue` and the `draws`.

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes(n_periods=20)
        >>> model = gp.GFE.from_formula("y ~ 0 + x1 + x2 + (0 + x1 + x2 | id)", data)
        >>> model.fit(3, method="mixture").n_groups_test(39).pvalue
        0.025
        """
        self._design.require_rows("n_groups_test()")
        run = Run.checked(seed, n_jobs, progress)
        n_boot, make = check_count("n_boot", n_boot, 2), self._likelihood_maker()
        if self._are_known:
            raise PanelDataError("The groups were given, so f_test can compare them.")
        if self.n_groups == 1:
            raise PanelDataError(
                "This fit has one group. To test that against two, fit n_groups=2."
            )
        terms, llf = self._as_mixture()
        effort = Effort(getattr(self._fit.options, "n_starts", None))
        with single_threaded_blas:
            statistic, draws = count.test_one_fewer(
                make,
                absorbing.grouped_with_dummies(self._design, "n_groups_test()"),
                terms,
                self.n_groups,
                effort,
                llf=llf,
                n_boot=n_boot,
                **vars(run),
            )
        return NGroupsTest(self.n_groups, statistic, draws)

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
        self, columns: Any = None, statistic: str = "mean", *, weighted: bool = False
    ) -> pd.DataFrame:
        """Describe the units of each group.

        Each column is averaged within units first, so that every unit counts once, or
        by its sampling weight. A column of labels gives the share of each label.

        Parameters
        ----------
        columns : str, list of str, Series or DataFrame, optional
            Columns of the fitted frame, whether or not the formula uses them; or
            values by row or by unit. By default, the formula's own variables.
        statistic : {"mean", "median", "std"}
            How to summarise the units of a group.
        weighted : bool
            Count every unit in every group, by `group_probs`.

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
        table = pd.DataFrame(means, units)
        weights = self._design.unit_weights
        if check_choice("weighted", weighted, (False, True)):
            chances = self.group_probs.mul(1.0 if weights is None else weights, axis=0)
            return group_tables.weighted(table, chances, statistic)
        if weights is not None:
            members = self._labels()[:, None] == np.arange(self.n_groups)
            chances = pd.DataFrame(
                members * weights[:, None], columns=self._group_index
            )
            return group_tables.weighted(table, chances, statistic)
        return table.groupby(self._labels()).agg(statistic).reindex(self._group_index)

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
        """Return the summary's tables of the groups, and of who is in them."""
        values, design = self.group_params, self._design
        if values.size > group_tables.MOST_IN_FULL:
            tables = [group_tables.wide(design, values, self.group_sizes)]
        else:
            limits, sizes = self.group_conf_int(alpha), self.group_sizes
            tables = [
                group_tables.in_full(values, self.group_bse, limits, sizes, alpha)
            ]
        return tables + self._membership_tables()

    def _membership_tables(self) -> list[Table]:
        if not self._is_soft or self.n_groups == 1:
            return []
        tables = [group_tables.sharpness(self.group_probs, self._average_shares())]
        if membership.is_given(self._design):
            values, errors = self.membership_params, self.membership_bse
            tables.append(group_tables.logit(values, errors, self._reference_df))
        return tables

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
