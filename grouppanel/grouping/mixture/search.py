"""The best of several starts, for one number of groups or for each of several.

The likelihood has maxima that are no answer. A start in which a group's own variance
falls to its floor is set aside. A group that is empty, or a copy of another, is
dropped, so the fit has fewer groups than it was asked for.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from grouppanel._parallel import make_rng, run_tasks
from grouppanel._typing import FloatArray, IntArray, Progress, Seed
from grouppanel.grouping.likelihood import GroupLikelihood, Stage, Working
from grouppanel.grouping.membership import Logit, Terms
from grouppanel.grouping.mixture.objective import MixtureObjective
from grouppanel.grouping.mixture.record import Mixture
from grouppanel.grouping.objective import Objective, Solution
from grouppanel.grouping.starts import Starts, sample_for_starts
from grouppanel.panel.limits import MAX_COLUMNS, check_size
from grouppanel.panel.weighting import take, weighted

PATIENCE = 2  # further groups tried after the best so far
_STARTS_A_ROUND, _FEWEST_STARTS, _MOST_ROUNDS = 10, 2, 6
_ROWS_FOR_ALL_STARTS = 500_000  # times the groups
_ENOUGH_AT_BEST = 3  # starts, for other seeds to find that maximum too
_JUMPS_A_GROUP = 3
_THOROUGH_START = 30  # dear, so it waits until the cheap ones have failed to agree
_WITHIN_REACH = 20.0  # of the best criterion, which further starts might make up
_SAME_COEFFICIENT = 0.25  # of the least error that it could have
_FEWEST_UNITS = 0.3  # expected in a group
_SAME_LOGLIKE = 0.05  # for every unit, in two groups that are one


class Candidate(NamedTuple):
    """A maximum on all the units, and the search that led to it."""

    objective: MixtureObjective
    solution: Solution
    separating: tuple[str, ...]
    ends: list[Solution]  # of the starts that were not set aside, from the best
    n_starts: int

    @property
    def llf(self) -> float:
        """The log-likelihood, with its constants and without any penalty."""
        penalty = self.objective.penalty(self.solution.working)
        return self.solution.value + penalty + self.objective.likelihood.constant


@dataclass(frozen=True)
class Effort:
    """How hard to search. Without `n_starts`, starts are added until several agree."""

    n_starts: int | None = None
    max_iter: int = 1000


def most_groups(n_effects: int) -> int:
    """Return the most groups whose covariance can be held."""
    return MAX_COLUMNS // max(n_effects, 1)


class Search:
    """Fits one likelihood, with up to `most` groups."""

    def __init__(
        self,
        likelihood: GroupLikelihood,
        terms: Terms,
        most: int,
        effort: Effort,
        *,
        seed: Seed,
        n_jobs: int = 1,
        progress: Progress = False,
    ) -> None:
        remedy = "Ask for fewer, or use coarser periods."
        check_size(
            "Groups of this mixture", most, most_groups(likelihood.n_means), remedy
        )
        self.likelihood, self.terms, self.effort = likelihood, terms, effort
        self.rng, self.n_jobs, self.progress = make_rng(seed), n_jobs, progress
        self.whole = MixtureObjective(
            likelihood, likelihood.order, terms, max_iter=effort.max_iter
        )
        units = sample_for_starts(likelihood, most, self.rng)
        self.sample = replace(self.whole, units=units)
        self.pooled = self.sample.pooled()

    @cached_property
    def starts(self) -> Starts:
        """The maker of starting partitions."""
        hard = Objective(self.likelihood, self.sample.units)
        return Starts(hard, self.pooled, thorough_start=_THOROUGH_START)

    def fit(
        self,
        n_groups: int,
        smaller: Solution | None = None,
        to_beat: tuple[str, float] = ("bic", np.inf),
    ) -> Candidate:
        """Return the best maximum with up to `n_groups` groups.

        Splitting each group of a `smaller` solution gives further starts. No round of
        starts is added while a criterion is far above the value `to_beat`.
        """
        if n_groups == 1:
            start = _copies(self.sample, self.pooled, 1)
            found = Solution(start, np.zeros_like(self.sample.units), np.zeros(1), True)
            return Candidate(*self._finish(found), [found], 1)
        splits = [] if smaller is None else _splits(smaller, n_groups)
        n_rounds, a_round = self._rounds(n_groups, has_splits=bool(splits))
        ends: list[Solution] = []
        n_starts, best, leader = 0, None, None
        for _ in range(n_rounds):
            numbers = range(n_starts, n_starts + a_round)
            ends += self._run([*numbers, *splits], n_groups)
            n_starts, splits = numbers.stop + len(splits), []
            ends.sort(key=lambda end: -end.value)
            if numbers.start and 0 < self.count_at_best(ends) < _ENOUGH_AT_BEST:
                ends[0] = self._after_jumps(ends[0])
            if best is None or ends[0] is not leader:
                best = self._best(ends, n_starts)
                leader = ends[0] if ends else None
            if best is not None and self._is_settled(best, *to_beat):
                break
        best = best or self.fit(n_groups - 1)._replace(ends=[])
        return best._replace(n_starts=n_starts)

    @property
    def _n_sampled_rows(self) -> int:
        return int(self.likelihood.design.unit_nobs[self.sample.units].sum())

    def _rounds(self, n_groups: int, has_splits: bool) -> tuple[int, int]:
        """Return the most rounds of starts, and the fresh starts in each.

        In a large panel the splits of a smaller fit do most of the work.
        """
        if self.effort.n_starts is not None:
            return 1, self.effort.n_starts
        a_round = min(_STARTS_A_ROUND, self.likelihood.default_starts)
        if not has_splits:
            return _MOST_ROUNDS, a_round
        affordable = _ROWS_FOR_ALL_STARTS // (self._n_sampled_rows * n_groups)
        n_rounds = min(max(affordable // a_round, 1), _MOST_ROUNDS)
        return n_rounds, min(max(affordable, _FEWEST_STARTS), a_round)

    def _is_settled(self, best: Candidate, rule: str, to_beat: float) -> bool:
        """Say whether further starts would be wasted."""
        return (
            self.count_at_best(best.ends) >= _ENOUGH_AT_BEST
            or self.criteria(best)[rule] > to_beat + _WITHIN_REACH
            or (rule == "aic3" and self._coefficients_agree(best.ends))
        )

    def _coefficients_agree(self, ends: list[Solution]) -> bool:
        """Say whether the best ends differ only in groups that bear on no coefficient.

        Groups that stand in for a continuum have many such maxima.
        """
        if len(ends) < _ENOUGH_AT_BEST:
            return False
        likelihood, working = self.likelihood, ends[0].working
        noise = working.like(likelihood.typical_changes(working)).common
        least_errors = noise / np.sqrt(self._n_sampled_rows)
        gaps = np.ptp([end.working.common for end in ends[:_ENOUGH_AT_BEST]], axis=0)
        is_small = gaps < _SAME_COEFFICIENT * least_errors
        return bool(is_small[: likelihood.n_common].all())

    def _run(self, starts: list[int | Working], n_groups: int) -> list[Solution]:
        """Return where the starts end, but for those in which a variance vanishes."""
        worthwhile = self.starts.are_worth_threads(len(starts), n_groups)
        ends = run_tasks(
            partial(_run_start, self.sample, self.starts, n_groups),
            starts,
            seed=self.rng,
            n_jobs=self.n_jobs if worthwhile else 1,
            progress=self.progress,
            label=f"{n_groups} groups",
        )
        return [end for end in ends if self._is_sound(end)]

    def _after_jumps(self, end: Solution) -> Solution:
        """Try dropping one group and splitting another.

        With many groups, fresh starts seldom get them all right at once.
        """
        groups = np.arange(end.n_groups)
        if end.n_groups < 4:
            return end
        jumps: list[int | Working] = []
        for dropped in np.repeat(groups, _JUMPS_A_GROUP):
            rest = np.delete(groups, dropped)
            jumps.append(end.working.take(np.append(rest, self.rng.choice(rest))))
        return max([end, *self._run(jumps, end.n_groups)], key=lambda e: e.value)

    def _is_sound(self, end: Solution) -> bool:
        has_collapsed = self.likelihood.is_at_floor(end.working).any()
        return bool(np.isfinite(end.value) and not has_collapsed)

    def _best(self, ends: list[Solution], n_starts: int) -> Candidate | None:
        """Finish the best of the `ends`, removing any that collapse on the way."""
        while ends:
            found = Candidate(*self._finish(ends[0]), ends, n_starts)
            if self._is_sound(found.solution):
                return found
            del ends[0]
        return None

    def count_at_best(self, ends: list[Solution]) -> int:
        """Return how many of the sorted `ends` are at the same maximum as the first."""
        margin = 1e-4 * len(self.sample.units)
        return sum(end.value > ends[0].value - margin for end in ends)

    def _finish(
        self, found: Solution
    ) -> tuple[MixtureObjective, Solution, tuple[str, ...]]:
        """Go on to all the units and to full precision.

        The user's own terms then lose their penalty, unless one separates the groups.
        """
        whole, labels = self.whole, np.zeros_like(self.whole.units)
        found = whole.maximise(found.working, labels, Stage.FINAL)
        while len(kept := self._distinct(found.working)) < found.n_groups:
            found = whole.maximise(found.working.take(kept), labels, Stage.FINAL)
        if self.terms.paths is not None:
            return whole, found, ()
        exact = replace(whole, is_penalised=False)
        if found.n_groups == 1 or len(self.terms.names) == 1:
            return exact, found, ()
        free = exact.maximise(found.working, labels, Stage.FINAL)
        separating = self.terms.separating(free.working.log_shares)
        return (whole, found, separating) if separating else (exact, free, ())

    def _distinct(self, working: Working) -> IntArray:
        """Return the groups that have members, and are no copy of a larger one."""
        sample, units = self.sample, self.sample.units
        if len(working.by_group) == 1:
            return np.zeros(1, dtype=np.intp)
        sizes = self.whole.probabilities(working, self.whole.units).sum(axis=0)
        plain = Working(working.by_group, working.common)
        loglikes = Objective(sample.likelihood, units).log_weights(plain, units).T
        kept: list[int] = []
        for group in np.argsort(-sizes, kind="stable"):
            gaps = np.abs(loglikes[kept] - loglikes[group]).max(axis=1)
            if sizes[group] >= _FEWEST_UNITS and (gaps > _SAME_LOGLIKE).all():
                kept.append(group)
        return np.sort(kept)

    def criteria(self, found: Candidate) -> dict[str, float]:
        """Return a row of the selection table."""
        n_groups, likelihood = found.solution.n_groups, self.likelihood
        n_params = likelihood.count_parameters(n_groups)
        n_params += (n_groups - 1) * len(self.terms.names)
        design = likelihood.design
        bic = (
            n_params * np.log(design.total(design.unit_nobs, of_rows=False))
            - 2 * found.llf
        )
        chances = found.objective.probabilities(
            found.solution.working, likelihood.order
        )
        return {
            "occupied": n_groups,
            "n_params": n_params,
            "llf": found.llf,
            "icl": bic
            - 2
            * weighted(
                np.log(chances.max(axis=1)), take(design.unit_weights, likelihood.order)
            ).sum(),
            "aic3": 3 * n_params - 2 * found.llf,
            "bic": bic,
        }

    def select(self, rule: str, most: int, patience: int) -> tuple[Solution, Mixture]:
        """Return the fit of the number of groups that is best by the `rule`.

        AIC3 (Bozdogan, 1994) is for intervals that cover: too few groups bias the
        coefficients, and BIC takes too few in a small panel. So that rule also keeps
        the change that one more group would make.
        """
        found = [self.fit(1)]
        table, best = {1: self.criteria(found[0])}, 0
        while len(found) < min(most, found[best].solution.n_groups + patience):
            n_groups, lowest = len(found) + 1, table[best + 1][rule]
            found.append(self.fit(n_groups, found[-1].solution, (rule, lowest)))
            row = table[n_groups] = self.criteria(found[-1])
            if row[rule] < lowest - 1e-3:
                best, table[found[-1].solution.n_groups] = n_groups - 1, row
        solution, mixture = self._record(found[best], table)
        gap = None
        if rule == "aic3" and best + 1 < len(found):
            own, larger = (
                self._coefficients(f.solution) for f in found[best : best + 2]
            )
            gap = larger - own
        return solution, replace(mixture, rule=rule, gap_to_next=gap)

    def given(self, n_groups: int) -> tuple[Solution, Mixture]:
        """Return the fit of so many groups, or of as many as the data bear."""
        found = self.fit(n_groups)
        table = {found.solution.n_groups: self.criteria(found)}
        solution, mixture = self._record(found, table)
        return solution, replace(mixture, n_asked=n_groups)

    def _record(
        self, found: Candidate, table: dict[int, dict[str, float]]
    ) -> tuple[Solution, Mixture]:
        """Put the groups in their reported order."""
        likelihood, objective, ends = self.likelihood, found.objective, found.ends
        solution = found.solution.take(likelihood.group_order(found.solution.working))
        units = np.arange(likelihood.design.n_units)
        rows = list(table.values())
        selection = {name: np.array([row[name] for row in rows]) for name in rows[0]}
        n_at_best, rivals = self.count_at_best(ends), None
        if n_at_best < min(_ENOUGH_AT_BEST, len(ends)):
            rivals = np.array([self._coefficients(e) for e in ends[:_ENOUGH_AT_BEST]])
            rivals += self._coefficients(found.solution) - rivals[0]
        logit = Logit(
            names=self.terms.names,
            coefficients=self.terms.coefficients(solution.working.log_shares),
            paths=self.terms.paths,
            is_penalised=objective.is_penalised,
            separating=found.separating,
        )
        return solution, Mixture(
            logit=logit,
            probabilities=objective.probabilities(solution.working, units),
            selection={"n_groups": np.array(list(table))} | selection,
            n_starts=found.n_starts,
            n_starts_at_best=n_at_best,
            n_collapsed=found.n_starts - len(ends),
            rivals=rivals,
            unit_weights=self.terms.weights,
            dispersion=likelihood.dispersion(solution.working),
        )

    def _coefficients(self, found: Solution) -> FloatArray:
        common, means = self.likelihood.coefficients(found.working)
        shares = self.terms.mean(
            self.terms.shares(found.working.log_shares, slice(None))
        )
        return np.append(common, shares @ means)


def _copies(objective: MixtureObjective, pooled: Working, n_groups: int) -> Working:
    """Return copies of the one-group fit, with equal shares."""
    copies = pooled.take(np.zeros(n_groups, dtype=np.intp))
    return copies._replace(log_shares=np.zeros((n_groups, len(objective.terms.names))))


def _splits(smaller: Solution, n_groups: int) -> list[Working]:
    """Return the starts in which one group of a `smaller` solution has a twin."""
    groups = np.arange(smaller.n_groups)
    if smaller.n_groups != n_groups - 1 or n_groups == 2:
        return []
    return [smaller.working.take(np.append(groups, donor)) for donor in groups]


def _run_start(
    objective: MixtureObjective,
    starts: Starts,
    n_groups: int,
    start: int | Working,
    rng: np.random.Generator,
) -> Solution:
    if isinstance(start, int):
        labels = starts.partition(start, n_groups, rng)
        start = _copies(objective, starts.pooled, n_groups)
    else:
        labels = _parted(objective, start, starts.features, rng)
    return objective.maximise(start, labels, Stage.SEARCH, warm_up=True)


def _parted(
    objective: MixtureObjective,
    twins: Working,
    features: FloatArray,
    rng: np.random.Generator,
) -> IntArray:
    """Return the likeliest groups, with the last taking half of its twin's units."""
    labels = objective.probabilities(twins, objective.units)[:, :-1].argmax(axis=1)
    donor = (twins.by_group[:-1] == twins.by_group[-1]).all(axis=1).argmax()
    members = np.flatnonzero(labels == donor)
    if len(members):
        centred = features[members] - features[members].mean(axis=0)
        direction = centred.T @ (centred @ rng.standard_normal(features.shape[1]))
        labels[members[centred @ direction > 0]] = len(twins.by_group) - 1
    return labels
