"""What the results of a mixture share, whether `GFE` or `GRE` fitted it."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.describe import listed, seed_warnings, separating_terms_warnings
from grouppanel.base.grouped import GroupedResults
from grouppanel.base.results import Effects
from grouppanel.grouping.likelihood import GroupLikelihood, Working
from grouppanel.grouping.membership import Terms, term_values
from grouppanel.grouping.mixture.influence import LONE_UNIT, Influence
from grouppanel.grouping.mixture.objective import MixtureObjective
from grouppanel.grouping.mixture.record import Mixture
from grouppanel.grouping.prediction import probabilities_of
from grouppanel.inference.averages import Averaging
from grouppanel.inference.covariance import draws_deviations
from grouppanel.inference.wald import standard_errors
from grouppanel.panel.design import Design


class MixtureResults(GroupedResults):
    """Base of the results whose record has a `mixture`.

    Its hooks come before those of the estimator's own results.
    """

    @property
    @abstractmethod
    def _group_likelihood(self) -> GroupLikelihood:
        """The likelihood of each unit in each group."""

    @abstractmethod
    def _group_parameters(self) -> Working:
        """Return the working parameters, but for the logit's."""

    @abstractmethod
    def _theta_at(self, working: Working) -> Any:
        """Return `_theta` at other working parameters."""

    @abstractmethod
    def _unit_loglikes(self, design: Design) -> FloatArray:
        """Return the (units, groups) log-likelihoods of any design's units."""

    @property
    def _mixture(self) -> Mixture:
        return self._fit.mixture

    @cached_property
    def _terms_of_logit(self) -> Terms:
        return Terms.of(self._design, self._mixture.logit)

    @cached_property
    def _working(self) -> Working:
        logit = self._terms_of_logit.working(self._mixture.logit.coefficients)
        return self._group_parameters()._replace(log_shares=logit)

    @property
    def _objective(self) -> MixtureObjective:
        likelihood = self._group_likelihood
        is_penalised = self._mixture.logit.is_penalised
        return MixtureObjective(
            likelihood, likelihood.order, self._terms_of_logit, is_penalised
        )

    @cached_property
    def _influence(self) -> Influence:
        cov_type = "nonrobust" if self.cov_type == "nonrobust" else "cluster"
        gap = self._mixture.gap_to_next
        return Influence(self._objective, self._working, cov_type, self._theta_at, gap)

    @cached_property
    def _full_covariance(self) -> FloatArray:
        """That of the coefficients, the flat group values and the flat logit."""
        saved = self._mixture.cov
        return self._influence.covariance() if saved is None else saved

    def _joint_covariance(self) -> FloatArray:
        last = -self._mixture.logit.coefficients.size
        return self._full_covariance[:last, :last]

    def _covariance(self) -> FloatArray:
        size = len(self._coefficients())
        return self._full_covariance[:size, :size]

    def _group_errors(self) -> FloatArray:
        values, errors = self._group_values(), standard_errors(self._joint_covariance())
        return errors[-values.size :].reshape(values.shape)

    def _params_influence(self) -> FloatArray:
        return self._influence.on_coefficients(self._shown)

    def _average(self, effects: Effects, averaging: Averaging) -> FloatArray:
        return averaging.means(effects(self._theta()))

    def _average_covariance(self, effects: Effects, averaging: Averaging) -> FloatArray:
        return self._influence.of_averages(effects(self._theta()), effects, averaging)

    def _average_notes(self) -> list[str]:
        return [
            "The effects are averaged over each unit's probabilities of the groups.",
            "Standard errors take the units as a sample of the population.",
        ]

    def _fit_to_save(self) -> Any:
        if self._draws is not None:
            return self._fit
        mixture = replace(self._mixture, cov=self._full_covariance)
        return replace(self._fit, mixture=mixture)

    def _starts(self) -> tuple[int | None, int | None]:
        return self._mixture.n_starts, self._mixture.n_starts_at_best

    @property
    def _n_parameters(self) -> int:
        return int(self._mixture.criterion("n_params"))

    def _selection_curves(self) -> tuple[pd.DataFrame, int]:
        return self.selection[[self._mixture.rule or "bic"]], self.n_groups

    @property
    def _is_soft(self) -> bool:
        return True

    @property
    def _knows_newcomers(self) -> bool:
        return True

    def _probabilities(self) -> FloatArray:
        return self._mixture.probabilities

    def _shares_of(self, terms: FloatArray) -> FloatArray:
        return probabilities_of(terms @ self._mixture.logit.coefficients.T)

    def _probabilities_of(self, design: Design) -> FloatArray:
        logit = self._mixture.logit
        log_shares = term_values(design, logit.paths) @ logit.coefficients.T
        return probabilities_of(self._unit_loglikes(design) + log_shares)

    def _logit(self) -> tuple[tuple[str, ...], FloatArray]:
        return self._mixture.logit.names, self._mixture.logit.coefficients

    def _logit_errors(self) -> FloatArray:
        values = self._mixture.logit.coefficients
        if self._draws is None:
            errors = standard_errors(self._full_covariance)[-values.size :]
        else:
            errors = np.linalg.norm(draws_deviations(self._draws.logit), axis=0)
        return errors.reshape(values.shape)

    def _logit_draw(
        self, refit: Self, units: IntArray, nearest: IntArray
    ) -> FloatArray:
        # A resample has path components of its own, so go by the log odds.
        odds = refit._terms_of_logit.values @ refit._mixture.logit.coefficients.T
        odds = odds[:, nearest] - odds[:, nearest[:1]]
        terms = self._terms_of_logit
        values, _, rank, _ = np.linalg.lstsq(terms.standardised[units], odds)
        is_matched = (nearest >= 0) & (nearest[0] >= 0) & (rank == len(terms.names))
        return np.where(is_matched[:, None], values.T @ terms.basis.T, np.nan).ravel()

    def _as_mixture(self) -> tuple[Terms, float]:
        return self._terms_of_logit, self._mixture.criterion("llf")

    def _missing_error_notes(self) -> list[str]:
        lacking = self.bse.index[self.bse.isna()].difference(self._varying_names())
        flat = (
            f"The data do not determine {listed(lacking)}: the groups explain it, or "
            "with it they predict some outcomes perfectly. Try fewer groups."
        )
        is_told = lacking.empty or self.model._separation is not None
        return super()._missing_error_notes() or ([] if is_told else [flat])

    def _reliability_warnings(self) -> list[str]:
        return [*super()._reliability_warnings(), *self._mixture_warnings()]

    def _mixture_warnings(self) -> Iterator[str]:
        mixture, sizes = self._mixture, self._mixture.probabilities.sum(axis=0)
        if (mixture.n_asked or 0) > self.n_groups:
            yield (
                f"The data bear only {self.n_groups} of the {mixture.n_asked} groups "
                "that were asked for: a further one is empty, copies another, or has "
                "a variance that collapses. Ask for fewer groups."
            )
        yield from separating_terms_warnings(mixture.logit.separating)
        if len(lone := np.flatnonzero(sizes < LONE_UNIT)) and self.n_units > 1:
            yield (
                f"Group(s) {listed(lone)} rest on one unit, which is too few for a "
                "standard error, and may be an outlier. Try fewer groups."
            )
        try:
            errors = self.group_bse
        except PanelDataError:  # a loaded result may lack its Likelihood
            return
        if (found := self.model._separation) is not None:  # no fault of the groups
            errors = errors.drop(columns=list(found.names), errors="ignore")
        lacks_error = errors.isna().any(axis=1) & (sizes >= LONE_UNIT)
        if lacks_error.any() and self._draws is None:
            yield (
                f"The data do not determine an effect of group(s) "
                f"{listed(np.flatnonzero(lacks_error))}: the group is hardly told from "
                "another, misses a period, has no variation in a term, or is predicted "
                "perfectly. Its value means nothing, and has no standard error."
            )
        if mixture.rivals is not None:
            gaps = mixture.rivals[:, self._shown] - self.params.to_numpy()
            moves = np.abs(gaps).max(axis=0) / self.bse
            yield from seed_warnings(moves, "Raise n_starts, or use fewer groups.")

    def _mixture_notes(self) -> Iterator[str]:
        """Yield what a summary says of the estimator."""
        mixture = self._mixture
        yield (
            "Each unit's group is summed out of the likelihood, so the errors allow "
            "for not knowing it."
        )
        if mixture.logit.paths is not None and len(mixture.logit.names) > 1:
            yield (
                "The groups' shares depend on the regressors' paths, through "
                f"{len(mixture.logit.names) - 1} term(s): see membership_params."
            )
        if mixture.rule is not None:
            most = int(mixture.selection["n_groups"].max())
            yield f"{mixture.rule.upper()} chose among 1 to {most} groups." + (
                " It is best at the limit: raise max_groups."
                if most == self.n_groups > 1
                else ""
            )
        if mixture.gap_to_next is not None and self._draws is None:
            yield "The errors include the change that one more group would make."
        if mixture.n_collapsed:
            yield (
                f"{mixture.n_collapsed} start(s) were set aside, as a group's variance "
                "collapsed in them."
            )
