"""Newton's equations for a linear-index model, with the group effects profiled out.

Minus the Hessian has a block A_g for each group's effects (q slopes, then cells),
blocks B_g that link those to the p common coefficients, and a common block D. The
cells' part of A_g is diagonal, and is eliminated first, so a step is linear in the
groups and the periods. A collinear parameter gets zeros in every inverse, and so never
moves.
"""

from functools import cached_property, partial

import numpy as np

from grouppanel._typing import BoolArray, FloatArray
from grouppanel.numerics.bordered import Bordered
from grouppanel.numerics.elimination import diagonal, invert

# The sums are running totals of up to millions of rows, and round more than a matrix
# product does. So a column counts as collinear with this many times more of it left.
ROUNDING_MARGIN = 10.0


def _symmetric(upper: FloatArray) -> FloatArray:
    return np.triu(upper) + np.triu(upper, 1).mT


class Curvature:
    """The sums of `IndexRows.curvature`, where the gradient is one more column."""

    def __init__(
        self, by_cell: FloatArray, by_group: FloatArray, overall: FloatArray
    ) -> None:
        self.mass, self.by_cell = by_cell[:, :, -1], by_cell[:, :, :-1]
        self.by_group, self.overall = by_group, overall
        self.q, self.p = q, p = by_group.shape[1], len(overall)
        by_effect = np.concatenate([by_group, self.by_cell], axis=1)
        self.border = by_effect[:, :, q:-1]  # B_g
        self.gradient = np.append(overall[:, -1], by_effect[:, :, -1])

        self._inverse_mass = 1 / np.where(self.mass > 1e-200, self.mass, np.inf)
        self._means = means = self.by_cell * self._inverse_mass[:, :, None]
        self._within = within = by_group - self.by_cell[:, :, :q].mT @ means
        totals = self.by_cell[:, :, q:].reshape(-1, p + 1)[:, :-1]
        self._common_within = overall - totals.T @ means[:, :, q:].reshape(-1, p + 1)
        self._without_cells = Bordered.eliminate(
            invert(within[:, :, :q], ROUNDING_MARGIN * diagonal(by_group)),
            within[:, :, q:-1],
            self._common_within[:, :-1],
            partial(invert, sizes=ROUNDING_MARGIN * diagonal(overall)),
        )

    def newton_step(self) -> FloatArray:
        """Return the step in the stacked parameters."""
        q, means = self.q, self._means
        common, slopes = self._without_cells.solve(
            self._common_within[:, -1], self._within[:, :, -1]
        )
        cells = means[:, :, -1] - means[:, :, q:-1] @ common
        cells -= (means[:, :, :q] @ slopes[:, :, None])[:, :, 0]
        return np.append(common, np.concatenate([slopes, cells], axis=1))

    @cached_property
    def dropped(self) -> BoolArray:
        """Which of the stacked parameters are collinear with earlier ones."""
        system = self._without_cells
        effects = np.hstack([diagonal(system.block_inverse), self._inverse_mass])
        return np.append(diagonal(system.common_inverse), effects) == 0

    @cached_property
    def blocks(self) -> FloatArray:
        """A_g."""
        slopes = _symmetric(self.by_group[:, :, : self.q])
        cross = self.by_cell[:, :, : self.q]
        cells = self.mass[:, :, None] * np.eye(self.mass.shape[1])
        return np.block([[slopes, cross.mT], [cross, cells]])

    @property
    def corner(self) -> FloatArray:
        """D."""
        return _symmetric(self.overall[:, :-1])

    @cached_property
    def system(self) -> Bordered:
        """The whole system, with the cells back among the effects."""
        q, reduced = self.q, self._without_cells
        identity = np.broadcast_to(np.eye(q), reduced.block_inverse.shape)
        with_cells = np.hstack([identity, -self._means[:, :, :q]])
        inverse = with_cells @ reduced.block_inverse @ with_cells.mT
        cells = np.arange(q, inverse.shape[1])
        inverse[:, cells, cells] += self._inverse_mass
        response = with_cells @ reduced.response
        response[:, q:] += self._means[:, :, q:-1]
        return Bordered(inverse, response, response.mT, reduced.common_inverse)

    def aliases(self, chosen: BoolArray) -> FloatArray:
        """Return (p + G k, p + k) moves of the stacked parameters that leave the fit.

        Column j adds 1 to parameter j wherever it is `chosen`, among the `dropped`.
        """
        p, system, (n_groups, k, _) = self.p, self.system, self.border.shape
        schur = self.corner - np.einsum("gki,gkj->ij", self.border, system.response)
        common = (np.eye(p) - system.common_inverse @ schur) * chosen[:p]
        effects = np.eye(k) - system.block_inverse @ self.blocks
        effects *= chosen[p:].reshape(n_groups, 1, k)
        effects = np.vstack([np.zeros((p, k)), effects.reshape(-1, k)])
        return np.hstack([system.loadings @ common, effects])
