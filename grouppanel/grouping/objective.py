"""One run of the compiled driver, from a start to a local maximum."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._typing import FloatArray, IntArray
from grouppanel.grouping.kernels._components import Components
from grouppanel.grouping.kernels._maximiser import Maximiser
from grouppanel.grouping.kernels._objective import Pass
from grouppanel.grouping.kernels._shares import Shares
from grouppanel.grouping.likelihood import GroupLikelihood, Stage, Working
from grouppanel.grouping.prediction import probabilities_of

# A run stops when it gains less than this a unit, with its labels steady or moving.
_SEARCH_TOLERANCES = 1e-6, 1e-5
_FINAL_TOLERANCE_WHILE_MOVING = 1e-7
_WARM_UP_ITERATIONS = 4


@dataclass(frozen=True)
class Solution:
    """Where a run ended. `labels` are in the order of the units that it visited."""

    working: Working
    labels: IntArray
    trace: FloatArray
    converged: bool

    @property
    def value(self) -> float:
        """The objective, without the likelihood's constant."""
        last = float(self.trace[-1])
        return last if math.isfinite(last) else -math.inf

    @property
    def n_groups(self) -> int:
        """The number of groups, some of which may be empty."""
        return len(self.working.by_group)

    @property
    def sizes(self) -> IntArray:
        """The number of units in each group."""
        return np.bincount(self.labels, minlength=self.n_groups)

    def take(self, groups: IntArray) -> "Solution":
        """Return the given groups, in that order; they must hold every unit."""
        position = np.zeros(self.n_groups, dtype=np.intp)
        position[groups] = np.arange(len(groups))
        working = self.working.take(groups)
        return replace(self, working=working, labels=position[self.labels])


@dataclass(frozen=True)
class Objective:
    """The log-likelihood of `units`, each in its best group.

    A subclass that has shares sums the groups out instead.
    """

    likelihood: GroupLikelihood
    units: IntArray
    max_iter: int = field(default=1000, kw_only=True)

    _curvature_reuses: ClassVar[int] = 0

    def _shares(self, components: Components, n_groups: int) -> Shares | None:
        return None

    def compiled(self, n_groups: int, rough: bool = False) -> Pass:
        """Return a new kernel for it, to use on one thread."""
        components = self.likelihood.kernel(n_groups, rough)
        shares, design = self._shares(components, n_groups), self.likelihood.design
        return Pass(components, self.units, shares, design.unit_weights)

    def bounds(self, like: Working, stage: Stage) -> FloatArray:
        """Return the lower and upper bounds of the vector, as two rows."""
        by_group, common = self.likelihood.bounds(stage)
        shares = np.full((2, like.log_shares.size), [[-np.inf], [np.inf]])
        return np.hstack([np.tile(by_group, len(like.by_group)), common, shares])

    def log_weights(self, working: Working, units: IntArray) -> FloatArray:
        """Return the (units, groups) log-likelihoods, plus any log shares."""
        compiled = replace(self, units=units).compiled(len(working.by_group))
        return compiled.log_weights(working.vector())

    def probabilities(self, working: Working, units: IntArray) -> FloatArray:
        """Return each unit's probability of each group; without shares, equal ones."""
        return probabilities_of(self.log_weights(working, units))

    def pooled(self) -> Working:
        """Return the fit of one group."""
        likelihood, labels = self.likelihood, np.zeros_like(self.units)
        plain = Objective(likelihood, self.units, max_iter=self.max_iter)
        found = plain.maximise(likelihood.start(), labels, Stage.SEARCH, max_iter=200)
        if not np.isfinite(found.value):
            raise PanelDataError(
                "The likelihood is not finite at the starting values. Check the "
                "outcome and the offset for extreme values."
            )
        return found.working

    def maximise(
        self,
        start: Working,
        labels: IntArray,
        stage: Stage,
        *,
        known: bool = False,
        warm_up: bool = False,
        max_iter: int | None = None,
    ) -> Solution:
        """Iterate from `start`. A unit keeps its label in a tie, or if it is `known`.

        To `warm_up` is to hold the labels for the first few iterations.
        """
        tolerances = _SEARCH_TOLERANCES
        if stage is Stage.FINAL:
            tolerances = self.likelihood.precision, _FINAL_TOLERANCE_WHILE_MOVING
        tolerances = len(labels) * tolerances[0], len(labels) * tolerances[1]
        compiled = self.compiled(len(start.by_group), rough=stage is not Stage.FINAL)
        bounds = self.bounds(start, stage)
        run = Maximiser(compiled, bounds, tolerances, self._curvature_reuses).run
        vector, labels = start.vector(), labels.astype(np.intp)
        if warm_up:
            run(vector, labels, True, min(_WARM_UP_ITERATIONS, self.max_iter))
        most = min(max_iter or self.max_iter, self.max_iter)
        trace, converged = run(vector, labels, known, most)
        return Solution(start.like(vector), labels, trace, converged)

    def resume(self, solution: Solution, stage: Stage) -> Solution:
        """Go on from a solution, and continue its trace unless the objective fell."""
        further = self.maximise(solution.working, solution.labels, stage)
        if not further.trace[0] >= solution.value:
            return further
        return replace(further, trace=np.append(solution.trace[:-1], further.trace))
