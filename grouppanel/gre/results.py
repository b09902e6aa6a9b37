"""The results of `GRE`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError, check_between, check_choice, check_count
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base import resampling
from grouppanel.base.describe import estimated_groups_note, seed_warnings
from grouppanel.base.estimates import Estimates
from grouppanel.base.grouped import GroupedResults
from grouppanel.base.mixture import MixtureResults
from grouppanel.base.results import Effects, LikelihoodResults
from grouppanel.base.user_functions import UserFunction, warn_unless_finite
from grouppanel.families.adaptor import UserFamily
from grouppanel.gre import plots, report
from grouppanel.gre.covariance import Influence
from grouppanel.gre.estimate import integrated_likelihood
from grouppanel.gre.options import Options
from grouppanel.gre.predict import Posteriors
from grouppanel.gre.record import Fit, Parameters
from grouppanel.gre.solver import densities
from grouppanel.gre.solver.distributions import priors
from grouppanel.gre.solver.eamp import Objective
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.grouping.labels import renumber
from grouppanel.grouping.likelihood import Working
from grouppanel.inference.averages import Averaging
from grouppanel.inference.covariance import draws_covariance
from grouppanel.inference.wald import standard_errors
from grouppanel.numerics.rules import Rule, even_draws
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.report.content import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOCKS = {"persistent": "sigma_v", "transitory": "sigma_e"}
_DRAWS_FOR_DERIVATIVES = 8


class GREResults(GroupedResults, LikelihoodResults):
    """A fitted grouped random effects model.

    `group_params` holds the mean of each group's prior, and `unit_params` each unit's
    posterior mean. Predictions and marginal effects average over the units' posteriors.

    Examples
    --------
    >>> import grouppanel as gp
    >>> panel = gp.datasets.simulate_grouped_effects(n_units=150)
    >>> res = gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit(n_groups=3)
    >>> list(res.group_prior.columns)
    ['sd[Intercept]', 'sd[x]', 'corr[Intercept, x]', 'sigma_e']
    >>> res.group_cov[0].shape, res.group_probs.shape, res.unit_bse.shape
    ((2, 2), (150, 3), (150, 2))
    """

    _fit: Fit

    @property
    def llf(self) -> float:
        """The integrated log-likelihood: given the groups, except in a mixture."""
        return self._criterion("llf")

    @property
    def icl(self) -> float:
        """`bic` plus the cost of stating each unit's group.

        That is -2 sum n_g log(n_g / n); in a mixture, which has paid for the shares,
        -2 times the sum of the logs of the units' highest probabilities.
        """
        return self._criterion("icl")

    @property
    def selection(self) -> pd.DataFrame:
        """The log-likelihood and criteria, for each number of groups fitted."""
        return pd.DataFrame(self._fit.selection).set_index("n_groups")

    @property
    def trace(self) -> pd.Series:
        """The log-likelihood or the ELBO, by iteration of the best run."""
        name = "elbo" if self._fit.options.method == "vb" else "llf"
        return pd.Series(self._fit.trace, name=name, copy=True).rename_axis("iteration")

    @property
    def scale(self) -> float | pd.Series:
        """The error variance: a Series if it differs by group, NaN if there is none.

        With `weights`, it is that of a row whose weight is one.
        """
        variances = self._reported.error_variances
        if variances is not None and self.model._assumptions.variance == "group":
            return pd.Series(variances, self._group_index, name="scale", copy=True)
        return np.nan if variances is None else float(variances[0])

    @property
    def group_cov(self) -> dict[int, pd.DataFrame]:
        """The covariance of the effects within each group."""
        names, covs = pd.Index(self._varying_names()), self._reported.covariances()
        return {g: pd.DataFrame(cov, names, names) for g, cov in enumerate(covs)}

    @property
    def group_prior(self) -> pd.DataFrame:
        """Each group's spread; under AR(1), `rho`, `sigma_v` and `sigma_e`."""
        columns = report.spreads(self._design, self.model._assumptions, self._reported)
        return pd.DataFrame(columns, self._group_index)

    @property
    def unit_params(self) -> pd.DataFrame:
        """The posterior mean of each unit's effects."""
        return self._by_unit(self._moments[0])

    @property
    def unit_bse(self) -> pd.DataFrame:
        """The posterior standard deviation of each unit's effects."""
        return self._by_unit(self._moments[1])

    def group_distribution(
        self, quantiles: Sequence[float] = (0.1, 0.5, 0.9)
    ) -> pd.DataFrame:
        """Describe how the groups' parameters are distributed over the units.

        Parameters
        ----------
        quantiles : sequence of float

        Returns
        -------
        DataFrame
            A row for each column of `group_params` (unless the means are zero) and of
            `group_prior`, with its mean, standard deviation and quantiles.

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_grouped_effects(n_units=150)
        >>> res = gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit(3)
        >>> list(res.group_distribution().columns)
        ['mean', 'std', '10%', '50%', '90%']
        """
        table, levels = self.group_prior, _levels(quantiles)
        if self.model._assumptions.mean != "zero":
            table = pd.concat([self.group_params, table], axis=1)
        shares, rows = self._fit.shares, []
        for values in table.to_numpy().T:
            known = ~np.isnan(values)
            values, weights = values[known], shares[known]
            if not known.any():
                values, weights = np.array([np.nan]), np.ones(1)
            mean = np.average(values, weights=weights)
            deviation = np.sqrt(np.average((values - mean) ** 2, weights=weights))
            points = np.quantile(values, levels, weights=weights, method="inverted_cdf")
            rows.append([mean, deviation, *points])
        labels = [f"{100 * level:g}%" for level in levels]
        return pd.DataFrame(rows, table.columns, ["mean", "std", *labels])

    def posterior_average(self, fn: Callable[..., Any], draws: int = 256) -> Estimates:
        """Average a function over each unit's posterior, and then over the units.

        The standard errors allow for the draw of the units, and for the estimation of
        the common and the groups' parameters.

        Parameters
        ----------
        fn : callable
            ``fn(coef)`` gets a frame with a row for each unit, and a column for each
            effect and common parameter. ``fn(coef, data)`` gets both frames with a row
            for each row of the panel, and its values are averaged within units first;
            with period effects, ``coef["effect"]`` is that of the row's own period. It
            returns a value for each row, or a dict or frame of several. It is called
            once for each draw, and in a large panel on some of the units at a time.
        draws : int
            Evenly spread draws from each posterior. They are exact for a polynomial of
            up to third degree in normal effects.

        Returns
        -------
        Estimates

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_grouped_effects(n_units=150)
        >>> res = gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit(3)
        >>> share = res.posterior_average(lambda coef: {"positive": coef["x"] > 0})
        >>> bool(0 < share.bse["positive"] < share.params["positive"] < 1)
        True
        """
        names, d = self.model._effect_names, len(self.model._effect_names)
        common = [
            n for n in self.model._common_names if n not in self._design.unit_terms
        ]
        function = UserFunction(
            fn, self._design, [*names, *common], "posterior_average"
        )
        rule = even_draws(check_count("draws", draws, minimum=2), d)
        values = self._posteriors.expect(function, rule, self._theta())
        weights = self._design.unit_weights
        averages = pd.Series(np.average(values, 1, weights), function.labels)
        warn_unless_finite(averages.to_numpy(), "posterior_average")
        if self._draws is None:
            few = even_draws(min(draws, _DRAWS_FOR_DERIVATIVES), d)
            roughly = partial(self._posteriors.expect, function, few)
            by_unit = Averaging(
                np.arange(self.n_units),
                np.zeros_like(self._labels()),
                unit_weights=weights,
            )
            cov = self._influence.of_averages(values, roughly, by_unit, may_jump=True)
        else:
            redraw = partial(_redraw_average, function, rule)
            cov = draws_covariance(resampling.statistic_draws(self, redraw, self._run))
        return Estimates(averages, cov, "Posterior averages", df=self._functions_df)

    def posterior_density(
        self, term: str | None = None, grid: Any = None
    ) -> pd.DataFrame:
        """Return the density of an effect or a shock, over the whole population.

        It is averaged over the groups' priors, and over the units' posteriors. The two
        agree if the model is right.

        Parameters
        ----------
        term : str, optional
            A varying term; "persistent", for the innovations of an AR(1) prior; or
            "transitory", for the Gaussian errors. By default "persistent" under AR(1),
            and otherwise the first varying term.
        grid : array_like, optional
            Increasing points. The value at each is the mean density around it, so a
            group without spread shows as a spike.

        Returns
        -------
        DataFrame
            The columns ``prior`` and ``posterior``, indexed by the grid.

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_grouped_effects(n_units=150)
        >>> res = gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit(3)
        >>> res.posterior_density("x").shape
        (201, 2)
        """
        names, parameters = list(self._varying_names()), self._theta()
        term = self._density_terms()[0] if term is None else term
        cdfs: Sequence[densities.Cdf]
        if check_choice("term", term, [*names, *_SHOCKS]) in names:
            j, components = names.index(term), self._posteriors.in_population()
            by_group = priors(parameters, self._likelihood.rule())
            shifts, fit = self._posteriors.shifts(parameters)[:, j], self._fit
            cdfs = (
                partial(
                    densities.prior_cdf,
                    by_group,
                    fit.labels,
                    fit.shares,
                    j,
                    shifts,
                    self._design.unit_weights,
                ),
                partial(densities.posterior_cdf, components, j, shifts),
            )
            means = parameters.means[:, j]
            deviations = np.sqrt(self._reported.covariances()[:, j, j] + shifts.var())
        else:
            prior, posterior = self._shock_distributions(term)
            cdfs = prior.cdf, posterior.cdf
            means, deviations = prior.means, prior.deviations
        if grid is None:
            points = densities.default_grid(cdfs[0], means, deviations)
        else:
            points = _grid(grid)
        values = np.column_stack([densities.density(cdf, points) for cdf in cdfs])
        return pd.DataFrame(values, pd.Index(points, name=term), ["prior", "posterior"])

    def persistence(self, quantiles: Sequence[float] | None = None) -> pd.DataFrame:
        """Return W(tau): the mean rho of those whose shock is at quantile tau.

        Parameters
        ----------
        quantiles : sequence of float, optional
            By default 0.05, 0.10, ..., 0.95.

        Returns
        -------
        DataFrame
            By quantile: W by ``prior`` and by ``posterior`` averaging, and the size of
            the ``shock`` under the latter.

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_earnings(n_units=200)
        >>> res = gp.GRE.from_formula(
        ...     "y ~ time + (0 + C(time) | id)", panel, time="time",
        ...     cov="ar1", mean="zero", variance="group",
        ... ).fit(3)
        >>> curve = res.persistence([0.05, 0.5])["posterior"]
        >>> bool(curve[0.05] < curve[0.5])
        True
        """
        levels = np.arange(1, 20) / 20 if quantiles is None else _levels(quantiles)
        prior, posterior = self._shock_distributions("persistent")
        rho, table = self.group_prior["rho"].to_numpy(), {}
        for name, mixture in ("prior", prior), ("posterior", posterior):
            shocks = [mixture.quantile(level) for level in levels]
            table[name] = [mixture.conditional_mean(rho, shock) for shock in shocks]
        table["shock"] = shocks
        return pd.DataFrame(table, pd.Index(levels, name="quantile"))

    def plot_density(
        self, terms: str | Sequence[str] | None = None, ax: Any = None
    ) -> "Figure":
        """Draw `posterior_density`, with one panel a term.

        Parameters
        ----------
        terms : str or list of str, optional
            By default the shocks under AR(1), and otherwise the varying terms.
        ax : Axes or list of Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_grouped_effects(n_units=150)
        >>> res = gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit(3)
        >>> figure = res.plot_density()
        """
        chosen = [terms] if isinstance(terms, str) else terms or self._density_terms()
        labels = {kind: f"{kind.capitalize()} shock" for kind in _SHOCKS}
        tables = {labels.get(t, t): self.posterior_density(t) for t in chosen}
        return plots.densities(tables, ax)

    def plot_persistence(
        self, quantiles: Sequence[float] | None = None, ax: Any = None
    ) -> "Figure":
        """Draw `persistence`.

        Parameters
        ----------
        quantiles : sequence of float, optional
        ax : Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_earnings(n_units=200)
        >>> res = gp.GRE.from_formula(
        ...     "y ~ time + (0 + C(time) | id)", panel, time="time",
        ...     cov="ar1", mean="zero", variance="group",
        ... ).fit(3)
        >>> figure = res.plot_persistence()
        """
        return plots.persistence(self.persistence(quantiles), ax)

    def plot_trace(self, ax: Any = None) -> "Figure":
        """Draw `trace`.

        Parameters
        ----------
        ax : Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> panel = gp.datasets.simulate_grouped_effects(n_units=150)
        >>> res = gp.GRE.from_formula("y ~ x + w + (1 + x | id)", panel).fit(3)
        >>> figure = res.plot_trace()
        """
        return plots.trace(self.trace, ax)

    # What the members above are derived from.

    @cached_property
    def _likelihood(self) -> IntegratedLikelihood:
        assumptions = self.model._assumptions
        return integrated_likelihood(self._design, assumptions, self._fit.options)

    @cached_property
    def _posteriors(self) -> Posteriors:
        objective = Objective.of(self._likelihood, self._fit)
        return Posteriors(self._likelihood, objective, self._fit)

    @cached_property
    def _influence(self) -> Any:
        return Influence(Objective.of(self._likelihood, self._fit), self._fit)

    @cached_property
    def _moments(self) -> tuple[FloatArray, FloatArray]:
        return self._posteriors.moments()

    @cached_property
    def _whole_covariance(self) -> FloatArray:
        saved = self._fit.cov
        return self._influence.of_coefficients() if saved is None else saved

    @property
    def _reported(self) -> Parameters:
        """The parameters, with the error in the effects if only their sum is known."""
        parameters = self._fit.parameters
        if self.model._assumptions.identifies_only_sum(self._design):
            return parameters.with_error_in_effects()
        if (variances := parameters.error_variances) is None:
            return parameters
        return replace(
            parameters, error_variances=variances * self._design.weight_scale
        )

    def _criterion(self, name: str) -> float:
        table = self._fit.selection
        return float(table[name][table["n_groups"] == self.n_groups][0])

    def _density_terms(self) -> list[str]:
        if self.model._assumptions.cov != "ar1":
            return self._terms(None, pd.Index(self._varying_names()))
        return [kind for kind, name in _SHOCKS.items() if name in self.group_prior]

    def _shock_distributions(
        self, kind: str
    ) -> tuple[densities.Mixture, densities.Mixture]:
        """Return a kind of shock's distribution, over the priors and the posteriors."""
        deviations, shares = self.group_prior.get(_SHOCKS[kind]), self._fit.shares
        if deviations is None and kind == "persistent":
            raise PanelDataError(
                "Persistent shocks need period effects with cov='ar1'."
            )
        if deviations is None:
            raise PanelDataError("Transitory shocks need an identified Gaussian error.")
        groups, parameters = np.arange(self.n_groups), self._theta()
        prior = densities.Mixture(shares, 0 * shares, deviations.to_numpy(), groups)
        components = self._posteriors.in_population()
        posterior = densities.shock_posteriors(
            kind, self._likelihood.design, parameters, components
        )
        if not len(posterior.weights):
            raise PanelDataError("No unit is seen in two periods in a row.")
        return prior, posterior

    # The hooks of the base classes.

    @property
    def _n_parameters(self) -> int:
        return int(self._criterion("n_params"))

    def _theta(self) -> Parameters:
        return self._fit.parameters

    def _labels(self) -> IntArray:
        return self._fit.labels

    def _group_values(self) -> FloatArray:
        return self._fit.parameters.means

    def _coefficients(self) -> pd.Series:
        averages = self._fit.shares @ self._group_values()
        values = np.append(self._fit.parameters.common, averages)
        return pd.Series(values, self.model._coefficient_names)

    def _joint_covariance(self) -> FloatArray:
        return self._whole_covariance

    def _covariance(self) -> FloatArray:
        last = -self._group_values().size
        return self._whole_covariance[:last, :last]

    def _group_errors(self) -> FloatArray:
        means, errors = self._group_values(), standard_errors(self._whole_covariance)
        return errors[-means.size :].reshape(means.shape)

    def _params_influence(self) -> FloatArray:
        return self._influence.on_coefficients(self._shown)

    @property
    def _is_default(self) -> bool:
        return self._fit.options.is_default

    def _reliability_warnings(self) -> list[str]:
        found, rivals = super()._reliability_warnings(), self._fit.rivals
        if rivals is not None:
            moves = np.abs(rivals[:, self._shown] - self.params.to_numpy()).max(axis=0)
            found += seed_warnings(
                moves / self.bse,
                "Raise n_starts, or use one group with correlated=True.",
            )
        return found

    @property
    def _are_known(self) -> bool:
        return self._fit.options.groups is not None

    @property
    def _is_soft(self) -> bool:
        return self._fit.is_soft

    def _likelihood_maker(self) -> Callable[[Design], IntegratedLikelihood]:
        assumptions, options = self.model._assumptions, self._fit.options
        return partial(integrated_likelihood, assumptions=assumptions, options=options)

    def _likelihood_of(self, design: Design) -> IntegratedLikelihood:
        if design is self._design:
            return self._likelihood
        likelihood = self._likelihood_maker()(design)
        if isinstance(self.model._family, UserFamily):  # a few units have no pooled fit
            likelihood.scale = self._likelihood.scale
        return likelihood

    def _probabilities_of(self, design: Design) -> FloatArray:
        # Under EAMP, whose objective has no shares, the groups have equal ones.
        likelihood = self._likelihood_of(design)
        objective, units = (
            Objective.of(likelihood, self._fit),
            np.arange(design.n_units),
        )
        return objective.probabilities(likelihood.working(self._fit.parameters), units)

    def _forecast(self, rows: Rows, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        if isinstance(self.model._family, UserFamily):
            return super()._forecast(rows, y)
        levels = self._entity_effects[rows.unit] if self._design.entity_effects else 0.0
        order, found = np.argsort(rows.unit, kind="stable"), np.empty((2, len(y)))
        found[:, order] = self._posteriors.forecast(
            self._theta(), rows.take(order), (y - levels)[order]
        )
        return found[0] + levels, found[1]

    def _starts(self) -> tuple[int | None, int | None]:
        if self._fit.options.groups is not None:
            return None, None
        at_best, n_starts = self._fit.starts or (1, 1)
        return n_starts, at_best

    def _unit_errors(self) -> pd.DataFrame:
        return self.unit_bse

    def _fit_to_save(self) -> Fit:
        if self._draws is not None:
            return self._fit
        return replace(self._fit, cov=self._whole_covariance)

    def _predict(self, rows: Rows, theta: Parameters, linear: bool) -> FloatArray:
        return self._posteriors.predict(theta, rows, linear)

    def _average_covariance(self, effects: Effects, averaging: Averaging) -> FloatArray:
        values = effects(self._theta())
        return self._influence.of_averages(values, effects, averaging, may_jump=False)

    def _average_notes(self) -> list[str]:
        note = "The effects are averaged over each unit's posterior."
        return [note, *super()._average_notes()]

    def _resample_options(self, units: IntArray) -> Options:
        """The number of groups stays as it was chosen; their members do not."""
        options = self._fit.options
        if options.groups is not None:
            return replace(options, groups=renumber(self._labels()[units]))
        if options.n_groups == "dp":
            return options
        return replace(options, n_groups=self.n_groups, max_groups=None)

    def _selection_curves(self) -> tuple[pd.DataFrame, int]:
        criteria = ["dp"] if self._fit.options.n_groups == "dp" else ["icl", "bic"]
        return self.selection[criteria], self.n_groups

    def _classification_note(self) -> str | None:
        options = self._fit.options
        if self.n_groups == 1 or options.method != "eamp" or options.groups is not None:
            return None
        if self._fit.allows_for_classification:
            return "Standard errors allow for units that may be in another group."
        if isinstance(self.model._family, UserFamily):  # a loaded result may lack it
            return estimated_groups_note(options.errors)
        chances = self.group_probs.to_numpy()[range(self.n_units), self._labels()]
        return estimated_groups_note(options.errors, float(1 - chances.mean()))

    def _report(self, alpha: float) -> Report:
        assumptions = self.model._assumptions
        return report.report(
            self._design,
            assumptions,
            self._fit,
            criteria={"Log-likelihood": self.llf, "BIC": self.bic, "ICL": self.icl},
            groups=self._membership_tables()
            if assumptions.mean == "zero"
            else self._group_tables(alpha),
            priors=self.group_prior,
            classification=self._classification_note(),
            lacks_error=self.group_bse.isna().any(axis=1).to_numpy(),
            leads_with_groups=self._leads_with_groups,
        )


class GREMixtureResults(MixtureResults, GREResults):
    """The results of ``method="mixture"``, in which each unit may be in any group."""

    @property
    def _group_likelihood(self) -> IntegratedLikelihood:
        return self._likelihood

    def _group_parameters(self) -> Working:
        return self._likelihood.working(self._fit.parameters)

    @cached_property
    def _parameters(self) -> Parameters:
        return replace(self._fit.parameters, logit=self._working.log_shares)

    def _theta(self) -> Parameters:
        return self._parameters

    def _theta_at(self, working: Working) -> Parameters:
        return self._likelihood.parameters(working)

    @cached_property
    def _posteriors(self) -> Posteriors:
        fit = replace(self._fit, parameters=self._parameters)
        return Posteriors(self._likelihood, self._objective, fit)

    def _unit_loglikes(self, design: Design) -> FloatArray:
        likelihood, units = self._likelihood_of(design), np.arange(design.n_units)
        working = likelihood.working(self._fit.parameters)
        return Objective(likelihood, units).log_weights(working, units)

    def _predict_by_group(
        self, rows: Rows, history: Design | None, linear: bool
    ) -> FloatArray:
        given = None if history is None else self._likelihood_of(history)
        return self._posteriors.by_group(self._fit.parameters, rows, given, linear)

    def _average_notes(self) -> list[str]:
        return GREResults._average_notes(self)

    def _report(self, alpha: float) -> Report:
        found = super()._report(alpha)
        return replace(found, notes=[*self._mixture_notes(), *found.notes])


def _redraw_average(
    function: UserFunction, rule: Rule, refit: GREResults, units: IntArray
) -> FloatArray:
    values = refit._posteriors.expect(function.take_units(units), rule, refit._theta())
    return np.average(values, 1, refit._design.unit_weights)


def _levels(quantiles: Any) -> FloatArray:
    listed = np.atleast_1d(np.asarray(quantiles, dtype=object)).tolist()
    return np.array([check_between("quantiles", level, 0, 1) for level in listed])


def _grid(grid: Any) -> FloatArray:
    points = pd.to_numeric(np.ravel(grid), errors="coerce").astype(np.float64)
    if len(points) < 2 or not np.isfinite(points).all() or (np.diff(points) <= 0).any():
        raise PanelDataError("grid= must hold two or more increasing numbers.")
    return points
