"""The results of `MixedCoefREML`."""

from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_choice, check_count
from grouppanel._parallel import make_rng, single_threaded_blas
from grouppanel._typing import FloatArray, IntArray, Seed
from grouppanel.base import partitioned
from grouppanel.base.results import LikelihoodResults
from grouppanel.grouping.prediction import normal_log_density
from grouppanel.inference import wald
from grouppanel.inference.covariance import draws_covariance
from grouppanel.mixed import predict, report
from grouppanel.mixed.covariance import Inference
from grouppanel.mixed.estimate import stopping
from grouppanel.mixed.options import EXACT
from grouppanel.mixed.record import Fit
from grouppanel.mixed.solver import equations, nesting, regressions
from grouppanel.mixed.solver.homogeneity import SlopeHomogeneityTest, pesaran_yamagata
from grouppanel.mixed.solver.panel import ScaledPanel
from grouppanel.mixed.solver.resamples import Resampler, statistics_suffice
from grouppanel.panel.limits import MAX_CELLS, check_size
from grouppanel.panel.rows import Rows
from grouppanel.panel.terms import INTERCEPT
from grouppanel.panel.weighting import weighted
from grouppanel.panel.within import unit_sums
from grouppanel.report.content import Report

if TYPE_CHECKING:
    from statsmodels.stats.contrast import ContrastResults


@lru_cache(maxsize=128)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names, dtype=str)


class MixedCoefResults(LikelihoodResults):
    """What `MixedCoefREML.fit` returns.

    Attributes
    ----------
    cov_re, cov_re_bse : DataFrame
        The covariance of the random coefficients, and its standard errors.
    scale, scale_bse : float or Series
        The error variance, common or by unit, and its standard error. With `weights`,
        it is that of a row whose weight is one.
    random_effects, unit_params, unit_bse : DataFrame
        Units by varying terms.
    df_denom : Series
        Each coefficient's degrees of freedom.
    llf, aic, bic : float
        NaN under Swamy and mean group, which have no likelihood.
    on_boundary : bool

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> formula = "lwage ~ union + exper + married + (1 + union | nr)"
    >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
    >>> res.cov_re.round(3)
               Intercept  union
    Intercept      0.151 -0.027
    union         -0.027  0.040
    """

    _fit: Fit
    _margins_by_unit = False

    @property
    def method(self) -> str:
        """The method of the fit."""
        return self._fit.options.method

    @property
    def ddf(self) -> str:
        """The small-sample correction of the tests."""
        return self._fit.options.ddf

    @property
    def n_iter(self) -> int:
        """The iterations of the run that gave the estimates."""
        return self._fit.iterations

    @property
    def on_boundary(self) -> bool:
        """Whether a variance is zero, or random coefficients are perfectly related."""
        return self._fit.singular or self._fit.no_noise

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of the random coefficients."""
        return self._by_term(self._fit.effects_root @ self._fit.effects_root.T)

    @property
    def cov_re_bse(self) -> pd.DataFrame:
        """Standard errors of `cov_re`, from the expected information."""
        return self._by_term(self._inference.variance_errors[0])

    @property
    def scale(self) -> Any:
        """The error variance: a number, or a Series by unit."""
        return self._like_scale(self._fit.variances, "scale")

    @property
    def scale_bse(self) -> Any:
        """Standard errors of `scale`; NaN for a unit that has the pooled variance."""
        return self._like_scale(self._inference.variance_errors[1], "scale_bse")

    @property
    def df_denom(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test; inf for the normal."""
        df = np.full(len(self._shown), np.inf) if self._df is None else self._df.copy()
        return self._labelled(df)

    @property
    def llf(self) -> float:
        """The log-likelihood; the restricted one under "reml" and "em"."""
        return self._fit.llf

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each unit's predicted deviation from its mean coefficients (the BLUP)."""
        return self._by_unit(self._effects)

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's coefficients: `random_effects` plus its coefficient equations.

        Those hold every fixed term that is the varying term times something constant
        within units. Under mean group these are the units' own regressions.
        """
        values = self._effects.copy()
        for found in self._characteristics:
            values[:, found.term] += self._fit.common[found.column] * found.values
        return self._by_unit(values)

    @property
    def unit_bse(self) -> pd.DataFrame:
        """Prediction-error standard errors of `unit_params`: Nocera's (47)."""
        variances = predict.coefficient_variances(
            self._fit, self._effect_errors, self._characteristics, self._sampling_cov
        )
        return self._by_unit(np.sqrt(variances))

    def sample_unit_params(self, n: int = 1000, *, seed: Seed = 0) -> pd.DataFrame:
        """Draw each unit's coefficients given its data: Nocera's (48).

        The fixed coefficients and the variances are held at their estimates, so the
        draws spread a little less than `unit_bse`.

        Parameters
        ----------
        n : int
            The number of draws for each unit.
        seed : int or Generator

        Returns
        -------
        DataFrame
            With a row for each (draw, unit), and a column for each varying term.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> res.sample_unit_params(100).xs(13, level="nr").shape
        (100, 1)
        """
        n, centres = check_count("n", n), self.unit_params
        check_size(
            "Numbers to draw", n * centres.size, MAX_CELLS, "Ask for a smaller n."
        )
        noise = make_rng(seed).standard_normal((n, *centres.shape))
        draws = np.einsum("ujk,nuk->nuj", self._effect_errors.root, noise)
        draws += centres.to_numpy()
        levels = [pd.RangeIndex(n, name="draw"), centres.index]
        index = pd.MultiIndex.from_product(levels)
        values = draws.reshape(len(index), centres.shape[1])
        return pd.DataFrame(values, index, centres.columns, copy=False)

    def predict_interval(
        self,
        data: Any = None,
        alpha: float = 0.05,
        which: Literal["observation", "mean"] = "observation",
    ) -> pd.DataFrame:
        """Predict the outcome, with a normal interval.

        For a known unit the interval allows for the error in the fixed coefficients, as
        `cov_type` gives it, and in its own. For a new unit it allows for a fresh draw
        of the random ones, and uses the average error variance. The variances are
        treated as known.

        Parameters
        ----------
        data : DataFrame, optional
            The rows to predict, as for `predict`.
        alpha : float
            One minus the interval's level.
        which : {"observation", "mean"}
            Cover a new value of the outcome, or the unit's expected outcome.

        Returns
        -------
        DataFrame
            With the columns ``predicted``, ``std_err``, ``lower`` and ``upper``.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> res = gp.MixedCoefREML.from_formula("lwage ~ union + (1 | nr)", wages).fit()
        >>> known_and_new = {"nr": [13, -1], "union": [1, 1]}
        >>> res.predict_interval(known_and_new)["std_err"].round(2).tolist()
        [0.41, 0.53]
        """
        check_choice("which", which, ("observation", "mean"))
        if partitioned.is_needed(self._design, data):
            method = partial(type(self).predict_interval, alpha=alpha, which=which)
            return partitioned.of_rows(
                self, method, data, ["predicted", "std_err", "lower", "upper"]
            )
        rows, label = self._new_rows(data)
        cov, with_noise = None, which == "observation"
        if self.cov_type != "nonrobust" and not self._errors.is_legacy:
            cov = self._robust_cov
        variances = predict.prediction_variances(
            self._design, self._fit, self._effect_errors, rows, with_noise, cov
        )
        values = self._predict_rows(rows, self._theta(), linear=False)
        lower, upper = wald.intervals(values, np.sqrt(variances), None, alpha).T
        columns = {"predicted": values, "std_err": np.sqrt(variances)}
        columns |= {"lower": lower, "upper": upper}
        return pd.concat({name: label(v) for name, v in columns.items()}, axis=1)

    def coefficient_equations(
        self,
        what: Literal["params", "bse", "tvalues", "fvalues", "pvalues"] = "params",
    ) -> pd.DataFrame:
        """Lay out how the varying coefficients depend on unit characteristics.

        This is Table 1 of Nocera (2017). In ``y ~ x * f + (1 + x | id)``, where f is
        constant within units, the coefficient of ``x:f`` is in row x and column f.

        Parameters
        ----------
        what : {"params", "bse", "tvalues", "fvalues", "pvalues"}
            What the cells hold. The paper prints the estimates, and in parentheses the
            F statistics, which are the squared t statistics.

        Returns
        -------
        DataFrame
            Varying terms by characteristics, with NaN where the formula has no term.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ exper * educ + (1 + exper | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> res.coefficient_equations().round(3)
                   Intercept   educ
        Intercept      0.256  0.085
        exper          0.023  0.003
        """
        check_choice("what", what, ("params", "bse", "tvalues", "fvalues", "pvalues"))
        values = self.tvalues**2 if what == "fvalues" else getattr(self, what)
        design = self._design
        found = [c for c in self._characteristics if c.name not in design.unit_terms]
        names = dict.fromkeys(each.name for each in found)
        columns = sorted(names, key=lambda name: name != INTERCEPT)
        table = pd.DataFrame(np.nan, list(design.z_names), columns)
        for each in found:
            value = values[design.x_names[each.column]]
            table.iloc[each.term, columns.index(each.name)] = value
        return table

    def homogeneity_test(
        self, method: Literal["swamy", "pesaran-yamagata"] = "swamy"
    ) -> "ContrastResults | SlopeHomogeneityTest":
        """Test that the varying coefficients are the same for all units.

        The test rests on a regression for each unit, so it depends neither on the
        method of the fit nor on sampling weights. With unit characteristics in the
        formula, it tests that they explain all the differences.

        Parameters
        ----------
        method : {"swamy", "pesaran-yamagata"}
            Swamy's test, equation (53) of Nocera (2017), is for panels that are long
            relative to their number of units, and rejects too often in others. Pesaran
            and Yamagata's (2008) suits many units, and tests the slopes alone.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults or SlopeHomogeneityTest
            Each has `statistic` and `pvalue`.

        Examples
        --------
        >>> import grouppanel as gp
        >>> firms = gp.datasets.load("grunfeld")
        >>> formula = "invest ~ value + capital + (1 + value + capital | firm)"
        >>> res = gp.MixedCoefREML.from_formula(formula, firms).fit()
        >>> test = res.homogeneity_test()
        >>> test.df_num, bool(test.pvalue < 0.001)
        (30, True)
        """
        check_choice("method", method, ("swamy", "pesaran-yamagata"))
        if not self._design.z_names:
            raise PanelDataError(
                "No term varies across units, so there is none to test."
            )
        with single_threaded_blas:
            if method == "pesaran-yamagata":
                return pesaran_yamagata(self._design)
            panel = self.model._panel(keep_unit_E=True)
            usable = regressions.has_regression(panel)
            report.warn_of_left_out(self._design.units, usable, "The homogeneity test")
            if not usable.all() or panel.copies is not None:
                panel = replace(panel, copies=None).take(np.flatnonzero(usable))
            return wald.f_result(*regressions.homogeneity(panel))

    def compare_lr_test(
        self, restricted: "MixedCoefResults"
    ) -> nesting.LikelihoodRatio:
        """Test a special case of this model by the likelihood ratio.

        Both fits must be by ML, or both by REML with the same fixed terms. The p-value
        is from the chi-squared distribution, as in R's ``anova``: it is conservative
        when the restriction sets a variance to zero.

        Parameters
        ----------
        restricted : MixedCoefResults
            The fit of the smaller model, to the same rows.

        Returns
        -------
        tuple
            Named ``statistic``, ``pvalue`` and ``df``.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> build = gp.MixedCoefREML.from_formula
        >>> small = build("lwage ~ union + (1 | nr)", wages).fit()
        >>> full = build("lwage ~ union + (1 + union | nr)", wages).fit()
        >>> test = full.compare_lr_test(small)
        >>> test.df, test.pvalue < 0.001
        (2, True)
        """
        if not isinstance(restricted, MixedCoefResults):
            raise PanelDataError(
                "restricted must be the result of MixedCoefREML's fit(), not "
                f"{type(restricted).__name__}."
            )
        return nesting.likelihood_ratio(
            self._design, self._fit, restricted._design, restricted._fit
        )

    # What is derived from the fit, on first use.

    @cached_property
    def _panel(self) -> ScaledPanel:
        return self.model._panel_for(self._fit.options)

    @cached_property
    def _inference(self) -> Inference:
        return Inference(self._panel, self._fit, self._design)

    @property
    def _robust_cov(self) -> FloatArray:
        """That of all the coefficients, under a `cov_type` that is not the model's."""
        if self._draws is None:
            return self._covariance()
        return draws_covariance(self._draws.coefficients)

    @property
    def _sampling_cov(self) -> FloatArray | None:
        """That, if sampling weights leave the model's own without meaning."""
        return None if self._design.unit_weights is None else self._robust_cov

    @cached_property
    def _characteristics(self) -> list[equations.Characteristic]:
        return equations.find_characteristics(self._design)

    @cached_property
    def _effects(self) -> FloatArray:
        with single_threaded_blas:
            return predict.predict_effects(self._panel, self._fit)

    @cached_property
    def _effect_errors(self) -> predict.EffectErrors:
        with single_threaded_blas:
            return predict.effect_errors(self._panel, self._fit)

    def _by_unit(self, values: FloatArray) -> pd.DataFrame:
        design = self._design
        return pd.DataFrame(values, design.units, list(design.z_names), copy=True)

    def _by_term(self, values: FloatArray) -> pd.DataFrame:
        names = list(self._design.z_names)
        return pd.DataFrame(values, names, names, copy=True)

    def _like_scale(self, values: FloatArray, name: str) -> Any:
        values = self._design.weight_scale * values
        if self._fit.has_variance is None:
            return float(values[0])
        by_unit = np.broadcast_to(values, self.n_units)
        return pd.Series(by_unit, self._design.units, name=name, copy=True)

    def _with_absorbed(self, matrix: FloatArray) -> FloatArray:
        """Widen restrictions on `params` to the absorbed coefficients too."""
        return matrix @ np.eye(len(self._fit.common))[self._shown]

    # The hooks of the base classes.

    def _coefficients(self) -> pd.Series:
        return pd.Series(self._fit.common, _index_of(self._design.x_names).view())

    # These three say what the base class would, without the cost of `_coefficients`.

    @cached_property
    def _shown(self) -> IntArray:
        places = {name: j for j, name in enumerate(self._design.x_names)}
        return np.array([places[name] for name in self.model.exog_names], dtype=np.intp)

    @property
    def _names(self) -> pd.Index:
        return _index_of(tuple(self.model.exog_names)).view()

    @cached_property
    def _params(self) -> pd.Series:
        return self._labelled(self._fit.common[self._shown])

    def _covariance(self) -> FloatArray:
        return self._inference.covariance

    def _contrast_df(self, matrix: FloatArray) -> FloatArray | None:
        return self._inference.t_df(self._with_absorbed(matrix))

    def _scaled_f(self, matrix: FloatArray, statistic: float) -> tuple[float, float]:
        multiplier, df = self._inference.f_scaling(self._with_absorbed(matrix))
        return multiplier * statistic, df

    @property
    def _functions_df(self) -> float | None:
        if self.ddf == "cluster":
            return self._clusters.count - 1.0
        return None if self.ddf == "normal" else super()._functions_df

    @property
    def _n_parameters(self) -> int:
        return nesting.count_parameters(self._design, self._fit)

    def _predict(self, rows: Rows, theta: FloatArray, linear: bool) -> FloatArray:
        if np.all(rows.unit < 0):  # as for margins, which then need no unit's effects
            return rows.X @ theta
        with_new = np.pad(self._effects, [(0, 1), (0, 0)])
        return rows.linear_index(theta, with_new, rows.unit)

    def _log_density(self, rows: Rows, y: FloatArray, means: FloatArray) -> FloatArray:
        variances = predict.prediction_variances(
            self._design, self._fit, self._effect_errors, rows, True, self._sampling_cov
        )
        return normal_log_density(y - means, variances)

    def _params_shortcut(self) -> Resampler | None:
        return self._resampler(self._shown)

    def _draw_shortcut(self) -> Resampler | None:
        return self._resampler(slice(None))

    def _resampler(self, shown: IntArray | slice) -> Resampler | None:
        options, model = self._fit.options, self.model
        is_pooled = options.method in EXACT and model._assumptions.variance == "common"
        if not (is_pooled and statistics_suffice(self._design)):
            return None
        with single_threaded_blas:
            panel = model._panel(keep_unit_E=True, n_jobs=self._panel.n_jobs)
        stop = stopping(options, panel.n_units)
        return Resampler(panel, options.method == "reml", stop, shown)

    def _params_influence(self) -> FloatArray | None:
        if self.method == "mg":  # it is not a GLS estimator
            return None
        design, fit = self._design, self._fit
        # V^-1 (y - X beta) is the residual after the BLUPs, over the error variance.
        residuals = weighted(design.y - self._fitted, design.weights)
        sums = [unit_sums(column * residuals, design.starts) for column in design.X.T]
        scores = self._panel.weighted(np.array(sums) / fit.variances)
        return scores.T @ fit.common_root @ fit.common_root[self._shown].T

    def _unit_errors(self) -> pd.DataFrame:
        return self.unit_bse

    def _errors_label(self) -> str:
        if self.cov_type == "nonrobust":
            return "Kenward-Roger" if self._inference.is_adjusted else "model-based"
        return "clustered" if self.cov_type == "cluster" else super()._errors_label()

    def _report(self, alpha: float) -> Report:
        return report.report(
            self._design,
            self._fit,
            self._panel,
            criteria={"AIC": self.aic, "BIC": self.bic},
            variance_errors=self._inference.variance_errors,
            is_identified=self._inference.is_identified,
        )
