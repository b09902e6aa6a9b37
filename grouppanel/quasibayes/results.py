"""The results of `QuasiBayesGrouped`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.describe import separating_terms_warnings
from grouppanel.base.estimates import Estimates
from grouppanel.base.grouped import GroupedResults
from grouppanel.base.results import Effects
from grouppanel.base.user_functions import as_series, warn_unless_finite
from grouppanel.grouping import membership
from grouppanel.grouping.custom import without_spread
from grouppanel.grouping.mixture.count import Maker
from grouppanel.grouping.prediction import log_density, probabilities_of, unit_loglikes
from grouppanel.inference.averages import Averaging
from grouppanel.inference.covariance import draws_covariance
from grouppanel.inference.wald import percentile_intervals
from grouppanel.panel import mundlak
from grouppanel.panel.design import Design
from grouppanel.panel.labels import match_labels
from grouppanel.panel.limits import check_size
from grouppanel.panel.rows import Rows
from grouppanel.panel.source import MEMBERSHIP
from grouppanel.panel.terms import INTERCEPT
from grouppanel.quasibayes import covariance, plots, predict, report
from grouppanel.quasibayes.options import Options
from grouppanel.quasibayes.record import Fit
from grouppanel.quasibayes.solver import memberships
from grouppanel.quasibayes.solver.memberships import labelled_draws
from grouppanel.quasibayes.solver.targets import DrawFunction
from grouppanel.report.content import Report, Table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COCLUSTERED_UNITS = 20_000
_UNITS_IN_PLOT = 600


class QuasiBayesGroupedResults(GroupedResults):
    """The quasi-posterior of a `QuasiBayesGrouped` model.

    Estimates are posterior means, standard errors are posterior standard deviations,
    and intervals are equal-tailed. When the number of groups is sampled, whatever is
    given by group is conditional on its mode, and the rest averages over it.

    Examples
    --------
    >>> import grouppanel as gp
    >>> data = gp.datasets.simulate_grouped_slopes(n_periods=30)
    >>> model = gp.QuasiBayesGrouped.from_formula("y ~ 0 + (0 + x1 + x2 | id)", data)
    >>> res = model.fit(learning_rate=0.5)
    >>> int(res.n_groups_posterior.idxmax()), res.group_probs.shape
    (3, (100, 3))
    """

    _fit: Fit

    @property
    def learning_rate(self) -> float:
        """The weight on the loss."""
        return self._fit.learning_rate

    @property
    def widening(self) -> float:
        """The factor on the groups' intervals and standard errors.

        It is 1 unless a rate low enough to cover would dissolve the groups.
        """
        return self._fit.widening

    @property
    def calibration(self) -> pd.DataFrame | None:
        """The search for the learning rate, by step; None if the rate was given.

        `coverage` is the bootstrap's for the target, and `params_coverage` its lowest
        for any of `params`. In a widened step they reach the level by construction.
        `fresh_coverage` and `fresh_params_coverage` are those of the reported
        intervals, in resamples that set neither the rate nor any widening.
        """
        search = self._fit.calibration
        if search is None:
            return None
        steps = pd.RangeIndex(1, len(search.rates) + 1, name="step")
        path = {
            "learning_rate": search.rates,
            "widening": np.where(steps == search.chosen + 1, search.widening, 1.0),
            "coverage": search.coverage,
            "params_coverage": search.params_coverage,
            "chosen": steps == search.chosen + 1,
        }
        for name in ("fresh_coverage", "fresh_params_coverage"):
            if (value := getattr(search, name)) is not None:
                path[name] = np.where(path["chosen"], value, np.nan)
        return pd.DataFrame(path, steps)

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's posterior mean coefficients, over the groups it may be in."""
        names, common = self._varying_names(), self._means.common
        shifts = mundlak.effect_shifts(self._design, names, common)
        return self._by_unit(self._fit.unit_effects + shifts)

    @property
    def n_groups_posterior(self) -> pd.Series:
        """The posterior probability of each number of groups that have a unit."""
        most = self._fit.options.max_groups
        counts = np.bincount(self._fit.n_occupied, minlength=most + 1)[1:]
        index = pd.RangeIndex(1, most + 1, name="n_groups")
        return pd.Series(counts / counts.sum(), index, name="probability")

    @property
    def selection(self) -> pd.DataFrame:
        """`n_groups_posterior` as a frame."""
        return self.n_groups_posterior.to_frame()

    @property
    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample sizes: of `params`, the loss and the groups.

        The fit has `converged` if no R-hat is above 1.05, and no bulk size below 100.
        """
        columns = "r_hat", "ess_bulk", "ess_tail"
        values = {column: getattr(self._fit.diagnostics, column) for column in columns}
        table = pd.DataFrame(values)
        return table.set_axis(self._trace_names[: len(table)])

    def coclustering(self, units: Sequence[Any] | None = None) -> pd.DataFrame:
        """Return the probability that two units share a group, for each pair.

        Parameters
        ----------
        units : list, optional
            The units to compare; by default all.

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes()
        >>> model = gp.QuasiBayesGrouped.from_formula("y ~ (0 + x1 + x2 | id)", data)
        >>> model.fit(2, learning_rate=0.5).coclustering([0, 1, 99]).shape
        (3, 3)
        """
        known = self._design.units
        wanted = known if units is None else pd.Index(list(units))
        remedy = "List some of them in units=."
        check_size("Units to compare", len(wanted), _MOST_COCLUSTERED_UNITS, remedy)
        codes = match_labels(known, wanted)
        if unknown := list(wanted[codes < 0]):
            raise PanelDataError(f"units= lists {unknown[0]!r}, which was not fitted.")
        return pd.DataFrame(self._coclustering(codes), known[codes], known[codes])

    def _coclustering(self, units: IntArray) -> FloatArray:
        assumptions = self.model._assumptions
        return predict.coclustering(self._design, assumptions, self._fit, units)

    def posterior(self, function: Callable[..., Any]) -> Estimates:
        """Return the posterior of a function of the coefficients and memberships.

        Parameters
        ----------
        function : callable
            ``function(coefficients, groups)`` gets one draw as arrays: the first is
            laid out like `group_params`, and the second is each unit's row in it. A
            parameter named ``common`` gets the common coefficients. It returns a
            number, an array, a dict or a Series. If their length depends on the number
            of groups, only the draws with the modal number count.

        Returns
        -------
        Estimates
            With `params`, `bse`, `conf_int()` and the `draws`.

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes()
        >>> model = gp.QuasiBayesGrouped.from_formula("y ~ (0 + x1 + x2 | id)", data)
        >>> res = model.fit(2, learning_rate=0.5)
        >>> spread = res.posterior(lambda b, groups: {"sd": b[groups, 0].std()})
        >>> bool(0.3 < spread.params["sd"] < 0.7)
        True
        """
        user, fit = (
            DrawFunction(function, "posterior's argument", self._design),
            self._fit,
        )
        values: list[FloatArray] = []
        index, notes, is_legacy = None, [], self._errors.is_legacy
        reported = fit.draws if is_legacy else fit.widened_draws()
        for _, labels in labelled_draws(self._design, self.model._assumptions, fit):
            draws = reported[len(values) : len(values) + len(labels)]
            values += user.over(draws, labels)
            if index is None and (is_modal := draws.n_groups == self.n_groups).any():
                index = as_series(user.at(draws, labels, is_modal.argmax())).index
        if len(set(map(len, values))) > 1:
            values = [values[m] for m in np.flatnonzero(fit.is_modal)]
            notes.append(f"Given {self.n_groups} groups.")
        if len(set(map(len, values))) > 1:
            raise PanelDataError(
                f"{user.option} must return as many numbers each time."
            )
        with np.errstate(invalid="ignore"):
            stacked = fit.widened(np.array(values)) if is_legacy else np.array(values)
            params = pd.Series(stacked.mean(axis=0), index)
            cov = draws_covariance(np.where(np.isfinite(params), stacked, np.nan))
        warn_unless_finite(params.to_numpy(), "posterior")
        return Estimates(params, cov, "Quasi-posterior", draws=stacked, notes=notes)

    def to_arviz(self) -> Any:
        """Return the draws for ArviZ: `params`, `group_params`, `n_groups` and `loss`.

        `group_params` is NaN in draws that do not have the modal number of groups.
        After ``fit(keep_labels=True)`` there are also `groups`, by unit.

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes()
        >>> model = gp.QuasiBayesGrouped.from_formula("y ~ (0 + x1 + x2 | id)", data)
        >>> model.fit(2, learning_rate=0.5).to_arviz().posterior["group_params"].shape
        (4, 1000, 2, 2)
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error

        fit = self._fit
        variables: dict[str, np.ndarray] = {
            "params": fit.coefficient_draws[:, self._shown],
            "group_params": self._padded_group_draws(),
            "n_groups": fit.n_occupied,
            "loss": fit.draws.losses.copy(),
        }
        coords = {
            "coefficient": list(self.params.index),
            "group": list(range(self.n_groups)),
            "term": list(self._varying_names()),
        }
        dims = {"params": ["coefficient"], "group_params": ["group", "term"]}
        if fit.options.keep_labels and fit.labels is not None:
            signed = np.min_scalar_type(-fit.options.max_groups)
            variables["groups"] = fit.labels.astype(signed)
            coords["unit"], dims["groups"] = list(self._design.units), ["unit"]
        posterior = {name: fit.by_chain(v) for name, v in variables.items() if v.size}
        axes: dict[str, Any] = {"coords": coords, "dims": dims}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, **axes)
        return arviz.from_dict({"posterior": posterior}, **axes)

    def _padded_group_draws(self) -> FloatArray:
        """Return the groups' effects: NaN in a draw without the modal number."""
        fit = self._fit
        values = np.full((len(fit.draws), *fit.group_draws.shape[1:]), np.nan)
        values[fit.is_modal] = fit.group_draws
        return values

    def plot_coclustering(self, ax: Any = None) -> "Figure":
        """Draw `coclustering` with the units sorted by group; at most 600 of them.

        Parameters
        ----------
        ax : Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes()
        >>> model = gp.QuasiBayesGrouped.from_formula("y ~ (0 + x1 + x2 | id)", data)
        >>> figure = model.fit(2, learning_rate=0.5).plot_coclustering()
        """
        groups = self._labels()
        mean_label = self._means.probabilities[:-1] @ np.arange(self.n_groups)
        units = np.lexsort([mean_label, groups])[:: -(-self.n_units // _UNITS_IN_PLOT)]
        return plots.coclustering(self._coclustering(units), groups[units], ax)

    def plot_trace(
        self, terms: str | Sequence[str] | None = None, ax: Any = None
    ) -> "Figure":
        """Draw the chains of the groups' coefficients, the loss and a sampled count.

        Parameters
        ----------
        terms : str or list of str, optional
            The varying terms, one to a panel.
        ax : list of Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes()
        >>> model = gp.QuasiBayesGrouped.from_formula("y ~ (0 + x1 + x2 | id)", data)
        >>> figure = model.fit(2, learning_rate=0.5).plot_trace()
        """
        fit, names = self._fit, pd.Index(self._varying_names())
        groups = self._padded_group_draws()
        panels: dict[str, np.ndarray] = {
            f"{term}, by group": groups[:, :, names.get_loc(term)]
            for term in self._terms(terms, names)
        }
        panels["Loss"] = fit.draws.losses
        if fit.options.samples_n_groups:
            panels["Number of groups"] = fit.n_occupied
        return plots.traces({k: fit.by_chain(v) for k, v in panels.items()}, ax)

    def plot_calibration(self, ax: Any = None) -> "Figure":
        """Draw the bootstrap's coverage against the learning rates that were tried.

        Parameters
        ----------
        ax : Axes, optional

        Examples
        --------
        >>> import grouppanel as gp
        >>> data = gp.datasets.simulate_grouped_slopes()
        >>> model = gp.QuasiBayesGrouped.from_formula("y ~ (0 + x1 + x2 | id)", data)
        >>> figure = model.fit(2, n_boot=20).plot_calibration()
        """
        if (path := self.calibration) is None:
            raise PanelDataError("The learning rate was given, so there is no path.")
        return plots.calibration(path, self._fit.options.level, ax)

    # The hooks of the base classes.

    @cached_property
    def _means(self) -> predict.Parameters:
        return predict.Parameters.posterior_means(self._fit, self._design.unit_weights)

    @property
    def _trace_names(self) -> list[str]:
        count = ["n_groups"] if self._fit.options.samples_n_groups else []
        names = [*self.params.index, "loss", *count, *self._further_names()]
        if self._fit.draws.has_logit:
            groups, terms = range(1, self.n_groups), self._logit()[0]
            names += [f"membership: {term}[{g}]" for g in groups for term in terms]
        return names

    @property
    def _are_known(self) -> bool:
        return bool(self.model._assumptions.known.min() >= 0)

    @property
    def _is_soft(self) -> bool:
        return not self._are_known or self._fit.draws.has_logit

    @property
    def _knows_newcomers(self) -> bool:
        return membership.is_given(self._design)

    def _probabilities(self) -> FloatArray:
        return self._means.probabilities[:-1]

    def _probabilities_of(self, design: Design) -> FloatArray:
        assumptions = self.model._assumptions
        return memberships.probabilities(design, self._design, assumptions, self._fit)

    def _shares_of(self, terms: FloatArray) -> FloatArray:
        draws = memberships.spaced_modal_draws(self._fit)
        if draws.logit is None or not draws.has_logit:
            return np.tile(self._average_shares(), (len(terms), 1))
        total: Any = sum(probabilities_of(terms @ each.T) for each in draws.logit)
        return total / len(draws)

    def _logit(self) -> tuple[tuple[str, ...], FloatArray]:
        names = self._design.extra_names.get(MEMBERSHIP, [INTERCEPT])
        concentration = self.model._assumptions.concentration
        return tuple(names), covariance.logit_moments(self._fit, concentration)[0]

    def _logit_errors(self) -> FloatArray:
        concentration = self.model._assumptions.concentration
        return covariance.logit_moments(self._fit, concentration)[1]

    def _likelihood_maker(self) -> Maker:
        family = self.model._family
        if "instruments" in family.options or not getattr(family, "is_smooth", True):
            raise PanelDataError(
                f"n_groups_test() needs a likelihood, and the {family.label} loss is "
                "none. See n_groups_posterior."
            )
        return partial(without_spread, family=family)

    def _log_density(self, rows: Rows, y: FloatArray, means: FloatArray) -> FloatArray:
        design, family, at = self._design, self.model._family, self._means
        variance = None
        if family.is_least_squares:
            squares = -2 * unit_loglikes(design, family, at.common, at.effects, None)
            n_free = design.total(
                design.unit_nobs - design.entity_effects, of_rows=False
            )
            by_unit = (squares * at.probabilities[:-1]).sum(axis=1)
            variance = design.total(by_unit, of_rows=False) / n_free
        if design.entity_effects:
            y = y - self._entity_effects[rows.unit]
        chances = at.probabilities[rows.unit]
        return log_density(family, rows, y, at.common, at.effects, chances, variance)

    def _training_options(self) -> Options:
        options = self._fit.options
        if options.target == "function":  # a result does not keep the function
            options = replace(options, target="groups")
        if (prior := options.counted_with) is not None:
            options = replace(options, max_groups=len(prior), n_groups_prior=prior)
        return replace(options, may_add_resamples=False)

    def _reliability_warnings(self) -> list[str]:
        separation = separating_terms_warnings(self._fit.separating)
        return [*super()._reliability_warnings(), *separation]

    def _coefficients(self) -> pd.Series:
        names = [*self.model._common_names, *self.model._effect_names]
        return pd.Series(self._fit.coefficient_draws.mean(axis=0), names)

    def _covariance(self) -> FloatArray:
        return draws_covariance(self._fit.coefficient_draws)

    def _centring_variance(self) -> float:
        return 0.0  # calibration puts it into the draws

    @property
    def _is_default(self) -> bool:
        return self._fit.options.is_default and self._fit.calibration is not None

    def _limits(self, alpha: float) -> FloatArray:
        return percentile_intervals(self._fit.coefficient_draws[:, self._shown], alpha)

    def _labels(self) -> IntArray:
        return self._fit.membership_counts.argmax(axis=1)

    def _group_values(self) -> FloatArray:
        return self._fit.group_effects

    def _group_errors(self) -> FloatArray:
        return self._fit.group_draws.std(axis=0, ddof=1)

    def _group_limits(self, alpha: float) -> FloatArray:
        return percentile_intervals(self._fit.group_draws, alpha)

    def _joint_covariance(self) -> FloatArray:
        return covariance.joint_covariance(self._fit)

    def _unit_errors(self) -> pd.DataFrame:
        errors = covariance.unit_errors(
            self._design, self.model._assumptions, self._fit
        )
        return self._by_unit(errors)

    def _theta(self) -> predict.Parameters:
        return self._means

    def _predict(self, rows: Rows, theta: Any, linear: bool) -> FloatArray:
        return predict.predict(self._design, self.model._family, rows, theta, linear)

    def _average_covariance(self, effects: Effects, averaging: Averaging) -> FloatArray:
        return covariance.average_covariance(
            self._fit, self._clusters, self._means, effects, averaging
        )

    def _resample_options(self, units: IntArray) -> Options:
        # The rate stays: choosing it again would nest one bootstrap in another.
        rate = self.learning_rate
        return replace(self._fit.options, learning_rate=rate, may_lengthen=False)

    def _report(self, alpha: float) -> Report:
        tables = self._group_tables(alpha)
        if self._fit.options.samples_n_groups:
            visited = self.selection[self.n_groups_posterior > 0]
            tables.append(Table("Number of groups", visited.rename(columns=str.title)))
        return report.report(self.model._family, self._fit, self._trace_names, tables)
