"""The model of latent groups whose memberships are sampled."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

from grouppanel._errors import ConvergenceWarning, PanelDataError, warn
from grouppanel._typing import IntArray, Progress, Seed
from grouppanel.base import absorbing
from grouppanel.base.model import GroupedModel, formula_design
from grouppanel.base.options import Run, check_errors
from grouppanel.families.family import Family
from grouppanel.families.likelihood import Likelihood
from grouppanel.grouping.membership import membership_matrices, with_checked_terms
from grouppanel.panel.arrays import design_from_arrays
from grouppanel.panel.build import instrument_matrices
from grouppanel.panel.design import Design
from grouppanel.quasibayes import report
from grouppanel.quasibayes.estimate import estimate
from grouppanel.quasibayes.options import (
    Assumptions,
    Options,
    check_assumptions,
    check_loss,
    check_options,
)
from grouppanel.quasibayes.results import QuasiBayesGroupedResults
from grouppanel.quasibayes.solver.dispersion import fit_dispersion


def _grouped(design: Design, family: Family) -> Design:
    """Return a formula's design as the model holds it."""
    return with_checked_terms(absorbing.with_dummies(design, family).grouped())


class QuasiBayesGrouped(GroupedModel):
    """Latent groups, with intervals that allow for not knowing who is in them.

    The quasi-posterior of Huang (2023) is ``prior * exp(-learning_rate * loss)``. It is
    sampled over coefficients and memberships together, and the bootstrap chooses the
    learning rate so that the intervals cover as often as they claim.

    Most users start from `from_formula`, which describes the options.

    Parameters
    ----------
    endog : array_like of shape (n,)
        The outcome.
    exog, exog_varying : array_like of shape (n, p) and (n, q)
        The regressors, and those that vary by group. No constant is added.
    entity, time : array_like of shape (n,)
        Each row's unit, and optionally its period.
    instruments : array_like of shape (n, k), optional
    offset, exposure, weights, unit_weights, trials : array_like of shape (n,), optional

    Examples
    --------
    >>> import grouppanel as gp
    >>> data = gp.datasets.simulate_grouped_slopes()
    >>> x = data[["x1", "x2"]]
    >>> model = gp.QuasiBayesGrouped(data["y"], x, x, data["id"])
    >>> model.fit(n_groups=3, learning_rate=0.5).group_params.shape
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
        loss: str | Likelihood = "squared",
        quantile: float | None = None,
        instruments: Any = None,
        prior_mean: Any = None,
        prior_cov: Any = None,
        concentration: float = 1.0,
        n_groups_prior: Any = None,
        groups: Any = None,
        graph: Any = None,
        graph_strength: float | None = None,
        correlated: bool | Literal["auto"] = "auto",
        offset: Any = None,
        exposure: Any = None,
        time_step: Any = None,
        missing: str = "drop",
        weights: Any = None,
        unit_weights: Any = None,
        trials: Any = None,
    ) -> None:
        family = check_loss(loss, quantile, instruments, exposure, trials)
        self._design = design_from_arrays(
            endog,
            exog,
            exog_varying,
            entity,
            time,
            matrices={} if instruments is None else {"instruments": instruments},
            columns=family.columns,
            offset=offset,
            exposure=exposure,
            time_step=time_step,
            missing=missing,
            weights=weights,
            unit_weights=unit_weights,
            trials=trials,
        ).grouped()
        self._assumptions = check_assumptions(
            self._design,
            family,
            prior_mean=prior_mean,
            prior_cov=prior_cov,
            concentration=concentration,
            n_groups_prior=n_groups_prior,
            groups=groups,
            graph=graph,
            graph_strength=graph_strength,
            correlated=correlated,
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        time: str | None = None,
        loss: str | Likelihood = "squared",
        quantile: float | None = None,
        instruments: str | Sequence[str] | None = None,
        prior_mean: Any = None,
        prior_cov: Any = None,
        concentration: float = 1.0,
        n_groups_prior: Any = None,
        groups: Any = None,
        graph: Any = None,
        graph_strength: float | None = None,
        correlated: bool | Literal["auto"] = "auto",
        membership: str | None = None,
        offset: Any = None,
        exposure: Any = None,
        time_step: Any = None,
        missing: str = "drop",
        weights: Any = None,
        unit_weights: Any = None,
        absorb: str | Sequence[str] | None = None,
        trials: Any = None,
    ) -> Self:
        """Build the model from a formula, whose bar holds what varies by group.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ x + w + (1 + x | id)"``.
        data : DataFrame
            For a Gaussian model it may be a Dask frame.
        time : str, optional
            The column of periods, if the formula needs them.
        loss : str or Likelihood
            "squared", "quantile", "logit", "probit", "poisson", "negbin", "gmm", or
            your own.
        quantile : float, default 0.5
            For ``loss="quantile"``.
        instruments : str or list of str
            For ``loss="gmm"``: terms such as ``"z + lag(z) + w"``, or column names.
            List the exogenous regressors too; the intercept is implied.
        prior_mean, prior_cov : number, array or values by term, optional
            The normal prior on a group's coefficients. For `prior_cov` a number or a
            vector is the diagonal. The default is wide, about the pooled fit.
        concentration : float
            The parameter of the Dirichlet prior on the groups' shares.
        n_groups_prior : sequence or dict, optional
            Prior weights of 1, 2, 3, ... groups for ``fit(n_groups="auto")``.
        groups : str, Series or dict, optional
            Known groups by unit. Units with a missing or no label are free.
        graph : list of tuples or DataFrame, optional
            Edges ``(unit, unit)`` or ``(unit, unit, weight)`` between units that tend
            to share a group.
        graph_strength : float, default 1
            An edge within a group multiplies the prior by ``exp(strength * weight)``.
        correlated : {"auto", True, False}
            Let each unit's intercept depend on its means of the regressors (Mundlak),
            and on the first value of a lagged outcome. The added terms stay out of
            `params`. "auto" does so if the bar has an intercept and `fit` is left to
            choose the groups.
        membership : str, optional
            Unit characteristics, such as ``"educ + unit_mean(x)"``. The groups' shares
            are a multinomial logit in them; ``"1"`` is constant shares.
        offset, exposure : str, optional
            Added to the linear index: as it is, and for ``loss="poisson"`` in logs.
        time_step : optional
            The step between periods, where the data do not show it.
        missing : {"drop", "raise"}
        weights, unit_weights : str or array_like, optional
            Row weights, as in weighted least squares; and sampling weights, each of
            which multiplies a unit's whole loss.
        absorb : str or list of str, optional
            Further fixed effects, such as ``"region:year + industry"``.
        trials : str or array_like, optional
            Under a logit or probit, how many trials the outcome counts successes in.

        Examples
        --------
        >>> import grouppanel as gp
        >>> wages = gp.datasets.load("wages")
        >>> gp.QuasiBayesGrouped.from_formula("union ~ (1 | nr)", wages, loss="logit")
        <QuasiBayesGrouped: union ~ (1 | nr); 4,360 rows, 545 units>
        """
        family = check_loss(loss, quantile, instruments, exposure, trials)
        matrices = membership_matrices(membership) | instrument_matrices(instruments)
        design = formula_design(
            formula,
            data,
            family=family,
            time=time,
            matrices=matrices,
            columns=family.columns,
            offset=offset,
            exposure=exposure,
            time_step=time_step,
            missing=missing,
            weights=weights,
            unit_weights=unit_weights,
            absorb=absorb,
            trials=trials,
        )
        design = _grouped(design, family)
        assumptions = check_assumptions(
            design,
            family,
            prior_mean=prior_mean,
            prior_cov=prior_cov,
            concentration=concentration,
            n_groups_prior=n_groups_prior,
            groups=groups,
            graph=graph,
            graph_strength=graph_strength,
            correlated=correlated,
        )
        return cls._create(design, assumptions)

    def fit(
        self,
        n_groups: int | Literal["auto"] = "auto",
        *,
        learning_rate: float | Literal["calibrate"] = "calibrate",
        target: str | Callable[..., Any] = "groups",
        max_groups: int | None = None,
        draws: int = 1000,
        burn: int = 250,
        thin: int | None = None,
        chains: int = 4,
        n_boot: int | None = None,
        alpha: float | None = None,
        cluster: Any = None,
        keep_labels: bool = False,
        convention: Literal["0.1"] | None = None,
        seed: Seed = 0,
        n_jobs: int = -1,
        progress: Progress = "auto",
    ) -> QuasiBayesGroupedResults:
        """Sample the quasi-posterior.

        Parameters
        ----------
        n_groups : "auto" or int
            With "auto" the number is sampled, and the groups of its mode are reported.
            With `membership` or `unit_weights`, that mode is found first, and then
            held.
        learning_rate : "calibrate" or float
            The weight on the loss. For the squared loss, ``1 / (2 * variance)`` gives
            the ordinary posterior under normal errors; for a likelihood, 1 does.
        target : {"groups", "average"} or callable
            What the rate makes cover: `group_params`, `params`, or a function
            ``f(coefficients, groups)`` of one draw that ignores how groups are named.
            See `QuasiBayesGroupedResults.posterior`. Whatever the target, `params` get
            the spread that they have in the bootstrap.
        max_groups : int, default 10
            With ``n_groups="auto"``, the prior is uniform from 1 to this.
        draws, burn : int
            The draws that each chain keeps, and discards first. A resample's chain is
            a third as long.
        thin : int, optional
            Sweeps for each draw. By default there are up to 4 in a small panel, and
            more if those chains do not converge; resamples make one.
        chains : int
        n_boot : int, optional
            Resamples at each step of calibration: by default 100 for the squared and
            GMM losses, and 50 for the others.
        alpha : float, default 0.05
            One minus the level that is calibrated.
        cluster : str, list of two, or array_like, optional
            The clusters that calibration resamples, in which the units must be nested;
            by default the units.
        keep_labels : bool
            Store every unit's group in every draw, and give them to `to_arviz`. By
            default up to 10 million are stored; past that, `coclustering` and
            `posterior` draw them afresh, given the coefficients.
        convention : "0.1", optional
            Give the default model, the errors and the tests of that release.
        seed : int or Generator
        n_jobs : int
            The number of workers, which does not affect the result.
        progress : {"auto", True, False}

        Returns
        -------
        QuasiBayesGroupedResults

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes()
        >>> formula = "y ~ 0 + x1 + x2 + (0 + x1 + x2 | id)"
        >>> res = gp.QuasiBayesGrouped.from_formula(formula, data).fit(n_groups=3)
        >>> res.group_conf_int().shape
        (6, 2)
        """
        run = Run.checked(seed, n_jobs, progress)
        model = self._with_clusters(cluster)
        errors = check_errors(
            "quasi-posterior", None, convention, run, model._design, ["quasi-posterior"]
        )
        options = check_options(
            errors,
            model._design,
            model._assumptions,
            n_groups=n_groups,
            max_groups=max_groups,
            learning_rate=learning_rate,
            target=target,
            alpha=alpha,
            n_boot=n_boot,
            draws=draws,
            burn=burn,
            thin=thin,
            chains=chains,
            keep_labels=keep_labels,
        )
        model = model._with_unit_terms(options.is_default)
        results = model._as_released(errors)._fit_with(options, run)
        # Warned of here, so that a resample need not diagnose its chains.
        for message in report.warnings(results._fit, results._trace_names):
            warn(message, ConvergenceWarning)
        return results

    def _estimate(self, options: Options, run: Run) -> QuasiBayesGroupedResults:
        dispersion = fit_dispersion(self._design, self._assumptions, options, run)
        model = self._with_dispersion(dispersion)
        fit = estimate(model._design, model._assumptions, options, run)
        return QuasiBayesGroupedResults(model, fit)

    def _resample(self, units: IntArray) -> Self:
        assumptions = self._assumptions.take(units)
        return self._create(self._design.take_units(units), assumptions)

    def _rebuilt(self, design: Design) -> Self:
        model = self._on_design(_grouped(design, self._family))
        assumed = self._assumptions
        has_prior = assumed.prior_mean is not None or assumed.prior_cov is not None
        if has_prior and model._effect_names != self._effect_names:
            raise PanelDataError("prior_mean= and prior_cov= are for other periods.")
        return model
