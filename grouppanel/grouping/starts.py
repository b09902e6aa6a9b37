"""Partitions to start from: grouped fixed effects, k-means and random ones.

The last two work on the units' scores in the one-group fit, which say how each unit
would change the effects' means and spread, whatever the likelihood.
"""

import numpy as np

from grouppanel._typing import FloatArray, IntArray
from grouppanel.grouping.kmeans import kmeans
from grouppanel.grouping.likelihood import GroupLikelihood, Stage, Working
from grouppanel.grouping.objective import Objective
from grouppanel.grouping.partition import best_partition
from grouppanel.numerics.batches import subsample

_MOST_SPREAD_SCORES = 10
_SAMPLE_SIZE, _SAMPLE_PER_GROUP = 2_500, 50
_ROWS_WORTH_A_THREAD = 100_000  # times groups and starts


def sample_for_starts(
    likelihood: GroupLikelihood, most_groups: int, rng: np.random.Generator
) -> IntArray:
    """Return the units on which the starts run, so that their cost stops growing."""
    size = max(_SAMPLE_SIZE, _SAMPLE_PER_GROUP * most_groups)
    return likelihood.order[subsample(len(likelihood.order), size, rng)]


class Starts:
    """Makes partitions of an objective's units.

    The start numbered `thorough_start` is a full search for grouped fixed effects.
    """

    def __init__(
        self, objective: Objective, pooled: Working, thorough_start: int | None = None
    ) -> None:
        self.objective, self.pooled = objective, pooled
        self.thorough_start = thorough_start
        self.n_means = objective.likelihood.n_means
        kernel = objective.likelihood.kernel(1, rough=True)
        scores = kernel.scores(pooled.vector(), 0, objective.units)
        spread = scores[:, self.n_means : pooled.by_group.size]
        if self.n_means and spread.shape[1] > _MOST_SPREAD_SCORES:
            spread = spread[:, :0]
        # Scores in a variance are squares: ranks keep a few units from taking over.
        ranks = np.empty_like(spread)
        for column, rank in zip(np.round(_standard(spread), 6).T, ranks.T, strict=True):
            rank[:] = np.searchsorted(np.sort(column), column)
        self.features = np.hstack(
            [_standard(scores[:, : self.n_means]), _standard(ranks)]
        )

    def are_worth_threads(self, n_starts: int, n_groups: int) -> bool:
        """Say whether the runs from some starts would repay sharing them out."""
        likelihood, design = self.objective.likelihood, self.objective.likelihood.design
        rows_a_unit = design.n_rows / design.n_units
        is_reduced = likelihood.is_least_squares and not design.varying_periods
        if is_reduced and not likelihood.has_spread:
            rows_a_unit = len(design.z_names)
        n_rows = rows_a_unit * len(self.objective.units)
        return n_rows * n_groups * n_starts > _ROWS_WORTH_A_THREAD

    def partition(
        self, number: int, n_groups: int, rng: np.random.Generator
    ) -> IntArray:
        """Return start `number`: the first is from grouped fixed effects."""
        if number in (0, self.thorough_start) and self.n_means:
            return self._fixed_effects(n_groups, number == self.thorough_start, rng)
        features = self.features
        if number < 2:
            return kmeans(features, n_groups, n_starts=1, seed=rng).labels
        weights = rng.standard_exponential(features.shape[1:])
        if self.n_means:  # let either the means or the spreads lead
            weights[self.n_means :] *= (0.0, 0.3, 3.0)[number % 3]
        features = features * weights
        chosen = rng.choice(len(features), n_groups, replace=False)
        seeds = features[chosen]
        labels = np.argmax(features @ seeds.T - (seeds**2).sum(axis=1) / 2, axis=1)
        labels[chosen] = np.arange(n_groups)
        return labels

    def _fixed_effects(
        self, n_groups: int, is_thorough: bool, rng: np.random.Generator
    ) -> IntArray:
        objective, design = self.objective, self.objective.likelihood.design
        if objective.likelihood.is_least_squares:
            if not np.array_equal(objective.units, np.arange(design.n_units)):
                design = design.take_units(objective.units)
            if is_thorough:
                return best_partition(design, n_groups, seed=rng).labels
            effort = 0.1 if self.thorough_start is None else 0.01
            return best_partition(
                design, n_groups, n_starts=1, effort=effort, seed=rng
            ).labels
        means = self.features[:, : self.n_means]
        labels = kmeans(means, n_groups, n_starts=2, seed=rng).labels
        start = self.pooled.take(np.zeros(n_groups, dtype=np.intp))
        return objective.maximise(
            start, labels, Stage.FIXED_EFFECTS, warm_up=True, max_iter=20
        ).labels


def _standard(columns: FloatArray) -> FloatArray:
    centred = np.nan_to_num(columns, posinf=0, neginf=0)
    centred -= centred.mean(axis=0)
    deviations = centred.std(axis=0)
    return centred / np.where(deviations > 0, deviations, 1.0)
