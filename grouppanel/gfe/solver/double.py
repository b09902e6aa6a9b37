"""Double grouped fixed effects: one partition for each moment, with additive effects.

A group is a combination of classes, one from each partition, and its effects are the
sum of its classes' effects: the stacked parameters are ``R [class effects, common]``.
The rows are added up by group as usual, into a gradient s and minus a Hessian H. The
step ``R (R'HR)^-1 R's`` is then solved densely, in the far fewer class effects. So the
error of the estimates is that of free group effects, times ``R (R'HR)^-1 R'H``.
"""

from typing import Any

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gfe.record import GroupFit
from grouppanel.gfe.solver.curvature import ROUNDING_MARGIN, Curvature
from grouppanel.gfe.solver.index import Identified, IndexStep
from grouppanel.gfe.solver.step import Reporting, Solution
from grouppanel.inference.covariance import Covariance
from grouppanel.numerics.elimination import diagonal, invert
from grouppanel.panel.design import Design
from grouppanel.panel.limits import MAX_CELLS, MAX_COLUMNS, check_size


class AdditiveStep(IndexStep):
    """The second step for `classes` (N, d), whose combinations `labels` numbers."""

    def __init__(
        self, design: Design, family: Any, labels: IntArray, classes: Any
    ) -> None:
        from scipy import sparse

        super().__init__(design, family)
        combinations = np.empty((labels.max() + 1, classes.shape[1]), dtype=np.intp)
        combinations[labels] = classes
        self.classes, self.combinations = classes, combinations
        sizes = classes.max(axis=0) + 1
        self.n_class_effects = width = int(sizes.sum()) * self.k
        remedy = "Use fewer moments or fewer groups, or method='two-step'."
        check_size("Additive effects", width, MAX_COLUMNS, remedy)
        size = len(combinations) * self.k * (width + self.p)
        check_size("Covariances of the additive effects", size, MAX_CELLS // 20, remedy)
        columns = (combinations + np.cumsum(sizes) - sizes).ravel()
        firsts = np.arange(len(combinations) + 1) * len(sizes)
        members = sparse.csr_array((np.ones(len(columns)), columns, firsts))
        effects = sparse.kron(members, sparse.eye(self.k))
        self.R = sparse.bmat([[None, sparse.eye(self.p)], [effects, None]], "csr")

    def _start(
        self, labels: IntArray, start: Solution | None
    ) -> tuple[FloatArray, FloatArray]:
        """Return the pooled start, infinite where a class's outcome never varies."""
        common, pooled = super()._start(np.zeros_like(labels), None)
        effects = np.repeat(pooled, len(self.combinations), axis=0)
        if self.k > self.q and not self.family.is_least_squares:
            for j, classes in enumerate(self.classes.T):
                by_class = self._intercepts(classes, self.design.offset)
                intercepts = by_class[self.combinations[:, j], 0]
                saturated = np.isinf(intercepts)
                effects[saturated, -1] = intercepts[saturated]
        return common, effects

    def _restrict(self, curvature: Curvature) -> tuple[Any, FloatArray, FloatArray]:
        """Return R'H, the inverse of R'HR, and the directions that it cannot see."""
        from scipy import sparse

        n_groups, k, p = curvature.border.shape
        places = np.arange(n_groups + 1)
        blocks = sparse.bsr_array((curvature.blocks, places[:-1], places))
        border = curvature.border.reshape(n_groups * k, p)
        RH = self.R.T @ sparse.bmat([[curvature.corner, border.T], [border, blocks]])
        RHR = (RH @ self.R).toarray()
        inverse = invert(RHR, ROUNDING_MARGIN * diagonal(RHR))
        unseen = (np.eye(len(RHR)) - inverse @ RHR) * (diagonal(inverse) == 0)
        return RH, inverse, unseen

    def _newton_step(self, curvature: Curvature) -> FloatArray:
        _, inverse, _ = self._restrict(curvature)
        return self.R @ (inverse @ (self.R.T @ curvature.gradient))

    def _identify(
        self, solution: Solution, weighted: Curvature, unweighted: Curvature
    ) -> Identified:
        """Mark the fit, and bring unidentified slopes near the others' average."""
        RH, inverse, unseen = self._restrict(weighted)
        aliases = unseen if unweighted is weighted else self._restrict(unweighted)[2]
        dropped, width = diagonal(aliases) != 0, self.n_class_effects
        scale = np.append(np.resize(self.effect_scale, width), self.common_scale)
        moves = self.R @ (aliases[:, :width] / scale[:width])
        point = solution.stacked()

        unidentified = self._moved(moves)
        unidentified[: self.p] = dropped[width:]
        unidentified[self.p :] &= np.resize(self.layout < self.q, len(point) - self.p)
        infinite = self._moved(self.R @ (unseen / scale)[:, ~dropped])
        infinite = (infinite | self._reordered(np.isinf(point))) & ~unidentified
        confounded = self._moved(self.R @ (aliases / scale)[:, width:])
        marks = unidentified, infinite, confounded
        fit = solution.record((~dropped).sum(), *marks, self.design)

        def loadings() -> FloatArray:
            return self._filled(fit, moves, self.R.toarray())

        def restricted(free: Covariance) -> Covariance:
            core = free.of(inverse @ RH)
            return Covariance(loadings(), core, np.zeros_like(free.blocks))

        values = np.where(np.isinf(point), 0.0, point)
        filling = Reporting(restricted, lambda rows: rows @ loadings() @ inverse @ RH)
        return fit, self._filled(fit, moves, values[:, None])[:, 0], filling

    def _filled(
        self, fit: GroupFit, moves: FloatArray, columns: FloatArray
    ) -> FloatArray:
        """Add to stacked `columns` the mix of `moves` that best fills in the slopes."""
        to_working = np.argsort(self.layout)
        wanted = fit.split(fit.unidentified)[1][:, to_working]
        if not wanted.any():
            return columns
        effects = columns[self.p :].reshape(*wanted.shape, -1)
        gaps = np.einsum("gk,gkr->kr", fit.shares()[:, to_working], effects) - effects
        groups, terms = np.nonzero(wanted)
        weights = (np.sqrt(fit.masses[groups]) * self.effect_scale[terms])[:, None]
        changes = moves[fit.places[wanted]] * weights
        mix = np.linalg.lstsq(changes, gaps[wanted] * weights, rcond=1e-8)[0]
        return columns + moves @ mix
