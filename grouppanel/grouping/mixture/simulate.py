"""New outcomes from a fitted mixture, for the same units and regressors.

Each unit draws a group from its shares, and any effects from that group's prior. A
lagged outcome is made again from the new outcomes, period by period.

Gaussian groups without spread keep their own residuals, each with a random sign (a
wild bootstrap), so the errors need be neither normal nor of one variance. The sign is
that of another residual of about the same size, which keeps any skew.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.builtin import EVENT, NegativeBinomial
from grouppanel.families.family import IndexFamily
from grouppanel.grouping.likelihood import Working
from grouppanel.grouping.mixture.objective import MixtureObjective
from grouppanel.panel.design import Design
from grouppanel.panel.dynamics import lag_sources, lagged_outcomes
from grouppanel.panel.rows import Rows


def check_can_simulate(design: Design, family: object) -> dict[str, IntArray]:
    """Return the rows that each lagged outcome is taken from, or refuse the model."""
    if not isinstance(family, IndexFamily):
        reason = "a Likelihood does not say how to draw an outcome"
    elif EVENT in design.extra and not design.extra[EVENT].all():
        reason = "it is not known when the spells that ended would have been censored"
    else:
        names = design.x_names + design.z_names
        columns = dict(zip(names, [*design.X.T, *design.Z.T], strict=True))
        found = {n: lag_sources(design, columns[n]) for n in lagged_outcomes(design)}
        sources = {name: rows for name, rows in found.items() if rows is not None}
        if len(sources) == len(found):
            return sources
        reason = f"{min(found.keys() - sources)} is not a plain lag of the outcome"
    raise PanelDataError(
        f"n_groups_test() must simulate new outcomes, but {reason}. Compare the "
        "numbers of groups by BIC, or by gp.cross_validate."
    )


@dataclass(frozen=True)
class Simulator:
    """Draws panels like `design`, to which `objective` was fitted at `working`."""

    design: Design
    objective: MixtureObjective
    working: Working
    lag_rows: dict[str, IntArray]

    @cached_property
    def _chances(self) -> tuple[FloatArray, FloatArray]:
        """The units' shares, and their probabilities given their outcomes."""
        objective, units = self.objective, np.arange(self.design.n_units)
        shares = objective.terms.shares(self.working.log_shares, units)
        return shares, objective.probabilities(self.working, units)

    def draw(self, rng: np.random.Generator) -> Design:
        """Return one panel."""
        design, likelihood = self.design, self.objective.likelihood
        family, p = likelihood.family, len(design.x_names)
        assert isinstance(family, IndexFamily)
        if isinstance(family, NegativeBinomial):
            family = replace(family, dispersion=float(self.working.common[-1]))
        common, further = np.split(likelihood.coefficients(self.working)[0], [p])
        labels = _draw_groups(self._chances[0], rng)
        effects = likelihood.draw_effects(self.working, labels, rng)
        errors = self._errors(labels, rng) if family.is_least_squares else None

        rows = replace(Rows.of(design), X=design.X.copy("F"), Z=design.Z.copy("F"))
        y, position = np.array(design.y), np.arange(design.n_rows)
        position = (position - design.starts[design.unit]) * bool(self.lag_rows)
        for step in range(position.max() + 1):
            now = np.flatnonzero(position == step)
            self._renew_lags(rows, y, now)
            some = rows.take(now)
            index = some.linear_index(common, effects, design.unit[now])
            y[now] = (
                family.draw(some, index, further, rng)
                if errors is None
                else index + errors[now]
            )
        return replace(design, y=y, X=rows.X, Z=rows.Z)

    def _renew_lags(self, rows: Rows, y: FloatArray, now: IntArray) -> None:
        design = self.design
        for name, sources in self.lag_rows.items():
            known = now[sources[now] >= 0]
            for matrix, names in (rows.X, design.x_names), (rows.Z, design.z_names):
                if name in names:
                    matrix[known, names.index(name)] = y[sources[known]]

    def _errors(self, labels: IntArray, rng: np.random.Generator) -> FloatArray:
        """Return Gaussian rows' errors, with any absorbed intercept of their unit."""
        design, likelihood = self.design, self.objective.likelihood
        common, means = likelihood.coefficients(self.working)
        own = _draw_groups(self._chances[1], rng)
        residuals = design.y - Rows.of(design).linear_index(
            common, means, own[design.unit]
        )
        intercepts = np.zeros(design.n_rows)
        if design.entity_effects:
            intercepts = design.unit_means(residuals)[design.unit]
            inflation = design.counts / np.maximum(design.counts - 1, 1)
            residuals = (residuals - intercepts) * np.sqrt(inflation)[design.unit]
        variances = likelihood.error_variances(self.working)
        assert variances is not None
        deviations = np.sqrt(variances)
        relative = np.sqrt(Rows.of(design).relative_variances)
        if likelihood.has_spread:
            errors = rng.standard_normal(design.n_rows)
        else:
            errors = _with_new_signs(
                residuals / relative / deviations[own][design.unit], design, rng
            )
        return intercepts + errors * relative * deviations[labels][design.unit]


def _with_new_signs(
    errors: FloatArray, design: Design, rng: np.random.Generator
) -> FloatArray:
    """Give each error the sign of a random one of about its size.

    Skewed errors then have means that depend on their sizes. What the regressors
    explain of those is taken out, as it would move the coefficients.
    """
    by_size, n = np.argsort(np.abs(errors)), len(errors)
    block = np.arange(n) // max(round(n**0.5), 2)
    signs = np.where(errors[by_size] < 0, -1.0, 1.0)
    drawn, expected = np.abs(errors), np.abs(errors)
    drawn[by_size] *= signs[np.argsort(block + rng.random(n))]
    expected[by_size] *= (np.bincount(block, signs) / np.bincount(block))[block]
    columns = np.hstack([design.Z, design.X])
    columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
    return drawn - columns @ np.linalg.lstsq(columns, expected)[0]


def _draw_groups(chances: FloatArray, rng: np.random.Generator) -> IntArray:
    marks = rng.random((len(chances), 1))
    return (chances.cumsum(axis=1)[:, :-1] < marks).sum(axis=1)
