r"""What the units near the boundary of two groups do to the joint estimator.

As the parameters move, such units change groups, so the objective is flatter than it
is with the groups held (Pollard, 1982; Bonhomme and Manresa, 2015, supplement S.2.2).
If unit i leads its runner-up group by :math:`D_i` in log-likelihood, and its scores in
the two differ by :math:`d_i`, minus the Hessian loses :math:`\sum_i w_i d_i d_i'`. The
weight is a normal kernel's estimate of the density of :math:`D_i` at zero. Its
bandwidth is Silverman's, for the unit's distance from the boundary.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.gfe.solver.step import SecondStep, Solution
from grouppanel.panel.limits import MAX_CELLS, MAX_COLUMNS, check_size


class Boundaries(NamedTuple):
    """Each unit's place beside the nearest one."""

    rivals: IntArray  # (N,) the runner-up groups
    weights: FloatArray  # (N,) w
    scores: FloatArray  # (N, p + G k) in the unit's own group
    gaps: FloatArray  # (N, p + G k) d


def find_boundaries(step: SecondStep, solution: Solution) -> Boundaries:
    """Return the terms above, in the step's coordinates."""
    labels, effects, p = solution.labels, solution.effects, len(solution.common)
    (n_groups, k), units = effects.shape, np.arange(len(labels))
    remedy = "Use cov_type='bootstrap'."
    check_size(
        "Parameters for cov_type='fixed-t'", p + effects.size, MAX_COLUMNS, remedy
    )
    size = len(units) * n_groups * (p + k)
    check_size("Scores for cov_type='fixed-t'", size, MAX_CELLS // 20, remedy)
    loglikes = np.array(list(step.unit_loglikes(solution)))
    everyone_in = (solution._replace(labels=0 * labels + g) for g in range(n_groups))
    scores = np.array([step.unit_scores(each) for each in everyone_in])

    def distances(own: IntArray, other: IntArray) -> tuple[FloatArray, FloatArray]:
        """Return each unit's lead over the length of the gap, and that length."""
        with np.errstate(invalid="ignore", divide="ignore"):
            changes = scores[other, units, p:] - scores[own, units, p:]
            lengths = np.sqrt(((effects[own] - effects[other]) * changes).sum(axis=1))
            return (loglikes[own, units] - loglikes[other, units]) / lengths, lengths

    spreads = []
    for first, second in combinations(range(n_groups), 2):
        between, _ = distances(0 * labels + first, 0 * labels + second)
        if len(finite := between[np.isfinite(between)]) > 1 and np.ptp(finite):
            spreads.append(finite.std(ddof=1))
    bandwidth = 1.06 * min(spreads, default=np.nan) * len(units) ** -0.2

    is_own = labels == np.arange(n_groups)[:, None]
    rivals = np.where(is_own, -np.inf, loglikes).argmax(axis=0)
    leads, lengths = distances(labels, rivals)
    with np.errstate(invalid="ignore", divide="ignore"):
        density = np.exp(-0.5 * (leads / bandwidth) ** 2) / np.sqrt(2 * np.pi)
        weights = np.nan_to_num(density / (bandwidth * lengths), posinf=0.0)

    def stacked(groups: IntArray) -> FloatArray:
        values = np.zeros((len(units), p + effects.size))
        values[:, :p] = scores[groups, units, :p]
        places = p + k * groups[:, None] + np.arange(k)
        values[units[:, None], places] = scores[groups, units, p:]
        return values

    own = stacked(labels)
    return Boundaries(rivals, weights, own, own - stacked(rivals))
