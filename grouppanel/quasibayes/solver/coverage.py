"""How well the intervals cover at one learning rate, by the bootstrap.

Each resample of units, or of clusters, gives an interval for each component of the
target, which should hold the average of the resamples' estimates.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._parallel import run_tasks
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.families.adaptor import UserFamily
from grouppanel.families.family import Family
from grouppanel.inference.clusters import Clusters
from grouppanel.panel.design import Design
from grouppanel.panel.weighting import take
from grouppanel.quasibayes.options import Options
from grouppanel.quasibayes.record import Draws
from grouppanel.quasibayes.solver.chains import Chain, Sampler, Start
from grouppanel.quasibayes.solver.targets import DrawFunction

_RESAMPLES_A_TASK = 10
_SHORTENING, _FEWEST_DRAWS, _FEWEST_BURN = 3, 200, 50  # of a resample's chain
# With an unknown number of groups, a number is judged in the resamples that have it in
# this share of their draws, provided that they are this share of the resamples.
_SHARE_OF_DRAWS, _SHARE_OF_RESAMPLES = 0.2, 0.25


@dataclass(frozen=True)
class Bootstrap:
    """How to judge a rate."""

    target: str | DrawFunction
    level: float
    n_boot: int
    burn: int
    draws: int
    thin: int
    judged: list[int]  # which of the common coefficients and then the average effects
    unit_values: FloatArray  # (units, m) to be averaged over each resample
    clusters: Clusters

    @classmethod
    def of(
        cls, design: Design, family: Family, options: Options, unit_values: FloatArray
    ) -> Self:
        """Judge `params`, less any effects that a `Likelihood` names for itself.

        The design holds the units that are resampled.
        """
        common, effects = family.common_names(design), family.effect_names(design)
        if isinstance(family, UserFamily):
            family = family.without_own_effects(design)
        judged = family.reported_names(design)
        target = options.target
        return cls(
            target=DrawFunction(target, "target=", design)
            if callable(target)
            else target,
            level=options.level,
            n_boot=options.n_boot,
            burn=max(options.burn // _SHORTENING, _FEWEST_BURN),
            draws=max(options.draws // _SHORTENING, _FEWEST_DRAWS),
            thin=options.thin or 1,
            judged=[(common + effects).index(name) for name in judged or effects],
            unit_values=unit_values,
            clusters=Clusters.of(design),
        )

    def draw(self, rng: np.random.Generator) -> IntArray:
        """Return the units of a resample."""
        if self.clusters.columns:
            return self.clusters.draw(rng)
        return rng.integers(self.clusters.n_units, size=self.clusters.n_units)


class _Interval(NamedTuple):
    """One resample's lower limits, medians and upper limits, along the first axis."""

    limits: FloatArray
    centre: Draws | None = None  # for groups: their mean, to match the resamples by


class Resamples(NamedTuple):
    """A row for each resample. The coefficients are the common and the average ones."""

    means: FloatArray  # of the coefficients
    half_gaps: FloatArray  # between those of a chain's two halves: Monte Carlo error
    unit_means: FloatArray  # of `Bootstrap.unit_values`

    @classmethod
    def join(cls, parts: Sequence["Resamples"]) -> "Resamples":
        """Return the rows of all the `parts`."""
        return cls(*map(np.vstack, zip(*parts, strict=True)))


class _Summary(NamedTuple):
    """What one resample's chain gives."""

    target: dict[int, _Interval]  # by the target's size
    params: FloatArray  # their limits
    row: Resamples
    logit: _Interval | None  # of each group's coefficients less their mean


@dataclass(frozen=True)
class Stretches:
    """The factors by which intervals must widen to cover: (resamples, components).

    `target` has an array for each number of groups that is judged.
    """

    target: list[FloatArray]
    params: FloatArray
    resamples: Resamples
    logit: FloatArray | None = None  # of the membership terms

    @property
    def coverage(self) -> float:
        """The target's."""
        return min((each <= 1).mean() for each in self.target)

    @property
    def params_coverage(self) -> float:
        """The lowest among `params`."""
        return (self.params <= 1).mean(axis=0).min()

    def widening(self, level: float) -> tuple[float, FloatArray]:
        """Return the factors that give this coverage: the target's, and params'."""
        needed = partial(np.quantile, q=level, method="higher")
        for_params = np.maximum(needed(self.params, axis=0), 1.0)
        return float(max(map(needed, self.target))), for_params

    def logit_widening(self, level: float) -> float:
        """Return the factor that gives the membership terms this coverage."""
        if self.logit is None or not self.logit.size:
            return 1.0
        return max(float(np.quantile(self.logit, level, method="higher")), 1.0)

    def widened(self, factor: float, for_params: FloatArray) -> "Stretches":
        """Return what is left to stretch after widening."""
        target = [each / factor for each in self.target]
        return replace(self, target=target, params=self.params / for_params)


def bootstrap_stretches(
    sampler: Sampler,
    whole: Draws,
    rate: float,
    bootstrap: Bootstrap,
    run: Run,
    label: str,
) -> Stretches:
    """Run a chain on each resample, from one of the `whole` sample's draws."""
    n_boot, size = bootstrap.n_boot, _RESAMPLES_A_TASK
    starts = [Start.at(whole, len(whole) // n_boot * b) for b in range(n_boot)]
    tasks = [starts[first : first + size] for first in range(0, n_boot, size)]
    resample = partial(_resample, sampler, rate, bootstrap)
    outcomes = run_tasks(resample, tasks, label=label, **vars(run))
    summaries = [summary for outcome in outcomes for summary in outcome]

    by_size = defaultdict(list)
    for summary in summaries:
        for size, interval in summary.target.items():
            by_size[size].append(interval)
    fewest = min(_SHARE_OF_RESAMPLES * n_boot, max(map(len, by_size.values())))
    judged = [size for size, intervals in by_size.items() if len(intervals) >= fewest]
    if bootstrap.target == "groups":
        # Copies of a unit look like a group, so resamples visit numbers of groups that
        # the whole sample does not. No interval for those is ever reported.
        shares = [(whole.n_groups == size).mean() for size in judged]
        least = min(_SHARE_OF_DRAWS, max(shares))
        judged = [n for n, share in zip(judged, shares, strict=True) if share >= least]
    target = [_stretches(_varying(_matched(sampler, by_size[size]))) for size in judged]
    params = _stretches(np.array([summary.params for summary in summaries]))
    logits = [each.logit for each in summaries if each.logit is not None]
    logit = _stretches(_matched(sampler, logits)) if logits else None
    rows = Resamples.join([each.row for each in summaries])
    return Stretches(target, params, rows, logit)


def _resample(
    sampler: Sampler,
    rate: float,
    bootstrap: Bootstrap,
    starts: list[Start],
    rng: np.random.Generator,
) -> list[_Summary]:
    summaries = []
    for start, stream in zip(starts, rng.spawn(len(starts)), strict=True):
        units = bootstrap.draw(stream)
        chain = Chain(sampler, start, rate, stream, bootstrap.thin, units)
        chain.burn(bootstrap.burn)
        summaries.append(_summarise(sampler, chain, bootstrap, units))
    return summaries


def _summarise(
    sampler: Sampler, chain: Chain, bootstrap: Bootstrap, units: IntArray
) -> _Summary:
    coordinates, target, level = sampler.coordinates, bootstrap.target, bootstrap.level
    if isinstance(target, DrawFunction):
        labels = np.empty((bootstrap.draws, len(units)), dtype=np.uint8)
        draws = chain.sample(bootstrap.draws, labels)
    else:
        draws = chain.sample(bootstrap.draws)
    average = coordinates.average_effects(draws)
    coefficients = np.hstack([coordinates.common(draws.common), average])
    params = _limits(coefficients[:, bootstrap.judged], level)

    intervals = {}
    if isinstance(target, DrawFunction):
        values = target.over(coordinates.in_users_units(draws), labels)
        if not all(map(len, values)) or not np.isfinite(np.concatenate(values)).all():
            raise PanelDataError("target= must return finite numbers at each draw.")
        for size in _frequent(np.array([len(value) for value in values])):
            some_values = np.array([value for value in values if len(value) == size])
            intervals[size] = _Interval(_limits(some_values, level))
    elif target == "groups":
        for size in _frequent(draws.n_groups):
            some = draws.with_groups(size)
            some = some.reordered(sampler.matching_order(some, some.best_effects()))
            limits = _limits(coordinates.effects(some.effects, some.common), level)
            intervals[size] = _Interval(limits, _mean(some))
    else:
        intervals[0] = _Interval(params)
    early, late = (half.mean(axis=0) for half in np.array_split(coefficients, 2))
    weights = take(sampler.partitions.unit_weights, units)
    unit_means = np.average(bootstrap.unit_values[units], 0, weights)
    row = Resamples((early + late) / 2, (early - late) / 2, unit_means)
    return _Summary(intervals, params, row, _logit_interval(sampler, draws, level))


def _logit_interval(sampler: Sampler, draws: Draws, level: float) -> _Interval | None:
    if not draws.has_logit or sampler.partitions.max_groups == 1:
        return None
    draws = draws.reordered(sampler.matching_order(draws, draws.best_effects()))
    assert draws.logit is not None
    gaps = draws.logit - draws.logit.mean(axis=1, keepdims=True)
    return _Interval(_limits(gaps, level), _mean(draws))


def _frequent(sizes: np.ndarray) -> list[int]:
    """Return the sizes that enough of the draws have, or else the most frequent."""
    counts = np.bincount(sizes)
    fewest = min(_SHARE_OF_DRAWS * len(sizes), counts.max())
    return np.flatnonzero(counts >= fewest).tolist()


def _mean(draws: Draws) -> Draws:
    """Return one draw with the average effects and sizes."""
    weights = np.full((1, len(draws)), 1 / len(draws))
    flat = weights @ draws.effects.reshape(len(draws), -1)
    effects = flat.reshape(1, *draws.effects.shape[1:])
    return replace(draws[:1], effects=effects, sizes=weights @ draws.sizes)


def _limits(values: FloatArray, level: float) -> FloatArray:
    """Return three quantiles along the first axis, at a tenth of np.quantile's cost."""
    last = len(values) - 1
    tail = int((1 - level) / 2 * last)
    ordered = np.sort(values.reshape(last + 1, -1).T.copy())
    return ordered[:, [tail, last // 2, last - tail]].T.reshape(3, *values.shape[1:])


def _matched(sampler: Sampler, intervals: list[_Interval]) -> FloatArray:
    """Stack the resamples' limits, with their groups in one order."""
    limits = np.array([interval.limits for interval in intervals])
    if intervals[0].centre is None:
        return limits
    centres = Draws.join([i.centre for i in intervals if i.centre is not None])
    pivot = centres.effects[centres.sizes.min(axis=1).argmax()]
    for _ in range(3):
        order = sampler.matching_order(centres, pivot)
        pivot = np.median(centres.reordered(order).effects, axis=0)
    limits = np.take_along_axis(limits, order[:, None, :, None], axis=2)
    return limits.reshape(len(limits), 3, -1)


def _varying(limits: FloatArray) -> FloatArray:
    """Leave out constant components, which would cover for nothing."""
    varies = np.ptp(limits, axis=(0, 1)) > 0
    return limits[:, :, varies] if varies.any() else limits


def _stretches(limits: FloatArray) -> FloatArray:
    """Return how far each interval must stretch to the mean of the medians.

    `limits` is (n_resamples, 3, n_components).
    """
    low, median, high = limits.transpose(1, 0, 2)
    gap = (median - median[0]).mean(axis=0) - (median - median[0])
    half_width = np.where(gap > 0, high - median, median - low)
    with np.errstate(divide="ignore"):
        return np.abs(gap) / np.where(gap == 0, 1.0, half_width)
