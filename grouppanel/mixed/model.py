"""The model class: coefficients that are drawn from one distribution."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

from grouppanel._errors import PanelDataError, warn
from grouppanel._typing import Progress, Seed
from grouppanel.base.model import Model, formula_design
from grouppanel.base.options import COV_TYPES, Run, check_errors, refuse
from grouppanel.families.builtin import Gaussian
from grouppanel.mixed import report
from grouppanel.mixed.estimate import estimate
from grouppanel.mixed.options import (
    EXACT,
    REGRESSIONS,
    Assumptions,
    Options,
    check_applies,
    check_assumptions,
    check_design,
    check_options,
)
from grouppanel.mixed.results import MixedCoefResults
from grouppanel.mixed.solver.panel import ScaledPanel, scale_panel
from grouppanel.mixed.solver.regressions import has_regression
from grouppanel.panel.arrays import design_from_arrays
from grouppanel.panel.design import Design


class MixedCoefREML(Model):
    """Mixed fixed and random coefficients, after Nocera (2017).

    Unit i has ``y = X beta + Z g_i + e``, with ``g_i ~ N(0, D)``. A formula means what
    it means in lme4. Most users start from `from_formula`.

    Parameters
    ----------
    endog : array_like
        The outcome.
    exog : array_like or None
        X. No intercept is added.
    exog_varying : array_like or None
        Z, whose coefficients have a full covariance. Repeat a column in `exog` to give
        its coefficient a mean other than zero.
    entity : array_like
        Each row's unit.
    time : array_like, optional
        Each row's period.
    variance : {"common", "unit"}
        One error variance, or one for each unit.
    correlated, weights, unit_weights
        As in `from_formula`.

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages").assign(one=1.0)
    >>> X = wages[["one", "union"]]
    >>> res = gp.MixedCoefREML(wages["lwage"], X, X, wages["nr"]).fit()
    >>> res.params.round(2).to_dict()
    {'Intercept': 1.62, 'union': 0.1}
    """

    _assumptions: Assumptions
    _scaled: ScaledPanel | None = None

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_varying: Any,
        entity: Any,
        time: Any = None,
        *,
        variance: Literal["common", "unit"] = "common",
        correlated: bool | Literal["auto"] = "auto",
        weights: Any = None,
        unit_weights: Any = None,
    ) -> None:
        self._assumptions = check_assumptions(variance)
        design = design_from_arrays(
            endog,
            exog,
            exog_varying,
            entity,
            time,
            weights=weights,
            unit_weights=unit_weights,
        )
        self._design = check_design(design, correlated)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: str | None = None,
        time_step: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        variance: Literal["common", "unit"] = "common",
        correlated: bool | Literal["auto"] = "auto",
        weights: Any = None,
        unit_weights: Any = None,
        absorb: str | Sequence[str] | None = None,
    ) -> Self:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x * f + (1 + x | id)"``. ``||`` or several bars give a
            diagonal or block covariance, and ``(0 | id)`` no random part.
        data : DataFrame
            For a Gaussian model it may be a Dask frame.
        time : str, optional
            The period column, for ``lag``, ``lead``, ``diff`` and ``TimeEffects``.
        time_step : optional
            The distance between periods, if the panel's own is not the one meant.
        missing : {"drop", "raise"}
            What to do with rows that lack a value.
        variance : {"common", "unit"}
            One error variance, or one for each unit. The second needs a long panel.
        correlated : {"auto", True, False}
            Let each unit's intercept depend on its means of the regressors (Mundlak),
            and on the first value of a lagged outcome. The added terms stay out of
            `params`. Here "auto" means False.
        weights, unit_weights : str or array_like, optional
            Row weights, as in lme4; and sampling weights, each of which multiplies a
            unit's whole log-likelihood.
        absorb : str or list of str, optional
            Further fixed effects, such as ``"region:year + industry"``.

        Returns
        -------
        MixedCoefREML

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> gp.MixedCoefREML.from_formula("lwage ~ union + (1 + union | nr)", wages)
        <MixedCoefREML: lwage ~ union + (1 + union | nr); 4,360 rows, 545 units>
        """
        assumptions = check_assumptions(variance)
        design = formula_design(
            formula,
            data,
            family=Gaussian(),
            time=time,
            time_step=time_step,
            missing=missing,
            code_periods=False,
            weights=weights,
            unit_weights=unit_weights,
            absorb=absorb,
        )
        return cls._create(check_design(design, correlated), assumptions)

    def fit(
        self,
        method: Literal["reml", "ml", "em", "swamy", "mg"] = "reml",
        *,
        ddf: Literal["kenward-roger", "satterthwaite", "cluster", "swamy", "normal"]
        | None = None,
        cov_type: Literal["nonrobust", "cluster", "cr2", "bootstrap"] | None = None,
        cluster: Any = None,
        swamy_cov: Literal["unbiased", "consistent"] | None = None,
        tol: float | None = None,
        max_iter: int | None = None,
        n_boot: int | None = None,
        convention: Literal["0.1"] | None = None,
        seed: Seed | None = None,
        n_jobs: int = -1,
        progress: Progress | None = None,
    ) -> MixedCoefResults:
        """Estimate the model. Only the bootstrap draws random numbers.

        Parameters
        ----------
        method : {"reml", "ml", "em", "swamy", "mg"}
            Exact restricted or full maximum likelihood, the paper's EM-REML, Swamy's
            GLS, or mean group. The last three always give each unit its own error
            variance, and the last two leave out units that are too short for one.
        ddf : {"kenward-roger", "satterthwaite", "cluster", "swamy", "normal"}, optional
            The small-sample correction. By default "cluster", which is t(N - 1) and
            F(r, N - 1), for clustered errors; Kenward-Roger for the model's errors
            under "reml" and "em"; and otherwise "normal". "swamy" is the paper's F test
            (46), whose t tests have N - 1 degrees of freedom.
        cov_type : {"nonrobust", "cluster", "cr2", "bootstrap"}, optional
            Errors from the model; clustered ones; those of Bell and McCaffrey, with
            Satterthwaite's degrees of freedom, for few clusters; or from resamples of
            clusters. The default is the first, but the second with `cluster`, with
            `unit_weights`, and for mean group.
        cluster : str, list of two, or array_like, optional
            The clusters; by default the units. With a random part, one column must
            nest the units.
        swamy_cov : {"unbiased", "consistent"}, optional
            For method "swamy". By default D is the paper's (36), unless that is not
            positive semi-definite. "consistent" always uses (37), the covariance of the
            units' own estimates.
        tol : float, optional
            Stop when -2 log-likelihood can fall by less than this (1e-7). For "em",
            when it moves by less than this for each unit (1e-8).
        max_iter : int, optional
            The most iterations: 200 by default, and at least 10,000 for "em".
        n_boot : int, optional
            Resamples for ``cov_type="bootstrap"``; 200 by default.
        convention : "0.1", optional
            Give the errors and tests of that release.
        seed : int or Generator, optional
            For ``cov_type="bootstrap"``; 0 by default.
        n_jobs : int
            The number of parallel tasks, which does not affect the result.
        progress : {"auto", True, False}, optional
            For ``cov_type="bootstrap"``; "auto" by default.

        Returns
        -------
        MixedCoefResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "lwage ~ union + exper + married + (1 + union | nr)"
        >>> res = gp.MixedCoefREML.from_formula(formula, wages).fit()
        >>> round(float(res.params["union"]), 3)
        0.102
        """
        model = self._with_clusters(cluster)
        design = model._design
        if cov_type is None:
            is_robust = (
                method == "mg" or design.clusters or design.unit_weights is not None
            )
            cov_type = "cluster" if is_robust else "nonrobust"
        if cov_type != "bootstrap":
            refuse("without cov_type='bootstrap'", seed=seed, progress=progress)
        progress = "auto" if progress is None else progress
        run = Run.checked(0 if seed is None else seed, n_jobs, progress)
        options = check_options(
            check_errors(
                cov_type, n_boot, convention, run, design, (*COV_TYPES, "cr2")
            ),
            method=method,
            ddf=ddf,
            swamy_cov=swamy_cov,
            tol=tol,
            max_iter=max_iter,
        )
        check_applies(design, options)
        return model._fit_with(options, run)

    def _estimate(self, options: Options, run: Run) -> MixedCoefResults:
        model = self
        if options.method in REGRESSIONS:
            model = self._with_regressions(f"method={options.method!r}", run.n_jobs)
        design, panel = model._design, model._panel_for(options, run.n_jobs)
        fit = replace(
            estimate(design, panel, self._assumptions, options),
            units_left_out=self._design.n_units - design.n_units,
            rows_left_out=self._design.nobs - design.nobs,
        )
        for message, category in report.warnings(fit, panel):
            warn(message, category)
        results = MixedCoefResults(model, fit)
        results._panel = panel  # so that its later passes keep to n_jobs
        return results

    def _rebuilt(self, design: Design) -> Self:
        correlated = bool(self._design.unit_terms)
        return self._create(check_design(design, correlated), self._assumptions)

    def _panel(self, keep_unit_E: bool, n_jobs: int = -1) -> ScaledPanel:
        """Return the scaled panel, which all the model's fits and results share."""
        panel = self._scaled
        if panel is None or (keep_unit_E and not panel.has_unit_E):
            panel = self._scaled = scale_panel(self._design, keep_unit_E, n_jobs)
        return replace(panel, n_jobs=n_jobs)

    def _panel_for(self, options: Options, n_jobs: int = -1) -> ScaledPanel:
        """Return it with each unit's E, if unit variances or clusters need that."""
        by_unit = self._assumptions.variance == "unit" or options.method not in EXACT
        return self._panel(by_unit or options.errors.cov_type == "cluster", n_jobs)

    def _with_regressions(self, user: str, n_jobs: int) -> Self:
        """Return the model of the units that have a regression of their own."""
        design = self._design
        usable = has_regression(self._panel(keep_unit_E=True, n_jobs=n_jobs))
        report.warn_of_left_out(design.units, usable, user)
        if usable.all():
            return self
        design = design.narrowed(usable[design.unit])
        if not design.identifies_all_of(self._design):
            raise PanelDataError(
                f"The {design.n_units:,} units that {user} can use do not identify "
                "every coefficient. Use method='reml'."
            )
        return self._create(design, self._assumptions)
