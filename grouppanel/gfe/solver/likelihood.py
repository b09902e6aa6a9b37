"""The second step for a user's `Likelihood`."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.driver import Parameters
from grouppanel.families.stages import Stages
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.step import Equations, Reporting, SecondStep, Solution
from grouppanel.inference.covariance import GroupedInfluence
from grouppanel.panel.design import Design


class LikelihoodStep(SecondStep):
    """Maximum likelihood, or partial likelihood, for a `UserFamily`.

    Given `held` parameters, it starts from their effects and keeps their common ones.
    """

    def __init__(
        self, design: Design, family: Any, held: Parameters | None = None
    ) -> None:
        self.design, self._held = design, held
        self._bound = family.bind(design).with_unit_weights()

    def maximise(self, labels: IntArray, start: Solution | None = None) -> Solution:
        """Maximise each stage's objective in turn."""
        point = self._held if start is None else Parameters(start.effects, start.common)
        stages = Stages(self._bound, labels)
        point, converged = stages.maximise(point, self._held is not None)
        total = self._bound.loglike(point.effects[labels], point.common).sum()
        return Solution(labels, point.common, point.effects, float(total), converged)

    def unit_loglikes(self, solution: Solution) -> Iterator[FloatArray]:
        """Yield, group by group, every unit's full log-likelihood in that group."""
        return (self._bound.loglike(each, solution.common) for each in solution.effects)

    def unit_scores(self, solution: Solution) -> FloatArray:
        """Return each unit's score in `common` and in its group's effects."""
        k, effects = solution.effects.shape[1], solution.effects[solution.labels]
        _, scores, _ = self._bound.derivatives(effects, solution.common)
        return np.roll(np.nan_to_num(scores, posinf=0.0, neginf=0.0), -k, axis=1)

    def finish(self, solution: Solution) -> tuple[GroupFit, Equations]:
        """Find what is infinite or unidentified, and leave it out of the equations."""
        labels, k = solution.labels, solution.effects.shape[1]
        point = Parameters(solution.effects, solution.common)
        found = Stages(self._bound, labels).conditions(point, self._held is not None)
        scores, diverging = found.scores, found.diverging
        infinite = np.append(diverging[0, k:], diverging[:, :k])
        none = np.zeros_like(infinite)  # all that is confounded is marked as flat
        rank, unidentified = found.rank + infinite.sum(), found.flat & ~infinite
        fit = solution.record(rank, unidentified, infinite, none, self.design)

        def of_units(units: IntArray, _by_row: bool) -> GroupedInfluence:
            return GroupedInfluence(scores[units, k:], scores[units, :k], labels[units])

        return fit, Equations(found.system, of_units, Reporting())
