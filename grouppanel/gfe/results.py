"""The results of `GFE`."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import BoolArray, FloatArray, IntArray, Progress
from grouppanel.base.estimates import Estimates
from grouppanel.base.grouped import GroupedResults
from grouppanel.base.margins import MarginsTable
from grouppanel.base.mixture import MixtureResults
from grouppanel.base.options import Run
from grouppanel.base.resampling import Shortcut, statistic_draws
from grouppanel.base.results import Effects, LikelihoodResults
from grouppanel.base.user_functions import UserFunction, warn_unless_finite
from grouppanel.families.family import IndexFamily
from grouppanel.fixedeffects.estimate import FixedEffects
from grouppanel.fixedeffects.hausman import Benchmark, as_benchmark
from grouppanel.fixedeffects.resamples import UnitFits
from grouppanel.gfe import covariance, estimate, predict, report
from grouppanel.gfe.options import Options
from grouppanel.gfe.record import Fit, GroupFit
from grouppanel.gfe.solver.moments import kmeans_weights
from grouppanel.gfe.solver.resamples import WithinDraws
from grouppanel.gfe.solver.step import Equations
from grouppanel.grouping.custom import without_spread
from grouppanel.grouping.kmeans import summarize
from grouppanel.grouping.likelihood import GroupLikelihood, Working
from grouppanel.grouping.mixture.count import Maker
from grouppanel.grouping.prediction import (
    log_density,
    normal_log_density,
    probabilities_of,
    unit_loglikes,
)
from grouppanel.inference.averages import Averaging
from grouppanel.inference.covariance import draws_covariance
from grouppanel.inference.cr2 import CR2
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.rows import Rows
from grouppanel.panel.within import take_units
from grouppanel.report.content import Report


class GFEResults(GroupedResults, LikelihoodResults):
    """A fitted `GFE` model.

    A group's effect is infinite if it predicts outcomes perfectly, and NaN if the
    group cannot identify it. A varying term's entry in `params` is its average over
    the units. Under "within" and "fixed-effects", that and all other averages are of
    the units' own effects; under the other methods, of their groups' finite ones.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.GFE.from_formula("lwage ~ union + (1 | nr)", wages).fit(n_groups=4)
    >>> res.moments.shape, res.group_params.shape
    ((545, 2), (4, 1))
    """

    _fit: Fit
    _marks_unidentified = True
    _remedy = "method='within' does not rest on the groups."

    @property
    def llf(self) -> float:
        """The log-likelihood: given the groups, or in a mixture summed over them."""
        return self._fit.llf

    @property
    def ssr(self) -> float:
        """The sum of squared residuals of a Gaussian model; of a mixture, expected."""
        if self._fit.ssr is None:
            raise AttributeError("Only the Gaussian family has ssr: see llf.")
        return self._fit.ssr * self._design.weight_scale

    @property
    def first_stage_f(self) -> pd.Series:
        """The instruments' F statistic for each endogenous regressor, given the others.

        It is robust in the way that the errors are (Sanderson and Windmeijer, 2016).
        """
        if not self._fit.first_stage:
            raise AttributeError("Only a fit with instruments= has a first stage.")
        return pd.Series(self._fit.first_stage, name="F")

    @property
    def params_uncorrected(self) -> pd.Series:
        """`params` before any bias correction."""
        within = self._fit.within
        if self._fit.mixture is not None:
            return self.params
        values = (
            self._fit.whole.coefficients() if within is None else within.uncorrected
        )
        if values is None:
            values = self._estimator.plain.coefficients.values
        return self._labelled(values[self._shown])

    @property
    def moments(self) -> pd.DataFrame:
        """Each unit's moments or estimated effects, scaled as they are classified."""
        return self._by_moment(self._moment_values)

    @property
    def _moment_values(self) -> FloatArray:
        within = self._fit.within
        return self.model._panel.moments.values if within is None else within.moments

    @property
    def classes(self) -> pd.DataFrame | None:
        """For double GFE, each unit's class on each moment; otherwise None."""
        classes = self._fit.classification.classes
        return None if classes is None else self._by_moment(classes)

    def _by_moment(self, values: np.ndarray) -> pd.DataFrame:
        panel = self.model._panel
        names = panel.moments.names if self._fit.within is None else panel.effect_names
        return pd.DataFrame(values, self._design.units, names, copy=True)

    @cached_property
    def classification_loss(self) -> float:
        """The mean squared distance from a unit's `moments` to its group's centre."""
        return summarize(
            self._moment_values, self._labels(), kmeans_weights(self._design)
        ).loss

    @property
    def selection(self) -> pd.DataFrame:
        """One row for each number of groups that was tried, with what judged it.

        That is the k-means ``loss`` against its ``threshold``, or ``bic`` (per row).
        """
        fit = self._fit
        columns: dict[str, Any] = fit.classification.selection
        if not columns:
            columns = {"llf": fit.llf} if fit.ssr is None else {"ssr": self.ssr}
            columns["n_groups"] = [self.n_groups]
            if fit.options.method in ("two-step", "within"):
                columns["loss"] = self.classification_loss
        return pd.DataFrame(columns).set_index("n_groups")

    def average_effect(
        self, fn: Callable[..., Any], *, n_jobs: int = -1, progress: Progress = "auto"
    ) -> Estimates:
        """Average a function of the coefficients over the units.

        The fit's bias correction and kind of standard errors carry over; with
        ``cov_type="bootstrap"`` the resamples are fitted again.

        Parameters
        ----------
        fn : callable
            ``fn(coef)`` gets a frame with a row for each unit, and a column for each
            common and varying coefficient. ``fn(coef, data)`` gets a row for each row
            of the panel, and in `data` the formula's variables and columns. It returns
            a value for each row of `coef` from that row alone, or a frame or dict of
            several. Each unit counts once in the average, or by its sampling weight.
        n_jobs : int
            The number of workers for the bootstrap.
        progress : {"auto", True, False}

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import grouppanel as gp
        >>> from scipy.stats import norm
        >>> panel = gp.datasets.simulate_probit(300, 10)
        >>> res = gp.GFE.from_formula("y ~ x + (1 | id)", panel, family="probit").fit()
        >>> def slope(coef, data):
        ...     return coef["x"] * norm.pdf(coef["Intercept"] + coef["x"] * data["x"])
        >>> res.average_effect(slope).params.round(1).tolist()
        [0.2]
        """
        run = Run.checked(0, n_jobs, progress)
        names = list(self._coefficients().index)
        function = UserFunction(
            fn, self._design, names, "average_effect", with_period_effect=False
        )

        effects = partial(self._function_values, function)
        averaging = Averaging.of(self._design, equal_units=True)
        with np.errstate(invalid="ignore"):
            values = pd.Series(self._average(effects, averaging), function.labels)
            if self._draws is None:
                cov = self._average_covariance(effects, averaging)
            else:
                redraw = partial(self._redraw_average, effects, averaging)
                cov = draws_covariance(statistic_draws(self, redraw, run))
        warn_unless_finite(values.to_numpy(), "average_effect")
        df, notes = self._functions_df, self._average_notes()
        return Estimates(values, cov, "Average effects", df=df, notes=notes)

    def _function_values(self, function: UserFunction, theta: Any) -> list[FloatArray]:
        return list(function.by_row(predict.unit_parameters(theta)).T)

    @property
    def _variance(self) -> float | None:
        """The estimate of a Gaussian error's."""
        ssr, df = self._fit.ssr, self.nobs - self._n_parameters
        return None if ssr is None else ssr / max(df, 1)

    def _unit_loglikes(self, design: Design) -> FloatArray:
        whole, family = self._fit.whole, self.model._family
        design = whole.without_levels(design)
        return unit_loglikes(
            design, family, whole.common, whole.effects, self._variance
        )

    @cached_property
    def _bias_reduced(self) -> tuple[CR2, FloatArray, BoolArray]:
        """The CR2 sandwich, and the slopes of `params` in its parameters.

        Also mark those of `params` that are averages over the units.
        """
        if self._fit.within is None:
            whole = self._fit.whole
            found = covariance.bias_reduced(self.model._panel, whole)
            slopes = covariance.combinations_of(whole)
            is_average = np.zeros(len(slopes), dtype=bool)
            is_average[len(whole.common) :] = self.n_groups > 1
        else:
            found = self._estimator.bias_reduced
            estimates = self._estimator.coefficients
            slopes, is_average = estimates.slopes, np.asarray(estimates.own.any(axis=0))
        return found, slopes[self._shown], is_average[self._shown]

    def _in_parameters_of_cr2(self, matrix: FloatArray) -> FloatArray | None:
        """Return restrictions on those; None if they involve an average, or a group."""
        if self.cov_type != "cr2":
            return None
        _, slopes, is_average = self._bias_reduced
        on_params, on_groups = np.split(matrix, [len(slopes)], axis=1)
        if on_params[:, is_average].any() or on_groups.any():
            return None
        return on_params @ slopes

    def _contrast_df(self, matrix: FloatArray) -> FloatArray | None:
        df = super()._contrast_df(matrix)
        for j, row in enumerate(matrix):
            contrast = self._in_parameters_of_cr2(row[None])
            if contrast is not None and df is not None:
                df[j] = self._bias_reduced[0].t_df(contrast)[0]
        return df

    def _scaled_f(self, matrix: FloatArray, statistic: float) -> tuple[float, float]:
        if (contrasts := self._in_parameters_of_cr2(matrix)) is None:
            return super()._scaled_f(matrix, statistic)
        multiplier, df = self._bias_reduced[0].f_scaling(contrasts)
        return multiplier * statistic, df

    @cached_property
    def _estimator(self) -> FixedEffects:
        return estimate.fixed_effects(self.model._panel, self._fit.options)

    @cached_property
    def _refits(self) -> list[tuple[GroupFit, Equations]]:
        return estimate.equations(self.model._panel, self._fit)

    # The hooks of the base classes.

    def _starts(self) -> tuple[int | None, int | None]:
        found = self._fit.classification
        return found.n_starts, found.n_starts_at_best

    @property
    def _are_known(self) -> bool:
        return self._fit.options.method in ("known", "fixed-effects")

    @property
    def _were_groups_asked_for(self) -> bool:
        options = self._fit.options
        return options.selection in ("given", "bic") and not options.fell_back

    def _refuse_without_groups(self) -> None:
        if self._fit.options.method == "fixed-effects":
            raise PanelDataError(
                "method='fixed-effects' forms no groups. Use 'within' or 'mixture'."
            )

    def _probabilities(self) -> FloatArray:
        self._refuse_without_groups()
        return super()._probabilities()

    def _probabilities_of(self, design: Design) -> FloatArray:
        self._refuse_without_groups()
        size = design.n_units * self.n_groups
        check_size("Probabilities", size, MAX_CELLS // 10, "Classify fewer units.")
        log_shares = np.log(self._fit.whole.masses)
        return probabilities_of(self._unit_loglikes(design) + log_shares)

    def _likelihood_maker(self) -> Maker:
        self._refuse_without_groups()
        if self._fit.first_stage:
            raise PanelDataError(
                "n_groups_test() needs a likelihood, which instruments do not give."
            )
        return partial(without_spread, family=self.model._family)

    def _log_density(self, rows: Rows, y: FloatArray, means: FloatArray) -> FloatArray:
        family, variance = self.model._family, self._variance
        if variance is not None:
            return normal_log_density(y - means, variance * rows.relative_variances)
        if not isinstance(family, IndexFamily):
            return super()._log_density(rows, y, means)
        index = self._predict(rows, self._theta(), True)
        return family.log_density(y, rows, index, np.zeros(0))

    @property
    def _is_checked_unasked(self) -> bool:
        return self._fit.within is None and super()._is_checked_unasked

    def _fixed_effects(self) -> Benchmark:
        if self._fit.within is None:
            return super()._fixed_effects()
        return as_benchmark(self._estimator)

    def _params_influence(self) -> FloatArray:
        panel, fit = self.model._panel, self._fit
        if fit.within is not None:
            found = self._estimator.coefficients
            return (found.own + found.carried)[:, self._shown]
        whole, *halves = (
            covariance.coefficient_influence(*each) for each in self._refits
        )
        if halves:
            parts = zip(panel.half_units(), fit.half_weights, halves, strict=True)
            of_halves = [(weight, units, half) for units, weight, half in parts]
            whole = covariance.corrected_influence(whole, of_halves, fit.correctable())
        return np.add(*whole)[:, self._shown]

    def _coefficients(self) -> pd.Series:
        return self._named_coefficients

    @cached_property
    def _named_coefficients(self) -> pd.Series:
        names = [*self.model._common_names, *self.model._effect_names]
        return pd.Series(self._fit.coefficients(), names)

    def _labels(self) -> IntArray:
        return self._fit.whole.labels

    def _group_values(self) -> FloatArray:
        return self._fit.whole.shown()[1]

    def _covariance(self) -> FloatArray:
        return covariance.coefficient_covariance(
            self._fit, self._clusters, with_effects=False
        )

    def _joint_covariance(self) -> FloatArray:
        return covariance.coefficient_covariance(
            self._fit, self._clusters, with_effects=True
        )

    def _group_errors(self) -> FloatArray:
        return covariance.effect_errors(self._fit)

    def _unit_errors(self) -> pd.DataFrame:
        return self._by_unit(self.group_bse.to_numpy()[self._labels()])

    @property
    def _n_parameters(self) -> int:
        count = self._fit.whole.rank + self.model._panel.n_absorbed
        return count + self.model._family.has_dispersion

    @property
    def _residual_df(self) -> float | None:
        if self._fit.ssr is None:
            return None
        within = self._fit.within
        return self.nobs - self._n_parameters if within is None else within.residual_df

    def _theta(self) -> Any:
        # A whole fit, so that a half panel or a resample can bring its groups.
        return self._fit.whole

    def _predict(self, rows: Rows, theta: Any, linear: bool) -> FloatArray:
        return predict.predict(self.model._panel, theta, rows, linear)

    def _unit_slopes(self) -> pd.DataFrame | None:
        return self.unit_params if self._fit.within is None else None

    def _average(self, effects: Effects, averaging: Averaging) -> FloatArray:
        fit = self._fit
        if fit.within is None:
            return predict.average(self.model._panel, fit, effects, averaging)
        return predict.within_average(
            fit, self._estimator, effects, averaging, False
        ).values

    def _average_covariance(self, effects: Effects, averaging: Averaging) -> FloatArray:
        panel, fit = self.model._panel, self._fit
        if fit.within is not None:
            found = predict.within_average(
                fit, self._estimator, effects, averaging, True
            )
            return self._estimator.covariance(found, self.cov_type)
        if fit.halves and fit.cov is not None:
            refits = self._refits
            return covariance.jackknifed_averages(
                panel, fit, refits, effects, averaging
            )
        return covariance.average_covariance(fit, self._clusters, effects, averaging)

    def _average_notes(self) -> list[str]:
        for message in report.average_warnings(self.model._panel, self._fit):
            warn(message)
        return list(report.average_notes(self._fit))

    def _resample_options(self, units: IntArray) -> Options:
        return self._fit.options.for_units(units)

    def _within_draws(self) -> WithinDraws | None:
        fit, names = self._fit, self.model._effect_names
        if fit.within is None or not self.model._family.is_least_squares:
            return None
        if (fits := UnitFits.of(self._estimator)) is None:
            return None
        groups, weights = (
            (self._labels(), self._group_values()),
            kmeans_weights(self._design),
        )
        return WithinDraws(fits, fit.options, self._shown, *groups, names, weights)

    def _params_shortcut(self) -> Shortcut | None:
        draws = self._within_draws()
        return None if draws is None else draws.params

    def _draw_shortcut(self) -> Shortcut | None:
        draws = self._within_draws()
        return draws.with_groups if draws and draws.has_groups else None

    def _draw(self, refit: Self, units: IntArray) -> FloatArray:
        values = super()._draw(refit, units)
        if self._fit.options.method == "fixed-effects":  # a unit's rows never change
            values[len(self._coefficients()) :] = np.nan
        if self._fit.within is not None:
            return values
        changed_meaning = self._fit.whole.comparable() & ~refit._fit.whole.comparable()
        values[np.flatnonzero(changed_meaning)] = np.nan
        return values

    def _redraw_average(
        self, effects: Effects, averaging: Averaging, refit: Self, units: IntArray
    ) -> FloatArray:
        rows, _ = take_units(self._design.starts, units)
        effects = predict.restricted(effects, self.n_units, units, rows)
        values = refit._average(effects, averaging.take(rows, refit._design.unit))
        if not np.isfinite(values).all():
            raise PanelDataError("An estimate is not finite.")
        return values

    def _redraw_margins(
        self, table: MarginsTable, refit: Self, units: IntArray
    ) -> FloatArray:
        effects = self._margin_effects(table)
        return self._redraw_average(effects, table.averaging, refit, units)

    def _selection_curves(self) -> tuple[pd.DataFrame, int]:
        curves = self.selection
        if self._fit.options.method == "double":
            curves = curves.rename_axis(index="n_classes", columns="loss")
            return curves, curves.index[-1]
        if self._fit.options.selection == "noise":
            return curves, self._fit.classification.n_formed or self.n_groups
        return super()._selection_curves()

    def _report(self, alpha: float) -> Report:
        by_kmeans = self._fit.options.method in ("two-step", "double", "within")
        loss = self.classification_loss if by_kmeans else None
        has_groups = self._fit.options.method != "fixed-effects"
        tables = self._group_tables(alpha) if has_groups else []
        return report.report(self.model._panel, self._fit, loss, tables)


class GFEMixtureResults(MixtureResults, GFEResults):
    """The results of ``method="mixture"``, in which each unit may be in any group."""

    _remedy = "membership='unit_mean(x)' lets the groups depend on a regressor x."

    @cached_property
    def _likelihood(self) -> Any:
        return without_spread(self._design, self.model._family)

    @property
    def _group_likelihood(self) -> GroupLikelihood:
        return self._likelihood

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's coefficients on the varying terms, averaged over its groups."""
        return self._by_unit(self._probabilities() @ self._group_values())

    def _unit_errors(self) -> pd.DataFrame:
        squares = self._group_values() ** 2 + self.group_bse.fillna(0.0).to_numpy() ** 2
        variances = self._probabilities() @ squares - self.unit_params**2
        return np.sqrt(variances.clip(lower=0.0))

    @property
    def _variance(self) -> float | None:
        ssr, n_free = self._fit.ssr, self.nobs - self.model._panel.n_absorbed
        return None if ssr is None else ssr / n_free

    def _unit_loglikes(self, design: Design) -> FloatArray:
        return GFEResults._unit_loglikes(self, design)

    @property
    def _residual_df(self) -> float | None:
        return None

    def _group_parameters(self) -> Working:
        whole = self._fit.whole
        return self._likelihood.working(whole.common, whole.effects, self._variance)

    def _theta(self) -> predict.SoftFit:
        whole, mixture = self._fit.whole, self._mixture
        probabilities = np.vstack([mixture.probabilities, mixture.shares])
        return predict.SoftFit(whole.common, whole.effects, probabilities)

    def _theta_at(self, working: Working) -> predict.SoftFit:
        chances = self._objective.probabilities(working, np.arange(self.n_units))
        shares = np.average(chances, axis=0, weights=self._design.unit_weights)
        probabilities = np.vstack([chances, shares])
        common, effects = self._likelihood.coefficients(working)
        return predict.SoftFit(common, effects, probabilities)

    def _predict(self, rows: Rows, theta: Any, linear: bool) -> FloatArray:
        return predict.predict_soft(self.model._panel, theta, rows, linear)

    def _function_values(self, function: UserFunction, theta: Any) -> list[FloatArray]:
        total: Any = 0.0
        for effects, chances in zip(theta.effects, theta.probabilities.T, strict=True):
            parameters = np.tile(np.append(theta.common, effects), (self.n_units, 1))
            total += chances[self._design.unit, None] * function.by_row(parameters)
        return list(total.T)

    def _log_density(self, rows: Rows, y: FloatArray, means: FloatArray) -> FloatArray:
        whole, chances = self._fit.whole, self._probabilities()[rows.unit]
        if self._design.entity_effects:
            y = y - self._entity_effects[rows.unit]
        family, variance = self.model._family, self._variance
        return log_density(
            family, rows, y, whole.common, whole.effects, chances, variance
        )

    def _resample_options(self, units: IntArray) -> Options:
        """The number of groups stays as it was chosen."""
        return replace(self._fit.options, selection="given", n_groups=self.n_groups)

    def _redraw_average(
        self, effects: Effects, averaging: Averaging, refit: Self, units: IntArray
    ) -> FloatArray:
        rows, _ = take_units(self._design.starts, units)
        theta = refit._theta()
        probabilities = np.tile(theta.probabilities[-1], (self.n_units + 1, 1))
        probabilities[units] = theta.probabilities[:-1]
        values = effects(theta._replace(probabilities=probabilities))
        return averaging.take(rows, refit._design.unit).means([v[rows] for v in values])

    def _reliability_warnings(self) -> list[str]:
        return [*super()._reliability_warnings(), *report.mixture_warnings(self._fit)]

    def _report(self, alpha: float) -> Report:
        tables, notes = self._group_tables(alpha), list(self._mixture_notes())
        return report.mixture_report(self.model._panel, self._fit, tables, notes)
