"""The first step: put the units into groups, and choose how many there are."""

import math
from dataclasses import replace

import numpy as np

from grouppanel._parallel import run_tasks
from grouppanel._typing import IntArray
from grouppanel.base.options import Run
from grouppanel.families.adaptor import UserFamily
from grouppanel.gfe.options import Options
from grouppanel.gfe.record import Classification
from grouppanel.gfe.solver import joint
from grouppanel.gfe.solver.absorbing import level_directions, with_columns
from grouppanel.gfe.solver.moments import Moments
from grouppanel.gfe.solver.panel import Panel
from grouppanel.gfe.solver.step import SecondStep, Solution
from grouppanel.grouping.kmeans import Clustering, fewest_groups, kmeans
from grouppanel.grouping.partition import best_partition
from grouppanel.panel.weighting import take

Groups = tuple[IntArray, Classification]
_ROUNDING = 1e-14  # a loss that misses its threshold by less has met it


class Classifier:
    """Chooses one partition. One seed serves every count, so each can be refitted.

    It classifies on the panel's moments, unless it is given others.
    """

    def __init__(
        self,
        panel: Panel,
        step: SecondStep,
        options: Options,
        run: Run,
        moments: Moments | None = None,
    ) -> None:
        self.panel, self.step, self.options, self.run = panel, step, options, run
        self._moments = moments
        self.search = {"n_starts": options.n_starts, **vars(run)}

    @property
    def moments(self) -> Moments:
        """What k-means classifies on."""
        return self._moments or self.panel.moments

    def classify(self) -> Groups:
        """Return the labels, and how they were found."""
        if self.options.groups is not None:
            return self.options.groups, Classification()
        if self.options.selection == "noise":
            return self._by_noise()
        if self.options.selection == "bic":
            return self._by_bic()
        return self._with_count(self.options.n_groups)

    def _with_count(self, n_groups: int) -> Groups:
        panel, seed, n_starts = self.panel, self.options.seed, self.options.n_starts
        if self.options.method != "joint":
            points, weights = self.moments.values, self.moments.weights
            return self._iterated(
                kmeans(points, n_groups, weights=weights, **self.search)
            )
        if panel.family.is_least_squares and panel.design.sweeps_levels:
            labels, n_best, n_starts = self._beside_levels(n_groups)
        elif panel.family.is_least_squares:
            best = best_partition(panel.absorbed, n_groups, **self.search)
            labels, n_best, n_starts = best.labels, best.n_best, best.n_starts
        else:
            guesses = [kmeans(panel.moments.values, n_groups, seed=seed).labels]
            if not isinstance(panel.family, UserFamily):
                linear = replace(panel.design, offset=None)
                best = best_partition(linear, n_groups, effort=0.02, seed=seed)
                guesses.append(best.labels)
            search = joint.Search(self.step, panel.moments.values, n_groups)
            labels, n_best, n_starts = search.best(guesses, n_starts, self.run)
        return labels, Classification(n_starts=n_starts, n_starts_at_best=n_best)

    def _beside_levels(self, n_groups: int) -> tuple[IntArray, int, int]:
        """Take turns to fit the levels' effects given the groups, and to search.

        Swept out once, they would belong to another partition. One run starts from
        no groups, and one from those of k-means.
        """
        panel, ends = self.panel, []
        points = panel.moments.values
        guess = kmeans(points, n_groups, seed=self.options.seed).labels
        for labels in (np.zeros_like(guess), guess):
            best, found = None, self.step.maximise(labels)
            while True:
                design, fit = found.step.design, found.step.finish(found)[0]
                directions = level_directions(design, found.step.family, fit)
                design = with_columns(design, directions)
                partition = best_partition(design, n_groups, **self.search)
                found = self.step.maximise(partition.labels)
                if best is not None and found.loglike <= best[0] + 1e-10 * abs(best[0]):
                    break
                best = found.loglike, partition
            ends.append(best)
        _, partition = max(ends, key=lambda end: end[0])
        return partition.labels, partition.n_best, partition.n_starts

    def _iterated(self, clustering: Clustering) -> Groups:
        labels, done = joint.iterate(self.step, clustering.labels, self.options.iterate)
        return labels, Classification(
            n_formed=clustering.n_groups,
            n_iterations=done,
            n_starts=clustering.n_starts,
            n_starts_at_best=clustering.n_starts_at_best,
        )

    def _by_noise(self) -> Groups:
        """Apply rule (12)."""
        moments, options = self.moments, self.options
        # A resample may hold no unit with two rows.
        noise = 0.0 if moments.noise is None else float(moments.noise.sum())
        threshold = options.xi * noise
        clustering, losses = fewest_groups(
            moments.values,
            threshold,
            max_groups=options.n_groups,
            weights=moments.weights,
            **self.search,
        )
        selection = {
            "n_groups": np.array(list(losses)),
            "loss": np.array(list(losses.values())),
            "threshold": np.full(len(losses), threshold),
        }
        labels, found = self._iterated(clustering)
        capped = clustering.loss > threshold + _ROUNDING
        return labels, replace(found, selection=selection, capped=capped)

    def _candidate(
        self, n_groups: int, _rng: np.random.Generator
    ) -> tuple[Solution, Classification]:
        labels, found = self._with_count(n_groups)
        return self.step.maximise(labels), found

    def _by_bic(self) -> Groups:
        """Apply the BIC of Bonhomme and Manresa (2015), or its likelihood form."""
        panel, largest = self.panel, self.options.n_groups
        if self.options.method != "joint":
            _ = self.moments  # once, before the threads ask for them
        tried, label = range(largest, 0, -1), "Numbers of groups"
        candidates = run_tasks(self._candidate, tried, label=label, **vars(self.run))
        by_count = {len(each.effects): (each, found) for each, found in candidates}
        counts = np.array(sorted(by_count))
        solutions = [by_count[count][0] for count in counts]
        fixed, per_group = panel.bic_parameters(self.options.method)
        size, n = fixed + counts * per_group, panel.design.nobs
        penalty, selection = size * math.log(n), {"n_groups": counts}
        if panel.family.is_least_squares:
            ssr = np.array([-2 * solution.loglike for solution in solutions])
            # The floor keeps rounding error from choosing among exact fits.
            variance = max(ssr[-1], 1e-12 * ssr[0]) / max(n - size[-1], 1)
            selection |= {"ssr": ssr, "bic": (ssr + variance * penalty) / n}
        else:
            llf = np.array([self.step.llf(solution) for solution in solutions])
            selection |= {"llf": llf, "bic": (penalty - 2 * llf) / n}
        count = int(counts[selection["bic"].argmin()])
        best, found = by_count[count]
        return best.labels, replace(found, selection=selection, capped=count == largest)


def classify_on_each_moment(moments: Moments, options: Options) -> Groups:
    """Return the groups of double GFE: the combinations of each moment's classes."""
    noises = np.zeros(len(moments.names)) if moments.noise is None else moments.noise
    classes = np.empty(moments.values.shape, dtype=np.intp)
    labels = np.zeros(len(classes), dtype=np.intp)
    losses, by_rule, capped = {}, options.selection == "noise", False
    for j, column in enumerate(moments.values.T):
        seen = ~np.isnan(column)
        threshold = options.xi * noises[j] / seen.mean() if by_rule else -math.inf
        clustering, tried = fewest_groups(
            column[seen],
            threshold,
            max_groups=options.n_groups,
            weights=take(moments.weights, seen),
        )
        losses[f"loss[{moments.names[j]}]"] = tried
        capped |= by_rule and bool(clustering.loss > threshold + _ROUNDING)
        classes[seen, j], classes[~seen, j] = clustering.labels, clustering.n_groups
        codes = labels * (clustering.n_groups + 1) + classes[:, j]
        _, labels = np.unique(codes, return_inverse=True)
    counts = range(1, max(map(len, losses.values())) + 1)
    selection = {"n_groups": np.array(counts)}
    for name, tried in losses.items():
        selection[name] = np.array([tried.get(count, np.nan) for count in counts])
    return labels, Classification(selection, capped, classes)
