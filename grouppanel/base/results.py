"""What every result shares. An estimator's own results fill in the hooks."""

import math
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from grouppanel._errors import (
    PanelDataError,
    check_choice,
    warn,
)
from grouppanel._parallel import single_threaded_blas
from grouppanel._typing import BoolArray, FloatArray, IntArray, Progress, Seed
from grouppanel.base import (
    correlated,
    dependence,
    describe,
    hausman,
    partitioned,
    resampling,
)
from grouppanel.base.estimates import (
    Coefficients,
    Estimates,
    MarginalEffects,
)
from grouppanel.base.identification import collinearity_notes
from grouppanel.base.margins import MarginsTable
from grouppanel.base.model import class_name, register
from grouppanel.base.options import Errors, Run
from grouppanel.base.plots import Plots
from grouppanel.base.user_functions import as_series
from grouppanel.families.adaptor import UserFamily
from grouppanel.fixedeffects.hausman import Benchmark, benchmark
from grouppanel.inference import wald
from grouppanel.inference.averages import Averaging
from grouppanel.inference.bootstrap import Draws
from grouppanel.inference.clusters import Clusters, without_negative_variances
from grouppanel.inference.covariance import draws_covariance, transform
from grouppanel.inference.delta import delta_method
from grouppanel.inference.estimable import Estimability
from grouppanel.inference.margins import Margins
from grouppanel.inference.restrictions import Reader, named_expressions
from grouppanel.panel import aligning, mundlak
from grouppanel.panel.design import Design
from grouppanel.panel.encoder import Encoder
from grouppanel.panel.frames import Frame
from grouppanel.panel.rows import Rows
from grouppanel.panel.source import WEIGHTS
from grouppanel.panel.terms import INTERCEPT
from grouppanel.report.content import Report, Table
from grouppanel.report.summary import Summary
from grouppanel.storage import archive
from grouppanel.storage.codec import Contents

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults

_Read = TypeVar("_Read")
# Some effects, each with a value for every row of the design, given `_theta`.
Effects = Callable[[Any], list[FloatArray]]

_NO_DISPERSION = 1e-7


class Results(Coefficients, Plots):
    """Base of all results: a model, and one frozen record of its fit.

    Everything else is derived from those two, on first use.

    Attributes
    ----------
    model
        The model that was fitted.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
    >>> isinstance(res, gp.Results), res.nobs, res.n_units
    (True, 4360, 545)
    """

    # Whether marginal effects use each unit's own coefficients, or the population's.
    _margins_by_unit: ClassVar[bool] = True
    # Whether a fit survives collinear columns, and gives NaN for what it cannot tell.
    _marks_unidentified: ClassVar[bool] = False
    # What to do when the coefficients differ from those of fixed effects.
    _remedy: ClassVar[str] = "from_formula(correlated=True) allows for that."
    # How the resamples of ``cov_type="bootstrap"`` are fitted again: as `fit` was told.
    _run = Run(0, -1, "auto")

    def __init__(self, model: Any, fit: Any, draws: Draws | None = None) -> None:
        self.model = model
        self._fit, self._draws = fit, draws

    def __init_subclass__(cls) -> None:
        register(cls)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "_fit": self._fit, "_draws": self._draws}

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.model.formula}; see summary()>"

    # The hooks that every estimator fills in.

    @abstractmethod
    def _coefficients(self) -> pd.Series:
        """Return named estimates. `params` shows those in ``model.exog_names``."""

    @abstractmethod
    def _covariance(self) -> FloatArray:
        """Return the covariance of `_coefficients`; a bootstrap never asks for it."""

    @abstractmethod
    def _predict(self, rows: Rows, theta: Any, linear: bool) -> FloatArray:
        """Return each row's mean, or its linear index, without EntityEffects.

        A row whose unit is -1 gets the average over the population.
        """

    @abstractmethod
    def _report(self, alpha: float) -> Report:
        """Return the title, and the estimator's own facts, tables and notes."""

    @property
    @abstractmethod
    def unit_params(self) -> pd.DataFrame:
        """Each unit's coefficients on the varying terms."""

    # The hooks that have a default.

    def _theta(self) -> Any:
        """Return all the parameters that `_predict` depends on."""
        return self._coefficients().to_numpy()

    @property
    def _residual_df(self) -> float | None:
        """For least squares, the rows less all that is estimated or absorbed."""
        return None

    def _contrast_df(self, matrix: FloatArray) -> FloatArray | None:
        """Return the degrees of freedom of each row of ``matrix @ params``."""
        df = self._reference_df
        return None if df is None else np.full(len(matrix), df)

    def _scaled_f(self, matrix: FloatArray, statistic: float) -> tuple[float, float]:
        """Return the F statistic and its denominator's degrees of freedom.

        `statistic` is the Wald statistic of ``matrix @ params`` divided by its rows.
        """
        return statistic, self._reference_df or np.inf

    def _further_names(self) -> list[str]:
        """Return the names of what can be tested beside `params`."""
        return []

    def _with_further(self) -> tuple[FloatArray, FloatArray]:
        """Return `params` followed by the further values, and their covariance."""
        return self.params.to_numpy(), self._cov

    def _average(self, effects: Effects, averaging: Averaging) -> FloatArray:
        """Return the averages of some effects."""
        return averaging.means(effects(self._theta()))

    def _average_covariance(self, effects: Effects, averaging: Averaging) -> FloatArray:
        """Return their covariance, as ``inference/averages.py`` defines it."""
        theta = self._theta()
        cov = delta_method(
            lambda t: averaging.means(effects(t)), theta, self._covariance()
        )
        if self._errors.is_legacy:
            return cov
        deviations = averaging.deviations(effects(theta))
        return cov + Clusters.of(self._design).of_units(deviations)

    def _average_notes(self) -> list[str]:
        """Return what a table of averages says under it."""
        if self._errors.is_legacy:
            return ["Standard errors are computed as in release 0.1."]
        return ["Standard errors take the units as a sample of the population."]

    def _resample_options(self, units: IntArray) -> Any:
        """Return the options with which a resample of `units` is fitted."""
        return self._fit.options

    def _draw(self, refit: Self, units: IntArray) -> FloatArray:
        """Return a resample's `_coefficients`, and then its groups' values."""
        values, names = refit._coefficients(), self._coefficients().index
        return (
            values if values.index.equals(names) else values.reindex(names)
        ).to_numpy()

    def _params_shortcut(self) -> resampling.Shortcut | None:
        """Return what gives a resample's `params` without its rows, if anything can."""
        return None

    def _draw_shortcut(self) -> resampling.Shortcut | None:
        """Return the same for its `_draw`."""
        return None

    def _params_influence(self) -> FloatArray | None:
        """Return each unit's influence on `params`, if the estimator has one."""
        return None

    def _fixed_effects(self) -> Benchmark:
        """Return the estimates with an effect for every unit."""
        return benchmark(self._design, self.model._family)

    def _fit_to_save(self) -> Any:
        """Return the fit, with any figure filled in that a file must not recompute."""
        return self._fit

    def _unit_errors(self) -> pd.DataFrame | None:
        """Return standard errors for `unit_params`, if there are any."""
        return None

    def _unit_slopes(self) -> pd.DataFrame | None:
        """Return `unit_params`, if an infinite one leaves a derivative undefined."""
        return None

    def _cells(self, by: Any) -> pd.Series:
        """Return the value on each row of the design of `get_margeff`'s `by`."""
        if isinstance(by, str):
            return aligning.named_column(self._design, by)
        return aligning.by_row(self._design, by, "by")

    def _log_density(self, rows: Rows, y: FloatArray, means: FloatArray) -> FloatArray:
        """Return that of outcomes `y` in known units' rows, which have `means`."""
        return np.full(len(y), np.nan)

    def _forecast(self, rows: Rows, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the means of known units' later rows, and `_log_density`."""
        means = self._predict_rows(rows, self._theta(), False)
        return means, self._log_density(rows, y, means)

    def _training_options(self) -> Any:
        """Return the options with which `cross_validate` fits fewer rows."""
        return self._fit.options

    def _predict_frame(
        self, frame: Frame, rows: Rows, positions: IntArray, linear: bool
    ) -> FloatArray:
        """Predict the encoded `rows`, which stand at `positions` in a user's frame."""
        return self._predict_rows(rows, self._theta(), linear)

    def _check_contrasts(self, matrix: FloatArray) -> None:
        """Warn if rows of a matrix on `_with_further` cannot be read as usual."""
        return None

    def _missing_error_notes(self) -> list[str]:
        """Return the reasons, in the panel's shape, why an error may be missing."""
        if self.n_units == 1:
            return ["One unit is too few for errors that rest on comparing units."]
        if self._design.counts.max() == 1 and self._design.varying_names:
            return ["With one row a unit, its effects cannot be told from the error."]
        return []

    def _errors_label(self) -> str:
        """Return what the summary calls the standard errors."""
        if self._draws is None:
            return self.cov_type
        return f"bootstrap ({len(self._draws.coefficients):,})"

    @property
    def converged(self) -> bool:
        """Whether the iterations met their criterion."""
        return bool(self._fit.converged)

    # What the hooks give.

    @property
    def _design(self) -> Design:
        return self.model._design

    @cached_property
    def _clusters(self) -> Clusters:
        return Clusters.of(self._design)

    @property
    def _errors(self) -> Errors:
        return self._fit.options.errors

    @property
    def cov_type(self) -> str:
        """How the standard errors were computed."""
        return self._errors.cov_type

    @property
    def _reference_df(self) -> float | None:
        """The degrees of freedom in ``inference/covariance.py``; None if normal."""
        if self.cov_type == "bootstrap":
            return None
        if not self._errors.is_clustered:
            return None if self._residual_df is None else max(self._residual_df, 1.0)
        if self._errors.is_legacy and self._residual_df is None:
            return None
        return max(self._clusters.count - 1.0, 1.0)

    @property
    def _functions_df(self) -> float | None:
        """Those of nonlinear combinations and averages."""
        is_clustered = self._errors.is_clustered and not self._errors.is_legacy
        return self._reference_df if is_clustered else None

    @cached_property
    def _shown(self) -> IntArray:
        """Where `params` stand among `_coefficients`."""
        index = self._coefficients().index
        return np.array(
            [index.get_loc(n) for n in self.model.exog_names], dtype=np.intp
        )

    @cached_property
    def _params(self) -> pd.Series:
        return self._coefficients().iloc[self._shown].astype(np.float64).rename(None)

    @property
    def params(self) -> pd.Series:
        """The coefficients; for a term that varies, its average over units."""
        return self._params.copy()

    @cached_property
    def _cov(self) -> FloatArray:
        if self._draws is None:
            cov = self._covariance()[np.ix_(self._shown, self._shown)]
            if len(self._clusters.columns) > 1:
                cov = without_negative_variances(cov)
        else:
            draws = self._draws.coefficients[:, self._shown]
            cov = draws_covariance(np.where(np.isfinite(self.params), draws, np.nan))
        if centring := self._centring_variance():
            cov = cov + np.diag(centring * (self.params.index == INTERCEPT))
        return cov

    def _centring_variance(self) -> float:
        """Return what ``correlated`` adds to the variance of the intercept."""
        if not self._design.unit_terms:
            return 0.0
        parts = mundlak.centring_influence(
            self._design, self._coefficients().to_numpy()
        )
        return self._clusters.of_units(parts[:, None]).item()

    @cached_property
    def _df(self) -> FloatArray | None:
        return self._contrast_df(np.eye(len(self._shown)))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._design.nobs

    @property
    def n_units(self) -> int:
        """The number of units used."""
        return self._design.n_units

    def _entity_effects_at(self, theta: Any) -> FloatArray:
        """Return the absorbed intercepts, and last their average, for a new unit."""
        design = self._design
        explained = self._predict(Rows.of(design), theta, True)
        effects = design.unit_means(design.y - explained)
        return np.append(effects, np.average(effects, weights=design.unit_weights))

    @cached_property
    def _entity_effects(self) -> FloatArray:
        return self._entity_effects_at(self._theta())

    def _predict_rows(self, rows: Rows, theta: Any, linear: bool) -> FloatArray:
        values = self._predict(rows, theta, linear)
        if self._design.entity_effects:
            return values + self._entity_effects[rows.unit]
        return values

    @cached_property
    def _fitted(self) -> FloatArray:
        return self._predict_rows(Rows.of(self._design), self._theta(), False)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row used, in the input's order and with its index."""
        if self._design.is_condensed:
            return self.predict().rename("fitted")
        return self._design.row_series(self._fitted.copy(), "fitted")

    @property
    def resid(self) -> pd.Series:
        """The outcome minus `fittedvalues`."""
        if self._design.is_condensed:
            return partitioned.residuals(self)
        return self._design.row_series(self._design.y - self._fitted, "resid")

    def _new_rows(self, data: Any) -> tuple[Rows, Callable[[FloatArray], pd.Series]]:
        """Return the rows of `data` (None: those used), and how to label values.

        They come with their weights, if the frame has those.
        """
        if data is None:
            return Rows.of(self._design), self._design.row_series
        frame, encoder = Frame(data), self.model._encoder
        if self._design.weights is not None:
            with_weights = Encoder(
                self._design, [*self.model._extra_for_predict, WEIGHTS]
            )
            if all(name in frame for name in with_weights.columns):
                encoder = with_weights
        rows, positions = encoder.encode(frame)

        def label(values: FloatArray) -> pd.Series:
            spread = np.full(len(frame), np.nan)
            spread[positions] = values
            spread[encoder.undrawn(frame)] = np.nan
            return pd.Series(spread, frame.index)

        return rows, label

    def predict(self, data: Any = None, which: str = "mean") -> pd.Series:
        """Predict the outcome.

        A known unit gets its own coefficients, and a new unit (or a frame with no unit
        column) the population's average. A lag that `data` lacks is taken from the
        fitted frame. A row with a missing input gets NaN. In a mixture, or with
        `membership`, a new unit's groups are weighted by its characteristics, and by
        its earlier rows in `data` that have an outcome.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict; by default those used in the fit. A Dask frame gives a
            Dask Series.
        which : {"mean", "linear"}
            The expected outcome, or the linear index.

        Returns
        -------
        Series
            With the index of `data`.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> res.predict({"nr": [13, -1], "union": [1, 1]}).round(1).tolist()
        [1.4, 1.7]
        """
        linear = check_choice("which", which, ("mean", "linear")) == "linear"
        if partitioned.is_needed(self._design, data):
            method = partial(type(self).predict, which=which)
            return partitioned.of_rows(self, method, data)["predicted"]
        if data is None:
            rows, label = self._new_rows(None)
            return label(self._predict_rows(rows, self._theta(), linear)).rename(
                "predicted"
            )
        frame = Frame(data)
        rows, positions = self.model._encoder.encode(frame)
        values = np.full(len(frame), np.nan)
        if len(positions):
            values[positions] = self._predict_frame(frame, rows, positions, linear)
        values[self.model._encoder.undrawn(frame)] = np.nan
        return pd.Series(values, frame.index, name="predicted")

    def _read(
        self, read: Callable[[Reader, FloatArray], _Read]
    ) -> tuple[_Read, FloatArray, FloatArray]:
        """Read an expression in `params`; bring in the further values only if named."""
        names, values = list(self.params.index), self.params.to_numpy()
        try:
            return read(Reader(names), values), values, self._cov
        except PanelDataError:
            if not (further := self._further_names()):
                raise
        reader = Reader(names + further)
        read(reader, np.ones(len(reader.names)))  # fail before the costly covariance
        values, cov = self._with_further()
        return read(reader, values), values, cov

    def t_test(self, hypotheses: Any) -> "ContrastResults":
        """Test linear restrictions one at a time.

        Parameters
        ----------
        hypotheses : str, list of str, dict, array or (array, array)
            Text such as ``"x1 = -1"``, ``"x1 = x2 = 0"``, ``"x1:x2"`` or
            ``"2*x1 + x2 = 1e-3, x3"``; values by name; a matrix R; or ``(R, q)``.
            In a grouped model ``x[0]`` is the coefficient of group 0.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union + married + (1 | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> bool(res.t_test("union = married").pvalue < 0.01)
        True
        """
        given, values, cov = self._read(
            lambda reader, _: reader.restrictions(hypotheses)
        )
        self._check_contrasts(given.matrix)
        errors = wald.standard_errors(transform(given.matrix, cov))
        df = self._contrast_df(given.matrix)
        return wald.t_result(wald.combine(given.matrix, values), given, errors, df)

    def _wald(self, hypotheses: Any) -> tuple[float, FloatArray]:
        given, values, cov = self._read(
            lambda reader, _: reader.restrictions(hypotheses)
        )
        self._check_contrasts(given.matrix)
        given = wald.independent_rows(given, wald.standard_errors(cov))
        gaps = wald.combine(given.matrix, values) - given.values
        return wald.wald_statistic(gaps, transform(given.matrix, cov)), given.matrix

    def f_test(self, hypotheses: Any) -> "ContrastResults":
        """Test linear restrictions jointly, by an F statistic.

        The small-sample correction of the fit, such as Kenward-Roger, applies. Without
        one the denominator has infinite degrees of freedom. Redundant restrictions
        count once.

        Parameters
        ----------
        hypotheses : str, list of str, dict, array or (array, array)
            As in `t_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union + married + (1 | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> res.f_test("union = married = 0").df_num
        2
        """
        statistic, matrix = self._wald(hypotheses)
        scaled, df_denom = self._scaled_f(matrix, statistic / len(matrix))
        return wald.f_result(scaled, len(matrix), df_denom)

    def wald_test(self, hypotheses: Any, use_f: bool = False) -> "ContrastResults":
        """Test linear restrictions jointly, by a chi-squared statistic.

        Parameters
        ----------
        hypotheses : str, list of str, dict, array or (array, array)
            As in `t_test`.
        use_f : bool
            Return `f_test` instead.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union + married + (1 | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> res.wald_test("union, married").distribution
        'chi2'
        """
        if use_f:
            return self.f_test(hypotheses)
        statistic, matrix = self._wald(hypotheses)
        return wald.chi2_result(statistic, len(matrix))

    @cached_property
    def _contrast(self) -> hausman.Contrast:
        with single_threaded_blas:
            return hausman.Contrast(self.params, self._fixed_effects())

    @property
    def _is_checked_unasked(self) -> bool:
        """Whether fixed effects are quick to fit, and hold this model as a case."""
        is_users = isinstance(self.model._family, UserFamily)
        return not (is_users or self._design.varying_periods or self.params.empty)

    def hausman_test(self) -> hausman.HausmanTest:
        """Test the coefficients against those with an effect for every unit.

        If the test rejects, this fit leaves differences between units that are related
        to the regressors. It compares the common coefficients that vary within units,
        and in a linear model the averages of varying slopes. It is robust to
        heteroskedasticity and to correlation within units. Fixed effects get the bias
        correction that their model needs.

        Returns
        -------
        HausmanTest
            With `statistic`, `df`, `pvalue`, and a `table` of both estimates.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> res.hausman_test().pvalue < 0.01
        True
        """
        with single_threaded_blas:
            return self._contrast.test(self.bse, self._params_influence())

    def cd_test(self) -> dependence.CDTest:
        """Test that different units' residuals are uncorrelated: Pesaran's CD.

        Each pair of units is compared over the periods that it shares. The test takes
        no account of weights.

        Returns
        -------
        CDTest
            With `statistic`, `pvalue` and the `mean_correlation`.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union + (1 | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages, time="year").fit()
        >>> res.cd_test().pvalue < 0.01
        True
        """
        design = self._design
        design.require_rows("cd_test()")
        return dependence.cd_test(design, design.y - self._fitted, self._is_fitted)

    @property
    def _is_fitted(self) -> BoolArray | bool:
        """Which of the design's rows the estimates rest on."""
        return True

    def _comparison_notes(self) -> list[str]:
        """Return what the summary says of fixed effects, where they can be fitted."""
        if self._is_checked_unasked:
            with suppress(PanelDataError):
                remedy = "" if self._design.unit_terms else self._remedy
                with single_threaded_blas:
                    outcome = self._contrast.outcome(self._params_influence())
                return list(hausman.rejection_notes(outcome, remedy))
        return []

    def nlcom(
        self, expressions: str | Sequence[str] | Mapping[str, str] | Callable[..., Any]
    ) -> Estimates:
        """Estimate functions of the coefficients, with delta-method standard errors.

        Parameters
        ----------
        expressions : str, list of str, dict or callable
            Text in the coefficients' names, ``+ - * / ^``, ``exp``, ``log``, ``sqrt``
            and ``abs``; a dict gives each a label. Or a function of `params` that
            returns a number, an array, a dict or a Series.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ lag(lwage) + union + (1 | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages, time="year").fit()
        >>> long_run = res.nlcom("union / (1 - lag(lwage))")
        >>> bool(long_run.params.iloc[0] > res.params["union"])
        True
        """
        if callable(expressions):
            params = as_series(expressions(self.params))
            cov = delta_method(
                lambda point: as_series(expressions(self._labelled(point))).to_numpy(),
                self.params.to_numpy(),
                self._cov,
            )
        else:
            named = named_expressions(expressions)
            (params, slopes), _, cov = self._read(
                lambda reader, point: reader.combinations(named, point)
            )
            if len(undefined := params.index[~np.isfinite(params)]):
                raise PanelDataError(
                    f"{undefined[0]!r} is not defined at the estimates."
                )
            self._check_contrasts(slopes)
            cov = transform(slopes, cov)
        title = "Nonlinear combinations (delta method)"
        return Estimates(params, cov, title, df=self._functions_df)

    def get_margeff(
        self,
        at: str | Mapping[str, Any] = "overall",
        method: str = "dydx",
        *,
        variables: str | Sequence[str] | None = None,
        by: Any = None,
        dummy: bool = False,
    ) -> MarginalEffects:
        """Estimate average marginal effects on the expected outcome.

        A variable moves wherever it appears, through interactions and transforms. A
        factor or a bool gets the discrete change from its base level. ``lag(x)`` is a
        variable of its own, and a mean such as ``unit_mean(x)`` is held fixed. Averages
        take the fit's weights. An effect that does not exist is NaN, and a warning
        gives the reason.

        Parameters
        ----------
        at : {"overall", "mean", "median"} or dict
            Average over the rows as they are; with continuous variables at their mean
            or median; or with variables set to a value, or to each of a list.
        method : {"dydx", "eyex", "eydx", "dyex"}
            The derivative, the elasticity, or a semi-elasticity.
        variables : str or list of str, optional
            By default, every variable in the formula.
        by : str or Series, optional
            Average separately by ``"group"``, or by the values of a column.
        dummy : bool
            Give a numeric variable with two values the discrete change too.

        Returns
        -------
        MarginalEffects

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ exper + I(exper**2) + (1 | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> res.get_margeff(at={"exper": [2, 10]}).params.round(2).tolist()
        [0.11, 0.02]
        """
        design, builder = self._design, self._margins(method, dummy)
        cells = None if by is None else self._cells(by)
        table = MarginsTable.build(builder, Averaging.of(design), at, variables, cells)
        values = self._average(self._margin_effects(table), table.averaging)
        if self._draws is None:
            cov = self._average_covariance(self._margin_effects(table), table.averaging)
        else:
            redraw = partial(self._redraw_margins, table)
            cov = draws_covariance(resampling.statistic_draws(self, redraw, self._run))
        absent, reasons = table.gaps()
        values[absent] = cov[absent] = cov[:, absent] = np.nan
        for reason in reasons:
            warn(reason)
        notes = [*reasons, *self._average_notes()]
        if any(margin.is_discrete for margin in table.margins):
            notes.append("For a factor, the effect is the change from its base level.")
        where = f", at the {at}" if isinstance(at, str) and at != "overall" else ""
        return MarginalEffects(
            pd.Series(values[table.order], table.index),
            cov[np.ix_(table.order, table.order)],
            f"Average marginal effects ({method}{where}) on {design.y_name}",
            df=self._functions_df,
            notes=notes,
        )

    def _margins(self, method: str, dummy: bool) -> Margins:
        design, rows = self._design, Rows.of(self._design)
        design.require_rows("get_margeff()", "Combine the coefficients with nlcom().")
        if not self._margins_by_unit:
            rows = replace(rows, unit=np.full(design.n_rows, -1))
        encoder = self.model._encoder
        known = Estimability(encoder, self._coefficients(), self._unit_slopes())
        return Margins(encoder, rows, method, dummy, known)

    def _margin_effects(self, table: MarginsTable) -> Effects:
        def effects(theta: Any) -> list[FloatArray]:
            predict = partial(self._predict, theta=theta, linear=False)
            if not (table.in_logs and self._design.entity_effects):
                return table.effects(predict)
            absorbed = self._entity_effects_at(theta)  # they move with the slopes
            return table.effects(lambda rows: predict(rows) + absorbed[rows.unit])

        return effects

    def _redraw_margins(
        self, table: MarginsTable, refit: Self, units: IntArray
    ) -> FloatArray:
        table = table.take_units(self._design.starts, units)
        return refit._average(refit._margin_effects(table), table.averaging)

    def bootstrap(
        self,
        n_boot: int = 200,
        statistic: Callable[[Self], Any] | None = None,
        *,
        seed: Seed = 0,
        n_jobs: int = -1,
        progress: Progress = "auto",
    ) -> Estimates:
        """Fit the model again on resamples of whole units, or of the fit's clusters.

        Parameters
        ----------
        n_boot : int
            The number of resamples.
        statistic : callable, optional
            A function of a result that returns a number, an array or a Series. By
            default `params`. A resample has the formula and the units' own labels, with
            repeats. A value that is labelled by unit or by row, or predicted for a
            known unit, uses the resamples that drew that unit.
        seed : int or Generator
        n_jobs : int
            The number of workers, which does not affect the result.
        progress : {"auto", True, False}

        Returns
        -------
        Estimates
            With the resamples' standard deviation as `bse`, percentile intervals, and
            the `draws`.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> res.bootstrap(10).draws.shape
        (10, 2)
        """
        run = Run.checked(seed, n_jobs, progress)
        return resampling.bootstrap(self, statistic, n_boot, run)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the summary, which prints as text and has HTML and LaTeX forms.

        Parameters
        ----------
        alpha : float
            One minus the intervals' level.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> "union" in str(res.summary())
        True
        """
        report, design = self._report(alpha), self._design
        table = self.summary_frame(alpha).rename_axis(design.y_name)
        facts = [*describe.facts(design), *report.facts]
        if (family := self.model._family).has_dispersion:
            facts.append(("Dispersion", family.dispersion))
        facts += [(f"Clusters ({n})", g) for n, g in self._clusters.counts.items()]
        facts += [("Std. errors", self._errors_label()), ("Converged", self.converged)]
        is_first = all(other.rank != "leading" for other in report.tables)
        tables = [Table("" if is_first else "Coefficients", table), *report.tables]
        notes = [*self._comparison_notes(), *describe.notes(design)]
        notes += [*collinearity_notes(design), *correlated.notes(design), *report.notes]
        if not np.isfinite(self.bse).all():
            notes += self._missing_error_notes()
        if self._draws is not None:
            drawn = "clusters" if design.clusters else "units"
            notes.append(f"Standard errors come from resamples of whole {drawn}.")
        if family.has_dispersion and family.dispersion < _NO_DISPERSION:
            notes.append(
                "The dispersion is at its bound of zero: this is a Poisson fit."
            )
        if design.clusters:
            notes += describe.few_clusters_warnings(self._clusters, self._errors)
        if not self.converged and not any("converge" in note for note in notes):
            notes.insert(0, "The fit did not converge: do not rely on these numbers.")
        return Summary(Report(report.title, facts, tables, notes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with the data that it used, to a file for `load`.

        The file holds no pickle, and appears whole or not at all.

        Parameters
        ----------
        path : str or path

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> res.save("wages.gp")
        >>> gp.load("wages.gp").params.equals(res.params)
        True
        """
        contents = Contents(
            model=class_name(self.model),
            results=class_name(self),
            design=self._design,
            assumptions=self.model._assumptions,
            fit=self._fit_to_save(),
            draws=self._draws,
        )
        archive.write(contents, path)


register(Results)


class LikelihoodResults(Results):
    """Base of the results that have a likelihood, and so information criteria."""

    @property
    @abstractmethod
    def llf(self) -> float:
        """The log-likelihood."""

    @property
    @abstractmethod
    def _n_parameters(self) -> int:
        """All that was estimated or absorbed, but not the units' groups."""

    def _missing_error_notes(self) -> list[str]:
        if self._n_parameters < self.nobs:
            return super()._missing_error_notes()
        return [
            f"The {self.nobs:,} rows are too few for {self._n_parameters:,} parameters "
            "and their errors. Use fewer terms or groups."
        ]

    @property
    def aic(self) -> float:
        """Akaike's criterion. The units' groups do not count as parameters."""
        return 2 * self._n_parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counted like `aic`, with the rows as the sample."""
        return math.log(self.nobs) * self._n_parameters - 2 * self.llf
