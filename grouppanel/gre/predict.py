"""Averages over the units' posteriors: moments, predictions and users' functions."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.user_functions import UserFunction
from grouppanel.families.family import IndexFamily
from grouppanel.gre.record import Fit, Parameters
from grouppanel.gre.solver.distributions import (
    Component,
    Distribution,
    LogGamma,
    Normal,
    on_rows,
    priors,
)
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.grouping.objective import Objective
from grouppanel.grouping.prediction import normal_log_density
from grouppanel.numerics.batches import IN_MEMORY, batches
from grouppanel.numerics.rules import Rule, even_draws
from grouppanel.panel import mundlak
from grouppanel.panel.rows import AHEAD, Rows
from grouppanel.panel.weighting import take, weighted

_DRAWS_FOR_DENSITY = 64
_TINY = 1e-300  # a weight whose log is still finite


class Posteriors:
    """A unit's posterior is its group's or, if it is spread over groups, a mixture."""

    def __init__(
        self, likelihood: IntegratedLikelihood, objective: Objective, fit: Fit
    ) -> None:
        self.likelihood, self.objective, self.fit = likelihood, objective, fit
        self._last: tuple[Parameters | None, list[Component]] = None, []

    def _batches(self, rule: Rule) -> Iterator[slice]:
        design, d = self.likelihood.design, self.likelihood.layout.size
        width = max(d * d, max(len(rule.weights), 8) * design.n_rows / design.n_units)
        return batches(design.n_units, width, IN_MEMORY)

    def components(
        self, parameters: Parameters, rule: Rule | None = None
    ) -> Iterator[Component]:
        """Yield the components of the units' posteriors, some units at a time."""
        rule = rule or self.likelihood.averaging_rule()
        for units in self._batches(rule):
            labels = self.fit.labels[units]
            mixture = [(labels, np.ones(len(labels)))]
            if self.fit.is_soft:
                shares = self.probabilities(parameters, units).T
                mixture = [(np.full_like(labels, g), r) for g, r in enumerate(shares)]
            for groups, weights in mixture:
                posterior = self.likelihood.posterior(parameters, units, groups, rule)
                yield Component(units, groups, weights, posterior)

    def in_population(self) -> Iterator[Component]:
        """Yield the fit's `components`, with the units' sampling weights in theirs."""
        for each in self.components(self.fit.parameters):
            own = take(self.likelihood.design.unit_weights, each.units)
            yield each._replace(weights=weighted(each.weights, own))

    def probabilities(self, parameters: Parameters, units: slice) -> FloatArray:
        """Return some units' probabilities of each group."""
        working = self.likelihood.working(parameters)
        return self.objective.probabilities(working, np.arange(units.start, units.stop))

    def _kept_components(self, parameters: Parameters) -> Iterable[Component]:
        """Marginal effects predict many times at one point: keep a small panel's."""
        if len(list(self._batches(self.likelihood.averaging_rule()))) > 1:
            return self.components(parameters)
        last = self._last
        if last[0] is not parameters:
            last = self._last = parameters, list(self.components(parameters))
        return last[1]

    def shifts(self, parameters: Parameters) -> FloatArray:
        """Return what ``correlated`` adds to each unit's (N, d) effects."""
        design, family = self.likelihood.design, self.likelihood.assumptions.family
        return mundlak.effect_shifts(
            design, family.effect_names(design), parameters.common
        )

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Return the (units, effects) posterior means and standard deviations."""
        shape = len(self.fit.labels), self.likelihood.layout.size
        means, squares, mass = np.zeros((3, *shape))
        for units, _, weights, posterior in self.components(self.fit.parameters):
            weights, gap = weights[:, None], posterior.means() - means[units]
            mass[units] += weights
            share = weights / np.maximum(mass[units], 1e-300)
            means[units] += share * gap
            variances = posterior.deviations() ** 2
            squares[units] += weights * (variances + (1 - share) * gap**2)
        return means + self.shifts(self.fit.parameters), np.sqrt(squares)

    def predict(self, parameters: Parameters, rows: Rows, linear: bool) -> FloatArray:
        """Return each row's posterior mean; for a new unit, that over the priors."""
        likelihood, values = self.likelihood, np.zeros(len(rows.unit))
        in_order = (rows.unit[1:] >= rows.unit[:-1]).all()
        order = None if in_order else np.argsort(rows.unit, kind="stable")
        unit = rows.unit if order is None else rows.unit[order]
        prior = priors(parameters, likelihood.averaging_rule())
        sum_only = likelihood.assumptions.identifies_only_sum(likelihood.design)

        def rows_of(first: int, stop: int) -> slice | IntArray:
            span = slice(*np.searchsorted(unit, [first, stop]))
            return span if order is None else order[span]

        known = self._kept_components(parameters) if unit[-1] >= 0 else []
        for units, groups, weights, effects in known:
            chosen = rows_of(units.start, units.stop)
            owner = place = rows.unit[chosen] - units.start
            if sum_only:  # the posterior of the sum is the outcome itself
                effects, owner = prior, groups[place]
            if len(owner):
                mean = self._mean(parameters, effects, rows.take(chosen), owner, linear)
                values[chosen] += weights[place] * mean
        chosen = rows_of(-1, 0)
        new = rows.take(chosen)
        for group, share in enumerate(self.fit.shares if len(new.unit) else []):
            owner = np.full(len(new.unit), group)
            values[chosen] += share * self._mean(parameters, prior, new, owner, linear)
        return values

    def by_group(
        self,
        parameters: Parameters,
        rows: Rows,
        history: IntegratedLikelihood | None,
        linear: bool,
    ) -> FloatArray:
        """Return (rows, groups) means: over each prior, or given a `history`."""
        likelihood, columns = self.likelihood, []
        if likelihood.assumptions.identifies_only_sum(likelihood.design):
            history = None
        rule = (history or likelihood).averaging_rule()
        for group in range(len(parameters.means)):
            if history is None:
                effects, owner = (
                    priors(parameters, rule),
                    np.full(len(rows.unit), group),
                )
            else:
                n_units, owner = history.design.n_units, rows.unit
                labels = np.full(n_units, group)
                effects = history.posterior(parameters, slice(0, n_units), labels, rule)
            columns.append(self._mean(parameters, effects, rows, owner, linear))
        return np.column_stack(columns)

    def forecast(
        self, parameters: Parameters, rows: Rows, y: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the means and log densities of later rows, sorted by their units."""
        likelihood = self.likelihood
        means, logs = np.zeros(len(y)), np.full(len(y), -np.inf)
        rule = even_draws(_DRAWS_FOR_DENSITY, likelihood.layout.size)
        for units, groups, weights, effects in self.components(parameters, rule):
            chosen = slice(*np.searchsorted(rows.unit, [units.start, units.stop]))
            place = rows.unit[chosen] - units.start
            some, groups = replace(rows.take(chosen), unit=place), groups[place]
            if likelihood.design.varying_periods:
                effects = self._ahead(parameters, effects, some, groups)
                some = replace(some, unit=np.arange(len(place)), period=0 * place)
            mean = self._mean(parameters, effects, some, some.unit, False)
            means[chosen] += weights[place] * mean
            given = self._log_density(parameters, effects, some, groups, y[chosen])
            given += np.log(weights[place].clip(_TINY))
            logs[chosen] = np.logaddexp(logs[chosen], given)
        return means, logs

    def _ahead(
        self,
        parameters: Parameters,
        effects: Distribution,
        rows: Rows,
        groups: IntArray,
    ) -> Distribution:
        """Return each row's one period effect, which may lie past the fit's periods.

        An AR(1) carries the last posterior on. Any other prior starts afresh.
        """
        rule, steps = even_draws(_DRAWS_FOR_DENSITY, 1), rows.extra[AHEAD]
        prior, own, of_group = (
            priors(parameters, rule),
            (rows.unit, rows.period),
            (groups, rows.period),
        )
        rho = 0.0 if parameters.rho is None else parameters.rho[groups]
        kept = rho ** np.rint(steps)
        if self.likelihood.assumptions.identifies_only_sum(self.likelihood.design):
            kept = 0 * kept  # the posterior of the sum is the outcome itself
        if isinstance(effects, LogGamma) and isinstance(prior, LogGamma):
            shape = np.where(kept, effects.shape[own], prior.shape[of_group])
            log_rate = np.where(kept, effects.log_rate[own], prior.log_rate[of_group])
            return LogGamma(shape[:, None], log_rate[:, None], rule)
        centre = kept * effects.means()[own] + (1 - kept) * prior.means()[of_group]
        variance = (kept * effects.deviations()[own]) ** 2
        variance += (1 - kept**2) * prior.deviations()[of_group] ** 2
        return Normal(centre[:, None], np.sqrt(variance)[:, None, None], rule)

    def _log_density(
        self,
        parameters: Parameters,
        effects: Distribution,
        rows: Rows,
        groups: IntArray,
        y: FloatArray,
    ) -> FloatArray:
        """Return that of each row's outcome, over ``effects[rows.unit]``."""
        family = self.likelihood.family
        assert isinstance(family, IndexFamily)
        coefficients, further = np.split(parameters.common, [rows.X.shape[1]])
        base = rows.X @ coefficients + (0.0 if rows.offset is None else rows.offset)
        if parameters.error_variances is not None and isinstance(effects, Normal):
            variances = (on_rows(rows, effects.root) ** 2).sum(axis=1)
            variances += parameters.error_variances[groups] * rows.relative_variances
            return normal_log_density(
                y - base - on_rows(rows, effects.centre), variances
            )
        logs = np.full(len(y), -np.inf)
        for values, mass in effects.draws():
            given = family.log_density(y, rows, base + on_rows(rows, values), further)
            masses = np.broadcast_to(mass, len(values))[rows.unit]
            logs = np.logaddexp(logs, given + np.log(masses.clip(_TINY)))
        return logs

    def _mean(
        self,
        parameters: Parameters,
        effects: Distribution,
        rows: Rows,
        owner: IntArray,
        linear: bool,
    ) -> FloatArray:
        """Return the rows' outcome or index, averaged over ``effects[owner]``."""
        family, common = self.likelihood.assumptions.family, parameters.common
        if not isinstance(family, IndexFamily):
            design, total = self.likelihood.design, np.zeros(len(rows.unit))
            for values, mass in effects.draws():
                mean = family.predict(design, rows, common, values, owner, linear)
                total += np.broadcast_to(mass, len(values))[owner] * mean
            return total
        rows = replace(rows, unit=owner)
        coefficients, further = np.split(common, [rows.X.shape[1]])
        base = rows.X @ coefficients + (0.0 if rows.offset is None else rows.offset)
        if linear or family.has_identity_link:
            return base + on_rows(rows, effects.means())
        with np.errstate(over="ignore"):
            return family.expected_outcome(
                lambda f: effects.expect(f, base, rows), further
            )

    def expect(
        self, function: UserFunction, rule: Rule, parameters: Parameters
    ) -> list[FloatArray]:
        """Return each unit's posterior mean of each of a function's values."""
        totals, design = None, self.likelihood.design
        shown = mundlak.without_coefficients(design, parameters.common)
        shifts = self.shifts(parameters)
        for units, _, weights, posterior in self.components(parameters, rule):
            common = np.tile(shown, (len(weights), 1))
            for effects, mass in posterior.draws():
                check_interrupt()
                values = function.by_unit(
                    np.hstack([effects + shifts[units], common]), units
                )
                if totals is None:
                    totals = np.zeros((values.shape[1], len(self.fit.labels)))
                totals[:, units] += weights * mass * values.T
        assert totals is not None
        return list(totals)
