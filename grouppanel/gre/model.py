"""The model of grouped random effects."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

from grouppanel._errors import warn
from grouppanel._typing import Progress, Seed
from grouppanel.base import absorbing
from grouppanel.base.model import GroupedModel, formula_design
from grouppanel.base.options import Run, check_errors
from grouppanel.families.builtin import EVENT
from grouppanel.gre import report
from grouppanel.gre.covariance import Influence
from grouppanel.gre.estimate import estimate, estimate_mixture, integrated_likelihood
from grouppanel.gre.options import (
    Assumptions,
    Options,
    check_assumptions,
    check_family,
    check_options,
    common_design,
    with_events,
)
from grouppanel.gre.results import GREMixtureResults, GREResults
from grouppanel.gre.solver.eamp import Objective
from grouppanel.grouping.membership import (
    Terms,
    membership_matrices,
    with_checked_terms,
)
from grouppanel.panel.arrays import design_from_arrays
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.terms import INTERCEPT


class GRE(GroupedModel):
    """Grouped random effects: one distribution of effects for each latent group.

    The estimator is that of Adusumilli, *Unobserved heterogeneity, grouped random
    effects and the EAMP algorithm*. Most users build the model with `from_formula`,
    which also describes the options.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome.
    exog, exog_varying : array_like of shape (n, p) and (n, q)
        The common and the varying columns. No intercept is added.
    entity, time : array_like of shape (n,)
        Each row's unit and, optionally, its period.
    offset, exposure, event, weights, unit_weights, trials : array_like, optional

    Examples
    --------
    >>> import grouppanel as gp
    >>> wages = gp.datasets.load("wages")
    >>> formula = "lwage ~ union + exper + (1 + union | nr)"
    >>> res = gp.GRE.from_formula(formula, wages).fit(n_groups=3)
    >>> res.group_params.shape
    (3, 2)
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
        family: Any = "gaussian",
        prior: str | None = None,
        cov: str | None = None,
        mean: str = "free",
        variance: str | float = "common",
        offset: Any = None,
        exposure: Any = None,
        event: Any = None,
        threshold: float | None = None,
        correlated: bool | Literal["auto"] = "auto",
        missing: str = "drop",
        weights: Any = None,
        unit_weights: Any = None,
        trials: Any = None,
    ) -> None:
        family = check_family(
            family, exposure, event=event, threshold=threshold, trials=trials
        )
        design = design_from_arrays(
            endog,
            exog,
            exog_varying,
            entity,
            time,
            matrices=None if event is None else {"event": event},
            offset=offset,
            exposure=exposure,
            missing=missing,
            weights=weights,
            unit_weights=unit_weights,
            trials=trials,
        )
        if event is not None:
            design = with_events(design, "event")
        self._design, self._assumptions = check_assumptions(
            design,
            family,
            prior=prior,
            cov=cov,
            mean=mean,
            variance=variance,
            correlated=correlated,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: str | None = None,
        family: Any = "gaussian",
        prior: str | None = None,
        cov: str | None = None,
        mean: str = "free",
        variance: str | float = "common",
        offset: str | None = None,
        exposure: str | None = None,
        event: str | None = None,
        threshold: float | None = None,
        correlated: bool | Literal["auto"] = "auto",
        membership: str | None = None,
        time_step: Any = None,
        missing: str = "drop",
        weights: Any = None,
        unit_weights: Any = None,
        absorb: str | Sequence[str] | None = None,
        trials: Any = None,
    ) -> Self:
        """Build the model from a formula.

        Parameters
        ----------
        formula : str
            The bar holds random coefficients, as in ``y ~ x + (1 + x | id)``, or one
            effect a period, as in ``y ~ x + (0 + C(year) | id)``.
        data : DataFrame
            For a Gaussian model it may be a Dask frame.
        time : str, optional
            The column or index level of the periods.
        family : str or Likelihood
            "gaussian", "logit", "probit", "poisson", "negbin", or for durations
            "exponential", "weibull" or "pareto", whose index is the log of the
            hazard's scale.
        prior : {"normal", "gamma"}, optional
            By default the gamma prior where it is conjugate: counts and durations with
            ``(1 | id)`` or with independent period effects.
        cov : {"full", "diagonal", "iid", "ar1", "zero"}, optional
            The covariance of a unit's effects. "iid" and "ar1" are for period effects,
            and "zero" gives grouped fixed effects. By default "full", within the
            formula's blocks; under a gamma prior, "diagonal".
        mean : {"free", "constant", "zero"}
            A group's mean of its period effects, over time.
        variance : {"common", "group"} or float
            The variance of a Gaussian error: estimated once, by group, or fixed.
        offset, exposure : str, optional
            Added to the index: the offset itself, and the log of the exposure.
        event : str, optional
            For durations, a column that is 1 where the spell ended and 0 where it is
            censored.
        threshold : float, optional
            The lower limit of a Pareto outcome; by default 1.
        correlated : {"auto", True, False}
            Let each unit's intercept depend on its means of the regressors (Mundlak),
            and on the first value of a lagged outcome. The added terms stay out of
            `params`. "auto" does so if the bar has an intercept and `fit` is left to
            choose the groups.
        membership : str, optional
            Unit characteristics, such as ``"educ + unit_mean(x)"``. The groups' shares
            are a multinomial logit in them; ``"1"`` is constant shares.
        time_step : optional
            The distance between periods, if the panel does not show it.
        missing : {"drop", "raise"}
        weights, unit_weights : str or array_like, optional
            Row weights, as in lme4; and sampling weights, each of which multiplies a
            unit's whole log-likelihood.
        absorb : str or list of str, optional
            Further fixed effects, such as ``"region:year + industry"``.
        trials : str or array_like, optional
            Under a logit or probit, how many trials the outcome counts successes in.

        Examples
        --------
        >>> import grouppanel as gp
        >>> model = gp.GRE.from_formula(
        ...     "lwage ~ year + (0 + C(year) | nr)",
        ...     gp.datasets.load("wages"),
        ...     time="year",
        ...     cov="ar1",
        ...     mean="zero",
        ...     variance="group",
        ... )
        >>> list(model.fit(n_groups=2).group_prior.columns)
        ['rho', 'sigma_v', 'sigma_e']
        """
        family = check_family(
            family, exposure, event=event, threshold=threshold, trials=trials
        )
        design = formula_design(
            formula,
            data,
            family=family,
            time=time,
            time_step=time_step,
            missing=missing,
            offset=offset,
            exposure=exposure,
            columns=family.columns if event is None else (*family.columns, event),
            matrices=membership_matrices(membership),
            weights=weights,
            unit_weights=unit_weights,
            absorb=absorb,
            trials=trials,
        )
        if event is not None:
            design = with_events(design, event)
        design, assumptions = check_assumptions(
            absorbing.with_dummies(design, family),
            family,
            prior=prior,
            cov=cov,
            mean=mean,
            variance=variance,
            correlated=correlated,
        )
        return cls._create(design, assumptions)

    @property
    def _coefficient_names(self) -> list[str]:
        """The names of the common parameters, and then of the average effects."""
        common = self._common_names
        # A period's dummy may be a common column too, under the same name.
        effects = [f"mean of {n}" if n in common else n for n in self._effect_names]
        if self._assumptions.mean == "constant" and INTERCEPT not in common:
            effects[0] = INTERCEPT  # every period has the same mean
        return [*common, *effects]

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients in ``params``."""
        names = super().exog_names
        if INTERCEPT in self._design.outside_names and INTERCEPT not in names:
            names.insert(0, INTERCEPT)
        estimated = set(self._coefficient_names)
        return [name for name in names if name in estimated]

    def fit(
        self,
        n_groups: int | str = "auto",
        *,
        max_groups: int | None = None,
        method: str | None = None,
        approx: str = "auto",
        n_points: int | None = None,
        n_starts: int | None = None,
        groups: Any = None,
        cov_type: str = "cluster",
        cluster: Any = None,
        n_boot: int | None = None,
        convention: Literal["0.1"] | None = None,
        concentration: float | None = None,
        max_iter: int = 1000,
        seed: Seed = 0,
        n_jobs: int = -1,
        progress: Progress = "auto",
    ) -> GREResults:
        """Estimate the groups, their priors and the common parameters.

        Parameters
        ----------
        n_groups : int or {"auto", "icl", "bic", "dp"}
            The number of groups, or how to choose it. "icl" looks for distinct groups.
            Unless `method` or `groups` is given, "auto" adds `correlated` to it, and
            errors that allow for the classification.
            "bic", the paper's rule, takes many more, to approximate heterogeneity of
            any shape. "dp" is a Dirichlet process, fitted by variational Bayes.
        max_groups : int, optional
            Try every number up to this. By default the search stops three past the
            best so far, or at 25.
        method : {"eamp", "vb", "mixture"}, optional
            Maximum likelihood with each unit in one group (the default); variational
            Bayes; or maximum likelihood with the groups summed out, which is the
            default with `membership`. For a mixture, ``n_groups="auto"`` is an
            ordinary BIC, with `correlated`.
        approx : {"auto", "quadrature", "laplace", "variational"}
            How to integrate a non-Gaussian likelihood over a normal prior. "auto" is
            adaptive quadrature for one or two varying terms, and Laplace for more.
            "variational" is Jaakkola and Jordan's bound for the logit.
        n_points : int, optional
            Quadrature points a varying term; by default 25, 11, 7 or 5 for one to four.
        n_starts : int, optional
            By default 20; 10 with an approximation, and 4 with a `Likelihood`. Half as
            many past 2,000 units. A mixture adds ten at a time until three agree.
        groups : str, Series or dict, optional
            Each unit's group, if it is known.
        cov_type : {"cluster", "nonrobust", "bootstrap"}
            Clustered errors, those of the model, or those from resamples of clusters.
            The first two may also be spelled "sandwich" and "hessian".
        cluster : str, list of two, or array_like, optional
            The clusters, in which the units must be nested; by default the units.
        n_boot : int, optional
            Resamples for ``cov_type="bootstrap"``; 200 by default.
        convention : "0.1", optional
            Give the default estimator, the errors and the tests of that release.
        concentration : float, optional
            Of the Dirichlet prior or process; by default 1.
        max_iter : int
            The most iterations of one run.
        seed : int or Generator
        n_jobs : int
            The number of workers, which does not affect the result.
        progress : {"auto", True, False}

        Returns
        -------
        GREResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_grouped_effects(n_units=150)
        >>> gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit("icl").n_groups
        3
        """
        run = Run.checked(seed, n_jobs, progress)
        model = self._with_clusters(cluster)
        options = check_options(
            check_errors(cov_type, n_boot, convention, run, model._design),
            model._design,
            model._assumptions,
            n_groups=n_groups,
            groups=groups,
            max_groups=max_groups,
            method=method,
            approx=approx,
            n_points=n_points,
            n_starts=n_starts,
            max_iter=max_iter,
            concentration=concentration,
        )
        is_mixed_by_rule = options.method == "mixture" and n_groups == "auto"
        model = model._with_unit_terms(options.is_default or is_mixed_by_rule)
        return model._as_released(options.errors)._fit_with(options, run)

    def _estimate(self, options: Options, run: Run) -> GREResults:
        likelihood = integrated_likelihood(self._design, self._assumptions, options)
        is_mixture = options.method == "mixture"
        if is_mixture:
            fit = estimate_mixture(likelihood, Terms.of(self._design), options, run)
        else:
            fit = estimate(likelihood, options, run)
        if options.is_default and len(fit.shares) > 1:
            allows = Influence(
                Objective.of(likelihood, fit), fit
            ).allows_for_classification
            fit = replace(fit, allows_for_classification=allows)
        for message, category in report.warnings(self._design, self._assumptions, fit):
            warn(message, category)
        model = self._with_dispersion(fit.parameters.dispersion)
        results = (GREMixtureResults if is_mixture else GREResults)(model, fit)
        if model is self:
            results._likelihood = likelihood  # which it would otherwise build again
        return results

    @property
    def _event(self) -> str | None:
        """The column that says which spells ended, in a model from a formula."""
        source = self._design.source
        has_events = source is not None and EVENT in self._design.extra
        return source.request.columns[-1] if source and has_events else None

    def _with_new_rows(self, rows: Rows) -> Rows:
        if self._event is None:
            return rows
        return replace(rows, extra=rows.extra | {EVENT: rows.extra[self._event]})

    def _rebuilt(self, design: Design) -> Self:
        if self._event is not None:
            design = with_events(design, self._event)
        design = absorbing.with_dummies(design, self._family)
        design = common_design(design, self._assumptions.mean)
        return self._on_design(with_checked_terms(design))
