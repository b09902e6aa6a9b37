"""The best of several starts, for a given number of groups.

In a large panel the starts run on a sample of the units, and only the best of them goes
on to all the units, so the cost of the search does not grow with the panel.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from grouppanel._parallel import make_rng, run_tasks
from grouppanel._typing import IntArray
from grouppanel.base.options import Run
from grouppanel.gre.options import Options
from grouppanel.gre.record import Hyperprior
from grouppanel.gre.solver.eamp import Objective
from grouppanel.gre.solver.likelihood import IntegratedLikelihood
from grouppanel.gre.solver.priors import NormalLayout
from grouppanel.grouping.likelihood import Stage, Working
from grouppanel.grouping.objective import Solution
from grouppanel.grouping.starts import Starts, sample_for_starts

_UNITS_FOR_ALL_STARTS = 2_000
_MOST_REFILLS = 8
# The hyperprior is worth this share of a unit for a group's mean, and centres a group's
# variances on this share of those of the one-group fit.
_MEAN_WEIGHT = 0.05
_VARIANCE_SHARE = 0.1


class Search:
    """Fits one likelihood, with up to `most_groups` groups."""

    def __init__(
        self,
        likelihood: IntegratedLikelihood,
        options: Options,
        run: Run,
        most_groups: int,
    ) -> None:
        self.likelihood, self.run, self.rng = likelihood, run, make_rng(run.seed)
        n_units, n_starts = len(likelihood.order), likelihood.default_starts
        if n_units > _UNITS_FOR_ALL_STARTS:
            n_starts //= 2
        self.ends: dict[int, list[Solution]] = {}  # of the starts, by number of groups
        self.n_starts = options.n_starts or n_starts
        units = sample_for_starts(likelihood, most_groups, self.rng)
        self.is_sampled = len(units) < n_units
        sample = Objective(likelihood, units, max_iter=options.max_iter)
        self.pooled = sample.pooled()
        self.sample = replace(sample, hyperprior=self._hyperprior(options))
        self.whole = replace(self.sample, units=likelihood.order)

    def _hyperprior(self, options: Options) -> Hyperprior | None:
        """Return a weak hyperprior on the scale of the one-group fit, if one is due."""
        if options.concentration is None:
            return None
        layout, design = self.likelihood.layout, self.likelihood.design
        assert isinstance(layout, NormalLayout)
        sampling = self.likelihood.noise * design.n_units / design.nobs
        variances = (layout.factors(self.pooled.by_group)[0] ** 2).sum(axis=1)
        return Hyperprior(
            centre=layout.means(self.pooled.by_group)[0],
            cov=np.diag(_VARIANCE_SHARE * (variances + sampling)),
            mean_weight=_MEAN_WEIGHT,
            df=max(layout.block_sizes) + 1.0,
            concentration=options.concentration,
            stick_breaking=options.n_groups == "dp",
        )

    @cached_property
    def starts(self) -> Starts:
        """The maker of starting partitions."""
        sample = replace(self.sample, hyperprior=None)
        # Without a spread, grouped fixed effects are the estimator itself.
        return Starts(sample, self.pooled, None if self.likelihood.has_spread else 0)

    def explore(
        self, n_groups: int, smaller: Solution | None = None
    ) -> tuple[Solution, int]:
        """Return the best solution on the sample, and how many starts came close.

        Splitting a `smaller` solution is one more start.
        """
        units = self.sample.units
        if n_groups == 1:
            labels = np.zeros_like(units)
            start = _copies(self.sample, self.pooled, labels, 1)
            return Solution(start, labels, np.array([-np.inf]), False), 1
        worthwhile = self.starts.are_worth_threads(self.n_starts, n_groups)
        split = [] if smaller is None or smaller.n_groups == 1 else [smaller]
        found = run_tasks(
            partial(_run_start, self.sample, self.starts, n_groups),
            [*range(self.n_starts), *split],
            seed=self.rng,
            n_jobs=self.run.n_jobs if worthwhile else 1,
            progress=self.run.progress,
            label=f"{n_groups} groups",
        )
        self.ends[n_groups] = found
        values = np.array([solution.value for solution in found])
        # Rounding must not decide between starts that found the same maximum.
        best = np.argmax(values >= values.max() - 1e-9 * abs(values.max()))
        is_close = values[: self.n_starts] > values.max() - 1e-4 * len(units)
        return found[best], int(is_close.sum())

    def finish(self, found: Solution, max_iter: int | None = None) -> Solution:
        """Take a solution on to all the units and to full precision."""
        whole, start = self.whole, found.working
        if max_iter is not None:
            whole = replace(whole, max_iter=min(max_iter, whole.max_iter))
        was_rough = self.likelihood.n_points > 1
        if len(found.labels) < len(whole.units):
            if was_rough:
                start = self.sample.maximise(start, found.labels, Stage.FINAL).working
            growth = np.log(len(whole.units) / len(found.labels))
            start = start._replace(log_shares=start.log_shares + growth)
            found = whole.maximise(start, np.zeros_like(whole.units), Stage.FINAL)
        elif was_rough:  # the traces are of different objectives
            found = whole.maximise(start, found.labels, Stage.FINAL)
        else:
            found = whole.resume(found, Stage.FINAL)
        found = _without_empty_groups(whole, found, Stage.FINAL, self.rng)
        return self._round_to_zero(found)

    def fit_known(self, labels: IntArray) -> Solution:
        """Return the solution with each unit's group as given."""
        labels = labels[self.whole.units]
        start = _copies(self.whole, self.pooled, labels, int(labels.max()) + 1)
        found = self.whole.maximise(start, labels, Stage.FINAL, known=True)
        return self._round_to_zero(found)

    def _round_to_zero(self, found: Solution) -> Solution:
        if self.whole.hyperprior is None:
            self.likelihood.round_to_zero(found.working)
        return found


def _copies(
    objective: Objective, pooled: Working, labels: IntArray, n_groups: int
) -> Working:
    """Return copies of the one-group fit, with at least the hyperprior's variances."""
    by_group, common, _ = start = pooled.take(np.zeros(n_groups, dtype=np.intp))
    if objective.hyperprior is None:
        return start
    layout, variances = objective.likelihood.layout, np.diag(objective.hyperprior.cov)
    assert isinstance(layout, NormalLayout)
    slots, floors = layout.diagonal_slots, np.sqrt(variances)
    if layout.steps is not None:
        slots, floors = np.array([layout.n_means]), variances[:1]
    by_group[:, slots] = np.maximum(by_group[:, slots], floors)
    counts = np.bincount(labels, minlength=n_groups) + 0.1
    return Working(by_group, common, np.log(counts))


def _run_start(
    objective: Objective,
    starts: Starts,
    n_groups: int,
    start: int | Solution,
    rng: np.random.Generator,
) -> Solution:
    if isinstance(start, Solution):
        while start.n_groups < n_groups:
            start = _split(objective, start, start.n_groups, rng)
        found = objective.maximise(start.working, start.labels, Stage.SEARCH)
    else:
        labels = starts.partition(start, n_groups, rng)
        working = _copies(objective, starts.pooled, labels, n_groups)
        found = objective.maximise(working, labels, Stage.SEARCH, warm_up=True)
    return _without_empty_groups(objective, found, Stage.SEARCH, rng)


def _split(
    objective: Objective, found: Solution, empty: int, rng: np.random.Generator
) -> Solution:
    """Make an empty or new group a near copy of a large one, to win half its units."""
    chances = (found.sizes - 0.999).clip(0) ** 2
    donor = rng.choice(len(chances), p=chances / chances.sum())
    groups = np.arange(max(len(chances), empty + 1))
    groups[empty] = donor
    working = found.working.take(groups)
    share = 1e-3 if objective.hyperprior is None else 0.1
    jitter = rng.standard_normal(working.by_group.shape[1])
    working.by_group[empty] += share * objective.likelihood.noise**0.5 * jitter
    if objective.hyperprior is not None:
        working.log_shares[[donor, empty]] -= np.log(2)
    return replace(found, working=working)


def _without_empty_groups(
    objective: Objective, found: Solution, stage: Stage, rng: np.random.Generator
) -> Solution:
    """Drop the groups that have no members; under EAMP, try to refill them first."""
    if objective.hyperprior is not None:
        while not (held := (found.sizes > 0) | (found.working.log_shares > 0)).all():
            found = objective.resume(found.take(np.flatnonzero(held)), stage)
        return found
    for _ in range(_MOST_REFILLS):
        if found.sizes.all():
            return found
        for empty in np.flatnonzero(found.sizes == 0):
            found = _split(objective, found, int(empty), rng)
        found = objective.resume(found, stage)
    return found.take(np.flatnonzero(found.sizes))
