"""One run of EAMP, from a start to a local maximum."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gre.kernels._maximiser import Maximiser
from grouppanel.gre.kernels._objective import Pass
from grouppanel.gre.record import Fit, Hyperprior
from grouppanel.gre.solver.likelihood import IntegratedLikelihood, Working
from grouppanel.gre.solver.priors import Stage
from grouppanel.inference.covariance import transform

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
        return float(np.nan_to_num(self.trace[-1], nan=-np.inf, neginf=-np.inf))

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
    """The log-likelihood of `units` or, with a standardised `hyperprior`, the ELBO."""

    likelihood: IntegratedLikelihood
    units: IntArray
    hyperprior: Hyperprior | None = None
    max_iter: int = 1000

    @classmethod
    def of(cls, likelihood: IntegratedLikelihood, fit: Fit) -> Self:
        """Return the objective that a fit maximised."""
        if (hyperprior := fit.hyperprior) is not None:
            scale, d = likelihood.scale, likelihood.layout.size
            centre, _ = scale.apply(hyperprior.centre, fit.parameters.common)
            cov = transform(scale.inverse[:d, :d], hyperprior.cov)
            hyperprior = replace(hyperprior, centre=centre, cov=cov)
        return cls(likelihood, likelihood.order, hyperprior)

    def restored_hyperprior(self, working: Working) -> Hyperprior | None:
        """Return the hyperprior in the user's units."""
        if self.hyperprior is None:
            return None
        scale, d = self.likelihood.scale, self.likelihood.layout.size
        common = working.common[: self.likelihood.n_common]
        centre, _ = scale.restore(self.hyperprior.centre, common)
        cov = transform(scale.basis[:d, :d], self.hyperprior.cov)
        return replace(self.hyperprior, centre=centre, cov=cov)

    def compiled(self, n_groups: int, rough: bool = False) -> Pass:
        """Return a new kernel for it, to use on one thread."""
        integrals = self.likelihood.kernel(n_groups, rough)
        return Pass(integrals, self.units, self.hyperprior)

    def bounds(self, like: Working, stage: Stage) -> FloatArray:
        """Return the lower and upper bounds of the vector, as two rows."""
        if self.hyperprior is not None:  # it needs the inverses of the covariances
            stage = Stage.SEARCH
        by_group, common = self.likelihood.bounds(stage)
        log_counts = np.full((2, len(like.log_counts)), [[-20.0], [np.inf]])
        return np.hstack([np.tile(by_group, len(like.by_group)), common, log_counts])

    def probabilities(self, working: Working, units: IntArray) -> FloatArray:
        """Return (units, groups) responsibilities; for EAMP, with equal shares."""
        compiled = replace(self, units=units).compiled(len(working.by_group))
        logs = compiled.log_weights(working.vector())
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return weights / weights.sum(axis=1, keepdims=True)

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
        run = Maximiser(compiled, self.bounds(start, stage), tolerances).run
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
