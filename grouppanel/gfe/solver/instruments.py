"""Two-stage least squares, given the groups, when their slopes are endogenous.

Each group has its own first stage for its own slopes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.family import IndexFamily
from grouppanel.fixedeffects.instruments import (
    endogenous,
    excluded_columns,
    second_stage,
)
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.index import IndexStep
from grouppanel.gfe.solver.step import Equations, SecondStep, Solution, group_columns
from grouppanel.inference.covariance import Covariance
from grouppanel.panel.design import Design
from grouppanel.panel.source import INSTRUMENTS


class EndogenousSlopesStep(SecondStep):
    """Two-stage least squares for one partition, with a column for each group's effect.

    A plain step fits those as one group, whose only effect is the last column's.
    """

    def __init__(self, design: Design, family: IndexFamily, labels: IntArray) -> None:
        self.design, self._labels = design, labels
        columns, n_groups = group_columns(design, labels), labels.max() + 1
        names = [
            f"{name}[{g}]" for g in range(n_groups) for name in design.varying_names
        ]
        is_exogenous = ~np.isin(
            [*design.x_names, *design.varying_names * n_groups], endogenous(design)
        )
        in_group = labels[design.unit, None] == np.arange(n_groups)
        outside = excluded_columns(design)[:, :, None] * in_group[:, None]
        outside = outside.reshape(design.n_rows, -1)
        listed = pd.Index([*design.x_names, *names])[is_exogenous]
        listed = pd.Index(
            [*(f"[instrument {j}]" for j in range(outside.shape[1])), *listed]
        )
        wide = replace(
            design.select([], []),
            X=np.hstack([design.X, columns]),
            x_names=(*design.x_names, *names),
            varying_periods=False,
            extra=design.extra | {INSTRUMENTS: outside},
            extra_names=design.extra_names | {INSTRUMENTS: listed},
        )
        wide = second_stage(wide)
        last = replace(wide, Z=wide.X[:, -1:], z_names=wide.x_names[-1:])
        last = last.select(range(len(wide.x_names) - 1), [0])
        self._step = IndexStep(last.absorbed(), family)

    def maximise(self, labels: IntArray, start: Solution | None = None) -> Solution:
        """Fit the partition that it was made for."""
        return self._step.maximise(np.zeros_like(labels))

    def unit_loglikes(self, solution: Solution) -> Iterator[FloatArray]:
        """Refuse: these estimates do not classify."""
        raise NotImplementedError

    def unit_scores(self, solution: Solution) -> FloatArray:
        """Return each unit's score in all the stacked parameters."""
        return self._step.unit_scores(solution)

    def llf(self, solution: Solution) -> float:
        """Return the normal log-likelihood of the structural residuals."""
        return self._step.llf(solution)

    def finish(self, solution: Solution) -> tuple[GroupFit, Equations]:
        """Sort the stacked parameters back into groups."""
        fit, equations = self._step.finish(solution)
        common, effects = np.split(fit.stacked(), [len(self.design.x_names)])
        effects = effects.reshape(self._labels.max() + 1, -1)
        reporting = equations.reporting

        def covariance(working: Covariance) -> Covariance:
            cov = reporting.covariance(working)
            return Covariance.dense(cov.of(np.eye(len(cov.loadings))))

        return (
            replace(fit, labels=self._labels, common=common, effects=effects),
            equations._replace(reporting=reporting._replace(covariance=covariance)),
        )
