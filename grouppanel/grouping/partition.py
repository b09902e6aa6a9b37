"""Gaussian joint grouped fixed effects: the partition with the least squared error.

The search is the variable neighbourhood search of Bonhomme and Manresa (2015), with
exact single-unit moves. Its effort falls as the panel grows, and in a large panel the
starts run on a sample of the units, from which the best goes on to all of them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from grouppanel._parallel import make_rng, run_tasks, single_threaded_blas
from grouppanel._typing import FloatArray, IntArray, Progress, Seed
from grouppanel.grouping import _partition
from grouppanel.numerics.batches import subsample
from grouppanel.numerics.elimination import COLLINEAR
from grouppanel.panel.design import Design
from grouppanel.panel.limits import check_group_count
from grouppanel.panel.scaling import Scaling
from grouppanel.panel.statistics import statistics_of
from grouppanel.panel.weighting import take, weighted
from grouppanel.panel.within import take_units

# Work is counted in the multiplications of one pass over the rows.
_WORK_FOR_ALL_STARTS = 35_000_000
_WORK_AT_FULL_PRECISION = 500_000
_WORK_TO_TRY_EVERY_MOVE = 200_000_000
_FEWEST_STARTS, _MOST_STARTS = 4, 32
_SAMPLE_SIZE, _SAMPLE_PER_GROUP = 2_000, 30


@dataclass(frozen=True)
class Partition:
    """The best labels found, and how many of the starts agreed on their objective."""

    labels: IntArray
    ssr: float
    n_best: int
    n_starts: int


@dataclass
class _Problem:
    """Rows ``[Z X y]`` whose cross-products, with `remainder`, are the panel's."""

    rows: FloatArray
    starts: IntArray
    periods: IntArray  # empty without period effects
    n_periods: int
    remainder: FloatArray  # the part of [X y]'[X y] that no group's effects can fit
    n_groups: int
    weights: FloatArray | None  # of the rows

    def __post_init__(self) -> None:
        self.n_units = len(self.starts) - 1
        self.q = q = self.rows.shape[1] - len(self.remainder)
        products = weighted(self.rows, self.weights).T @ self.rows
        products[q:, q:] += self.remainder
        self.total = products[q:, q:].copy()
        self.floors = COLLINEAR * np.diag(products)
        self.work = self.rows.size + len(self.rows) * (q + 1) * self.n_groups
        excess = self.work / _WORK_AT_FULL_PRECISION
        self.tolerance = min(1e-7 * excess, 1e-4) if excess > 1 else 0.0

    def take(self, units: IntArray) -> "_Problem":
        rows, starts = take_units(self.starts, units)
        return replace(
            self,
            rows=self.rows[rows],
            starts=starts,
            periods=self.periods[rows] if self.n_periods else self.periods,
            remainder=self.remainder * (len(units) / self.n_units),
            weights=take(self.weights, rows),
        )

    def anchors(self) -> tuple[FloatArray, FloatArray]:
        """Return the pooled and the within estimates of the common coefficients."""
        within = self.remainder
        if self.n_periods:
            rows = self.rows[:, self.q :]
            sums = np.add.reduceat(weighted(rows, self.weights), self.starts[:-1])
            masses = np.diff(self.starts).astype(float)
            if self.weights is not None:
                masses = np.add.reduceat(self.weights, self.starts[:-1])
            within = self.total - sums.T @ (sums / masses[:, None])
        # A little of the total settles what does not vary within units.
        return _regress(self.total), _regress(within + 1e-6 * self.total)

    def run(
        self,
        common: FloatArray,
        labels: IntArray,
        rng: np.random.Generator,
        patience: int = 0,
        screen: bool = True,
    ) -> tuple[float, FloatArray, IntArray]:
        common, labels = common.copy(), labels.copy()
        ssr = _partition.search(
            self.rows,
            self.starts,
            self.periods,
            self.n_periods,
            self.total,
            self.floors,
            common,
            labels,
            patience,
            5 * patience,
            self.tolerance,
            screen,
            rng.bit_generator,
            self.weights,
        )
        return ssr, common, labels

    def start(
        self,
        anchors: tuple[FloatArray, FloatArray],
        patience: int,
        rng: np.random.Generator,
    ) -> tuple[float, FloatArray, IntArray]:
        """Search from random common coefficients and one random unit a group."""
        pooled, within = anchors
        common = pooled + rng.uniform(-0.2, 1.2) * (within - pooled)
        labels = np.full(self.n_units, -1, dtype=np.intp)
        founders = rng.choice(len(labels), self.n_groups, replace=False)
        labels[founders] = np.arange(self.n_groups)
        return self.run(common, labels, rng, patience)


def best_partition(
    design: Design,
    n_groups: int,
    *,
    n_starts: int | None = None,
    effort: float = 1.0,
    seed: Seed = 0,
    n_jobs: int = 1,
    progress: Progress = False,
) -> Partition:
    """Search for the `n_groups` non-empty groups that fit a ``grouped()`` design best.

    `effort` multiplies the default amount of search; 0.1 is plenty for the starting
    values of another estimator. The labels are in no particular order.
    """
    check_group_count("n_groups", n_groups, design.n_units)
    rng = make_rng(seed)
    design = design.less_offset()
    with single_threaded_blas:
        scaling = Scaling.grouped(design)
        build = _period_problem if design.varying_periods else _compressed_problem
        whole = part = build(design, scaling, n_groups)
        size = max(_SAMPLE_SIZE, _SAMPLE_PER_GROUP * n_groups)
        units = subsample(design.n_units, size, rng)
        if len(units) < design.n_units:
            part = whole.take(units)
        anchors = part.anchors()

    descents = effort * _WORK_FOR_ALL_STARTS / part.work
    usual = int(max(min(descents / 60, _MOST_STARTS * effort), _FEWEST_STARTS))
    patience = int(max(min(descents / usual / 2, 2 * n_groups + 5), 2))
    n_starts = n_starts or usual
    if n_groups == 1:
        n_starts, patience = 1, 0
    found = run_tasks(
        partial(part.start, anchors),
        [patience] * n_starts,
        seed=rng,
        n_jobs=n_jobs,
        progress=progress,
        label=f"Starts for {n_groups} groups",
    )
    lowest, common, best = min(found, key=lambda outcome: outcome[0])
    margin = (1e-9 + 10 * part.tolerance) * lowest + part.floors[-1]
    n_best = sum(outcome[0] <= lowest + margin for outcome in found)

    labels = np.full(design.n_units, -1, dtype=np.intp)
    labels[units] = best
    width = whole.rows.shape[1]
    every_move = design.n_units * n_groups * (whole.n_periods + width) * width**2
    ssr, _, labels = whole.run(
        common, labels, rng, screen=every_move > _WORK_TO_TRY_EVERY_MOVE * effort
    )
    return Partition(labels, ssr * scaling.y_scale**2, int(n_best), n_starts)


def _regress(products: FloatArray) -> np.ndarray:
    return np.linalg.lstsq(products[:-1, :-1], products[:-1, -1], rcond=1e-12)[0]


def _period_problem(design: Design, scaling: Scaling, n_groups: int) -> _Problem:
    """Keep the rows, less each period's means, which any group's effects absorb."""
    assert design.period is not None
    columns = [*design.Z.T, *design.X.T, design.y]
    rows = np.empty((design.n_rows, len(columns)))
    for j, column in enumerate(columns):
        values = (column - scaling.shift[j]) / scaling.scale[j]
        values -= design.period_means(values)[design.period]
        rows[:, j] = values
    remainder = np.zeros((design.X.shape[1] + 1,) * 2)
    return _Problem(
        rows,
        design.starts,
        design.period,
        design.n_periods,
        remainder,
        n_groups,
        design.total_weights,
    )


def _compressed_problem(design: Design, scaling: Scaling, n_groups: int) -> _Problem:
    """Replace each unit's rows by the q rows [R C] of its statistics."""
    found = statistics_of(design, scaling=scaling)
    starts, no_periods = np.arange(found.n_units + 1) * found.q, np.empty(0, np.intp)
    weights = take(design.unit_weights, np.repeat(np.arange(found.n_units), found.q))
    return _Problem(found.as_rows(), starts, no_periods, 0, found.E, n_groups, weights)
