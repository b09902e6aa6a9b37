"""The second step beside absorbed levels, which are fitted for each partition.

The design of ``fixedeffects/absorbing.py`` gives the common coefficients their exact
errors. The groups' effects also share in the error of the levels' effects. That lies
along the levels' fit to each group's columns, so those fits are added as regressors,
whose coefficients are zero, while there is room for them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import IndexFamily
from grouppanel.fixedeffects.absorbing import without_levels
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.index import IndexStep
from grouppanel.gfe.solver.step import (
    Equations,
    Reporting,
    SecondStep,
    Solution,
    group_columns,
)
from grouppanel.inference.covariance import Covariance
from grouppanel.numerics.batches import IN_MEMORY
from grouppanel.numerics.elimination import independent_columns
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.panel.sweep import Levels, Sweep
from grouppanel.panel.weighting import weighted

_MOST_DIRECTIONS = 200


class AbsorbingStep(SecondStep):
    """A `Solution` of this step carries the plain step that it belongs to."""

    def __init__(self, design: Design, family: IndexFamily) -> None:
        self.design, self.family = design, family

    def maximise(self, labels: IntArray, start: Solution | None = None) -> Solution:
        """Fit the levels and the groups together; no `start` is needed."""
        design, projection, _ = without_levels(self.design, self.family, labels)
        assert projection is not None
        step = IndexStep(design.absorbed(), self.family)
        found = step.maximise(labels)
        converged = found.converged and projection.converged
        return found._replace(converged=converged, step=step, projection=projection)

    def unit_loglikes(self, solution: Solution) -> Iterator[FloatArray]:
        """Yield those at the solution's effects of the levels."""
        return solution.step.unit_loglikes(solution)

    def unit_scores(self, solution: Solution) -> FloatArray:
        """Return each unit's score in `common` and in its group's effects."""
        return solution.step.unit_scores(solution)

    def llf(self, solution: Solution) -> float:
        """Return the full log-likelihood."""
        return solution.step.llf(solution)

    def finish(self, solution: Solution) -> tuple[GroupFit, Equations]:
        """Return the plain step's, with equations that allow for the levels' error."""
        fit, equations = solution.step.finish(solution)
        design, p = solution.step.design, len(fit.common)
        directions = level_directions(design, self.family, fit)
        if directions.size:
            wider = IndexStep(with_columns(design, directions), self.family)
            _, equations = wider.finish(wider.maximise(solution.labels))
            added = np.arange(p, p + directions.shape[1])
            equations = equations._replace(
                reporting=_without(equations.reporting, added)
            )
        return replace(fit, projection=solution.projection), equations


def with_columns(design: Design, columns: FloatArray) -> Design:
    """Return the design with further columns at the end of X."""
    names = (f"[levels {j}]" for j in range(columns.shape[1]))
    X = np.vstack([design.X.T, columns.T]).T
    return replace(design, X=X, x_names=(*design.x_names, *names))


def level_directions(design: Design, family: IndexFamily, fit: GroupFit) -> FloatArray:
    """Return the levels' centred fits to the groups' columns, if those are few."""
    size = fit.effects.size
    if size > _MOST_DIRECTIONS or size * design.n_rows > IN_MEMORY:
        return np.zeros((design.n_rows, 0))
    index = Rows.of(design).linear_index(
        fit.common, fit.effects, fit.labels[design.unit]
    )
    weights = weighted(family.derivatives(design.y, index).weight, design.total_weights)
    columns = group_columns(design, fit.labels)
    of_levels = Sweep(
        Levels.of(design),
        weights,
        design.starts,
        0 * fit.labels,
        0,
        design.entity_effects,
    )
    fits = columns - of_levels.residuals([*columns.T])
    for column in fits.T:
        if design.varying_periods:
            column -= design.period_means(column)[design.period]
        else:
            column -= np.average(column, weights=design.total_weights)
    of_groups = Sweep.of(design, weights, fit.labels)
    products = of_groups.products([*fits.T], of_groups.fit([*fits.T]))
    return fits[:, independent_columns(products, 1e3 * (weights @ columns**2))]


def _without(reporting: Reporting, added: IntArray) -> Reporting:
    """Return a map that leaves some adjacent common parameters out."""

    def covariance(working: Covariance) -> Covariance:
        cov = reporting.covariance(working)
        return replace(cov, loadings=np.delete(cov.loadings, added, axis=0))

    def pull_back(combinations: FloatArray) -> FloatArray:
        places = np.full(len(added), added[0])
        return reporting.pull_back(np.insert(combinations, places, 0.0, axis=1))

    return Reporting(covariance, pull_back)
