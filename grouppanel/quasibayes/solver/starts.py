"""Starting values for the chains, and the learning rate to start the search from."""

from dataclasses import replace

import numpy as np

from grouppanel._typing import FloatArray
from grouppanel.grouping.kmeans import kmeans
from grouppanel.quasibayes.solver.chains import Chain, Sampler, Start
from grouppanel.quasibayes.solver.losses import QuadraticLoss, State

_ROUNDS, _SWEEPS_A_ROUND = 6, 10
_CANDIDATES, _TRIAL_SWEEPS = 8, 20


def find_starts(
    sampler: Sampler, n_chains: int, rng: np.random.Generator
) -> tuple[list[Start], float]:
    """Return a start for each chain, and a rate; approximate the loss about a good fit.

    With an unknown number of groups the chains start from the fewest to the most, so
    that R-hat shows whether they come to agree.
    """
    partitions, dim = sampler.partitions, sampler.coordinates.dim
    p, rate = len(sampler.coordinates.shift) - dim, 0.5
    pooled = Start(np.zeros((1, dim)), np.zeros(p), np.ones(1))
    if not isinstance(sampler.loss, QuadraticLoss):
        free = replace(partitions, n_known=0, known=np.full(sampler.n_units, -1))
        one_group = replace(sampler, partitions=free).with_groups(1)
        pooled, rate = _refine(one_group, pooled, rate, rng)
    estimates = pooled.effects + sampler.loss.products.unit_estimates()

    def cluster(n_groups: int, n_starts: int) -> Start:
        centres = _centres(sampler, estimates, n_groups, n_starts, rng)
        return Start(centres, pooled.common, np.ones(n_groups))

    most, fewest = partitions.max_groups, max(partitions.n_known, 1)
    best, rate = _refine(sampler.with_groups(most), cluster(most, 4), rate, rng)
    if partitions.log_v is not None:
        counts = np.linspace(most, fewest, n_chains).round()
        return [best, *(cluster(int(n), 4) for n in counts[1:])], rate
    others = [cluster(most, 1) for _ in range(_CANDIDATES - 1 if most > fewest else 0)]
    good = _screen(sampler, [best, *others], rate, rng)
    return [good[chain % len(good)] for chain in range(n_chains)], rate


def approximate_at(
    sampler: Sampler, start: Start, rate: float, rng: np.random.Generator
) -> None:
    """Approximate the loss about a start, unless it is quadratic already."""
    if not isinstance(sampler.loss, QuadraticLoss):
        labels = Chain(
            sampler.with_groups(len(start.shares)), start, rate, rng
        ).labels()
        sampler.loss.approximate(State(start.effects, start.common, labels))


def _refine(
    sampler: Sampler, start: Start, rate: float, rng: np.random.Generator
) -> tuple[Start, float]:
    """Take turns to sweep, and to renew the rate and the loss's approximation."""
    for _ in range(_ROUNDS):
        chain = Chain(sampler, start, rate, rng)
        last = chain.burn(_SWEEPS_A_ROUND)
        start = Start.at(last, 0)
        state = State(start.effects, start.common, chain.labels(), last.losses[0])
        rate = sampler.loss.approximate(state)
    return start, rate


def _screen(
    sampler: Sampler, candidates: list[Start], rate: float, rng: np.random.Generator
) -> list[Start]:
    """Run each candidate briefly; drop those stuck at a clearly greater loss."""
    trials = []
    for start in candidates:
        chain = Chain(sampler, start, rate, rng)
        chain.burn(_TRIAL_SWEEPS)
        trials.append(chain.sample(_TRIAL_SWEEPS))
    trials.sort(key=lambda draws: draws.losses.mean())
    limit = trials[0].losses.mean() + 2 * trials[0].losses.std() + 2 / rate
    return [Start.at(draws, -1) for draws in trials if not draws.losses.mean() > limit]


def _centres(
    sampler: Sampler,
    estimates: FloatArray,
    n_groups: int,
    n_starts: int,
    rng: np.random.Generator,
) -> FloatArray:
    """Cluster the units' own estimates; groups with known members come first."""
    spread, partitions = sampler.coordinates.spread, sampler.partitions
    points = estimates / spread
    found = kmeans(points, min(n_groups, len(points)), n_starts=n_starts, seed=rng)
    centres = np.resize(found.centers, (n_groups, len(spread)))
    for group in range(partitions.n_known):
        members = points[partitions.known == group]
        if len(members):  # a resample may have none
            known = members.mean(axis=0)
            nearest = group + ((centres[group:] - known) ** 2).sum(axis=1).argmin()
            centres[nearest], centres[group] = centres[group], known
    return centres * spread
