"""Maximise a user's likelihood by Newton's method, with its effects set by group.

The Hessian has a small block for each group, bordered by the common parameters, so a
step is linear in the number of groups. The pooled fit is the case of one group.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.families.adaptor import BoundLikelihood
from grouppanel.families.differences import FLATTEST
from grouppanel.numerics.bordered import Bordered, sum_by_group
from grouppanel.numerics.elimination import diagonal
from grouppanel.numerics.spectral import Spectrum

_MAX_ITERATIONS = 200
_MAX_BACKTRACKS = 40
# Stop when a step would gain less than this share of the objective.
_TOLERANCE = 1e-12


class Parameters(NamedTuple):
    """Effects (G, q) and common parameters (p,), or a step in them."""

    effects: FloatArray
    common: FloatArray


@dataclass(frozen=True)
class Stage:
    """An objective, to be maximised over the parameters numbered `free`."""

    objective: BoundLikelihood
    free: list[int]
    labels: IntArray

    def maximise(self, point: Parameters) -> tuple[Parameters, bool]:
        """Return the maximum nearest to `point`, and whether it was reached."""
        for _ in range(_MAX_ITERATIONS):
            values, score, hessian = self.objective.derivatives(
                point.effects[self.labels], point.common, self.free
            )
            if not (np.isfinite(score).all() and np.isfinite(hessian).all()):
                return point, False
            negligible = _TOLERANCE * np.abs(values).sum()
            step, gain = self._direction(point, values, score, -hessian, negligible)
            for length in 0.5 ** np.arange(_MAX_BACKTRACKS):
                trial = Parameters(
                    point.effects + length * step.effects,
                    point.common + length * step.common,
                )
                rise = (self.values(trial) - values).sum()
                if rise >= 1e-4 * length * gain - negligible / 100:
                    break
            else:
                return point, bool(gain <= 1e3 * negligible)
            point = trial
            if rise <= negligible and (gain <= negligible or length < 1e-6):
                return point, bool(gain <= 1e3 * negligible)
        return point, False

    def values(self, point: Parameters) -> FloatArray:
        """Return each unit's objective."""
        return self.objective.loglike(point.effects[self.labels], point.common)

    def group_changes(self, point: Parameters, other: Parameters) -> FloatArray:
        """Return how much each group's objective rises from `point` to `other`."""
        rise = self.values(other) - self.values(point)
        return sum_by_group(rise, self.labels, len(point.effects))

    def _direction(
        self,
        point: Parameters,
        values: FloatArray,
        score: FloatArray,
        curvature: FloatArray,
        negligible: float,
    ) -> tuple[Parameters, float]:
        """Return the Newton step, and twice the gain that it promises."""
        n_groups, q = point.effects.shape
        free = np.array(self.free)
        effects, common = free[free < q], free[free >= q] - q
        k = len(effects)
        slope, blocks, steepness, level = (
            sum_by_group(terms, self.labels, n_groups)
            for terms in (score, curvature, score**2, np.abs(values)[:, None])
        )
        # Where the objective is locally straight, its slope has to supply the scale.
        floors = 1e-6 * steepness / np.where(level > 0, level, 1.0)
        sizes = np.maximum(np.abs(diagonal(blocks)), floors)

        inverse = Spectrum.of(blocks[:, :k, :k], sizes[:, :k]).positive_inverse(
            FLATTEST
        )
        step = Parameters(np.zeros_like(point.effects), np.zeros_like(point.common))
        if k:
            step.effects[:, effects] = np.einsum("gij,gj->gi", inverse, slope[:, :k])
            lengths = self._group_lengths(point, values, step.effects, negligible)
            inverse *= lengths[:, None, None]

        common_sizes, common_slope = sizes[:, k:].sum(axis=0), slope[:, k:].sum(axis=0)
        system = Bordered.eliminate(
            inverse,
            blocks[:, :k, k:],
            blocks[:, k:, k:].sum(axis=0),
            lambda schur: Spectrum.of(schur, common_sizes).positive_inverse(FLATTEST),
        )
        common_step, effects_step = system.solve(common_slope, slope[:, :k])
        step.common[common], step.effects[:, effects] = common_step, effects_step
        gain = common_slope @ common_step + np.vdot(slope[:, :k], effects_step)
        return step, float(gain)

    def _group_lengths(
        self, point: Parameters, values: FloatArray, step: FloatArray, negligible: float
    ) -> FloatArray:
        """Shorten each group's step until it gains, so none holds back the rest."""
        lengths = np.ones(len(step))
        for _ in range(_MAX_BACKTRACKS):
            trial = Parameters(point.effects + lengths[:, None] * step, point.common)
            rise = np.bincount(self.labels, self.values(trial) - values, len(step))
            falls = rise < -negligible / 100
            if not falls.any():
                break
            lengths[falls] /= 2
        return lengths


def fit_pooled(bound: BoundLikelihood) -> Parameters:
    """Return the estimates when every unit has the same effects."""
    effects, common = bound.start()
    one_group = np.zeros(bound.data.n_units, dtype=np.intp)
    stage = Stage(bound, list(range(len(bound.names))), one_group)
    return stage.maximise(Parameters(effects[None], common))[0]
