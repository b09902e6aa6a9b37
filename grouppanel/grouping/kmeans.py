"""Weighted k-means with missing cells, and the search for the number of groups.

`points` is (N, d), or (N,) for one dimension; NaN marks a missing cell. `weights`
holds one positive number per point. To weight a column, scale it.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from grouppanel._errors import PanelDataError
from grouppanel._parallel import check_interrupt, make_rng, run_tasks
from grouppanel._typing import FloatArray, IntArray, Progress, Seed
from grouppanel.grouping import _kmeans
from grouppanel.grouping.labels import group_order, renumber

# Work is counted in cells: points x dimensions x groups.
_CELLS_FOR_ALL_STARTS = 10_000_000
_CELLS_WORTH_A_THREAD = 2_000_000
_CELLS_AT_FULL_PRECISION = 4_000_000
_FEWEST_STARTS, _MOST_STARTS = 4, 40
_SAMPLE_SIZE, _SAMPLE_PER_GROUP = 6_000, 25
_SAME_LOSS = 1e-6  # a start within this share of the lowest loss has reached it

_Outcome = tuple[float, FloatArray, IntArray]  # a start's loss, centres and labels


@dataclass(frozen=True)
class Clustering:
    """A partition into groups that are ordered by their centres' first column."""

    labels: IntArray
    centers: FloatArray  # (K, d); NaN where no member has the cell
    loss: float  # the weighted mean squared distance to the centre
    n_starts: int = 1  # an exact solution counts as one
    n_starts_at_best: int = 1

    @property
    def n_groups(self) -> int:
        """The number of groups, none of them empty."""
        return len(self.centers)


def kmeans(
    points: FloatArray,
    n_groups: int,
    *,
    weights: FloatArray | None = None,
    n_starts: int | None = None,
    seed: Seed = 0,
    n_jobs: int = 1,
    progress: Progress = False,
) -> Clustering:
    """Return the best partition found: the best there is, in one dimension.

    Identical points stay together, so there may be fewer groups than `n_groups`.
    In a large problem the starts run on a sample, and the best go on to all points.
    """
    points, weights = _checked(points, weights)
    if not 1 <= n_groups <= len(points):
        raise PanelDataError(
            f"n_groups={n_groups} must be between 1 and the {len(points)} units."
        )
    if n_groups == 1:
        return summarize(points, np.zeros(len(points), dtype=np.intp), weights)
    if _is_line(points):
        return _cut_line(points, weights, n_groups, -math.inf)[0]

    rng = make_rng(seed)
    centered, spread = _centered(points, weights)
    negligible = 1e-14 * float(spread.mean())
    size = max(_SAMPLE_SIZE, _SAMPLE_PER_GROUP * n_groups)
    sampled = len(points) > 2 * size
    everything = (centered, weights)
    sample = _sample(centered, weights, spread, size, rng) if sampled else everything

    cells = sample[0].size * n_groups
    if n_starts is None:
        n_starts = min(
            max(_CELLS_FOR_ALL_STARTS // cells, _FEWEST_STARTS), _MOST_STARTS
        )
    uniforms = np.array(run_tasks(_uniforms, [n_groups] * n_starts, seed=rng, n_jobs=1))
    # Small starts share one call, in which other threads need not wait for Python.
    is_small = cells * n_starts <= _CELLS_WORTH_A_THREAD
    runs = run_tasks(
        partial(_starts, *sample, negligible),
        uniforms[None] if is_small else uniforms[:, None],
        seed=0,
        n_jobs=n_jobs,
        progress=progress,
        label="k-means starts",
    )
    found = [outcome for run in runs for outcome in run]
    found.sort(key=lambda outcome: outcome[0])
    reached = found[0][0] * (1 + _SAME_LOSS) + negligible
    n_at_best = sum(loss <= reached for loss, _, _ in found)
    if sampled:
        finalists = 2 if points.size * n_groups < 4 * _CELLS_AT_FULL_PRECISION else 1
        runs = run_tasks(
            partial(_descend, *everything, negligible),
            [centers[None] for _, centers, _ in found[:finalists]],
            seed=rng,
            n_jobs=n_jobs,
        )
        found = [outcome for (outcome,) in runs]
    best = summarize(points, min(found, key=lambda outcome: outcome[0])[2], weights)
    return replace(best, n_starts=n_starts, n_starts_at_best=n_at_best)


def fewest_groups(
    points: FloatArray,
    threshold: float,
    *,
    max_groups: int,
    weights: FloatArray | None = None,
    n_starts: int | None = None,
    seed: Seed = 0,
    n_jobs: int = 1,
    progress: Progress = False,
) -> tuple[Clustering, dict[int, float]]:
    """Return the fewest groups with a loss of at most `threshold`, and the losses seen.

    This is rule (12) of Bonhomme, Lamadon and Manresa (2017). If `max_groups` groups
    miss the threshold, that partition is returned. With an int `seed` the partition
    is the one that `kmeans` gives for the same number of groups.
    """
    points, weights = _checked(points, weights)
    max_groups = min(max_groups, len(points))
    if _is_line(points):
        return _cut_line(points, weights, max_groups, threshold)

    losses: dict[int, float] = {}
    too_few, enough, candidate = 0, max_groups + 1, 1
    while True:
        clustering = kmeans(
            points,
            candidate,
            weights=weights,
            n_starts=n_starts,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        losses[candidate] = clustering.loss
        exhausted = clustering.n_groups < candidate or candidate == max_groups
        if clustering.loss <= threshold or exhausted:
            enough, chosen = candidate, clustering
        else:
            too_few = candidate
        if enough == too_few + 1 or losses.get(max_groups, 0.0) > threshold:
            return chosen, dict(sorted(losses.items()))
        candidate = _next_candidate(losses, threshold, too_few, enough)


def _next_candidate(
    losses: dict[int, float], threshold: float, too_few: int, enough: int
) -> int:
    """Guess where the loss crosses the threshold: it falls like a power of K."""
    bracketed = enough in losses
    other = enough if bracketed else max((k for k in losses if k < too_few), default=0)
    guess = (too_few + enough) / 2 if bracketed else 4.0 * too_few
    # Interpolation can creep along a kinked curve; halving now and then bounds that.
    halve = bracketed and len(losses) > 6 and len(losses) % 2 == 1
    if other and not halve and min(losses[other], threshold) > 0:
        power = math.log(losses[too_few] / losses[other]) / math.log(other / too_few)
        if power > 0:
            growth = math.log(losses[too_few] / threshold) / power
            guess = too_few * math.exp(min(growth, math.log(8.0)))
    return min(max(math.ceil(guess), too_few + 1), enough - 1)


def summarize(
    points: FloatArray, labels: IntArray, weights: FloatArray | None = None
) -> Clustering:
    """Return the centres and loss of a given partition, with its labels ordered."""
    points, weights = _checked(points, weights)
    labels = renumber(labels)
    centers, gaps = np.zeros((labels.max() + 1, points.shape[1])), np.empty(len(points))
    _kmeans.group_means(points, weights, labels, centers, gaps)
    loss = float((gaps * weights).sum() / weights.sum())
    order = group_order(centers[:, 0])
    return Clustering(np.argsort(order)[labels], centers[order], loss)


def _checked(
    points: FloatArray, weights: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    points = np.ascontiguousarray(points, dtype=float).reshape(len(points), -1)
    if weights is None:
        weights = np.ones(len(points))
    weights = np.ascontiguousarray(weights, dtype=float)
    if np.isinf(points).any() or not np.all((weights > 0) & (weights < np.inf)):
        raise PanelDataError("k-means needs finite points and positive weights.")
    return points, weights


def _centered(points: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return the points about their mean, and each one's part in the total loss."""
    center, spread = np.zeros((1, points.shape[1])), np.empty(len(points))
    _kmeans.group_means(points, weights, np.zeros(len(points), np.intp), center, spread)
    if np.nansum(center**2) > 1e-6 * spread.mean():  # otherwise, spare the copy
        points = points - center
    return points, spread * weights


def _sample(
    points: FloatArray,
    weights: FloatArray,
    spread: FloatArray,
    size: int,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """Draw about `size` points, favouring outliers and weighting to undo that."""
    chance = weights / weights.sum()
    if spread.any():
        chance = (chance + spread / spread.sum()) / 2
    chance = np.minimum(size * chance, 1.0)
    kept = rng.random(len(points)) < chance
    return points[kept], weights[kept] / chance[kept]


def _uniforms(n_groups: int, rng: np.random.Generator) -> FloatArray:
    """Return the draws of one start: a few trials for each centre."""
    return rng.random((n_groups, 2 + int(math.log(n_groups))))


def _starts(
    points: FloatArray,
    weights: FloatArray,
    negligible: float,
    uniforms: FloatArray,
    rng: np.random.Generator,
) -> list[_Outcome]:
    """Descend from the starts that (S, K, trials) `uniforms` choose."""
    centers = np.empty((len(uniforms), points.shape[1], uniforms.shape[1]))
    _kmeans.seed_centers(points, weights, uniforms, centers)
    return _descend(points, weights, negligible, centers, rng)


def _descend(
    points: FloatArray,
    weights: FloatArray,
    negligible: float,
    centers: FloatArray,
    _rng: np.random.Generator,
) -> list[_Outcome]:
    """Descend from each of some (S, d, K) starts."""
    centers, losses = centers.copy(), np.empty(len(centers))
    labels = np.empty((len(centers), len(points)), dtype=np.intp)
    effort = points.size * centers.shape[2] / _CELLS_AT_FULL_PRECISION
    tolerance = min(2e-6 * max(effort, 1.0) ** 2, 2e-4)
    _kmeans.descend(points, weights, centers, labels, losses, tolerance, negligible)
    return list(zip(losses.tolist(), centers, labels, strict=True))


def _is_line(points: FloatArray) -> bool:
    return points.shape[1] == 1 and not np.isnan(points).any()


def _cut_line(
    points: FloatArray, weights: FloatArray, max_groups: int, threshold: float
) -> tuple[Clustering, dict[int, float]]:
    """Solve one-dimensional k-means exactly, adding groups down to `threshold`."""
    centered = points[:, 0] - np.average(points[:, 0], weights=weights)
    # Means of the same numbers in another order differ in their last bits.
    grid = 2.0 ** (np.frexp(np.abs(centered).max())[1] - 40)
    values, position = np.unique(np.round(centered / grid) * grid, return_inverse=True)
    shares = np.bincount(position, weights) / weights.sum()
    mass = np.concatenate([[0.0], np.cumsum(shares)])
    sums = np.concatenate([[0.0], np.cumsum(shares * values)])
    n, total = len(values), float(shares @ values**2)

    explained = np.concatenate([[0.0], sums[1:] ** 2 / mass[1:]])
    splits = np.zeros(n + 1, dtype=np.intp)
    losses, history = {1: total}, []
    for k in range(2, min(max_groups, n) + 1):
        if losses[k - 1] <= threshold:
            break
        check_interrupt()
        _kmeans.add_interval(mass, sums, explained.copy(), explained, splits, k)
        losses[k] = max(total - float(explained[n]), 0.0) if k < n else 0.0
        # The splits never fall, so two bits each store them: memory stays O(n).
        marks = np.zeros(2 * n + 1, dtype=bool)
        marks[splits[k:] + np.arange(k, n + 1)] = True
        history.append((k, np.packbits(marks)))

    opens_group, end = np.zeros(n, dtype=np.intp), n
    for k, packed in reversed(history):
        end = int(np.flatnonzero(np.unpackbits(packed))[end - k]) - end
        opens_group[end] = 1
    return summarize(points, np.cumsum(opens_group)[position], weights), losses
