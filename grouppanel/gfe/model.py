"""The model of grouped fixed effects."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Literal, Self

from grouppanel._errors import ConvergenceWarning, PanelDataError, check_choice, warn
from grouppanel._typing import IntArray, Progress, Seed
from grouppanel.base import absorbing
from grouppanel.base.model import GroupedModel, formula_design
from grouppanel.base.options import COV_TYPES, Run, check_errors
from grouppanel.families.family import Family
from grouppanel.families.likelihood import Likelihood
from grouppanel.families.separation import Separation
from grouppanel.fixedeffects.estimate import NoWithinVariation
from grouppanel.fixedeffects.instruments import has_endogenous_slopes
from grouppanel.gfe import report
from grouppanel.gfe.estimate import (
    dispersion,
    estimate,
    estimate_mixture,
    estimate_within,
    fixed_effects,
)
from grouppanel.gfe.options import (
    WITHIN,
    Assumptions,
    Options,
    check_assumptions,
    check_family,
    check_options,
)
from grouppanel.gfe.results import GFEMixtureResults, GFEResults
from grouppanel.gfe.solver import measurements
from grouppanel.gfe.solver.panel import Panel
from grouppanel.grouping.custom import without_spread
from grouppanel.grouping.membership import (
    Terms,
    membership_matrices,
    with_checked_terms,
)
from grouppanel.panel import levels
from grouppanel.panel.arrays import design_from_arrays
from grouppanel.panel.build import instrument_matrices
from grouppanel.panel.design import Design
from grouppanel.panel.within import take_units

_COV_TYPES = (*COV_TYPES, "cr2", "fixed-t", "robust")


def _grouped(design: Design, family: Family) -> Design:
    """Return a formula's design as the model holds it."""
    design = levels.without_spanned_columns(absorbing.informative_rows(design, family))
    return with_checked_terms(design.grouped())


class GFE(GroupedModel):
    """Grouped fixed effects: the varying coefficients take one value in each group.

    `from_formula` is the usual way in. This constructor takes arrays whose rows line
    up, and adds no intercept.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome.
    exog : array_like of shape (n, p), or None
        The terms outside the bar.
    exog_varying : array_like of shape (n, q)
        The terms whose coefficients differ between groups.
    entity, time : array_like of shape (n,)
        Each row's unit, and optionally its period.
    family, moments, offset, exposure, weights, unit_weights, trials, missing, time_step
        As in `from_formula`, but `moments` cannot be a formula.

    Examples
    --------
    >>> import numpy as np
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> model = gp.GFE(wages["lwage"], wages[["union"]], np.ones(4360), wages["nr"])
    >>> model.fit(n_groups=5).n_groups
    5
    """

    _assumptions: Assumptions

    def __init__(
        self,
        endog: Any,
        exog: Any,
        exog_varying: Any,
        entity: Any,
        time: Any = None,
        *,
        family: str | Likelihood = "gaussian",
        moments: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        time_step: Any = None,
        weights: Any = None,
        unit_weights: Any = None,
        trials: Any = None,
    ) -> None:
        if isinstance(moments, str):
            check_choice("moments", moments, measurements.NAMED)
        checked = check_family(family, exposure, trials)
        if checked.columns:
            raise PanelDataError("A Likelihood with `columns` needs from_formula.")
        self._design = design_from_arrays(
            endog,
            exog,
            exog_varying,
            entity,
            time,
            offset=offset,
            exposure=exposure,
            missing=missing,
            time_step=time_step,
            weights=weights,
            unit_weights=unit_weights,
            trials=trials,
        ).grouped()
        self._assumptions = check_assumptions(self._design, checked, moments)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: Any = None,
        family: str | Likelihood = "gaussian",
        moments: Any = None,
        membership: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        time_step: Any = None,
        weights: Any = None,
        unit_weights: Any = None,
        absorb: str | Sequence[str] | None = None,
        instruments: str | Sequence[str] | None = None,
        trials: Any = None,
    ) -> Self:
        """Build the model from a formula and a frame.

        Parameters
        ----------
        formula : str
            The terms in the bar differ between groups: ``"y ~ x + (1 + z | id)"``, or
            ``"y ~ x + (0 + C(year) | id)"`` for a path over time.
        data : DataFrame
            For a Gaussian model it may be a Dask frame.
        time : str, optional
            The time column or index level.
        family : {"gaussian", "logit", "probit", "poisson", "negbin"} or Likelihood
        moments : {"means", "ecdf", "paths"}, str or DataFrame, optional
            What the first step classifies on: the units' means, distributions or paths
            of the outcome and the regressors; the means of a formula's terms, as in
            ``"y + x + I(y**2)"``; or outside measurements, indexed by unit, with one
            row a unit or several. The default is "paths" with period effects in the
            bar, and otherwise "means". Giving them makes "two-step" the default method.
        membership : str, optional
            Unit characteristics, such as ``"educ + unit_mean(x)"``. The groups' shares
            are a multinomial logit in them; ``"1"`` is constant shares.
        offset, exposure : str or array_like, optional
            Added to the index, as it is and in logs. `exposure` is for counts.
        missing : {"drop", "raise"}
        time_step : optional
            The distance between consecutive periods, if the data do not show it.
        weights, unit_weights : str or array_like, optional
            Row weights, as in weighted least squares; and sampling weights, each of
            which multiplies a unit's whole log-likelihood.
        absorb : str or list of str, optional
            Further fixed effects, such as ``"region:year + industry"``.
        instruments : str or list of str, optional
            For two-stage least squares: all of them, exogenous regressors included.
        trials : str or array_like, optional
            Under a logit or probit, how many trials the outcome counts successes in.

        Returns
        -------
        GFE

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> formula = "union ~ lag(union) + married + (1 | nr)"
        >>> gp.GFE.from_formula(formula, wages, time="year", family="logit")
        <GFE: union ~ lag(union) + married + (1 | nr); 3,815 rows, 545 units>
        """
        checked = check_family(family, exposure, trials)
        is_formula = isinstance(moments, str) and moments not in measurements.NAMED
        plain: list[str] = []
        matrices: dict[str, str] = {}
        if is_formula:
            plain, matrices = measurements.split_formula(moments, data)
        design = formula_design(
            formula,
            data,
            family=checked,
            for_moments=True,
            time=time,
            time_step=time_step,
            missing=missing,
            offset=offset,
            exposure=exposure,
            columns=checked.columns,
            matrices=matrices
            | membership_matrices(membership)
            | instrument_matrices(instruments),
            weights=weights,
            unit_weights=unit_weights,
            absorb=absorb,
            trials=trials,
        )
        design = _grouped(design, checked)
        if is_formula:
            moments = measurements.from_design(design, plain)
        return cls._create(design, check_assumptions(design, checked, moments))

    def fit(
        self,
        n_groups: int | Literal["auto", "bic"] = "auto",
        *,
        method: Literal[
            "auto", "within", "fixed-effects", "mixture", "two-step", "joint", "double"
        ] = "auto",
        xi: float = 1.0,
        iterate: int = 0,
        bias_correction: Literal["auto", "analytical", "jackknife"] | None = "auto",
        groups: Any = None,
        cov_type: Literal[
            "cluster", "cr2", "bootstrap", "fixed-t", "robust", "nonrobust"
        ] = "cluster",
        cluster: Any = None,
        max_groups: int | None = None,
        n_starts: int | None = None,
        n_boot: int | None = None,
        convention: Literal["0.1"] | None = None,
        seed: Seed = 0,
        n_jobs: int = -1,
        progress: Progress = "auto",
    ) -> GFEResults:
        """Classify the units and estimate the model.

        Parameters
        ----------
        n_groups : "auto", "bic" or int
            "auto" takes the fewest groups whose k-means loss is within `xi` times the
            noise in the moments. Where that rule does not apply (the joint estimator,
            period effects, paths, one measurement a unit, a mixture) it means "bic";
            but for a mixture of paths it is AIC3, as BIC takes too few groups to cover.
        method : str
            "within" takes the coefficients from a fit with effects for every unit, and
            groups those effects; "fixed-effects" stops before the groups. "mixture"
            sums each unit's group out of the likelihood. "two-step" is k-means on the
            moments and then the likelihood; "joint" maximises over the partitions too;
            "double" adds one partition for each moment. "auto" is "mixture" with
            `membership`; or else "two-step" if `n_groups`, `groups`, `iterate` or
            `moments` is given; or else "mixture" for paths, and otherwise "within".
        xi : float
            A smaller value gives more groups.
        iterate : int
            How many times at most to move each unit to its likeliest group and refit.
        bias_correction : {"auto", None, "analytical", "jackknife"}
            For coefficients and average effects. "analytical" is for a logit or probit
            with effects for every unit, and the half-panel jackknife for any model.
            "auto" is the one that the model needs if ``method="auto"`` chose "within",
            and otherwise none.
        groups : str, Series or dict, optional
            Known groups: a column that is constant within units, or labels by unit.
        cov_type : {"cluster", "cr2", "bootstrap", "fixed-t", "robust", "nonrobust"}
            Clustered errors; those of Bell and McCaffrey, for few clusters; errors from
            resamples of clusters; Pollard's, for the joint estimator; robust by row; or
            from the model. Under "two-step", "joint" and "double", only "bootstrap" and
            "fixed-t" allow for the groups being estimated.
        cluster : str, list of two, or array_like, optional
            The clusters of the errors and the resamples; by default the units.
        max_groups : int, optional
            The most groups to consider: by default 500 for the rule, and 10 for BIC.
        n_starts : int, optional
            Starts of k-means or of the joint search, whose default falls as N grows; or
            of a mixture, which by default adds up to ten at a time until three agree.
        n_boot : int, optional
            Resamples for ``cov_type="bootstrap"``; 200 by default.
        convention : "0.1", optional
            Give the default method, the errors and the tests of that release.
        seed : int or Generator
        n_jobs : int
            The number of workers, which does not affect the result.
        progress : {"auto", True, False}

        Returns
        -------
        GFEResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_probit(500, 20)
        >>> model = gp.GFE.from_formula(
        ...     "y ~ x + (1 | id)", panel, time="time", family="probit"
        ... )
        >>> float(model.fit().params["x"].round(1))
        1.0
        """
        run = Run.checked(seed, n_jobs, progress)
        model = self._with_clusters(cluster)._with_levels_for(method)
        errors = check_errors(
            cov_type, n_boot, convention, run, model._design, _COV_TYPES
        )
        model = model._without_unused_moments(method, groups, bias_correction)
        checked = partial(
            check_options,
            model._panel,
            errors,
            moments_given=model._assumptions.moments_given,
            n_groups=n_groups,
            groups=groups,
            xi=xi,
            iterate=iterate,
            max_groups=max_groups,
            n_starts=n_starts,
            bias_correction=bias_correction,
            seed=run.draw_seed() if errors.seed is None else errors.seed,
        )
        try:
            return model._fit_with(checked(method=method), run)
        except NoWithinVariation as error:
            if method != "auto":
                raise PanelDataError(f"{error} Use method='two-step'.") from None
        options = replace(checked(method="two-step"), fell_back=True)
        return model._fit_with(options, run)

    @cached_property
    def _panel(self) -> Panel:
        return Panel(self._design, self._family, self._assumptions.moments)

    @cached_property
    def _separation(self) -> Separation | None:
        return self._panel.separation

    def _with_levels_for(self, method: Any) -> Self:
        """Return the model with absorbed levels in the form that a method needs."""
        design = self._design
        if method in ("mixture", "double"):
            design = absorbing.grouped_with_dummies(design, f"method={method!r}")
        elif has_endogenous_slopes(design):
            design = absorbing.grouped_with_dummies(design, "An endogenous slope")
        elif levels.spans_a_slope(design, with_units=method in ("auto", *WITHIN)):
            # Or else the slope's average would take whatever the sweep left to it.
            user = "A term in the bar that the levels span"
            design = absorbing.grouped_with_dummies(design, user)
        elif method == "fixed-effects":
            design = absorbing.informative_rows(design, self._family, with_units=True)
        return (
            self if design is self._design else self._create(design, self._assumptions)
        )

    def _without_unused_moments(
        self, method: Any, groups: Any, correction: Any
    ) -> Self:
        """Return the model that a fit reads, and warn if it lacks the given moments.

        Left in, outside measurements would be all that the jackknife split.
        """
        only_start = method == "joint" and (
            self._family.is_least_squares
            or (correction == "jackknife" and self._panel.is_outside)
        )
        if not (self._assumptions.moments_given and (only_start or groups is not None)):
            return self
        where = "method='joint'" if only_start else "groups="
        warn(f"moments= does not decide the groups under {where}. Leave it out.")
        plain = check_assumptions(self._design, self._family, None)
        return self._create(self._design, plain)

    def _estimate(self, options: Options, run: Run) -> GFEResults:
        if options.method == "mixture":
            return self._with_levels_for("mixture")._estimate_mixture(options, run)
        if self._family.has_dispersion:
            found = dispersion(self._panel, options, run)
            return self._with_dispersion(found)._estimate_partition(options, run)
        return self._estimate_partition(options, run)

    def _estimate_partition(self, options: Options, run: Run) -> GFEResults:
        if options.method in WITHIN:
            effects = fixed_effects(self._panel, options)
            fit = estimate_within(self._panel, options, run, effects)
        else:
            effects, fit = None, estimate(self._panel, options, run)
        for message in report.warnings(self._panel, fit):
            warn(message)
        if not fit.converged:
            warn(report.NOT_CONVERGED, ConvergenceWarning)
        results = GFEResults(self, fit)
        if effects is not None:
            results._estimator = effects  # which its averages would otherwise fit again
        return results

    def _estimate_mixture(self, options: Options, run: Run) -> GFEResults:
        likelihood = without_spread(self._design, self._family)
        fit = estimate_mixture(likelihood, Terms.of(self._design), options, run)
        if not fit.converged:
            warn(report.NOT_CONVERGED, ConvergenceWarning)
        if self._family.has_dispersion:
            assert fit.mixture is not None
            return GFEMixtureResults(self._with_dispersion(fit.mixture.dispersion), fit)
        results = GFEMixtureResults(self, fit)
        results._likelihood = likelihood  # which it would otherwise build again
        return results

    def _rebuilt(self, design: Design) -> Self:
        design = _grouped(design, self._family)
        if self._design.dummies is not None:
            design = absorbing.grouped_with_dummies(design, "This fit")
        model = self._on_design(design)
        moments = self._assumptions.moments
        if isinstance(moments, measurements.Measurements) and not moments.outside:
            again = measurements.like(moments, model._design)
            model._assumptions = replace(model._assumptions, moments=again)
        return model

    def _resample(self, units: IntArray) -> Self:
        moments = self._assumptions.moments
        if isinstance(moments, measurements.Measurements):
            moments = moments.take(*take_units(moments.starts, units))
        assumptions = replace(self._assumptions, moments=moments)
        return self._create(self._design.take_units(units), assumptions)
