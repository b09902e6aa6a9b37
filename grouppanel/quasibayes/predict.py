"""Predictions, which average over the groups that a unit may be in; co-clustering."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from grouppanel._parallel import check_interrupt
from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.family import Family
from grouppanel.grouping.prediction import mixture_mean
from grouppanel.inference.averages import Averaging
from grouppanel.panel.design import Design
from grouppanel.panel.rows import Rows
from grouppanel.quasibayes.options import Assumptions
from grouppanel.quasibayes.record import Fit
from grouppanel.quasibayes.solver.memberships import labelled_draws


@dataclass(frozen=True)
class Parameters:
    """What predictions depend on. A last row by unit is the population's."""

    common: FloatArray  # (p,)
    average_effects: FloatArray  # (dim,)
    effects: FloatArray  # (G, dim)
    unit_effects: FloatArray  # (n_units + 1, dim)
    probabilities: FloatArray  # (n_units + 1, G)

    @classmethod
    def posterior_means(cls, fit: Fit, weights: FloatArray | None) -> Self:
        """Return the estimates, given any sampling weights."""
        counts, unit_effects = fit.membership_counts, fit.unit_effects
        means, p = fit.coefficient_draws.mean(axis=0), fit.draws.common.shape[1]
        return cls(
            common=means[:p],
            average_effects=means[p:],
            effects=fit.group_effects,
            unit_effects=np.vstack(
                [unit_effects, np.average(unit_effects, 0, weights)]
            ),
            probabilities=np.vstack([counts, np.average(counts, 0, weights)])
            / counts[0].sum(),
        )

    @property
    def point(self) -> FloatArray:
        """The first three fields, flat."""
        return np.concatenate([self.common, self.average_effects, self.effects.ravel()])

    def moved_to(self, point: FloatArray) -> Self:
        """Return the parameters at another `point`, with the memberships held fixed.

        Memberships offset the groups' errors, so the average has a parameter of its
        own, and the groups' effects move only relative to it.
        """
        p, dim = len(self.common), len(self.average_effects)
        common, average, effects = np.split(point, [p, p + dim])
        moves = effects.reshape(-1, dim) - self.effects
        moves += average - self.average_effects - self.probabilities[-1] @ moves
        return replace(
            self,
            common=common,
            average_effects=average,
            effects=self.effects + moves,
            unit_effects=self.unit_effects + self.probabilities @ moves,
        )

    def at_cell_mix(self, averaging: Averaging) -> Self:
        """Return the parameters with each unit given its cell's mix of groups."""
        from scipy.sparse import csr_array

        unit, cell = averaging.unit, averaging.cell
        shape = len(self.probabilities), averaging.n_cells + 1
        of_unit = csr_array((1 / np.bincount(unit)[unit], (unit, cell)), shape)
        of_cell = csr_array((averaging.weights, (unit, cell)), shape).T
        return replace(
            self,
            unit_effects=of_unit @ (of_cell @ self.unit_effects),
            probabilities=of_unit @ (of_cell @ self.probabilities),
        )


def predict(
    design: Design, family: Family, rows: Rows, at: Parameters, linear: bool
) -> FloatArray:
    """Return the rows' mean outcome, or their linear index."""
    if (linear or family.has_identity_link) and not isinstance(family, UserFamily):
        return rows.linear_index(at.common, at.unit_effects, rows.unit)

    def in_groups(groups: IntArray) -> FloatArray:
        return family.predict(design, rows, at.common, at.effects, groups, linear)

    return mixture_mean(in_groups, at.probabilities, rows.unit)


def coclustering(
    design: Design, assumptions: Assumptions, fit: Fit, units: IntArray
) -> FloatArray:
    """Return the share of draws in which each pair of `units` shares a group."""
    together = np.zeros((len(units), len(units)))
    for draws, labels in labelled_draws(design, assumptions, fit, units):
        for group in range(draws.n_groups.max()):
            check_interrupt()
            inside = (labels == group).astype(np.float32)
            together += inside.T @ inside
    together /= len(fit.draws)
    return together
