"""Classification by the model itself: iteration, and the joint estimator's search.

This serves any `SecondStep`. Least squares has a faster search in `grouping.partition`.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from grouppanel._parallel import run_tasks
from grouppanel._typing import FloatArray, IntArray
from grouppanel.base.options import Run
from grouppanel.gfe.solver.step import SecondStep, Solution
from grouppanel.grouping.kmeans import kmeans
from grouppanel.grouping.labels import renumber

# Work is counted in rows; a fit has a fixed cost as well.
_ROWS_FOR_ALL_STARTS, _ROWS_OF_OVERHEAD = 400_000, 3_000
_FEWEST_STARTS, _MOST_STARTS = 3, 10
_MAX_STEPS = 100
_MOVES_TO_TRY_ALL, _MOVES_TO_TRY = 60, 8


def likeliest_groups(step: SecondStep, fit: Solution) -> tuple[IntArray, FloatArray]:
    """Return each unit's likeliest group, staying in a tie, and what it gains there."""
    best, highest = fit.labels.copy(), np.full(len(fit.labels), -np.inf)
    current = highest.copy()
    for group, loglikes in enumerate(step.unit_loglikes(fit)):
        inside = fit.labels == group
        np.copyto(current, loglikes, where=inside)
        best[(loglikes > highest) | (inside & (loglikes == highest))] = group
        np.fmax(highest, loglikes, out=highest)
    gains = np.subtract(highest, current, np.zeros(len(best)), where=highest > current)
    return best, gains


def iterate(step: SecondStep, labels: IntArray, times: int) -> tuple[IntArray, int]:
    """Apply (9) and (10) up to `times` times; also return how many changed a group."""
    start = None
    for done in range(times):
        fit = step.maximise(labels, start)
        best, _ = likeliest_groups(step, fit)
        if np.array_equal(best, labels):
            return labels, done
        labels = renumber(best)
        start = fit if labels.max() + 1 == len(fit.effects) else None
    return labels, times


class Search:
    """A variable neighbourhood search, whose random moves follow the `points`."""

    def __init__(self, step: SecondStep, points: FloatArray, n_groups: int) -> None:
        self.step, self.points, self.n_groups = step, np.nan_to_num(points), n_groups
        # In a large panel the last units to move change nothing that matters.
        self.tolerance = 1e-9 if len(points) < 5_000 else 1e-5
        self.tiny = len(points) * (n_groups - 1) <= _MOVES_TO_TRY_ALL
        self.seen: dict[bytes, Solution] = {}

    def best(
        self, guesses: Sequence[IntArray], n_starts: int | None, run: Run
    ) -> tuple[IntArray, int, int]:
        """Return the likeliest labels, the starts that reached them, and all starts.

        The first starts are the `guesses`; the rest classify noisy copies of `points`.
        """
        if self.n_groups == 1:
            return np.zeros(len(self.points), dtype=np.intp), 1, 1
        rows_each = self.step.design.n_rows + _ROWS_OF_OVERHEAD
        affordable = _ROWS_FOR_ALL_STARTS // rows_each
        usual = min(max(affordable // 5, _FEWEST_STARTS), _MOST_STARTS)
        n_starts = n_starts or usual
        start = partial(self._start, min(affordable // usual, 5))
        tasks = [*guesses, *[None] * n_starts][:n_starts]
        label = f"Starts for {self.n_groups} groups"
        fits = run_tasks(start, tasks, label=label, **vars(run))
        best = max(fits, key=lambda fit: fit.loglike)
        return best.labels, sum(not self._beats(best, fit) for fit in fits), n_starts

    def _fit(self, labels: IntArray, start: Solution | None = None) -> Solution:
        """Fit a partition. A tiny panel meets the same ones again, so it keeps them."""
        if not self.tiny:
            return self.step.maximise(labels, start)
        # With no start and in one order, a fit is the same whichever thread makes it.
        canonical = np.unique(labels, return_index=True)[1].argsort().argsort()
        if (key := canonical[labels].tobytes()) not in self.seen:
            self.seen[key] = self.step.maximise(canonical[labels])
        fit = self.seen[key]
        return fit._replace(labels=labels, effects=fit.effects[canonical])

    def _beats(self, fit: Solution, other: Solution) -> bool:
        return fit.loglike - other.loglike > 1e-8 + self.tolerance * abs(fit.loglike)

    def _start(
        self, n_jumps: int, labels: IntArray | None, rng: np.random.Generator
    ) -> Solution:
        if labels is None:
            noise = rng.normal(size=self.points.shape) * self.points.std(axis=0)
            noisy = (self.points + noise * rng.random()) * rng.random(noise.shape[1])
            labels = kmeans(noisy, self.n_groups, n_starts=1, seed=rng).labels
        labels = self._fill_empty(labels, rng.random(len(labels)))
        best = self._local_maximum(self._fit(labels))
        for _ in range(n_jumps):
            fit = self._local_maximum(self._fit(self._jump(best, rng), best))
            best = fit if self._beats(fit, best) else best
        if self.tiny or not n_jumps:
            return best
        return self._relocate(best, _MOVES_TO_TRY)

    def _fill_empty(self, labels: IntArray, gains: FloatArray) -> IntArray:
        """Put into each empty group the unit with the least gain that can be spared."""
        labels, sizes = labels.copy(), np.bincount(labels, minlength=self.n_groups)
        for group in np.flatnonzero(sizes == 0):
            spare = np.flatnonzero(sizes[labels] > 1)
            unit = spare[gains[spare].argmin()]
            sizes[labels[unit]] -= 1
            labels[unit], sizes[group] = group, 1
        return labels

    def _local_maximum(self, fit: Solution) -> Solution:
        """Alternate (9) and (10) until the likelihood stops rising."""
        for _ in range(_MAX_STEPS):
            labels = self._fill_empty(*likeliest_groups(self.step, fit))
            if np.array_equal(labels, fit.labels):
                break
            previous, fit = fit, self._fit(labels, fit)
            if not self._beats(fit, previous):
                fit = max(previous, fit, key=lambda candidate: candidate.loglike)
                break
        return self._relocate(fit, _MOVES_TO_TRY_ALL) if self.tiny else fit

    def _jump(self, fit: Solution, rng: np.random.Generator) -> IntArray:
        """Merge a group into another, and split a third along a random direction."""
        labels = fit.labels.copy()
        freed, host = rng.choice(self.n_groups, 2, replace=False)
        labels[labels == freed] = host
        members = np.flatnonzero(labels == labels[rng.integers(len(labels))])
        position = self.points[members] @ rng.normal(size=self.points.shape[1])
        position += rng.normal(size=len(members)) * position.std() * rng.random()
        labels[members[position > rng.choice(position)]] = freed
        return self._fill_empty(labels, rng.random(len(labels)))

    def _relocate(self, fit: Solution, n_moves: int) -> Solution:
        """Try the closest calls one unit at a time, with every parameter refitted."""
        units = np.arange(len(fit.labels))
        for _ in range(_MAX_STEPS):
            loglikes = np.array(list(self.step.unit_loglikes(fit)))
            losses = loglikes[fit.labels, units] - loglikes
            movable = fit.labels != np.arange(self.n_groups)[:, None]
            groups, movers = np.nonzero(movable)
            before = fit
            for move in np.argsort(losses[movable], kind="stable")[:n_moves]:
                labels = fit.labels.copy()
                if np.count_nonzero(labels == labels[movers[move]]) > 1:
                    labels[movers[move]] = groups[move]
                    trial = self._fit(labels, fit)
                    fit = trial if self._beats(trial, fit) else fit
            if fit is before:
                break
        return fit
